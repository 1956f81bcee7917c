"""Stuck processes, cycles and doubts, and an audit that catches bugs planted in the search."""

import itertools
import re

import pytest
import trio
from explored_source import fails_and_replays, failure, schedule_of

import csplink
from csplink import ALT, PAR, PLACED_PAR, PROCESSOR, SKIP, Channel, choose
from csplink._exploration import checker, crosschecks, judging
from csplink._exploration.fingerprints.library import Library
from csplink._exploration.model import reduction
from csplink._exploration.runs import audit
from csplink._exploration.runs.replay import Watcher
from csplink._exploration.tables import filling

both_engines = pytest.mark.parametrize("reduce", [True, False])


async def talk(out):
    while True:
        await out.send(None)


async def listen(source):
    while True:
        await source.receive()


async def stuck_main():
    c = Channel()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(talk, c.writer)
        nursery.start_soon(listen, c.reader)
        await Channel("quiet").reader.receive()


async def twins(stuck):
    c = Channel()
    sources = [c.reader]
    sources.insert(stuck, Channel("quiet").reader)
    async with trio.open_nursery() as nursery:
        for source in sources:
            nursery.start_soon(listen, source)
        nursery.start_soon(talk, c.writer)


async def stuck_processor():
    c, quiet = Channel(), Channel("quiet")
    await PAR(PLACED_PAR(PROCESSOR(listen, quiet.reader)), talk(c.writer), listen(c.reader))


@pytest.mark.parametrize(
    ("network", "reduce"),
    [
        *itertools.product([(stuck_main,), (twins, 0), (twins, 1)], [True, False]),
        ((stuck_processor,), True),
    ],
)
def test_the_one_stuck_process_is_reported(network, reduce, monkeypatch):
    monkeypatch.setattr(checker.Checker, "run", _by_the_first_strategy(checker.Checker.run))
    error = failure(csplink.Deadlock, csplink.explore, *network, endless=True, reduce=reduce)
    (line,) = [line for line in str(error).splitlines() if " waits " in line]
    assert "quiet" in line


def _by_the_first_strategy(run):
    return lambda self, strategies: run(self, strategies[:1])


@both_engines
@pytest.mark.parametrize("has_children", [True, False])
def test_only_a_parent_may_sleep_for_ever(has_children, reduce):
    async def parent(source):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(listen, source)
            await trio.sleep_forever()

    async def main():
        c = Channel()
        rest = [parent(c.reader)] if has_children else [trio.sleep_forever(), listen(c.reader)]
        await PAR(talk(c.writer), *rest)

    if has_children:
        assert csplink.explore(main, endless=True, reduce=reduce).complete
    else:
        failure(csplink.Deadlock, csplink.explore, main, endless=True, reduce=reduce)


@both_engines
def test_a_stuck_process_whose_replay_does_not_match_is_no_pass(reduce, monkeypatch):
    monkeypatch.setattr(Watcher, "_wanted", lambda *_: set())
    with pytest.raises(csplink.Incomplete, match="merged no states"):
        csplink.explore(stuck_main, endless=True, reduce=reduce, max_steps=30, max_schedules=30)


# Cycles


async def courteous(me, wants):
    wants[me] = True
    await SKIP
    while wants[1 - me]:
        wants[me] = False
        await SKIP
        wants[me] = True
        await SKIP
    wants[me] = False


async def doorway():
    wants = [False, False]
    await PAR(courteous(0, wants), courteous(1, wants))


@both_engines
def test_a_cycle_is_shown_and_replays(reduce):
    with pytest.raises((csplink.Incomplete, csplink.Livelock)) as caught:
        csplink.explore(doorway, reduce=reduce, max_steps=300)
    assert "more remain" not in str(caught.value)
    turn = re.findall(r"(courteous\[\d\]) goes on .*test_judging.py:(\d+)", str(caught.value))
    first = courteous.__code__.co_firstlineno
    assert {(name, int(line) - first) for name, line in turn} == {
        (f"courteous[{me}]", line) for me in (0, 1) for line in (5, 7)
    }
    steps = re.search(r"max_steps=(\d+)\)", str(caught.value))
    replay = {"schedule": schedule_of(caught.value), "max_steps": int(steps[1]) if steps else 300}
    failure(csplink.Livelock, csplink.simulate, doorway, **replay)


@both_engines
def test_a_livelock_shows_its_cycle(reduce):
    async def main():
        c = Channel()
        await PAR(talk(c.writer), listen(c.reader))

    text = str(failure(csplink.Livelock, csplink.explore, main, reduce=reduce, max_steps=100))
    assert {*re.findall(r"(\w+) goes on from", text)} == {"talk", "listen"}


# Doubts


@pytest.fixture
def doubted_once(monkeypatch):
    """Only the first library has a doubt, and it is then replaced."""
    made, begin = [], Library.begin

    def doubting(self, *args):
        if not made:
            self.doubts["It doubts."] = None
            self.missing.add("sys")
        made.append(self)
        self.assumptions["It assumes."] = None
        return begin(self, *args)

    monkeypatch.setattr(Library, "begin", doubting)
    yield
    assert made[0] is not made[-1]


@both_engines
def test_a_doubt_rules_out_a_pass(doubted_once, reduce):
    with pytest.raises(csplink.Incomplete, match=r"(?s)no pass.*It doubts.*It assumes"):
        csplink.explore(lambda: PAR(SKIP, SKIP), reduce=reduce)


def test_a_doubt_explains_a_network_that_does_not_repeat_itself(doubted_once, monkeypatch):
    def unrepeatable(*_):
        raise checker.NotRepeatable

    monkeypatch.setattr(judging, "run_audit", unrepeatable)
    error = failure(csplink.Incomplete, csplink.explore, lambda: PAR(SKIP, SKIP))
    assert "It doubts." in error.exploration.assumptions


# The audit


@pytest.fixture
def blind_search(monkeypatch):
    """It takes a failure for the end of a run."""
    monkeypatch.setattr("csplink._exploration.attempt.Attempt._found", lambda *_: None)
    monkeypatch.setattr(crosschecks, "without_reduction", lambda *_: None)
    monkeypatch.setattr(audit, "STEPS", 200)


@pytest.mark.audited
def test_the_audit_makes_a_whole_run(blind_search, monkeypatch):
    async def main():
        for _ in range(150):
            await SKIP
        raise KeyError

    monkeypatch.setattr(judging, "_DEEP", 0)
    fails_and_replays(KeyError, main)


@pytest.mark.audited
@both_engines
def test_the_audit_goes_on_from_deep_states(blind_search, reduce, monkeypatch):
    async def main():
        for _ in range(16):
            if choose(True, False):
                return
            await SKIP
        for _ in range(4):
            await PAR(*(SKIP for _ in range(1)))
        raise KeyError

    monkeypatch.setattr(audit, "STEPS", 800)
    fails_and_replays(KeyError, main, reduce=reduce)
    monkeypatch.setattr(judging, "_DEEP", 0)
    assert csplink.explore(main, reduce=reduce).complete


async def race():
    async def merge():
        return [(await ALT(*(c.reader for c in channels)))[0] for _ in channels]

    channels = [Channel() for _ in range(3)]
    await PAR(merge(), *(c.writer.send(0) for c in channels))


@pytest.mark.audited
def test_a_small_search_is_repeated_with_no_reduction(monkeypatch):
    def first_event_only(self, outlines, present, events, turn, wanted):
        return (events[:1], events[0].parties, 0) if self.active and events else (events, -1, 0)

    assert csplink.explore(race).assumptions == ()
    monkeypatch.setattr(reduction.Reduction, "select", first_event_only)
    monkeypatch.setattr(crosschecks, "edges_are_fresh", lambda *_: None)
    monkeypatch.setattr(filling.Filler, "confirm", lambda *_: None)  # its runs would find the rest
    with pytest.raises(csplink.Incomplete, match="reference search, since its reduction left out"):
        csplink.explore(race, max_schedules=4)


@pytest.mark.audited
def test_pairs_that_are_said_to_commute_are_checked(monkeypatch):
    async def main():
        c = Channel(buffer=2, shared=True)
        await PAR(c.writer.send(0), c.writer.send(1))
        await c.reader.receive()

    assert csplink.explore(main).assumptions == ()
    monkeypatch.setattr(reduction, "_of_guard", lambda *_: (0, 0))
    assert "reference search, since its reduction took two" in str(csplink.explore(main))
