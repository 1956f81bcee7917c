import pytest
from protocol_monitor import SHAPES

from knapsack import InputError
from knapsack._network.topology import positions


@pytest.mark.parametrize(
    ("topology", "count", "number", "neighbours"),
    [
        ("ring", 1, 0, ()),
        ("ring", 2, 0, (1,)),
        ("ring", 4, 0, (1, 3)),
        ("mesh", 12, 0, (1, 4)),
        ("mesh", 12, 5, (1, 4, 6, 9)),
        ("torus", 12, 0, (1, 3, 4, 8)),
        ("hypercube", 8, 5, (1, 4, 7)),
    ],
)
def test_neighbours(topology, count, number, neighbours):
    assert positions(topology, count)[number].neighbours == neighbours


def test_links_go_both_ways():
    for shape in SHAPES:
        layout = positions(*shape)
        for position in layout:
            assert all(position.number in layout[n].neighbours for n in position.neighbours)


def test_rootward_links_lead_to_the_root():
    for shape in SHAPES:
        layout = positions(*shape)
        for position in layout:
            for _ in layout:
                if position.rootward is not None:
                    assert position.rootward in position.neighbours
                    position = layout[position.rootward]
            assert position.number == 0


@pytest.mark.parametrize(
    ("topology", "count", "hint"),
    [("hypercube", 6, "4 or 8"), ("mesh", 7, "6 or 8"), ("torus", 3, "2 or 4")],
)
def test_a_count_that_does_not_fit_is_refused(topology, count, hint):
    with pytest.raises(InputError, match=hint):
        positions(topology, count)
