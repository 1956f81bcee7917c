import re
import tracemalloc
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_solves, enumerate_best

from knapsack import InputError, RoundingWarning, solve


@pytest.mark.parametrize("kind", [float, Decimal, Fraction])
def test_tenths_are_exact_and_come_back_in_their_own_type(kind):
    result = solve(map(kind, ["1.1", "2.2"]), map(kind, ["0.1", "0.2"]), kind("0.3"))
    assert (result.value, result.weight, result.selected) == (kind("3.3"), kind("0.3"), [0, 1])
    assert type(result.value) is type(result.weight) is type(result.bound) is kind


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16"])
@pytest.mark.parametrize("container", [np.array, lambda x, dtype: pd.Series(x, [7, 3, 5], dtype)])
def test_arrays_and_columns(container, dtype):
    weights = container([0.1, 0.2, 0.3], dtype=dtype)
    result = solve(container([200, 200, 250], dtype="uint8"), weights, np.dtype(dtype).type(0.3))
    assert (result.value, result.selected, type(result.value)) == (400, [0, 1], int)


numbers = (
    st.fractions(-5, 20, max_denominator=12) | st.decimals(-5, 20, places=3) | st.integers(-5, 20)
)


@given(st.lists(st.tuples(numbers, numbers.map(abs)), max_size=7), numbers.map(abs))
def test_mixed_exact_numbers_with_zeros_and_negative_values(items, capacity):
    result = solve([v for v, _ in items], [w for _, w in items], capacity)
    values, weights = ([Fraction(item[side]) for item in items] for side in (0, 1))
    capacity = Fraction(capacity)
    assert_solves(result, values, weights, capacity, enumerate_best(values, weights, capacity))


def check_true_of(values, weights, capacity, result):
    best = enumerate_best(values, weights, capacity)
    assert sum(weights[j] for j in result.selected) <= capacity
    value = sum(values[j] for j in result.selected)
    assert result.bound >= type(result.bound)(best)
    assert result.status == "rounded" or (result.status, value) == ("optimal", best)
    # At worst it is as good as for a hair less capacity.
    slack = Fraction(10**15 - 1, 10**15)
    assert value >= slack * enumerate_best(values, weights, capacity * slack)


# With 12 digits, a float stands for what it prints as.
floats = (st.floats(0, 1e300) | st.floats(0, 1)).map(lambda x: float(f"{x:.12g}"))


@pytest.mark.filterwarnings("ignore::knapsack.RoundingWarning")
@given(st.lists(st.tuples(floats, floats), max_size=7), floats)
def test_the_answer_is_true_of_any_floats(items, capacity):
    result = solve([v for v, _ in items], [w for _, w in items], capacity)
    values, weights = ([Fraction(repr(item[side])) for item in items] for side in (0, 1))
    check_true_of(values, weights, Fraction(repr(capacity)), result)


near_thirds = st.builds(
    lambda n, hair: Fraction(n, 3) + Fraction(hair, 10**30 + 57),
    st.integers(1, 4),
    st.integers(-2, 2),
)


@pytest.mark.filterwarnings("ignore::knapsack.RoundingWarning")
@given(st.lists(st.tuples(near_thirds, near_thirds), min_size=2, max_size=6), near_thirds)
def test_the_answer_is_true_where_rounding_would_decide_it(items, capacity):
    values, weights = map(list, zip(*items, strict=True))
    check_true_of(values, weights, capacity, solve(values, weights, capacity))


def test_random_floats_are_proved_though_they_are_rounded():
    values, weights = np.random.default_rng(1).random((2, 300)) ** 3
    with pytest.warns(RoundingWarning):
        result = solve(values, weights, weights.sum() / 2)
    assert (result.status, result.bound) == ("optimal", result.value)


@given(st.lists(st.integers(1, 500), min_size=2, max_size=6), st.sampled_from([3, 7, 60, 365]))
def test_computed_floats_fit_just_if_their_fractions_do(parts, divisor):
    weights, total = [part / divisor for part in parts], sum(parts) / divisor
    assert solve([1] * len(parts), weights, total).value == len(parts)
    assert solve([1] * len(parts), weights, total * (1 - 1e-13)).value == len(parts) - 1


def test_a_product_of_decimals_fits():
    assert solve([1, 1], [0.1 * 3, 1.1 * 3], 3.6).value == 2


def test_columns_with_other_labels_are_refused():
    with pytest.raises(InputError, match="different labels"):
        solve(pd.Series([1, 2], ["a", "b"]), pd.Series([1, 2], ["a", "c"]), 2)


@pytest.mark.parametrize(
    ("value", "quantity", "message"),
    [(1, float("inf"), "quantities that could fit"), (10**6 + 1, 10**13, "values total")],
)
def test_quantities_past_the_limit_are_refused_before_they_are_split(value, quantity, message):
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        solve([1] + [value] * 2000, [1] * 2001, 10**300, quantities=[quantity] * 2001)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


def test_rounding_is_announced():
    with pytest.warns(RoundingWarning, match="weights") as caught:
        assert solve([1, 5, 5], [1e-30, 1 / 3, 2 / 3], 0.9).selected in ([0, 1], [0, 2])
    assert caught[0].filename == __file__


def test_huge_numbers_that_do_not_matter_or_share_a_divisor_are_fine():
    assert solve([3, 10**30, -(10**30), 4], [1, 10**40, 1, 2], 2).value == 4
    assert solve([3 * 10**30, 4 * 10**30], [10**25, 2 * 10**25], 2 * 10**25 + 7).value == 4 * 10**30
    assert solve([2**62 - 3, 2], [2**61, 2**61 - 1], 2**61).value == 2**62 - 3


@pytest.mark.parametrize(
    ("values", "weights", "capacity", "message"),
    [
        ([1, float("nan")], [1, 1], 1, "values[1] is NaN"),
        ([1], [Decimal("Infinity")], 1, "weights[0] is infinite"),
        ([1], [1], float("inf"), "the capacity is infinite"),
        ([1, 1], [1, -0.5], 1, "weights[1] is negative: -0.5"),
        ([1], [1], -1, "the capacity is negative"),
        ([1, 2], [1], 1, "2 values but 1 weights"),
        (["1"], [1], 1, "values[0] is not a number"),
        (pd.Series([1, None], dtype="Int64"), [1, 1], 1, "values[1] is not a number"),
        ([1j], [1], 1, "values[0] is not a number"),
        ([1], [1], None, "the capacity is not a number"),
        ({1, 2}, [1, 2], 1, "not a set"),
        (5, [1], 1, "must be a sequence"),
        (np.ones((2, 2)), [1, 2], 1, "one dimension"),
        (range(10**12), [1], 1, "more than 20,000,000 values"),
        ([Decimal("1e999999999")], [1], 1, "more than 400 digits"),
        ([1], [1], Decimal("1e-999999999"), "more than 400 digits"),
        ([2**62, 1], [1, 1], 1, "total more than 2**62"),
        (np.array([2**63 + 1, 2], dtype="uint64"), [1, 1], 1, "total more than 2**62"),
    ],
)
def test_bad_numbers_are_named(values, weights, capacity, message):
    with pytest.raises(InputError, match=re.escape(message)):
        solve(values, weights, capacity)
