"""The search for nearly round weights, against a plain DP and against sums kept as bits."""

import itertools
import random
from functools import partial

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from marks import conclusive
from oracles import enumerate_best, plain_dp

import knapsack
from knapsack._kernel.auto import residues
from knapsack._kernel.auto.context import Context
from knapsack._kernel.auto.goal import Goal
from knapsack._kernel.auto.search import AutoSearch
from knapsack._kernel.auto.tuning import Tuning
from knapsack._problem.instance import Instance
from knapsack._solver.prepared import Prepared

VALUES = [
    lambda weight, draw: weight,
    lambda weight, draw: weight + 3,
    lambda weight, draw: max(weight - 2, 1),
    lambda weight, draw: weight * 119 // 100,
    lambda weight, draw: weight + draw.randint(0, 2),
    lambda weight, draw: draw.randint(1, 40),
]


def items_of(*instance):
    return Prepared(Instance.checked(*instance), lightest_first=True).items


def total(numbers, chosen):
    return sum(itertools.compress(numbers, chosen))


def amounts(draw, n, odd, unit, top):
    weights = [unit * draw.randint(1, top) for _ in range(n - odd)]
    weights += [draw.randint(1, unit * top) for _ in range(odd)]
    draw.shuffle(weights)
    return weights


@conclusive(8)
@given(st.integers(0, 10**9))
def test_its_bound_is_always_true_and_it_ends_at_the_optimum(seed):
    draw = random.Random(seed)
    huge = draw.random() < 0.1
    n, unit = draw.randint(4, 10 if huge else 21), 10**15 if huge else draw.choice([2, 5, 12, 30])
    weights, worth = amounts(draw, n, draw.randint(1, n // 4), unit, 7), draw.choice(VALUES)
    values = [worth(weight, draw) for weight in weights]
    items = items_of(values, weights, draw.randint(1, sum(weights)))
    optimum = (enumerate_best if huge else plain_dp)(items.values, items.weights, items.capacity)
    tuning = Tuning(
        residues_after=draw.choice([0, 200]),
        most_residues=draw.choice([0, 6, 1000, 1000]),
        least_turn=draw.choice([1, 1000]),
    )
    known = max(optimum - draw.choice([0, 1, 2, 5, optimum]), 0)
    context = Context(items, 1 << 24, tuning, Goal(known, 1 << 62), known)
    turns = 0
    for _ in residues.search(context, items, partial(AutoSearch, tuning=tuning)):
        assert context.goal.upper >= optimum
        turns += 1
    assume(turns)
    assert context.best == context.goal.upper == optimum
    if known < optimum:
        assert total(items.values, context.solution) == optimum
        assert total(items.weights, context.solution) <= items.capacity


def fullest(weights, capacity, unit):
    """The highest sum that fits. Bit k of *sums* says that round weights can make k units."""
    sums, extras = 1, {0}
    for weight in weights:
        if weight % unit:
            extras |= {extra + weight for extra in extras}
        else:
            sums |= sums << weight // unit
    digits = f"{sums:b}"[::-1]
    return max(
        extra + unit * digits.rindex("1", 0, (capacity - extra) // unit + 1)
        for extra in extras
        if extra <= capacity
    )


def searched(items, tuning, memory=1 << 28):
    search = AutoSearch(items, memory, tuning)
    search.start()
    while len(search):
        assert search.work < 30_000_000
        search.run(10**5, ())
    return search


@pytest.mark.parametrize(("unit", "odd"), [(5, 1), (100, 3), (100, 12), (1000, 6), (100_000, 12)])
@pytest.mark.parametrize("share", [0.02, 0.5, 0.98])
def test_invoices_are_proved_with_little_work(unit, odd, share):
    weights = amounts(random.Random(odd), 1000, odd, unit, 2000)
    capacity = int(share * sum(weights))
    search = searched(items_of(weights, weights, capacity), Tuning())
    assert search.best == fullest(weights, capacity, unit)


@pytest.mark.parametrize(("work", "memory"), [(0, 1 << 28), (20_000, 1 << 28), (10**9, 1 << 16)])
def test_the_other_methods_finish_when_it_gives_up(work, memory):
    weights = amounts(random.Random(0), 30, 6, 1000, 10)
    capacity = sum(weights) // 2
    tuning = Tuning(residues_after=0, residues_after_work=0, residues_work=work)
    search = searched(items_of(weights, weights, capacity), tuning, memory)
    assert search.best == fullest(weights, capacity, 1000)


def test_a_divisor_of_every_weight_starts_no_search():
    weights = amounts(random.Random(0), 100, 0, 100, 2000)
    items = items_of(weights, weights, sum(weights) // 2)
    assert residues.shared_divisor(items.weights, range(100)) == 1


@pytest.mark.parametrize("processors", [1, 3])
def test_invoices_with_quantities_are_proved(processors):
    draw = random.Random(0)
    weights = amounts(draw, 500, 3, 1000, 2000)
    quantities = [draw.randint(1, 5) for _ in weights]
    copies = [w for w, count in zip(weights, quantities, strict=True) for _ in range(count)]
    capacity = sum(copies) // 2
    options = {"processors": processors, "backend": "local", "time_limit": 30}
    result = knapsack.solve(weights, weights, capacity, quantities=quantities, **options)
    assert (result.status, result.value) == ("optimal", fullest(copies, capacity, 1000))


def test_it_does_not_delay_a_search_that_is_short_anyway():
    """Multiples of two items: those of one are round, and those of the other are odd."""
    for seed in range(20):
        draw = random.Random(seed)
        pair = [(draw.randint(1800, 2000), draw.randint(1800, 2000)) for _ in range(2)]
        picks = [(draw.randint(1, 10), *draw.choice(pair)) for _ in range(50)]
        values, weights = [k * v for k, v, _ in picks], [k * w for k, _, w in picks]
        items = items_of(values, weights, 4 * sum(weights), [draw.randint(1, 20) for _ in picks])
        assert searched(items, Tuning()).work == searched(items, Tuning(residues_after=1e9)).work


def test_doubled_copies_do_not_double_the_divisor():
    weights = amounts(random.Random(0), 100, 2, 1000, 2000)
    items = items_of(weights, weights, 30 * sum(weights), [63] * 100)
    assert residues.shared_divisor(items.weights, range(len(items.weights))) == 1000
