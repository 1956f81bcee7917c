"""Bringing a column's cells, and the capacity, into one unit exactly, or refusing to."""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from typing import Self

import attrs

from .._problem.errors import InputError
from . import units
from .cells import Cells
from .listing import Numbers, Source, quoted
from .units import Measure


def as_scale(number: Fraction) -> tuple[int, int] | None:
    """As a whole number and a power of ten. None if its digits never end."""
    places = (p for p in range(number.denominator.bit_length()) if not 10**p % number.denominator)
    return next(((int(number * 10**p), -p) for p in places), None)


def not_known(*measures: Measure) -> str:
    words = dict.fromkeys(word for measure in measures for word in measure.unknown)
    return f", and {quoted(' '.join(words))} is not a unit that we know" * bool(words)


def by_calendar(measure: Measure, source: Source) -> Measure:
    """Weeks as days, and days as time, as far as the options say how long they are."""
    if measure.dimension == units.WEEKS and source.days_per_week:
        measure = attrs.evolve(measure, dimension=units.DAYS, size=source.days_per_week)
    if measure.dimension == units.DAYS and source.hours_per_day:
        seconds = measure.size * source.hours_per_day * 3600
        measure = attrs.evolve(measure, dimension="time", size=seconds)
    return measure


def clash(source: Source, line: int | None, cause: str, remedy: str, *both: Measure) -> InputError:
    """Two measures do not convert. If only the calendar is lacking, options settle it."""
    kinds = {measure.dimension for measure in both}
    if len(kinds) < 2 or not kinds <= {"time", units.DAYS, units.WEEKS}:
        return source.error(line, f"{cause}{not_known(*both)}; {remedy}")
    ways = {}
    for hours, days, meaning in (8, 5, "working time"), (24, 7, "time by the clock"):
        options = [f"--hours-per-day {hours}"] * ("time" in kinds and not source.hours_per_day)
        options += [f"--days-per-week {days}"] * (units.WEEKS in kinds)
        ways[" ".join(options)] = meaning
    return source.doubt(line, cause, ways)


@attrs.define
class Measured:
    """A column, with the measure of each kind of cell that is in use."""

    cells: Cells
    mark: str
    heading: Measure
    measures: dict[int, Measure]

    @classmethod
    def of(cls, cells: Cells, mark: str, heading: Measure) -> Self:
        source, measures = cells.source, {}
        heading = by_calendar(heading, source)
        numerals = filter(None, (cells.known[kind].numeral for kind in cells.used))
        timed = any(numeral.measure.dimension == "time" for numeral in numerals)
        for kind, line in cells.used.items():
            cell, measure = cells.known[kind], heading
            assert cell.numeral is not None
            for label in (units.measure_of(cell.unit), cell.numeral.measure):
                inner = by_calendar(units.as_time(label) if timed else label, source)
                if (found := inner.within(measure)) is None:
                    own = f"{'shown ' * inner.formatted}in {inner}"
                    cause = f"the {cells.what} is {own} here, but its column is in {measure}"
                    raise clash(source, line, cause, "give all in one unit", inner, measure)
                measure = found
            measures[kind] = measure
        # A currency's sign is often on some rows only.
        signs = [measure.name for measure in measures.values() if measure.dimension == units.MONEY]
        first: dict[Measure, int] = {}  # the line of each
        for kind, measure in measures.items():
            if signs and not measure.dimension and measure.unknown == heading.unknown:
                measure = attrs.evolve(measure, dimension=units.MONEY, name=max(signs, key=len))
            measures[kind] = measure
            first.setdefault(measure, cells.used[kind])
        for one, other in itertools.combinations(first, 2):
            if not one.converts_to(other):
                both = f"{other} here and {one} on {source.place} {first[one]}"
                money = one.dimension == other.dimension == units.MONEY and one.name != other.name
                why = "several currencies cannot be added up" if money else "give all in one unit"
                raise clash(source, first[other], f"the {cells.what} has {both}", why, one, other)
        return cls(cells, mark, heading, measures)

    def distinct(self) -> list[Measure]:
        """Smallest first."""
        by_factor = {measure.factor: measure for measure in self.measures.values()}
        return [by_factor[factor] for factor in sorted(by_factor)] or [self.heading]

    def unit(self, wishes: Iterable[Measure] = (), amount: Fraction = Fraction(0)) -> Measure:
        """A unit in which the cells, and so much of the base unit, have finitely many digits."""
        own = self.distinct()
        heading = [self.heading] if self.heading and self.heading.converts_to(own[0]) else []
        plain = attrs.evolve(own[0], scale=1)
        scaled = len({measure.size for measure in own}) == 1
        choices = own if len(own) == 1 else [*heading, *([plain] if scaled else wishes), *own]
        amounts = [amount, *(measure.factor for measure in own)]
        base = attrs.evolve(units.BASES.get(plain.dimension, plain), per=plain.per)
        for unit in (*choices, *wishes, base):
            if all(as_scale(one / unit.factor) for one in amounts):
                return unit
        cause = f"the {self.cells.what}s in {own[0]} and {own[-1]} have endless digits together"
        raise self.cells.source.error(None, f"{cause}; give all in one unit")

    def numbers(self, unit: Measure) -> Numbers:
        """Cells of a kind that is not in use count as they are written, or as 0."""
        scales = []
        for kind, cell in enumerate(self.cells.known):
            power = cell.numeral.powers.get(self.mark, 0) if cell.numeral else 0
            factor, more = as_scale(self.measures.get(kind, unit).factor / unit.factor) or (1, 0)
            scales.append((factor, power + more))
        return Numbers(self.cells.digits, self.cells.kinds, scales)
