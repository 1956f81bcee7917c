"""Ordinary lists are read rightly or refused, and a refusal's advice can be followed."""

import io
import json
import math
import re
import shlex
from decimal import Decimal

import pytest
import typer
from loading import instance, items, load

import knapsack
from knapsack import InputError
from knapsack._command import main
from knapsack._formats.grid import best_header
from knapsack._formats.listing import Account, Hidden, Source
from knapsack._formats.reading import read
from knapsack._formats.table import Dialect, read_table

GEAR = [(60, 10), (100, 20), (120, 30)]
ROWS = "a,60,10\nb,100,20\nc,120,30\n"
PLAIN = "name,value,weight\n" + ROWS
BARE = "60 10\n100 20\n120 30\n"


@pytest.mark.parametrize(
    "text",
    [
        "name,value,weight,x\n" + ROWS.replace("\n", ",\n") + ",,,30",
        "name,value,weight,Notes\n" + ROWS,
        "# value weight\n" + BARE,
        "# value_usd weight_kg\n" + BARE,
        PLAIN.replace("a,", "#1 pick,").replace("b,", "\n# soon\nb,"),
        PLAIN.replace("c,", "Subtotal,160,30\n\nc,") + "Total,280,60\n\nSource: the loft",
        "name,value,weight,Qty\n" + ROWS.replace("\n", ",1\n") + "Total,280,60,3",
        "name,Value,Weight,Price,Points\n" + ROWS.replace("\n", ",4,5\n"),
        "name,Benefit,Cost,Staff\n" + ROWS.replace("\n", ",4\n"),
        PLAIN.replace("a,", ",-,-\na,") + "------\nTotal,280,60",
        "ID,Price,Weight\n1,60 gp,10\n2,100 gp,20\n3,120 gp,30",
        "Player,Points,Price\n" + ROWS,
        "Story,Business value,Story points\n" + ROWS,
        PLAIN + "\nOwner,Phone\nAda,5550100",
        "value\tweight\na\t60\t10\nb\t100\t20\nc\t120\t30",
        "Gear\n\nItem;a;b;c;Total\nWeight;10;20;30;60\nValue;60;100;120;280\nCapacity;50",
        "| | a | b | c |\n|-|-|-|-|\n| Profit | 60 | 100 | 120 |\n| Cost | 10 | 20 | 30 |",
        "3 50\n10 20 30\n60 100 120",
        "# weight, profit\n3\n50\n10 60\n20 100\n30 120",
        "name,value,weight,Year\n" + ROWS.replace("\n", ",2024\n"),
        '{"knapsack": {"values": [60, 100, 120], "weights": [10, 20, 30]}}',
        '{"a": {"v": 60, "w": 10}, "b": {"v": 100, "w": 20}, "c": {"v": 120, "w": 30}}',
        '{"task": {"capacity": 5, "items": [["value", "weight"], [60, 10], [100, 20], [120, 30]]}}',
        '{"name": ["a", "b", "c", "Total"], "v": [60, 100, 120, 280], "w": [10, 20, 30, 60]}',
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


def run(text, options):
    """The instance that `knapsack solve` reads, given these options as a shell would split them."""
    sources = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(main.solve_command, "run", lambda _, source, *rest: sources.append(source))
        COMMAND.main(["solve", "f", *shlex.split(options)], standalone_mode=False)
    (listing,) = read(text.encode() if isinstance(text, str) else text, *sources)
    return listing


def pairs(listing):
    return list(zip(listing.values, listing.weights, strict=True))


def offered(error):
    return re.findall(r"(?m)^  (--.*?)(?:   .*)?$", str(error.value))


def and_row(row):
    """The items under both readings of a last row: left out, and kept."""
    return [GEAR, [*GEAR, row]]


COMMAND = typer.main.get_command(main.app)
SWAPPED = [(weight, value) for value, weight in GEAR]
SEVENS = [(7, weight) for _, weight in GEAR]
BY_SEVENS = [(value, 7) for value, _ in GEAR]
FIFTY = "--capacity 50"
#: A file, the options with which it is refused, and the items under each reading that is offered.
DOUBTS = [
    (PLAIN + "Total chosen,160,30", FIFTY, and_row((160, 30))),
    (PLAIN + "Total,281,60", FIFTY, and_row((281, 60))),
    (PLAIN + "Average,93,20", FIFTY, and_row((93, 20))),
    (PLAIN + ",280,60", FIFTY, and_row((280, 60))),
    (PLAIN.replace("c,", ",160,30\nc,"), FIFTY, [GEAR, [*GEAR[:2], (160, 30), GEAR[2]]]),
    (PLAIN.replace("c,", "Camp,160,30\nc,"), FIFTY, [GEAR, [*GEAR[:2], (160, 30), GEAR[2]]]),
    (PLAIN + "Everything,280,60", FIFTY, and_row((280, 60))),
    (PLAIN + "Packed,180,40", FIFTY, and_row((180, 40))),
    (
        PLAIN + "Total station,9,5\nTotal,289,65",
        FIFTY,
        [GEAR, [*GEAR, (9, 5)], [*GEAR, (9, 5), (289, 65)]],
    ),
    (PLAIN + "Total,280,60\nMax,120,30", FIFTY, and_row((120, 30))),
    (PLAIN.replace("b,", "Subtotal,60,10\nb,"), FIFTY, [GEAR, [GEAR[0], *GEAR]]),
    ("value,weight,In\n60,10,x\n100,20,x\n120,30,\n160,30,", FIFTY, and_row((160, 30))),
    (
        "a 60 10\nb 100 20\nc 120 30\nSum 160 30",
        FIFTY + " --layout '/name value weight'",
        and_row((160, 30)),
    ),
    (
        PLAIN + "Gear,280,60\nAverage,93,20",
        FIFTY,
        [GEAR, [*GEAR, (280, 60)], [*GEAR, (280, 60), (93, 20)]],
    ),
    (
        "name,value,weight\n" + ("Camp,280,60\n" + ROWS) * 2,
        FIFTY,
        [GEAR * 2, [(280, 60), *GEAR] * 2],
    ),
    (PLAIN + "Subtotal,280,60\nTax,28,6", FIFTY, and_row((28, 6))),
    ("Task,Price,Time saved\n" + ROWS, FIFTY, [GEAR, SWAPPED]),
    (with_column("name,Value,Weight,Salary", 7), "--capacity '$50'", [BY_SEVENS, GEAR]),
    (PLAIN + "~~d~~,500,20", FIFTY, and_row((500, 20))),
    (PLAIN + "# d,500,20", FIFTY, and_row((500, 20))),
    ("id,value,weight\n1,60,10\n2,100,20\n3,120,30\n#4,5,2", FIFTY, and_row((5, 2))),
    (with_column("name,value,weight,Year", 2024) + "d,5,2", FIFTY, and_row((5, 2))),
    (PLAIN + "d,1,200,5", FIFTY, [GEAR]),
    (
        "name\t\tvalue\tweight\tn\na\t\t60\t10\t1\nbb\t100\t20\t1\nc\t\t120\t30\t1",
        FIFTY,
        [GEAR, GEAR[::2], [GEAR[0], (20, 1), GEAR[2]]],
    ),
    (PLAIN.replace("c,", "\nd,TBD,TBD\nc,"), FIFTY, [GEAR]),
    (PLAIN.replace("c,", "\nd,ask,heavy\nc,"), FIFTY, [GEAR[:2], GEAR]),
    (PLAIN + "\nThing,Colour,kg,pts\nd,red,1,5", FIFTY, [GEAR]),
    (PLAIN + "\nWeight,Profit,x\n2,2,2", FIFTY, [GEAR]),
    (PLAIN + "d,5,-1\ne,5,-2", FIFTY, [GEAR]),
    ("z,1,2\n" + PLAIN, FIFTY, [GEAR]),
    ("name,gold,weight\n" + ROWS, FIFTY, [GEAR]),
    (with_column("name,Uplift,weight,Risk score", 7), FIFTY, [SEVENS, GEAR]),
    (with_column("name,Value,Cost,Points", 7), FIFTY, [GEAR, SEVENS]),
    (
        "name,Value,Cost,FPPG\na,60,10,6\nb,100,20,20\nc,120,30,36",
        FIFTY,
        [GEAR, [(6, 10), (20, 20), (36, 30)]],
    ),
    (with_column("name,NPV,Budget,Duration", 7), FIFTY, [GEAR, BY_SEVENS]),
    (with_column("name,value,cost,cost", 7), FIFTY, [GEAR, BY_SEVENS]),
    (with_column("name,Profit,Volume,Bid", 7), "--capacity 9", [BY_SEVENS, GEAR]),
    (with_column("name,Value,Weight,Price", 7), "--capacity '$50'", [BY_SEVENS, GEAR]),
    ("Max volume,50\n" + with_column("name,value,weight,Litres", 7), "", [BY_SEVENS, GEAR]),
    (BARE.replace(" ", ","), FIFTY, [GEAR, SWAPPED]),
    ("value;weight\n60;1,000", FIFTY, [[(60, 1000)], [(60, 1)]]),
    (
        "|value|cost|\n|-|-|\n|6|1.000 €|\n|7|850 €|",
        FIFTY,
        [[(6, 1), (7, 850)], [(6, 1000), (7, 850)]],
    ),
    ("value,cost\n6,1.000\n7,850", FIFTY, [[(6, 1), (7, 850)], [(6, 1000), (7, 850)]]),
    ("value,effort\n6,2d\n7,4h", "--capacity 40h", [[(6, 16), (7, 4)], [(6, 48), (7, 4)]]),
    ("weight,Value per kg\n10,6\n20,5\n30,4", FIFTY, [GEAR, [(6, 10), (5, 20), (4, 30)]]),
]


@pytest.mark.parametrize(("text", "options", "readings"), DOUBTS, ids=lambda x: repr(x)[-40:])
def test_each_line_of_a_refusal_gives_its_reading(text, options, readings):
    with pytest.raises(InputError) as error:
        run(text, options)
    for advice, expected in zip(offered(error), readings, strict=True):
        assert pairs(run(text, f"{options} {advice}")) == expected, advice


@pytest.mark.parametrize(
    ("text", "options", "field", "readings"),
    [
        ("Capacity,50\nSquad size,5\n" + PLAIN, "", "capacity", [50, 5]),
        ("Budget,50\n" + PLAIN + "\nMax volume: 5", "", "capacity", [50, 5]),
        ("Capacity,50\n" + PLAIN + "\nMax items,2", "", "capacity", [50, 2]),
        (PLAIN + "Total,280,60\n\nMax weight,,30", "", "capacity", [30]),
        ("Budget,50\nAlready pledged,10\nLeft,40\n" + PLAIN, "", "capacity", [50, 10, 40]),
        ("Budget: $50\nSpent to date $10\nname,value,cost\n" + ROWS, "", "capacity", [50, 10]),
        ("Budget,50\n# in reserve: 10\n" + PLAIN, "", "capacity", [50, 10]),
        ("Budget,50\n" + PLAIN + "\nReserve: 10", "", "capacity", [50, 10]),
        ("Budget,50\n" + PLAIN + "\nReserve,,10", "--skip-incomplete", "capacity", [50, 10]),
        ("value,weight,,Budget,50\n1,2,,Spent,10\n3,4,,,", "", "capacity", [50, 10]),
        ('{"budget": 50, "spent": 10, "v": [1, 2], "w": [3, 4]}', "", "capacity", [50, 10]),
        ("Bærevne: 50\n" + PLAIN, "", "capacity", [50]),
        (PLAIN + "Total,280,60\nRamme,,50\nOver,,10", "", "capacity", [50, 10]),
        ("value,cost\n1,$2m", "--capacity 3", "capacity", [3, Decimal("0.000003")]),
        ("value,cost (h)\n1,1", "--capacity '2 weeks'", "capacity", [80, 336]),
        (with_column("name,value,weight,Qty", 2), FIFTY, "quantities", [[2, 2, 2], []]),
        (
            "value,weight,Qty\n" + "1,1,1\n" * 999 + "5,7,2",
            FIFTY,
            "quantities",
            [[1] * 999 + [2], []],
        ),
    ],
    ids=lambda x: repr(x)[:40],
)
def test_no_limit_or_quantity_is_passed_over(text, options, field, readings):
    with pytest.raises(InputError) as error:
        run(text, options)
    found = [getattr(run(text, f"{options} {advice}"), field) for advice in offered(error)]
    assert (found if field == "capacity" else [list(one or ()) for one in found]) == readings


@pytest.mark.parametrize(
    "title",
    ["Year,2031", "Date: 3 May", "Order no,881", "Items,3", "Trip: 4 days", "Round 3", "Nights,3"],
)
def test_a_number_that_cannot_change_the_limit_is_a_title(title):
    listing = run(f"{title}\nCarrying capacity: 50 kg\n{PLAIN}", "")
    assert (listing.capacity, pairs(listing)) == (50, GEAR)


def test_sections_have_headings_only_between_subtotals():
    section = "Camp,,\na,1,2\nb,3,4\nSubtotal,4,6\n"
    assert items("name,value,weight\n" + section * 2) == [(1, 2), (3, 4)] * 2
    with pytest.raises(InputError, match="line 2: no value"):
        items("name,value,weight\n" + section)


def test_a_ticket_about_a_total_is_an_item():
    rows = "Total is off by one,Bug,ann,open,1,2\nLogin,Story,bo,open,3,5"
    assert items("name,type,owner,state,value,weight\n" + rows) == [(1, 2), (3, 5)]


def test_a_total_is_checked_once_the_decimal_mark_is_known():
    text = "Name;Wert;Gewicht\na;1;1.200\nb;2;900\nGesamt;3;2.100"
    with pytest.raises(InputError) as error:
        run(text, FIFTY)
    assert pairs(run(text, f"{FIFTY} {offered(error)[1]}")) == [(1, 1200), (2, 900)]


def test_a_value_that_may_be_a_price_is_offered_as_the_weight():
    text = "Item,Valor,Nota\n" + ROWS
    with pytest.raises(InputError) as error:
        run(text, FIFTY)
    assert [pairs(run(text, f"{FIFTY} {one}")) for one in offered(error)] == [GEAR, SWAPPED]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("value,Weight (lb),Weight (oz)\n5,3,4\n6,0,9", "split over"),
        ("value,Weight (lb),oz\n5,3,4\n6,0,9", "split over"),
        ("- Kite, $20, 3/5\n- Drum, $35, 4/5\n- Lamp, $9, 2/5", "no header"),
    ],
)
def test_no_option_is_offered_if_none_would_be_right(text, cause):
    with pytest.raises(InputError, match=cause) as error:
        run(text, FIFTY)
    assert not offered(error)


def test_what_a_sheet_hides_needs_an_option():
    def sheet(hidden, **options):
        rows = list(enumerate((line.split(",") for line in PLAIN.splitlines()), 1))
        source = Source("f", print, capacity="50", **options)
        dialect = Dialect(Account("sheet"), hidden=hidden)
        return pairs(read_table(iter(rows), best_header(rows, source), dialect, source))

    with pytest.raises(InputError, match="line 3: 'b' is hidden") as error:
        sheet(Hidden(rows={3}))
    assert offered(error) == ["--hidden-rows skip", "--hidden-rows keep"]
    assert sheet(Hidden(rows={3}), hidden_rows="skip") == GEAR[::2]
    assert sheet(Hidden(rows={3}), hidden_rows="keep") == GEAR
    with pytest.raises(InputError, match=r"(?s)'weight' is hidden.*--weight-column 'weight'"):
        sheet(Hidden(columns={2}))
    assert sheet(Hidden(columns={2}), weight_column="weight") == GEAR


def test_subtotals_may_be_nested_or_on_top():
    group = "a,1,2\nb,3,4\nSubtotal,4,6\n"
    nested = (group * 2 + "Food total,8,12\n") * 3 + "Grand total,24,36"
    assert items("name,value,weight\n" + nested) == [(1, 2), (3, 4)] * 6
    assert items("name,value,weight\n" + "Total,4,6\na,1,2\nb,3,4\n" * 2) == [(1, 2), (3, 4)] * 2


def test_very_long_lines():
    assert items(f"name,value,weight,notes\na,1,2,{'x' * 140_000}") == [(1, 2)]
    assert (
        items(f"name{',abcdefghijk' * 20_000}\nvalue{',1' * 20_000}\nweight{',2' * 20_000}")
        == [(1, 2)] * 20_000
    )


@pytest.mark.parametrize("option", ["--skip-rows 3;4", "--hidden-rows yes", "--hours-per-day 0"])
def test_a_mistake_in_an_option(option):
    with pytest.raises(InputError, match="not"):
        run(PLAIN, f"{FIFTY} {option}")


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
    text = '{"name": ["a", "b", null, "d"], "v": [1, 2, 4, 9], "w": [1, 2, 4, 9]}'
    assert len(items(text)) == 4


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


@pytest.mark.parametrize("comment", ["# then: weight value", "# n W\n# each line: weight, profit"])
def test_a_comment_gives_the_order_after_a_colon(comment):
    assert list(run(f"{comment}\n2 9\n4 7\n5 8\n", "").weights) == [4, 5]


@pytest.mark.parametrize("comment", ["# the weight and then the value", "# 1: weight\n# 2: value"])
def test_a_comment_that_may_put_the_weight_first_is_not_passed_over(comment):
    text = f"{comment}\n2 9\n4 7\n5 8\n"
    with pytest.raises(InputError) as error:
        run(text, "")
    assert [run(text, way).weights[0] for way in offered(error)] == [7, 4]
