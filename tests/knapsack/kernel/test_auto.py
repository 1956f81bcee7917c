"""`auto` against a plain DP, with its thresholds so low that small instances reach everything."""

import itertools
import pickle
import random
from array import array
from collections import Counter

import attrs
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import examples
from oracles import (
    FAMILIES,
    assert_solves,
    awkward_instances,
    enumerate_best,
    family_instance,
    plain_dp,
)

from knapsack._kernel.auto import cardinality
from knapsack._kernel.auto.merging import Bundles
from knapsack._kernel.auto.search import AutoSearch
from knapsack._kernel.auto.tuning import Pace, Tuning
from knapsack._kernel.rules import Rule
from knapsack._kernel.search import Items
from knapsack._problem.instance import Instance
from knapsack._solver.api import solve_with
from knapsack._solver.options import Options
from knapsack._solver.prepared import Prepared

tunings = st.builds(
    Tuning,
    pair_after=st.sampled_from([0, 5, 1e9]),
    count_after=st.sampled_from([0, 5, 1e9]),
    surrogate_turn=st.sampled_from([1, 16]),
    residues_after=st.sampled_from([0, 1e9, 1e9]),
    residues_after_work=st.just(0),
    lists_after=st.sampled_from([0, 0, 0, 3, 1e9]),
    lists_after_work=st.just(0),
    least_share=st.sampled_from([0, 0, 0.01]),
    fits=st.sampled_from([(), (2, 4)]),
    widths=st.sampled_from([(), (2, 5)]),
    share_after=st.sampled_from([0, 0, 2000]),
    least_deal=st.sampled_from([0, 1]),
    least_turn=st.just(1),
    block=st.sampled_from([1, 3, 32]),
    pace=st.builds(Pace, st.sampled_from([1, 3, 1 << 15]), st.sampled_from([1.0, 1e9])),
    most_states=st.sampled_from([2, 6, 20, 10**9]),
    most_core_states=st.sampled_from([1, 1, 8, 10**9]),
)
budgets = st.sampled_from([1, 100, 10**5])


def prepare(instance):
    return Prepared(Instance.checked(*instance), lightest_first=True)


def check(instance, optimum, tuning, budget):
    """Two pools pass parts to and fro. The bound must hold at every moment."""
    prepared = prepare(instance)
    items = prepared.items
    pools = [Rule("auto", tuning=tuning).search(items, 1 << 24, links=1) for _ in range(2)]
    pools[0].start()
    for ours, theirs in itertools.cycle([pools, pools[::-1]]):
        assert prepared.worth(max(ours.bound(), theirs.bound())) >= optimum
        if not len(ours) + len(theirs):
            break
        if (solution := ours.run(budget, () if len(theirs) else (1,))) is not None:
            assert sum(itertools.compress(items.values, solution)) == ours.best
            assert sum(itertools.compress(items.weights, solution)) <= items.capacity
            theirs.raise_best(ours.best)
        assert not ours.out_of_memory
        if len(ours) > 1 and not len(theirs):
            theirs.push(pickle.loads(pickle.dumps(ours.give([1], True)[1])))
    assert prepared.worth(pools[0].best) == optimum
    return pools


@pytest.mark.parametrize("family", FAMILIES)
@examples(0.5)
@given(
    st.integers(2, 28),
    st.sampled_from([10, 100]),
    st.integers(0, 10**6),
    st.floats(0.1, 0.9),
    tunings,
    budgets,
)
def test_it_solves_each_family(family, n, top, seed, share, tuning, budget):
    instance = family_instance(family, n if tuning.most_states > 20 else n // 2, top, seed, share)
    check(instance, plain_dp(*instance), tuning, budget)


@examples(1)
@given(
    st.sampled_from(list(FAMILIES)),
    st.integers(1, 11),
    st.sampled_from([10**12, 10**16]),
    st.integers(0, 10**6),
    tunings,
    budgets,
)
def test_it_solves_with_huge_coefficients(family, n, top, seed, tuning, budget):
    instance = family_instance(family, n, top, seed)
    check(instance, enumerate_best(*instance), tuning, budget)


@examples(1)
@given(awkward_instances(), tunings, budgets)
def test_it_solves_awkward_instances(instance, tuning, budget):
    check(instance, enumerate_best(*instance), tuning, budget)


# Groups of nearly equal items, as in Jooken's instances: here one flip stands for another.
@examples(1)
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 25, 50, 100]), st.integers(1, 6), st.integers(1, 6)),
        max_size=30,
    ),
    tunings,
    budgets,
)
def test_it_solves_items_that_dominate_each_other(items, tuning, budget):
    instance = [base + v for base, v, _ in items], [base + w for base, _, w in items], 199
    check(instance, plain_dp(*instance), tuning, budget)


@examples(0.25)
@given(
    st.sampled_from(list(FAMILIES)),
    st.integers(4, 12),
    st.integers(0, 10**6),
    tunings,
    st.integers(1, 4),
)
def test_it_solves_on_simulated_processors(family, n, seed, tuning, processors):
    instance = family_instance(family, n, 100, seed)
    options = Options.checked(processors=processors, backend="simulated", seed=seed)
    result = solve_with(*instance, attrs.evolve(options, rule=Rule("auto", tuning=tuning)))
    assert_solves(result, *instance, plain_dp(*instance))


@pytest.mark.parametrize(
    ("most_states", "share_after", "roles"),
    [(10**9, 0, {"light", "items", "heavy"}), (30, 10**9, {"lists"}), (10**9, 10**9, set())],
)
def test_low_thresholds_reach_every_hand_over(monkeypatch, most_states, share_after, roles):
    seen, push = set(), AutoSearch.push
    monkeypatch.setattr(AutoSearch, "push", lambda s, part: (seen.add(part.role), push(s, part)))
    instance = family_instance("even subset sum", 16, 10**6, 4)
    low = {"most_states": most_states, "most_core_states": 1, "share_after": share_after}
    check(instance, enumerate_best(*instance), Tuning(**low), 100)
    assert seen == roles


def test_a_helper_tries_the_heuristics(monkeypatch):
    seen, push = [], AutoSearch.push
    monkeypatch.setattr(AutoSearch, "push", lambda s, part: (seen.append(part.role), push(s, part)))
    instance = family_instance("even subset sum", 16, 10**6, 4)
    tuning = Tuning(most_core_states=1, share_after=0, fits=(2, 4), widths=())
    check(instance, enumerate_best(*instance), tuning, 100)
    assert "try" in seen


def test_a_heuristic_fills_a_subset_sum_of_large_amounts():
    chance = random.Random(1)
    amounts = [chance.randrange(10**6, 10**7) for _ in range(100)]
    tuning = Tuning(1e9, 1e9, most_core_states=1, most_states=1 << 16)
    check((amounts, amounts, sum(amounts) // 2), sum(amounts) // 2, tuning, 10**5)


def subset_sums(numbers, limit):
    sums = {0}
    for number in numbers:
        sums |= {total + number for total in sums if total + number <= limit}
    return sums


@given(st.lists(st.integers(1, 6), max_size=60), st.integers(6, 200), st.data())
def test_bundles_keep_every_sum_with_at_most_two_of_a_size(weights, capacity, data):
    weights.sort()
    bundles = Bundles(Items(array("q", [3 * w for w in weights]), array("q", weights), capacity))
    sizes = bundles.items.weights
    assert max(Counter(sizes).values(), default=0) <= 2
    assert subset_sums(sizes, capacity) == subset_sums(weights, capacity)
    chosen = bytearray(data.draw(st.booleans()) for _ in sizes)
    taken = itertools.compress(weights, bundles.untie(chosen))
    assert sum(taken) == sum(itertools.compress(sizes, chosen))


@given(st.sampled_from(list(FAMILIES)), st.integers(4, 20), st.integers(0, 10**6))
def test_the_cardinality_bound_is_a_bound(family, n, seed):
    items = prepare(family_instance(family, n, 100, seed, 0.7)).items
    assert min(cardinality.bounds(items)) >= plain_dp(items.values, items.weights, items.capacity)


@pytest.mark.parametrize("family", ["strong", "inverse strong"])
def test_the_cardinality_bound_is_tight_on_strongly_correlated_items(family):
    instance = family_instance(family, 80, 100, 1)
    bounds = list(cardinality.bounds(prepare(instance).items))
    assert bounds[0] > bounds[-1] == plain_dp(*instance)
