"""An instance as the caller gave it, and as 64-bit integers for the kernel."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Callable, Container, Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any

import attrs

from .errors import InputError
from .numbers import MOST_ITEMS, UNLIMITED, Column, column, counts_column, exact

#: The values, and the weights, of the items that could be chosen must total less than this.
MOST_TOTAL = 1 << 62
_TOO_LARGE = "the {} total more than 2**62 (about 4.6e18), which is the limit; use a larger unit"


@attrs.frozen
class Integers:
    """A selection that fits the instance fits here, and is worth at most value * unit.

    That is unless other directions of rounding were asked for.
    """

    values: array[int]
    weights: array[int]
    capacity: int
    unit: Fraction
    rounded: tuple[str, ...] = ()  # "values", "weights", both or neither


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
        counts = []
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
            counts.append(left if self.values.numerators[position] > 0 else 0)
        self._check_size(counts)
        origins, multiples = [], []
        for position, left in enumerate(counts):
            size = 1 if self.weights.numerators[position] else left
            while left:
                origins.append(position)
                multiples.append(min(size, left))
                left, size = left - multiples[-1], 2 * size
        values, weights = (c.multiples(origins, multiples) for c in (self.values, self.weights))
        return Instance(values, weights, self.capacity, origins, multiples)

    def _check_size(self, counts: Sequence[int]) -> None:
        """Refuse now what would be refused after so many of each item had been split up."""
        weights = self.weights.numerators
        split = [position for position, count in enumerate(counts) if count and weights[position]]
        if sum(counts[position] for position in split) >= MOST_TOTAL:
            raise InputError(_TOO_LARGE.format("quantities that could fit"))
        if sum(counts[position].bit_length() for position in split) > MOST_ITEMS:
            raise InputError(
                f"the quantities come to more than {MOST_ITEMS:,} items, which is the limit;"
                " an item counts once for each binary digit of its quantity"
            )
        everything = self.weights.multiples(split, [counts[position] for position in split])
        all_fit = everything.total(range(len(split))) <= self.capacity
        for name, numbers in [("values", self.values), ("weights", self.weights)][: 2 - all_fit]:
            if numbers.kind is not float and numbers.common == 1 and not numbers.denominators:
                each = [numbers.numerators[position] for position in split]
                total = sum(one * counts[j] for one, j in zip(each, split, strict=True))
                if total >= MOST_TOTAL * (math.gcd(*each) or 1):
                    raise InputError(_TOO_LARGE.format(name))

    def counted(self, chosen: list[int]) -> tuple[list[int], list[int]]:
        """The caller's positions for some of our items, and how many of each."""
        if self.origins is None or self.multiples is None:
            return chosen, [1] * len(chosen)
        counts = Counter[int]()
        for item in chosen:
            counts[self.origins[item]] += self.multiples[item]
        return list(counts), list(counts.values())

    def integers(self, heavier: bool = False, cheaper: Container[int] = ()) -> Integers:
        """Scale it exactly if that can be done. Otherwise round values up and weights down.

        But the weights go up if they are to be *heavier*, and the *cheaper* items' values down.
        """
        values, weights = self.values.numerators, self.weights.numerators
        if isinstance(values, array) and isinstance(weights, array):
            total = sum(weights)
            if total < MOST_TOTAL and sum(map(abs, values)) < MOST_TOTAL:
                capacity = min(math.floor(self.capacity * self.weights.common), total)
                return Integers(values, weights, capacity, Fraction(1, self.values.common))

        useful = self._useful()
        values, unit, is_exact = _scale(self.values, useful, "values", cheaper.__contains__)
        rounded = () if is_exact else ("values",)
        if self.weights.total(useful) <= self.capacity:  # whatever rounding would say
            return Integers(values, array("q", [0]) * len(values), 0, unit, rounded)
        weights, grain, is_exact = _scale(self.weights, useful, "weights", lambda _: not heavier)
        capacity = max(math.floor(self.capacity / grain), 1)
        for position in useful:  # an item that fits alone still does, but then only alone
            weights[position] = min(weights[position], capacity)
        return Integers(values, weights, capacity, unit, rounded + ("weights",) * (not is_exact))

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
        if ours.equals(theirs):
            continue
        cause, cure = "different labels", "take both from one table, after its dropna()"
        if Counter(ours) == Counter(theirs):
            cause, cure = "the same labels in another order", f"pass {other}.reindex({one}.index)"
        raise InputError(
            f"the {one} and the {other} have {cause};"
            f" {cure}, or pass plain lists to pair them by position"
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


def _scale(
    numbers: Column, useful: Sequence[int], name: str, goes_down: Callable[[int], bool]
) -> tuple[array[int], Fraction, bool]:
    """The *useful* numbers in some unit, with 0 for the others; the unit; and whether exactly."""
    above = [numbers.numerators[position] for position in useful]
    below = list(map(numbers.below, useful))
    unit = _exact_unit(above, below)
    is_exact = unit is not None
    if unit is None:
        if numbers.kind is not float and max(below) == 1:
            raise InputError(_TOO_LARGE.format(name))
        total = Fraction(
            sum((a << 1400) // b for a, b in zip(above, below, strict=True)), 1 << 1400
        )
        power = math.floor(math.log10(total.numerator) - math.log10(total.denominator)) - 19
        while total / Fraction(10) ** power + 2 * len(above) >= MOST_TOTAL:
            power += 1
        unit = Fraction(10) ** power
    scaled = array("q", [0]) * len(numbers)
    top, bottom = unit.as_integer_ratio()
    for position, a, b in zip(useful, above, below, strict=True):
        whole, rest = divmod(a * bottom, b * top)
        scaled[position] = whole + bool(rest and not goes_down(position))
    return scaled, unit, is_exact
