import csv
import io
import json
import re
from decimal import Decimal as D

import pytest
from hypothesis import given
from hypothesis import strategies as st
from loading import items, load
from marks import examples

from knapsack import InputError, solve

TWO = [(D("1200.5"), 4), (80, D("1.5"))]


@pytest.mark.parametrize(
    "text",
    [
        "value,weight\n1200.5,4\n80,1.5",
        "value;weight\r\n1200,5;4\r\n80;1,5\r\n;\r\n",
        "Weight\tProfit\r4\t1.200,50\r1,5\t80\r",
        "```csv\nvalue,weight\n1200.5,4\n80,1.5\n```\n",
        "value weight\n1200.5   4\n80 1.5\n",
        "sep=;\nname;value;weight\na, b;1 200,5;4\nc, d;80;1,5",
        'value,weight\n"$1,200.50",4\n$80,1.5',
        'value,weight\n"1.200,50 €","4,0"\n"80,00\xa0€","1,5"',
        "value;weight\n1'200.5;4 kg\nCHF 80;1.5kg",
        "value,weight\n1.2005E+03,4e0\n+80,15e-1",
        "value,weight\n\uff11\uff12\uff10\uff10.5,4\n80,1.5",
        "Weights and values, 2024\n\n2024\n,,\n# note\n"
        " COST [kg] ,Notes,Item Value (EUR)\n4,x,1200.5\n\n1.5,,80",
        "name,value,weight\n,EUR,kg\na,1200.5,4\nb,80,1.5",
        "name;value;weight\nUnits;[points];[kg]\na;1200,5;4\nb;80;1,5",
        "value\tweight\n(€)\t\n1200.5\t4\n80\t1.5",
        "2024\nvalue_usd,weightKg\n1200.5,4\n80,1.5",
        "id,price,value per kg,weight,size\n1,1200.5,300,4,L\n2,80,53,1.5,S",
        "Artikel;Gewicht;Wert\nZelt;4;1200,5\nSeil;1,5;80\nSumme;5,5;1280,5",
        "name,value,weight\na,1200.5,4\nb,80,1.5\nSubtotal,1280.5,5.5\nGrand total:,1280.5,5.5",
        "name,value,weight\na,1200.5,4\nb,80,1.5\nTotal,,5.5\n\nSource: my loft",
        'name,value,weight,\n"a\nb",1200.5,4,\nname,value,weight,\nc,80,1.5,',
        "name,value,weight\nTotal,1280.5,5.5\na,1200.5,4\nb,80,1.5",
        "name,value,weight\na,1200.5,4\nb,80,1.5\nSum,1280.5,5.5\nAverage,640.25,2.75",
        "Budget,10\nname,value,weight,unit\nMax,1200.5,4,kg\nb,80,1.5,kg",
        "2 10\n1200.5 4\n80 1.5\n0 1\n",
        "\n2\n10\n\n1200,5\t4\n80\t1,5",
        "2\n0 1200.5 4\n1 80 1.5\n10",
        "t\nn 2\nc 10\nz 9\ntime 0.00\n1,1200.5,4,0\n2,80,1.5,1\n-----\n",
        't;;\n"n 2";;\nc 10;;\n1;1200.5;4\n2;80;1.5\n-----;;\n;;',
        '[{"Profit": 1200.5, "cost": "4"}, {"cost": 1.5, "Profit": 8e1}]',
        '{"values": [1200.5, 80], "weights": [4, 1.5]}',
    ],
)
def test_the_same_items_however_they_are_written(text):
    assert items(text) == TWO


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        *(
            (["Café", "groß €"], e)
            for e in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
        ),
        (["Größe", "Müsli"], "cp1252"),
        (["5 €", "7 €"], "cp1252"),
        (["Śpiwór", "Nóż"], "cp1250"),
        (["Çadır", "Bıçak"], "cp1254"),  # noqa: RUF001
        (["帐篷", "睡袋"], "gbk"),
        (["~{ab~}", "+AGE-"], "ascii"),
        (["l\u2019été", "\u201cTent\u201d"], "cp1252"),
        (["テント", "寝袋"], "shift_jis"),
        (["Нож", "Топор"], "cp1251"),
        (["寝袋", "水筒"], "cp932"),
        (["Палатка туристическая", "Спальный мешок"], "cp1251"),
    ],
)
def test_encodings(names, encoding):
    text = "name,value,weight\n" + "".join(f"{name},1,2\n" for name in names)
    assert load(text.encode(encoding))[0][0].names == names


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_be_far_down(encoding):
    text = "BMI,name,value,weight\n" + f"x,{'a' * 300},1,2\n" * 1000 + "x,Café,1,2\n\x1a"
    assert load(text.encode(encoding))[0][0].names[-1] == "Café"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("value;weight\n1.200;4", {"decimal": ","}, [(1200, 4)]),
        ("value;weight\n1.200;4,5", {}, [(1200, D("4.5"))]),
        ("value,weight\n1.200,4", {}, [(D("1.2"), 4)]),
        ("value,weight\n(5),4\n\u22123,0", {}, [(-5, 4), (-3, 0)]),
        ("a,b\n1,2", {"value_column": "B", "weight_column": "a"}, [(2, 1)]),
        ("value,cost,weight\n1,2,3", {"weight_column": "cost"}, [(1, 2)]),
        ("2\t7\n3\t4\n5\t6", {"value_column": "1", "weight_column": "2"}, [(2, 7), (3, 4), (5, 6)]),
        ("x,1,2\ny,3,4", {"value_column": "3", "weight_column": "2"}, [(2, 1), (4, 3)]),
        ("value,weight\n1,1\n2,2\n3,3", {}, [(1, 1), (2, 2), (3, 3)]),
        ("value,weight\n1,1\n2,2\n3,3", {"total_row": True}, [(1, 1), (2, 2)]),
        ("name,value,weight\nTotal,5,2\na,1,1", {"total_row": False}, [(5, 2), (1, 1)]),
        ("name,value,weight\na,1,1\nTotal,5,2", {"total_row": False}, [(1, 1), (5, 2)]),
        ("name,value,weight\n#1,1,1\nCapacity planning,5,2", {}, [(1, 1), (5, 2)]),
        ("value,weight\n$(6.00),1\n$ -,2", {}, [(-6, 1), (0, 2)]),
        ("value,weight\n", {}, []),
        ("2 5\n0 1\n1 1", {}, [(0, 1), (1, 1)]),
    ],
)
def test_what_context_or_an_option_settles(text, options, expected):
    assert items(text, **options) == expected


def test_a_capacity_row_and_the_option_that_overrides_it():
    text = "Capacity (kg);6,9\n\nvalue;weight\n1;2"
    assert [load(text, given)[0][0].capacity for given in (None, 3)] == [D("6.9"), 3]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "f: the file is empty"),
        (b"PK\x03\x04abc", "save the item list as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary file"),
        (b"%PDF-1.4 abc", "binary file (application/pdf)"),
        ("t\nn 1\nc 10\n1,,3,0\n", "line 4: value is not a number"),
        ("value,weight\n\n1,", "line 3: no weight"),
        ("name,value,weight\nRope,25,heavy", "line 2: weight is not a number: 'heavy'"),
        ("name,value,weight\na,1,2\nRope\nb,1,2", "line 3: no value"),
        *(
            (f"value,weight\n{x},1", "line 2: value is not a number")
            for x in ["NaN", "inf", "1/2", "1½ kg", "5 ft 3", "10²", "1_0", "1 2", "1.2.3"]
        ),
        ("value,weight\n1,-2", "line 2: weight is negative"),
        ("value,weight\n1e999999999,1", "line 2: the value has more than 400 digits"),
        ("value,weight\n1e99999999999999999999,1", "more than 400 digits"),
        ("value;weight\n1,200;4", "line 2: '1,200' is ambiguous"),
        ("value;weight\n1,5;4\n2.5;4", "line 3: the decimal mark in '2.5' is not that of line 2"),
        ("value,weight\n1,2 kg\n1,500 ml", "line 3: the weight has ml here and kg on line 2"),
        ("value,weight\n$1,2\n€1,5", "line 3: the value has € here"),
        ("name,value,weight\nZelt,120,5,4,2", "line 2: 5 cells, but the header has 3"),
        ("name,value,weight,note\na,1,2,\nb,1,200,4,", "line 3: 5 cells"),
        ('value,weight,note\n1,2,"open\n3,4,x', "line 2: a quotation mark"),
        (
            "value,profit,cost\n1,2,3",
            "'value' and 'profit' could each be the value",
        ),
        ("a,weight\n1,2", "line 1: no value column among 'a', 'weight'"),
        ("a,1,2\nname,value,weight\nb,3,4", "line 1: this looks like an item"),
        ("name,value,weight\ntent,EUR,kg\nb,1,2", "line 2: value is not a number"),
        ("1,2\n3,4", "line 1: no header"),
        ("name,value,weight\na,1,1\nTotal,5,2", "line 3: this looks like a total"),
        ("4\n10\n5 3\n6 4\n7 5", "line 1: 4 items announced, 3 found"),
        ("1 10\n5 3\n6 4", "1 items announced, 2 found; if this is a bare list"),
        ("2 10\n5 3\n6", "line 3: expected 'value weight'"),
        ("1000000000000\n10\n5 3", "the limit is 20,000,000"),
        ("t\nn 2\nc 10\n1,5,3,0\n", "line 2: 2 items announced, 1 found"),
        ("value,weight\n1,2", "f: no capacity; use --capacity"),
        ('{"items": [\n{"value": 1,}]}', "line 2: broken JSON"),
        ('// exported\n{"items": [{"name": "a", "value": 1}]}', "line 1: broken JSON"),
        ('\n/* two\nlines */ [{"name": "a", "value": 1}]', "line 2: broken JSON"),
        ('[{"value": 1, "weight": 2}, {"value": 1}]', "item 2: no weight"),
        ('[{"value": NaN, "weight": 2}]', "item 1: value is not a number"),
        ('[{"value": true, "weight": 2}]', "item 1: value is not a number"),
        ('[{"value": 1, "weight": 2, "value": 3}]', "'value' twice"),
        ('{"values": [1, 2], "weights": [1]}', "2 in 'values' but 1 in 'weights'"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda x: repr(x)[:40],
)
def test_what_is_broken_or_ambiguous_is_named(data, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(data, None)


def _sheet(delimiter, mark):
    def write(rows, capacity):
        def spell(number):  # with four places, so that the mark cannot be taken for a separator
            return f"{D(number):,.4f}".translate({44: 46, 46: 44} if mark == "," else {})

        text = io.StringIO()
        sheet = [["Capacity", spell(capacity)], ["Item", "Weight (kg)", "Value"]]
        sheet += [[name, spell(w), spell(v)] for name, v, w in rows]
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(sheet)
        return text.getvalue()

    return write


def _lines(form, rows):
    return "".join(form.format(j=j, v=v, w=w) for j, (_, v, w) in enumerate(rows))


WRITERS = {
    "counted": lambda rows, c: f"{len(rows)} {c}\n" + _lines("{v} {w}\n", rows),
    "kplib": lambda rows, c: f"\n{len(rows)}\n{c}\n\n" + _lines("{v} {w}\n", rows),
    "jooken": lambda rows, c: f"{len(rows)}\n" + _lines("{j} {v} {w}\n", rows) + f"{c}\n",
    "pisinger": lambda rows, c: (
        f"t\nn {len(rows)}\nc {c}\n" + _lines("{j},{v},{w},0\n", rows) + "---"
    ),
    "json": lambda rows, c: (
        f'{{"capacity": {c}, "items": ['
        + ",".join(f'{{"name": {json.dumps(n)}, "value": {v}, "weight": {w}}}' for n, v, w in rows)
        + "]}"
    ),
    "csv": _sheet(",", "."),
    "csv with semicolons": _sheet(";", ","),
    "csv with tabs": _sheet("\t", "."),
}
amounts = st.integers(0, 10**15) | st.decimals(0, 10**6, places=4)
names = st.text("ab ,;\t\"'=é寝\n1", max_size=6).map(lambda text: f"x{text}x")
rows = st.lists(st.tuples(names, amounts | amounts.map(lambda x: -x), amounts), max_size=6)


@pytest.mark.parametrize("layout", WRITERS)
@examples(0.4)
@given(
    rows,
    amounts,
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_instance_survives_the_round_trip(layout, rows, capacity, encoding, newline):
    data = WRITERS[layout](rows, capacity).replace("\n", newline).encode(encoding)
    if layout in ("counted", "kplib", "jooken") and rows and all(w > capacity for *_, w in rows):
        with pytest.raises(InputError, match="nothing fits"):
            load(data, None)
        return
    (listing,), _ = load(data, None)
    assert ([*listing.values], [*listing.weights]) == (
        [v for _, v, _ in rows],
        [w for *_, w in rows],
    )
    assert listing.capacity == capacity
    if rows and layout.startswith(("json", "csv")):
        assert listing.names == [name for name, *_ in rows]


TOKENS = [
    *'\n\n,;\t "{}[]:-.#e0129²٣',
    "value",
    "weight",
    "name",
    "Total",
    "capacity",
    "items",
    "n ",
    "c ",
    "sep=",
    "null",
]


@st.composite
def damaged(draw):
    text = WRITERS[draw(st.sampled_from(list(WRITERS)))](draw(rows), 5)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        text = (
            text[:at] + draw(st.sampled_from(["", *TOKENS])) + text[at + draw(st.integers(0, 9)) :]
        )
    return text


@examples(6)
@given(
    st.binary() | st.lists(st.sampled_from(TOKENS), min_size=5).map("".join) | damaged(),
    st.sampled_from([None, "1"]),
    st.sampled_from([None, "2"]),
)
@pytest.mark.filterwarnings("ignore::knapsack.RoundingWarning")
def test_any_bytes_give_an_instance_or_our_own_error(data, value_column, weight_column):
    try:
        for listing in load(data, value_column=value_column, weight_column=weight_column)[0]:
            assert solve(listing.values, listing.weights, listing.capacity).status == "optimal"
    except InputError as error:
        assert str(error).startswith(("f: ", "f, line ", "f, item ", "the values total"))
