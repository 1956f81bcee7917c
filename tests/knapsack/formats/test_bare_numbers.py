import pytest
from loading import instance
from readings import advice

from knapsack import InputError

GEAR = [60, 90, 70], [1, 2, 5], 7


@pytest.mark.parametrize(
    "text",
    [
        "3 7\n1 60\n2 90\n5 70",
        "3\n0 1 60\n1 2 90\n2 5 70\n7",
        "7\n60 1\n90 2\n70 5",
        "3 7\n1 60 1\n2 90 2\n3 70 5",
        "3\n60 1 1\n90 2 1\n70 5 1\n7",
        "7\n60 90 70\n1 2 5\n160",
        "3 7\n60 90 70\n1 2 5\n160",
    ],
)
def test_a_layout_in_doubt_is_refused_and_the_first_offered_reads_it(text):
    every = advice(text, None)
    assert instance(text, **every[0]) == GEAR
    assert all(instance(text, **other) != GEAR for other in every[1:])


def test_a_layout_that_is_stated_may_fit_nothing():
    assert instance("1 7\n1 60", layout="n capacity/value weight") == ([1], [60], 7)
    assert instance("# value weight\n1 7\n1 60") == ([1], [60], 7)


def test_the_count_of_the_items_is_not_taken_for_the_capacity():
    with pytest.raises(InputError, match="no capacity"):
        instance("3\n60 90 70\n1 2 5")
