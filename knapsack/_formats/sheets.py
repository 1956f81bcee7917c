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
from .listing import UNCALCULATED, Hidden, Rows, Summed
from .numerals import without_mark

_CONDITION = re.compile(r"\[(<>|[<>]?=|[<>])([-.\d]+)\]")
_HOLDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_HOLDS |= {"=": operator.eq, "<>": operator.ne}
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]|\[[^]]*\]|[_*].')
_DIGITS = re.compile(r"(?i)general|[?#0]+/[?#\d]+|E[-+]|[?#0.,@%]")
_USUAL = "table:default-cell-style-name"
_STRUCK = "# "  # a row whose first cell is struck through counts as commented out
_COLUMNS = 16384  # the most that a sheet can have
_CELL = re.compile(r"\b([A-Z]{1,3})\$?(\d+)\b(?!\()")
_AGGREGATE = re.compile(r"(?i)\b(SUM|SUBTOTAL|AGGREGATE|AVERAGE|MEDIAN|MIN|MAX|COUNT)\w*\(")
_ADDITION = re.compile(r"(of:)?=[+\s()\[\].$]*")  # what is left of =B2+B3 without its cells


class Sheet(NamedTuple):
    name: str
    hidden: bool
    rows: Callable[[Hidden], Rows]  # which notes what is hidden as it goes


class TooManyRows(Exception):
    pass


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


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def _marked(text: str, formula: str, row: int, column: int) -> str:
    """`Summed`, if *formula* adds up or averages other rows of this column, on this sheet."""
    if re.search(r"!|\[\$?[^].]+\.\$?[A-Z]+\$?\d", formula):
        return text
    if re.fullmatch(r"=SUBTOTAL\(\d+,[^[]*\[[^]@]+\]\)", formula):  # an Excel table's total row
        return Summed(text)
    cells = _CELL.findall(formula)
    rows = {int(number) for letters, number in cells if _column(letters) == column}
    over = _AGGREGATE.search(formula) or _ADDITION.fullmatch(_CELL.sub("", formula))
    several = len(rows) > 1 or (rows and re.match(r"(of:)?=SU[MB]", formula))
    return Summed(text) if over and several and not min(rows) <= row <= max(rows) else text


def _duration(seconds: float) -> str:
    return _number(round(seconds, 3), f'"s {units.FORMATTED}"')


def _hidden_tags(xml: bytes, name: bytes) -> Iterator[dict[bytes, bytes]]:
    """The attributes of the rows or columns that are hidden, or have no height or width."""
    unseen = rb"""\s(?:hidden=.(?:1|true)|(?:ht|width)=.0(?:\.0*)?["'])"""
    for tag in re.findall(rb"<(?:\w+:)?%s(?=\s)[^>]*%s[^>]*>" % (name, unseen), xml):
        yield dict(re.findall(rb"(\w+)=.(\d+)", tag))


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

    def rows(sheet: Any, hidden: Hidden) -> Rows:
        xml = archive.read(sheet._worksheet_path)
        hidden.rows.update(int(tag[b"r"]) for tag in _hidden_tags(xml, b"row"))
        for tag in _hidden_tags(xml, b"col"):
            hidden.columns.update(range(int(tag[b"min"]) - 1, min(int(tag[b"max"]), _COLUMNS)))
        sources = cells_of(sheet.title, False) if re.search(rb"[<:]f[ >/]", xml) else None
        for number, cells in enumerate(cells_of(sheet.title, True), 1):
            texts = [*map(text, cells, written := next(sources) if sources else cells)]
            for at in [at for at, cell in enumerate(written) if cell.data_type == "f"]:
                formula = str(getattr(written[at].value, "text", written[at].value))
                texts[at] = _marked(texts[at], formula, number, at + 1)
            first = next((at for at, text in enumerate(texts) if text), None)
            if first is not None and (font := cells[first].font) and font.strike:
                texts[first] = _STRUCK + texts[first]
            yield number, texts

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

    @cache
    def is_struck(name: str) -> bool:
        struck = "*[@style:text-line-through-style!='none']"
        return name in styles and bool(styles[name].get_elements(struck))

    def is_hidden(element: Any) -> bool:
        folded = element.get_elements("ancestor::*[@table:display='false']")
        return bool(folded) or _get(element, "table:visibility") not in ("", "visible")

    def cells_of(row: Any, number: int, usual: list[str]) -> list[str]:
        cells: list[str] = []
        start = 0  # empty cells are added only when a full one follows
        for cell in row.get_elements("table:table-cell|table:covered-table-cell"):
            own = _get(cell, "table:style-name") or _get(row, _USUAL)
            count = min(repeats(cell, "columns"), _COLUMNS - start)
            if count and (
                cell.children or _get(cell, "office:value-type") or _get(cell, "table:formula")
            ):
                names = [own or name for name in usual[start : start + count]]
                names += [own] * (count - len(names))
                texts = {name: _ods_text(cell, code_of(name)) for name in set(names)}
                if not cells and is_struck(names[0]):
                    texts[names[0]] = _STRUCK + texts[names[0]]
                cells += [""] * (start - len(cells)) + [texts[name] for name in names]
                if formula := _get(cell, "table:formula"):
                    cells[-1] = _marked(cells[-1], formula, number, len(cells))
            start += count
        return cells if any(cells) else []

    def rows(table: Any, hidden: Hidden) -> Rows:
        usual: list[str] = []  # the style of each column's cells
        for column in table.get_elements("descendant::table:table-column"):
            count = min(repeats(column, "columns"), _COLUMNS - len(usual))
            hidden.columns.update(range(len(usual), len(usual) + count * is_hidden(column)))
            usual += [_get(column, _USUAL)] * count
        repeated = table.get_elements("descendant::table:table-row[@table:number-rows-repeated]")
        if sum(repeats(row, "rows") for row in repeated if cells_of(row, 0, usual)) > MOST_ITEMS:
            raise TooManyRows
        number = 1
        for row in table.get_elements("descendant::table:table-row"):
            cells, count = cells_of(row, number, usual), repeats(row, "rows")
            unseen = bool(cells) and is_hidden(row)
            for copy in range(number, number + count) if cells else ():
                if unseen:
                    hidden.rows.add(copy)
                yield copy, cells
            number += count

    def sheet(table: Any) -> Sheet:
        style = styles.get(_get(table, "table:style-name"))
        hidden = style is not None and style.get_elements("*[@table:display='false']")
        return Sheet(_get(table, "table:name"), bool(hidden), partial(rows, table))

    return list(map(sheet, document.body.get_elements("table:table")))
