"""A stream that is cut short by a failure never looks finished, on any backend."""

import contextlib
import itertools

import pytest
import trio
from helpers import leaves
from places import everywhere

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, STOP, Channel, components


async def producer(out, count=2):
    with out:
        for number in range(count):
            await out.send(number)
        raise ValueError("no more")


async def drain(source):
    """The messages, and then the error that ended them."""
    got = []
    try:
        while True:
            got.append(await source.receive())
    except (trio.EndOfChannel, trio.BrokenResourceError) as error:
        return got, error


async def supervised(process):
    try:
        await process
    except* ValueError:
        pass


def is_broken(error):
    return type(error) is trio.BrokenResourceError


@pytest.mark.parametrize("options", [{}, {"buffer": 3}, {"shared": True, "buffer": 3}])
@pytest.mark.parametrize("reader_is_placed", [False, True])
@everywhere
async def test_the_reader_gets_every_message_and_then_the_error(backend, options, reader_is_placed):
    c = Channel("rows", **options)
    far = supervised(PLACED_PAR(PROCESSOR(producer, c.writer), backend=backend))
    if reader_is_placed:
        _, [(got, error)] = await PAR(far, PLACED_PAR(PROCESSOR(drain, c.reader), backend=backend))
    else:
        _, (got, error) = await PAR(far, drain(c.reader))
    assert got == [0, 1]
    assert is_broken(error)
    assert all(word in str(error) for word in ("'rows'", "producer", "ValueError('no more')"))


async def both_ends(source, out):
    await supervised(producer(out))


@everywhere
async def test_it_stays_broken_from_one_placement_to_the_next(backend):
    c = Channel(buffer=2)
    await PLACED_PAR(PROCESSOR(both_ends, c.reader, c.writer), backend=backend)
    [(got, error)] = await PLACED_PAR(PROCESSOR(drain, c.reader), backend=backend)
    assert got == [0, 1]
    assert is_broken(error)


async def with_a_clone(out):
    with out:
        await supervised(producer(out.clone(), 0))


@pytest.mark.parametrize("buffer", [0, 2])
@everywhere
async def test_any_handle_breaks_a_shared_writer(backend, buffer):
    c = Channel(shared=True, buffer=buffer)
    theirs, mine = c.writer.split(2)
    await PLACED_PAR(PROCESSOR(with_a_clone, theirs), backend=backend)
    _, (got, error) = await PAR(components.emit([7], mine), drain(c.reader))
    assert got == [7]
    assert is_broken(error)


async def stalls(out):
    with out:
        await out.send(0)
        await STOP


async def fails_after(go):
    await go.receive()
    raise ValueError("elsewhere")


@everywhere
async def test_a_writer_that_is_cancelled_for_a_siblings_failure_is_broken(backend):
    c, go = Channel(), Channel()

    async def read():
        await go.writer.send(await c.reader.receive())
        return await drain(c.reader)

    far = PROCESSOR(stalls, c.writer), PROCESSOR(fails_after, go.reader)
    _, (_, error) = await PAR(supervised(PLACED_PAR(*far, backend=backend)), read())
    assert is_broken(error)
    assert "elsewhere" in str(error)


@everywhere
async def test_a_plain_cancellation_ends_a_stream_cleanly(backend):
    c, scope = Channel(), trio.CancelScope()

    async def write():
        with scope:
            await PLACED_PAR(PROCESSOR(stalls, c.writer), backend=backend)

    async def read():
        await c.reader.receive()
        scope.cancel()
        return await drain(c.reader)

    assert type((await PAR(write(), read()))[1][1]) is trio.EndOfChannel


@everywhere
async def test_a_par_raises_the_error_and_none_of_its_echoes(backend):
    a, b, c = Channel(), Channel(buffer=1), Channel()
    far = PROCESSOR(producer, a.writer), PROCESSOR(components.identity, a.reader, b.writer)
    near = components.identity(b.reader, c.writer), components.collect(c.reader)
    with pytest.raises(ExceptionGroup) as caught:
        await PAR(PLACED_PAR(*far, backend=backend), *near)
    assert [type(error) for error in leaves(caught.value)] == [ValueError]


async def test_a_par_leaves_out_what_the_failure_does_to_a_sender():
    c = Channel()

    async def stage():
        with c.reader:
            await SKIP
            raise ValueError

    with pytest.RaisesGroup(ValueError):
        await PAR(c.writer.send(1), stage())


async def alts(source, idle, ended):
    try:
        while True:
            await ALT(source.ended if ended else source, idle)
    except trio.BrokenResourceError:
        return "broken"


@pytest.mark.parametrize("ended", [False, True])
@everywhere
async def test_an_alt_does_not_pass_over_it(backend, ended):
    c, idle = Channel(), Channel()
    far = supervised(PLACED_PAR(PROCESSOR(producer, c.writer, 2 * (not ended)), backend=backend))
    assert (await PAR(far, alts(c.reader, idle.reader, ended)))[1] == "broken"
    with pytest.raises(trio.BrokenResourceError):
        await PRI_ALT(SKIP, c.reader)
    with pytest.raises(trio.BrokenResourceError):
        c.reader.receive_nowait()


async def _closed_reader():
    c = Channel()
    c.reader.close()
    await c.writer.send(None)


async def _ended_input():
    c = Channel()
    c.writer.close()
    await anext(c.reader)


async def _raises(error):
    raise error


@pytest.mark.parametrize(
    ("body", "breaks"),
    [
        (lambda: _raises(KeyError()), True),
        (lambda: _raises(SystemExit()), True),
        (lambda: _raises(trio.BrokenResourceError("a socket was reset")), True),
        (lambda: _raises(ExceptionGroup("", [trio.EndOfChannel(), KeyError()])), True),
        (lambda: _raises(trio.EndOfChannel()), False),
        (lambda: _raises(GeneratorExit()), False),
        (lambda: _raises(StopAsyncIteration()), True),
        (_ended_input, False),
        (_closed_reader, False),
        (lambda: PAR(_closed_reader()), False),
    ],
)
@pytest.mark.parametrize("asynchronous", [False, True])
async def test_which_errors_break_a_stream(body, breaks, asynchronous):
    c = Channel()
    with contextlib.suppress(BaseException):
        if asynchronous:
            async with c.writer:
                await body()
        with c.writer:
            await body()
    assert is_broken((await drain(c.reader))[1]) == breaks


async def test_an_error_after_a_close_breaks_nothing():
    c = Channel()
    with contextlib.suppress(KeyError), c.writer:
        c.writer.close()
        raise KeyError
    assert not is_broken((await drain(c.reader))[1])


STAGES = {
    "emit": components.emit,
    "identity": components.identity,
    "successor": components.successor,
    "prefix": lambda source, out: components.prefix(0, source, out),
    "tail": components.tail,
    "delta": components.delta,
    "broadcast": components.broadcast,
    "multiplex": lambda source, out: components.multiplex([Channel().reader, source], out),
}


@pytest.mark.parametrize("stage", STAGES)
def test_a_component_passes_it_on_in_every_run(stage):
    async def outlives(process):
        try:
            await process
        except* (ValueError, trio.BrokenResourceError):
            pass

    async def main():
        a, b = Channel(), Channel()
        stages = PAR(producer(a.writer), STAGES[stage](a.reader, b.writer))
        assert is_broken((await PAR(outlives(stages), drain(b.reader)))[1][1])

    assert "reference" not in str(csplink.explore(main))


async def test_the_end_of_one_input_does_not_hide_that_another_is_broken():
    left, right, out = Channel(), Channel(), Channel()
    left.writer.close()
    await supervised(producer(right.writer, 0))
    with pytest.raises(trio.BrokenResourceError):
        await components.plus(left.reader, right.reader, out.writer)
    assert is_broken((await drain(out.reader))[1])


async def checks(source, fails):
    """Stops at its second message, and takes a while over it, so that others see its close."""
    try:
        with source:
            await source.receive()
            await source.receive()
            if fails:
                raise ValueError("a bad row")
    finally:
        await trio.lowlevel.cancel_shielded_checkpoint()


async def forwards(source, out):
    with contextlib.suppress(trio.BrokenResourceError), source, out:
        async for value in source:
            await out.send(value)


def farms(source, out):
    return components.farm(abs, source, out, workers=1, window=1, backend="local")


BETWEEN = [components.identity, components.tail, components.broadcast, forwards, farms]


async def branches(between, branch):
    """What the other branch of a delta sees at the end."""
    start, left, right, further = (Channel() for _ in range(4))
    *_, (_, error) = await PAR(
        components.emit(itertools.repeat(0), start.writer),
        components.delta(start.reader, left.writer, right.writer),
        between(left.reader, further.writer),
        supervised(branch(further.reader)),
        drain(right.reader),
    )
    return error


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("between", BETWEEN)
@everywhere
async def test_a_branch_that_fails_cuts_the_other_short(backend, between, fails):
    error = await branches(
        between, lambda source: PLACED_PAR(PROCESSOR(checks, source, fails), backend=backend)
    )
    assert type(error) is (trio.BrokenResourceError if fails else trio.EndOfChannel)
    assert ("a bad row" in str(error)) == fails


@pytest.mark.parametrize("polls", [False, True])
def test_explore_tells_a_reader_that_failed_from_one_that_had_enough(polls):
    seen = set()

    async def leaves_at_once(source):
        with contextlib.suppress(ValueError), source:
            if csplink.choose(False, True):
                raise ValueError

    async def sends(out):
        try:
            out.send_nowait(0) if polls else await out.send(0)
        except (trio.BrokenResourceError, trio.WouldBlock) as error:
            return "failed" in str(error)

    async def main():
        c = Channel()
        seen.add((await PAR(leaves_at_once(c.reader), sends(c.writer)))[1])

    assert "reference" not in str(csplink.explore(main))
    assert seen == {False, True}


async def test_an_echo_grows_no_longer_on_its_way():
    chain = [Channel() for _ in range(50)]
    stages = [components.identity(a.reader, b.writer) for a, b in itertools.pairwise(chain)]

    async def quietly(stage):
        with contextlib.suppress(trio.BrokenResourceError):
            await stage

    first = supervised(producer(chain[0].writer))
    (_, error), *_ = await PAR(drain(chain[-1].reader), first, *map(quietly, stages))
    assert "no more" in str(error)
    assert len(str(error)) < 300


async def saves(source, begun, saved):
    await begun.send(await source.receive())
    saved.send_nowait([message async for message in source])


@pytest.mark.parametrize("writer_is_placed", [False, True])
@pytest.mark.parametrize("options", [{}, {"shared": True}, {"shared": True, "buffer": 2}])
@everywhere
async def test_a_processor_hears_of_its_cancellation_before_the_closes_that_it_causes(
    backend, options, writer_is_placed
):
    c, begun, saved = Channel(**options), Channel(), Channel(buffer=1)
    far = [PROCESSOR(saves, c.reader, begun.writer, saved.writer)]
    async with trio.open_nursery() as nursery:
        if writer_is_placed:
            far.insert(0, PROCESSOR(stalls, c.writer))
        else:
            nursery.start_soon(stalls, c.writer)
        nursery.start_soon(lambda: PLACED_PAR(*far, backend=backend))
        await begun.reader.receive()
        nursery.cancel_scope.cancel()
    with pytest.raises(trio.WouldBlock):
        saved.reader.receive_nowait()
