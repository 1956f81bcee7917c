"""Wherever state hides, the search tells it apart, and where it can read it, it still ends."""

import contextvars
import decimal
import random
import threading

import explored_bugs as bugs
import pytest
from explored_hiding import ENDLESS, MERGING, REAL_TIME, UNREADABLE
from explored_source import fails_and_replays, load

import csplink
from csplink import PAR, Channel
from csplink._exploration import checker
from csplink._exploration.tables import filling


@pytest.fixture(autouse=True)
def _random_state():
    state = random.getstate()
    yield
    random.setstate(state)


@pytest.mark.parametrize("place", ENDLESS)
def test_a_bug_some_rounds_away_is_found(place):
    fails_and_replays(AssertionError, load(ENDLESS[place]), 5, endless=True)


@pytest.mark.parametrize("place", ENDLESS)
def test_an_endless_network_without_the_bug_is_proved(place):
    assert csplink.explore(load(ENDLESS[place]), 6, endless=True, time_limit=20).complete


@pytest.mark.parametrize("place", MERGING)
def test_a_bug_on_either_of_two_paths_that_meet_is_found(place):
    source, *values = MERGING[place]
    for bad in values:
        fails_and_replays(AssertionError, load(source), bad)


@pytest.mark.parametrize("place", MERGING)
def test_paths_that_meet_without_the_bug_are_proved(place):
    assert csplink.explore(load(MERGING[place][0]), "neither").complete


@pytest.mark.parametrize("place", UNREADABLE)
def test_what_cannot_be_read_never_makes_states_equal(place):
    fails_and_replays(AssertionError, load(UNREADABLE[place]), 5, endless=True, time_limit=20)


def test_a_network_that_reads_the_real_clock_is_not_proved():
    """It may fail, run out of time, or be refused since it does not repeat itself."""
    with pytest.raises((AssertionError, csplink.Incomplete, RuntimeError)):
        csplink.explore(load(REAL_TIME), 5, endless=True, time_limit=0.4)


@pytest.mark.parametrize(
    ("plant", "place"),
    [
        (bugs.messages_are_alike, "buffer contents"),
        (bugs.globals_are_not_read, "global of a callee"),
        (bugs.a_variable_is_dead_unless_it_is_read_before_the_loop_goes_round, "read next round"),
        (bugs.what_cannot_be_read_is_alike, "C object"),
    ],
)
def test_a_planted_bug_passes_an_endless_network_that_is_broken(plant, place, monkeypatch):
    monkeypatch.setattr(checker, "blind_spot", lambda: None)  # which would notice some of these
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))  # as would a longer run
    plant(monkeypatch)
    assert csplink.explore(load((ENDLESS | UNREADABLE)[place]), 5, endless=True).complete


@pytest.mark.audited
@pytest.mark.parametrize("plant", [bugs.globals_are_not_read, bugs.messages_are_alike])
def test_the_audit_catches_what_a_planted_bug_hides(plant, monkeypatch):
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))
    plant(monkeypatch)
    place = "buffer contents" if plant is bugs.messages_are_alike else "global of a callee"
    fails_and_replays(AssertionError, load(ENDLESS[place]), 5, endless=True)


@pytest.mark.audited
def test_the_audit_withdraws_a_pass_whose_steps_it_cannot_predict(monkeypatch):
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))
    bugs.globals_are_not_read(monkeypatch)
    with pytest.raises(csplink.Incomplete, match=r"merged no states|reference search"):
        csplink.explore(load(UNSEEN_COUNT), endless=True, max_steps=100)


UNSEEN_COUNT = """
def count():
    global COUNT
    COUNT += 1
    return COUNT
async def main():
    global COUNT
    COUNT = 0
    while True:
        await (SKIP if count() % 5 else TIMEOUT(1))
"""


@pytest.mark.parametrize("used", [False, True])
def test_what_main_inherits_counts_only_if_it_is_used(used):
    inherited = contextvars.ContextVar("inherited")

    async def uses():
        await PAR(csplink.SKIP, csplink.SKIP)
        inherited.get().acquire(False)

    def search():
        decimal.getcontext()
        inherited.set(threading.Lock())
        return csplink.explore(uses if used else lambda: PAR(csplink.SKIP, csplink.SKIP))

    assert ("cannot see" in str(contextvars.copy_context().run(search))) == used


def states_with(consumer, values):
    async def producer(out):
        while True:
            await out.send(csplink.choose(*values))

    async def main():
        c = Channel()
        await PAR(producer(c.writer), consumer(c.reader))

    return csplink.explore(main, endless=True).states


async def discards(source):
    while True:
        await source.receive()


async def keeps_but_never_reads(source):
    while True:
        _last = await source.receive()


async def reads_later(source):
    while True:
        last = await source.receive()
        assert await source.receive() + last >= 0


def test_a_dead_variable_does_not_split_states():
    assert states_with(keeps_but_never_reads, range(3)) == states_with(discards, range(3))


def test_a_live_variable_does_split_states():
    assert states_with(reads_later, range(3)) > states_with(reads_later, [0] * 3)
