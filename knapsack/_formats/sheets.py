"""The sheets of .xlsx and .ods files, as rows of text that mean what the cells show.

A number keeps all its digits, and gets the label of its format. OpenDocument's formats are put
into Excel's notation first, so that both take one path.
"""

import datetime
import io
import operator
import re
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cache, partial
from typing import Any, NamedTuple

from .._problem.floats import from_a_sheet
from .._problem.numbers import MOST_ITEMS
from . import units
from .listing import UNCALCULATED, Summed
from .numerals import without_mark

Rows = Iterator[tuple[int, list[str], bool]]  # each one's number, cells, and whether it is hidden
_CONDITION = re.compile(r"\[(<>|[<>]?=|[<>])([-.\d]+)\]")
_HOLDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_HOLDS |= {"=": operator.eq, "<>": operator.ne}
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]|\[[^]]*\]|[_*].')
_DIGITS = re.compile(r"(?i)general|[?#0]+/[?#\d]+|E[-+]|[?#0.,@%]")
_USUAL, _COLUMNS = "table:default-cell-style-name", 1000


class Sheet(NamedTuple):
    name: str
    hidden: bool
    rows: Callable[[], Rows]


def _section(code: str, number: float) -> str:
    """The part of a format whose condition holds. Those for signs and zero differ only in looks."""
    for section in re.findall(r'(?:"[^"]*"|\\.|[^;])+', code):
        test = _CONDITION.search(section)
        if not test or _HOLDS[test[1]](number, float(test[2])):
            return str(section)
    return ""


def _number(number: float, code: str) -> str:
    exact = Decimal(number if isinstance(number, int) else from_a_sheet(number))
    section = _section(code, number)
    digits = _LITERAL.sub("", section)
    label = "".join(map("".join, _LITERAL.findall(section))) + " " + _DIGITS.sub("", digits)
    label += " %" * digits.count("%")
    commas = min(len("".join(re.findall(r"(?<=[0#?]),+(?![0#?,])", digits))), 3)
    shown = units.measure_of(label)
    if commas and shown.scale == 1 and shown.dimension in (None, units.MONEY) and not shown.unknown:
        label += f" {('k', 'M', 'bn')[commas - 1]} {units.FORMATTED}"
    sign, figures, power = exact.as_tuple()
    text = without_mark(Decimal((sign, figures, int(power) + 2 * digits.count("%") - 3 * commas)))
    return f"{text} ({label.strip()})" if units.tokens_of(label) else text


def _marked(text: str, formula: str, row: int, column: int) -> str:
    """`Summed`, if *formula* uses several rows, all above this one, and this column among them."""
    cells = re.findall(r"\b([A-Z]{1,3})\$?(\d+)\b(?!\()", formula)
    rows = {int(number) for _, number in cells}
    columns = {sum((ord(c) - 64) * 26**k for k, c in enumerate(name[::-1])) for name, _ in cells}
    here = len(rows) > 1 and max(rows) < row and column in columns
    return Summed(text) if here and not re.search(r"!|\[[^.]", formula) else text


def _duration(seconds: float) -> str:
    return _number(round(seconds, 3), f'"s {units.FORMATTED}"')


def excel(data: bytes, archive: zipfile.ZipFile) -> list[Sheet]:
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    @cache
    def load(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    def cells_of(title: str, values: bool) -> Any:
        load(values)[title].reset_dimensions()  # some programs write wrong ones
        return load(values)[title].iter_rows()

    book = load(True)
    # A program that cannot calculate stores nothing, or stores 0 and asks for a calculation.
    asks = re.search(rb"fullCalcOnLoad=.(1|true)", archive.read("xl/workbook.xml"))

    def text(cell: Any, source: Any) -> str:
        value, code = cell.value, cell.number_format or ""
        empty = value is None and cell.data_type != "str"
        if source.data_type == "f" and (empty or (asks and value in (0, datetime.time()))):
            return UNCALCULATED
        dated = re.search("(?i)[dy]|^[^hs]*$", _LITERAL.sub("", code.replace("[h", "h[")))
        if isinstance(value, datetime.time | datetime.timedelta) or (cell.is_date and not dated):
            return "" if value is None else _duration(to_excel(value, book.epoch) * 86400)
        if isinstance(value, bool) or not isinstance(value, int | float):
            return "" if value is None else str(value)
        return _number(value, code)

    def rows(sheet: Any) -> Rows:
        xml = archive.read(sheet._worksheet_path)
        tags = re.findall(rb"<(?:\w+:)?row [^>]*hidden=.(?:1|true)[^>]*>", xml)
        hidden = {int(number) for tag in tags for number in re.findall(rb"\sr=.(\d+)", tag)}
        sources = cells_of(sheet.title, False) if re.search(rb"[<:]f[ >/]", xml) else None
        for number, cells in enumerate(cells_of(sheet.title, True), 1):
            texts = [*map(text, cells, written := next(sources) if sources else cells)]
            for at in [at for at, cell in enumerate(written) if cell.data_type == "f"]:
                formula = str(getattr(written[at].value, "text", written[at].value))
                texts[at] = _marked(texts[at], formula, number, at + 1)
            yield number, texts, number in hidden

    return [Sheet(s.title, s.sheet_state != "visible", partial(rows, s)) for s in book.worksheets]


def _get(element: Any, attribute: str) -> str:
    return "" if element is None else str(element.get_attribute_string(attribute) or "")


def _code(styles: dict[str, Any], name: str) -> str:
    """The number format of a cell's style, or of a style that it leads to."""
    if (style := styles.get(name)) is None:
        return ""
    if style.tag == "style:style":
        other = _get(style, "style:data-style-name") or _get(style, "style:parent-style-name")
        return _code(styles, other)
    cases, code = "", ""
    for part in style.children:
        if part.tag == "style:map":
            test = _get(part, "style:condition").removeprefix("value()").replace("!=", "<>")
            case = _code(styles, _get(part, "style:apply-style-name"))
            if test in (">0", ">=0"):
                return case
            cases += f"[{test}]{case};"
        elif part.tag in ("number:text", "number:currency-symbol"):
            shown = "".join("\\" + letter for letter in part.text)
            code += shown.replace("\\%", "%") if style.tag == "number:percentage-style" else shown
        elif part.tag == "number:number":
            code += "0" + "," * (_get(part, "number:display-factor").count("0") // 3)
    return cases + code


def _ods_text(cell: Any, code: str) -> str:
    kind, number = _get(cell, "office:value-type"), _get(cell, "office:value")
    text = "\n".join(paragraph.inner_text for paragraph in cell.get_elements("text:p"))
    if span := re.findall(r"([\d.]+)([DHMS])", time := _get(cell, "office:time-value")):
        seconds = sum(float(n) * {"D": 86400, "H": 3600, "M": 60, "S": 1}[unit] for n, unit in span)
        return _duration(-seconds if time.startswith("-") else seconds)
    if not number or kind not in ("float", "currency", "percentage"):
        return UNCALCULATED if _get(cell, "table:formula") and not (kind or text) else text
    if not code:  # it has no style, so its text must tell
        label = re.sub(r"\d[\d.,'\s]*(E[-+]?\d+)?", " ", text, count=1)
        code = "0%" if kind == "percentage" else '"{}"'.format(label.replace('"', "\u2033"))
    if not units.measure_of(code.replace("\\", "")).dimension and _get(cell, "office:currency"):
        code += f'" {_get(cell, "office:currency")}"'
    return _number(float(number), code)


def open_document(data: bytes) -> list[Sheet]:
    import odfdo

    document = odfdo.Document(io.BytesIO(data))
    roots = document.styles.root, document.content.root
    found = (style for root in roots for style in root.get_elements("*/*[@style:name]"))
    styles = {_get(style, "style:name"): style for style in found}
    code_of = cache(partial(_code, styles))

    def repeats(element: Any, what: str) -> int:
        return int(_get(element, f"table:number-{what}-repeated") or 1)

    def rows(table: Any) -> Rows:
        number = 1
        usual: list[str] = []  # the style of each column's cells
        for column in table.get_elements("descendant::table:table-column"):
            usual += [_get(column, _USUAL)] * min(repeats(column, "columns"), _COLUMNS)
        for row in table.get_elements("descendant::table:table-row"):
            cells: list[str] = []
            for cell in row.get_elements("table:table-cell|table:covered-table-cell"):
                own = _get(cell, "table:style-name") or _get(row, _USUAL)
                count = min(repeats(cell, "columns"), _COLUMNS)
                names = [own or name for name in usual[len(cells) : len(cells) + count]]
                names += [own] * (count - len(names))
                texts = {name: _ods_text(cell, code_of(name)) for name in set(names)}
                cells += map(texts.__getitem__, names)
                if formula := _get(cell, "table:formula"):
                    cells[-1] = _marked(cells[-1], formula, number, len(cells))
            while cells and not cells[-1]:
                cells.pop()
            count = repeats(row, "rows")
            hidden = _get(row, "table:visibility") not in ("", "visible")
            for copy in range(min(count, MOST_ITEMS + 2) if cells else 0):
                yield number + copy, cells, hidden
            number += count

    def sheet(table: Any) -> Sheet:
        style = styles.get(_get(table, "table:style-name"))
        hidden = style is not None and style.get_elements("*[@table:display='false']")
        return Sheet(_get(table, "table:name"), bool(hidden), partial(rows, table))

    return list(map(sheet, document.body.get_elements("table:table")))
