"""Nearly equal weights, with values on parallel lines."""

import random
from bisect import bisect_right
from itertools import accumulate

import pytest
from oracles import assert_solves, plain_dp

import knapsack
from knapsack._kernel.auto.filling import Filling


def drawn(seed, n, top, lines):
    rng = random.Random(seed)
    weights = [rng.randint(top - top // 100, top) for _ in range(n)]
    bonuses = [rng.randint(top // 20, top // 3) for _ in range(lines)]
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


@pytest.mark.parametrize("room", [0, 7, 300, 10**6])
def test_swaps_keep_the_bonus_and_never_overfill(room):
    rng = random.Random(room)
    bonuses, weights, taken = ([rng.randrange(top) for _ in range(200)] for top in (3, 50, 2))
    filling, before = Filling(bonuses, weights, taken, room), [i for i in range(200) if taken[i]]
    filling.roughly()
    list(filling.exactly(50))
    after = filling.chosen()
    assert sorted(bonuses[i] for i in after) == sorted(bonuses[i] for i in before)
    assert sum(weights[i] for i in after) - sum(weights[i] for i in before) == room - filling.room
    assert filling.room == 0 or (room == 10**6 and filling.room > 0)
