"""The surrogate problems, against enumeration."""

import itertools
import random

import pytest
from helpers import examples
from hypothesis import given
from hypothesis import strategies as st
from oracles import FAMILIES, family_instance, plain_dp

from knapsack._kernel.auto import surrogate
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
    if not items.values or not (bounds := list(surrogate.bounds(context, shift, count))):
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
