"""How far a plot's axis reaches, so that a stray value does not flatten the others."""

import math
from collections.abc import Sequence


def bulk(values: Sequence[float], logarithmic: bool) -> tuple[float, float]:
    """The least and greatest of some positive *values*, leaving out the outliers.

    An outlier is among the highest or lowest tenth. A gap parts it from the rest, of more than a
    factor of 1.5, and so wide that it would take more of the axis than they do.
    """
    ordered = sorted(values)
    place = [math.log(value) for value in ordered] if logarithmic else ordered
    last = len(ordered) - 1
    spare = max(len(ordered) // 10, 1) if len(ordered) >= 4 else 0
    low, high = spare, last - spare

    def joined(at: int) -> bool:
        narrow = place[at + 1] - place[at] <= place[high] - place[low]
        return narrow or ordered[at + 1] <= 1.5 * ordered[at]

    while high < last and joined(high):
        high += 1
    while low > 0 and joined(low - 1):
        low -= 1
    return ordered[low], ordered[high]
