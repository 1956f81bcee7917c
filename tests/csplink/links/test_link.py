"""What a link promises, on every backend."""

import contextlib
import os
import tempfile
import threading
from collections import Counter
from pathlib import Path

import attrs
import pytest
import trio
from helpers import block_until
from hypothesis import given
from hypothesis import strategies as st
from marks import examples
from placed import failure, take_one, value
from places import across_links, everywhere, on_real_processors

import csplink
from csplink import ALT, PAR, PLACED_PAR, PROCESSOR, TIMEOUT, Channel, Reader
from csplink.components import collect, emit, identity, successor, transform
from csplink.testing import schedules


@everywhere
async def test_results_come_in_order_with_more_processors_than_ranks(backend):
    placed = (PROCESSOR(value, x) for x in [0, None, "two", 3])
    assert await PLACED_PAR(*placed, backend=backend) == [0, None, "two", 3]


@everywhere
async def test_an_empty_placement_has_no_results(backend):
    assert await PLACED_PAR(backend=backend) == []


@everywhere
async def test_a_pipeline_keeps_order_and_passes_on_the_end(backend):
    a, b, c = Channel("a"), Channel("b"), Channel("c")
    stages = PROCESSOR(successor, a.reader, b.writer), PROCESSOR(successor, b.reader, c.writer)
    *_, got = await PAR(
        emit(range(100), a.writer), PLACED_PAR(*stages, backend=backend), collect(c.reader)
    )
    assert got == list(range(2, 102))


async def take_when_told(go, data):
    await go.receive()
    return await data.receive()


@everywhere
async def test_a_send_waits_for_the_receive_and_a_cancelled_one_did_not_happen(backend):
    go, data = Channel("go"), Channel("data")

    async def caller():
        with trio.move_on_after(0.3) as scope:
            await data.writer.send("withdrawn")
        assert scope.cancelled_caught
        await go.writer.send(None)
        await data.writer.send("second")

    placed = PLACED_PAR(PROCESSOR(take_when_told, go.reader, data.reader), backend=backend)
    assert await PAR(caller(), placed) == [None, ["second"]]


@attrs.frozen
class Inputs:
    links: dict[str, list[Reader]]


async def merge(inputs):
    local, got = Channel(), []
    assert await ALT(local.reader, TIMEOUT(0.01)) == (1, None)
    try:
        while True:
            got.append(await ALT(*inputs.links["all"]))
    except trio.EndOfChannel:
        return got


@everywhere
async def test_links_inside_containers_are_input_guards(backend):
    a, b = Channel("a"), Channel("b")
    placed = (
        PROCESSOR(merge, Inputs({"all": [a.reader, b.reader]})),
        PROCESSOR(emit, "xyz", b.writer),
    )
    _, (got, _) = await PAR(emit([1, None, 3], a.writer), PLACED_PAR(*placed, backend=backend))
    assert [x for index, x in got if index == 0] == [1, None, 3]
    assert [x for index, x in got if index == 1] == ["x", "y", "z"]


@everywhere
async def test_large_messages_cross_both_ways(backend):
    a, b, message = Channel(), Channel(), os.urandom(1000) * 20_000
    echo = PLACED_PAR(PROCESSOR(identity, a.reader, b.writer), backend=backend)
    *_, got = await PAR(emit([message, b"end"], a.writer), echo, collect(b.reader))
    assert got == [message, b"end"]


async def take_one_and_close(reader):
    with reader:
        return await reader.receive()


@everywhere
async def test_closing_the_reader_breaks_the_writer(backend):
    c = Channel()

    async def caller():
        await c.writer.send(1)
        return await failure(c.writer.send(2))

    placed = PLACED_PAR(PROCESSOR(take_one_and_close, c.reader), backend=backend)
    error, results = await PAR(caller(), placed)
    assert isinstance(error, trio.BrokenResourceError)
    assert results == [1]


@everywhere
async def test_the_caller_gets_its_ends_back_open_with_what_is_left_in_the_buffer(backend):
    c = Channel(buffer=3)
    await c.writer.send("first")
    await c.writer.send("second")
    assert await PLACED_PAR(PROCESSOR(take_one, c.reader), backend=backend) == ["first"]
    await PLACED_PAR(PROCESSOR(emit, ["third"], c.writer), backend=backend)
    assert await collect(c.reader) == ["second", "third"]


async def send_slowly(values, writer):
    for one in values:
        await writer.send(one)
        await TIMEOUT(0.05)


@everywhere
@pytest.mark.parametrize("placed_writer", [True, False])
async def test_a_buffer_still_takes_messages_after_its_reader_has_returned(backend, placed_writer):
    c = Channel(buffer=3)
    far = [PROCESSOR(send_slowly, range(4), c.writer)] if placed_writer else []
    here = [] if placed_writer else [send_slowly(range(4), c.writer)]
    placed = PROCESSOR(take_one, c.reader), *far
    await PAR(PLACED_PAR(*placed, backend=backend), *here)
    assert await csplink.PRI_ALT(c.writer.offer(4), csplink.SKIP) == (1, None)  # it is full
    c.writer.close()
    assert await collect(c.reader) == [1, 2, 3]


@everywhere
async def test_two_placements_can_be_joined_by_a_channel(backend):
    c = Channel()
    source, sink = PROCESSOR(emit, range(5), c.writer), PROCESSOR(collect, c.reader)
    results = await PAR(PLACED_PAR(source, backend=backend), PLACED_PAR(sink, backend=backend))
    assert results == [[None], [[0, 1, 2, 3, 4]]]


@everywhere
async def test_the_protocol_is_checked_in_the_sender(backend):
    c = Channel("numbers", protocol=int)
    error = await failure(PLACED_PAR(PROCESSOR(emit, ["x"], c.writer), backend=backend))
    assert isinstance(error, csplink.ProtocolError)


async def divide(a, b):
    return a / b


async def wait_then_report(started, out):
    try:
        await started.send(None)
        await csplink.STOP
    finally:
        out.close()


async def fail_when(started):
    await started.receive()
    await divide(1, 0)


@everywhere
async def test_an_error_reaches_the_caller_and_cancels_the_others(backend):
    started, out = Channel(), Channel()
    placed = (
        PROCESSOR(wait_then_report, started.writer, out.writer),
        PROCESSOR(fail_when, started.reader),
    )
    error = await failure(PLACED_PAR(*placed, backend=backend))
    assert type(error) is ZeroDivisionError
    assert backend == "local" or "return a / b" in error.__notes__[0]
    assert await collect(out.reader) == []  # its clean-up ran


class Awkward(Exception):
    def __init__(self, code, *, lock):
        super().__init__(f"code {code}")
        self.code, self.lock = code, lock


async def raise_awkward():
    raise Awkward(7, lock=threading.Lock())


@everywhere
async def test_an_error_that_cannot_be_pickled_reaches_the_caller(backend):
    error = await failure(PLACED_PAR(PROCESSOR(raise_awkward), backend=backend))
    assert (type(error), str(error), error.code) == (Awkward, "code 7", 7)


async def change(reader):
    (await reader.receive()).append("changed")


@across_links
async def test_messages_are_copied(backend):
    c, message = Channel(), []
    await PAR(c.writer.send(message), PLACED_PAR(PROCESSOR(change, c.reader), backend=backend))
    assert message == []


async def make_lock():
    return threading.Lock()


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


@across_links
async def test_an_argument_that_cannot_be_pickled_is_named(backend):
    error = await failure(PLACED_PAR(PROCESSOR(divide, 1, threading.Lock()), backend=backend))
    assert "argument 2 of divide on processor P0 cannot be pickled" in str(error)


@across_links
async def test_a_result_that_cannot_be_pickled_is_named(backend):
    error = await failure(PLACED_PAR(PROCESSOR(make_lock), backend=backend))
    assert "the result of make_lock on processor P0 cannot be pickled" in str(error)


@across_links
async def test_an_argument_that_cannot_be_unpickled_is_named(backend):
    error = await failure(PLACED_PAR(PROCESSOR(value, Unloadable()), backend=backend))
    assert "value for processor P0 cannot be unpickled" in str(error)


@across_links
async def test_a_message_that_cannot_cross_is_refused_and_the_link_goes_on(backend):
    c = Channel("locks")

    async def caller():
        await c.writer.send("before")
        assert "channel 'locks' cannot be pickled" in str(
            await failure(c.writer.send(threading.Lock()))
        )
        assert "channel 'locks' cannot be unpickled" in str(
            await failure(c.writer.send(Unloadable()))
        )
        await emit(["after"], c.writer)

    _, got = await PAR(caller(), PLACED_PAR(PROCESSOR(collect, c.reader), backend=backend))
    assert got == [["before", "after"]]


@across_links
async def test_an_end_that_is_not_shared_has_one_place(backend):
    c = Channel()
    error = await failure(PLACED_PAR(*[PROCESSOR(collect, c.reader)] * 2, backend=backend))
    assert isinstance(error, csplink.UsageError)
    assert "given to processors P0 and P1" in str(error)


async def impatient_sender(patiences, writer):
    sent = []
    with writer:
        for number, patience in enumerate(patiences):
            with trio.move_on_after(patience):
                await writer.send(number)
                sent.append(number)
    return sent


async def impatient_receiver(habits, reader):
    got = []
    try:
        for pause, patience in habits:
            await trio.sleep(pause)
            with trio.move_on_after(patience):
                got.append(await reader.receive())
    except trio.EndOfChannel:
        pass
    return got + await collect(reader)


async def cancel_at_will(backend, patiences, habits):
    """Exactly the sends that returned were received, in order."""
    c = Channel()
    placed = PLACED_PAR(PROCESSOR(impatient_receiver, habits, c.reader), backend=backend)
    sent, (got,) = await PAR(impatient_sender(patiences, c.writer), placed)
    assert got == sent
    return sent


@everywhere
async def test_cancellation_loses_and_doubles_nothing(backend):
    patiences = [60, *([0, 0.0001, 0.001, 0.004, 0.0003] * 40)]
    sent = await cancel_at_will(backend, patiences, [(0.002, 0.001), (0, 0.0002), (0.001, 0)] * 60)
    assert 0 < len(sent) < len(patiences)


def square(x):
    return x * x


@everywhere
@pytest.mark.parametrize("buffer", [0, 4])
async def test_a_pool_on_shared_channels_shuts_itself_down(backend, buffer):
    jobs, results = (Channel(name, shared=True, buffer=buffer) for name in ("jobs", "results"))
    ends = list(zip(jobs.reader.split(4), results.writer.split(4), strict=True))
    far = PLACED_PAR(*(PROCESSOR(transform, square, *two) for two in ends[1:]), backend=backend)
    here = transform(square, *ends[0])
    *_, done = await PAR(emit(range(200), jobs.writer), far, here, collect(results.reader))
    assert sorted(done) == [x * x for x in range(200)]


async def take_one_and_rest(jobs):
    job = await jobs.receive()
    await TIMEOUT(0.3)
    return job


@everywhere
@pytest.mark.parametrize("buffer", [0, 5])
async def test_a_busy_reader_is_given_no_second_message(backend, buffer):
    jobs = Channel(shared=True, buffer=buffer)
    placed = (PROCESSOR(take_one_and_rest, end) for end in jobs.reader.split(3))
    _, got = await PAR(emit("abc", jobs.writer), PLACED_PAR(*placed, backend=backend))
    assert sorted(got) == ["a", "b", "c"]


async def insist(me, out, by_alt):
    with contextlib.suppress(trio.BrokenResourceError, trio.EndOfChannel):
        while True:
            await (ALT(out.offer(me)) if by_alt else out.send(me))


@everywhere
async def test_no_writer_of_a_shared_end_starves(backend):
    async def listen():
        heard = Counter()
        with c.reader:
            while min(heard[me] for me in range(4)) < 10:
                heard[await c.reader.receive()] += 1
                await TIMEOUT(0.0001)

    c = Channel(shared=True)
    here, *others = c.writer.split(4)
    placed = (PROCESSOR(insist, me, end, me == 1) for me, end in enumerate(others, 1))
    await PAR(listen(), insist(0, here, False), PLACED_PAR(*placed, backend=backend))


async def swap(out, source):
    return [await ALT(out.offer(turn), source) for turn in range(50)]


@everywhere
async def test_two_alts_that_offer_to_each_other_agree(backend):
    a, b = Channel(), Channel()
    placed = PROCESSOR(swap, a.writer, b.reader), PROCESSOR(swap, b.writer, a.reader)
    for turn, choices in enumerate(zip(*await PLACED_PAR(*placed, backend=backend), strict=True)):
        assert sorted(choices) == [(0, None), (1, turn)]


async def fill(out):
    count = 0
    while await csplink.PRI_ALT(out.offer(count), TIMEOUT(0.2)) == (0, None):
        count += 1
    return count


@everywhere
@pytest.mark.parametrize("shared", [False, True])
async def test_no_more_than_buffer_messages_are_outstanding(backend, shared):
    c = Channel(buffer=3, shared=shared)
    assert await PLACED_PAR(PROCESSOR(fill, c.writer), backend=backend) == [3]
    c.writer.close()
    assert await collect(c.reader) == [0, 1, 2]


@everywhere
async def test_a_shared_handle_is_closed_for_all_who_have_it_and_the_closer_is_named(backend):
    c = Channel("jobs", shared=True)

    async def closer(end):
        end.close()

    placed = PROCESSOR(collect, c.reader), PROCESSOR(closer, c.reader)
    error = await failure(PLACED_PAR(*placed, backend=backend))
    assert type(error) is trio.ClosedResourceError
    assert "closed by closer on P1" in str(error)
    assert "end.split(n)" in str(error)


async def wait_for_file(path, *sends):
    """Send, and then keep the trio loop from running until another processor makes *path*."""
    for out, message in sends:
        await out.send(message)
    block_until(path)


@on_real_processors
@pytest.mark.parametrize("shared", [False, True])
async def test_a_buffered_send_does_not_wait_for_a_busy_reader(backend, shared):
    async def busy(path, started, source):
        await wait_for_file(path, (started, None))
        return await collect(source)

    async def send():
        await started.reader.receive()
        await emit([b"x" * 3_000_000, 1, 2], c.writer)
        path.touch()

    with tempfile.TemporaryDirectory() as folder:
        path, started, c = Path(folder, "go"), Channel(), Channel(buffer=3, shared=shared)
        far = PLACED_PAR(PROCESSOR(busy, path, started.writer, c.reader), backend=backend)
        assert (await PAR(send(), far))[1] == [[b"x" * 3_000_000, 1, 2]]


@on_real_processors
@pytest.mark.parametrize("shared", [False, True])
async def test_a_buffered_message_does_not_wait_for_a_busy_sender(backend, shared):
    async def receive():
        assert [await c.reader.receive() for _ in messages] == messages
        path.touch()

    messages = [1, b"x" * 20_000_000, 2]
    with tempfile.TemporaryDirectory() as folder:
        path, c = Path(folder, "go"), Channel(buffer=3, shared=shared)
        sends = [(c.writer, message) for message in messages]
        await PAR(receive(), PLACED_PAR(PROCESSOR(wait_for_file, path, *sends), backend=backend))


@everywhere
async def test_a_trace_spans_the_processors(backend):
    a, b = Channel("a"), Channel("b")
    with csplink.Trace() as trace:
        placed = PLACED_PAR(PROCESSOR(successor, a.reader, b.writer, name="far"), backend=backend)
        await PAR(emit([1], a.writer), placed, collect(b.reader))
    seen = [(str(m.sender), str(m.receiver), m.channel, m.text) for m in trace.messages]
    assert seen == [("emit", "far/successor", "a", "1"), ("far/successor", "collect", "b", "2")]


times = st.sampled_from([0, 0.0005, 0.001, 0.002, 0.003])
patiences, habits = st.lists(times, max_size=12), st.lists(st.tuples(times, times), max_size=12)


@examples(1.5)
@given(patiences, habits, times, schedules())
def test_cancellation_on_a_simulated_link(patiences, habits, latency, schedule):
    csplink.simulate(
        cancel_at_will, "processes", patiences, habits, latency=latency, schedule=schedule
    )


@examples(0.08)
@given(patiences, habits)
def test_cancellation_on_a_real_link(patiences, habits):
    csplink.run(cancel_at_will, "processes", [60, *patiences * 5], habits * 5)


async def fills_at_once(out, acks):
    with out:
        for _ in range(30):
            for number in range(64):
                out.send_nowait(number)
            await acks.receive()


async def acknowledges(source, acks):
    async for number in source:
        if number == 63:
            await acks.send(None)


@everywhere
async def test_word_of_room_is_not_overtaken_by_the_readers_acknowledgement(backend):
    c, acks = Channel(buffer=64), Channel()
    far = (
        PROCESSOR(fills_at_once, c.writer, acks.reader),
        PROCESSOR(acknowledges, c.reader, acks.writer),
    )
    await PLACED_PAR(*far, backend=backend)
    with pytest.raises(trio.EndOfChannel):
        c.reader.receive_nowait()
