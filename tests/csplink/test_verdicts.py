"""What `explore` finds beyond the order of messages, and what it says that it assumed."""

import ast
import cProfile
import re

import pytest
import trio
from helpers import leaves

import csplink
from csplink import ALT, PAR, SKIP, TIMEOUT, Channel


async def lost_update(bystanders):
    box = [0]

    async def add(delay):
        for _ in range(delay):
            await SKIP
        value = box[0]
        await SKIP
        box[0] = value + 1

    await PAR(add(0), add(2), *(SKIP for _ in range(bystanders)))
    assert box[0] == 2


@pytest.mark.parametrize("bystanders", [0, 6])
def test_a_race_on_a_variable_is_found_and_replays(bystanders):
    csplink.simulate(lost_update, bystanders, schedule="v1:")
    with pytest.raises(AssertionError) as caught:
        csplink.explore(lost_update, bystanders)
    schedule = ast.literal_eval(re.search(r"schedule=('.*')", caught.value.__notes__[0])[1])
    with pytest.raises(AssertionError):
        csplink.simulate(lost_update, bystanders, schedule=schedule)


def test_a_message_changed_after_it_was_sent_is_found():
    async def main():
        c = Channel()

        async def put():
            await c.writer.send(row := [1])
            row[0] = 2

        async def get():
            seen.add((await c.reader.receive())[0])

        await PAR(put(), get())

    seen = set()
    assert csplink.explore(main).assumptions == ()  # every unreduced schedule was run
    assert seen == {1, 2}


def test_a_verdict_says_what_it_assumes():
    text = str(csplink.explore(lambda: PAR(*(TIMEOUT(1) for _ in range(8)))))
    assert "early_timers=True" in text


async def late_reply():
    c = Channel("reply")
    await PAR(csplink.SEQ(TIMEOUT(1), c.writer.send(1)), ALT(c.reader, TIMEOUT(2)))


def test_early_timers_let_a_timeout_beat_a_slow_process():
    assert csplink.explore(late_reply).complete
    with pytest.raises(csplink.Deadlock) as caught:
        csplink.explore(late_reply, early_timers=True)
    schedule = re.search(r"schedule='(.*)', early_timers=True", str(caught.value))[1]
    with pytest.raises(csplink.Deadlock):
        csplink.simulate(late_reply, schedule=schedule, early_timers=True)


async def table(cured):
    async def philosopher(first, second):
        while True:
            for hand in first, second, first, second:
                await hand.send(None)

    async def fork(*hands):
        while True:
            holder, _ = await ALT(*hands)
            await hands[holder].receive()

    left, right = ([Channel() for _ in range(3)] for _ in "lr")
    hands = [(left[i].writer, right[i].writer)[:: -1 if cured and not i else 1] for i in range(3)]
    forks = (fork(left[i].reader, right[i - 1].reader) for i in range(3))
    await PAR(*(philosopher(*two) for two in hands), *forks)


def test_a_depth_finds_the_endless_philosophers_deadlock():
    with pytest.raises(csplink.Deadlock, match="cycle"):
        csplink.explore(table, False, depth=12)


def test_a_depth_passes_the_cured_philosophers():
    assert "depth of 12 messages" in str(csplink.explore(table, True, depth=12))


def test_a_depth_does_not_hide_an_error_on_its_way_up():
    async def fail():
        raise KeyError

    async def main():
        c = Channel()
        await PAR(PAR(PAR(PAR(PAR(fail())))), c.writer.send(1), c.reader.receive())

    with pytest.raises(ExceptionGroup) as caught:
        csplink.explore(main, depth=1)
    assert [type(error) for error in leaves(caught.value)] == [KeyError]


def test_it_works_under_a_profiler():
    async def main():
        tx, _rx = trio.open_memory_channel(2)
        await PAR(tx.send("a"), tx.send("b"))

    with cProfile.Profile():
        profiled = csplink.explore(main)
    assert profiled == csplink.explore(main)
