"""An item list in rows of cells, from whatever kind of file."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain, dropwhile, islice
from operator import itemgetter
from typing import NamedTuple

import attrs

from . import capacity, headings, totals, units
from .capacity import Stated
from .cells import MISSING, all_have_digits, has_digit
from .columns import choose
from .grid import Header, cell_at, filled, is_data, lined_up, no_header, turned
from .items import Items
from .listing import (
    ALONG_ROWS,
    KEEP_OR_SKIP,
    UNCALCULATED,
    Account,
    Hidden,
    Listing,
    Row,
    Rows,
    Source,
    Summed,
    quoted,
)
from .numerals import SCALE_ONLY, is_number
from .totals import Label

TITLE_ROWS = 100  # how far down the header may be
_CHUNK = 500  # rows that are converted together; many more would keep the garbage collector busy
_ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)")  # below the result of a query
_UNIT_ROW: tuple[list[str], ...] = ([], ["unit"], ["units"], ["currency"], ["einheit"])


class Dialect(NamedTuple):
    account: Account
    usual_mark: str | None = None
    delimiter: str = ""
    hidden: Hidden = Hidden()


class _Reader:
    def __init__(self, header: Row, sample: list[Row], dialect: Dialect, source: Source) -> None:
        self._source, self._dialect = source, dialect
        self.limits: list[Stated] = []
        self._line, self._header = header[0], [cell.strip() for cell in header[1]]
        self._sample = [cells for line, cells in sample if line not in source.skip_rows]
        samples = [[cell_at(row, at) for row in self._sample] for at in range(len(self._header))]
        columns = choose(self._header, samples, self._line, source, dialect.hidden.columns)
        self._two = columns.numbers["value"], columns.numbers["weight"]
        by_number = [str(at + 1) for at in self._two] == [source.value_column, source.weight_column]
        self.headerless = by_number and self.numbers_in(self._header) > 0
        if self.headerless:
            columns = attrs.evolve(columns, header=[""] * len(samples))
        self.columns = columns
        beside = [*dropwhile(bool, self._header[max(self._two) :])]  # past an empty column
        self.limits += capacity.amounts_in((self._line, beside), source)
        edge = len(self._header) - len(beside)
        for line, cells in sample if self.limits else ():  # more may be listed below it
            self.limits += capacity.amounts_in((line, cells[edge:]), source)
        self.items = Items(source, dialect.account, dialect.usual_mark, columns)
        self._leave_out = dialect.account.leave_out
        self._hashed = all(cell[:1] == "#" for cell in samples[columns.left] if has_digit(cell))
        self._lines: list[int] = []
        self._rows: list[list[str]] = []
        self._notes: list[Row] = []  # rows of one text cell, which may be the last or a title
        self._lone: dict[int, Stated] = {}  # by line: rows with a label and just one number
        self._previous = self._line  # the last line that was not empty
        self._gap = False  # before the notes

    def numbers_in(self, cells: Sequence[str]) -> int:
        return sum(is_number(cell_at(cells, at), any_label=True) for at in self._two)

    def _keeps(
        self, line: int, kind: str, cause: str, ways: Mapping[str, str] = KEEP_OR_SKIP
    ) -> bool:
        """Whether a hidden, commented or ragged row is an item. Only an option can say."""
        if line in self._source.keep_rows:
            return True
        if (choice := getattr(self._source, f"{kind}_rows")) not in KEEP_OR_SKIP:
            options = {f"--{kind}-rows {way}": meaning for way, meaning in ways.items()}
            raise self._source.doubt(line, cause, options)
        if choice == "skip":
            self._leave_out(line, kind)
        return bool(choice == "keep")

    def title_row(self, row: Row) -> None:
        (line, cells), source = row, self._source
        if stated := capacity.limit_in(row, source):
            self.limits.append(stated)
        elif self.numbers_in(cells) == 2 and totals.label_of(filled(cells)[0]) < Label.LIKE_TOTAL:
            cause = f"this looks like an item, above the header on {source.place} {self._line}"
            raise source.doubt(line, cause, {f"--skip-rows {line}": "it is none"})
        else:
            self.limits += capacity.amounts_in(row, source)
            self._leave_out(line, "a title")
            if scale := re.search(rf"\b[Ii]n\b.{{1,5}}?{headings.SCALE}", " ".join(cells)):
                self.items.scale_in_title = scale[0]

    def _are_items(self, lines: Sequence[int], rows: Sequence[list[str]]) -> bool:
        """Whether there is no doubt about any of them."""
        if self._notes or set(map(len, rows)) != {len(self._header)}:
            return False
        (value, weight), columns = self._two, list(zip(*rows, strict=True))
        firsts = "\0".join(("", *columns[self.columns.left]))
        if re.search(r"\0(#|//|~~)", firsts) or not self._dialect.hidden.rows.isdisjoint(lines):
            return False
        if any(SCALE_ONLY.fullmatch(rows[0][at]) for at in self._two):
            return False
        repeated = self._header[value] in columns[value]
        return not repeated and all_have_digits(columns[value] + columns[weight])

    def _read_chunk(self, chunk: list[Row], rest: Rows) -> bool:
        """Return False if the table has ended."""
        lines, rows = zip(*chunk, strict=True)
        if self._are_items(lines, rows):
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
            for row in self._notes:
                self._note_lone(row)
            self._keep()
        self._drop_notes("a note")
        self._flush()
        self._note_footers()

    def _note_footers(self) -> None:
        """Last rows with one number may be amounts: beside a limit, only if they are set off."""
        lines, labels, found = self.items.lines, self.items.labels.rows, list[Stated]()
        apart, end = not any(one.limit for one in self.limits), len(self.limits)
        for at in reversed(range(1, len(lines))):
            total = labels.get(at, 0) >= Label.LIKE_TOTAL
            if not (total or lines[at] in self._lone):
                break
            found[:0] = [] if total else [attrs.evolve(self._lone[lines[at]], skip=True)]
            if apart or at in labels or lines[at] > lines[at - 1] + 1:
                self.limits[end:end] = found
                found = []

    def _note_lone(self, row: Row) -> None:
        if len(found := [*capacity.amounts_in(row, self._source)]) == 1:
            self._lone[row[0]] = attrs.evolve(found[0], sure=False, limit=False)

    def _drop_notes(self, kind: str) -> None:
        for row in self._notes:
            self.limits += capacity.amounts_in(row, self._source)
            if not capacity.limit_in(row, self._source):
                self._leave_out(row[0], kind)
        self._notes.clear()

    def _keep(self, *rows: Row) -> None:
        """Any notes above were items without their numbers, and will be refused as such."""
        for line, cells in (*self._notes, *rows):
            self._lines.append(line)
            self._rows.append(cells + [""] * (len(self._header) - len(cells)))
        self._notes.clear()

    def _uncommented(self, cells: list[str]) -> list[str] | None:
        """The row without its comment sign, if it has one. "#1 pick" is a name."""
        at = next(at for at, cell in enumerate(cells) if cell.strip())
        if not (match := re.match(r"(?s)\s*(#+|//|~~)(?!N/A|[A-Z/0]+[!?])(.*)", cells[at])):
            return None
        numbered = match[2].isdecimal() and not self._hashed  # as "#3" below "2"
        if match[2][:1].isdigit() and not (numbered or at in self._two):
            return None
        alone = not match[2] and self._dialect.delimiter == " "
        return [*cells[:at], *[match[2].strip(" ~")] * (not alone), *cells[at + 1 :]]

    def _odd_row(self, line: int, cells: list[str], rest: Rows) -> bool:
        """Return False if the table has ended."""
        source, texts = self._source, filled(cells)
        if not "".join(texts).strip("-=_+ "):  # blank, or a rule
            return True
        gap = line > 1 + max([self._previous, *self._lines[-1:], *self.items.lines[-1:]])
        self._previous, started = line, bool(self._lines or self.items.lines)
        if line in self._dialect.hidden.rows and self.numbers_in(cells):
            if not self._keeps(line, "hidden", f"{quoted(texts[0])} is hidden"):
                return True
        elif line in self._dialect.hidden.rows and source.hidden_rows != "keep":
            self._leave_out(line, "hidden")
            return True
        if (bare := self._uncommented(cells)) and not capacity.in_row((line, cells), source):
            if self.numbers_in(bare) < 2:
                self.limits += capacity.amounts_in((line, bare), source)
                self._leave_out(line, "a comment")
                return True
            if not self._keeps(line, "commented", f"{quoted(texts[0])} is commented out"):
                return True
            cells = bare
        numbers = self.numbers_in(cells)
        if not numbers and texts == filled(self._header):
            self._drop_notes("a title")
            self._leave_out(line, "the header again")
        elif numbers < 2 and (stated := capacity.in_row((line, cells), source, sure=True)):
            self.limits.append(stated)
            unless = " (which --capacity overrides)" * (source.capacity is not None)
            source.notice(line, f"taken as the capacity{unless}, not as an item")
        elif (
            numbers < 2
            and gap
            and (stated := capacity.limit_in((line, cells), source, capacity.MAXIMA))
        ):
            self.limits.append(attrs.evolve(stated, sure=False))  # "Max weight" may be a statistic
        elif started and (self._is_beside(cells) or _ROW_COUNT.fullmatch(" ".join(texts))):
            self._leave_out(line, "no item")
        elif not started and self._take_units(cells):
            source.notice(line, "left out as a row of units")
            self._leave_out(line, "units")
        elif started and len(texts) == 1 and not is_number(texts[0]):
            self._gap = self._gap if self._notes else gap
            self._notes.append((line, cells))
        elif started and (gap or self._notes) and self._is_header(cells):
            self._other_tables((line, cells), rest)
            return False
        elif self._lines_up(line, cells):
            below_limit = any(one.line == line - 1 for one in self.limits[-1:])
            if numbers < 2 and (len(texts) == 2 or below_limit or totals.label_of(texts[0])):
                self._note_lone((line, cells))
            self._keep((line, cells))
        return True

    def _is_beside(self, cells: list[str]) -> bool:
        """Whether it has only numbers, in columns that are not used."""
        columns = self.columns
        used = {columns.left, columns.name, columns.capacity, *columns.numbers.values()}
        unused = not any(cell_at(cells, at) for at in used if at is not None)
        return unused and all(text == UNCALCULATED or is_number(text) for text in filled(cells))

    def _is_header(self, cells: list[str]) -> bool:
        """It has only words, and is no item that lacks its numbers."""
        two = [cell_at(cells, at) for at in self._two]
        lacks = any(MISSING.fullmatch(cell) for cell in two if cell or self._source.skip_incomplete)
        return not (lacks or any(map(is_number, filled(cells[:200]))))

    def _other_tables(self, header: Row, rest: Rows) -> None:
        """They are left out, unless a row of theirs has two numbers, as an item does."""
        source, first = self._source, [*self._notes, header][0][0]
        votes = [filled(cells) for _, cells in self._notes] == [["VOTES"]]  # in Pabulib's format
        ways = {f"--skip-rows {first}-": "the items end above it"}
        self._notes.clear()
        for row in () if votes else chain([header], rest):
            cells = row[1][:200]
            if not has_digit("".join(cells)) and headings.roles_named(cells, source) == 2:
                raise source.doubt(row[0], "a second table of items begins here", ways)
            if self.numbers_in(cells) == 2:
                between = f"{first}-{header[0]}" if first < header[0] else first
                ways[f"--skip-rows {between}"] = "the items go on below it"
            if len(ways) > 1 or is_data(cells):
                item = f"{source.place} {row[0]} looks like an item"
                raise source.doubt(header[0], f"this may head another table, but {item}", ways)
            self.limits += capacity.amounts_in(row, source)
        source.notice(first, "another table begins here, and is left out")
        self._leave_out(first, "another table, to the end")

    def _take_units(self, cells: list[str]) -> bool:
        """A row such as ", EUR, kg". With a name, it would be an item that lacks its numbers."""
        found = {role: cell_at(cells, at) for role, at in self.columns.numbers.items()}
        name = "" if self.columns.name is None else cell_at(cells, self.columns.name)
        known = any(map(units.is_known, found.values()))
        numbers = any(is_number(t, True) and units.measure_of(t).scale == 1 for t in found.values())
        numbers |= self.columns.name is None and any(map(str.isdecimal, found.values()))
        if headings.words_of(name) not in _UNIT_ROW or numbers or not known:
            return False
        for role, text in found.items():
            if text:
                self.items.headings[role] += f" ({text.strip('()[]')})"
        return True

    def _lines_up(self, line: int, cells: list[str]) -> bool:
        """A cell too many or too few may have moved the numbers, so the row needs an option."""
        width, delimiter, ways = len(self._header), self._dialect.delimiter, dict(KEEP_OR_SKIP)
        cause = f"{len(cells)} cells, but the header has {width}"
        if len(cells) == width or not delimiter:
            return True
        if len(cells) < width:
            lacks_number = any(at >= len(cells) for at in self.columns.spare)
            total = totals.label_of(filled(cells)[0]) >= Label.LIKE_TOTAL
            if total or not lacks_number or self.numbers_in(cells) < 2 or self._source.by_number:
                return True
        else:  # a number may have been pushed into a last column that is otherwise empty or text
            others = self._rows[-20:] or [row for row in self._sample if len(row) >= width]
            lasts = (row[width - 1].strip() for row in others if len(row) != len(cells))
            shifted = is_number(cell_at(cells, width - 1)) and not all(map(is_number, lasts))
            if not (shifted or filled(cells[width:])):
                return True
            cause += f"; put quotes round any name or number with {delimiter!r} in it"
            if shifted or any(map(is_number, cells[width:])):
                del ways["keep"]
        if delimiter == "\t" and not all(map(all, (self._header, *self._sample))):
            ways = {"close": "a run of tabs is one", **ways}
        return self._keeps(line, "ragged", cause, ways)

    def _flush(self) -> None:
        lines, rows, start = self._lines, self._rows, len(self.items.lines)
        self._lines, self._rows = [], []
        if not rows:
            return
        self.items.add(lines, lambda at: list(map(str.strip, map(itemgetter(at), rows))))
        labels = self.items.labels.rows
        for k, row in enumerate(() if self._dialect.delimiter else rows, start):
            if any(summed := [type(row[at]) is Summed for at in self._two if row[at].strip()]):
                sure = all(summed) or labels.get(k, 0) >= Label.AVERAGE
                labels[k] = (
                    Label.FORMULA if sure else max(labels.get(k, Label.ITEM), Label.DOUBTFUL)
                )
        if (column := self.columns.capacity) is not None:
            heading, found = self._header[column], dict[str, int]()
            for k, row in enumerate(rows):
                if (text := row[column].strip()) and start + k not in labels:
                    found.setdefault(text, lines[k])
            origin = f"the column {heading!r}"
            self.limits += [Stated(text, heading, at, origin) for text, at in found.items()][:2]


def read_table(
    rows: Rows, best: Header, dialect: Dialect, source: Source, more: Sequence[Stated] = ()
) -> Listing:
    """Other sheets may state *more* capacities."""
    if best.across:
        columns, lines, stated = turned(rows, source)
        source.notice(None, "the items run along rows, so each column is taken as one")
        dialect.account.format += ALONG_ROWS
        unseen = {at for at, line in enumerate(lines) if line in dialect.hidden.rows}
        hidden = Hidden({at + 1 for at in dialect.hidden.columns}, unseen)
        dialect = dialect._replace(delimiter="", hidden=hidden)
        source = attrs.evolve(source, place="column")
        rows, more = iter(columns), [*(attrs.evolve(one, line=None) for one in stated), *more]
    position = -best.above  # among the rows that are not empty
    start = list(islice((row for row in rows if filled(row[1])), position + 51))
    above, header, sample = start[:position], start[position], start[position + 1 :]
    cells = [cell.strip() for cell in header[1]]
    if is_data(cells) and headings.roles_named(cells, source) < 2:
        raise no_header((header[0], cells), sample, source)
    if dialect.delimiter:
        header = header[0], lined_up(header, sample, dialect.delimiter, source)
    reader = _Reader(header, sample, dialect, source)
    for row in source.unskipped(above, dialect.account):
        reader.title_row(row)
    rows = chain([header] * reader.headerless, sample, rows)
    reader.read(source.unskipped(rows, dialect.account) if source.skip_rows else rows)
    bare = reader.items.has_bare_weights()
    reader.items.stated = capacity.only_one([*reader.limits, *more], source, bare)
    listing = reader.items.finish()
    if reader.headerless and len(cells) == 2 and str(len(listing.values) - 1) in cells:
        order = "n capacity" if cells[0] == str(len(listing.values) - 1) else "capacity n"
        doubt = f"taken as an item, but it looks like {order!r}"
        source.notice(header[0], f"{doubt}; if so, use --layout")
    return listing
