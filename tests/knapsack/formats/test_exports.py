"""Lists as reports, databases and trackers write them."""

import io
import json

import pytest
from loading import instance, items, load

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


def test_big5_needs_no_option():
    names = ["帳篷", "睡袋", "手電筒", "飲用水", "地圖與指南針"]
    text = "name,weight,value\n" + "".join(f"{name},3,10\n" for name in names)
    (listing,), _ = load(text.encode("big5"))
    assert listing.names == names
    assert text.encode("big5").decode(listing.account.encoding) == text


@pytest.mark.parametrize(
    ("cost", "capacity"), [("$450", "$1,100"), ('"$4,500"', "$1,100"), ('"4,500"', "1,100")]
)
def test_a_capacity_may_be_grouped_as_a_cell_may(cost, capacity):
    assert instance(f"value,cost\n7,{cost}", capacity)[2] == 1100


@pytest.mark.parametrize("cell", ["4 lb 3 cm", "1 lb 20 oz", "1d 4h", "2k 5k", "weight 19 g"])
def test_a_number_that_cannot_be_read_is_to_be_rewritten_not_skipped(cell):
    with pytest.raises(InputError, match=f"'{cell}'; write one number") as error:
        items(f"name,value,weight\na,1,{cell}\nb,2,3")
    assert "--skip" not in str(error.value)


def test_a_refusal_shows_a_sheet_s_number_as_the_sheet_does():
    openpyxl = pytest.importorskip("openpyxl")
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in ["name", "gold", "weight"], ["a", 3, 2.75]:
        book.active.append(row)
    book.save(file)
    with pytest.raises(InputError, match=r"weighs '2\.75'"):
        items(file.getvalue())


UNDERLINED = """\
Item     Weight (g)  Value  Year
-------  ----------  -----  ----
Tin mug          20      7  2020
Map 2             5      9
"""


@pytest.mark.parametrize(
    "text",
    [
        UNDERLINED,
        " name | weight | value\n------+--------+------\n a | 20 | 7\n b | 5 | 9\n(2 rows)\n",
        "+---+---+\n| weight | value |\n+---+---+\n| 20 | 7 |\n| 5 | 9 |\n+---+---+\n",
        "Topic,Time needed,Marks\na,20,7\nb,5,9",
        "Project,Amount requested,Panel score\na,20,7\nb,5,9",
        "Objet;Poids (kg);Utilité\na;20;7\nb;5;9",
        "Issue id,Custom field (Story Points),Custom field (Business Value)\n1,20,7\n2,5,9",
    ],
)
def test_it_needs_no_option(text):
    assert items(text) == [(7, 20), (9, 5)]


def test_a_blank_in_an_underlined_column_shifts_nothing():
    with pytest.raises(InputError, match="line 3: no weight"):
        items(UNDERLINED.replace(" 20 ", "    "))


def test_a_range_of_scores_is_no_unit():
    (listing,), _ = load("name,Value (1-10),Effort (1 to 5)\na,7,2")
    assert listing.account.units == {}
