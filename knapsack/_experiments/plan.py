"""Which runs make up each part of the experiments."""

import itertools
import random
from collections.abc import Iterator, Sequence

import attrs

from .._kernel.rules import PAPER_RULES
from .._network.topology import TOPOLOGIES
from .._problem.generator import PATTERNS
from . import paper
from .measure import SIMULATED, Run, measure

WPS = (0.4, 0.6, 0.8)
PATTERN_SIZES = (40, 60, 80, 100)
ORDERS = (1, 2, 3, 5, 8, 16)
COUNTS = (4, 16, 64)


@attrs.frozen
class Scale:
    """How much to run. A lone processor is simulated far faster than several."""

    instances: int  # for each setting on four processors
    large_instances: int  # for those with 400 items
    lone_instances: int  # for each setting that is run on one only
    ring_patterns: int  # for each weight pattern's setting on four
    scaling_instances: int
    scaling_nodes: int  # on one processor, at least, and at most twice as many
    node_budget: int  # for several processors
    lone_budget: int
    scaling_budget: int


QUICK = Scale(5, 1, 6, 0, 1, 3_000, 10_000, 100_000, 100_000)
FULL = Scale(30, 5, 40, 1, 2, 30_000, 40_000, 5_000_000, 1_000_000)


@attrs.frozen
class Plan:
    scale: Scale
    backend: str
    seed: int

    def _seeds(self, part: str, n: int, count: int | None = None) -> Iterator[int]:
        """Each part and size has its own instances, and more instances only add to them."""
        draw = random.Random(f"{self.seed} {part} {n}").random
        return (int(draw() * 10**9) for _ in itertools.islice(itertools.count(), count))

    def _lone(self, part: str, n: int, pattern: str, wp: float, maximum: int, seed: int) -> Run:
        budget = self.scale.lone_budget  # and BLV tries every item, as the paper's times suggest
        return Run(part, n, pattern, wp, maximum, seed, "dfn3", budget, self.backend, order=n)

    def _ring(self, run: Run) -> Run:
        return attrs.evolve(run, processors=4, node_budget=self.scale.node_budget)

    def _table_instances(self, part: str, sizes: Sequence[int], count: int) -> Iterator[Run]:
        """The settings of 4.2.1."""
        for n in sizes:
            for seed in self._seeds(part, n, count if n != 400 else self.scale.large_instances):
                wp, maximum = (WPS[seed % 3], 200) if n < 400 else (0.8, 100)
                yield self._lone(part, n, "random", wp, maximum, seed)

    def rules(self) -> Iterator[Run]:
        for base in self._table_instances("rules", paper.SIZES, self.scale.instances):
            for rule in PAPER_RULES:
                yield (run := attrs.evolve(base, rule=rule))
                yield self._ring(run)

    def patterns(self) -> Iterator[Run]:
        """4.2.2 and 4.2.3. The three capacities go with the same items."""
        budget = self.scale.node_budget
        for n in PATTERN_SIZES:
            for index, seed in enumerate(self._seeds("patterns", n, self.scale.lone_instances)):
                for pattern, wp, rule in itertools.product(PATTERNS, WPS, PAPER_RULES):
                    run = attrs.evolve(self._lone("patterns", n, pattern, wp, 110, seed), rule=rule)
                    yield run
                    if index < self.scale.ring_patterns and pattern != "random":
                        yield attrs.evolve(self._ring(run), node_budget=-(-budget // 4))

    def ties(self) -> Iterator[Run]:
        for base in self._table_instances("ties", (80, 200), 2 * self.scale.lone_instances):
            for rule, tie_break in itertools.product(PAPER_RULES, ("default", "bln")):
                yield attrs.evolve(base, rule=rule, tie_break=tie_break)

    def order(self) -> Iterator[Run]:
        for base in self._table_instances("order", (80, 200), 2 * self.scale.lone_instances):
            for rule, order in itertools.product(("dfn4", "bun4"), ORDERS):
                yield attrs.evolve(base, rule=rule, order=order)

    def scaling(self) -> Iterator[Run]:
        """The first instances that have the right amount of work on one processor."""
        least = self.scale.scaling_nodes
        candidates = (
            self._lone("scaling", 100, "decreasing", 0.6, 110, seed)
            for seed in self._seeds("scaling", 100)
        )

        def suits(run: Run) -> bool:
            outcome = measure(attrs.evolve(run, backend=SIMULATED, node_budget=2 * least))
            return outcome.finished and outcome.nodes >= least

        for base in itertools.islice(filter(suits, candidates), self.scale.scaling_instances):
            yield base
            budget = self.scale.scaling_budget
            for count, topology in itertools.product(COUNTS, TOPOLOGIES):
                yield attrs.evolve(
                    base, processors=count, topology=topology, share="bottom", node_budget=budget
                )

    def puzzle(self) -> Iterator[Run]:
        for base in self._table_instances("puzzle", tuple(paper.PUZZLE), self.scale.instances):
            yield base
            yield self._ring(base)
            yield attrs.evolve(self._ring(base), share="bottom")

    def runs(self, parts: Sequence[str]) -> list[Run]:
        return [run for part in parts for run in getattr(self, part)()]


PARTS = ("rules", "patterns", "ties", "order", "scaling", "puzzle")
