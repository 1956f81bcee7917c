"""An instance as the caller gave it, and as 64-bit integers for the kernel."""

from __future__ import annotations

import math
import warnings
from array import array
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any

import attrs

from .errors import InputError, RoundingWarning
from .numbers import UNLIMITED, Column, column, counts_column, exact

#: The values, and the weights, of the items that could be chosen must total less than this.
MOST_TOTAL = 1 << 62


@attrs.frozen
class Integers:
    """Any selection that fits here fits the instance, and is worth at most value * unit."""

    values: array[int]
    weights: array[int]
    capacity: int
    unit: Fraction


@attrs.frozen
class Instance:
    values: Column
    weights: Column
    capacity: Fraction
    #: Where there are quantities: for each item, the caller's, and how many of that it stands for.
    origins: Sequence[int] | None = None
    multiples: Sequence[int] | None = None

    @classmethod
    def checked(cls, values: Any, weights: Any, capacity: Any, quantities: Any = None) -> Instance:
        _check_labels({"values": values, "weights": weights, "quantities": quantities})
        above, below, _ = exact(capacity, "the capacity")
        self = cls(column(values, "values"), column(weights, "weights"), Fraction(above, below))
        if len(self.values) != len(self.weights):
            raise InputError(f"there are {len(self.values)} values but {len(self.weights)} weights")
        if self.capacity < 0:
            raise InputError(f"the capacity is negative: {capacity}")
        if min(self.weights.numerators, default=0) < 0:
            position = next(j for j, weight in enumerate(self.weights.numerators) if weight < 0)
            weight = self.weights.present(self.weights[position])
            raise InputError(f"weights[{position}] is negative: {weight}")
        return self if quantities is None else self._split(counts_column(quantities))

    def _split(self, quantities: Column) -> Instance:
        """Into 0-1 items of 1, 2, 4, ... copies and the rest, which make up any number."""
        if len(quantities) != len(self.values):
            raise InputError(
                f"there are {len(self.values)} values but {len(quantities)} quantities"
            )
        above, below = self.capacity.as_integer_ratio()
        origins, multiples = [], []
        for position, numerator in enumerate(quantities.numerators):
            left, rest = divmod(numerator, quantities.below(position))
            if rest or left < 0:
                wrong = quantities.present(quantities[position])
                raise InputError(
                    f"quantities[{position}] is not a whole number of 0 or more: {wrong}"
                )
            if weight := self.weights.numerators[position]:
                left = min(left, above * self.weights.below(position) // (below * weight))
            elif left == UNLIMITED and self.values.numerators[position] > 0:
                raise InputError(f"item {position} weighs nothing, and its quantity has no limit")
            size = 1 if weight else left
            while left:
                origins.append(position)
                multiples.append(min(size, left))
                left, size = left - multiples[-1], 2 * size
        values, weights = (c.multiples(origins, multiples) for c in (self.values, self.weights))
        return Instance(values, weights, self.capacity, origins, multiples)

    def counted(self, chosen: list[int]) -> tuple[list[int], list[int]]:
        """The caller's positions for some of our items, and how many of each."""
        if self.origins is None or self.multiples is None:
            return chosen, [1] * len(chosen)
        counts = Counter[int]()
        for item in chosen:
            counts[self.origins[item]] += self.multiples[item]
        return list(counts), list(counts.values())

    def integers(self) -> Integers:
        """Scale it exactly if that can be done, or else round it and warn."""
        values, weights = self.values.numerators, self.weights.numerators
        if isinstance(values, array) and isinstance(weights, array):
            total = sum(weights)
            if total < MOST_TOTAL and sum(map(abs, values)) < MOST_TOTAL:
                capacity = min(math.floor(self.capacity * self.weights.common), total)
                return Integers(values, weights, capacity, Fraction(1, self.values.common))

        useful = self._useful()
        values, unit = _scale(self.values, useful, "values")
        if self.weights.total(useful) <= self.capacity:  # whatever rounding would say
            return Integers(values, array("q", [0]) * len(values), 0, unit)
        weights, grain = _scale(self.weights, useful, "weights")
        capacity = max(math.floor(self.capacity / grain), 1)
        for position in useful:  # an item that fits alone still does, but then only alone
            weights[position] = min(weights[position], capacity)
        return Integers(values, weights, capacity, unit)

    def _useful(self) -> list[int]:
        above, below = self.capacity.as_integer_ratio()
        weights = self.weights
        return [
            position
            for position, value in enumerate(self.values.numerators)
            if value > 0 and weights.numerators[position] * below <= above * weights.below(position)
        ]


def _check_labels(columns: dict[str, Any]) -> None:
    """pandas would pair such columns by label, and we by position."""
    labelled = [
        (n, c.index) for n, c in columns.items() if hasattr(getattr(c, "index", 0), "equals")
    ]
    for (one, ours), (other, theirs) in combinations(labelled, 2):
        if not ours.equals(theirs) and Counter(ours) == Counter(theirs):
            raise InputError(
                f"the {one} and the {other} have the same labels in another order;"
                f" pass {other}.reindex({one}.index), or plain lists to pair them by position"
            )


def _exact_unit(above: Sequence[int], below: Sequence[int]) -> Fraction | None:
    """The largest number that all are whole multiples of, if that keeps them small enough."""
    common = 1
    for denominator in set(below):
        common = math.lcm(common, denominator)
        if common.bit_length() > 2000:
            return None
    unit = Fraction(math.gcd(*above) or 1, common)
    total = sum(a * (common // b) for a, b in zip(above, below, strict=True))
    return unit if Fraction(total, common) / unit < MOST_TOTAL else None


def _scale(numbers: Column, useful: Sequence[int], name: str) -> tuple[array[int], Fraction]:
    """The *useful* numbers in some unit, rounded up; 0 for the others."""
    above = [numbers.numerators[position] for position in useful]
    below = list(map(numbers.below, useful))
    unit = _exact_unit(above, below)
    if unit is None:
        if numbers.kind is not float and max(below) == 1:
            raise InputError(
                f"the {name} total more than 2**62 (about 4.6e18), which is the limit;"
                " use a larger unit"
            )
        total = Fraction(
            sum((a << 1400) // b for a, b in zip(above, below, strict=True)), 1 << 1400
        )
        power = math.floor(math.log10(total.numerator) - math.log10(total.denominator)) - 19
        while total / Fraction(10) ** power + 2 * len(above) >= MOST_TOTAL:
            power += 1
        unit = Fraction(10) ** power
        warnings.warn(
            f"the {name} have too many digits to use exactly, and are rounded up to multiples"
            f" of 1e{power}; the selection fits, and the status and bound hold for the rounded"
            f" {name}",
            RoundingWarning,
            stacklevel=6,
        )
    scaled = array("q", [0]) * len(numbers)
    top, bottom = unit.as_integer_ratio()
    for position, a, b in zip(useful, above, below, strict=True):
        scaled[position] = -(-a * bottom // (b * top))
    return scaled, unit
