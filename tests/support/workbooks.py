"""The same sheets as .xlsx and as .ods.

A sheet or a row whose first text begins "~" is hidden, and so is a column whose first ends so.
"""

import io
import re
import zipfile
from datetime import timedelta
from functools import partial
from typing import NamedTuple
from xml.sax.saxutils import escape

import odfdo
import openpyxl
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter


class Shown(NamedTuple):
    """A number whose format adds a label, and may divide it by 1000 so many times."""

    number: float
    label: str = ""
    thousands: int = 0


class Struck(str):
    """Text with a line through it."""


class Calculated(NamedTuple):
    """A formula in Excel's notation, and its stored result."""

    formula: str
    number: float


def _hides_its_column(heading):
    return isinstance(heading, str) and heading.endswith("~")


def _is_hidden(first):
    return isinstance(first, str) and first.startswith("~")


def excel(sheets, formats=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if _is_hidden(name) else "visible"
        for y, row in enumerate(rows, 1):
            sheet.row_dimensions[y].hidden = bool(row) and _is_hidden(row[0])
            for x, content in enumerate(row, 1):
                if y == 1 and _hides_its_column(content):
                    sheet.column_dimensions[get_column_letter(x)].hidden = True
                if isinstance(content, Calculated):
                    content = f"{content.formula}@{content.number}"
                shown = isinstance(content, Shown)
                cell = sheet.cell(y, x, content.number if shown else content)
                if isinstance(content, Struck):
                    cell.font = Font(strike=True)
                if shown:
                    cell.number_format = f'0.0{"," * content.thousands}" {content.label}"'
        for cell, code in (formats or {}).items():
            sheet[cell].number_format = code
    book.save(file)
    store = partial(re.sub, rb"@([\d.]+)</f>(?:<v ?/>|<v></v>)", rb"</f><v>\1</v>")
    return rewritten(file.getvalue(), "xl/worksheets/sheet1.xml", store)


def rewritten(data, name, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return file.getvalue()


def _ods_cell(document, content, name):
    if isinstance(content, odfdo.Cell):
        return content
    if isinstance(content, str) and content.startswith("="):
        return odfdo.Cell(formula=f"of:{content}")
    if isinstance(content, Struck):
        line = '<style:text-properties style:text-line-through-style="solid"/>'
        _add_style(document, f'<style:style style:name="{name}">{line}</style:style>')
        return odfdo.Cell(str(content), style=name)
    if isinstance(content, Calculated):
        cells = r"\$?[A-Z]\$?\d+(:\$?[A-Z]\$?\d+)?"
        formula = re.sub(cells, lambda match: f"[.{match[0].replace(':', ':.')}]", content.formula)
        return odfdo.Cell(content.number, formula=f"of:{formula}")
    if isinstance(content, timedelta):
        time = f'office:value-type="time" office:time-value="PT0H0M{content.total_seconds()}S"'
        return odfdo.Element.from_tag(f"<table:table-cell {time}/>")
    if not isinstance(content, Shown):
        return odfdo.Cell(content)
    _add_style(
        document,
        f'<number:number-style style:name="N{name}">'
        f'<number:number number:display-factor="{1000**content.thousands}"/>'
        f"<number:text> {escape(content.label)}</number:text></number:number-style>",
    )
    _add_style(document, f'<style:style style:name="{name}" style:data-style-name="N{name}"/>')
    return odfdo.Cell(content.number, style=name)


def _add_style(document, xml):
    document.content.root.get_element("office:automatic-styles").append(odfdo.Element.from_tag(xml))


def open_document(sheets):
    document, file = odfdo.Document("spreadsheet"), io.BytesIO()
    document.body.clear()
    unseen = '<style:table-properties table:display="false"/>'
    _add_style(document, f'<style:style style:name="unseen">{unseen}</style:style>')
    for number, (name, rows) in enumerate(sheets.items()):
        table = odfdo.Table(name, style="unseen" if _is_hidden(name) else None)
        for y, cells in enumerate(rows):
            row = odfdo.Row()
            for x, content in enumerate(cells or [None]):
                row.append_cell(_ods_cell(document, content, f"c{number}x{x}y{y}"))
            if cells and _is_hidden(cells[0]):
                row.set_attribute("table:visibility", "filter")
            table.append_row(row)
        for x in [x for x, heading in enumerate(rows[0]) if _hides_its_column(heading)]:
            column = odfdo.Column()
            column.set_attribute("table:visibility", "collapse")
            table.set_column(x, column)
        document.body.append(table)
    document.save(file)
    return file.getvalue()
