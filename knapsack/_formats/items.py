"""From the cells of any format to a `Listing`: marks, units, totals and the capacity."""

import itertools
from array import array
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import attrs

from .._problem.numbers import MOST_ITEMS
from . import capacity, headings, totals, units
from .capacity import Amount, Stated
from .cells import Cells
from .conversion import Measured, as_decimal, not_known
from .headings import Columns, Money
from .listing import Account, Listing, Numbers, Source, quoted, whole_numbers
from .numerals import POINT
from .totals import Label
from .units import Measure

_NOTICES = 5  # of rows that are left out; the account has them all


def _without(things: Any, rows: Collection[int]) -> Any:
    kept = things[:0]
    for start, stop in itertools.pairwise([-1, *sorted(rows), len(things)]):
        kept += things[start + 1 : stop]
    return kept


class Items:
    """A reader fills this in, and then calls `finish`."""

    def __init__(self, source: Source, account: Account, usual_mark: str | None) -> None:
        self.source, self.account, self._usual = source, account, usual_mark
        self.lines = array("q")
        self.cells = {role: Cells(role, source) for role in ("value", "weight")}
        self.headings: dict[str, str] = {}  # by role, with any row of units
        self.heading_line: int | None = None
        self.names: list[str] | None = None
        self.labels: dict[int, Label] = {}
        self.stated: Stated | None = None
        self.title: str | None = None
        self.scale_in_title = ""
        self.may_have_totals = False
        self.picks: list[list[int]] = []  # the spare columns that may say which rows are chosen
        self.money: Money | None = None
        self._mark = source.decimal  # the file's, if its numbers show one
        self.doubt = ""  # what to do, if a total may be of more than we see

    def add(self, lines: Sequence[int], columns: Columns, text: Callable[[int], list[str]]) -> None:
        """*text* gives the cells of a column on these *lines*."""
        self.lines.extend(lines)
        self.money = columns.money
        if len(self.lines) > MOST_ITEMS:
            raise self.source.error(None, f"there are more than {MOST_ITEMS:,} items, the limit")
        for role, at in columns.numbers.items():
            labels = map(" ".join, zip(*map(text, columns.units.get(role, ())), strict=True))
            cells = self.cells.setdefault(role, Cells(role, self.source))
            cells.extend(text(at), self.lines, list(labels))

    def _measure(self, without: Collection[int], strict: bool) -> dict[str, Measured]:
        """Each column but for the rows *without*, and the file's capacity as one more."""
        columns = {
            role: (cells, cells.used(without), self.lines) for role, cells in self.cells.items()
        }
        notes = dict(self.headings)
        if self.stated is not None and self.source.capacity is None:
            cells, lines = Cells("capacity", self.source), array("q", [self.stated.line or 0])
            cells.extend([self.stated.text], lines)
            columns["capacity"] = cells, cells.used(()), lines
            notes["capacity"] = self.stated.label
        for cells, used, lines in columns.values():
            cells.check(used, lines)
        marks = {role: cells.marks(used, lines) for role, (cells, used, lines) in columns.items()}
        shown = {mark for mark in marks.values() if len(mark) == 1}
        self._mark = min(shown) if len(shown) == 1 else None
        measured = {}
        for role, (cells, used, lines) in columns.items():
            mark = marks[role]
            if len(mark) > 1 and (len(shown) == 1 or not strict):
                mark = min(shown, default=self._usual or ".")
            elif len(mark) > 1:
                mark = cells.assume(used, lines, self._usual)
            heading = headings.measure_of(notes.get(role, ""), role)
            measured[role] = Measured.of(cells, used, lines, mark, heading)
        return measured

    def _total_rows(self, incomplete: Collection[int]) -> dict[int, str]:
        last = {len(self.lines) - 1} if self.source.total_row else set()
        measured = self._measure({*self.labels, *last, *incomplete}, strict=False)
        counts = self._quantities(measured["quantity"], False) if "quantity" in measured else None
        columns = []
        for one in measured["value"], measured["weight"]:
            known, kinds = one.cells.known, one.cells.kinds
            for at in {*self.labels, *incomplete}:  # these may be in a unit that no item is in
                numeral = known[kinds[at]].numeral
                if numeral and numeral.measure and numeral.measure.converts_to(one.distinct()[0]):
                    one.measures.setdefault(kinds[at], numeral.measure)
            blanks = {at for at in self.labels if known[kinds[at]].fault}
            columns.append(totals.Column(one.numbers(one.unit()), blanks, self.labels, counts))
        return totals.total_rows(
            columns, self.labels, self.lines, self.source, self.doubt, self.picks
        )

    def finish(self) -> Listing:
        source, account = self.source, self.account
        wanted = ("value", "weight") if source.skip_incomplete else ()
        left_out = {at: "incomplete" for role in wanted for at in self.cells[role].blanks()}
        rows = self._total_rows(left_out) if self.may_have_totals else {}
        for at, kind in sorted(rows.items())[:_NOTICES]:
            source.notice(self.lines[at], f"left out as {kind} row; --no-total-row would keep it")
        left_out |= rows
        for at, kind in left_out.items():
            account.leave_out(self.lines[at], kind)
        if left_out:
            self.lines = _without(self.lines, left_out)
            self.names = self.names and _without(self.names, left_out)
            for cells in self.cells.values():
                cells.digits = _without(cells.digits, left_out)
                cells.kinds = _without(cells.kinds, left_out)
        measured = self._measure((), strict=True)
        for role in measured.keys() - {"value"}:
            self._refuse_negatives(role, measured[role])
        grouped = any(POINT in kind.text for one in self.cells.values() for kind in one.known)
        amount = capacity.from_option(source, self._mark, grouped) or self._stated_amount(measured)
        self._check_budget(amount, measured["weight"])
        limit, unit = capacity.in_one_unit(amount, measured["weight"], source)
        weights = measured["weight"].numbers(unit)
        self._check_scale(amount, weights, limit, unit)
        values, value_unit = self._values(measured["value"], weights, unit)
        account.items, account.capacity_from = len(self.lines), amount.stated.origin
        account.units = {r: str(u) for r, u in (("value", value_unit), ("weight", unit)) if u}
        quantities = self._quantities(measured["quantity"]) if "quantity" in measured else None
        lines = self.lines if source.place != "item" or left_out else None
        return Listing(values, weights, limit, account, self.names, self.title, quantities, lines)

    def _refuse_negatives(self, role: str, column: Measured) -> None:
        if min(digits := column.cells.digits, default=0) < 0:
            at = next(at for at, number in enumerate(digits) if number < 0)
            line = self.stated.line if role == "capacity" and self.stated else self.lines[at]
            number = column.numbers(column.unit())[at]
            remedy = "; delete its row, or empty the cell and use --skip-incomplete"
            remedy *= role == "weight" and self.account.layout is None
            raise self.source.error(line, f"{role} is negative: {number}{remedy}")

    def _stated_amount(self, measured: dict[str, Measured]) -> Amount:
        if self.stated is None:
            raise self.source.error(None, "no capacity; use --capacity")
        (measure,) = measured["capacity"].distinct()
        return Amount(Fraction(measured["capacity"].numbers(measure)[0]), measure, self.stated)

    def _check_budget(self, amount: Amount, weights: Measured) -> None:
        if self.money is None or weights.distinct()[0].has_unit:
            return
        budget = "budget" in amount.stated.label.casefold() and self.money.is_spare
        if budget or amount.measure.dimension == units.MONEY:
            raise self.source.error(amount.stated.line, self.money.doubt)

    def _check_scale(self, amount: Amount, weights: Numbers, limit: Any, unit: Measure) -> None:
        """A bare capacity counts as the column does. If all would then fit, it may well not."""
        unscaled = unit.scale == 1 and unit.dimension in (None, units.MONEY)
        if self.scale_in_title and amount.measure and unscaled:
            cause = f"a title says {quoted(self.scale_in_title)}, which may mean the weights"
            raise self.source.error(None, f"{cause}; give --capacity as a bare number like theirs")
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
            raise self.source.error(self.heading_line, f"{cause}; {remedy}")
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
                raise source.error(
                    self.heading_line,
                    f"{name} is a rate or a percentage; multiply it by the weight with"
                    " --value-per-weight, or name the column of the values with --value-column",
                )
            if own.is_rate:
                source.notice(self.heading_line, f"{name} is a rate, and is added up as it stands")
            return values, own
        factor = Fraction(unit.scale, per.scale * 100**percent)
        if per.has_unit and unit.has_unit:
            if not attrs.evolve(per, scale=unit.scale).converts_to(unit):
                cause = f"{name} is per {per}, but weights are in {unit}{not_known(per, unit)}"
                raise source.error(self.heading_line, f"{cause}; give both in one unit")
            factor *= unit.size / per.size
        if (scale := as_decimal(factor)) is None:
            cause = f"{name} times weights in {unit} has endless digits; give both in one unit"
            raise source.error(self.heading_line, cause)
        a, b = values.column(), weights.column()
        products = whole_numbers(list(map(int.__mul__, a.numerators, b.numerators)))
        scale = as_decimal(Fraction(scale) / (a.common * b.common)) or Decimal(0)
        worth = Measure() if percent else attrs.evolve(own, per=None)
        self.account.columns["value"] = f"{heading or 'value'} times the weight"
        return Numbers(products, bytes(len(products)), [scale]), worth
