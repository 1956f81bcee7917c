"""`explore` keeps to its limits, lets a signal's exception out, and leaves Python as it was."""

import contextlib
import gc
import itertools
import math
import signal
import sys
import types
from collections import Counter

import pytest
import trio
from explored_source import failure

import csplink
from csplink import PAR, SKIP, Channel, choose
from csplink._exploration.fingerprints.traversal import Traversal
from csplink._exploration.runs import limits
from csplink._exploration.tables.filling import TableRun
from csplink._simulation.simulate import Simulation

pytestmark = pytest.mark.timeout(60, method="thread")
both_engines = pytest.mark.parametrize("reduce", [True, False])


def use_clock(monkeypatch, read):
    monkeypatch.setattr(limits, "time", types.SimpleNamespace(monotonic=read))


@pytest.fixture
def runs(monkeypatch):
    """Those that have begun. Each takes a second, and no other time passes."""
    begun, run = [], Simulation.run
    monkeypatch.setattr(Simulation, "run", lambda *args: begun.append(None) or run(*args))
    use_clock(monkeypatch, lambda: len(begun))
    return begun


@pytest.fixture
def quick_clock(monkeypatch):
    """A millisecond passes whenever the time is read."""
    use_clock(monkeypatch, itertools.count(step=0.001).__next__)


async def one_message(fails=False):
    c = Channel()
    await PAR(c.writer.send(1), c.reader.receive())
    assert not fails


@pytest.mark.audited
@both_engines
def test_an_audit_that_is_cut_short_says_so(runs, reduce):
    verdict = csplink.explore(one_message, time_limit=12.5, reduce=reduce)
    assert verdict.complete
    assert "cut short the audit" in str(verdict)
    assert len(runs) == 13
    assert "audit" not in str(csplink.explore(one_message, time_limit=100, reduce=reduce))


def test_a_replay_may_take_one_second_past_the_limit_and_no_more(runs):
    failure(AssertionError, csplink.explore, one_message, True)
    needed = len(runs)
    failure(AssertionError, csplink.explore, one_message, True, time_limit=needed - 0.5)
    with pytest.raises(csplink.Incomplete, match=r"(?s)time_limit.*no time left to replay"):
        csplink.explore(one_message, True, time_limit=needed - 1.5)


async def resends():
    async def sender():
        while choose("lost", "delivered") == "lost":
            pass
        await c.writer.send(1)

    c = Channel()
    await PAR(sender(), c.reader.receive())


@both_engines
def test_a_loop_on_choose_keeps_to_the_time_limit(quick_clock, reduce):
    with pytest.raises(csplink.Incomplete, match="time_limit"):
        csplink.explore(resends, max_steps=math.inf, time_limit=1, reduce=reduce)


@both_engines
def test_a_loop_on_choose_ends_without_a_time_limit(reduce):
    with pytest.raises(csplink.Incomplete, match="1,000 choices"):
        csplink.explore(resends, max_steps=1000, reduce=reduce)


@both_engines
def test_a_run_that_cannot_be_cancelled_keeps_to_the_time_limit(quick_clock, reduce):
    async def main():
        with trio.CancelScope(shield=True):
            while True:
                await SKIP

    with pytest.raises(csplink.Incomplete, match="time_limit"):
        csplink.explore(main, endless=True, time_limit=1, reduce=reduce)


# Signals


class Alarm(Exception):
    pass


@pytest.fixture(params=[Alarm, KeyboardInterrupt, pytest.fail.Exception])
def alarm(request):
    """The class that SIGINT's handler raises."""

    def handler(*_):
        raise request.param("stop")

    theirs = signal.signal(signal.SIGINT, handler)
    yield request.param
    assert signal.signal(signal.SIGINT, theirs) is handler


async def counts():
    async def count():
        for number in range(10**9):
            await c.writer.send(number)

    async def check():
        async for number in c.reader:
            assert number >= 0

    c = Channel()
    await PAR(count(), check())


@both_engines
@pytest.mark.parametrize("call", [1, 40])
@pytest.mark.parametrize("where", [(Traversal, "values"), (trio.lowlevel, "reschedule")])
def test_a_signal_gets_out_of_the_checkers_own_code(alarm, where, call, reduce, monkeypatch):
    real, calls = getattr(*where), itertools.count(1)

    def interrupted(*args):
        if next(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return real(*args)

    monkeypatch.setattr(*where, interrupted)
    monkeypatch.setattr(limits, "_PATIENCE", 60)  # or a long collection would get a second signal
    with pytest.raises(alarm, match="stop"):
        csplink.explore(counts, endless=True, max_steps=200, reduce=reduce)
    assert gc.isenabled()


def test_a_signal_gets_out_of_a_step_that_never_ends_and_hides_errors(alarm, monkeypatch):
    async def main():
        with contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
            while True:
                pass

    monkeypatch.setattr(limits, "_PATIENCE", 0.05)
    with pytest.raises(alarm, match="stop"):
        csplink.explore(main)


def test_ctrl_c_gets_out():
    async def main():
        await PAR(SKIP, SKIP)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        csplink.explore(main)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("collects", [True, False])
def test_the_collector_and_the_profiler_are_left_as_they_were(collects):
    def recurse():
        recurse()

    async def main():
        recurse()

    def profiler(*_):
        pass

    async def meddles():
        sys.setprofile(None)
        (gc.disable if collects else gc.enable)()

    try:
        (gc.enable if collects else gc.disable)()
        failure(RecursionError, csplink.explore, main)
        assert gc.isenabled() == collects
        sys.setprofile(profiler)
        with contextlib.suppress(csplink.Incomplete):
            csplink.explore(meddles)
        assert (gc.isenabled(), sys.getprofile()) == (collects, profiler)
    finally:
        sys.setprofile(None)
        gc.enable()


@pytest.mark.parametrize("threshold", [0, 500, 10**6])
def test_the_collector_keeps_its_thresholds(threshold):
    async def main():
        assert choose(True, False)

    before = gc.get_threshold()
    try:
        gc.set_threshold(threshold)
        with pytest.raises(AssertionError):
            csplink.explore(main)
        assert gc.get_threshold() == (threshold, *before[1:])
    finally:
        gc.set_threshold(*before)


def test_the_search_for_a_shorter_failure_makes_no_long_runs(monkeypatch):
    async def main():
        total = [0]

        async def add(amount):
            while True:
                total[0] = total[0] * 3 % 1_000_003 + amount
                await SKIP

        async def fail_late():
            for _ in range(300):
                await SKIP
            raise ValueError

        await PAR(add(1), add(2), fail_late())

    def counted(run, miss, learn=TableRun._learn):
        learnt[run] += 1
        return learn(run, miss)

    learnt = Counter()
    monkeypatch.setattr(TableRun, "_learn", counted)
    with pytest.RaisesGroup(ValueError):
        csplink.explore(main, endless=True)
    first, *later = learnt.values()
    assert first > 300
    assert max(later) <= 50
