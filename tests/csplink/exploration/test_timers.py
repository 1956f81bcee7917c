"""When timers may fire, how long links take, and what the verdict says of both."""

import functools
import traceback

import pytest
import trio
from explored_source import fails_and_replays, failure
from marks import if_long

import csplink
from csplink import ALT, PAR, PLACED_PAR, PROCESSOR, SKIP, TIMEOUT, Channel
from csplink._simulation.simulate import LATENCY


@pytest.fixture(params=[True, False], ids=["tables", "reference"])
def reduce(request):
    return request.param


@pytest.fixture
def explore(reduce):
    return functools.partial(csplink.explore, reduce=reduce, time_limit=30)


def text_of(error):
    return "".join(traceback.format_exception_only(error))


async def by_alt(source, seconds):
    assert (await ALT(source, TIMEOUT(seconds)))[0] == 0


async def by_scope(source, seconds):
    with trio.move_on_after(seconds) as scope:
        await source.receive()
    assert not scope.cancelled_caught


async def patient(source, _):
    await source.receive()


async def prompt_reply(waiter, seconds=1):
    c = Channel()
    await PAR(waiter(c.reader, seconds), c.writer.send(1))


async def guarded(waiter, seconds=1):
    with trio.move_on_after(10) as guard:
        await prompt_reply(waiter, seconds)
    assert not guard.cancelled_caught


@pytest.mark.parametrize("network", [prompt_reply, guarded])
@pytest.mark.parametrize("waiter", [by_alt, by_scope])
def test_a_timeout_can_beat_a_slow_process_unless_that_is_ruled_out(network, waiter, reduce):
    error = fails_and_replays(AssertionError, network, waiter, reduce=reduce)
    assert "early_timers=False" in text_of(error)
    verdict = csplink.explore(network, waiter, early_timers=False, reduce=reduce)
    assert "No timer fired while a process was ready" in str(verdict)


def test_a_failure_with_idle_timers_does_not_blame_early_ones(explore):
    async def main():
        await by_alt(Channel().reader, 1)

    assert "early_timers" not in text_of(failure(AssertionError, explore, main))


@pytest.mark.parametrize("audited", [False, pytest.param(True, marks=pytest.mark.audited)])
@pytest.mark.parametrize(("waiter", "seconds"), [(patient, 0), (by_alt, 10), (by_scope, 20)])
def test_a_deadline_round_the_whole_network_is_spared(waiter, seconds, audited, explore):
    assert "not a deadline round the whole network" in str(explore(guarded, waiter, seconds))
    failure(AssertionError, explore, guarded, waiter, seconds, early_timers=True)


def test_a_deadline_round_main_alone_is_not_spared(reduce):
    async def main():
        c = Channel()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(c.writer.send, 1)
            await by_scope(c.reader, 1)

    fails_and_replays(AssertionError, main, reduce=reduce)


def test_a_spared_deadline_fires_if_the_network_never_rests(reduce):
    async def spin():
        while True:
            await SKIP

    async def main():
        with trio.fail_after(1):
            await PAR(spin(), spin())

    fails_and_replays(trio.TooSlowError, main, endless=True, reduce=reduce)


def test_an_early_failure_replays_after_time_has_passed_idly(reduce):
    async def late(out):
        await trio.sleep(1)
        await SKIP
        await out.send(trio.current_time())

    async def main():
        c = Channel()
        _, got, _ = await PAR(late(c.writer), c.reader.receive(), trio.sleep(2))
        await trio.sleep(1)
        await prompt_reply(by_alt if got == 1 else patient)

    error = fails_and_replays(AssertionError, main, reduce=reduce)
    assert "early_timers=False" in text_of(error)


def test_an_early_search_that_does_not_finish_says_so(explore):
    async def persist(source, _):
        while (await ALT(source, TIMEOUT(1)))[0]:
            pass

    with pytest.raises(csplink.Incomplete, match="early_timers=False"):
        explore(prompt_reply, persist, max_steps=60, max_schedules=40)
    assert explore(prompt_reply, persist, early_timers=False).complete


def test_a_network_without_timers_is_searched_once_and_assumes_nothing(explore):
    default, idle = (explore(prompt_reply, patient, early_timers=one) for one in (None, False))
    assert (default.schedules, default.assumptions) == (idle.schedules, ())


async def far_reply(waiter, seconds):
    c = Channel()
    await PAR(PLACED_PAR(PROCESSOR(c.writer.send, 1)), waiter(c.reader, seconds))


async def by_the_clock(source, seconds):
    await source.receive()
    assert trio.current_time() < seconds


@pytest.mark.parametrize(
    ("waiter", "times"),
    [(by_scope, {"latency": LATENCY}), *if_long((by_the_clock, {"bandwidth": 100}))],
)
def test_the_times_that_are_given_to_links_are_used(waiter, times):
    failure(AssertionError, csplink.simulate, far_reply, waiter, LATENCY / 2, **times)
    options = {"early_timers": False, **times}
    failure(AssertionError, csplink.explore, far_reply, waiter, LATENCY / 2, **options)


def test_a_verdict_says_how_long_links_took():
    async def main():
        await PLACED_PAR(PROCESSOR(trio.sleep, 1))

    assert "Links took no time" in str(csplink.explore(main, early_timers=False))
    assert "exactly the time" in str(csplink.explore(main, early_timers=False, latency=1))


def test_a_verdict_says_that_the_clock_was_read(explore):
    assert "no clock was read" in str(explore(prompt_reply, by_the_clock))


def test_a_verdict_says_that_it_rounded_times(explore):
    async def tick(seconds):
        while True:
            await TIMEOUT(seconds)

    verdict = explore(lambda: PAR(tick(0.1), tick(0.1)), endless=True, early_timers=False)
    assert "nanosecond" in str(verdict)


def test_a_message_that_is_on_its_way_when_its_processor_ends_is_no_failure():
    async def late(source):
        await trio.sleep(1)
        await source.receive()

    async def main():
        c = Channel(buffer=1)
        await PLACED_PAR(PROCESSOR(late, c.reader), PROCESSOR(c.writer.send, 1))

    with pytest.raises(csplink.Incomplete, match="max_schedules") as caught:
        csplink.explore(main, reduce=False, max_schedules=1)
    assert "merged no states" not in str(caught.value)


async def _slow_priority_server():
    a, b = Channel("a"), Channel("b")

    async def client(out):
        while True:
            await out.send(0)

    async def server():
        while True:
            await csplink.PRI_ALT(a.reader, b.reader)
            await trio.sleep(1)

    await PAR(server(), client(a.writer), client(b.writer))


@pytest.mark.parametrize("reduce", [True, False])
def test_one_that_an_early_timer_would_let_move_is_not_stuck(reduce):
    assert csplink.explore(_slow_priority_server, endless=True, reduce=reduce).complete
    with pytest.raises(csplink.Deadlock, match="never move again"):
        csplink.explore(_slow_priority_server, endless=True, reduce=reduce, early_timers=False)


def test_it_is_reported_if_the_early_search_gives_no_verdict():
    async def main():
        async def count_if_hurried():
            late = 0
            while True:
                c = Channel(buffer=1)
                late += (await PAR(ALT(c.reader, TIMEOUT(1)), c.writer.send(0)))[0][0]
                await TIMEOUT(1 + late % 2)

        await PAR(count_if_hurried(), Channel().reader.receive())

    with pytest.raises(csplink.Deadlock, match="in which one may did not finish"):
        csplink.explore(main, endless=True, max_steps=100)


@pytest.mark.parametrize("reduce", [True, False])
def test_a_timeout_that_is_always_set_anew_is_not_kept_waiting(reduce):
    async def main():
        c = Channel()

        async def talk():
            while True:
                await c.writer.send(0)

        async def listen():
            while True:
                assert (await ALT(c.reader, TIMEOUT(1)))[0] == 0

        await PAR(talk(), listen())

    assert csplink.explore(main, endless=True, early_timers=False, reduce=reduce).complete
