from decimal import Decimal
from operator import mul

import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import examples
from oracles import plain_dp

from knapsack import InputError, solve
from knapsack._kernel.rules import RULES

rows = st.lists(st.tuples(st.integers(-2, 30), st.integers(0, 12), st.integers(0, 9)), max_size=5)


@examples(2)
@given(rows, st.integers(0, 60), st.sampled_from(RULES), st.sampled_from([1, Decimal("0.1")]))
def test_against_a_plain_dp_over_every_copy(rows, capacity, rule, unit):
    values, weights, quantities = ([row[k] for row in rows] for k in range(3))
    scaled = [weight * unit for weight in weights]
    result = solve(values, scaled, capacity * unit, quantities=quantities, rule=rule)
    copies = [row for row in rows for _ in range(row[2])]
    assert result.value == plain_dp([r[0] for r in copies], [r[1] for r in copies], capacity)
    assert result.selected == sorted(set(result.selected))
    assert all(0 < k <= quantities[j] for j, k in zip(result.selected, result.counts, strict=True))
    assert sum(map(mul, result.counts, (values[j] for j in result.selected))) == result.value
    assert sum(map(mul, result.counts, (scaled[j] for j in result.selected))) == result.weight
    assert result.weight <= capacity * unit


def test_a_huge_quantity_is_cheap():
    result = solve([3, 5], [2, 3], 3_000_002, quantities=[10**30, 10**6])
    assert (result.value, result.selected, result.counts) == (5_000_003, [0, 1], [1, 10**6])


def test_without_quantities_the_counts_are_1():
    assert solve([3, 5], [2, 3], 9).counts == [1, 1]


@pytest.mark.parametrize("quantities", [[1], [1, -1], [1, 1.5], [1, "2"]])
def test_bad_quantities(quantities):
    with pytest.raises(InputError, match="quantities"):
        solve([1, 1], [1, 1], 1, quantities=quantities)


def test_pandas_columns_in_another_order_are_refused():
    frame = pandas.DataFrame({"v": [9, 1], "w": [1, 9]}, index=["a", "b"])
    assert solve(frame.v, frame.w, 1).value == 9
    for weights, quantities in (frame.w[::-1], None), (frame.w, frame.v[::-1]):
        with pytest.raises(InputError, match="same labels in another order"):
            solve(frame.v, weights, 1, quantities=quantities)


def test_several_capacities_are_refused():
    with pytest.raises(InputError, match="one knapsack with one constraint"):
        solve([1], [1], [5, 6])
