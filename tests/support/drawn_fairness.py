"""Fairness on plain data, beside oracles that are slow and follow its definition."""

import itertools
from random import Random

import attrs
from drawn_tables import PROCESSES, Network, Player, TooLarge

from csplink._exploration.model import tables as t
from csplink._exploration.model.fairness import Block, Duty, Fairness
from csplink._exploration.model.graph import Graph, Transition
from csplink._exploration.model.world import World

BLOCK = Block(PROCESSES, 0)


def reachable(start, pairs):
    found = {start}
    while more := {target for source, target in pairs if source in found} - found:
        found |= more
    return found


# Graphs


def drawn_graph(random):
    """Edges as (source, target, duty). Every node can be reached from node 0."""
    size, edges = random.randint(1, 4), []
    ends = [(random.randrange(node), node) for node in range(1, size)]
    ends += [(random.randrange(size), random.randrange(size)) for _ in range(random.randint(1, 7))]
    for source, target in ends:
        debts = {
            frozenset(random.sample("abcd", random.randint(1, 2)))
            for _ in range(random.randrange(3))
        }
        pays = frozenset(random.sample("abcd", random.randrange(3)))
        inside = frozenset([BLOCK] * (random.random() < 0.85))
        draw = random.randrange(4)
        beside = 0 if draw == 3 else None
        edges.append((source, target, Duty(frozenset(debts), pays, draw, inside, beside)))
    return edges


def is_fair(some, edges):
    """Whether a run that takes just *some* of the edges for ever is fair, and stays inside."""
    pairs, paid = [edge[:2] for edge in some], {token for *_, duty in some for token in duty.pays}
    draws = {(source, draw) for source, _, duty in some for draw in (duty.draw, duty.beside)}
    return (
        all(other[0] in reachable(one[1], pairs) for one in some for other in some)
        and all(BLOCK in duty.inside for *_, duty in some)
        and all(debt & paid for *_, duty in some for debt in duty.debts)
        and all(edge in some for edge in edges if (edge[0], edge[2].draw) in draws)
    )


def compare_on_a_graph(seed):
    """Return whether it starves. The oracle tries every set of edges."""
    edges, graph, by_number = drawn_graph(Random(seed)), Graph(0), [None]
    for node, state in enumerate(graph.states):
        by_number += (own := [edge for edge in edges if edge[0] == state])
        graph.connect(node, [edge[1] for edge in own], [Transition(cause=edge[2]) for edge in own])
    parts = graph.cycles(range(len(graph)), graph.targets)
    fairness = Fairness(graph, parts, lambda _, some: [one.cause for one in some], lambda: None)
    sets = (some for n in range(len(edges)) for some in itertools.combinations(edges, n + 1))
    found = fairness.starvation()
    assert (found is not None) == any(is_fair(some, edges) for some in sets), f"seed {seed}"
    if found is None:
        return False
    assert is_fair([by_number[edge] for edge in found.edges], edges), f"seed {seed}"
    turn = [by_number[edge] for edge in fairness.turn(found)]
    assert turn[0][0] == graph.states[found.start], f"seed {seed}"
    assert all(a[1] == b[0] for a, b in itertools.pairwise([*turn, turn[0]])), f"seed {seed}"
    assert is_fair(turn, edges), f"seed {seed}"  # each of its edges is an option of its own
    return True


# Tables

LIVELY = ("alt", "priority", "skip", "timer", "poll", "choose", "variable", "shared", "barrier")
RARE = ("ended", "close", "cancel", "deadline", "early", "rivals", "retime", "ask")


class Endless(Network):
    """Its first process is in a block at some of its nodes, and leaves it at some of those."""

    FEATURES = range(2, 6)

    def __init__(self, seed, links=False):
        random = Random(seed)
        features = {"endless", *random.sample(LIVELY, random.choice(self.FEATURES))}
        self.links, self.link_draws = links, Random(seed)
        super().__init__(random, features | {*random.sample(RARE, random.choice([0, 0, 1, 2]))})
        self.inside = {at for at in range(3) if random.random() < 0.8}
        self.leaves = {(at, odd) for at in range(3) for odd in (0, 1) if random.random() < 0.7}
        for program in self.programs:
            program[:] = [self._nested(node) for node in program]

    def _has(self, feature, share=0.5):
        if feature == "link":  # the rest of the network is the same with links as without
            return self.links and self.link_draws.random() < 0.7
        return super()._has(feature, share)

    def _nested(self, node):
        if node.shape is None or len(node.guards) < 3 or self.random.random() < 0.5:
            return node
        prioritised, (first, second, *rest) = node.shape
        return node._replace(shape=(not prioritised, ((prioritised, (first, second)), *rest)))


class Served(Endless):
    """Its last process serves the others in one ALT, which is where processes are passed over."""

    FEATURES = range(3)

    def _users(self, number, count):
        *clients, server = self.everyone
        return [server, *(clients * 2)[number % len(clients) :][: count - 1]]

    def _node(self, me, at, size):
        node = super()._node(me, 0, 1)
        if me != self.everyone[-1]:
            return node._replace(then=tuple(self.random.randrange(size) for _ in range(2)))
        guards = (*self.random.sample(ends := self.ends[me], len(ends)),)
        guards += tuple(guard for guard in node.guards if guard.does == t.TIMER)
        shape = self.random.random() < 0.5, tuple(range(len(guards)))
        return node._replace(guards=guards, shape=shape, then=(0, 0))


def drawn_network(seed, links=False):
    return (Served if seed % 3 else Endless)(seed, links)


class BlockPlayer(Player):
    def blocks(self, me, at):
        return int(me == 0 and at in self.network.inside)

    def result(self, before, digit, result):
        stays = before.blocks and (self.places[before][1], digit % 2) not in self.network.leaves
        return attrs.evolve(
            result, kept=int(stays and result.local is not None and result.local.blocks)
        )


def starves(network, limit):
    player = BlockPlayer(network, lazy=True)
    player.setting.fair = True
    search = player.search(False, limit)
    fairness = Fairness(search.graph, search.cycles(), search.model.duties, lambda: None)
    return fairness.starvation() is not None


def starves_step_by_step(network, limit):
    """Each edge is one real step, so that every queue is there to see."""
    player = BlockPlayer(network, lazy=False)
    search = player.search(False, limit)
    graph, states = search.graph, [*map(search.model.unpack, search.graph.states)]
    edges = {}  # by source and whoever moves: the target and moves of each outcome
    for node, state in enumerate(states):
        for edge in graph.edges(node):
            moves = graph.transitions[edge].moves
            mover = next(
                one[1] if one[0] == t.STEP else t.TICK for one in moves if one[0] != t.ARRIVE
            )
            edges.setdefault((node, mover), []).append((graph.targets[edge], moves))
        if not any(one.name == PROCESSES and one.local.blocks for one in state.processes):
            edges = {key: ways for key, ways in edges.items() if key[0] != node}
    edges = {
        (node, mover): ways
        for (node, mover), ways in edges.items()
        if mover != PROCESSES or all(moves[0][3].kept for _, moves in ways)
    }
    return any(_is_weakly_fair(part, states, player) for part in _end_components(edges))


def _end_components(edges):
    """The largest sets of steps within which a scheduler can keep a run, whatever is drawn."""
    while True:
        after = {}
        for (node, _), ways in edges.items():
            after.setdefault(node, set()).update(target for target, _ in ways)
        reach = {node: _closure(node, after) for node in after}
        kept = {
            key: ways
            for key, ways in edges.items()
            if all(key[0] in reach.get(target, ()) for target, _ in ways)
        }
        if len(kept) == len(edges):
            parts = {frozenset(nodes) for nodes in reach.values()}
            return [{key: ways for key, ways in edges.items() if key[0] in part} for part in parts]
        edges = kept


def _closure(start, after):
    found, todo = {start}, [start]
    for node in todo:
        todo += (new := after.get(node, set()) - found)
        found |= new
    return found


def _is_weakly_fair(part, states, player):
    """Nobody stays ready and never moves, and no timer stays set while time stands still."""
    movers, inside = {mover for _, mover in part}, [states[node] for node, _ in part]
    still = [one for one in inside[0].processes if one.name not in movers]
    if any(one.phase == t.WOKEN for one in still):
        return False
    results = (
        one[3] for ways in part.values() for _, way in ways for one in way if one[0] == t.STEP
    )
    set_anew = {key for result in results for key, _, _ in result.deadlines}
    store = {key: value for key, value in inside[0].store.items() if key not in set_anew}
    left = t.GlobalState(tuple(still), player.setting.frozen(store), inside[0].variables)
    return t.TICK in movers or not World(player.setting, left).timers()


def compare_on_tables(seed, limit=300):
    """Return whether it starves, or None if it was not decided."""
    try:
        expected = starves_step_by_step(network := drawn_network(seed), limit)
        found = starves(network, 4 * limit)
    except (TooLarge, t.Refused):
        return None
    assert found == expected, f"seed {seed}, with {sorted(network.features)}"
    return found


def compare_with_links(seed, limit=300):
    """A link can do whatever a local channel can, so it cures no starvation."""
    network = drawn_network(seed, links=True)
    if {"poll", "close"} & network.features:  # those are not drawn for links
        return None
    try:
        expected, found = starves(drawn_network(seed), limit), starves(network, 4 * limit)
    except (TooLarge, t.Refused):
        return None
    assert found or not expected, f"seed {seed}, with {sorted(network.features)}"
    return found
