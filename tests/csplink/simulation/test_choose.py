"""`choose` with one option, which is mostly a missing star."""

import enum
from collections import deque

import pytest

import csplink
from csplink import choose

Coin = enum.Enum("Coin", "HEADS TAILS")
VALUES = [(1, 2), "HT", b"HT", {"id": 1}, frozenset([1, 2]), deque([1, 2]), Coin]


@pytest.mark.parametrize("options", [[1, 2], [], {1, 2}, range(2), iter("HT"), {}.keys(), *VALUES])
def test_a_collection_without_a_star_is_refused(options):
    with pytest.raises(TypeError, match=r"choose\(\*options\)"):
        choose(options)


@pytest.mark.parametrize("options", [[1, 2], {1, 2}, range(2)])
def test_a_wrapper_s_star_does_not_excuse_a_list_set_or_range(options):
    with pytest.raises(TypeError, match="with a star"):
        choose(*[options])


@pytest.mark.parametrize("option", [*VALUES, 7, None, Coin.HEADS])
def test_the_options_may_come_down_to_one(option):
    for _ in range(100):  # Python rewrites a call that it has made often
        assert choose(*[option]) is option


def test_explore_refuses_a_missing_star_and_takes_a_last_option():
    async def wrong():
        assert choose((True, False))

    async def right(orders):
        left = ["north", "south"]
        left.remove(first := choose(*left))
        orders.add((first, choose(*left)))

    with pytest.raises(TypeError, match="with a star"):
        csplink.explore(wrong)
    assert csplink.explore(right, orders := set()).complete
    assert orders == {("north", "south"), ("south", "north")}
