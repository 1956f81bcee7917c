import io
import sys
from decimal import Decimal as D

import odfdo
import openpyxl
import pytest
from loading import instance, load

from knapsack import InputError


def excel(sheets, formats=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell, spec in (formats or {}).items():
            sheet[cell].number_format = spec
    book.save(file)
    return file.getvalue()


def open_document(sheets):
    document, file = odfdo.Document("spreadsheet"), io.BytesIO()
    document.body.clear()
    for name, rows in sheets.items():
        table = odfdo.Table(name)
        for y, row in enumerate(rows):
            for x, cell in enumerate(row):
                table.set_cell((x, y), cell if isinstance(cell, odfdo.Cell) else odfdo.Cell(cell))
        document.body.append(table)
    document.save(file)
    return file.getvalue()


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
