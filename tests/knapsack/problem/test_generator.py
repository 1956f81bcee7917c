import pytest
from hypothesis import given
from hypothesis import strategies as st

from knapsack import InputError
from knapsack._problem.generator import PATTERNS, Recipe


@given(
    st.integers(1, 50), st.integers(), st.sampled_from([0.4, 0.6, 0.8]), st.sampled_from(PATTERNS)
)
def test_it_follows_section_4_1(n, seed, wp, pattern):
    values, weights, capacity = Recipe(n, seed, wp, pattern, 5, 30, 10, 110).generate()
    unit_values = [value / weight for value, weight in zip(values, weights, strict=True)]
    assert all(f in range(5, 31) for f in unit_values)
    assert unit_values == sorted(unit_values, reverse=True)
    assert all(10 <= weight <= 110 for weight in weights)
    assert pattern == "random" or weights == sorted(weights, reverse=pattern == "decreasing")
    assert (wp - 0.05) * sum(weights) - 1 <= capacity <= (wp + 0.05) * sum(weights)


def test_the_seed_decides():
    assert Recipe(9, 1).generate() == Recipe(9, 1).generate() != Recipe(9, -1).generate()


@pytest.mark.parametrize(
    "bad", [{"n": -1}, {"wp": 1}, {"pattern": "up"}, {"b_min": 0}, {"f_max": 9}]
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError):
        Recipe(**{"n": 5, **bad})
