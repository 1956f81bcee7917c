"""The search of states, on drawn networks: against no reduction, seeds and an independent model.

Each ``check_`` function draws one network from a `random.Random`, prints it, and raises if the
search is wrong about it. So ``check_small(Random(7), "nowait")`` repeats a case, and a loop over
seeds looks for a planted bug.
"""

import math
import re
from random import Random
from types import CellType

import explored_bugs as bugs
import pytest
from explored_drawn import (
    FEATURES,
    LOANS,
    PLACEABLE,
    REPEATABLE,
    SMALL_ONLY,
    drawn_network,
    shortened,
)
from explored_endless import endless_network
from explored_source import fails_and_replays, failure, listing, load, schedule_of
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from marks import conclusive, examples

import csplink
from csplink._exploration.fingerprints.parts import Global
from csplink._exploration.tables import calls, filling, heap

seeds = st.integers(0, 2**32)
UNREDUCED_RUNS = 200
REDUCED_RUNS = 200
MODEL_STATES = 60
ENDLESS = {"endless": True, "early_timers": False}
#: The tables may lack a rule, but must not be found wrong, though another search then takes over.
WRONG_TABLES = re.compile("a run did not|acts differently|merged no states|its reduction|visible")


def shown(source):
    print(listing(source))
    return load(source)


def searched(main, **options):
    """The outcomes of the default search, or None for a deadlock, which must replay."""
    outcomes = set()
    try:
        verdict = csplink.explore(main, outcomes, max_schedules=REDUCED_RUNS, **options)
    except csplink.Deadlock as error:
        replay = {"schedule": schedule_of(error), "early_timers": "early_timers" in str(error)}
        if not options.get("endless"):
            failure(csplink.Deadlock, csplink.simulate, main, set(), **replay)
        return None
    assert verdict.complete
    assert not WRONG_TABLES.search(str(verdict)), verdict
    return outcomes


def check_includes(found, known):
    assert found is None or not known - found, f"the search missed {known - found}"


def check_small(random, feature, form="local", early_timers=False):
    """Returns whether every unreduced schedule ran. If not, those that did are still compared."""
    sizes = random.choice([2, 2, 3]), 1, random.choice([0, 0, 1])
    options = {"endless": form == "endless", "early_timers": early_timers}
    unreduced = {"reduce": False, "max_schedules": UNREDUCED_RUNS}
    if form == "endless":  # a run goes on for as long as it finds new states
        unreduced |= {"max_schedules": UNREDUCED_RUNS // 8, "max_steps": 60}
    for source in drawn_network(random, feature, *sizes, form):
        main, everything = shown(source), set()
        try:
            found = searched(main, **options)
        except csplink.Incomplete:
            return False
        try:
            csplink.explore(load(shortened(source)), everything, **unreduced, **options)
        except csplink.Incomplete:
            check_includes(found, everything)
            return False
        except csplink.Deadlock:
            assert found is None, "the search missed a deadlock"
        else:
            assert found == everything, f"{found} is not {everything}"
            return True
    raise AssertionError("processes that give up cannot deadlock")


def check_large(random, feature, form="local", early_timers=False):
    """Returns whether the search ended. It must have every outcome that seeds find."""
    sizes = random.randint(3, 4), random.randint(2, 3), random.randint(0, 2)
    options = {"early_timers": early_timers}
    if early_timers:
        sizes = 2, 2, 0
    for source in drawn_network(random, feature, *sizes, form):
        main, sampled = shown(source), set()
        try:
            found = searched(main, **options)
        except csplink.Incomplete:
            return False
        if found is not None:
            instant = {"latency": 0, "bandwidth": math.inf}
            for seed in range(15):
                csplink.simulate(main, sampled, seed=seed, **instant, **options)
            check_includes(found, sampled)
            return True
    raise AssertionError("processes that give up cannot deadlock")


def check_safe(random):
    source, model = endless_network(random, "safe", MODEL_STATES)
    visits = []
    assert csplink.explore(shown(source), visits, **ENDLESS).complete
    assert set(visits) == set(model.visits)


def check_assertion(random):
    source, _ = endless_network(random, "assertion", MODEL_STATES)
    fails_and_replays(AssertionError, shown(source), [], **ENDLESS)


def check_deadlock(random):
    source, model = endless_network(random, "deadlock", MODEL_STATES)
    check_stuck(shown(source), model)


def check_starved(random):
    source, model = endless_network(random, "starved", MODEL_STATES)
    check_stuck(shown(source), model)


def check_stuck(main, model):
    """In the replay all stop, or else one that the model says can starve does."""
    schedule = schedule_of(failure(csplink.Deadlock, csplink.explore, main, [], **ENDLESS))
    visits = []
    with pytest.raises((csplink.Deadlock, csplink.Livelock)) as replay:
        csplink.simulate(main, visits, schedule=schedule, max_steps=600)
    if replay.type is csplink.Livelock:
        assert model.starved - {me for me, *_ in visits[len(visits) // 2 :]}


@pytest.mark.parametrize("feature", FEATURES + SMALL_ONLY)
def test_a_small_network_has_the_outcomes_of_the_unreduced_search(feature):
    @conclusive(0.01)
    @given(seeds)
    def check(seed):
        assume(check_small(Random(f"{feature} {seed}"), feature))

    check()


@pytest.mark.parametrize(
    ("check", "features", "form", "options"),
    [
        (check_small, FEATURES, "local", {"early_timers": True}),
        (check_small, REPEATABLE, "endless", {}),
        (check_large, FEATURES, "local", {}),
        (check_large, FEATURES, "local", {"early_timers": True}),
        (check_large, PLACEABLE, "placed", {}),
    ],
    ids=["small, early timers", "endless", "large", "large, early timers", "placed"],
)
def test_most_networks_of_each_form_are_decided_and_have_every_outcome(
    check, features, form, options
):
    count, first = max(settings.default.max_examples // 20, 5), Random().getrandbits(32)
    decided = 0
    for seed in range(count) if settings.default.derandomize else range(first, first + count):
        print("seed", seed)
        decided += check(random := Random(seed), random.choice(features), form, **options)
    assert decided > count / 2


@pytest.mark.parametrize("feature", LOANS)
def test_a_placed_network_with_ends_in_messages_has_the_outcomes_of_simulation(feature):
    @conclusive(0.01)
    @given(seeds)
    def check(seed):
        assume(check_large(Random(f"{feature} {seed}"), feature, "placed"))

    check()


@pytest.mark.parametrize("check", [check_safe, check_assertion, check_deadlock, check_starved])
@examples(0.04)
@given(seeds)
def test_an_endless_network_gets_the_verdict_of_the_model(check, seed):
    check(Random(seed))


@examples(0.04)
@given(seeds)
def test_the_model_allows_all_that_a_simulation_does(seed):
    source, model = endless_network(Random(seed), "safe", MODEL_STATES)
    visits = []
    with pytest.raises(csplink.Livelock):
        csplink.simulate(shown(source), visits, seed=seed, max_steps=500)
    assert set(visits) <= set(model.visits)


def a_new_deadline_is_ignored(patch):
    patch.setattr(calls.Calls, "_retime", lambda *_: None)


def asking_whether_a_scope_is_cancelled_is_private(patch):
    patch.setattr(calls.Calls, "_ask_if_called", lambda *_: None)


def a_variable_that_is_rebound_has_not_changed(patch):
    def changed(self, among, reach):
        names = real(self, among, reach)
        return {name for name in names if type(self._thing(name)) not in (Global, CellType)}

    real = heap.Heap.changed
    patch.setattr(heap.Heap, "changed", changed)


def a_step_has_only_its_first_effect(patch):
    def before_effect(run, *effect):
        if not run._record.actions:
            real(run, *effect)

    real = filling.TableRun.before_effect
    patch.setattr(filling.TableRun, "before_effect", before_effect)


#: Each bug, a check that catches it, and the seed at which to start looking.
PLANTED = [
    (bugs.changes_to_shared_objects_are_ignored, check_small, ["variable"], 4),
    (a_new_deadline_is_ignored, check_small, ["deadline"], 7),
    (asking_whether_a_scope_is_cancelled_is_private, check_small, ["cancel_called"], 54),
    (a_variable_that_is_rebound_has_not_changed, check_small, ["rebound_log"], 0),
    (a_step_has_only_its_first_effect, check_small, ["both_ends"], 0),
    (bugs.a_lent_channel_is_no_link, check_large, ["mutable_reply", "placed"], 0),
    (bugs.messages_are_alike, check_safe, [], 0),
    (bugs.globals_are_not_read, check_safe, [], 20),
]


@pytest.mark.parametrize(
    ("plant", "check", "args", "first"), PLANTED, ids=[plant.__name__ for plant, *_ in PLANTED]
)
def test_a_planted_bug_is_caught(plant, check, args, first, monkeypatch):
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))  # or its runs would find it
    plant(monkeypatch)
    for seed in range(first, first + 100):
        try:
            check(Random(seed), *args)
        except (AssertionError, csplink.Incomplete):
            monkeypatch.undo()
            check(Random(seed), *args)
            return
    pytest.fail("no network showed the bug")
