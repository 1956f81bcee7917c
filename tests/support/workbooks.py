"""The same sheets as .xlsx and as .ods. A sheet or a row whose first text begins "~" is hidden."""

import io
from datetime import timedelta
from typing import NamedTuple
from xml.sax.saxutils import escape

import odfdo
import openpyxl


class Shown(NamedTuple):
    """A number whose format adds a label, and may divide it by 1000 so many times."""

    number: float
    label: str = ""
    thousands: int = 0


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
                shown = isinstance(content, Shown)
                cell = sheet.cell(y, x, content.number if shown else content)
                if shown:
                    cell.number_format = f'0.0{"," * content.thousands}" {content.label}"'
        for cell, code in (formats or {}).items():
            sheet[cell].number_format = code
    book.save(file)
    return file.getvalue()


def _ods_cell(document, content, name):
    if isinstance(content, odfdo.Cell):
        return content
    if isinstance(content, str) and content.startswith("="):
        return odfdo.Cell(formula=f"of:{content}")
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
        document.body.append(table)
    document.save(file)
    return file.getvalue()
