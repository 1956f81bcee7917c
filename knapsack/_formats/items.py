"""From the cells of any format to a `Listing`: marks, units, totals and the capacity."""

import re
from array import array
from collections.abc import Callable, Collection, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

import attrs

from .._problem.numbers import MOST_ITEMS
from . import capacity, headings, totals, units
from .capacity import Amount, Stated
from .cells import Cells
from .columns import Columns, option
from .conversion import Measured, as_scale, not_known
from .listing import KEEP_OR_SKIP, Account, Listing, Numbers, Source, quoted, whole_numbers
from .numerals import COMMA, POINT
from .totals import Label
from .units import Measure

_NOTICES = 5  # of rows that are left out; the account has them all
_ONE = re.compile(r"(1([.,]0*)?( ?\(?(x|pcs?|pieces?)\)?)?|10e-0*1)?")
_CLOSED = re.compile(
    r"(?i)\W*(done|completed?|finished|closed|resolved|cancell?ed|rejected|dropped|withdrawn"
    r"|won.?t (do|fix))\W*"
)


def _without(things: Any, rows: Collection[int]) -> Any:
    kept = things[:0]
    for start, stop in pairwise([-1, *sorted(rows), len(things)]):
        kept += things[start + 1 : stop]
    return kept


class Items:
    """A reader fills this in, and then calls `finish`."""

    def __init__(self, source: Source, account: Account, mark: str | None, columns: Columns):
        """*mark* is the decimal mark that is usual in this kind of file."""
        self.source, self.account, self._usual, self._columns = source, account, mark, columns
        self.lines = array("q")
        roles, header = ("value", "weight", *columns.numbers), columns.header
        self.cells = {role: Cells(role, source, self.lines) for role in roles}
        #: By role. A reader may add units to them.
        self.headings = {role: header[at] for role, at in columns.numbers.items() if header}
        self.names: list[str] = []
        self.labels = totals.Labels(columns)
        self.stated: Stated | None = None
        self.scale_in_title = ""
        counts = (
            at
            for at in columns.spare
            if headings.counts_items(header[at])
            and not (at == columns.left and headings.is_index(header[at]))
        )
        self._counts = [*counts] if source.quantity_column is None else []
        self._several: dict[int, int] = {}  # labelled rows whose count is not 1, and its column
        self._statuses = [at for at, text in enumerate(header) if headings.is_status(text)]
        self._closed: dict[int, str] = {}  # rows whose status is such as "Done"
        self._mark = source.decimal  # the file's, if its numbers show one
        if names := [text or f"column {at}" for at, text in enumerate(header, 1)]:
            chosen = {**columns.numbers, "name": columns.name}
            account.columns = {role: names[at] for role, at in chosen.items() if at is not None}
            account.columns_left_out = [names[at] for at in columns.spare]

    def add(self, lines: Sequence[int], text: Callable[[int], list[str]]) -> None:
        """*text* gives the cells of a column on these *lines*."""
        columns, start = self._columns, len(self.lines)
        self.lines.extend(lines)
        if len(self.lines) > MOST_ITEMS:
            raise self.source.error(None, f"there are more than {MOST_ITEMS:,} items, the limit")
        self.names += (names := [] if columns.name is None else text(columns.name))
        self.labels.add(start, names, text)
        for role, at in columns.numbers.items():
            labels = map(" ".join, zip(*map(text, columns.units.get(role, ())), strict=True))
            self.cells[role].extend(text(at), list(labels))
        for at in self._statuses:
            self._closed |= {k: s for k, s in enumerate(text(at), start) if _CLOSED.fullmatch(s)}
        for at in self._counts:
            if odd := {cell for cell in set(text(at)) if not _ONE.fullmatch(cell)}:
                self._several |= {k: at for k, cell in enumerate(text(at), start) if cell in odd}
        self._refuse_quantities(self.labels.rows, start)

    def _refuse_quantities(self, but: Collection[int], start: int = 0) -> None:
        for row in range(start, len(self.lines)) if self._several else ():
            if row not in self._several or row in but:
                continue
            at, header = self._several[row], self._columns.header
            ways = {
                option("quantity", at, header): "so many of each may be taken",
                "--quantity-column none": "each row is one item, with the numbers shown",
            }
            raise self.source.doubt(self.lines[row], f"{quoted(header[at])} is not 1", ways)

    def _measure(self, without: Collection[int]) -> dict[str, Measured]:
        """Each column but for the rows *without*, and the file's capacity as one more."""
        columns, notes = dict(self.cells), dict(self.headings)
        for cells in columns.values():
            cells.use(without)
        if self.stated is not None and self.source.capacity is None:
            columns["capacity"] = Cells("capacity", self.source, [self.stated.line or 0])
            columns["capacity"].extend([self.stated.text])
            columns["capacity"].use(())
            notes["capacity"] = self.stated.label
        marks = {role: cells.marks() for role, cells in columns.items()}
        shown = {mark for mark in marks.values() if len(mark) == 1}
        self._mark = next((m for m in (marks["weight"], "".join(shown)) if len(m) == 1), None)
        measured = {}
        for role, mark in marks.items():
            heading = headings.measure_of(notes.get(role, ""), role)
            if len(mark) > 1 and len(shown) == 1:
                (mark,) = shown
            elif len(mark) > 1:
                mark = columns[role].assume(self._usual, heading if self.headings else None)
                if any(COMMA in kind.text for kind in columns[role].known):
                    self._mark = self._mark or mark
            measured[role] = Measured.of(columns[role], mark, heading)
        return measured

    def _total_rows(self, left_out: Collection[int]) -> list[int]:
        labels, last = self.labels.rows, {len(self.lines) - 1} if self.source.total_row else ()
        measured = self._measure({*labels, *last, *left_out})
        counts = None
        if "quantity" in measured:
            counts = [*map(int, self._quantities(measured["quantity"], False))] if labels else None
        columns, blanks = [], []
        for one in measured["value"], measured["weight"]:
            known, kinds, unit = one.cells.known, one.cells.kinds, one.distinct()[0]
            for kind in {kinds[at] for at in (*labels, *left_out)}:  # perhaps in no item's unit
                numeral = known[kind].numeral
                if numeral and numeral.measure and numeral.measure.converts_to(unit):
                    one.measures.setdefault(kind, numeral.measure)
            columns.append(one.numbers(one.unit()).column().numerators)
            blanks.append({at for at in labels if known[kinds[at]].fault})
        for at in left_out:
            if labels.get(at, 0) < Label.LIKE_TOTAL:
                labels.pop(at, None)
        return totals.total_rows(columns, blanks, counts, self.labels, self.lines, self.source)

    def _section_headings(self) -> list[int]:
        """In a table with subtotals, rows with no numbers that follow one, or else come first."""
        sums = {at for at, label in self.labels.rows.items() if label >= Label.LIKE_TOTAL}
        two = self.cells["value"], self.cells["weight"]
        starts = {0, *(at + 1 for at in sorted(sums)[:-1])} - sums if sums else ()
        found = [at for at in starts if not any(one.known[one.kinds[at]].text for one in two)]
        return found if any(found) else []

    def _closed_rows(self) -> list[int]:
        """Among open rows, they are in doubt as those that are commented out are."""
        source, others = self.source, len(self.lines) - len({*self._closed, *self.labels.rows})
        rows = [at for at in sorted(self._closed) if self.lines[at] not in source.keep_rows]
        if rows and others and source.commented_rows is None:
            ways = {f"--commented-rows {way}": meaning for way, meaning in KEEP_OR_SKIP.items()}
            cause = f"the status is {quoted(self._closed[rows[0]])}, so this may be no candidate"
            raise source.doubt(self.lines[rows[0]], cause, ways)
        return rows if source.commented_rows == "skip" else []

    def has_bare_weights(self) -> bool:
        kinds, heading = self.cells["weight"].known, self.headings.get("weight", "")
        labelled = any(kind.unit or (kind.numeral and kind.numeral.measure) for kind in kinds)
        return not (labelled or headings.measure_of(heading, "weight"))

    def finish(self) -> Listing:
        source, account = self.source, self.account
        wanted = ("value", "weight") if source.skip_incomplete else ()
        left_out = {at: "incomplete" for role in wanted for at in self.cells[role].blanks()}
        left_out |= dict.fromkeys(self._section_headings(), "a heading")
        left_out |= dict.fromkeys(self._closed_rows(), "closed")
        rows = self._total_rows(left_out) if self.lines and self.labels.expected else []
        for at in sorted(rows)[:_NOTICES]:
            source.notice(self.lines[at], "left out as a total row")
        left_out |= dict.fromkeys(rows, "a total")
        self._refuse_quantities(left_out)
        for at, kind in sorted(left_out.items()):
            account.leave_out(self.lines[at], kind)
        if left_out:
            self.lines[:] = _without(self.lines, left_out)
            self.names = _without(self.names, left_out)
            for cells in self.cells.values():
                cells.digits = _without(cells.digits, left_out)
                cells.kinds = _without(cells.kinds, left_out)
        measured = self._measure(())
        for role in measured.keys() - {"value"}:
            self._refuse_negatives(role, measured[role])
        grouped = any(POINT in kind.text for one in self.cells.values() for kind in one.known)
        if (amount := capacity.from_option(source, self._mark, grouped)) is None:
            if self.stated is None:
                raise source.error(None, "no capacity; use --capacity")
            (own,) = measured["capacity"].distinct()
            amount = Amount(Fraction(measured["capacity"].numbers(own)[0]), own, self.stated)
        self._check_label(amount, measured["weight"].distinct()[0])
        limit, unit = capacity.in_one_unit(amount, measured["weight"], source)
        weights = measured["weight"].numbers(unit)
        self._check_size(amount, weights, limit, unit)
        values, value_unit = self._values(measured["value"], weights, unit)
        account.items, account.capacity_from = len(self.lines), amount.stated.origin
        account.units = {r: str(u) for r, u in (("value", value_unit), ("weight", unit)) if u}
        quantities = self._quantities(measured["quantity"]) if "quantity" in measured else None
        lines = self.lines if source.place != "item" or left_out else None
        names = None if self._columns.name is None else self.names
        return Listing(values, weights, limit, account, names, None, quantities, lines)

    def _refuse_negatives(self, role: str, column: Measured) -> None:
        if min(digits := column.cells.digits, default=0) < 0:
            at = next(at for at, number in enumerate(digits) if number < 0)
            number = column.numbers(column.unit())[at]
            line, cause = column.cells.lines[at], f"{role} is negative: {number}"
            if role == "capacity":
                raise self.source.error(line, cause)
            lines = ",".join(str(self.lines[k]) for k, x in enumerate(digits) if x < 0)
            raise self.source.doubt(line, cause, {f"--skip-rows {lines}": "leave out such rows"})

    def _doubt_weight(self, line: int | None, cause: str, *more: int) -> None:
        """Refuse a weight that was not asked for, if a spare column or *more* may be meant."""
        numbers, header = self._columns.numbers, self._columns.header
        others = [at for at in self._columns.spare if not headings.is_index(header[at])] or more
        if others and self.source.weight_column is None:
            value = option("value", numbers["value"], header)
            ways = (option("weight", at, header) for at in (*others[:5], numbers["weight"]))
            raise self.source.doubt(line, cause, {f"{value} {weight}": "" for weight in ways})

    def _check_label(self, amount: Amount, unit: Measure) -> None:
        """The capacity's label or unit may show that it limits another column."""
        label, line, weight = (
            amount.stated.label,
            amount.stated.line,
            self.headings.get("weight", ""),
        )
        words, given = headings.words_of(label), amount.measure.dimension
        budget = given == units.MONEY or (not given and "budget" in words and "weight" not in words)
        if budget and unit.dimension != units.MONEY and not headings.is_price(weight):
            cause = f"the capacity is a budget, but {quoted(weight)} is not in money"
            both = [self._columns.numbers["value"]] * bool(given and headings.is_physical(weight))
            self._doubt_weight(line, cause, *both)
        kinds = {"weight", "cost", "size", "volume", "time", "credits"}.intersection(words)
        if kinds and kinds.isdisjoint(headings.words_of(weight)):
            self._doubt_weight(line, f"{quoted(label)} may not be a limit on {quoted(weight)}")

    def _check_size(self, amount: Amount, weights: Numbers, limit: Any, unit: Measure) -> None:
        """If nothing fits, the column may be wrong, and if everything does, the scale may be."""
        weight = self.headings.get("weight", "")
        unscaled = unit.scale == 1 and unit.dimension in (None, units.MONEY)
        if self.scale_in_title and amount.measure and unscaled:
            cause = f"a title says {quoted(self.scale_in_title)}, which may mean the weights"
            raise self.source.error(None, f"{cause}; give --capacity as a bare number like theirs")
        if not headings.is_called(weight, "weight") and weights.all_exceed(limit):
            self._doubt_weight(None, f"by {quoted(weight)}, no item fits")
        if (unit.scale > 1 or unit.unknown) and not amount.measure and amount.stated.line:
            column = weights.column()
            if limit * column.common >= sum(column.numerators) > 0:
                cause = f"the weights are in {unit}, but nothing says whether the capacity is"
                raise self.source.error(amount.stated.line, f"{cause}; use --capacity")

    def _quantities(self, column: Measured, whole: bool = True) -> Numbers:
        unit = attrs.evolve(column.unit(), scale=1)
        if unit not in (Measure(), units.measure_of("piece")):
            cause = f"the quantity is in {column.unit()}{not_known(unit)}"
            remedy = "--quantity-column needs plain counts of each item"
            raise self.source.error(self._columns.line, f"{cause}; {remedy}")
        quantities = column.numbers(unit)
        if whole and (counts := quantities.column()).kind is not int:
            at = next(at for at, n in enumerate(counts.numerators) if n % counts.common)
            raise self.source.error(self.lines[at], f"the quantity {quantities[at]} is not whole")
        return quantities

    def _values(self, column: Measured, weights: Numbers, unit: Measure) -> tuple[Numbers, Measure]:
        source, heading, own = self.source, self.headings.get("value", ""), column.unit()
        values, per, percent = column.numbers(own), own.per or Measure(), own.name == "%"
        name = quoted(heading or "the value")
        if not source.value_per_weight:
            if own.is_rate and source.value_column is None:
                ways = {"--value-per-weight": "multiply it by the weight"}
                if header := self._columns.header:
                    ways[option("value", self._columns.numbers["value"], header)] = "add it up"
                raise source.doubt(self._columns.line, f"{name} is a rate or a percentage", ways)
            if own.is_rate:
                source.notice(self._columns.line, f"{name} is a rate, and is added up as it stands")
            return values, own
        factor = Fraction(unit.scale, per.scale * 100**percent)
        if per.has_unit and unit.has_unit:
            if not attrs.evolve(per, scale=unit.scale).converts_to(unit):
                cause = f"{name} is per {per}, but weights are in {unit}{not_known(per, unit)}"
                raise source.error(self._columns.line, f"{cause}; give both in one unit")
            factor *= unit.size / per.size
        a, b = values.column(), weights.column()
        if (scale := as_scale(factor / (a.common * b.common))) is None:
            cause = f"{name} times weights in {unit} has endless digits; give both in one unit"
            raise source.error(self._columns.line, cause)
        products = whole_numbers(list(map(int.__mul__, a.numerators, b.numerators)))
        worth = Measure() if percent else attrs.evolve(own, per=None)
        self.account.columns["value"] = f"{heading or 'value'} times the weight"
        return Numbers(products, bytes(len(products)), [scale]), worth
