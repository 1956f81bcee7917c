"""Text as rows of cells: CSV with any delimiter, and Markdown tables."""

import csv
import itertools
import re
from contextlib import suppress

from .._problem.errors import InputError
from .decoding import lines_of
from .grid import Header, best_header
from .listing import Account, Listing, Row, Rows, Source
from .numerals import POINT
from .table import TITLE_ROWS, Dialect, read_table

_DELIMITERS = ",;\t| "
_SEP = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_RULE = re.compile(r"^(?=.*\|)[ \t|]*:?-+:?[-:| \t]*$", re.MULTILINE)
_UNDERLINES = re.compile(r"^ *--+( +--+)+ *$", re.MULTILINE)
_START = 200_000  # characters in which the header is looked for, if they hold ten lines


def _csv_rows(text: str, delimiter: str, source: Source) -> Rows:
    """Each with the line that it starts on."""
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, [*filter(None, cells)] if source.ragged_rows == "close" else cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(line, f"a quotation mark is not matched ({error})") from None


def _markdown_rows(text: str) -> Rows:
    for line, row in enumerate(lines_of(text), 1):
        if not _RULE.match(row):
            row = re.sub(r"(?<!\\)\|$", "", row.strip().removeprefix("|"))
            cells = re.split(r"(?<!\\)\|", row)
            yield line, [cell.replace("\\|", "|").strip().strip("*`").strip() for cell in cells]


def _aligned_rows(text: str, underlines: str) -> Rows:
    """Each run of dashes marks a column. A line with a word across two is split at spaces."""
    cuts = [run.start() for run in re.finditer("-+", underlines)][1:]
    for line, row in enumerate(lines_of(text), 1):
        if _UNDERLINES.match(row):
            continue
        if any(row[cut - 1 : cut].strip() for cut in cuts):
            yield line, row.split()
        else:
            yield line, [row[a:b].strip() for a, b in itertools.pairwise([0, *cuts, None])]


def _header(rows: Rows, source: Source, must_lead: bool = False) -> Header | None:
    first: list[Row] = []
    with suppress(InputError):
        first += itertools.islice((row for row in rows if any(map(str.strip, row[1]))), TITLE_ROWS)
    return best_header(first, source, must_lead)


def read_delimited(text: str, source: Source) -> Listing:
    """The delimiter is the one that gives the best header."""
    delimiters = _DELIMITERS
    if (sep := _SEP.match(text)) and sep[1] != '"':
        text, delimiters = "\n" + text[sep.end() :], sep[1]
    start = text[: max(_START, sum(map(len, itertools.islice(lines_of(text), 10))) + 10)]
    if _RULE.search(start) and (header := _header(_markdown_rows(start), source)):
        dialect = Dialect(Account("Markdown"), None, "|")
        return read_table(_markdown_rows(text), header, dialect, source)
    tried = ((d, _header(_csv_rows(start, d, source), source, d == " ")) for d in delimiters)
    if not (found := [(delimiter, header) for delimiter, header in tried if header]):
        for _ in _csv_rows(text, delimiters[0], source):
            pass  # an unmatched quotation mark would be the better thing to report
        raise source.error(None, "no items; expected a header with a value and a weight column")
    delimiter, header = max(found, key=lambda one: (one[1].named, one[0] != " ", one[1]))
    dialect = Dialect(Account("CSV"), POINT if delimiter in ", " else None, delimiter)
    rule = _UNDERLINES.search(start) if delimiter == " " else None
    if rule and (aligned := _header(_aligned_rows(start, rule[0]), source)):
        return read_table(_aligned_rows(text, rule[0]), aligned, dialect, source)
    return read_table(_csv_rows(text, delimiter, source), header, dialect, source)
