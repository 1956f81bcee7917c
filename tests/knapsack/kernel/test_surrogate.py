"""The surrogate problems, against enumeration."""

import bisect
import itertools
import random

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from marks import conclusive, examples
from oracles import FAMILIES, enumerate_best, family_instance, plain_dp

from knapsack._kernel.auto import rounding, surrogate
from knapsack._kernel.auto.context import Context
from knapsack._kernel.auto.goal import Goal
from knapsack._kernel.auto.tuning import Tuning
from knapsack._kernel.rules import Rule
from knapsack._problem.instance import Instance
from knapsack._solver.prepared import Prepared


def items_of(instance):
    return Prepared(Instance.checked(*instance), lightest_first=True).items


def total(numbers, chosen):
    return sum(itertools.compress(numbers, chosen))


@examples(4)
@given(
    st.sampled_from(list(FAMILIES)),
    st.integers(2, 8),
    st.sampled_from([30, 10**6, 2**62 // 100]),
    st.integers(0, 10**6),
    st.floats(-1.2, 1.2),
    st.integers(0, 6),
)
def test_its_last_bound_is_the_optimum_of_the_shifted_problem(family, n, top, seed, part, count):
    items, shift = items_of(family_instance(family, n, top, seed, 0.6)), int(part * top)
    context = Context(items, 1 << 24, Tuning(), Goal(0, 1 << 62))
    if not items.values or not (bounds := list(surrogate.by_count(context, shift, count))):
        assert not items.values or top > 10**6  # its totals would overflow
        return
    optimum = max(
        (
            total(items.values, chosen)
            for chosen in itertools.product([0, 1], repeat=len(items.values))
            if total(items.weights, chosen) + shift * sum(chosen) <= items.capacity + shift * count
        ),
        default=0,
    )
    assert min(bounds) == bounds[-1] == optimum
    if context.solution is not None:
        assert total(items.values, context.solution) == context.best
        assert total(items.weights, context.solution) <= items.capacity


@st.composite
def with_pivot(draw):
    """Items of any family, whose totals may be near the limit, and the first that does not fit."""
    family, n = draw(st.sampled_from(list(FAMILIES))), draw(st.integers(2, 10))
    top = draw(st.sampled_from([12, 60, 10**6, 2**55, 2**62 // 11 // n]))
    seed, share = draw(st.integers(0, 10**6)), draw(st.floats(0.2, 0.9))
    items = items_of(family_instance(family, n, top, seed, share))
    fitting = [total for total in itertools.accumulate(items.weights) if total <= items.capacity]
    assume(len(fitting) < len(items.weights))
    return items, len(fitting)


@conclusive(3)
@given(with_pivot())
def test_every_solution_fits_the_rounded_constraint(drawn):
    items, pivot = drawn
    assume(constraint := rounding.constraint(items, pivot, 0))
    weights, capacity = constraint
    for chosen in itertools.product([0, 1], repeat=len(weights)):
        assert total(items.weights, chosen) > items.capacity or total(weights, chosen) <= capacity


@examples(5)
@given(with_pivot(), st.sampled_from([surrogate.by_bonus, surrogate.by_rounding]))
def test_each_bound_is_a_bound(drawn, method):
    items, pivot = drawn
    context = Context(items, 1 << 24, Tuning(surrogate_turn=1), Goal(0, 0))
    optimum = enumerate_best(items.values, items.weights, items.capacity)
    assert min(method(context, pivot), default=optimum) >= optimum >= context.best


@examples(1)
@given(st.lists(st.tuples(st.integers(1, 40), st.sampled_from([14, 21])), min_size=8, max_size=11))
def test_the_bonus_bound_holds_on_lines_of_any_slope(pairs):
    values, weights = [2 * w + bonus for w, bonus in pairs], [3 * w for w, _ in pairs]
    items = items_of((values, weights, sum(weights) // 2))
    bounds = surrogate.by_bonus(Context(items, 1 << 24, Tuning(), Goal(0, 0)), len(values) // 3)
    assert min(bounds, default=sum(values)) >= enumerate_best(values, weights, items.capacity)


def almost_strong(n, top, seed):
    chance = random.Random(seed)
    weights = [chance.randint(1, top) for _ in range(n)]
    noise = max(top // 500, 1)
    values = [weight + top // 10 + chance.randint(-noise, noise) for weight in weights]
    return values, weights, sum(weights) // 2


def searched(items, tuning):
    search = Rule("auto", tuning=tuning).search(items, 1 << 28, links=1)
    search.start()
    while len(search):
        search.run(10**5, ())
    return search


@pytest.mark.parametrize("seed", range(5))
def test_a_search_that_begins_with_it_is_exact(seed):
    items = items_of(almost_strong(40, 1000, seed))
    optimum = plain_dp(items.values, items.weights, items.capacity)
    assert searched(items, Tuning(count_after=0)).best == optimum


def test_it_saves_most_of_the_states_on_almost_strongly_correlated_items():
    items = items_of(almost_strong(500, 10**6, 1))
    ours, without = searched(items, Tuning()), searched(items, Tuning(surrogate_turns=0))
    assert ours.best == without.best
    assert 5 * ours.nodes < without.nodes


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7])
def test_items_with_two_bonuses_fill_the_knapsack_with_the_most_bonus(share):
    values, weights, capacity = family_instance("multiple strong", 4000, 10**6, 1, share)
    kinds = [sorted(w for w in weights if (w % 6 == 0) == large) for large in (False, True)]
    small, large = (list(itertools.accumulate(kind, initial=0)) for kind in kinds)
    bonus = max(
        3 * count + 2 * (bisect.bisect_right(small, capacity - weight) - 1)
        for count, weight in enumerate(large)
        if weight <= capacity
    )
    search = searched(items_of((values, weights, capacity)), Tuning())
    assert search.best == capacity + bonus * 10**5
    assert search.nodes < 200 * len(values)


def test_rounding_saves_most_of_the_states_on_circle_items(monkeypatch):
    items = items_of(family_instance("circle", 400, 10**5, 2))
    ours = searched(items, Tuning())
    monkeypatch.setattr(surrogate, "by_rounding", lambda *_: ())
    without = searched(items, Tuning())
    assert ours.best == without.best
    assert 5 * ours.nodes < without.nodes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("most_copies", [20, 200])
def test_the_bonus_bound_finds_its_line_among_bundles_of_copies(seed, most_copies):
    chance = random.Random(seed)
    weights = [chance.randint(1, 10**6) for _ in range(300)]
    quantities = [chance.randint(1, most_copies) for _ in weights]
    copies = sorted(w for w, count in zip(weights, quantities, strict=True) for _ in range(count))
    capacity = sum(copies) // 2
    most = bisect.bisect_right(list(itertools.accumulate(copies)), capacity)
    items = items_of(([w + 10**5 for w in weights], weights, capacity, quantities))
    pivot = bisect.bisect_right(list(itertools.accumulate(items.weights)), capacity)
    bounds = surrogate.by_bonus(Context(items, 1 << 24, Tuning(), Goal(0, 0)), pivot)
    assert min(bounds) == capacity + most * 10**5
