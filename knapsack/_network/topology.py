"""Who is linked to whom, and which way the root lies. The root is transputer 0."""

import functools
import math
from collections import deque
from collections.abc import Sequence

import attrs

from .._problem.errors import InputError

TOPOLOGIES = ("ring", "mesh", "torus", "hypercube")
ROOT = 0


@attrs.frozen
class Position:
    number: int
    neighbours: tuple[int, ...]
    rootward: int | None  # the neighbour that is a hop nearer the root


def _neighbours(topology: str, count: int) -> list[set[int]]:
    if topology == "ring":
        return [{(p - 1) % count, (p + 1) % count} for p in range(count)]
    if topology == "hypercube":
        if count & (count - 1):
            below = 1 << count.bit_length() - 1
            raise InputError(
                f"a hypercube takes a power of two processors, such as {below} or {2 * below},"
                f" not {count}"
            )
        return [{p ^ 1 << bit for bit in range(count.bit_length() - 1)} for p in range(count)]
    rows = next(r for r in range(math.isqrt(count), 0, -1) if count % r == 0)
    if rows == 1 and count > 2:
        raise InputError(
            f"a {topology} takes 1, 2 or rows x columns processors, such as {count - 1} or"
            f" {count + 1}, not {count}"
        )
    columns = count // rows
    return [
        {
            r % rows * columns + c % columns
            for r, c in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1))
            if topology == "torus" or (0 <= r < rows and 0 <= c < columns)
        }
        for row in range(rows)
        for column in range(columns)
    ]


@functools.lru_cache(16)
def positions(topology: str, count: int) -> Sequence[Position]:
    linked = [tuple(sorted(near - {p})) for p, near in enumerate(_neighbours(topology, count))]
    rootward: dict[int, int | None] = {ROOT: None}
    queue = deque([ROOT])
    while queue:
        nearer = queue.popleft()
        for p in linked[nearer]:
            if p not in rootward:
                rootward[p] = nearer
                queue.append(p)
    return tuple(Position(p, linked[p], rootward[p]) for p in range(count))
