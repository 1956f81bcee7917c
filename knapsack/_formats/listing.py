"""What a reader is given, and what it returns."""

from __future__ import annotations

import re
import sys
from array import array
from bisect import insort
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import attrs

from .._problem.errors import InputError
from .._problem.numbers import Column

Exact = int | Decimal
Row = tuple[int, list[str]]  # a line's number, and its cells
Rows = Iterator[Row]
UNCALCULATED = "(uncalculated formula)"  # as a cell
KEEP_OR_SKIP = {"skip": "leave out such rows", "keep": "read them as they stand"}
ALONG_ROWS = ", along rows"  # ends the name of a format whose items are columns
NOT_CALCULATED = "a formula that has not been calculated; open the workbook, and save it"


class Summed(str):
    """A cell whose formula is over the rows above it."""

    __slots__ = ()


@attrs.frozen
class Hidden:
    """What a sheet does not show. A row is added by the time that it is yielded."""

    rows: set[int] = attrs.Factory(set)  # by number
    columns: set[int] = attrs.Factory(set)  # from 0, and all by the time of the first row


@attrs.frozen(eq=False)
class Numbers(Sequence[Exact]):
    """A column of a file, without an object for each cell.

    A cell is its digits as a whole number, times the scale of its *kind*: a factor, and a
    power of ten.
    """

    digits: array[int] | list[int]
    kinds: Sequence[int]
    scales: Sequence[tuple[int, int]]

    def __len__(self) -> int:
        return len(self.digits)

    def __getitem__(self, at: Any) -> Any:
        factor, power = self.scales[self.kinds[at]]
        digits = self.digits[at] * factor
        if power >= 0 or not digits % 10**-power:
            return digits * 10 ** max(power, 0) // 10 ** max(-power, 0)
        return Decimal(f"{digits}e{power}")

    def all_exceed(self, limit: Exact) -> bool:
        return len(self) > 0 and all(number > limit for number in self)

    def column(self) -> Column:
        """The same numbers over one denominator."""
        used = {kind: self.scales[kind] for kind in set(self.kinds)}
        places = max([0, *(-power for _, power in used.values())])
        factors = {kind: factor * 10 ** (power + places) for kind, (factor, power) in used.items()}
        numerators = self.digits
        if set(factors.values()) - {1}:
            each = map(factors.__getitem__, self.kinds)
            numerators = whole_numbers(list(map(int.__mul__, self.digits, each)))
        common = 10**places
        whole = not places or not any(map(common.__rmod__, numerators))
        return Column(numerators, None, int if whole else Decimal, common)


def whole_numbers(numbers: list[int]) -> array[int] | list[int]:
    try:
        return array("q", numbers)
    except OverflowError:
        return numbers


@attrs.define
class Account:
    """What was read, and how. It is the "read" field of the JSON."""

    format: str
    encoding: str | None = None  # of text
    items: int = 0
    layout: str | None = None
    layout_guessed: bool = False
    columns: dict[str, str] = attrs.Factory(dict)  # by role
    units: dict[str, str] = attrs.Factory(dict)
    capacity_from: str = ""
    rows_left_out: list[dict[str, Any]] = attrs.Factory(list)  # each with "line" and "as"
    columns_left_out: list[str] = attrs.Factory(list)  # those with numbers
    hidden_sheets_left_out: list[str] = attrs.Factory(list)

    def leave_out(self, line: int, kind: str) -> None:
        insort(self.rows_left_out, {"line": line, "as": kind}, key=lambda row: row["line"])


@attrs.frozen
class Listing:
    """One instance, as a file gave it."""

    values: Numbers
    weights: Numbers
    capacity: Exact
    account: Account
    names: list[str] | None = None
    title: str | None = None
    quantities: Numbers | None = None
    lines: Sequence[int] | None = None  # of each item


@attrs.frozen
class Lines:
    """The rows that an option lists."""

    single: frozenset[int] = frozenset()
    spans: tuple[range, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Lines:
        """Such as "3,7-9,20-"."""
        single, spans = set(), []
        for part in filter(None, text.split(",")):
            if not (match := re.fullmatch(r" *([0-9]{1,9})(-([0-9]{0,9}))? *", part)):
                raise InputError(f"rows are listed as in 3,7-9,20-, not as {quoted(text)}")
            if match[2]:
                spans.append(range(int(match[1]), int(match[3] or sys.maxsize - 1) + 1))
            else:
                single.add(int(match[1]))
        return cls(frozenset(single), tuple(spans))

    def __bool__(self) -> bool:
        return bool(self.single or self.spans)

    def __contains__(self, line: int) -> bool:
        return line in self.single or any(line in span for span in self.spans)


@attrs.frozen
class Source:
    """A file's name, the options that settle how to read it, and where notices go."""

    name: str
    notify: Callable[[str], None]
    encoding: str | None = None
    decimal: str | None = None
    value_column: str | None = None
    weight_column: str | None = None
    name_column: str | None = None
    total_row: bool | None = None
    quantity_column: str | None = None
    layout: str | None = None
    value_per_weight: bool = False
    capacity: str | None = None  # takes the place of the file's own
    sheet: str | None = None
    skip_incomplete: bool = False
    hidden_rows: str | None = None  # "keep" or "skip"
    commented_rows: str | None = None  # likewise
    ragged_rows: str | None = None  # likewise, or "close" to drop their empty cells
    keep_rows: Lines = Lines()
    skip_rows: Lines = Lines()
    hours_per_day: Fraction | None = None
    days_per_week: Fraction | None = None
    place: str = "line"  # what a row is called

    @property
    def by_number(self) -> bool:
        return (self.value_column or "").isdecimal() and (self.weight_column or "").isdecimal()

    def unskipped(self, rows: Iterable[Row], account: Account) -> Rows:
        for line, cells in rows:
            if line not in self.skip_rows:
                yield line, cells
            elif any(map(str.strip, cells)):
                account.leave_out(line, "asked")

    def error(self, line: int | None, cause: str) -> InputError:
        return InputError(self.name + f", {self.place} {line}" * bool(line) + f": {cause}")

    def doubt(self, line: int | None, cause: str, readings: Mapping[str, str]) -> InputError:
        """A refusal with a line for each likely reading: its options, and what they mean."""
        width = max(map(len, readings))
        lines = (f"\n  {options:{width}}   {meaning}" for options, meaning in readings.items())
        return self.error(
            line,
            f"{cause}; add{' one of these' * (len(readings) > 1)}:"
            + "".join(map(str.rstrip, lines)),
        )

    def notice(self, line: int | None, text: str) -> None:
        self.notify(str(self.error(line, text)))


def as_shown(text: str) -> str:
    """A workbook's number is held as in "19e-001", and shown as 1.9."""
    return re.sub(r"^-?\d+e(-0\d\d|00\d\d)\b", lambda number: format(Decimal(number[0]), "f"), text)


def quoted(text: str) -> str:
    text = as_shown(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(things: Sequence[str]) -> str:
    """The first few."""
    more = len(things) - 6
    return ", ".join(things[:6]) + f" and {more:,} more" * (more > 0)
