"""The rules, the reduction and the search, on drawn tables, against every order of real steps."""

import random

import pytest
from drawn_tables import compare, disputed, misremembered
from marks import quick

from csplink._exploration.model import crowd, reduction, rules, search, space, world
from csplink._exploration.model import tables as t


@pytest.mark.parametrize("batch", range(1 if quick() else 115))
def test_the_reduction_keeps_every_ending_local_state_and_stuck_part(batch):
    first, count = (0, 200) if quick() else (random.getrandbits(48), 1000)
    assert sum(compare(seed) for seed in range(first, first + count)) > 0.87 * count


@pytest.mark.parametrize("batch", range(1 if quick() else 30))
def test_events_that_are_said_to_commute_do(batch):
    first, count = (0, 150) if quick() else (random.getrandbits(48), 1000)
    assert not [(seed, why) for seed in range(first, first + count) if (why := disputed(seed))]


def _returns(value):
    return lambda *_: value


def _never_fussy(guard, _, honest=reduction._of_guard):
    return honest(guard, False)


def _closes_commute_with_all(action, honest=reduction._of_action):
    return (0, 0) if action.kind == t.CLOSE else honest(action)


def _every_close_is_lone(action, _):
    return action.kind == t.CLOSE


#: Where to plant each bug.
BUGS = {
    "events are put off for ever": (search.Search, "_reopen_ignored", _returns(None)),
    "what is learnt later is ignored": (space.Space, "is_stale", _returns(False)),
    "a cancellation commutes with all": (reduction, "_of_scopes", _returns((0, 0))),
    "a put commutes with a poll": (reduction, "_of_guard", _never_fussy),
    "a close commutes with all": (reduction, "_of_action", _closes_commute_with_all),
    "nobody queues for a poll": (rules, "_note_peeks", _returns(None)),
    "no variable is shared": (world.World, "_has_to_itself", _returns(True)),
    "rivals for one end are ignored": (rules, "_is_own", _returns(False)),
    "a timer never fires early": (reduction, "_TIME", 0),
    "two closes in a step are as one": (t, "is_lone_close", _every_close_is_lone),
}

#: A quick run starts near the first seed that shows each bug.
FIRST_SEEDS = dict(zip(BUGS, [80, 110, 90, 70, 60, 10, 130, 110, 40, 240], strict=True))


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    monkeypatch.setattr(*BUGS[bug])
    with pytest.raises(AssertionError, match="seed"):
        for seed in range(FIRST_SEEDS[bug] if quick() else 0, 1500):
            compare(seed)


@pytest.mark.parametrize("bug", [bug for bug in BUGS if "commutes" in bug])
def test_a_wrong_footprint_is_caught_by_taking_a_pair_in_both_orders(bug, monkeypatch):
    monkeypatch.setattr(*BUGS[bug])
    assert any(map(disputed, range(500)))


@pytest.mark.parametrize("batch", range(1 if quick() else 30))
def test_what_is_remembered_is_what_the_rules_give(batch):
    first, count = (0, 150) if quick() else (random.getrandbits(48), 1000)
    assert not [seed for seed in range(first, first + count) if misremembered(seed)]


@pytest.mark.parametrize("question", ["uses", "values"])
def test_a_look_that_is_not_recorded_is_caught(question, monkeypatch):
    honest = getattr(crowd.Crowd, question)

    def unrecorded(self, *args):
        record = self.read, [*self.asked]
        found = honest(self, *args)
        self.read, self.asked = record
        return found

    monkeypatch.setattr(crowd.Crowd, question, unrecorded)
    assert any(map(misremembered, range(500)))
