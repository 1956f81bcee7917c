"""Text as rows of cells: CSV with any delimiter, and Markdown tables."""

import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress

from .._problem.errors import InputError
from .decoding import lines_of
from .listing import Listing, Row, Source
from .numerals import POINT
from .table import TITLE_ROWS, Dialect, header_scores, read_table

_DELIMITERS = ",;\t| "
_SEP = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_RULE = re.compile(r"^(?=.*\|)[ \t|]*:?-+:?[-:| \t]*$", re.MULTILINE)
_START = 200_000  # characters in which the header is looked for


def _csv_rows(text: str, delimiter: str, source: Source) -> Iterator[Row]:
    """Each with the line that it starts on."""
    lines = lines_of(text, keep_ends=True)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(line, f"a quotation mark is not matched ({error})") from None


def _markdown_rows(text: str) -> Iterator[Row]:
    for line, row in enumerate(lines_of(text), 1):
        if not _RULE.match(row):
            row = re.sub(r"(?<!\\)\|$", "", row.strip().removeprefix("|"))
            cells = re.split(r"(?<!\\)\|", row)
            yield line, [cell.replace("\\|", "|").strip().strip("*`").strip() for cell in cells]


def _first(rows: Iterator[Row]) -> list[Row]:
    found: list[Row] = []
    with suppress(InputError):
        filled = (row for row in rows if any(map(str.strip, row[1])))
        found += itertools.islice(filled, TITLE_ROWS)
    return found


def _find_header(text: str, source: Source) -> tuple[str, str, int, int]:
    """Return the text, its delimiter, which row is the header, and how many roles it names."""
    delimiters = _DELIMITERS
    if (sep := _SEP.match(text)) and sep[1] != '"':
        text, delimiters = "\n" + text[sep.end() :], sep[1]
    found = [
        ((named, delimiter != " ", *rest), delimiter)
        for delimiter in delimiters
        for named, leads, *rest in header_scores(
            _first(_csv_rows(text[:_START], delimiter, source)), source
        )
        if delimiter != " " or leads
    ]
    if not found:
        for _ in _csv_rows(text, delimiters[0], source):
            pass
        raise source.error(None, "no items; expected a header with a value and a weight column")
    score, delimiter = max(found, key=lambda candidate: candidate[0])
    return text, delimiter, -score[3], score[0]


def has_header(text: str, source: Source) -> bool:
    with suppress(InputError):
        return bool(re.search(r"[^\W\d]", text[:5000])) and _find_header(text, source)[3] == 2
    return False


def read_delimited(text: str, source: Source) -> Listing:
    if _RULE.search(text[:_START]):
        scores = header_scores(_first(_markdown_rows(text[:_START])), source)
        if best := max(((named, *rest) for named, _, *rest in scores), default=None):
            return read_table(
                _markdown_rows(text), -best[2], Dialect("Markdown", POINT, "|"), source
            )
    text, delimiter, position, _ = _find_header(text, source)
    dialect = Dialect("CSV", POINT if delimiter in ", " else None, delimiter)
    return read_table(_csv_rows(text, delimiter, source), position, dialect, source)
