"""What is not understood is converted exactly or refused, and what was read is said."""

import re
from decimal import Decimal as D
from fractions import Fraction

import attrs
import pytest
from hypothesis import given
from hypothesis import strategies as st
from loading import instance, items, load

from knapsack import InputError


@pytest.mark.parametrize(
    ("text", "capacity", "weights", "limit"),
    [
        ("Capacity,2 kg\nvalue,Weight (g)\n1,500", None, [500], 2000),
        ("Capacity,2,kg\nvalue,weight_g\n1,500", None, [500], 2000),
        ("Max weight (g): 1500\nvalue,weightKg\n1,1", None, [1], D("1.5")),
        ("Capacity,2 kg\nItem,Weight,Value\n,g,$\nA,500,5", None, [500], 2000),
        ("Capacity,2 g\nItem,Weight,Value\n,kg,$\nA,500 g,5", None, [500], 2),
        ("value,weight (kg)\n1,500 g\n1,2", 3, [D("0.5"), 2], 3),
        ("value,weight,Unit\n1,500,g\n1,4,Kilograms", "5kg", [D("0.5"), 4], 5),
        ("value,weight,\n1,1,lb\n1,8,oz", "2 pounds", [1, D("0.5")], 2),
        ("value,weight\n1,1 oz\n1,1 g", "1 lb", [D("28.349523125"), 1], D("453.59237")),
        ("value,cost\n1,20 min\n1,1 h", "2 hours", [20, 60], 120),
        ("value,weight\n1,15 oz\n1,4 lb 3 oz", "8 lb", [15, 67], 128),
        ("value,weight (kg)\n1,1 kg 50 g", 2, [1050], 2000),
        ("value,cost\n1,1h 30m\n1,45m\n1,2h", "4h 10m", [90, 45, 120], 250),
        ("value,size\n1,5 ft 3 in\n1,2 m", "2000 mm", [D("1600.2"), 2000], 2000),
        ("Time available: 2 hours\nvalue,Duration (min)\n1,45", None, [45], 120),
        ("Truck payload: 2 t\nvalue,weight (kg)\n1,5", None, [5], 2000),
        ("Knapsack capacity W = 50\nItem A B\nWeight 1 2\nValue 3 4", None, [1, 2], 50),
        ("value,cost,,Budget,9\n1,5,,,", None, [5], 9),
        ("value,Duration in hours\n1,2", "100 min", [120], 100),
        ("value,size\n1,1 GiB\n1,512 MiB", "2 GiB", [1, D("0.5")], 2),
        ("value,volume (ml)\n1,330", "1.5 L", [330], 1500),
        ("value,size [cm]\n1,30", "2 m", [30], 200),
        ("value,cost\n1,$1.5M\n1,$20k\n1,900", "$2m", [1500000, 20000, 900], 2000000),
        ("Budget (€ million),1.2\nvalue,Cost (in thousands)\n1,700", None, [700], 1200),
        ("value,Cost ($'000)\n1,6", "$10000", [6], 10),
        ("value,Cost ($000)\n1,6", 10, [6], 10),
        ("value,cost\n1,6", "1.5k", [6], 1500),
        ("value,weight\n1,50 gp\n1,20 gp", 60, [50, 20], 60),
        ("value,Cost (₹ lakh)\n1,6", "₹7 lakh", [6], 7),
        ("value,Weight carried\n1,6 kg", 7, [6], 7),
        ("value,cost\n1,HUF 6", "7 HUF", [6], 7),
        ("Amounts in thousands\nvalue,cost\n1,6", 7, [6], 7),
        ("Amounts in thousands\nvalue,weight (kg)\n1,6", "7 kg", [6], 7),
        ("value,Shipping weight (kg)\n1,6", "7 kg", [6], 7),
        ("value,Cost 2024 (€)\n1,6", "€7", [6], 7),
        ("value,Cost (x1000)\n1,6", "7k", [6], 7),
        ("value,weight\n1,6 (kg)", "7 kg", [6], 7),
        ("value,cost,scale,currency\n1,6,k,€", "€7000", [6], 7),
        ("qty,unit,value,weight (kg)\n1,pcs,1,6", "7 kg", [6], 7),
        ("value,weight (net)\n1,6", 7, [6], 7),
        ("value,weight,length,length unit\n1,6,1,m\n1,6,1,cm", 7, [6, 6], 7),
        ('{"budget": "2 kg", "weight_unit": "g", "values": [1], "weights": [5]}', None, [5], 2000),
        (
            '[{"value": 1, "weight": 1, "unit": "kg"}, {"value": 1, "weight": 5, "unit": "g"}]',
            "9 g",
            [1000, 5],
            9,
        ),
    ],
)
def test_units_are_converted(text, capacity, weights, limit):
    assert instance(text, capacity)[1:] == (weights, limit)


GRAMS = {"g": 1, "kg": 1000, "mg": Fraction(1, 1000), "oz": Fraction(45359237, 1600000)}
amounts = st.tuples(st.decimals(0, 999, places=2), st.sampled_from(list(GRAMS)))


@given(st.lists(amounts, min_size=1, max_size=5), amounts.filter(lambda amount: amount[0]))
def test_converted_units_keep_their_proportions_exactly(weights, capacity):
    text = "value,weight\n" + "".join(f"1,{number} {unit}\n" for number, unit in weights)
    _, found, limit = instance(text, "{} {}".format(*capacity))
    true = [Fraction(number) * GRAMS[unit] for number, unit in (capacity, *weights)]
    assert [Fraction(w) / Fraction(limit) for w in found] == [w / true[0] for w in true[1:]]


@pytest.mark.parametrize(
    ("text", "capacity", "message"),
    [
        ("value,weight\n1,1 kg\n1,5 g", 9, "several units (g and kg), so the capacity needs one"),
        ("value,weight\n1,15 oz\n1,4 lb 3 oz", 8, "so the capacity needs one"),
        ("value,weight\n1,1 kg\n1,5", "9 kg", "line 3: the weight has no unit here"),
        ("value,weight,unit\n1,1,crate\n1,5,pallet", 9, "line 3: the weight has pallet here"),
        ("value,weight,unit\n1,1,kg\n1,5,", 9, "line 3: the weight has no unit here"),
        ("value,weight (kg)\n1,1 l", 9, "in l here, but its column is in kg"),
        ("value,weight (kg)\n1,1", "9 l", "the capacity is in l, but the weights are in kg"),
        ("value,size\n1,1 Mb", "1 GB", "but the weights are in Mb"),
        ("value,volume (fl oz)\n1,1", "1 lb", "'fl' is not a unit that we know"),
        ("Capacity (crates),9\nvalue,weight (kg)\n1,1", None, "the capacity is in crates"),
        ("value,weight\n1,1", "9 kg", "the weights have no unit"),
        ("value,cost (EUR)\n1,1", "$9", "the capacity is in $"),
        ("value,cost,currency\n1,1,JPY\n1,1,USD", 9, "several currencies"),
        ("Budget,10000\nvalue,Cost ($000)\n1,6", None, "nothing says whether the capacity is"),
        ("Budget (thousands),10\nvalue,cost\n1,6", None, "nothing says whether the weights are"),
        *(
            (f"{heading},weight\n1,1", 9, "--value-per-weight")
            for heading in [
                "Value (per kg)",
                "Value/kg",
                "value per weight",
                "Profit %",
                "Price ($/lb)",
            ]
        ),
        ("value,Cost (USD cents)\n1,1", "$9", "'cents' is not a unit that we know"),
        ("value,Cost lakh\n1,₹1", "₹9", "--capacity '5 ₹ lakh'"),
        ("value,weight\n1 gp,1\n1 sp,1", 9, "line 3: the value has sp here and gp on line 2"),
        ("value,weight,\n1,1,lb\n1,1,stone", 9, "line 3: the weight has stone here"),
        ("value,weight (kg dry)\n1,500 g", 2, "--capacity '2 g dry'"),
        ("value,Lakh cost\n1,₹6", "₹700000", "'lakh' is not a unit that we know"),
        ("Amounts in $ thousands\nvalue,cost\n1,$6", "$7000", "a title says 'in $ thousands'"),
        ("value,cost\n1,£12.5m", 15, "--capacity '15 million £'"),
        ("value,cost\n1,R12m", 15_000_000, "have a scale of their own"),
        ("Budget (lakh),9\nvalue,cost\n1,1", None, "nothing says whether the weights are"),
        ("price,price unit,weight\n1,€/kg,1", 9, "--value-per-weight"),
        ("amount,unit,weight,value\n1,g,1,1\n1,kg,1,1", 9, "'unit' may be the weight's"),
        ("name,value,weight,qty\na,5,1,2\nSubtotal,10,2,\nb,1,1,1", 9, "--quantity-column"),
        ("Capacity,8\nweight,value,capacity\n1,1,9", None, "are each a limit"),
        ("id,role,fppg,pay\na,P,4,5\nb,C,6,7", 9, "among 'id', 'role'"),
        ("value,weight\n5%,1", 9, "--value-per-weight"),
        ("weight,value,capacity\n1,1,9\n1,1,8", None, "several knapsacks or constraints"),
        ("Capacity,9,8\nvalue,weight\n1,1", None, "one knapsack with one constraint"),
        ("value,mass,volume\n1,1,1", 9, "one knapsack with one constraint"),
        ("value,weight1,weight2\n1,1,1", 9, "one knapsack with one constraint"),
        ('{"capacity": [9, 8], "values": [1], "weights": [1]}', None, "several knapsacks"),
        ('{"capacity": 9, "values": [1, 2], "weights": [[1, 2], [3, 4]]}', None, "several weights"),
        ("4 2 0\n1 2 3 4\n5 6 7 8\n8 7 6 5\n9 9", None, "one knapsack with one constraint"),
        ("4 2\n1 2 3 4\n5 6 7 8\n8 7 6 5\n9 9", None, "one knapsack with one constraint"),
        ("7\n1 2 3\n3 2 1", None, "seem to run along rows"),
        ("% items\nn = 2;\nsize = [1,\n2];", None, "MiniZinc"),
        ("value,weight\n1,1", "5,6,7", "--capacity has several numbers"),
        ("value,weight\n1,1\n\nWeight,Profit,x\n2,2,2", 9, "line 4: a second table of items"),
        ("name,value,weight\na,1,1\n\nb,tbd,tbd\nc,2,2", 9, "line 4: value is not a number"),
        ("name,value,weight\na,1,1\nb,3,3\nAverage,7,7", 9, "looks like a total"),
        ("name,value,weight\na,1,1\nTotal,,7\nb,3,3", 9, "line 3: this looks like a total"),
        ("name,value,weight\na,1,1\n\nBudget tent,,3", 9, "line 4: no value"),
        ("3,9\n4,7\n5,8\n6,9", 9, "--layout"),
    ],
    ids=lambda x: repr(x)[:40],
)
def test_the_rest_is_refused_with_its_cause(text, capacity, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text, capacity)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("Value (per kg),weight (g)\n10,500", {"value_per_weight": True}, [5]),
        ("Price per 100 g,weight (kg)\n3,2", {"value_per_weight": True}, [60]),
        ("value,cost\n12.5%,80", {"value_per_weight": True}, [10]),
        ("value,value per kg,weight\n1,3,2", {"value_per_weight": True}, [6]),
        ("value,value per kg,weight\n1,3,2", {}, [1]),
        ("Value (per kg),weight\n3,2", {"value_column": "1"}, [3]),
        ("Value (per item),weight\n3,2", {}, [3]),
        ("price,unit,weight (g)\n20,€/kg,500\n3,€/g,2", {"value_per_weight": True}, [10, 6]),
        ("Score /10,weight\n3,2", {}, [3]),
        ("Value (min),weight\n3,2", {}, [3]),
        ("Value/Profit (€),weight\n3,2", {}, [3]),
        ("value,weight\n5k,2\n300,1", {}, [5000, 300]),
    ],
)
def test_rates_and_scales_of_values(text, options, values):
    assert instance(text, 9, **options)[0] == values


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("a,Good,1,1\nb,Average,2,2\nc,Good,3,3", "abc"),
        ("a,x,1,1\nb,x,2,2\nc,Total,3,3", "ab"),
        ("a,x,1,1\nMean Girls,x,9,2\nc,x,3,3", ["a", "Mean Girls", "c"]),
        ("a,x,1,1\nb,x,3,3\nAverage,,2,2", "ab"),
        ("a,x,1,1\nb,x,3,3\n,Total,4,4", "ab"),
        ("a,x,1,1\nb,x,3,3\nMax,x,8,2", ["a", "b", "Max"]),
        ("a,x,1,500 g\nb,x,3,1500 g\nTotal,,4,2 kg", "ab"),
    ],
)
def test_a_total_needs_its_label_and_its_numbers(rows, kept):
    assert load(f"name,state,value,weight\n{rows}")[0][0].names == list(kept)


@pytest.mark.parametrize(
    ("text", "layout", "expected"),
    [
        ("2 9\n4 7\n5 8", "n capacity/weight value", ([7, 8], [4, 5], 9)),
        ("9\n2\n1 4 7\n2 5 8", "capacity n/id value weight", ([4, 5], [7, 8], 9)),
        ("2\ntent 4 7\nrope 5 8\n9", "n/name weight value/capacity", ([7, 8], [4, 5], 9)),
        ("2,9\n4,7\n5,8", "n capacity/value weight", ([4, 5], [7, 8], 9)),
        ("9 2\n4 7\n5 8", None, ([4, 5], [7, 8], 9)),
        ("9.5\n2\n4 7\n5 8", None, ([4, 5], [7, 8], D("9.5"))),
        ("Weight,Value,Capacity (kg)\n4,7,9\n5,8,9", None, ([7, 8], [4, 5], 9)),
        ('{"knapsack": {"maxWeight": 9}, "items": [{"v": 7, "w": 4}]}', None, ([7], [4], 9)),
        (
            "# Gear\n\n**Capacity:** 9\n\n| Value | Weight |\n|:--|--:|\n| 7 | 4 |\n\nDone.",
            None,
            ([7], [4], 9),
        ),
        (
            'Name|Value|Weight\n-|-|-\n"a \\| b|**1,200.5**|4\nBudget||9',
            None,
            ([D("1200.5")], [4], 9),
        ),
        (
            "META\nkey;value\nbudget;9\nPROJECTS\nid;cost;score\n1;4;7\nVOTES\nid;age;vote\n1;30;1",
            None,
            ([7], [4], 9),
        ),
    ],
    ids=lambda x: repr(x)[:40],
)
def test_layouts_and_other_formats(text, layout, expected):
    assert instance(text, layout=layout) == expected


@pytest.mark.parametrize(
    "layout", ["value weight", "n/value", "n n/value weight", "n/value weight size"]
)
def test_a_wrong_layout(layout):
    with pytest.raises(InputError, match="--layout"):
        load("1\n1 1", layout=layout)


def test_the_account_says_what_was_read():
    text = "Gear\nBudget,9 kg\nItem,Value ($),Weight (g),Rank\na,1,2,7\nTotal,4,6,\nb,3,4,8"
    (listing,), _ = load(text, None, encoding="cp1250")
    assert attrs.asdict(listing.account) == {
        "format": "CSV",
        "encoding": "cp1250",
        "items": 2,
        "layout": None,
        "layout_guessed": False,
        "columns": {"value": "Value ($)", "weight": "Weight (g)", "name": "Item"},
        "units": {"value": "$", "weight": "g"},
        "capacity_from": "line 2",
        "rows_left_out": [{"line": 1, "as": "a title"}, {"line": 5, "as": "a total"}],
        "columns_left_out": ["Rank"],
        "hidden_sheets_left_out": [],
    }
    assert list(listing.lines) == [4, 6]


def test_a_long_file_is_the_same_across_its_chunks():
    rows = [(D(n % 977) / 8, D(n % 13) / 4) for n in range(45_000)]
    text = "name,value,weight\n" + "".join(f"x,{v},{w}\n" for v, w in rows)
    assert items(text + "Total,{},{}".format(*map(sum, zip(*rows, strict=True)))) == rows


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("value,weight,n (000)\n1,1,2", [2000]),
        ("value,weight,n\n1,1,2 pcs", [2]),
        ("name,value,weight,n\na,5,1,2\nb,3,1,3\nSubtotal,19,5,5\nc,1,1,4", [2, 3, 4]),
        ("value,weight,n (dozen)\n1,1,2", None),
        ("value,weight,n\n1,1,500 g", None),
        ("value,weight (kg),n,unit\n1,1,500,g", None),
    ],
)
def test_a_quantity_is_a_count(text, counts):
    if counts is None:
        with pytest.raises(InputError, match="the quantity is in"):
            load(text, quantity_column="n")
    else:
        assert list(load(text, quantity_column="n")[0][0].quantities) == counts


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("name,kind,value,weight\na,x,1,2\nb,x,,3\nc\nd,x,,\ne,x,4,5\nTotal,,5,10", [3, 4, 5]),
        ('[{"value": 1, "weight": 2}, {"value": 3}, {"value": 4, "weight": 5}]', [2]),
    ],
)
def test_incomplete_rows_are_skipped_on_request_and_listed(text, lines):
    with pytest.raises(
        InputError, match=r"no (value|weight): it is blank; add:\n  --skip-incomplete"
    ):
        load(text.replace("\nc\nd,x,,", ""))
    (listing,), _ = load(text, skip_incomplete=True)
    assert (list(listing.values), list(listing.weights)) == ([1, 4], [2, 5])
    left_out = listing.account.rows_left_out
    assert [row["line"] for row in left_out if row["as"] == "incomplete"] == lines
    assert len(listing.lines) == 2 and listing.lines[0] < lines[0] < listing.lines[1]


def test_a_guessed_code_page_is_one_with_headings_that_we_know():
    assert items("Nazwa;Wartość;Waga\nLina;4;1".encode("cp1250")) == [(4, 1)]
