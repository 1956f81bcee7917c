"""Endless networks of state machines, and every state of one. It uses nothing of csplink.

A process is at a node, has a counter, and is either about to act or waiting. Each end has one
owner. A send carries the counter, and a receive adds the message to it.
"""

from collections import defaultdict
from typing import NamedTuple


class Branch(NamedTuple):
    way: str  # "send", "receive" or "skip"
    channel: int | None
    add: int  # to the counter
    then: tuple[int, int]  # the next node, for an even and for an odd counter


class Node(NamedTuple):
    kind: str  # "plain", "ALT", "PRI_ALT", "nowait" or "choose"
    branches: tuple[Branch, ...]


class Network(NamedTuple):
    buffers: tuple[int, ...]
    machines: tuple[tuple[Node, ...], ...]
    modulus: int


class Local(NamedTuple):
    node: int = 0
    count: int = 0
    waiting: bool = False


class TooLarge(Exception):
    pass


def _successors(network, state, me):
    locals_, queues = state
    node = network.machines[me][locals_[me].node]

    def partner(branch):
        for you, local in enumerate(locals_):
            if local.waiting:
                for theirs in network.machines[you][local.node].branches:
                    if theirs.channel == branch.channel:
                        return you, theirs
        return None

    def ready(branch):
        if branch.way == "skip" or partner(branch):
            return True
        held = len(queues[branch.channel])
        return held > 0 if branch.way == "receive" else held < network.buffers[branch.channel]

    def take(branch):
        after, held = list(locals_), list(queues)
        movers = [(me, branch)]
        if branch.way != "skip" and partner(branch):
            movers.append(partner(branch))
        for who, move in sorted(movers, key=lambda mover: mover[1].way != "send"):
            count = locals_[who].count
            if move.way == "send":
                held[move.channel] += (count,)
            elif move.way == "receive":
                count += held[move.channel][0]
                held[move.channel] = held[move.channel][1:]
            count = (count + move.add) % network.modulus
            after[who] = Local(move.then[count % 2], count)
        return tuple(after), tuple(held)

    options = [branch for branch in node.branches if ready(branch)]
    if node.kind in ("PRI_ALT", "nowait"):
        options = options[:1]
    if options:
        return [take(branch) for branch in options]
    return [((*locals_[:me], locals_[me]._replace(waiting=True), *locals_[me + 1 :]), queues)]


class Model:
    def __init__(self, network, limit):
        """Raises TooLarge beyond *limit* states."""
        everyone = range(len(network.machines))
        states = [(tuple(Local() for _ in everyone), tuple(() for _ in network.buffers))]
        known, sources = set(states), defaultdict(list)
        for state in states:
            for me in everyone:
                for after in [] if state[0][me].waiting else _successors(network, state, me):
                    sources[after].append(state)
                    if after not in known:
                        known.add(after)
                        states.append(after)
            if len(states) > limit:
                raise TooLarge
        self.states = len(states)
        #: Each (process, node, counter) that can occur, those nearest the start first.
        self.visits = list(
            dict.fromkeys((me, *state[0][me][:2]) for state in states for me in everyone)
        )
        self.deadlocks = any(all(local.waiting for local in state[0]) for state in states)
        #: The processes that from some state on can never move.
        self.starved = set()
        for me in everyone:
            hopeful = [state for state in states if not state[0][me].waiting]
            reached = set(hopeful)
            for state in hopeful:
                hopeful += (new := set(sources[state]) - reached)
                reached |= new
            if reached != known:
                self.starved.add(me)
