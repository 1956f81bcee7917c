"""The ways of searching, from the fastest to the one that trusts least.

Each object serves one search. A strategy gives way to the next by raising `Refused`, or
`NotRepeatable` if states that looked alike did not act alike.
"""

import abc
from collections.abc import Hashable, Iterator, Sequence
from typing import ClassVar

import attrs

from . import advice, assumptions, crosschecks
from .fingerprints.library import Restart
from .fingerprints.traversal import bits
from .model import tables as t
from .model.rules import Rules
from .model.search import Model, Search
from .model.space import Space
from .model.tables import Miss, Move, Refused
from .runs.reference import Reference
from .runs.replay import Script
from .runs.steered import NotRepeatable, Subject
from .tables.filling import Filler
from .tables.heap import Registry
from .tables.steps import Mismatch


class Strategy(abc.ABC):
    merges: ClassVar[bool] = True  # whether states with equal fingerprints are merged
    keeps_fair_runs: ClassVar[bool] = True  # whether the graph of its `model` has every fair run
    source: Filler | Reference

    def __init__(self, subject: Subject, registry: Registry) -> None:
        self.subject, self.library = subject, registry.library

    def fill(self, path: Sequence[Move], miss: Miss) -> list[Move] | None:
        """Run the network to a gap in the model. Return the path to a failure, if it meets one."""
        return self.source.fill(path, miss)

    @property
    def has_timers(self) -> bool:
        """Whether any run has set a timer."""
        return self.source.timers_pending

    @property
    def reached(self) -> dict[Hashable, list[Move]]:
        """A path to each label."""
        return self.source.reached

    @abc.abstractmethod
    def model(self) -> Model: ...

    def fair_model(self) -> Model:
        """One whose graph has every fair run."""
        return self.model()

    @abc.abstractmethod
    def script(self, path: Sequence[Move]) -> Script: ...

    def lasso(self, path: Sequence[Move], turn: Sequence[Move], turns: int) -> Script:
        """The script of *path* and then *turns* repeats of *turn*, with idle processes queued."""
        return self.script([*path, *[*turn] * turns])

    @abc.abstractmethod
    def numbers(self, path: Sequence[Move], names: int) -> set[int]:
        """What a replay of *path* calls these processes of the model."""

    @abc.abstractmethod
    def cuts(self, search: Search) -> tuple[bool, set[str] | None]:
        """Whether any run finished, and who waits at the same place in every run cut at depth."""

    @abc.abstractmethod
    def assumptions(self) -> Iterator[str]:
        """The assumptions that only this strategy makes."""

    @abc.abstractmethod
    def why_it_grows(self, search: Search) -> str | None: ...

    @abc.abstractmethod
    def cross_check(self, search: Search, steps: float) -> None:
        """Its own part of the audit, in about so many real *steps*."""

    @abc.abstractmethod
    def contradicted(self, how: str) -> Exception:
        """What to raise if a real run does not bear out the model."""

    @abc.abstractmethod
    def links_changed(self) -> Exception:
        """What to raise once the links have been given times of their own."""


class Tables(Strategy):
    """Each step is run once. The rules give the events, and the reduction leaves most out."""

    keeps_fair_runs = False
    source: Filler

    def __init__(self, subject: Subject, registry: Registry) -> None:
        super().__init__(subject, registry)
        self.source = Filler(subject, registry, subject.budget.check)
        subject.crossings.begin(self.library)

    def model(self) -> Model:
        return Space(self.source.rules)

    def fair_model(self) -> Model:
        actions = (action for entry in self.source.rules.tables.entries for action in entry.actions)
        if any(kind == t.POLL and guard.channel.late for kind, guard, _ in actions):
            raise Refused("it has both `eventually` and a link that is polled")
        return Space(Rules(attrs.evolve(self.source.setting, fair=True)), reduce=False)

    def lasso(self, path: Sequence[Move], turn: Sequence[Move], turns: int) -> Script:
        movers = {move[1] for move in turn if move[0] == t.STEP}
        return self.script([*path, (t.STAY, movers), *[*turn] * turns])

    def script(self, path: Sequence[Move]) -> Script:
        return Script(self.source.script(path), from_tables=True)

    def numbers(self, path: Sequence[Move], names: int) -> set[int]:
        return self.source.numbers(path, names)

    def cuts(self, search: Search) -> tuple[bool, set[str] | None]:
        return self.source.cuts(search)

    def assumptions(self) -> Iterator[str]:
        if self.source.setting.limit_set:
            yield assumptions.GUARD_SPARED
        if self.source.setting.timers_tied:
            yield assumptions.TIED
        if self.source.setting.link_cancelled:
            yield assumptions.LINK_CANCELLED

    def why_it_grows(self, search: Search) -> str | None:
        assert isinstance(search.model, Space)
        labels, store = self.library.labels, search.model.unpack(search.graph.states[-1]).store
        buffers = {
            labels[name]: len(held) for (key, name), held in store.items() if key == t.BUFFER
        }
        shared = [labels.get(name) for name in bits(self.source.written)]
        return advice.what_grows(self.library, buffers) or advice.what_is_shared(shared)

    def cross_check(self, search: Search, steps: float) -> None:
        try:
            for _ in range(2):
                self.source.confirm(int(steps) // 50)
        except Mismatch as error:
            # What an earlier run left in a variable is no reason to distrust fingerprints.
            if self.source.written & sum(1 << name for name in self.library.things):
                raise Refused("a run did not repeat the steps of an earlier one") from error
            raise NotRepeatable from error
        crosschecks.edges_are_fresh(self.source, search)
        crosschecks.pairs_commute(self.source, search)
        crosschecks.without_reduction(self.source, search)

    def contradicted(self, how: str) -> Exception:
        return Refused(how)

    def links_changed(self) -> Exception:
        return Refused("it has both timers and links with times of their own")


class Merging(Strategy):
    """The reference search: every order of the real steps, with equal states merged."""

    source: Reference

    def __init__(self, subject: Subject, registry: Registry) -> None:
        super().__init__(subject, registry)
        self.source = Reference(subject, self.library, self.merges)
        self.library.begin(subject.main, subject.args)
        subject.crossings.begin(self.library)

    def model(self) -> Model:
        return self.source

    def script(self, path: Sequence[Move]) -> Script:
        return Script(self.source.script(path), from_tables=False)

    def numbers(self, path: Sequence[Move], names: int) -> set[int]:
        return set(bits(names))

    def cuts(self, search: Search) -> tuple[bool, set[str] | None]:
        return self.source.cuts()

    def assumptions(self) -> Iterator[str]:
        if self.source.guard_spared:
            yield assumptions.GUARD_SPARED
        if self.source.times_rounded:
            yield assumptions.ROUNDED

    def why_it_grows(self, search: Search) -> str | None:
        return advice.what_grows(self.library, self.library.buffers)

    def cross_check(self, search: Search, steps: float) -> None:
        """Each of its edges is a real step already."""

    def contradicted(self, how: str) -> Exception:
        return NotRepeatable()

    def links_changed(self) -> Exception:
        return Restart()


class Unmerged(Merging):
    """The reference search with no states merged, so that it needs no fingerprints."""

    merges = False
