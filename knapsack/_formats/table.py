"""An item list in rows of cells, from whatever kind of file."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter

import attrs

from . import capacity, headings, totals, units
from .capacity import Stated
from .cells import all_have_digits, has_digit
from .items import Items
from .listing import Account, Listing, Row, Source
from .numerals import is_number
from .totals import Label

TITLE_ROWS = 100  # how far down the header may be
_CHUNK = 500  # rows that are converted together; many more would keep the garbage collector busy
_UNIT_ROW: tuple[list[str], ...] = ([], ["unit"], ["units"], ["currency"], ["einheit"])


def _cell(cells: Sequence[str], at: int) -> str:
    return cells[at].strip() if at < len(cells) else ""


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _is_wordy(cells: Sequence[str]) -> bool:
    return len(filled := _filled(cells[:200])) > 1 and not any(map(is_number, filled))


def header_scores(
    rows: Sequence[Row], source: Source
) -> Iterator[tuple[int, bool, bool, int, int]]:
    """For each row that could be the header: how many roles it names, whether data follows at
    once, whether it is all words, its position negated, and how many rows below are as wide."""
    for position, (_, cells) in enumerate(rows):
        below = [row for _, row in rows[position + 1 : position + 6]]
        data = [row for row in below if sum(map(is_number, row[:200])) >= 2]
        if len(cells) > 1:
            leads = data[0] is below[0] if data else False
            alike = sum(len(row) == len(cells) for row in data)
            wordy = not any(map(is_number, cells[:200]))
            named = headings.roles_named([cell.strip() for cell in cells[:200]], source)
            yield named, leads or not below, leads and wordy, -position, alike


@attrs.frozen
class Dialect:
    format: str
    usual_mark: str | None
    delimiter: str = ""


class _Reader:
    def __init__(self, header: Row, sample: list[Row], dialect: Dialect, source: Source) -> None:
        self._source, self._dialect = source, dialect
        self._line, self._header = header[0], [cell.strip() for cell in header[1]]
        self.items = Items(source, Account(dialect.format), dialect.usual_mark)
        samples = [[_cell(cells, at) for _, cells in sample] for at in range(len(self._header))]
        self.columns = headings.choose(self._header, samples, self._line, source)
        self.items.may_have_totals, self.items.heading_line = True, self._line
        self._capacity_column = next(
            (at for at in self.columns.spare if capacity.is_label(self._header[at])), None
        )
        if source.capacity is not None:
            self._capacity_column = None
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
        return sum(is_number(_cell(cells, self.columns.numbers[r])) for r in ("value", "weight"))

    def describe(self, headerless: bool) -> None:
        account, columns = self.items.account, self.columns

        def name(at: int) -> str:
            return f"column {at + 1}" if headerless or not self._header[at] else self._header[at]

        chosen = columns.numbers | ({} if columns.name is None else {"name": columns.name})
        account.columns = {role: name(at) for role, at in chosen.items()}
        account.columns_left_out = [name(at) for at in columns.spare if at != self._capacity_column]
        if not headerless:
            self.items.headings = {role: self._header[at] for role, at in columns.numbers.items()}

    def state(self, stated: Stated) -> None:
        if (first := self.items.stated) is not None and self._source.capacity is None:
            if not capacity.is_label(first.label, sure=True) or capacity.is_label(
                stated.label, True
            ):
                raise self._source.error(
                    stated.line, f"the capacity was given on {first.origin} too"
                )
        else:
            self.items.stated = stated

    def title_row(self, row: Row) -> None:
        if (stated := capacity.in_row(row, self._source)) is not None:
            self.state(stated)
        elif (
            self.numbers_in(row[1]) == 2 and totals.label_of(_filled(row[1])[0]) < Label.LIKE_TOTAL
        ):
            cause = (
                f"this looks like an item, above the header on {self._source.place} {self._line}"
            )
            raise self._source.error(row[0], cause)
        else:
            self.items.account.leave_out(row[0], "a title")

    def _are_items(self, rows: Sequence[list[str]]) -> bool:
        """Whether there is no doubt about any of them."""
        if self._notes or set(map(len, rows)) != {len(self._header)}:
            return False
        value, weight = self.columns.numbers["value"], self.columns.numbers["weight"]
        columns = list(zip(*rows, strict=True))
        return (
            all_have_digits(columns[value] + columns[weight])
            and self._header[value] not in columns[value]
            and "\0#" not in "\0".join(("", *columns[0]))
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
        source, filled, numbers = self._source, _filled(cells), self.numbers_in(cells)
        if not filled:
            return True
        above = max([self._previous, *self._lines[-1:], *self.items.lines[-1:]])
        self._previous, leave_out = line, self.items.account.leave_out
        started = bool(self._lines or self.items.lines)
        if not numbers and filled == _filled(self._header):
            for note, _ in self._notes:
                leave_out(note, "a title")
            self._notes.clear()
            leave_out(line, "the header again")
        elif (
            filled[0].startswith("#") and not numbers and not capacity.in_row((line, cells), source)
        ):
            leave_out(line, "a comment")
        elif numbers < 2 and (stated := capacity.in_row((line, cells), source, sure=True)):
            self.state(stated)
            source.notice(line, "taken as the capacity, not as an item")
        elif not started and self._take_units(cells):
            source.notice(line, "left out as a row of units")
            leave_out(line, "units")
        elif started and len(filled) == 1 and not is_number(filled[0]):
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

    def _ends_here(self, cells: list[str], gap: bool) -> bool:
        """A row of words heads another table if a title or a gap sets it off, and it is no item."""
        if not (gap or self._notes):
            return False
        stripped = [cell.strip() for cell in cells]
        while stripped and not stripped[-1]:
            stripped.pop()
        ours = len(self._header) - next(k for k, cell in enumerate(self._header[::-1]) if cell)
        return bool(
            self._notes or len(stripped) != ours or headings.roles_named(stripped, self._source)
        )

    def _other_tables(self, header: Row, rest: Iterator[Row]) -> None:
        source, first = self._source, [*self._notes, header][0][0]
        self._notes.clear()
        for row in chain([header], rest):
            cells = [cell.strip() for cell in row[1][:200]]
            if not has_digit("".join(cells)) and headings.roles_named(cells, source) == 2:
                cause = f"a second table of items begins here, after the one on {source.place}"
                raise source.error(row[0], f"{cause} {self._line}; give each a file of its own")
            if not has_digit(_cell(cells, 0)) and (
                stated := capacity.in_row(row, source, sure=True)
            ):
                self.state(stated)
        source.notice(first, "another table begins here, and is left out")
        self.items.account.leave_out(first, "another table, to the end")

    def _take_units(self, cells: list[str]) -> bool:
        """A row such as ", EUR, kg". With a name, it would be an item that lacks its numbers."""
        found = {role: _cell(cells, at) for role, at in self.columns.numbers.items()}
        name = "" if self.columns.name is None else _cell(cells, self.columns.name)
        measures = [units.of_note(text) for text in found.values()]
        known = any(measure and measure.dimension != units.UNKNOWN for measure in measures)
        numbers = any(
            is_number(text) and not units.of_note(text).scale > 1 for text in found.values()
        )
        if headings.words_of(name) not in _UNIT_ROW or numbers or not known:
            return False
        for role, text in found.items():
            if text:
                self.items.headings[role] = (
                    f"{self.items.headings.get(role, '')} ({text.strip('()[]')})"
                )
        return True

    def _check_width(self, line: int, cells: list[str]) -> None:
        """A cell too many means that a delimiter slipped into a number or a name."""
        width, delimiter = len(self._header), self._dialect.delimiter
        if len(cells) <= width or not delimiter:
            return
        # It may also have pushed a number into a last column that is otherwise empty or text.
        others = self._rows[-20:]
        shifted = is_number(_cell(cells, width - 1)) and any(
            len(row) != len(cells) and not is_number(row[width - 1].strip()) for row in others
        )
        if shifted or _filled(cells[width:]):
            raise self._source.error(
                line,
                f"{len(cells)} cells, but the header has {width};"
                f" put quotes round any name or number with {delimiter!r} in it",
            )

    def _column(self, at: int) -> list[str]:
        return list(map(str.strip, map(itemgetter(at), self._rows)))

    def _flush(self) -> None:
        items, columns, start = self.items, self.columns, len(self.items.lines)
        names: list[str] = []
        if columns.name is not None and items.names is not None:
            items.names += (names := self._column(columns.name))
            self._any_name |= any(names)
        elif 0 not in columns.numbers.values():
            names = self._column(0)
        labels = totals.labelled(names)
        if self._any_name and not all(names):
            for at in [at for at, name in enumerate(names) if not name]:
                text = next((cell for cell in _filled(self._rows[at]) if not is_number(cell)), "")
                labels[at] = max(totals.label_of(text), Label.UNNAMED)
        elif not names:  # a label may then stand in place of one of the numbers
            labels = totals.labelled(self._column(0))
        items.labels |= {start + at: label for at, label in labels.items()}
        if self._capacity_column is not None:
            for at, text in enumerate(self._column(self._capacity_column)):
                if text and at not in labels and len(self._capacities) < 2:
                    self._capacities.setdefault(text, self._lines[at])
        items.add(
            self._lines,
            {role: self._column(at) for role, at in columns.numbers.items()},
            {role: self._column(at) for role, at in columns.units.items()},
        )
        self._lines.clear()
        self._rows.clear()

    def finish(self) -> Listing:
        if self._capacity_column is not None and self._capacities:
            heading = self._header[self._capacity_column]
            if self.items.stated is not None:
                self.items.account.columns_left_out.append(heading)
            elif len(self._capacities) > 1:
                raise capacity.several(self._source, max(self._capacities.values()))
            else:
                ((text, line),) = self._capacities.items()
                self.items.stated = Stated(text, heading, line, f"the column {heading!r}")
        return self.items.finish()


def read_table(
    rows: Iterator[Row],
    position: int,
    dialect: Dialect,
    source: Source,
    elsewhere: Stated | None = None,
) -> Listing:
    """The header is at *position* among the rows that are not empty.

    A capacity from *elsewhere* counts if the table has none.
    """
    start = list(islice((row for row in rows if _filled(row[1])), position + 51))
    above, header, sample = start[:position], start[position], start[position + 1 :]
    cells = [cell.strip() for cell in header[1]]
    if sum(map(is_number, cells[:200])) >= 2 and headings.roles_named(cells, source) < 2:
        raise source.error(header[0], headings.no_header(cells, [row[1] for row in sample]))
    reader = _Reader(header, sample, dialect, source)
    asked = source.value_column, source.weight_column
    numbered = asked == tuple(str(reader.columns.numbers[r] + 1) for r in ("value", "weight"))
    headerless = numbered and reader.numbers_in(cells) > 0
    reader.describe(headerless)
    for row in above:
        reader.title_row(row)
    reader.read(chain([header] * headerless, sample, rows))
    reader.items.stated = reader.items.stated or elsewhere
    listing = reader.finish()
    if headerless and len(cells) == 2 and str(len(listing.values) - 1) in cells:
        order = "n capacity" if cells[0] == str(len(listing.values) - 1) else "capacity n"
        source.notice(
            header[0], f"taken as an item, but it looks like {order!r}; if so, use --layout"
        )
    return listing
