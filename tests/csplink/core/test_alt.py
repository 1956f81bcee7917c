from collections import Counter

import pytest
import trio
from hypothesis import given
from trio.testing import wait_all_tasks_blocked

import csplink
from csplink import AFTER, ALT, PAR, PRI_ALT, SEQ, SKIP, STOP, TIMEOUT, Channel
from csplink.testing import schedules


async def holding(*values):
    c = Channel(buffer=len(values))
    for value in values:
        await c.writer.send(value)
    return c.reader


def ended():
    c = Channel()
    c.writer.close()
    return c.reader


async def test_pri_alt_takes_the_first_ready_guard_and_no_other():
    a, b = await holding("a"), await holding("b")
    assert await PRI_ALT(Channel().reader, a.when(False), b, a, SKIP) == (2, "b")
    assert await PRI_ALT(b, a, SKIP) == (1, "a")
    assert await PRI_ALT(b, a, SKIP) == (2, None)


async def test_alt_starves_no_ready_guard():
    a, b = await holding(*range(400)), await holding(*range(400))
    taken = Counter([(await ALT(a, b, a, SKIP))[0] for _ in range(400)])
    assert min(taken[index] for index in range(4)) > 40


@pytest.mark.parametrize(("alt", "winners"), [(ALT, {0, 1}), (PRI_ALT, {0})])
async def test_one_channel_in_two_guards_of_an_alt_that_waits(autojump_clock, alt, winners):
    c, taken = Channel(), set()
    for _ in range(60):
        (index, _), _ = await PAR(alt(c.reader, c.reader), SEQ(TIMEOUT(1), c.writer.send(1)))
        taken.add(index)
    assert taken == winners


async def test_the_earliest_timer_fires(autojump_clock):
    timeout = TIMEOUT(2)
    assert await PRI_ALT(AFTER(7), Channel().reader, timeout, TIMEOUT(1).when(False)) == (2, None)
    assert trio.current_time() == 2


async def test_a_timeout_counts_from_each_use(autojump_clock):
    timeout = TIMEOUT(2)
    await timeout
    assert await ALT(AFTER(7), timeout) == (1, None)
    assert trio.current_time() == 4


async def test_after_waits_until_its_time(autojump_clock):
    await TIMEOUT(4)
    await AFTER(9)
    assert trio.current_time() == 9


async def test_of_timers_that_are_due_alt_takes_the_earliest_and_pri_alt_the_first(autojump_clock):
    await AFTER(9)
    assert {(await ALT(AFTER(8), AFTER(2), AFTER(5), AFTER(2)))[0] for _ in range(50)} == {1, 3}
    assert await PRI_ALT(AFTER(8), AFTER(2)) == (0, None)


@pytest.mark.parametrize("process", [STOP, ALT(), ALT(SKIP.when(False)), PRI_ALT(STOP)])
async def test_with_no_enabled_guard_it_is_stop(autojump_clock, process):
    with trio.move_on_after(1000) as scope:
        await process
    assert scope.cancelled_caught


async def test_ended_channels_are_passed_over_until_all_have_ended(autojump_clock):
    assert await PRI_ALT(ended(), await holding(1)) == (1, 1)
    with pytest.raises(trio.EndOfChannel):
        await PRI_ALT(SKIP, ended(), Channel().reader.when(False), TIMEOUT(0))


async def test_a_waiting_alt_raises_when_its_last_channel_ends(autojump_clock):
    a, b = Channel(), Channel()

    async def waiter():
        with pytest.raises(trio.EndOfChannel):
            await ALT(a.reader, b.reader, TIMEOUT(9))
        return trio.current_time()

    closer = SEQ(TIMEOUT(1), a.writer.aclose(), TIMEOUT(1), b.writer.aclose())
    assert (await PAR(waiter(), closer))[0] == 2


async def test_a_nested_choice_is_the_value(nursery):
    urgent, a, b = Channel(), Channel(), Channel()
    choice = PRI_ALT(urgent.reader, ALT(a.reader, ALT(b.reader)), ALT(SKIP).when(False))
    assert await PAR(choice, b.writer.send("x")) == [(1, (1, (0, "x"))), None]
    nursery.start_soon(a.writer.send, "later")
    nursery.start_soon(urgent.writer.send, "first")
    await wait_all_tasks_blocked()
    assert [await choice, await choice] == [(0, "first"), (1, (0, "later"))]


@given(schedules())
def test_two_alts_meet_exactly_once(schedule):
    async def main():
        a, b = Channel(), Channel()
        return await PAR(ALT(a.writer.offer("a"), b.reader), ALT(a.reader, b.writer.offer("b")))

    outcomes = [[(0, None), (0, "a")], [(1, "b"), (1, None)]]
    assert csplink.simulate(main, schedule=schedule) in outcomes


async def test_an_alt_does_not_meet_itself(autojump_clock):
    c = Channel()
    assert await ALT(c.writer.offer(1), c.reader, TIMEOUT(1)) == (2, None)
    assert await PRI_ALT(c.reader, SKIP) == (1, None)  # and the offer is gone


async def test_what_is_not_a_guard_is_named():
    c = Channel()
    with pytest.raises(TypeError, match=r"guard 1 .* not reader.receive\(\)"):
        await ALT(SKIP, c.reader.receive())
    with pytest.raises(TypeError, match=r"writer\.offer"):
        await ALT(c.writer)


def test_a_function_is_no_precondition():
    with pytest.raises(TypeError, match="truth value"):
        SKIP.when(lambda: False)


def test_a_timeout_of_nan_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        TIMEOUT(float("nan"))
