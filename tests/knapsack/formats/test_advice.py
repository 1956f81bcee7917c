"""Ordinary lists are read rightly or refused, and a refusal's advice can be followed."""

import io
import json
import math
import re

import pytest
from helpers import ROOT
from loading import instance, items, load

import knapsack
from knapsack import InputError

GEAR = [(60, 10), (100, 20), (120, 30)]
ROWS = "a,60,10\nb,100,20\nc,120,30\n"
PLAIN = "name,value,weight\n" + ROWS
BARE = "60 10\n100 20\n120 30\n"


@pytest.mark.parametrize(
    "text",
    [
        "name,value,weight,Take\na,60,10,1\nb,100,20,0\nc,120,30,1\nPacked,180,40,",
        "value,weight,In\n60,10,x\n100,20,x\n120,30,\n160,30,",
        "name,value,weight,x\n" + ROWS.replace("\n", ",\n") + ",,,30",
        "name,value,weight,Notes\n" + ROWS,
        "# value weight\n" + BARE,
        "value\tweight\na\t60\t10\nb\t100\t20\nc\t120\t30",
        "Gear\n\nItem;a;b;c;Total\nWeight;10;20;30;60\nValue;60;100;120;280\nCapacity;50",
        "| | a | b | c |\n|-|-|-|-|\n| Profit | 60 | 100 | 120 |\n| Cost | 10 | 20 | 30 |",
        "3 50\n10 20 30\n60 100 120",
        "# weight, profit\n3\n50\n10 60\n20 100\n30 120",
        "name,value,weight,Year\n" + ROWS.replace("\n", ",2024\n"),
        "name,Price,weight,Rating\n" + ROWS.replace("\n", ",4\n"),
        '{"knapsack": {"values": [60, 100, 120], "weights": [10, 20, 30]}}',
        '{"a": {"v": 60, "w": 10}, "b": {"v": 100, "w": 20}, "c": {"v": 120, "w": 30}}',
        '{"task": {"capacity": 5, "items": [["value", "weight"], [60, 10], [100, 20], [120, 30]]}}',
        '{"name": ["a", "b", "c", "Total"], "v": [60, 100, 120, 280], "w": [10, 20, 30, 60]}',
        '{"name": ["a", "b", "c", null], "v": [60, 100, 120, 280], "w": [10, 20, 30, 60]}',
        '{"v": [60, 100, 120, 180], "w": [10, 20, 30, 40], "take": [true, false, true, null]}',
        "id,name,value,weight\n1,a,60,10\n2,b,100,20\n3,c,120,30\nTotal,3 items,280,60",
        "value,weight,note\n60,10,\n100,20,\n120,30,\n280,60,Total",
        '[["value", "weight"], [60, 10], [100, 20], [120, 30]]',
        '{"columns": ["value", "weight"], "index": [0], "data": [[60, 10], [100, 20], [120, 30]]}',
        '{"value": {"b": 60, "a": 100, "c": 120}, "weight": {"a": 20, "b": 10, "c": 30}}',
        '{"tags": ["x"], "gear": [{"value": 6e1, "weight": 10.000}, {"value": 100, "weight": 20},'
        ' {"value": 120, "weight": 30}]}',
    ],
)
def test_it_is_read_at_once(text):
    assert items(text, capacity=50) == GEAR


def with_column(header, cell):
    return f"{header}\n" + ROWS.replace("\n", f",{cell}\n")


#: A file, the options with which it is refused, part of the advice, and the options that follow it.
REFUSED = [
    (PLAIN + "Total chosen,160,30", {}, "--total-row", {"total_row": True}),
    (PLAIN.replace("b,", "Sum of weights,1,2\nb,"), {}, "--total-row", {"total_row": True}),
    (PLAIN.replace("c,", "Total,"), {}, "--no-total-row", {"total_row": False}),
    (
        '{"name": ["a", "b", "c", "Total"], "v": [60, 100, 120, 160], "w": [10, 20, 30, 30]}',
        {},
        "--total-row",
        {"total_row": True},
    ),
    (
        "a 60 10\nb 100 20\nc 120 30\nSum 160 30",
        {"layout": "/name value weight"},
        "--total-row",
        {"total_row": True},
    ),
    (
        "Budget,50\n" + with_column("name,value,Price ($),Weight (kg)", 1),
        {"capacity": None},
        "--weight-column 'Price ($)'",
        {"weight_column": "Price ($)"},
    ),
    (PLAIN + ",170,35", {}, "--total-row", {"total_row": True}),
    (PLAIN + "d,,5", {}, "blank; --skip-incomplete", {"skip_incomplete": True}),
    (PLAIN + "d,5,#N/A", {}, "--skip-incomplete", {"skip_incomplete": True}),
    (PLAIN, {"capacity": None}, "use --capacity", {"capacity": 50}),
    ("Capacity,5\nBudget,6\n" + PLAIN, {"capacity": None}, "with --capacity", {"capacity": 50}),
    ("name,gold,weight\n" + ROWS, {}, "with --value-column", {"value_column": "gold"}),
    (
        with_column("name,Uplift,weight,Risk score", 1),
        {},
        "--value-column 'Uplift'",
        {"value_column": "Uplift"},
    ),
    (
        with_column("name,value,Funding (€),Hours", 1),
        {},
        "--weight-column 'Funding (€)'",
        {"weight_column": "Funding (€)"},
    ),
    (
        with_column("name,value,Price,Weight", 1),
        {"capacity": "$50"},
        "--weight-column 'Price'",
        {"weight_column": "Price"},
    ),
    (with_column("name,value,cost,cost", 1), {}, "--weight-column 3", {"weight_column": "3"}),
    (
        with_column("id,name,value,weight,ratio", 1),
        {},
        "by number",
        {"value_column": "2", "weight_column": "3"},
    ),
    (
        BARE.replace(" ", ","),
        {},
        "with numbers from 1",
        {"value_column": "1", "weight_column": "2"},
    ),
    (
        "[[10, 60], [20, 100], [30, 120]]",
        {},
        "--value-column",
        {"value_column": "2", "weight_column": "1"},
    ),
    (
        "500\n10 20 30\n60 100 120",
        {"capacity": None},
        "--layout weights/values",
        {"layout": "weights/values"},
    ),
    (BARE, {}, "--layout '/value weight'", {"layout": "/value weight"}),
    ("value;weight\n60;10,000\n100;20\n120;30", {}, "--decimal comma", {"decimal": ","}),
    (
        "value;weight\n60,0;10\n100;20\n120;30",
        {"capacity": "5.000"},
        "write 5 or 5000",
        {"capacity": 5},
    ),
    ("weight,Value per kg\n10,6\n20,5\n30,4", {}, "--value-per-weight", {"value_per_weight": True}),
    (
        PLAIN.replace("a,", "é,").encode("cp1252"),
        {"encoding": "utf-8"},
        "--encoding",
        {"encoding": "cp1252"},
    ),
    (
        with_column("name,value,weight,Qty", 2) + "Total,560,120,",
        {},
        "--quantity-column",
        {"quantity_column": "Qty"},
    ),
    (PLAIN, {"name_column": "x"}, "with --name-column", {"name_column": "name"}),
    (PLAIN, {"sheet": "x"}, "--sheet is for workbooks", {"sheet": None}),
]


@pytest.mark.parametrize(("text", "options", "advice", "followed"), REFUSED)
def test_following_the_advice_gives_the_right_items(text, options, advice, followed):
    with pytest.raises(InputError, match=re.escape(advice)):
        load(text, **options)
    assert items(text, **options | followed) == GEAR


def test_every_option_that_a_reader_suggests_is_followed_above():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "knapsack/_formats").glob("*.py"))
    suggested = {name.replace("-", "_") for name in re.findall(r"(?<!-)--([a-z][-a-z]+)", code)}
    assert suggested - {"no_total_row"} <= {name for *_, options in REFUSED for name in options}


@pytest.mark.parametrize(
    ("rows", "capacity", "limit"),
    [
        ("1;12.000,50", "15.000", 15000),
        ("1;12,5", "1,500", 1.5),
        ("1;1,200.5", "21,000", 21000),
        ("1;12.5", "1.500", 1.5),
        ("1;12", "1.500", 1.5),
    ],
)
def test_the_capacity_has_the_file_s_decimal_mark(rows, capacity, limit):
    assert instance(f"value;weight\n{rows}", capacity)[2] == limit


def test_the_capacity_has_the_weights_mark_if_the_values_have_another():
    assert instance('[{"value": 1.5, "cost": "12.000,00 €"}]', "15.000 €")[2] == 15000


def test_json_items_need_no_names():
    text = '{"name": ["a", "b", null, "d"], "v": [1, 2, 3, 9], "w": [1, 2, 3, 9]}'
    assert len(items(text)) == 4


def test_rows_that_all_lack_their_notes_are_read_with_a_notice():
    assert "no row reaches 'Notes'" in load("name,value,weight,Notes\n" + ROWS)[1][0]


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_a_row_of_formulas_over_those_above_is_no_item(kind):
    rows, file = [["name", "value", "weight"], *(["x", *item] for item in GEAR)], io.BytesIO()
    if kind == "xlsx":
        book = pytest.importorskip("openpyxl").Workbook()
        for row in [*rows, ["Result", "=B2+B4", "=SUMPRODUCT($C$2:$C$4,D2:D4)"]]:
            book.active.append(row)
    else:
        odfdo = pytest.importorskip("odfdo")
        book, table = odfdo.Document("spreadsheet"), odfdo.Table("Gear")
        table.set_values([*rows, ["Result"]])
        table.set_cell("B5", odfdo.Cell(180, formula="of:=[.B2]+[.B4]"))
        table.set_cell("C5", odfdo.Cell(40, formula="of:=SUMPRODUCT([.C2:.C4];[.D2:.D4])"))
        book.body.clear()
        book.body.append(table)
    book.save(file)
    assert items(file.getvalue()) == GEAR


def test_one_column_can_be_the_value_and_the_weight():
    both = {"value_column": "size", "weight_column": "size"}
    assert items("file,size\na,7\nb,9", **both) == [(7, 7), (9, 9)]
    assert items(json.dumps([{"size": 7}, {"size": 9}]), **both) == [(7, 7), (9, 9)]


def test_a_quantity_may_be_infinite():
    (listing,), _ = load("value,weight,n\n5,3,inf\n1,1,∞", quantity_column="n")
    for quantities in list(listing.quantities), [math.inf] * 2:
        assert knapsack.solve([5, 1], [3, 1], 11, quantities=quantities).value == 17
    with pytest.raises(InputError, match="no limit"):
        knapsack.solve([5], [0], 11, quantities=[math.inf])
