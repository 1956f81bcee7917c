import json
from decimal import Decimal as D

import pytest
from loading import instance, items, load
from readings import advice, readings

from knapsack import InputError

VALUES, WEIGHTS = [6, 9, 4], [1, 2, 5]
PAIRS = list(zip(VALUES, WEIGHTS, strict=True))
NAMES = "Price gun", "Weight belt", "Cap"  # which could pass for headings and a limit
FIELDS = [{"value": value, "weight": weight} for value, weight in PAIRS]
BY_NAME = dict(zip(NAMES, FIELDS, strict=True))
ITEMS = [{"name": name} | fields for name, fields in BY_NAME.items()]
COLUMNS = {"values": VALUES, "weights": WEIGHTS}
LABELLED = {
    "profit": dict(zip(NAMES, VALUES, strict=True)),
    "cost": dict(zip(NAMES, WEIGHTS, strict=True)),
}
SHAPES = [
    {"gear": ITEMS, "tags": ["summer"], "max_profit": 15},
    {"gear": BY_NAME, "meta": {"version": 2}},
    {"gear": [item | {"tags": ["a", "b"]} for item in ITEMS]},
    {"gear": [{"name": name, "facts": fields} for name, fields in BY_NAME.items()]},
    {"gear": [{name: fields} for name, fields in BY_NAME.items()]},
    {"gear": [["value", "weight"], *PAIRS]},
    COLUMNS | {"selected": [0, 1]},
    BY_NAME,
    LABELLED,
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda shape: {"capacity": 7} | shape,
        lambda shape: {"problems": [{"capacity": 7, "data": shape}]},
        lambda shape: {"knapsack": {"maxWeight": 7}, "data": shape},
    ],
)
def test_any_shape_at_any_depth(shape, wrapped):
    assert instance(json.dumps(wrapped(shape))) == (VALUES, WEIGHTS, 7)


def test_an_object_that_holds_items_is_no_item():
    text = json.dumps({"n": 3, "capacity": 7, "items": PAIRS})
    assert readings(text) == [PAIRS, [pair[::-1] for pair in PAIRS]]
    assert instance(text, value_column="1", weight_column="2") == (VALUES, WEIGHTS, 7)


def test_one_list_can_be_the_values_and_the_weights():
    assert readings('{"size": 9, "items": [3, 8]}') == [[(3, 3), (8, 8)]]


def test_items_that_are_lists_may_have_names_as_keys():
    assert readings(json.dumps(dict(zip("abc", PAIRS, strict=True))))[0] == PAIRS


@pytest.mark.parametrize(
    ("document", "lists"),
    [
        ({"items": ITEMS[:2], "extras": ITEMS[2:]}, [PAIRS[:2], PAIRS[2:]]),
        ([{"items": ITEMS[:1]}, {"items": ITEMS[1:]}], [PAIRS[:1], PAIRS[1:]]),
        (COLUMNS | {"best": {"values": [9], "weights": [2]}}, [[(9, 2)], PAIRS]),
        ([ITEMS[0] | {"parts": FIELDS[2:]}, *ITEMS[1:]], [PAIRS[2:], PAIRS]),
        (BY_NAME | {"Cap": FIELDS[2] | {"parts": FIELDS[:1]}}, [PAIRS[:1], PAIRS]),
    ],
)
def test_no_list_is_passed_over(document, lists):
    assert readings(json.dumps(document)) == lists


def test_lists_with_a_capacity_each_are_instances():
    small, large = ({"capacity": limit, "items": ITEMS} for limit in (3, 7))
    for text in json.dumps({"a": small, "b": large}), json.dumps(small) + json.dumps(large):
        assert [one.capacity for one in load(text, None)[0]] == [3, 7]


@pytest.mark.parametrize(
    "limits",
    [
        {"capacity": 7, "max_items": 2},
        {"max_weight": 7, "max_volume": 7},
        {"capacity": {"weight": 7, "volume": 2}},
        {"capacity": 7, "constraints": [{"of": "volume", "max": 2}]},
        {"knapsacks": [{"capacity": 7}, {"capacity": 7}]},
        {"limits": {"weight": 7}},
    ],
)
def test_a_second_or_unknown_limit_is_refused(limits):
    text = json.dumps(limits | {"items": ITEMS})
    (listing,), notices = load(text, **advice(text, None)[0])
    assert listing.capacity == 7
    assert "--capacity is the only limit" in notices[0]


def test_the_capacity_that_is_offered_keeps_its_unit():
    text = '{"capacity": {"amount": 2, "unit": "kg"}, "values": [1], "weights": ["5 g"]}'
    assert instance(text, **advice(text, None)[0])[1:] == ([5], 2000)


@pytest.mark.parametrize(
    "document", [COLUMNS | {"counts": [1, 3, 1]}, [ITEMS[0], ITEMS[1] | {"qty": 3}, ITEMS[2]]]
)
def test_a_key_of_quantities_is_refused(document):
    with pytest.raises(InputError, match=r"item 2(?s:.*)--quantity-column none"):
        load(json.dumps(document))


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_number_has_a_point_whatever_those_in_quotes_have(options):
    assert items('[{"value": "1,5", "weight": 1.200}]', **options) == [(D("1.5"), D("1.2"))]


def test_a_key_of_its_own_in_each_item_makes_no_table_of_them_all():
    with pytest.raises(InputError, match="1,002 different keys"):
        load(json.dumps([FIELDS[0] | {f"k{at}": 1} for at in range(1000)]))
