"""Nearly equal weights, with values on parallel lines."""

import random
from bisect import bisect_right
from itertools import accumulate, islice, product

import attrs
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from marks import examples
from oracles import assert_solves, enumerate_best, plain_dp

import knapsack
from knapsack._kernel.auto import lines
from knapsack._kernel.auto.filling import Filling
from knapsack._kernel.auto.tuning import Tuning
from knapsack._kernel.rules import Rule
from knapsack._problem.instance import Instance
from knapsack._solver.api import solve_with
from knapsack._solver.options import Options
from knapsack._solver.prepared import Prepared


def drawn(seed, n, top, count):
    rng = random.Random(seed)
    weights = [rng.randint(top - top // 100, top) for _ in range(n)]
    bonuses = [rng.randint(top // 20, top // 3) for _ in range(count)]
    values = [2 * weight + rng.choice(bonuses) for weight in weights]
    return values, weights, int(sum(weights) * rng.uniform(0.35, 0.65))


@pytest.mark.parametrize("seed", range(4))
def test_one_line_of_a_thousand_items_is_filled_exactly(seed):
    values, weights, capacity = drawn(seed, 1000, 10**7, 1)
    most = bisect_right(list(accumulate(sorted(weights))), capacity)
    bound = 2 * capacity + most * (values[0] - 2 * weights[0])
    result = knapsack.solve(values, weights, capacity, processors=1, time_limit=20)
    assert_solves(result, values, weights, capacity, bound)


@pytest.mark.parametrize("seed", range(3))
def test_several_lines_agree_with_a_plain_dp(seed):
    instance = drawn(seed, 50, 1000, 3)
    assert_solves(knapsack.solve(*instance, processors=1), *instance, plain_dp(*instance))


@pytest.mark.parametrize("seed", range(40))
def test_a_new_draw_is_proved_in_little_work(seed):
    instance = Instance.checked(*drawn(seed, 200, 10**6, 1 + seed % 3))
    search = Rule("auto").search(Prepared(instance, True).items, 1 << 28, 0)
    search.start()
    while len(search) and search.work < 10**7:
        search.run(10**5, ())
    assert not len(search)


@st.composite
def on_lines(draw):
    """A slope, and each item's bonus and weight. A bonus may be negative."""
    kinds = st.sampled_from(draw(st.lists(st.integers(-30, 60), min_size=1, max_size=4)))
    bonuses = draw(st.lists(kinds, min_size=1, max_size=9))
    weights = [draw(st.integers(40, 49)) for _ in bonuses]
    return draw(st.integers(1, 3)), bonuses, weights, draw(st.integers(0, sum(weights)))


def check_counts(slope, bonuses, weights, capacity):
    counts = lines.Counts(slope, bonuses, weights, capacity)
    bounds = list(counts.search())
    values = [slope * weight + bonus for weight, bonus in zip(weights, bonuses, strict=True)]
    assert min(bounds) >= enumerate_best(values, weights, capacity)
    every = [
        list(zip(counts.lines, taken, strict=True))
        for taken in product(*(range(len(line.items) + 1) for line in counts.lines))
    ]
    assert bounds[-1] == max(
        sum(line.bonus * k for line, k in one)
        + slope * min(capacity, sum(sum(line.weights[::-1][:k]) for line, k in one))
        for one in every
        if sum(sum(line.weights[:k]) for line, k in one) <= capacity
    )
    filling = Filling(counts.lines, counts.best, capacity)
    list(islice(filling.exactly(), 20))
    chosen = filling.chosen()
    assert len(set(chosen)) == len(chosen)
    assert sum(bonuses[item] for item in chosen) == counts.best.bonus
    assert capacity - sum(weights[item] for item in chosen) == filling.room >= 0


@examples(3)
@given(on_lines())
def test_the_best_counts_are_a_bound_and_their_filling_fits(instance):
    check_counts(*instance)


def test_a_bound_that_forgets_the_split_item_is_caught(monkeypatch):
    most = lines._Rest.most
    monkeypatch.setattr(lines._Rest, "most", lambda self, room: most(self, max(room - 20, 0)))

    @settings(examples(3), phases=[Phase.generate], report_multiple_bugs=False)
    @given(on_lines())
    def check(instance):
        check_counts(*instance)

    with pytest.raises(AssertionError):
        check()


@pytest.mark.parametrize("seed", range(30))
def test_a_search_that_begins_with_them_is_exact_though_items_repeat(seed):
    rng = random.Random(seed)
    weights = [3 * rng.randint(100, 112) for _ in range(rng.randint(20, 45))]
    bonuses = [rng.randint(-20, 60) for _ in range(1 + seed % 3)]
    instance = (
        [w // 3 * 2 + rng.choice(bonuses) for w in weights],
        weights,
        rng.randrange(sum(weights)),
    )
    options = attrs.evolve(Options.checked(), rule=Rule("auto", tuning=Tuning(count_after=0)))
    assert_solves(solve_with(*instance, options), *instance, plain_dp(*instance))
