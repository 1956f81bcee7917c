"""Users' numbers as exact ones, and back."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import reprlib
from array import array
from collections.abc import Iterable, Mapping, Sequence, Set, Sized
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import attrs

from .errors import ONE_KNAPSACK, InputError
from .floats import TYPED_DIGITS, simple_fraction

Number = int | float | Decimal | Fraction

MOST_ITEMS = 20_000_000
MOST_DIGITS = 400  # on either side of the point, which every float is within
_LARGEST = 10**MOST_DIGITS
_LARGEST_FLOAT = 10**308
UNLIMITED = 10**30  # as a quantity: more than can ever fit


@attrs.frozen
class Column:
    """Exact numbers. `floats` says what a float stands for."""

    numerators: array[int] | list[int]
    denominators: list[int] | None
    kind: type[Number]  # what results should be given as
    common: int = 1  # the denominator of all, if they have no others

    def __len__(self) -> int:
        return len(self.numerators)

    def __getitem__(self, position: int) -> Fraction:
        return Fraction(self.numerators[position], self.below(position))

    def below(self, position: int) -> int:
        return self.common if self.denominators is None else self.denominators[position]

    def multiples(self, positions: Sequence[int], factors: Sequence[int]) -> Column:
        numerators = [self.numerators[j] * k for j, k in zip(positions, factors, strict=True)]
        denominators = self.denominators and [self.denominators[j] for j in positions]
        with contextlib.suppress(OverflowError):
            if not denominators:
                return Column(array("q", numerators), None, self.kind, self.common)
        return Column(numerators, denominators or None, self.kind, self.common)

    def as_computed(self) -> Column:
        """A file's numbers, each as `computed` gives it."""
        long = 10**TYPED_DIGITS
        if self.denominators or self.common == 1 or max(map(abs, self.numerators)) < long:
            return self
        found = {
            position: fraction
            for position, above in enumerate(self.numerators)
            if above % self.common and (fraction := computed(Fraction(above, self.common)))
        }
        if not found:
            return self
        numerators, denominators = list(self.numerators), [self.common] * len(self)
        for position, fraction in found.items():
            numerators[position], denominators[position] = fraction.as_integer_ratio()
        return Column(numerators, denominators, self.kind)

    def total(self, positions: Iterable[int]) -> Fraction:
        if self.denominators is None:
            return Fraction(sum(map(self.numerators.__getitem__, positions)), self.common)
        sums: dict[int, int] = {}
        for position in positions:
            below = self.denominators[position]
            sums[below] = sums.get(below, 0) + self.numerators[position]
        return sum((Fraction(above, below) for below, above in sums.items()), Fraction(0))

    def present(self, number: Fraction) -> Number:
        """A sum of these numbers, or a bound on one, in the caller's own type."""
        if self.kind is int:
            return math.floor(number)
        if self.kind is float:
            try:
                return float(number)
            except OverflowError:
                raise InputError("the total is too large for a float") from None
        if self.kind is Fraction:
            return number
        if pow(10, number.denominator.bit_length(), number.denominator):  # such as a third
            return Context(prec=17).divide(number.numerator, number.denominator)
        places = next(p for p in itertools.count() if 10**p % number.denominator == 0)
        return Decimal(f"{number * 10**places}e-{places}")


def _long_tailed(number: float) -> Fraction | None:
    is_typed = not math.isfinite(number) or float(f"{number:.{TYPED_DIGITS}g}") == number
    return None if is_typed else simple_fraction(number)


def computed(written: Fraction) -> Fraction | None:
    """The simple fraction that it stands for, if it is how a computed float prints."""
    if abs(written) < _LARGEST_FLOAT and (fraction := _long_tailed(number := float(written))):
        return fraction if Fraction(repr(number)) == written else None
    return None


def within_limits(number: Decimal) -> bool:
    exponent = number.as_tuple().exponent
    return not number or (number.adjusted() < MOST_DIGITS and int(exponent) >= -MOST_DIGITS)


def exact(number: Any, what: str) -> tuple[int, int, type[Number]]:
    """Return a numerator, a denominator, and which kind of number it was."""
    kind: type[Number] = Decimal
    if isinstance(number, float):
        if fraction := _long_tailed(number):
            return *fraction.as_integer_ratio(), float
        number, kind = Decimal(float.__repr__(number)), float
    elif isinstance(number, Decimal):
        pass
    elif isinstance(number, numbers.Rational):
        above, below = int(number.numerator), int(number.denominator)
        if abs(above) >= _LARGEST or below > _LARGEST:
            raise InputError(f"{what} has more than {MOST_DIGITS} digits")
        return above, below, int if isinstance(number, numbers.Integral) else Fraction
    elif isinstance(number, numbers.Real):  # NumPy's narrower floats print at their own width
        number, kind = Decimal(str(number)), float
    elif isinstance(number, Sized) and not isinstance(number, str | bytes):
        several = "which suggests several knapsacks or constraints"
        raise InputError(
            f"{what} is not a number but a {type(number).__name__}, {several}; {ONE_KNAPSACK}"
        )
    else:
        raise InputError(f"{what} is not a number: {reprlib.repr(number)}")
    if not number.is_finite():
        raise InputError(f"{what} is {'NaN' if number.is_nan() else 'infinite'}")
    if kind is Decimal and not within_limits(number):
        raise InputError(f"{what} has more than {MOST_DIGITS} digits before or after the point")
    above, below = number.as_integer_ratio() if number else (0, 1)
    return above, below, kind


def _listed(things: Any, name: str) -> list[Any]:
    unordered_or_text = (str, bytes, bytearray, Mapping, Set)
    if isinstance(things, unordered_or_text) or not isinstance(things, Iterable):
        raise InputError(f"{name} must be a sequence of numbers, not a {type(things).__name__}")
    if getattr(things, "ndim", 1) != 1:
        cause = f"{name} must have one dimension, not {things.ndim}"  # type: ignore[attr-defined]
        raise InputError(f"{cause}; {ONE_KNAPSACK}")
    try:
        too_many = isinstance(things, Sized) and len(things) > MOST_ITEMS
    except OverflowError:
        too_many = True
    if not too_many:
        if str(getattr(things, "dtype", "")).lower() in ("float32", "float16"):
            things = getattr(things, "array", things)  # pandas and tolist would widen them
        elif hasattr(things, "tolist"):
            things = things.tolist()
        if not isinstance(things, list):
            things = list(itertools.islice(things, MOST_ITEMS + 1))
    if too_many or len(things) > MOST_ITEMS:
        raise InputError(f"there are more than {MOST_ITEMS:,} {name}, which is the limit")
    return things  # type: ignore[no-any-return]


def counts_column(things: Any) -> Column:
    """Quantities, among which infinity is `UNLIMITED`."""
    if isinstance(things, Column):
        return things
    entries = _listed(things, "quantities")
    endless = (isinstance(x, float | Decimal) and str(x) in ("inf", "Infinity") for x in entries)
    return column(
        [UNLIMITED if no else x for x, no in zip(entries, endless, strict=True)], "quantities"
    )


def column(things: Any, name: str) -> Column:
    """Read a list, an array, a pandas column or any other sequence of numbers."""
    if isinstance(things, Column):
        return things
    entries = _listed(things, name)
    try:
        return Column(array("q", entries), None, int)
    except (TypeError, OverflowError):
        pass
    numerators, denominators, kinds = [], [], set()
    for position, entry in enumerate(entries):
        above, below, kind = exact(entry, f"{name}[{position}]")
        numerators.append(above)
        denominators.append(below)
        kinds.add(kind)
    widest = next(kind for kind in (float, Fraction, Decimal, int) if kind in kinds)
    return Column(numerators, denominators if max(denominators) > 1 else None, widest)
