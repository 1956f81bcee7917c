"""What `explore` finds beyond the order of messages, and what it says that it assumed."""

import contextlib
import cProfile
import itertools
import math
import os
import re
import traceback
import types

import pytest
import trio
from explored_source import fails_and_replays, failure, load
from helpers import leaves
from marks import if_long, not_on_windows

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, TIMEOUT, Channel
from csplink.components import collect, emit, transform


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
    fails_and_replays(AssertionError, lost_update, bystanders)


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
    assert csplink.explore(main).assumptions == ()
    assert seen == {1, 2}


def test_a_verdict_says_what_it_assumes():
    text = str(csplink.explore(lambda: PAR(*(TIMEOUT(1) for _ in range(2))), early_timers=False))
    assert "early_timers=True" in text


async def late_reply():
    c = Channel("reply")
    await PAR(csplink.SEQ(TIMEOUT(1), c.writer.send(1)), ALT(c.reader, TIMEOUT(2)))


def test_early_timers_let_a_timeout_beat_a_slow_process():
    assert csplink.explore(late_reply, early_timers=False).complete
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


# Orders that are easy to miss


def send_nowait(out):
    out.send_nowait(None)
    return SKIP


@pytest.mark.parametrize("poll", [send_nowait, lambda out: PRI_ALT(out.offer(None), SKIP)])
@pytest.mark.parametrize("errands", [0, 4])
def test_a_poll_can_meet_a_waiting_alt_before_its_rival_comes(poll, errands):
    async def main():
        slow, quick, side = Channel(), Channel(), Channel()

        async def serve():
            with slow.reader, quick.reader:
                return [(await ALT(quick.reader, slow.reader))[0] for _ in range(2)]

        async def steady():
            with contextlib.suppress(trio.BrokenResourceError):
                await chatter(slow.writer)

        async def eager():
            await emit(range(errands), side.writer)
            with contextlib.suppress(trio.WouldBlock, trio.BrokenResourceError, trio.EndOfChannel):
                await quick.writer.send(None)
                await poll(quick.writer)

        served, *_ = await PAR(serve(), steady(), eager(), collect(side.reader))
        assert served != [0, 0]

    fails_and_replays(AssertionError, main)


async def two_links(unexpected):
    a, b = Channel(), Channel()

    async def listen():
        assert (await ALT(a.reader, b.reader))[1] != unexpected
        await ALT(a.reader, b.reader)

    far = PROCESSOR(a.writer.send, "short"), PROCESSOR(b.writer.send, "much longer")
    await PAR(PLACED_PAR(*far), listen())


@pytest.mark.parametrize("first", ["short", "much longer"])
def test_messages_on_different_links_arrive_in_either_order_and_that_replays(first):
    fails_and_replays(AssertionError, two_links, first)


@pytest.mark.parametrize("unexpected", ["cab", *if_long("abc", "acb", "bac", "bca", "cba")])
def test_a_trace_can_have_independent_messages_in_any_order(unexpected):
    async def main():
        channels = [Channel(name) for name in "abc"]
        with csplink.Trace() as trace:
            await PAR(*(PAR(c.writer.send(0), c.reader.receive()) for c in channels))
        assert "".join(message.channel for message in trace.messages) != unexpected

    fails_and_replays(AssertionError, main)


def outcomes_of(network, **options):
    async def main():
        seen.add(await network())

    seen = set()
    assert csplink.explore(main, **options).complete
    return seen


@pytest.mark.parametrize("par", [PAR, csplink.PRI_PAR])
def test_only_pri_par_rules_out_an_order(par):
    async def network():
        order = []

        async def note(me):
            await SKIP
            order.append(me)

        await par(note(0), note(1))
        return tuple(order)

    seeded = {csplink.simulate(network, seed=seed) for seed in range(40)}
    assert outcomes_of(network) == seeded == ({(0, 1), (1, 0)} if par is PAR else {(0, 1)})


def test_either_process_may_be_the_first_to_compute():
    async def work(seconds):
        await csplink.compute(seconds)
        return trio.current_time()

    async def network():
        return tuple(await PAR(work(1), work(2)))

    assert outcomes_of(network, early_timers=False) == {(1, 3), (3, 2)}


# What it costs, and how a failure is told


async def in_a_nursery(*processes):
    async with trio.open_nursery() as nursery:
        for process in processes:
            nursery.start_soon(csplink.SEQ, process)


@pytest.mark.parametrize("par", [PAR, in_a_nursery])
@pytest.mark.parametrize("buffer", [0, 1, 3])
def test_a_network_with_one_outcome_takes_a_handful_of_runs(par, buffer):
    async def main():
        channels = [Channel(buffer=buffer) for _ in range(5)]
        stages = (transform(abs, a.reader, b.writer) for a, b in itertools.pairwise(channels))
        await par(emit(range(8), channels[0].writer), *stages, collect(channels[-1].reader))

    assert csplink.explore(main).schedules <= 5


def test_a_failure_is_a_short_one():
    async def main():
        rounds.clear()
        for _ in range(30):
            rounds.append(None)
            await SKIP
            assert csplink.choose(True, False)

    rounds = []
    fails_and_replays(AssertionError, main)
    assert len(rounds) == 1


def test_the_story_of_a_race_has_its_writes():
    notes = "\n".join(failure(AssertionError, csplink.explore, lost_update, 0).__notes__)
    assert re.search(r"add\[\d\] changed box: \[1\]", notes)


@pytest.mark.parametrize("lock", ["mutex", "locks[1]", "box.mutex", "GLOBAL"])
def test_a_wait_on_a_lock_names_it_and_its_holder(lock):
    main = load(f"""
async def main():
    global GLOBAL
    GLOBAL, mutex, locks = trio.Lock(), trio.Lock(), [trio.Lock(), trio.Lock()]
    box = types.SimpleNamespace(mutex=trio.Lock())
    async def inner():
        async with {lock}:
            pass
    async with {lock}:
        await PAR(inner())
""")
    text = str(failure(csplink.Deadlock, csplink.explore, main))
    assert f"inner waits in trio's Lock.acquire on {lock!r}, which main holds" in text


def test_a_verdict_says_why_the_tables_would_not_do():
    verdict = csplink.explore(lambda: csplink.PRI_PAR(SKIP, SKIP))
    assert re.search("reference search, since .*PRI_PAR", str(verdict))


# Networks that never end


async def chatter(out):
    while True:
        await out.send(None)


async def listen(source):
    while True:
        await source.receive()


async def beside_chatter(*processes):
    c = Channel("chat")
    await PAR(chatter(c.writer), listen(c.reader), *processes)


async def polite(out, source):
    await out.send("after you")
    await source.receive()


async def a_stuck_pair():
    a, b = Channel("north"), Channel("south")
    await beside_chatter(polite(a.writer, b.reader), polite(b.writer, a.reader))


def test_a_depth_mentions_a_stuck_pair_and_that_no_run_finished():
    text = str(csplink.explore(a_stuck_pair, depth=20))
    assert "No run finished" in text
    assert text.count("polite") == 2


def test_a_stuck_process_is_named_with_its_channel_and_line():
    lines = str(failure(csplink.Deadlock, csplink.explore, a_stuck_pair, endless=True)).splitlines()
    place = f"test_verdict.py:{polite.__code__.co_firstlineno + 1}"
    for channel in "north", "south":
        assert any("polite" in line and channel in line and place in line for line in lines)
    assert sum("test_verdict.py" in line for line in lines) == 2  # and none of those that move


def test_a_parent_that_sleeps_beside_its_endless_children_is_not_stuck():
    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(beside_chatter)
            await trio.sleep_forever()

    assert csplink.explore(main, endless=True).complete


def test_an_endless_network_is_no_pass_unless_it_was_said_to_be_endless():
    with pytest.raises((csplink.Livelock, csplink.Incomplete)) as caught:
        csplink.explore(beside_chatter, max_steps=500)
    assert "endless=True" in "".join(traceback.format_exception_only(caught.value))


def test_a_timer_fires_beside_endless_chatter():
    async def alarm():
        await TIMEOUT(1)
        raise KeyError

    fails_and_replays(KeyError, lambda: beside_chatter(alarm()), endless=True)


def test_a_process_that_waits_for_a_timer_beside_endless_chatter_is_not_stuck():
    async def tick():
        while True:
            await TIMEOUT(1)

    assert csplink.explore(lambda: beside_chatter(tick()), endless=True).complete


def test_an_endless_placed_network_is_proved():
    async def main():
        c = Channel()
        await PLACED_PAR(PROCESSOR(chatter, c.writer), PROCESSOR(listen, c.reader))

    assert csplink.explore(main, endless=True, time_limit=20).complete


# Giving up


def growing(setup, step):
    return load(f"async def main():\n {setup}\n while True:\n  await SKIP\n  {step}\n")


@pytest.mark.parametrize(
    ("setup", "step", "name"),
    [
        ("count = 0", "count += 1", "'count' in main"),
        ("global TOTAL; TOTAL = 0", "TOTAL += 1", "'TOTAL'"),
        ("box = types.SimpleNamespace(hits=0)", "box.hits += 1", "'box' in main"),
        ("c = Channel('inbox', buffer=float('inf'))", "await c.writer.send(0)", "buffer of.*inbox"),
    ],
    ids=["local", "global", "attribute", "buffer"],
)
def test_incomplete_names_what_keeps_growing_and_says_what_to_try(setup, step, name):
    with pytest.raises(csplink.Incomplete, match=rf"(?s)\d states.*{name}.*bound it.*Try"):
        csplink.explore(growing(setup, step), endless=True, max_steps=400)


def test_a_time_limit_ends_a_search():
    main = growing("count = 0", "count += 1")
    with pytest.raises(csplink.Incomplete, match="time_limit"):
        csplink.explore(main, endless=True, max_steps=math.inf, time_limit=0.1)


@pytest.mark.parametrize("limit", [0, -1, math.nan])
def test_a_time_limit_must_be_positive(limit):
    with pytest.raises(ValueError, match="time_limit"):
        csplink.explore(lambda: SKIP, time_limit=limit)


@pytest.mark.parametrize(
    "opener", [pytest.param("openpty", marks=not_on_windows("no pseudo-terminals")), "pipe"]
)
def test_progress_shows_only_on_a_terminal(opener, monkeypatch):
    near, far = getattr(os, opener)()
    with open(near, "rb", buffering=0) as screen, open(far, "w") as stderr:
        with monkeypatch.context() as patch:
            patch.setattr("sys.stderr", stderr)
            clock = types.SimpleNamespace(monotonic=itertools.count(step=0.02).__next__)
            patch.setattr("csplink._exploration.runs.limits.time", clock)
            with pytest.raises(csplink.Incomplete):
                csplink.explore(growing("n = 0", "n += 1"), endless=True, max_steps=200)
        print("done", file=stderr, flush=True)
        shown = b""
        while b"done" not in shown:
            shown += screen.read(4096)
    progress = rb"(\rexplore: \d+ states, \d+ schedules\x1b\[K)+\r\x1b\[K"
    assert re.fullmatch(progress * (opener == "openpty") + b"done", shown.rstrip())
