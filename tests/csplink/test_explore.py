import ast
import re
from functools import partial

import pytest
import trio
from helpers import conclusive, leaves
from hypothesis import example, given
from hypothesis import strategies as st
from reduction import compare, reduced_outcomes

import csplink
from csplink import ALT, PAR, PRI_ALT, SKIP, TIMEOUT, Channel

CHANNELS = 3
channel = st.integers(0, CHANNELS - 1)
guard = st.tuples(st.just("in"), channel)
any_guard = guard | st.tuples(st.sampled_from(["out", "skip", "timer"]), channel)
operation = st.one_of(
    st.tuples(st.just("send"), channel),
    st.tuples(st.just("send"), channel),
    st.tuples(st.just("receive"), channel),
    st.tuples(st.just("alt"), st.lists(guard, min_size=2, max_size=3)),
    st.tuples(st.sampled_from(["alt", "pri"]), st.lists(any_guard, min_size=1, max_size=3)),
    st.tuples(
        st.sampled_from(["close writer", "close reader", "cancel", "lock", "sleep"]), channel
    ),
)
kinds = st.lists(
    st.sampled_from([{}, {}, {"shared": True}, {"buffer": 1}]), min_size=CHANNELS, max_size=CHANNELS
)


async def interpret(programs, kinds, outcomes):
    """Adds to *outcomes* all that each process saw. One that is blocked for good gives up."""
    channels = [Channel(**kind) for kind in kinds]
    scopes = [trio.CancelScope(deadline=100 + me) for me in range(len(programs))]
    lock = trio.Lock()

    def as_guard(kind, at, me):
        ends = {"in": channels[at].reader, "out": channels[at].writer.offer(me)}
        return TIMEOUT(1) if kind == "timer" else {**ends, "skip": SKIP}[kind]

    async def perform(me, kind, at):
        match kind:
            case "send":
                return await channels[at].writer.send(me)
            case "receive":
                return await channels[at].reader.receive()
            case "alt" | "pri":
                return await (ALT if kind == "alt" else PRI_ALT)(*(as_guard(*g, me) for g in at))
            case "cancel":
                return scopes[at % len(scopes)].cancel()
            case "lock":
                return lock.acquire_nowait()
            case "sleep":
                return await trio.sleep(1)
            case _:
                return getattr(channels[at], kind.split()[1]).close()

    async def process(me, program):
        seen = []
        with scopes[me]:
            for kind, at in program:
                try:
                    seen.append(await perform(me, kind, at))
                except Exception as error:
                    seen.append(type(error).__name__)
        return tuple(seen)

    outcomes.add(tuple(await PAR(*(process(*entry) for entry in enumerate(programs)))))


@conclusive(0.6)
@example([[("send", 1)], [("receive", 0)], [("alt", [("in", 0), ("in", 1)])]], [{}] * 3)
@given(st.lists(st.lists(operation, min_size=1, max_size=2), min_size=2, max_size=3), kinds)
def test_the_reduction_misses_no_outcome(programs, kinds):
    compare(partial(interpret, programs, kinds))


@conclusive(0.3)
@given(st.lists(st.lists(operation, min_size=1, max_size=3), min_size=3, max_size=4), kinds)
def test_the_reduction_misses_no_outcome_of_a_larger_network_s_random_schedules(programs, kinds):
    reduced, sampled = reduced_outcomes(partial(interpret, programs, kinds), 150), set()
    for seed in range(30):
        csplink.simulate(interpret, programs, kinds, sampled, seed=seed)
    assert sampled <= reduced


async def pairs(count):
    channels = [Channel() for _ in range(count)]
    await PAR(*(c.writer.send(1) for c in channels), *(c.reader.receive() for c in channels))


def test_independent_steps_are_tried_in_one_order():
    assert csplink.explore(pairs, 6) == csplink.Exploration(1, complete=True)
    # Either arrives first, and then either goes on first.
    assert csplink.explore(pairs, 1, reduce=False).schedules == 4


def test_a_budget_that_ran_out_is_no_pass():
    with pytest.raises(csplink.Incomplete, match=r"10 schedules .* no pass") as caught:
        csplink.explore(pairs, 3, reduce=False, max_schedules=10)
    assert not caught.value.exploration.complete


async def assumes_an_order():
    channels = [Channel(f"c{number}") for number in range(3)]

    async def merge():
        assert [(await ALT(*(c.reader for c in channels)))[0] for _ in channels] != [2, 0, 1]

    await PAR(merge(), *(c.writer.send(None) for c in channels))


def test_a_failure_replays_from_its_text():
    with pytest.raises(ExceptionGroup) as found:
        csplink.explore(assumes_an_order)
    schedule = ast.literal_eval(re.search(r"schedule=('.*')", found.value.__notes__[0])[1])
    with pytest.raises(ExceptionGroup) as again:
        csplink.simulate(assumes_an_order, schedule=schedule)
    assert [type(error) for error in leaves(again.value)] == [AssertionError]


def test_links_that_deliver_at_the_same_time_do_so_in_either_order():
    seen = set()

    async def main():
        a, b = Channel(), Channel()

        async def merge():
            seen.add(tuple([(await ALT(a.reader, b.reader))[0] for _ in range(2)]))

        placed = (csplink.PROCESSOR(c.writer.send, None) for c in (a, b))
        await PAR(merge(), csplink.PLACED_PAR(*placed))

    assert csplink.explore(main, max_schedules=200).complete
    assert seen == {(0, 1), (1, 0)}


def test_a_network_that_does_not_repeat_itself_is_refused():
    counts = iter(range(3, 100))

    async def main():
        c = Channel(shared=True, buffer=100)
        await PAR(*(c.writer.send(1) for _ in range(next(counts))))

    with pytest.raises(RuntimeError, match="behaved differently"):
        csplink.explore(main)
