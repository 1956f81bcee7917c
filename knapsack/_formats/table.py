"""An item list in rows of cells, from whatever kind of file."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter

import attrs

from . import capacity, headings, totals, units
from .capacity import Stated
from .cells import all_have_digits, has_digit
from .grid import Header, cell_at, filled, lined_up, turned
from .items import Items
from .listing import ALONG_ROWS, UNCALCULATED, Account, Listing, Row, Source, Summed
from .numerals import is_number
from .totals import Label

TITLE_ROWS = 100  # how far down the header may be
_CHUNK = 500  # rows that are converted together; many more would keep the garbage collector busy
_ROLES = "value", "weight"
_UNIT_ROW: tuple[list[str], ...] = ([], ["unit"], ["units"], ["currency"], ["einheit"])


def _is_wordy(cells: Sequence[str]) -> bool:
    return len(texts := filled(cells[:200])) > 1 and not any(map(is_number, texts))


def _times(cell: str) -> int:
    """How often a cell in a column such as "Take" says that its row is taken."""
    if cell.isdecimal() and len(cell) < 9:
        return int(cell)
    return bool(re.fullmatch(r"(?i)x|y|yes|true|1[.,]0+", cell))


@attrs.frozen
class Dialect:
    format: str
    usual_mark: str | None
    delimiter: str = ""
    hidden: Sequence[int] = ()  # the rows that are passed over, once all have been read


class _Reader:
    def __init__(self, header: Row, sample: list[Row], dialect: Dialect, source: Source) -> None:
        self._source, self._dialect = source, dialect
        self._line, self._header = header[0], [cell.strip() for cell in header[1]]
        self.items = Items(source, Account(dialect.format), dialect.usual_mark)
        samples = [[cell_at(cells, at) for _, cells in sample] for at in range(len(self._header))]
        self.columns = headings.choose(self._header, samples, self._line, source)
        self.items.may_have_totals, self.items.heading_line = True, self._line
        if any(headings.counts_items(self._header[at]) for at in self.columns.spare):
            self.items.doubt = "say by what it is weighted with --quantity-column"
        self._left = next(k for k, cells in enumerate(samples) if self._header[k] or any(cells))
        limits = (at for at in self.columns.spare if capacity.is_label(self._header[at]))
        self._capacity_column = next(limits, None) if source.capacity is None else None
        self._sample = [cells for _, cells in sample]
        self._capacities: dict[str, int] = {}
        self._lines: list[int] = []
        self._rows: list[list[str]] = []
        self._notes: list[Row] = []  # rows of one text cell, which may be the last or a title
        self._previous = self._line  # the last line that was not empty
        self._gap = False  # before the notes
        self._any_name = any(samples[self.columns.name]) if self.columns.name is not None else False
        if self.columns.name is not None:
            self.items.names = []

    def numbers_in(self, cells: Sequence[str]) -> int:
        return sum(is_number(text, any_label=True) for text in self._two(cells))

    def _two(self, cells: Sequence[str]) -> list[str]:
        return [cell_at(cells, self.columns.numbers[role]) for role in _ROLES]

    def describe(self, headerless: bool) -> None:
        account, columns = self.items.account, self.columns

        def name(at: int) -> str:
            return f"column {at + 1}" if headerless or not self._header[at] else self._header[at]

        chosen = columns.numbers | ({} if columns.name is None else {"name": columns.name})
        account.columns = {role: name(at) for role, at in chosen.items()}
        account.columns_left_out = [name(at) for at in columns.spare if at != self._capacity_column]
        for role, at in columns.numbers.items():
            self.items.headings[role] = "" if headerless else self._header[at]

    def state(self, stated: Stated) -> None:
        """Two are an error, but a mere "Limit" yields to a "Capacity" before it."""
        if (first := self.items.stated) is None or self._source.capacity is not None:
            self.items.stated = stated
            return
        yields = capacity.is_label(first.label, True) and not capacity.is_label(stated.label, True)
        if not yields and (first.text, first.label) != (stated.text, stated.label):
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
        value, weight = self.columns.numbers["value"], self.columns.numbers["weight"]
        columns = list(zip(*rows, strict=True))
        return (
            all_have_digits(columns[value] + columns[weight])
            and self._header[value] not in columns[value]
            and "\0#" not in "\0".join(("", *columns[self._left]))
        )

    def _read_chunk(self, chunk: list[Row], rest: Iterator[Row]) -> bool:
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

    def read(self, rows: Iterator[Row]) -> None:
        while (chunk := list(islice(rows, _CHUNK))) and self._read_chunk(chunk, rows):
            if len(self._rows) >= _CHUNK:
                self._flush()
        if self._notes and not self._gap:
            self._keep_notes()
        for line, _ in self._notes:
            self.items.account.leave_out(line, "a note")
        if not self.items.lines:  # it is short enough to have been solved in a spreadsheet
            others = set(range(len(self._header))) - {*self.columns.numbers.values()}
            picks = ([*map(_times, self._column(at))] for at in others)
            self.items.picks = [pick for pick in picks if len(set(pick[:-1])) > 1]
        self._flush()

    def _keep(self, line: int, cells: list[str]) -> None:
        self._lines.append(line)
        self._rows.append(cells + [""] * (len(self._header) - len(cells)))

    def _keep_notes(self) -> None:
        """They were items without their numbers after all, and will be refused as such."""
        for row in self._notes:
            self._keep(*row)
        self._notes.clear()

    def _odd_row(self, line: int, cells: list[str], rest: Iterator[Row]) -> bool:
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
        elif started and _is_wordy(cells) and self._ends_here(cells, line > above + 1):
            self._other_tables((line, cells), rest)
            return False
        else:
            self._keep_notes()
            self._check_width(line, cells)
            self._keep(line, cells)
        return True

    def _is_beside(self, cells: list[str]) -> bool:
        """Whether it has only numbers, in columns that are not used."""
        used = {
            self._left,
            self.columns.name,
            self._capacity_column,
            *self.columns.numbers.values(),
        }
        unused = not any(cell_at(cells, at) for at in used if at is not None)
        return unused and all(text == UNCALCULATED or is_number(text) for text in filled(cells))

    def _ends_here(self, cells: list[str], gap: bool) -> bool:
        """A row of words heads another table if a title or a gap sets it off, and it is no item."""
        incomplete = self._source.skip_incomplete and not all(self._two(cells))
        if incomplete or not (gap or self._notes):
            return False
        stripped = [cell.strip() for cell in cells]
        while stripped and not stripped[-1]:
            stripped.pop()
        ours = len(self._header) - next(k for k, cell in enumerate(self._header[::-1]) if cell)
        named = headings.roles_named(stripped, self._source)
        return bool(self._notes or len(stripped) != ours or named)

    def _other_tables(self, header: Row, rest: Iterator[Row]) -> None:
        source, first = self._source, [*self._notes, header][0][0]
        self._notes.clear()
        for row in chain([header], rest):
            cells = [cell.strip() for cell in row[1][:200]]
            if not has_digit("".join(cells)) and headings.roles_named(cells, source) == 2:
                cause = f"a second table of items begins here, after the one on {source.place}"
                raise source.error(row[0], f"{cause} {self._line}; give each a file of its own")
            labelled = not has_digit(cell_at(cells, self._left))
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
        shifted = is_number(cell_at(cells, width - 1)) and any(
            len(row) != len(cells) and not is_number(row[width - 1].strip()) for row in others
        )
        if shifted or filled(cells[width:]):
            cause = f"{len(cells)} cells, but the header has {width}"
            remedy = f"put quotes round any name or number with {delimiter!r} in it"
            raise self._source.error(line, f"{cause}; {remedy}")

    def _column(self, at: int) -> list[str]:
        return list(map(str.strip, map(itemgetter(at), self._rows)))

    def _flush(self) -> None:
        items, columns, start = self.items, self.columns, len(self.items.lines)
        names: list[str] = []
        if columns.name is not None and items.names is not None:
            items.names += (names := self._column(columns.name))
            self._any_name |= any(names)
        elif self._left not in columns.numbers.values():
            names = self._column(self._left)
        labels = totals.labelled(names)
        if self._any_name and not all(names):
            for at in [at for at, name in enumerate(names) if not name]:
                text = next((cell for cell in filled(self._rows[at]) if not is_number(cell)), "")
                labels[at] = max(totals.label_of(text), Label.UNNAMED)
        elif not names:  # a label may then stand in place of one of the numbers
            labels = totals.labelled(self._column(self._left))
        for column in () if self._dialect.delimiter else map(columns.numbers.__getitem__, _ROLES):
            summed = (at for at, row in enumerate(self._rows) if type(row[column]) is Summed)
            labels |= dict.fromkeys(summed, Label.FORMULA)
        items.labels |= {start + at: label for at, label in labels.items()}
        if self._capacity_column is not None:
            for at, text in enumerate(self._column(self._capacity_column)):
                if text and at not in labels and len(self._capacities) < 2:
                    self._capacities.setdefault(text, self._lines[at])
        items.add(self._lines, columns, self._column)
        self._lines.clear()
        self._rows.clear()

    def finish(self) -> Listing:
        for line in self._dialect.hidden:
            self.items.account.leave_out(line, "hidden")
            self.items.doubt = "show the hidden rows"
        if len(self._capacities) > 1:
            raise capacity.several(self._source, max(self._capacities.values()))
        for text, line in self._capacities.items():
            heading = self._header[self._capacity_column or 0]
            self.state(Stated(text, heading, line, f"the column {heading!r}"))
        return self.items.finish()


def read_table(
    rows: Iterator[Row], best: Header, dialect: Dialect, source: Source, more: Sequence[Stated] = ()
) -> Listing:
    """Other sheets may state *more* capacities."""
    if best.across:
        columns, stated = turned(rows, source)
        source.notice(None, "the items run along rows, so each column is taken as one")
        dialect, source = (
            attrs.evolve(dialect, format=dialect.format + ALONG_ROWS, delimiter=""),
            attrs.evolve(source, place="column"),
        )
        rows, more = iter(columns), [*(attrs.evolve(one, line=None) for one in stated), *more]
    position = -best.above  # among the rows that are not empty
    start = list(islice((row for row in rows if filled(row[1])), position + 51))
    above, header, sample = start[:position], start[position], start[position + 1 :]
    cells = [cell.strip() for cell in header[1]]
    if sum(map(is_number, cells[:200])) >= 2 and headings.roles_named(cells, source) < 2:
        raise source.error(header[0], headings.no_header(cells, [row[1] for row in sample]))
    if dialect.delimiter:
        header = header[0], lined_up(header, sample, dialect.delimiter, source)
    reader = _Reader(header, sample, dialect, source)
    asked = source.value_column, source.weight_column
    numbered = asked == tuple(str(reader.columns.numbers[r] + 1) for r in _ROLES)
    headerless = numbered and reader.numbers_in(cells) > 0
    reader.describe(headerless)
    for row in above:
        reader.title_row(row)
    reader.read(chain([header] * headerless, sample, rows))
    for one in more:
        reader.state(one)
    listing = reader.finish()
    if headerless and len(cells) == 2 and str(len(listing.values) - 1) in cells:
        order = "n capacity" if cells[0] == str(len(listing.values) - 1) else "capacity n"
        doubt = f"taken as an item, but it looks like {order!r}"
        source.notice(header[0], f"{doubt}; if so, use --layout")
    return listing
