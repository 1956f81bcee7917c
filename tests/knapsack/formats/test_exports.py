"""Lists as reports, databases and trackers write them."""

import json

import pytest
from loading import instance, items

from knapsack import InputError


@pytest.mark.parametrize("unit", ["£000", "$000", "£'000", "(£000)", "€000s", "'000", "000"])
def test_a_row_of_units_may_say_thousands(unit):
    text = f"Project,Cost,Return\n,{unit},{unit}\nDock,40,70\nCrane,25,30"
    assert items(text, capacity="50k") == [(70, 40), (30, 25)]
    assert instance(text, "50k")[2] == 50


def test_a_scale_is_no_zero_and_a_number_is_no_scale():
    with pytest.raises(InputError, match="not a number: '£000'"):
        items("Project,Cost,Return\nFigures,£000,£000\nDock,40,70")
    assert items("value,weight\n000,000\n012,034") == [(0, 0), (12, 34)]
    assert items("value,weight\n$1000,$1000\n$0.000,$5") == [(1000, 1000), (0, 5)]


@pytest.mark.parametrize("names", ["abc", "123"])
@pytest.mark.parametrize("at", range(3))
@pytest.mark.parametrize(
    ("item", "options"),
    [({"value": 6, "weight": 2}, {}), ([6, 2], {"value_column": "1", "weight_column": "2"})],
)
def test_a_null_among_named_items_is_incomplete(names, at, item, options):
    text = json.dumps({"items": dict.fromkeys(names, item) | {names[at]: None}, "note": None})
    with pytest.raises(InputError, match=rf"(?s)item {at + 1}: .*--skip-incomplete"):
        items(text, **options)
    assert items(text, skip_incomplete=True, **options) == [(6, 2)] * 2
