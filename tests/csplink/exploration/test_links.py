"""Placed networks on the tables: ends in messages, and what a cancellation travels ahead of."""

import pytest
import trio
from explored_source import fails_and_replays, failure

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel, UsageError
from csplink._exploration.tables import filling


@pytest.fixture(autouse=True)
def _no_wandering(monkeypatch):
    """Or a run that fills the tables might come upon an outcome that the search would miss."""
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))


def proved(main, *args, **options):
    verdict = csplink.explore(main, *args, time_limit=60, **options)
    assert "reference search" not in str(verdict)
    return verdict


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

    failure(UsageError, csplink.explore, main, max_schedules=8)
