"""An instance as the kernel wants it, and the way back to the caller's items."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from fractions import Fraction
from itertools import chain, compress
from typing import NamedTuple

from .._kernel.order import by_ratio
from .._kernel.search import Items
from .._network.transputer import Summary
from .._problem.instance import Instance, Integers
from .._problem.numbers import Number
from .result import ProcessorReport, Result


class Found(NamedTuple):
    """What one search has found, in the instance's own items and numbers."""

    selected: list[int]
    value: Fraction  # theirs, unrounded
    fits: bool  # as it may not, if the weights were rounded down
    bound: Fraction
    status: str  # "optimal" if it is so for the numbers that the search was given
    summaries: Sequence[Summary]


class Prepared:
    def __init__(
        self, instance: Instance, lightest_first: bool, integers: Integers | None = None
    ) -> None:
        self.instance, self._lightest_first = instance, lightest_first
        self._integers = whole = integers or instance.integers()
        self.rounded = whole.rounded
        self._positions, values, weights, self._free = by_ratio(
            memoryview(whole.values), memoryview(whole.weights), whole.capacity, lightest_first
        )
        self._free_value = sum(whole.values[position] for position in self._free)
        self.items = Items(values, weights, whole.capacity)

    def worth(self, value: int) -> Number:
        """A value or bound of the kernel's, in the caller's terms."""
        return self.instance.values.present((value + self._free_value) * self._integers.unit)

    def _selected(self, solution: bytes) -> list[int]:
        """By marking, since sorting would leave the numbers scattered in memory and slow to use."""
        taken = bytearray(len(self._integers.values))
        for position in chain(compress(self._positions, solution), self._free):
            taken[position] = 1
        return list(compress(range(len(taken)), taken))

    def rounded_otherwise(self, heavier: bool = False, cheaper: Container[int] = ()) -> Prepared:
        integers = self.instance.integers(heavier, cheaper)
        return Prepared(self.instance, self._lightest_first, integers)

    def rounded_value(self, selected: Iterable[int]) -> Fraction:
        return sum(map(self._integers.values.__getitem__, selected)) * self._integers.unit

    def found(self, summaries: Sequence[Summary], failed: bool) -> Found:
        """Its status is why the search ended, or "optimal" where the bound proves that."""
        instance, unit, status = self.instance, self._integers.unit, summaries[0].reason
        best = max((summary.best for summary in summaries), key=lambda found: found.value)
        bound = max(summary.bound for summary in summaries)
        selected = self._selected(best.solution)
        claimed = (best.value + self._free_value) * unit
        fits = instance.weights.total(selected) <= instance.capacity
        if not (fits or "weights" in self.rounded):
            raise AssertionError("the solver chose items that do not fit; this is a bug")
        if self.rounded_value(selected) != claimed or bound < best.value:
            raise AssertionError("the solver's value is not that of its selection; this is a bug")
        if failed:
            status = "failed"
        elif bound == best.value:
            status = "optimal"
        elif status == "finished":
            raise AssertionError("the search ended with work left; this is a bug")
        value = instance.values.total(selected) if "values" in self.rounded else claimed
        return Found(selected, value, fits, (bound + self._free_value) * unit, status, summaries)

    def result(self, found: Found, seconds: float, simulated: bool, error: str | None) -> Result:
        instance, summaries = self.instance, found.summaries
        selected, counts = instance.counted(found.selected)
        return Result(
            found.status,
            instance.values.present(found.value),
            instance.weights.present(instance.weights.total(found.selected)),
            instance.values.present(found.bound),
            selected,
            sum(summary.nodes for summary in summaries),
            seconds,
            simulated,
            [ProcessorReport(s.nodes, s.messages, s.peak) for s in summaries],
            error,
            counts,
        )
