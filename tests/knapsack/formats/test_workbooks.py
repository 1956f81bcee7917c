import re
import sys
from datetime import timedelta
from decimal import Decimal as D
from functools import partial

import odfdo
import pytest
from loading import instance, items, load
from readings import readings
from workbooks import Calculated, Shown, Struck, excel, open_document, rewritten

from knapsack import InputError
from knapsack._formats.answers import account_lines

GEAR = [
    ["Packing list"],
    [],
    [None, "Item", "Value", "Weight (kg)"],
    [None, "Café", 1.234, 0.1 + 0.2],
    [],
    [None, "Rope", "2,5", "500 g"],
    [None, "Total", 3.734, 0.8],
]
both = pytest.mark.parametrize("write", [excel, open_document])


@both
def test_a_sheet_is_read_as_its_csv_would_be(write):
    data = write({"Notes": [["Capacity", "700 g"]], "Gear": GEAR})
    assert instance(data) == ([D("1.234"), D("2.5")], [D("0.3"), D("0.5")], D("0.7"))
    (listing,), notices = load(data)
    assert (listing.names, list(listing.lines)) == (["Café", "Rope"], [4, 6])
    assert "'Notes'" in notices[0]


@both
def test_each_sheet_of_items_is_an_instance(write):
    assert [one.title for one in load(write({"a": GEAR, "b": GEAR}))[0]] == ["a", "b"]


@both
def test_an_error_names_its_sheet(write):
    with pytest.raises(InputError, match="sheet 'a', row 2: weight is not a number"):
        load(write({"a": [["value", "weight"], [1, "heavy"]]}))


PROFITS = {"a": [["Profit", "Cost"], [0.1, 2], [0.25, 500]]}


def test_a_unit_in_a_cell_s_format_counts():
    units = {"B2": '0.0 "kg"', "B3": '0" g"'}
    assert instance(excel(PROFITS, units), "900 g")[1] == [2000, 500]


def test_several_currencies_in_formats_are_refused():
    with pytest.raises(InputError, match="several currencies"):
        load(excel(PROFITS, {"B2": "[$€-407]0", "B3": '"$"#,##0.00_);[Red]("$"#,##0.00)'}))


def test_percentages_are_read_only_as_values_per_weight():
    percent = odfdo.Cell(0.1, cell_type="percentage"), odfdo.Cell(0.25, cell_type="percentage")
    rows = [["Profit", "Cost"], [percent[0], 2], [percent[1], 500]]
    for data in excel(PROFITS, {"A2": "0%", "A3": "0.0%"}), open_document({"a": rows}):
        with pytest.raises(InputError, match="--value-per-weight"):
            load(data)
        assert instance(data, 9, value_per_weight=True)[0] == [D("0.2"), 125]


@both
def test_a_damaged_workbook_is_refused(write):
    data = write({"a": GEAR})
    with pytest.raises(InputError, match="damaged"):
        load(data[: len(data) // 2])


@both
def test_a_missing_extra_is_named(write, monkeypatch):
    data = write({"a": GEAR})
    for library in "openpyxl", "odfdo":
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"\[workbooks\]"):
        load(data)


def table(*weights, heading="Weight"):
    return {"a": [["Value", heading], *([1, weight] for weight in weights)]}


@both
def test_a_formula_that_was_never_calculated_is_an_error(write):
    with pytest.raises(InputError, match="row 3: the weight is a formula that has not been calc"):
        load(write(table(1, "=B2*2")), skip_incomplete=True)


@pytest.mark.parametrize(("stored", "asks", "weight"), [(0, 1, None), (0, 0, 0), (2, 1, 2)])
def test_a_stored_0_is_believed_unless_the_file_asks_to_be_calculated(stored, asks, weight):
    data = rewritten(
        excel(table("=1+1")),
        "xl/worksheets/sheet1.xml",
        lambda xml: re.sub(b"<v ?/>|<v></v>", b"<v>%d</v>" % stored, xml),
    )
    data = rewritten(data, "xl/workbook.xml", lambda x: x.replace(b'Load="1', b'Load="%d' % asks))
    if weight is None:
        with pytest.raises(InputError, match="not been calculated"):
            load(data)
    else:
        assert instance(data, 9)[1] == [weight]


@both
def test_a_hidden_row_needs_an_option_and_a_hidden_sheet_is_left_out(write):
    rows = [["Item", "Value", "Weight"], ["a", 1, 1], ["~b", 2, 2], ["c", 5, 4]]
    data = write({"now": rows, "~old": rows})
    assert readings(data) == [[(1, 1), (5, 4)], [(1, 1), (2, 2), (5, 4)]]
    (listing,), _ = load(data, hidden_rows="skip")
    assert account_lines(listing)[1] == "left out row 3 as hidden; the hidden sheet '~old'"


@both
def test_a_hidden_column_is_not_chosen_unasked(write):
    data = write({"a": [["Value", "Weight~", "Packed size"], [5, 1, 2], [6, 3, 4]]})
    assert readings(data) == [[(5, 2), (6, 4)], [(5, 1), (6, 3)]]
    assert items(write({"a": [["Value", "Year~", "Weight"], [5, 1999, 2]]})) == [(5, 2)]


@both
def test_a_hidden_capacity_on_another_sheet_is_a_second_limit(write):
    data = write(table(1) | {"bags": [["Capacity", 3], ["~Budget", 5]]})
    with pytest.raises(InputError, match="each a limit"):
        load(data, None)
    assert instance(data, hidden_rows="skip")[2] == 3


THREE = [["Item", "Value", "Weight"], ["a", 6, 1], ["b", 9, 2], ["c", 4, 5]]


@both
@pytest.mark.parametrize(
    "formula",
    ["=SUM(B2:B4)", "=B2+$B$4", "=ROUND(AVERAGE(B2:B4),0)", "=SUBTOTAL(9,B2:B4)", "=SUM(B4)"],
)
def test_a_row_of_formulas_over_others_is_left_out(write, formula):
    row = ["My bag", Calculated(formula, 7), Calculated(re.sub(r"B(?=\$?\d)", "C", formula), 3)]
    assert items(write({"a": [*THREE, row]})) == [(6, 1), (9, 2), (4, 5)]


@both
def test_formulas_may_be_over_the_rows_below(write):
    row = ["My bag", Calculated("=SUM(B3:B5)", 19), Calculated("=SUM(C3:C5)", 8)]
    assert items(write({"a": [THREE[0], row, *THREE[1:]]})) == [(6, 1), (9, 2), (4, 5)]


@both
def test_a_row_with_other_formulas_is_an_item(write):
    row = ["d", Calculated("=B2*B3", 54), Calculated("=C4-C3", 3)]
    assert items(write({"a": [*THREE, row]}))[3:] == [(54, 3)]


@both
def test_a_bundle_whose_weight_alone_is_a_sum_is_in_doubt(write):
    data = write({"a": [*THREE, ["a with b", 20, Calculated("=C2+C3", 3)]]})
    assert [found[3:] for found in readings(data)] == [[], [(20, 3)]]


@both
def test_a_row_that_is_struck_through_needs_an_option(write):
    data = write({"a": [*THREE, [Struck("d"), 8, 3]]})
    assert [found[3:] for found in readings(data)] == [[], [(8, 3)]]


def test_a_row_with_no_height_is_hidden():
    flat = partial(re.sub, b'<row r="4"', b'<row ht="0" r="4"')
    data = rewritten(excel({"a": THREE}), "xl/worksheets/sheet1.xml", flat)
    assert [found[2:] for found in readings(data)] == [[], [(4, 5)]]


def repeating(what, count, rows):
    """An .ods in which each row, or cell, that begins with a 7 stands for so many."""
    tag = {"rows": b"<table:table-row", "columns": b"<table:table-cell"}[what]
    seven = rb'(?=>?(<table:table-cell)? [^>]*value="7")'
    attribute = b' table:number-%s-repeated="%d"' % (what.encode(), count)
    data = open_document({"a": rows})
    return rewritten(data, "content.xml", lambda xml: re.sub(tag + seven, tag + attribute, xml))


@pytest.mark.timeout(20)
def test_too_many_repeated_rows_are_refused_before_any_is_read():
    rows = [["Value", "Weight"], [7, 1], [7, 2]]
    assert items(repeating("rows", 2, rows)) == [(7, 1), (7, 1), (7, 2), (7, 2)]
    with pytest.raises(InputError, match="more than 20,000,000 rows"):
        load(repeating("rows", 15_000_000, rows))


def test_a_cell_may_be_repeated_across_a_wide_sheet():
    assert items(repeating("columns", 1200, [["Value", 7], ["Weight", 7]])) == [(7, 7)] * 1200


@both
@pytest.mark.parametrize(("sheet", "weight"), [("b", 2), ("2", 2), ("~c", 3)])
def test_one_sheet_is_read_though_another_is_bad(write, sheet, weight):
    sheets = {"~c": table(3)["a"], "a": table("heavy")["a"], "b": table(2)["a"]}
    with pytest.raises(InputError, match="--sheet"):
        load(write(sheets))
    assert instance(write(sheets), 9, sheet=sheet)[1] == [weight]


@both
def test_a_sheet_that_is_not_there(write):
    with pytest.raises(InputError, match="--sheet '2' is not among 'a'"):
        load(write(table(1)), sheet="2")


@both
def test_two_capacities_are_an_error(write):
    data = write(table(1) | {"bags": [["Capacity", 3], ["Capacity", 5]]})
    with pytest.raises(InputError, match=r"row 1.* and .*sheet 'bags', row 2"):
        load(data, None)
    assert instance(data, 4)[2] == 4


@both
def test_durations_keep_their_fractions_and_their_days(write):
    data = write(table(timedelta(seconds=30.9), timedelta(hours=36)))
    assert instance(data, "1 min")[1:] == ([D("30.9"), 129600], 60)
    with pytest.raises(InputError, match="--capacity '5 h'"):
        load(data, 5)


def test_a_clock_format_that_passes_24_hours():
    assert instance(excel(table(1.5, 0.25), {"B2": "h:mm", "B3": "h:mm"}), "1 s")[1] == [
        129600,
        21600,
    ]


@both
def test_a_number_that_is_a_name_prints_as_typed(write):
    rows = [["ID", "Value", "Weight"], [1.2, 1, 1], [2.25, 1, 1], [30, 1, 1]]
    assert load(write({"a": rows}))[0][0].names == ["1.2", "2.25", "30"]


@both
@pytest.mark.parametrize(
    ("heading", "cell", "capacity", "share"),
    [
        ("Cost ($000)", Shown(420_000, "", 1), "$840k", D("0.5")),
        ("Cost", Shown(420_000, "$", 1), "$840000", D("0.5")),
        ("Cost", Shown(4.2, "$M"), "$8400k", D("0.5")),
        ("Weight", Shown(4200, "kg", 1), "8.4 kg", D("0.5")),
        ("Weight (kg)", Shown(4200, "", 1), "8.4 kg", None),
        ("Cost", Shown(420_000, "", 1), "840", None),
    ],
)
def test_a_format_scales_once(write, heading, cell, capacity, share):
    data = write(table(cell, heading=heading))
    if share is None:
        with pytest.raises(InputError):
            load(data, capacity)
    else:
        _, (weight,), limit = instance(data, capacity)
        assert weight == share * limit


def test_a_format_with_a_condition():
    code = '[>=1000]0.0," kg";0" g"'
    assert instance(excel(table(4200, 300), {"B2": code, "B3": code}), "1 g")[1] == [4200, 300]


@both
def test_a_rate_in_a_format(write):
    data = write({"a": [["Price", "Weight (g)"], [Shown(20, "€/kg"), 500]]})
    with pytest.raises(InputError, match="--value-per-weight"):
        load(data)
    assert instance(data, 9, value_per_weight=True)[0] == [10]


def test_a_change_in_openpyxl_is_an_error_that_names_it(monkeypatch):
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

    honest = ReadOnlyWorksheet.__init__

    def renamed(sheet, *args):
        honest(sheet, *args)
        del sheet._worksheet_path

    monkeypatch.setattr(ReadOnlyWorksheet, "__init__", renamed)
    with pytest.raises(InputError, match="_worksheet_path"):
        load(excel({"Gear": GEAR}))


def test_a_workbook_with_a_password_is_called_that():
    sealed = b"\xd0\xcf\x11\xe0" + bytes(99) + "EncryptedPackage".encode("utf-16-le")
    manifest = "META-INF/manifest.xml"
    ods = rewritten(open_document(table(1)), manifest, lambda _: b"<manifest:encryption-data/>")
    for data in sealed, ods:
        with pytest.raises(InputError, match="has a password"):
            load(data)


@both
def test_a_subtotal_of_hidden_rows_is_no_item(write):
    rows = [["Item", "Value", "Weight"], ["~a", 1, 1], ["Food total", 1, 1], ["c", 3, 3]]
    with pytest.raises(InputError, match=r"row 3: this looks like a total"):
        load(write({"a": rows}), hidden_rows="skip")
