import gc

import pytest
import trio
from helpers import leaves
from hypothesis import given
from trio.testing import MockClock

import csplink
from csplink import AFTER, PAR, PRI_PAR, SEQ, SKIP, STOP, TIMEOUT, Channel
from csplink.testing import schedules


async def after(seconds, value):
    await TIMEOUT(seconds)
    return value


async def fail():
    raise ValueError("it failed")


async def test_results_are_in_order_and_constructs_nest(autojump_clock):
    inner = SEQ(after(2, "b"), PRI_PAR(after(1, "c"), SKIP))
    assert await PAR(after(3, "a"), inner, PAR(), PRI_PAR()) == ["a", ["b", ["c", None]], [], []]
    assert trio.current_time() == 3


@pytest.mark.parametrize("construct", [PAR, PRI_PAR])
async def test_a_failure_cancels_the_rest_and_leaves_nothing_unawaited(construct):
    with pytest.raises(ExceptionGroup) as caught:
        await construct(SEQ(STOP, after(1, 1)), SEQ(fail(), SEQ(PAR(after(1, 1)))), after(99, 1))
    assert [str(error) for error in leaves(caught.value)] == ["it failed"]
    del caught
    gc.collect()  # a "never awaited" warning is an error in these tests


async def test_a_function_that_was_not_called_is_named():
    with pytest.raises(TypeError, match=r"component 1 of this PAR .* call it"):
        await PAR(after(1, 1), fail)


def on_trio_and_simulated(test):
    @given(schedules())
    def run(schedule):
        trio.run(test, clock=MockClock(autojump_threshold=0))
        csplink.simulate(test, schedule=schedule)

    return run


async def note(log, name, *operations):
    for operation in operations:
        await operation
        log.append(name)


@on_trio_and_simulated
async def test_the_earlier_component_goes_first():
    log = []
    await PRI_PAR(*(note(log, name, SKIP, SKIP) for name in "abc"))
    await PRI_PAR(*(note(log, name, AFTER(5)) for name in "def"))
    assert "".join(log) == "aabbccdef"


@on_trio_and_simulated
async def test_priority_decides_after_a_rendezvous_whoever_came_first():
    for late in range(2):
        c, log = Channel(), []
        high = SEQ(TIMEOUT(late), note(log, "high", c.reader.receive()))
        await PRI_PAR(high, SEQ(TIMEOUT(1 - late), note(log, "low", c.writer.send(1))))
        assert log == ["high", "low"]


@on_trio_and_simulated
async def test_priorities_nest():
    log = []
    a, b, c = (note(log, name, AFTER(1)) for name in "abc")
    await PRI_PAR(PRI_PAR(PAR(a), b), c)
    assert log == ["a", "b", "c"]


async def test_a_high_priority_poll_does_not_starve_the_low():
    done = []

    async def poll():
        while not done:
            await SKIP

    await PRI_PAR(poll(), note(done, "low", SKIP))
    assert done == ["low"]


@on_trio_and_simulated
async def test_a_task_may_outlive_the_component_that_started_it():
    log = []

    async def starter(nursery):
        nursery.start_soon(note, log, "late", SKIP, TIMEOUT(1), PRI_PAR(SKIP))

    async with trio.open_nursery() as nursery:
        await PRI_PAR(starter(nursery), SKIP)
    assert log == ["late"] * 3


@on_trio_and_simulated
async def test_a_cancellation_while_waiting_for_its_turn_loses_nothing():
    c, scope, got = Channel(), trio.CancelScope(), []

    async def high():
        await SEQ(TIMEOUT(1), c.writer.send("kept"))
        scope.cancel()

    async def low():
        with scope:
            got.append(await c.reader.receive())

    await PRI_PAR(high(), low())
    assert got == ["kept"]
