"""The shape of a table: where its header is, which way it runs, and whether its rows line up."""

import re
from collections.abc import Sequence
from itertools import permutations, zip_longest
from typing import NamedTuple

from .._problem.errors import InputError
from . import capacity, headings
from .columns import readings
from .listing import Row, Rows, Source
from .numerals import is_number

_REMARK = re.compile(r"(?i)\W*((notes?|comments?|remarks?|description|take|chosen|selected)\W*)?")


def cell_at(cells: Sequence[str], at: int) -> str:
    return cells[at].strip() if at < len(cells) else ""


def filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def is_data(cells: Sequence[str]) -> bool:
    return sum(map(is_number, cells[:200])) >= 2


class Header(NamedTuple):
    """How well a row would do as the header. The greater is the better."""

    named: int  # of the value and the weight
    wordy: bool  # and data follows at once
    above: int  # its position, negated
    alike: int  # how many rows below are as wide
    across: bool = False  # the headings are down the side, and the items run along the rows


def best_header(rows: Sequence[Row], source: Source, must_lead: bool = False) -> Header | None:
    """With *must_lead*, data has to follow it at once."""
    found = []
    for position, (_, cells) in enumerate(rows):
        below = [row for _, row in rows[position + 1 : position + 6]]
        data = list(filter(is_data, below))
        leads = data[0] is below[0] if data else False
        if len(cells) > 1 and (leads or not (below and must_lead)):
            numbers = sum(map(is_number, cells[:200]))  # among which a lone P or W is data too
            words = [c.strip() * (not numbers or len(c.strip()) > 1) for c in cells[:200]]
            named = headings.roles_named(words, source)
            named *= named == 2 or numbers < 2
            alike = sum(len(row) == len(cells) for row in data)
            found.append(Header(named, leads and not numbers, -position, alike))
    best = max(found, default=None)
    side = [first for _, row in rows if is_data(row) and not is_number(first := filled(row)[0])]
    across = headings.roles_named(side, source) == 2 <= len(side) and not source.by_number
    return Header(2, True, 0, 0, True) if across and (best is None or best.named < 2) else best


def turned(rows: Rows, source: Source) -> tuple[list[Row], list[int], list[capacity.Stated]]:
    """The columns as rows, the line that each new column was, and the limits that were stated."""
    kept, stated = {}, []
    for line, cells in rows:
        if one := capacity.limit_in((line, cells), source):
            stated.append(one)
        elif len(filled(cells)) > 1:
            kept[line] = cells
        if not one and len(filled(cells)) < 3 and not headings.roles_named(cells, source):
            stated += capacity.amounts_in((line, cells), source)
    columns = map(list, zip_longest(*kept.values(), fillvalue=""))
    return list(enumerate(columns, 1)), list(kept), stated


def by_number(line: int, cause: str, row: Sequence[str], source: Source) -> InputError:
    """A refusal that offers the numbers of this row, by their places."""
    numbers = [at for at, cell in enumerate(row[:200]) if is_number(cell)]
    numbers = numbers[len(numbers) > 2 and row[0] in ("0", "1") :]  # the rows are numbered
    return source.doubt(line, cause, readings(permutations(numbers, 2), [""] * len(row), row))


def no_header(first: Row, below: Sequence[Row], source: Source) -> InputError:
    """What to say of a table that starts with numbers."""
    line, cells = first
    widths = {len(row) for _, row in (first, *below)}
    if len(widths) > 1 and max(widths) > 3 and all(map(is_number, filter(None, cells))):
        return source.error(line, f"no header; {headings.SEVERAL}")
    if len(widths) > 1 or (len(cells) == 2 and (str(len(below)) in cells or len(below) >= 50)):
        remedy = "add one, or say what the first line and the others hold with --layout"
        return source.error(line, f"no header; {remedy}")
    return by_number(line, "no header", cells, source)


def lined_up(header: Row, sample: Sequence[Row], delimiter: str, source: Source) -> list[str]:
    """The header, with a heading over each cell. Rows that may have shifted are refused."""
    line, cells = header
    rows = [row for _, row in sample if is_data(row)]
    if cells[0].strip() == "#" and all(len(row) < len(cells) for row in rows):
        cells = cells[1:]  # it makes the header a comment
    firsts = [row[0] for row in rows]
    counts = firsts in ([str(n + start) for n in range(len(rows))] for start in (0, 1))
    if rows and all(len(row) == len(cells) + 1 and row[-1].strip() for row in rows):
        labels = counts or not (any(map(is_number, firsts)) or headings.has_name(cells))
        return ["", *cells] if labels else cells  # R writes its rows' labels under no heading
    short = [row for row in rows if not all(map(_REMARK.fullmatch, cells[len(row) :]))]
    if short and (delimiter == " " or len(short) == len(rows)) and not source.by_number:
        cause = f"the header has {len(cells)} cells, but rows have {len(short[0])}"
        raise by_number(line, cause, short[0], source)
    return cells
