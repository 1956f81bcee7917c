"""The number that a float stands for.

One that was typed, such as 0.1, stands for the decimal that it prints as. One that was computed,
such as 10 / 60, prints with a long tail, and stands for the simple fraction that it is nearest to.
"""

import math
from decimal import Decimal
from fractions import Fraction

TYPED_DIGITS = 12  # no float that prints with so few is within reach of another simple fraction
#: The most that a simple fraction's numerator times its denominator may be. A float that is drawn
#: at random is then taken for one about once in 40,000 times, which changes its last digit.
_SIMPLE = 10**11


def simple_fraction(number: float, error: float | None = None) -> Fraction | None:
    """The one that is within *error* of it, if any. By default that is two of its last bits."""
    rest, divisor = abs(number).as_integer_ratio()
    error = 2 * math.ulp(number) if error is None else error
    above, below, last_above, last_below = 1, 0, 0, 1
    while divisor:  # the convergents of its continued fraction, which are ever nearer
        term, rest, divisor = rest // divisor, divisor, rest % divisor
        above, last_above = term * above + last_above, above
        below, last_below = term * below + last_below, below
        if max(above, 1) * below > _SIMPLE:
            return None
        if above and abs(above / below - abs(number)) <= error:
            return Fraction(above if number > 0 else -above, below)
    return None


def from_a_sheet(number: float) -> str:
    """The 15 digits that a spreadsheet keeps; or a float's, if they stand for a simple fraction."""
    kept = f"{number:.15g}"
    if float(f"{number:.{TYPED_DIGITS}g}") == float(kept):
        return kept
    fraction = simple_fraction(float(kept), 10.0 ** (Decimal(kept).adjusted() - 14) / 2)
    return kept if fraction is None else repr(float(fraction))
