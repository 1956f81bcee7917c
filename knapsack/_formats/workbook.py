"""Excel and OpenDocument workbooks. Each sheet with a table of items is an instance."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

import attrs

from .._problem.errors import InputError
from .._problem.numbers import MOST_ITEMS
from . import capacity, units
from .listing import Listing, Row, Source, quoted
from .numerals import without_mark
from .size import MOST_BYTES
from .table import TITLE_ROWS, Dialect, header_scores, read_table

Sheet = tuple[str, Callable[[], Iterator[Row]]]
_EXTRA = 'pip install ".[workbooks]" in the csplink checkout, or save the item list as CSV'


def _number(number: float | str, label: str) -> str:
    """With the 15 digits that a spreadsheet keeps, and the unit that its format shows."""
    exact = Decimal(number if isinstance(number, int) else f"{float(number):.15g}")
    if "%" in label:
        return without_mark(exact.scaleb(2)) + "%"
    text = without_mark(exact)
    return f"{text} {label}" if label and units.of_label(label) else text


def _excel_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.time):
        value = datetime.timedelta(hours=value.hour, minutes=value.minute, seconds=value.second)
    if isinstance(value, datetime.timedelta):
        return _number(value.total_seconds(), "s")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    positive = re.sub(r"[_*].|\[(?!\$)[^]]*\]", "", (cell.number_format or "").split(";")[0])
    shown = re.findall(r'"([^"]*)"|\[\$([^]-]*)[^]]*\]|\\(.)|([$€£¥%])', positive)
    label = "".join(map("".join, shown)).strip(" ()-")
    if re.search(r"[0#],+(?![0#])", positive):  # it shows thousands, but the number is whole
        label = "".join(re.findall("[$€£¥]", label))
    return _number(
        value / 100 if "%" in label and not any(s[3] == "%" for s in shown) else value, label
    )


def _excel_sheets(data: bytes) -> list[Sheet]:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs write wrong ones
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield number, list(map(_excel_text, cells))

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [(sheet.title, lambda sheet=sheet: rows(sheet)) for sheet in shown]  # type: ignore[misc]


def _ods_text(cell: Any) -> str:
    kind, number = (cell.get_attribute_string(f"office:{name}") for name in ("value-type", "value"))
    text = "\n".join(paragraph.inner_text for paragraph in cell.get_elements("text:p"))
    span = re.fullmatch(
        r"PT(\d+)H(\d+)M([\d.]+)S", cell.get_attribute_string("office:time-value") or ""
    )
    if span:
        return _number(3600 * int(span[1]) + 60 * int(span[2]) + float(span[3]), "s")
    if number is None or kind not in ("float", "currency", "percentage"):
        return text
    label = cell.get_attribute_string("office:currency") or re.sub(r"[-+\d\s.,'()]|E[-+]", "", text)
    if (measure := units.of_label(label)) is not None and (measure.scale != 1 or "%" in label):
        label = ""  # that is only how it is shown
    return _number(number, "%" if kind == "percentage" else label)


def _ods_sheets(data: bytes) -> list[Sheet]:
    import odfdo

    def repeats(element: Any, what: str) -> int:
        return int(element.get_attribute_string(f"table:number-{what}-repeated") or 1)

    def rows(table: Any) -> Iterator[Row]:
        number = 1
        for row in table.get_elements("descendant::table:table-row"):
            cells: list[str] = []
            for cell in row.get_elements("table:table-cell|table:covered-table-cell"):
                cells += [_ods_text(cell)] * min(repeats(cell, "columns"), 1000)
            while cells and not cells[-1]:
                cells.pop()
            count = repeats(row, "rows")
            for copy in range(min(count, MOST_ITEMS + 2) if cells else 0):
                yield number + copy, cells
            number += count

    tables = odfdo.Document(io.BytesIO(data)).body.get_elements("table:table")
    return [(t.get_attribute_string("table:name") or "", lambda t=t: rows(t)) for t in tables]  # type: ignore[misc]


def _sheets(data: bytes, source: Source) -> list[Sheet]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise source.error(None, "unpacked, the file is larger than 1 GB, which is the limit")
        ods = "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
    if not ods and "xl/workbook.xml" not in names:
        raise source.error(None, "this is a zip archive, not text; save the item list as CSV")
    try:
        return _ods_sheets(data) if ods else _excel_sheets(data)
    except ImportError:
        raise source.error(None, f"this is a workbook; to read it, {_EXTRA}") from None


def _read(data: bytes, source: Source) -> list[Listing]:
    sheets, found, stated = _sheets(data, source), [], None
    for name, rows in sheets:
        here = attrs.evolve(source, name=f"{source.name}, sheet {quoted(name)}", place="row")
        first = list(itertools.islice((r for r in rows() if any(map(str.strip, r[1]))), TITLE_ROWS))
        best = max(
            ((named, *rest) for named, _, *rest in header_scores(first, source)), default=None
        )
        if best is not None:
            found.append((best[0], name, rows, -best[2], here))
        for row in first if best is None or best[0] < 2 else ():
            if one := capacity.in_row(row, here, sure=True):
                stated = stated or attrs.evolve(
                    one, line=None, origin=f"sheet {name!r}, row {row[0]}"
                )
    if not found:
        raise source.error(None, "no items; expected a header with a value and a weight column")
    chosen = [entry for entry in found if entry[0] == 2] or [max(found, key=lambda entry: entry[0])]
    if others := [name for name, _ in sheets if name not in [entry[1] for entry in chosen]]:
        source.notice(None, f"no items were taken from the sheets {', '.join(map(quoted, others))}")
    listings = []
    for _, name, rows, position, here in chosen:
        listing = read_table(rows(), position, Dialect(f"sheet {name!r}", None), here, stated)
        listings.append(attrs.evolve(listing, title=name if len(chosen) > 1 else None))
    return listings


def read_workbook(data: bytes, source: Source) -> list[Listing]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that we have no use for
            return _read(data, source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise all sorts
        cause = f"this workbook or zip archive is damaged ({error}); save the item list as CSV"
        raise source.error(None, cause) from None
