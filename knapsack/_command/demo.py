"""``knapsack demo``."""

from collections.abc import Sequence

import attrs

import csplink

from .._experiments import paper, timeline
from .._experiments.measure import measure
from .._kernel.order import COMPILED
from .._problem.generator import Recipe
from .._solver.api import solve_with
from .._solver.options import Options
from . import terminal

# A second or two of work, whose optimum turns up early: so the node count, and with it
# the speed-up, does not depend on luck.
_RECIPE = Recipe(300 if COMPILED else 210, seed=1, pattern="decreasing")
_WIDTH = 64
_KINDS = ("request", "revival", "subproblem", "incumbent", "idle", "busy", "stop")


def run() -> int:
    values, weights, capacity = _RECIPE.generate()
    print(f"{len(values)} items from the paper's generator, capacity {capacity:,}, rule DFN3.")
    print("Each processor runs stack, input, output and calculation.")
    results = []
    for count in (1, min(max(csplink.processor_count(), 2), 4)):
        print(
            "\nOne processor:" if count == 1 else f"\nA ring of {count} OS processes:", flush=True
        )
        with terminal.live_progress() as show:
            options = Options.checked(rule="dfn3", processors=count)
            result = solve_with(values, weights, capacity, options, show)
        print(
            f"  {result.status}: value {result.value:,}, weight {result.weight:,},"
            f" {len(result.selected)} items, in {result.seconds:.2f} s"
        )
        terminal.print_processors(result)
        if result.error is not None:
            terminal.tell("error", result.error)
        if result.status != "optimal":
            return 130 if result.status == "interrupted" else 1
        results.append(result)
    print(f"\nSpeed-up: {results[0].seconds / results[1].seconds:.2f}, with the processes' start.")
    _the_paper_s_ring()
    return 0


def _strip(stretches: Sequence[tuple[float, float]], seconds: float) -> str:
    busy, cell = [0.0] * _WIDTH, seconds / _WIDTH
    for start, length in stretches:
        for at in range(int(start / cell), min(int((start + length) / cell) + 1, _WIDTH)):
            busy[at] += min(start + length, (at + 1) * cell) - max(start, at * cell)
    return "".join(".++#"[min(int(4 * part / cell), 3)] for part in busy)


def _the_paper_s_ring() -> None:
    runs = [timeline.ring_of_four(seed) for seed in range(5)]  # the paper averaged five too
    print(f"\nThe paper's ring of four transputers, simulated: {runs[0].n} items, rule DFN3.")
    first = timeline.record(runs[0].seed, runs[0].share)
    for number, stretches in enumerate(first.busy):
        share = sum(length for _, length in stretches) / first.seconds
        print(f"  T{number} {_strip(stretches, first.seconds)} {share:4.0%}")
    print(f"     {'0   # busy, + partly, . idle':{_WIDTH - 16}}{first.seconds:.2f} s simulated")
    print("  Messages:", ", ".join(f"{first.messages[kind]} {kind}" for kind in _KINDS), flush=True)
    alone = sum(measure(attrs.evolve(run, processors=1)).seconds for run in runs)
    together = first.seconds + sum(measure(run).seconds for run in runs[1:])
    printed = paper.SPEED_UP["dfn3"][paper.SIZES.index(runs[0].n)]
    print(
        f"Simulated speed-up, over five instances: {alone / together:.2f}. The paper's: {printed}."
    )
