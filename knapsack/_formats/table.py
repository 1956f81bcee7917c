"""An item list in rows of cells, from whatever kind of file."""

import re
from collections.abc import Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple

import attrs

from . import capacity, headings, totals, units
from .capacity import Stated
from .cells import all_have_digits, has_digit
from .grid import Header, cell_at, filled, is_data, lined_up, turned
from .items import Items
from .listing import ALONG_ROWS, UNCALCULATED, Account, Hidden, Listing, Row, Rows, Source, Summed
from .numerals import is_number
from .totals import Label

TITLE_ROWS = 100  # how far down the header may be
_CHUNK = 500  # rows that are converted together; many more would keep the garbage collector busy
_UNIT_ROW: tuple[list[str], ...] = ([], ["unit"], ["units"], ["currency"], ["einheit"])


class Dialect(NamedTuple):
    account: Account  # which has the hidden rows, once all have been read
    usual_mark: str | None = None
    delimiter: str = ""
    hidden: Hidden = Hidden()


class _Reader:
    def __init__(self, header: Row, sample: list[Row], dialect: Dialect, source: Source) -> None:
        self._source, self._dialect = source, dialect
        self._line, self._header = header[0], [cell.strip() for cell in header[1]]
        samples = [[cell_at(cells, at) for _, cells in sample] for at in range(len(self._header))]
        self.columns = columns = headings.choose(self._header, samples, self._line, source)
        limits = (at for at in columns.spare if capacity.is_label(self._header[at]))
        self._capacity_column = next(limits, None) if source.capacity is None else None
        self._two = columns.numbers["value"], columns.numbers["weight"]
        by_number = [str(at + 1) for at in self._two] == [source.value_column, source.weight_column]
        self.headerless = by_number and self.numbers_in(self._header) > 0
        if self.headerless:
            columns = attrs.evolve(columns, header=[""] * len(samples))
        columns = attrs.evolve(columns, spare=sorted({*columns.spare} - {self._capacity_column}))
        self.items = Items(source, dialect.account, dialect.usual_mark, columns)
        self._sample = [cells for _, cells in sample]
        self._lines: list[int] = []
        self._rows: list[list[str]] = []
        self._notes: list[Row] = []  # rows of one text cell, which may be the last or a title
        self._previous = self._line  # the last line that was not empty
        self._gap = False  # before the notes

    def numbers_in(self, cells: Sequence[str]) -> int:
        return sum(is_number(cell_at(cells, at), any_label=True) for at in self._two)

    def state(self, stated: Stated) -> None:
        """Two are an error, but a mere "Limit" yields to a "Capacity" before it."""
        if (first := self.items.stated) is None or self._source.capacity is not None:
            self.items.stated = stated
        elif (first.text, first.label) != (stated.text, stated.label):
            if capacity.is_label(first.label, True) and not capacity.is_label(stated.label, True):
                return
            if first.origin == stated.origin:
                raise capacity.several(self._source, stated.line)
            cause = f"a capacity is given by {first.origin}, and another by {stated.origin}"
            raise self._source.error(stated.line, f"{cause}; choose with --capacity")

    def title_row(self, row: Row) -> None:
        (line, cells), source = row, self._source
        if (stated := capacity.in_row(row, source)) is not None:
            self.state(stated)
        elif self.numbers_in(cells) == 2 and totals.label_of(filled(cells)[0]) < Label.LIKE_TOTAL:
            cause = f"this looks like an item, above the header on {source.place} {self._line}"
            raise source.error(line, cause)
        else:
            self.items.account.leave_out(line, "a title")
            if scale := re.search(rf"\b[Ii]n\b.{{1,5}}?{headings.SCALE}", " ".join(cells)):
                self.items.scale_in_title = scale[0]

    def _are_items(self, rows: Sequence[list[str]]) -> bool:
        """Whether there is no doubt about any of them."""
        if self._notes or set(map(len, rows)) != {len(self._header)}:
            return False
        (value, weight), columns = self._two, list(zip(*rows, strict=True))
        comment = "\0#" in "\0".join(("", *columns[self.columns.left]))
        repeated = self._header[value] in columns[value]
        return not (comment or repeated) and all_have_digits(columns[value] + columns[weight])

    def _read_chunk(self, chunk: list[Row], rest: Rows) -> bool:
        """Return False if the table has ended."""
        lines, rows = zip(*chunk, strict=True)
        if self._are_items(rows):
            self._lines += lines
            self._rows += rows
            return True
        if len(chunk) == 1:
            return self._odd_row(lines[0], rows[0], rest)
        first, second = chunk[: len(chunk) // 2], chunk[len(chunk) // 2 :]
        return self._read_chunk(first, chain(second, rest)) and self._read_chunk(second, rest)

    def read(self, rows: Rows) -> None:
        while (chunk := list(islice(rows, _CHUNK))) and self._read_chunk(chunk, rows):
            if len(self._rows) >= _CHUNK:
                self._flush()
        if not self._gap:
            self._keep()
        for line, _ in self._notes:
            self.items.account.leave_out(line, "a note")
        self._flush()

    def _keep(self, *rows: Row) -> None:
        """Any notes above were items without their numbers, and will be refused as such."""
        for line, cells in (*self._notes, *rows):
            self._lines.append(line)
            self._rows.append(cells + [""] * (len(self._header) - len(cells)))
        self._notes.clear()

    def _odd_row(self, line: int, cells: list[str], rest: Rows) -> bool:
        """Return False if the table has ended."""
        source, texts, numbers = self._source, filled(cells), self.numbers_in(cells)
        if not texts:
            return True
        above = max([self._previous, *self._lines[-1:], *self.items.lines[-1:]])
        self._previous, leave_out = line, self.items.account.leave_out
        started = bool(self._lines or self.items.lines)
        if not numbers and texts == filled(self._header):
            for note, _ in self._notes:
                leave_out(note, "a title")
            self._notes.clear()
            leave_out(line, "the header again")
        elif texts[0][0] == "#" and not (numbers or capacity.in_row((line, cells), source)):
            leave_out(line, "a comment")
        elif numbers < 2 and (stated := capacity.in_row((line, cells), source, sure=True)):
            self.state(stated)
            unless = " (which --capacity overrides)" * (source.capacity is not None)
            source.notice(line, f"taken as the capacity{unless}, not as an item")
        elif started and self._is_beside(cells):
            leave_out(line, "no item")
        elif not started and self._take_units(cells):
            source.notice(line, "left out as a row of units")
            leave_out(line, "units")
        elif started and len(texts) == 1 and not is_number(texts[0]):
            self._gap = self._gap if self._notes else line > above + 1
            self._notes.append((line, cells))
        elif started and self._ends_here(cells, line > above + 1):
            self._other_tables((line, cells), rest)
            return False
        else:
            self._check_width(line, cells)
            self._keep((line, cells))
        return True

    def _is_beside(self, cells: list[str]) -> bool:
        """Whether it has only numbers, in columns that are not used."""
        columns = self.columns
        used = {columns.left, columns.name, self._capacity_column, *columns.numbers.values()}
        unused = not any(cell_at(cells, at) for at in used if at is not None)
        return unused and all(text == UNCALCULATED or is_number(text) for text in filled(cells))

    def _ends_here(self, cells: list[str], gap: bool) -> bool:
        """A row of words heads another table if a title or a gap sets it off, and it is no item."""
        incomplete = self._source.skip_incomplete and not all(cell_at(cells, k) for k in self._two)
        if incomplete or not (gap or self._notes) or any(map(is_number, filled(cells[:200]))):
            return False
        stripped = [cell.strip() for cell in cells]
        ours, theirs = (max(k for k, c in enumerate(row) if c) for row in (self._header, stripped))
        named = headings.roles_named(stripped[: theirs + 1], self._source)
        return bool(self._notes or theirs != ours or named)

    def _other_tables(self, header: Row, rest: Rows) -> None:
        source, first = self._source, [*self._notes, header][0][0]
        self._notes.clear()
        for row in chain([header], rest):
            cells = [cell.strip() for cell in row[1][:200]]
            if not has_digit("".join(cells)) and headings.roles_named(cells, source) == 2:
                cause = f"a second table of items begins here, after the one on {source.place}"
                raise source.error(row[0], f"{cause} {self._line}; give each a file of its own")
            labelled = not has_digit(cell_at(cells, self.columns.left))
            if labelled and (stated := capacity.in_row(row, source, sure=True)):
                self.state(stated)
        source.notice(first, "another table begins here, and is left out")
        self.items.account.leave_out(first, "another table, to the end")

    def _take_units(self, cells: list[str]) -> bool:
        """A row such as ", EUR, kg". With a name, it would be an item that lacks its numbers."""
        found = {role: cell_at(cells, at) for role, at in self.columns.numbers.items()}
        name = "" if self.columns.name is None else cell_at(cells, self.columns.name)
        known = any(map(units.is_known, found.values()))
        numbers = any(is_number(t, True) and units.measure_of(t).scale == 1 for t in found.values())
        if headings.words_of(name) not in _UNIT_ROW or numbers or not known:
            return False
        for role, text in found.items():
            if text:
                self.items.headings[role] += f" ({text.strip('()[]')})"
        return True

    def _check_width(self, line: int, cells: list[str]) -> None:
        """A cell too many means that a delimiter slipped into a number or a name."""
        width, delimiter = len(self._header), self._dialect.delimiter
        if len(cells) <= width or not delimiter:
            return
        # It may also have pushed a number into a last column that is otherwise empty or text.
        others = self._rows[-20:] or [row for row in self._sample if len(row) >= width]
        lasts = (row[width - 1].strip() for row in others if len(row) != len(cells))
        shifted = is_number(cell_at(cells, width - 1)) and not all(map(is_number, lasts))
        if shifted or filled(cells[width:]):
            cause = f"{len(cells)} cells, but the header has {width}"
            remedy = f"put quotes round any name or number with {delimiter!r} in it"
            raise self._source.error(line, f"{cause}; {remedy}")

    def _flush(self) -> None:
        lines, rows, start = self._lines, self._rows, len(self.items.lines)
        self._lines, self._rows = [], []
        if not rows:
            return
        self.items.add(lines, lambda at: list(map(str.strip, map(itemgetter(at), rows))))
        labels = self.items.labels.rows
        for at in () if self._dialect.delimiter else self._two:
            summed = (k for k, row in enumerate(rows, start) if type(row[at]) is Summed)
            labels |= dict.fromkeys(summed, Label.FORMULA)
        if (column := self._capacity_column) is not None:
            heading = self._header[column]
            for k, row in enumerate(rows):
                if (text := row[column].strip()) and start + k not in labels:
                    self.state(Stated(text, heading, lines[k], f"the column {heading!r}"))


def read_table(
    rows: Rows, best: Header, dialect: Dialect, source: Source, more: Sequence[Stated] = ()
) -> Listing:
    """Other sheets may state *more* capacities."""
    if best.across:
        columns, stated = turned(rows, source)
        source.notice(None, "the items run along rows, so each column is taken as one")
        dialect.account.format += ALONG_ROWS
        dialect, source = dialect._replace(delimiter=""), attrs.evolve(source, place="column")
        rows, more = iter(columns), [*(attrs.evolve(one, line=None) for one in stated), *more]
    position = -best.above  # among the rows that are not empty
    start = list(islice((row for row in rows if filled(row[1])), position + 51))
    above, header, sample = start[:position], start[position], start[position + 1 :]
    cells = [cell.strip() for cell in header[1]]
    if is_data(cells) and headings.roles_named(cells, source) < 2:
        raise source.error(header[0], headings.no_header(cells, [row[1] for row in sample]))
    if dialect.delimiter:
        header = header[0], lined_up(header, sample, dialect.delimiter, source)
    reader = _Reader(header, sample, dialect, source)
    for row in above:
        reader.title_row(row)
    reader.read(chain([header] * reader.headerless, sample, rows))
    for one in more:
        reader.state(one)
    listing = reader.items.finish()
    if reader.headerless and len(cells) == 2 and str(len(listing.values) - 1) in cells:
        order = "n capacity" if cells[0] == str(len(listing.values) - 1) else "capacity n"
        doubt = f"taken as an item, but it looks like {order!r}"
        source.notice(header[0], f"{doubt}; if so, use --layout")
    return listing
