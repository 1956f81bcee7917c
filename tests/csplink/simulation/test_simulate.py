import ast
import itertools
import os
import re

import pytest
import trio
from helpers import python
from hypothesis import given, settings

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, Channel, compute, simulate
from csplink.components import black_hole, emit
from csplink.testing import schedules

PROGRAM = """
import csplink, trio
from csplink import *

async def main():
    log, event = [], trio.Event()
    links = [Channel() for _ in range(3)]

    async def plain(number):
        for wait in (trio.sleep(1), event.wait(), trio.lowlevel.checkpoint()):
            await wait
            log.append(number)
        try:
            await trio.sleep_forever()
        finally:
            log.append(-number)

    async def impatient():
        with trio.move_on_after(1):
            await PAR(*(c.writer.send(1) for c in links))

    async def late(readers):
        await trio.sleep(1)
        return [await ALT(*readers, TIMEOUT(1)) for _ in readers]

    async with trio.open_nursery() as nursery:
        for number in range(1, 6):
            nursery.start_soon(plain, number)
        log += await PAR(impatient(), PLACED_PAR(PROCESSOR(late, [c.reader for c in links])))
        event.set()
        log += [await ALT(SKIP, SKIP, SKIP) for _ in range(5)]
        await trio.sleep(1)
        nursery.cancel_scope.cancel()
    return log

for seed in range(12):
    with Trace() as trace:
        print(simulate(main, seed=seed, latency=0), *trace.messages)
"""


def test_a_seed_gives_the_same_run_in_another_interpreter():
    runs = [python("-c", PROGRAM, env={**os.environ, "PYTHONHASHSEED": h}) for h in "12"]
    assert runs[0].stdout == runs[1].stdout
    assert len(set(runs[0].stdout.splitlines())) == 12, runs[0].stderr


async def race():
    c = Channel("race", shared=True)
    results = await PAR(
        *(c.writer.send(n) for n in range(3)), csplink.SEQ(*(c.reader.receive() for _ in range(3)))
    )
    return results[-1]


@pytest.mark.parametrize(
    ("schedule", "order"),
    [("v1:", [0, 1, 2]), ("v1:0=2", [2, 0, 1]), ("v1:0=1,1=1", [1, 2, 0]), ("v1:0=5", [1, 0, 2])],
)
def test_saved_schedules_keep_their_meaning(schedule, order):
    assert simulate(race, schedule=schedule) == order


@pytest.mark.parametrize("schedule", ["", "v3:", "v1:;early", "v1:x", [1, 2]])
def test_what_is_no_schedule_is_refused(schedule):
    with pytest.raises(ValueError, match="not a schedule of version 1"):
        simulate(race, schedule=schedule)


async def fragile():
    assert await race() != [2, 1, 0]


def test_a_failure_shrinks_to_a_short_schedule_that_replays():
    @settings(max_examples=500)
    @given(schedules())
    def prop(schedule):
        simulate(fragile, schedule=schedule)

    with pytest.raises(AssertionError) as caught:
        prop()
    story = caught.value.__notes__[0]
    schedule = ast.literal_eval(re.search(r"schedule=('.*')", story)[1])
    assert "on race: 2" in story
    assert schedule.count("=") <= 3
    with pytest.raises(AssertionError):
        simulate(fragile, schedule=schedule)


def test_the_messages_are_shown_when_the_test_fails_after_the_run():
    @given(schedules())
    def prop(schedule):
        assert simulate(race, schedule=schedule) == [0, 1, 2]

    with pytest.raises(AssertionError) as caught:
        prop()
    assert any("on race: 1" in note for note in caught.value.__notes__)


def test_a_livelock_is_a_failure_with_its_seed():
    async def spin():
        while True:
            await PRI_ALT(Channel().reader, SKIP)

    with pytest.raises(csplink.Livelock, match=r"(?s)500 steps.*seed=7"):
        simulate(spin, seed=7, max_steps=500)


def test_the_empty_schedule_starves_no_guard():
    async def main():
        return {(await ALT(SKIP, SKIP, SKIP))[0] for _ in range(30)}

    assert simulate(main, schedule="v1:") == {0, 1, 2}


async def arrival_times(reader):
    return [trio.current_time() async for _ in reader]


def test_links_have_latency_and_bandwidth():
    async def main():
        c = Channel()
        placed = PLACED_PAR(PROCESSOR(arrival_times, c.reader, name="far"))
        return (await PAR(placed, emit([b"x" * 100, b"x" * 300], c.writer)))[0][0]

    def latency(source, _target):
        return 8 if source == "far" else 0.5

    # The second message leaves when the first is acknowledged, at 1.5 + 8.
    assert simulate(main, latency=latency, bandwidth=100, sizeof=len) == [1.5, 13]


def test_the_processes_of_one_processor_share_its_time():
    async def work():
        await PAR(compute(1), compute(2))
        return trio.current_time()

    async def main():
        return await PAR(PLACED_PAR(PROCESSOR(work), PROCESSOR(work)), work())

    assert simulate(main) == [[3, 3], 3]


def test_a_cancelled_computation_frees_the_processor():
    async def main():
        with trio.move_on_after(1):
            await compute(100)
        await compute(1)
        return trio.current_time()

    assert simulate(main) == 2


def test_a_deadlock_across_processors_is_reported():
    async def polite(out, inp):
        await out.send(1)
        await inp.receive()

    async def main():
        a, b = Channel("a"), Channel("b")
        await PLACED_PAR(
            PROCESSOR(polite, a.writer, b.reader), PROCESSOR(polite, b.writer, a.reader)
        )

    with pytest.raises(
        csplink.Deadlock, match="cycle: polite on P0 -> polite on P1 -> polite on P0"
    ):
        simulate(main)


async def poll(reader):
    while (await PRI_ALT(reader, SKIP))[0]:
        pass
    return trio.current_time()


def test_time_passes_while_a_process_polls():
    async def main():
        c = Channel()
        late = csplink.SEQ(csplink.TIMEOUT(0.01), c.writer.send(1))
        return (await PAR(PLACED_PAR(PROCESSOR(poll, c.reader)), late))[0][0]

    assert simulate(main) == pytest.approx(0.01, abs=0.001)


def test_a_livelock_on_a_processor_is_ended_across_a_slow_link():
    async def chatter():
        c = Channel()
        await PAR(emit(itertools.count(), c.writer), black_hole(c.reader))

    with pytest.raises(csplink.Livelock):
        simulate(lambda: PLACED_PAR(PROCESSOR(chatter)), max_steps=500, latency=100)


def test_explore_gives_up_on_a_polling_loop():
    async def main():
        c = Channel()
        await PAR(poll(c.reader), c.writer.send(1))

    with pytest.raises(csplink.Incomplete, match="polls in a loop"):
        csplink.explore(main)


def test_a_set_of_ends_has_one_order_for_one_seed():
    async def main():
        channels = [Channel(str(n)) for n in range(20)]
        sets = set(channels), {c.reader for c in channels}, {c.writer.offer(1) for c in channels}
        return [[str(thing) for thing in one] for one in sets]

    assert len({repr(simulate(main)) for _ in range(10)}) == 1


@pytest.mark.parametrize(
    ("buffer", "shown"),
    [(0, "on c: [1]\n"), (1, "on c: [1], which had become [2] when it was taken")],
)
def test_a_story_shows_a_message_as_it_was_sent(buffer, shown):
    async def main():
        c, row = Channel("c", buffer=buffer), [1]

        async def put():
            await c.writer.send(row)
            row[0] = 2

        await PAR(put(), csplink.SEQ(csplink.TIMEOUT(1), c.reader.receive()))
        row[0] = 3
        raise KeyError

    with pytest.raises(KeyError) as caught:
        simulate(main)
    assert shown in caught.value.__notes__[0]
