"""Placed networks on the tables: ends in messages, and what a cancellation travels ahead of."""

import pytest
import trio
from explored_source import fails_and_replays

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink._exploration import strategies
from csplink._exploration.runs.limits import Halt, Stop
from csplink._exploration.tables import filling


@pytest.fixture(autouse=True)
def _no_wandering(monkeypatch):
    """Or a run that fills the tables might come upon an outcome that the search would miss."""
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))


def proved(main, *args, **options):
    verdict = csplink.explore(main, *args, time_limit=60, **options)
    assert "reference search" not in str(verdict)
    return verdict


def leaves_the_tables(main, why):
    """The reference search, which would take seconds to find the error, is not begun."""

    def halt(*_):
        raise Halt(Stop.TIME)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(csplink.Incomplete, match=why):
        patch.setattr(strategies.Merging, "__init__", halt)
        csplink.explore(main, time_limit=60)


async def source(out):
    with out:
        await out.send(0)
        await trio.sleep_forever()


async def sink(numbers):
    async for _ in numbers:
        pass
    raise AssertionError("a clean end")


async def placed(function, *args):
    return (await PLACED_PAR(PROCESSOR(function, *args)))[0]


LAYOUTS = {
    "peers": lambda c: PLACED_PAR(PROCESSOR(source, c.writer), PROCESSOR(sink, c.reader)),
    "from the caller": lambda c: PAR(source(c.writer), placed(sink, c.reader)),
    "two placements": lambda c: PAR(placed(source, c.writer), placed(sink, c.reader)),
    "nested": lambda c: PLACED_PAR(
        PROCESSOR(placed, source, c.writer), PROCESSOR(placed, sink, c.reader)
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("buffer", [0, 1])
def test_a_sink_is_cancelled_before_the_close_that_the_same_timeout_causes(layout, buffer):
    run = LAYOUTS[layout]

    async def main():
        with trio.move_on_after(1):
            await run(Channel(buffer=buffer))

    proved(main, early_timers=True)


def test_a_close_just_before_a_cancellation_may_be_seen():
    async def main():
        c = Channel()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(placed, sink, c.reader)
            await c.writer.send(0)
            c.writer.close()
            nursery.cancel_scope.cancel()

    fails_and_replays(AssertionError, main)


@pytest.mark.parametrize("on_the_processor", [False, True])
def test_a_shielded_sink_sees_the_close(on_the_processor):
    async def shielded(function, *args):
        with trio.CancelScope(shield=True):
            await function(*args)

    async def main():
        c, order = Channel(), (placed, shielded) if on_the_processor else (shielded, placed)
        with trio.move_on_after(1):
            await PAR(source(c.writer), order[0](order[1], sink, c.reader))

    fails_and_replays(AssertionError, main)


def test_the_tables_do_not_pass_two_processes_that_wait_on_one_end_of_a_link():
    async def both(out):
        await PAR(out.send(1), out.send(2))

    async def main():
        c = Channel()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(placed, both, c.writer)
            await c.reader.receive()
            await c.reader.receive()

    leaves_the_tables(main, "use an end of a link at once")


async def squarer(requests):
    async for number, reply in requests:
        await reply.send(number * number)


async def asker(requests, numbers):
    with requests:
        for number in numbers:
            reply = Channel()
            await requests.send((number, reply.writer))
            assert await reply.reader.receive() == number * number


@pytest.mark.audited
def test_requests_with_reply_channels_cost_about_what_they_do_locally():
    async def main(backend):
        c = Channel(shared=True)
        askers = [PROCESSOR(asker, end, [n, 7]) for n, end in enumerate(c.writer.split(2))]
        await PLACED_PAR(PROCESSOR(squarer, c.reader), *askers, backend=backend)

    assert proved(main, "processes").states < 4 * proved(main, "local").states


@pytest.mark.audited
def test_an_endless_client_with_a_new_reply_channel_each_time_is_proved():
    async def client(requests):
        while True:
            await requests.send((3, (reply := Channel()).writer))
            assert await reply.reader.receive() == 9

    async def main():
        c = Channel()
        await PAR(placed(squarer, c.reader), client(c.writer))

    proved(main, endless=True)


def test_a_lent_channel_copies_its_messages():
    async def change(post):
        (await (await post.receive()).receive()).append(1)

    async def main(backend):
        post, lent, items = Channel(), Channel(), []
        far = PLACED_PAR(PROCESSOR(change, post.reader), backend=backend)
        await PAR(far, post.writer.send(lent.reader), lent.writer.send(items))
        assert items

    proved(main, "local")
    fails_and_replays(AssertionError, main, "processes")


async def send_home(end, home):
    await home.send(end)


@pytest.mark.audited
def test_the_caller_may_use_an_end_that_has_been_sent_home():
    async def main():
        c, home = Channel(buffer=1), Channel()

        async def use():
            with await home.reader.receive() as end:
                assert end is c.writer
                await end.send(1)

        await PAR(placed(send_home, c.writer, home.writer), use())
        assert [number async for number in c.reader] == [1]

    proved(main)


def test_the_caller_may_not_use_an_end_before_it_is_home():
    async def leave(end, started, home):
        await started.send(None)
        await home.send(end)

    async def main():
        c, started, home = Channel(buffer=1), Channel(), Channel()

        async def use():
            await started.reader.receive()
            await c.writer.send(1)

        far = placed(leave, c.writer, started.writer, home.writer)
        await PAR(far, use(), home.reader.receive())

    leaves_the_tables(main, "an end is used away")


@pytest.mark.audited
def test_an_end_in_a_result_has_its_messages():
    async def make():
        c = Channel(buffer=1)
        with c.writer:
            await c.writer.send("kept")
        return {"end": c.reader}

    async def main():
        assert [word async for word in (await placed(make))["end"]] == ["kept"]

    proved(main)


def test_the_reference_search_follows_an_end_in_a_result():
    async def make():
        return Channel("made").reader

    async def main():
        assert "made" in str(await placed(make))

    assert csplink.explore(main, reduce=False, time_limit=60).complete


@pytest.mark.parametrize("changes", [False, True])
def test_a_message_that_was_buffered_before_its_channel_was_placed_is_not_shared(changes):
    async def take(packets):
        packet = await packets.receive()
        packet += [1] * changes

    async def main():
        c, packet = Channel(buffer=1), []
        c.writer.send_nowait(packet)
        await placed(take, c.reader)
        assert len(packet) == changes

    if changes:
        leaves_the_tables(main, "without waiting, and is changed")
    else:
        proved(main)


def test_a_processor_may_keep_a_set_of_the_ends_that_it_is_sent():
    async def hub(joins):
        members = {await joins.receive()}
        for member in members:
            await member.send("welcome")

    async def member(joins):
        inbox = Channel()
        await joins.send(inbox.writer)
        assert await inbox.reader.receive() == "welcome"

    async def main():
        joins = Channel()
        await PAR(placed(hub, joins.reader), member(joins.writer))

    proved(main)
