"""An instance as the kernel wants it, and the way back to the caller's items."""

from collections.abc import Sequence
from itertools import chain, compress

from .._kernel.order import by_ratio
from .._kernel.search import Items
from .._network.transputer import Summary
from .._problem.instance import Instance
from .._problem.numbers import Number
from .result import ProcessorReport, Result


class Prepared:
    def __init__(self, instance: Instance, lightest_first: bool) -> None:
        self._instance = instance
        self._integers = whole = instance.integers()
        self._positions, values, weights, self._free = by_ratio(
            memoryview(whole.values), memoryview(whole.weights), whole.capacity, lightest_first
        )
        self._free_value = sum(whole.values[position] for position in self._free)
        self.items = Items(values, weights, whole.capacity)

    def worth(self, value: int) -> Number:
        """A value or bound of the kernel's, in the caller's terms."""
        return self._instance.values.present((value + self._free_value) * self._integers.unit)

    def _selected(self, solution: bytes) -> list[int]:
        """By marking, since sorting would leave the numbers scattered in memory and slow to use."""
        taken = bytearray(len(self._integers.values))
        for position in chain(compress(self._positions, solution), self._free):
            taken[position] = 1
        return list(compress(range(len(taken)), taken))

    def result(
        self,
        summaries: Sequence[Summary],
        status: str,
        seconds: float,
        simulated: bool,
        error: str | None,
    ) -> Result:
        """*status* is why the search ended. "optimal" is said only where the bound proves it."""
        instance = self._instance
        best = max((summary.best for summary in summaries), key=lambda found: found.value)
        bound = max(summary.bound for summary in summaries)
        selected = self._selected(best.solution)
        claimed = best.value + self._free_value
        weight = instance.weights.total(selected)
        if weight > instance.capacity:
            raise AssertionError("the solver chose items that do not fit; this is a bug")
        if sum(map(self._integers.values.__getitem__, selected)) != claimed or bound < best.value:
            raise AssertionError("the solver's value is not that of its selection; this is a bug")
        if error is not None:
            status = "failed"
        elif bound == best.value:
            status = "optimal"
        elif status == "finished":
            raise AssertionError("the search ended with work left; this is a bug")
        exact = self._integers.values is instance.values.numerators
        value = instance.values.present(
            claimed * self._integers.unit if exact else instance.values.total(selected)
        )
        selected, counts = instance.counted(selected)
        return Result(
            status,
            value,
            instance.weights.present(weight),
            value if bound == best.value else self.worth(bound),
            selected,
            sum(summary.nodes for summary in summaries),
            seconds,
            simulated,
            [ProcessorReport(s.nodes, s.messages, s.peak) for s in summaries],
            error,
            counts,
        )
