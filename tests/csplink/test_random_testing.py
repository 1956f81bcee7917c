"""What Hypothesis tests a network with: choose, schedules and depth."""

import math
import re

import pytest
import trio

import csplink
from csplink import ALT, PAR, PLACED_PAR, PROCESSOR, SKIP, TIMEOUT, Channel, Trace, choose, simulate
from csplink._simulation.schedule import Schedule
from csplink._simulation.scheduler import Limits, Scheduler
from csplink._simulation.simulate import Simulation, link_model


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
    "text", ["v1:3=1;seed=5@9", "v2:;instant", "v2:1=2;seed=5@9;instant;early"]
)
def test_a_schedule_is_written_as_it_was_read(text):
    assert str(Schedule.parse(text)) == text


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


def test_a_round_in_which_no_task_moves_is_no_step():
    class Hesitant(Scheduler):
        asked = 0

        def choose_task(self, ready, timer):
            self.asked += 1
            return None if self.asked % 3 else super().choose_task(ready, timer)

    async def main():
        c = Channel()
        return await PAR(c.writer.send(1), c.reader.receive(), TIMEOUT(1), SKIP)

    def play(kind):
        run = Simulation(kind(Schedule(seed=1).player(), Limits(math.inf)), link_model(0, 1))
        run.run(main, ())
        return run.result[1], run.scheduler.steps, run.scheduler.options

    assert play(Hesitant) == play(Scheduler)
