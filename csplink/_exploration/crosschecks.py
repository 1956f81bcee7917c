"""The audit of the reduction and the short cuts, on the tables that a finished search has left."""

import itertools
import random
from array import array
from collections.abc import Sequence
from contextlib import suppress

from .model.commuting import dispute
from .model.graph import Graph
from .model.rules import Rules
from .model.search import Search
from .model.space import Outdated, Space
from .model.tables import Miss, Refused
from .model.world import World
from .tables.filling import Filler

_SMALL = 150  # only a search of up to so many states is repeated, and only this far
_SAMPLE, _SHARE = 4, 0.002  # sample size: a fixed number, plus a fraction of all states


def _sample(nodes: Sequence[int], search: Search) -> list[int]:
    count = min(len(nodes), _SAMPLE + int(_SHARE * len(search.graph)))
    return random.Random(0).sample(nodes, count)


def pairs_commute(filler: Filler, search: Search) -> None:
    """Raise `Refused` if, in a sample of reduced states, independent events do not commute."""
    model = search.model
    assert isinstance(model, Space)
    for node in _sample(array("i", (node for node, _ in search.reduced())), search):
        filler.subject.budget.check()
        if (pair := dispute(model, search.graph.states[node])) is not None:
            raise Refused(f"its reduction took two events to commute, and {pair}")


def edges_are_fresh(filler: Filler, search: Search) -> None:
    """Raise `Refused` if, in a sample of states, the cached edges differ from the rules'."""
    model, graph = search.model, search.graph
    assert isinstance(model, Space)
    for node in _sample(range(len(graph)), search):
        filler.subject.budget.check()
        state, selection = model.unpack(graph.states[node]), search.selections[node]
        events = model.rules.events(state)
        if selection is not None:
            events = [one for one in events if one.parties > 0 and one.parties & selection.selected]
        remembered = {model.unpack(graph.states[graph.targets[e]]) for e in graph.edges(node)}
        with suppress(Miss):  # as in `_may_be_known`
            if {edge.target for edge in model.rules.edges(state, events)} != remembered:
                raise Refused("it remembered an event that the rules do not give")


def without_reduction(filler: Filler, search: Search) -> None:
    """Repeat a small search with every event. Raises `Refused` if that meets anything new."""
    if len(search.graph) > _SMALL or filler.subject.limits.depth is not None:
        return  # with a depth, nothing was left out
    differs = Refused("its reduction left out a step that can happen")
    model, written = Space(filler.rules, reduce=False), filler.written
    graph, misses = Graph(model.start), []
    for node, state in enumerate(itertools.islice(graph.states, _SMALL)):
        filler.subject.budget.check()
        try:
            found = model.expand(state, 0, 0)
        except Outdated:
            raise differs from None
        except Miss as miss:
            if not _may_be_known(filler.rules, miss):
                raise differs from None
            misses.append((node, miss))
            continue
        if found.failed:
            raise differs
        graph.connect(node, found.states, found.transitions)
    for node, gap in misses[:1]:
        if filler.fill(graph.path(node), gap) is not None or filler.written != written:
            raise differs


def _may_be_known(rules: Rules, miss: Miss) -> bool:
    """Whether the step may be in the tables under another key.

    A key also has which names are free and which logs are still read. Those depend on the order
    of events that commute, and change nothing that a process can see.
    """
    if (process := miss.process) is None:
        return True
    outcomes = [key[0] for key in process.local.steps]
    key = World(rules.setting, miss.state).key(process)
    return key not in process.local.steps and process.outcome in outcomes
