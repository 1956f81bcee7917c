"""The audit of the reduction, on the tables that a finished search has left."""

import random

from .model.commuting import dispute
from .model.reduction import Outdated, Reduced
from .model.rules import Rules
from .model.search import Node, Search
from .model.tables import Miss, Refused
from .tables.filling import Filler

_SMALL = 150  # states: the most of a search that is repeated, and of the repeat
_SAMPLE, _SHARE = 4, 0.002  # states in which pairs are checked: so many, and a share of all


def pairs_commute(filler: Filler, search: Search) -> None:
    """In a sample of the states at which events were left out. Raises `Refused` if two do not."""
    model = search.model
    assert isinstance(model, Reduced)
    reduced = [node for node in search.nodes.values() if node.enabled & ~node.selected]
    count = min(len(reduced), _SAMPLE + int(_SHARE * len(search.nodes)))
    for node in random.Random(0).sample(reduced, count):
        filler.subject.budget.check()
        if (pair := dispute(model, node.state)) is not None:
            raise Refused(f"its reduction took two events to commute, and {pair}")


def without_reduction(filler: Filler, search: Search) -> None:
    """Repeat a small search with every event. Raises `Refused` if that meets anything new."""
    if len(search.nodes) > _SMALL or filler.subject.limits.depth is not None:
        return  # with a depth, nothing was left out
    differs = Refused("its reduction left out a step that can happen")
    model, written = Reduced(filler.rules, reduce=False), filler.written
    nodes, seen, misses = [Node(model.start)], {model.start}, []
    for node in nodes:
        filler.subject.budget.check()
        try:
            found = model.expand(node.state, 0, 0)
        except Outdated:
            raise differs from None
        except Miss as miss:
            if not _may_be_known(filler.rules, miss):
                raise differs from None
            misses.append((node, miss))
            continue
        if found.failed:
            raise differs
        for state, moves, _ in found.edges:
            if state not in seen and len(seen) < _SMALL:
                seen.add(state)
                nodes.append(Node(state, node, moves))
    for node, gap in misses[:1]:
        if filler.fill(node.path(), gap) is not None or filler.written != written:
            raise differs


def _may_be_known(rules: Rules, miss: Miss) -> bool:
    """Whether the step may be in the tables under another key.

    A key also has which names are free and which logs are still read. Those depend on the order
    of events that commute, and change nothing that a process can see.
    """
    if (process := miss.process) is None:
        return True
    outcomes = [key[0] for key in process.local.steps]
    return rules.root(process, miss.state) is None and process.outcome in outcomes
