"""What Hypothesis tests a network with: choose, schedules and depth."""

import re

import pytest
import trio
from hypothesis import Phase, find, given, settings
from trio.testing import wait_all_tasks_blocked

import csplink
from csplink import (
    ALT,
    PAR,
    PLACED_PAR,
    PRI_ALT,
    PROCESSOR,
    SEQ,
    SKIP,
    TIMEOUT,
    Barrier,
    Channel,
    Trace,
    choose,
    simulate,
)
from csplink._simulation.schedule import Schedule
from csplink.components import black_hole
from csplink.testing import schedules


def text_of(error):
    return "\n".join([str(error), *getattr(error, "__notes__", ())])


async def pick():
    return choose("a", "b", "c")


def test_the_schedule_picks():
    assert {simulate(pick, schedule=f"v1:0={option}") for option in range(3)} == {"a", "b", "c"}


def test_a_real_run_picks_at_random():
    assert {choose(1, 2, 3) for _ in range(200)} == {1, 2, 3}


def test_choose_needs_an_option():
    with pytest.raises(TypeError, match="at least one option"):
        choose()


async def picks():
    return [choose(0, 1) for _ in range(64)]


def test_real_processors_pick_differently():
    async def main():
        return [*await PLACED_PAR(PROCESSOR(picks), PROCESSOR(picks)), await picks()]

    assert len(set(map(tuple, csplink.run(main)))) == 3


def test_a_pick_is_in_the_story_but_is_no_message():
    async def lossy(out):
        await out.send(choose("lost", "lost"))

    async def main():
        c = Channel("c")
        await PAR(lossy(c.writer), c.reader.receive())
        raise KeyError

    with Trace() as trace, pytest.raises(KeyError) as caught:
        simulate(main)
    assert re.search(r"Its messages.*\n.* lossy\S* chose 'lost'\n.*'lost'", text_of(caught.value))
    assert len(trace.messages) == 1


@pytest.mark.parametrize(
    "text",
    [
        "v1:3=1;seed=5@9",
        "v2:;instant",
        "v2:;priorities=7@100;demote=0,4;delays=0",
        "v2:1=2;seed=5@9;instant;early",
        "v3:;loop=0@1",
        "v3:1=2,14=1;instant;early;loop=12@30",
    ],
)
def test_a_schedule_is_written_as_it_was_read(text):
    assert str(Schedule.parse(text)) == text


@pytest.mark.parametrize(
    "text",
    [
        "v3:0=1",
        "v2:;loop=0@1",
        "v3:;loop=3",
        "v3:;loop=3@3",
        "v3:;loop=4@3",
        "v3:;loop=0@1;early",
    ],
)
def test_a_loop_ends_a_schedule_of_version_3_and_has_choices(text):
    with pytest.raises(ValueError, match="not a schedule"):
        Schedule.parse(text)


def test_a_loop_makes_its_choices_again_and_again():
    async def main():
        return "".join(choose(*"abcd") for _ in range(11))

    assert simulate(main, schedule="v3:0=3,2=1,4=2;loop=2@5") == "da" + "bac" * 3


def test_an_instant_schedule_gives_links_no_time():
    async def main():
        c = Channel()
        await PAR(PLACED_PAR(PROCESSOR(c.writer.send, "word")), c.reader.receive())
        return trio.current_time()

    assert simulate(main, schedule="v1:", latency=1) >= 1
    assert simulate(main, schedule="v2:;instant", latency=1) == 0


def test_an_early_schedule_lets_timers_fire_early():
    async def main():
        c = Channel(buffer=1)
        return (await PAR(ALT(c.reader, TIMEOUT(1)), c.writer.send(0)))[0][0]

    assert {simulate(main, schedule=f"v1:;seed={n}@0") for n in range(30)} == {0}
    assert {simulate(main, schedule=f"v2:;seed={n}@0;early") for n in range(30)} == {0, 1}


def drawn(count):
    found = []

    @settings(max_examples=count, database=None, derandomize=True, phases=[Phase.generate])
    @given(schedules())
    def collect(schedule):
        found.append(schedule)

    collect()
    return found


async def overtaken():
    """How many jobs come before the configuration."""
    config, work = Channel("config"), Channel("work")

    async def server():
        return [(await ALT(config.reader, work.reader))[0] for _ in range(13)].index(0)

    jobs = SEQ(*map(work.writer.send, range(12)))
    return (await PAR(server(), config.writer.send(0), jobs))[0]


def test_drawn_schedules_often_make_one_process_slow():
    assert sum(simulate(overtaken, schedule=s) >= 10 for s in drawn(200)) >= 8


def test_a_failure_that_needs_a_slow_process_shrinks_and_replays():
    async def main():
        assert await overtaken() < 10

    @settings(max_examples=300, database=None, derandomize=True, deadline=None)
    @given(schedules())
    def prop(schedule):
        simulate(main, schedule=schedule)

    with pytest.raises(AssertionError) as caught:
        prop()
    schedule = re.search(r"schedule='(.*)'", caught.value.__notes__[0])[1]
    assert len(schedule) < 30
    with pytest.raises(AssertionError) as again:
        simulate(main, schedule=schedule)
    assert again.value.__notes__[0] == caught.value.__notes__[0]


def test_schedules_shrink_to_the_empty_one():
    assert find(schedules(), lambda _: True) == "v1:"


def test_a_demotion_lets_another_process_go_first():
    async def main():
        order = []

        async def run(name):
            for _ in range(6):
                order.append(name)
                await SKIP

        await PAR(run("a"), run("b"))
        return re.sub(r"(.)\1+", r"\1", "".join(order))

    assert simulate(main, schedule="v2:;priorities=1@100") in ("ab", "ba")
    assert simulate(main, schedule="v2:;priorities=1@100;demote=4") in ("aba", "bab")


@pytest.mark.parametrize(("talks", "max_steps"), [(False, 300), (True, 2500)])
def test_priorities_do_not_hang_a_network_that_polls(talks, max_steps):
    async def main():
        stop, data = Channel(), Channel()

        async def poller():
            with data.writer:
                while (await PRI_ALT(stop.reader, SKIP))[0]:
                    if talks:
                        await data.writer.send(0)

        await PAR(poller(), black_hole(data.reader), stop.writer.send(0))
        return "stopped"

    for seed in range(8):
        schedule = f"v2:;priorities={seed}@1000"
        assert simulate(main, schedule=schedule, max_steps=max_steps) == "stopped"


async def first_to_arrive():
    a, b = Channel(), Channel()
    far = PLACED_PAR(PROCESSOR(a.writer.send, "open"), PROCESSOR(b.writer.send, "write"))
    return (await PAR(far, SEQ(ALT(a.reader, b.reader), ALT(a.reader, b.reader))))[1][0][1]


def test_drawn_schedules_vary_the_order_of_arrival_on_different_links():
    assert {simulate(first_to_arrive, schedule=s) for s in drawn(30)} == {"open", "write"}


def test_delays_leave_a_given_latency_alone():
    plans = [f"v2:;delays={seed}" for seed in range(10)]
    assert {simulate(first_to_arrive, schedule=s, latency=2e-5) for s in plans} == {"open"}


async def endless(seen, fail_at=None):
    c = Channel("c")

    async def source():
        while True:
            await c.writer.send(0)

    async def failing():
        while len(seen) < fail_at:
            await SKIP
        raise KeyError

    async def sink():
        async for message in c.reader:
            seen.append(message)

    async def slow_to_stop():
        try:
            await trio.sleep_forever()
        finally:
            with trio.CancelScope(shield=True):
                await trio.sleep(1)

    await PAR(source(), sink(), *([PAR(failing(), slow_to_stop())] if fail_at else []))


def test_a_depth_ends_an_endless_network():
    with Trace() as trace:
        assert simulate(endless, [], depth=7) is None
    assert len(trace.messages) == 7


def test_a_run_that_ends_before_its_depth_gives_its_result():
    assert simulate(overtaken, depth=100) == simulate(overtaken)


def test_a_cut_hides_no_error_that_was_on_its_way_to_main():
    with pytest.raises(ExceptionGroup) as caught:
        simulate(endless, [], 2, depth=30)
    assert caught.group_contains(KeyError)
    assert "seed=0, depth=30)" in text_of(caught.value)


@pytest.mark.parametrize("depth", [0, 1.5, "3"])
def test_what_is_no_depth_is_refused(depth):
    with pytest.raises(ValueError, match="depth must be 1 or more"):
        simulate(pick, depth=depth)


@pytest.mark.parametrize("depth", [None, 1000])
def test_a_livelock_advises_a_depth_only_if_none_was_given(depth):
    with pytest.raises(csplink.Livelock, match="endless=True") as caught:
        simulate(endless, [], max_steps=50, depth=depth)
    assert ("depth=N" in str(caught.value)) == (depth is None)


async def polite(out, inp):
    await out.send(0)
    await inp.receive()


async def impatient(out, inp):
    await ALT(out.offer(0), TIMEOUT(9))


async def with_a_deadline(out, inp):
    with trio.move_on_after(9):
        await polite(out, inp)


class Rescuer:
    def __init__(self, reader):
        self.reader = reader

    async def run(self):
        await TIMEOUT(9)
        await self.reader.receive()


@pytest.mark.parametrize(
    ("second", "third", "named"),
    [
        (polite, lambda _: TIMEOUT(9), True),
        (impatient, lambda _: TIMEOUT(9), False),
        (with_a_deadline, lambda _: TIMEOUT(9), False),
        (polite, lambda reader: Rescuer(reader).run(), False),
        (polite, lambda reader: SEQ(TIMEOUT(9), ALT(reader)), False),
    ],
    ids=["stuck", "timer", "deadline", "object", "sequence"],
)
def test_status_names_a_cycle_only_if_nothing_can_break_it(second, third, named):
    class Seen(Exception):
        pass

    async def look():
        await TIMEOUT(1)
        raise Seen(csplink.status())

    async def main():
        a, b = Channel("a"), Channel("b")
        await PAR(polite(a.writer, b.reader), second(b.writer, a.reader), third(a.reader), look())

    with pytest.raises(ExceptionGroup) as caught:
        simulate(main)
    assert ("cycle:" in str(caught.value.exceptions[0])) == named


def test_status_names_no_cycle_that_its_caller_can_break():
    async def look(reader):
        await TIMEOUT(1)
        return csplink.status(), await reader.receive()

    async def main():
        a, b = Channel("a"), Channel("b")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(polite, a.writer, b.reader)
            nursery.start_soon(polite, b.writer, a.reader)
            text, _ = await look(a.reader)
            nursery.cancel_scope.cancel()
        return text

    text = simulate(main)
    assert text.count("waits to send") == 2
    assert "cycle" not in text


@pytest.mark.parametrize("cushion", [0, 0.15])
@pytest.mark.parametrize("runner", [csplink.run, simulate, csplink.explore])
def test_a_process_can_wait_until_all_others_are_blocked(runner, cushion):
    woke = []

    async def main():
        c = Channel()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(SEQ, SKIP, SKIP, c.reader.receive())
            await wait_all_tasks_blocked(cushion)
            c.writer.send_nowait(1)
            woke.append(True)

    runner(main)
    assert woke


def test_a_cushion_is_simulated_time_in_which_no_timer_fires():
    async def main():
        async def wait():
            await wait_all_tasks_blocked(2)
            return trio.current_time()

        return (await PAR(wait(), TIMEOUT(1), TIMEOUT(10)))[0]

    assert simulate(main) == 3


def test_a_deadlock_is_still_found_after_a_cushion_is_given_up():
    async def main():
        with trio.move_on_after(0.15):
            await wait_all_tasks_blocked(1000)
        await csplink.STOP

    with pytest.raises(csplink.Deadlock):
        csplink.run(main)


def closes():
    c = Channel("kept")

    async def main():
        with c.writer:
            await PAR(c.writer.send(1), c.reader.receive())

    return main


def fills():
    channels = {"c": Channel("kept", buffer=1)}

    async def main():
        await PAR(channels["c"].writer.send(1), ALT(SKIP, SKIP))

    return main


def resigns():
    barrier = Barrier(1, "kept")

    async def main():
        await barrier.sync()
        barrier.resign()

    return main


@pytest.mark.parametrize("network", [closes, fills, resigns])
@pytest.mark.parametrize("runner", [simulate, csplink.explore])
def test_a_failure_says_what_was_made_outside_main(runner, network):
    main = network()
    simulate(main)
    with pytest.raises(Exception, match="'kept' was made outside main"):
        runner(main)


def test_a_channel_that_main_made_is_not_blamed():
    kept = []

    async def main():
        kept.append(Channel())
        await kept[0].reader.receive()

    with pytest.raises(csplink.Deadlock) as caught:
        simulate(main)
    assert "outside" not in str(caught.value)
