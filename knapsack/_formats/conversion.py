"""Bringing a column's cells, and the capacity, into one unit exactly, or refusing to."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction

import attrs

from . import units
from .cells import Cells
from .listing import Numbers, Source
from .units import Measure


def as_decimal(number: Fraction) -> Decimal | None:
    """None if its digits never end."""
    if 10 ** number.denominator.bit_length() % number.denominator:
        return None
    places = next(p for p in itertools.count() if 10**p % number.denominator == 0)
    return Decimal(f"{number * 10**places}e-{places}")


def refined(general: Measure, special: Measure) -> Measure | None:
    """A cell's own unit within a heading's. None if they cannot both hold."""
    if general.scale != 1 and special.scale not in (1, general.scale):
        return None
    scale = max(general.scale, special.scale)
    if special.dimension is None:
        return attrs.evolve(general, scale=scale)
    if general.dimension not in (None, units.UNKNOWN) and not special.converts_to(general):
        return None
    if general.scale != 1 and general.dimension and special.size != general.size:
        return None
    exact = general if general.dimension == units.MONEY and len(special.name) < 3 else special
    return attrs.evolve(exact, scale=scale)


@attrs.define
class Measured:
    """A column, with the measure of each kind of cell that is in use."""

    cells: Cells
    mark: str
    heading: Measure
    measures: dict[int, Measure]

    @classmethod
    def of(
        cls,
        cells: Cells,
        used: dict[int, int],
        lines: Sequence[int],
        mark: str,
        heading: Measure,
        source: Source,
    ) -> Measured:
        measures: dict[int, Measure] = {}
        first: dict[Measure, int] = {}  # the line of each
        for kind, at in used.items():
            cell, measure = cells.known[kind], heading
            assert cell.numeral is not None
            for special in (units.of_note(cell.unit), cell.numeral.measure):
                if (found := refined(measure, special)) is None:
                    cause = f"the {cells.what} is in {special} here, but its column is in {measure}"
                    raise source.error(lines[at], cause)
                measure = found
            measures[kind] = measure
            first.setdefault(measure, lines[at])
        named = [measure for measure in first if measure.dimension]
        if named and all(measure.dimension == units.MONEY for measure in named):
            # A currency's sign is often on some rows only.
            currency = max(named, key=lambda measure: len(measure.name))
            measures = {
                kind: measure if measure.dimension else attrs.evolve(currency, scale=measure.scale)
                for kind, measure in measures.items()
            }
            first = {measure: first[measure] for measure in named}
        for one, other in itertools.combinations(list(first)[:100], 2):
            if not one.converts_to(other):
                both = f"{other} here and {one} on {source.place} {first[one]}"
                money = one.dimension == other.dimension == units.MONEY
                why = "several currencies cannot be added up" if money else "give all in one unit"
                raise source.error(first[other], f"the {cells.what} has {both}; {why}")
        return cls(cells, mark, heading, measures)

    def distinct(self) -> list[Measure]:
        """Smallest first."""
        by_factor = {measure.factor: measure for measure in self.measures.values()}
        return [by_factor[factor] for factor in sorted(by_factor)] or [self.heading]

    def unit(self, wishes: Iterable[Measure] = (), amount: Fraction = Fraction(1)) -> Measure:
        """A unit in which the cells, and so much of the base unit, have finitely many digits."""
        own = self.distinct()
        heading = [self.heading] if self.heading and self.heading.converts_to(own[0]) else []
        plain = attrs.evolve(own[0], scale=1)
        base = units.BASES.get(own[0].dimension, plain)
        scaled = len({measure.size for measure in own}) == 1
        choices = own if len(own) == 1 else [*heading, *([plain] if scaled else wishes), *own]
        amounts = [amount, *(measure.factor for measure in own)]
        exact = (
            u
            for u in (*choices, *wishes)
            if all(as_decimal(a / u.factor) is not None for a in amounts)
        )
        return next(exact, base)

    def numbers(self, unit: Measure) -> Numbers:
        """Cells of a kind that is not in use count as they are written, or as 0."""
        scales = []
        for kind, cell in enumerate(self.cells.known):
            power = cell.numeral.powers.get(self.mark, 0) if cell.numeral else 0
            _, digits, more = (
                as_decimal(self.measures.get(kind, unit).factor / unit.factor) or Decimal(1)
            ).as_tuple()
            scales.append(Decimal((0, digits, power + int(more))))
        return Numbers(self.cells.digits, self.cells.kinds, scales)
