"""Networks that are nothing but tables, for the checker's rules and search. No trio runs here.

A process is at a node and remembers one digit. A node has an operation, then some actions, and
then goes on to a node that depends on all that it has been told.
"""

import contextlib
import math
from random import Random
from typing import NamedTuple

from csplink._exploration.model import tables as t
from csplink._exploration.model.commuting import dispute
from csplink._exploration.model.rules import Rules
from csplink._exploration.model.search import Search
from csplink._exploration.model.space import Outdated, Space
from csplink._exploration.model.world import Setting, World

MAIN, NURSERY, PROCESSES, SCOPES, VARIABLES, HANDLES, CHANNELS = 1, 2, 4, 8, 16, 20, 48
DIGITS = [t.Value(digit) for digit in range(3)]
FEATURES = (
    *("alt", "priority", "skip", "timer", "ended", "poll", "close", "choose", "variable"),
    *("shared", "link", "barrier", "cancel", "deadline", "fail", "endless", "early", "rivals"),
    *("effects", "both ends", "ask", "retime", "limit"),
)


class TooLarge(Exception):
    pass


class Node(NamedTuple):
    guards: tuple
    shape: tuple | None
    actions: tuple
    variable: int | None  # that its step reads, and may write
    writes: bool
    then: tuple  # for an even and an odd digit; None to end, or FAIL


class Verdict(NamedTuple):
    visited: set  # every (process, node, digit)
    endings: set  # the final states, deadlocks and failures
    stuck: set  # those of the visited from which a process may never move, though others do


class Network:
    def __init__(self, random, features=None):
        self.random = random
        self.features = features or {*random.sample(FEATURES, random.randint(1, 5))}
        self.everyone = range(random.choice([2, 3, 3, 4]))
        self.ends, self.barrier, self.sets = [[] for _ in self.everyone], None, []
        self.keys = [[] for _ in self.everyone]  # both ends of others' channels, to close together
        for number in range(random.randint(1, 4)):
            self._add_channel(number)
        if "barrier" in self.features:
            self.barrier = t.GuardSpec(
                t.SYNC, t.ChannelSpec(CHANNELS + 16, shared=True), CHANNELS + 16
            )
            self.sets.append(((t.PARTIES, CHANNELS + 16), 2))
        sizes = [random.randint(1, 3) for _ in self.everyone]
        self.programs = [
            [self._node(me, at, size) for at in range(size)] for me, size in enumerate(sizes)
        ]
        self.deadlines = [self._has("deadline") and random.randint(1, 2) for _ in self.everyone]

    def _has(self, feature, share=0.5):
        return feature in self.features and self.random.random() < share

    def _add_channel(self, number):
        name, shared = CHANNELS + 4 * number, self._has("shared", 0.7)
        channel = t.ChannelSpec(
            name, self.random.choice([0, 0, 0, 1, 2]), shared, self._has("link")
        )
        users = self._users(number, min(2 + (shared or self._has("rivals")), len(self.everyone)))
        sides = [0, 1, self.random.randrange(2)][: len(users)]
        if self._has("both ends"):
            self.keys[self.random.choice(self.everyone)] += [
                t.GuardSpec(does, channel, name + writes, self._end(number, writes, channel))
                for writes, does in self.random.sample([*enumerate([t.RECEIVE, t.SEND])], 2)
            ]
        for at, (me, writes) in enumerate(zip(users, sides, strict=True)):
            end = HANDLES + 3 * number + at if shared else name + writes
            self.ends[me].append(
                t.GuardSpec(t.SEND if writes else t.RECEIVE, channel, name + writes, end)
            )
        self.sets += [((t.HANDLES, name + writes), 2) for writes in sides[2:] if shared]

    def _users(self, number, count):
        return self.random.sample(self.everyone, count)

    def _end(self, number, writes, channel):
        return HANDLES + 3 * number + writes if channel.shared else channel.name + writes

    def _node(self, me, at, size):
        random, ends = self.random, self.ends[me]
        guards = random.sample(ends, min(len(ends), 1 + self._has("alt") + self._has("priority")))
        if guards and guards[0].does == t.RECEIVE and self._has("ended"):
            guards[0] = guards[0]._replace(does=t.ENDED)
        if self._has("timer", 0.4):
            guards.append(t.GuardSpec(t.TIMER, time=random.randint(1, 2), relative=True))
        elif not guards or self._has("skip", 0.4):
            guards.append(t.GuardSpec(t.TIMER, time=-math.inf, relative=True))
        is_plain = len(guards) == 1 and guards[0].does in (t.SEND, t.RECEIVE)
        shape = None if is_plain else (self._has("priority", 0.7), tuple(range(len(guards))))
        if self._has("barrier", 0.3):
            guards, shape = [self.barrier], None
        actions = [t.Action(t.CHOOSE, 2)] * self._has("choose")
        effects = [("poll", t.POLL), ("close", t.CLOSE)]
        effects += [("effects", random.choice([t.POLL, t.CLOSE, t.CLOSE])) for _ in range(3)]
        for feature, kind in effects:
            if ends and self._has(feature, 0.4) and not (end := random.choice(ends)).channel.late:
                actions.append(t.Action(kind, end._replace(message=DIGITS[0])))
        if self._has("both ends"):
            actions += [t.Action(t.CLOSE, end) for end in self.keys[me] if not end.channel.late]
        if self._has("ask"):
            actions.append(
                t.Action(t.SCOPES, ((SCOPES + 2 * random.choice(self.everyone), False),))
            )
        if self._has("retime", 0.4):
            actions.append(t.Action(t.RETIME, SCOPES + 2 * me))
        if self._has("cancel", 0.3):
            actions.append(t.Action(t.CANCEL, SCOPES + 2 * random.choice(self.everyone)))
        onward = at + 1 if at + 1 < size else None
        then = [random.randrange(size) if self._has("endless", 0.9) else onward for _ in range(2)]
        then[1] = t.FAIL if self._has("fail", 0.2) else then[1]
        variable = VARIABLES + random.randrange(2) if self._has("variable") else None
        return Node(tuple(guards), shape, tuple(actions), variable, random.random() < 0.6, (*then,))


class Player:
    """Fills a network's tables as the search asks, as real runs would."""

    def __init__(self, network, lazy):
        self.network, self.places, self.locals = network, {}, {}
        start = t.Local(MAIN, t.Value(0), t.READY)
        self.joining = t.Local(MAIN, t.Value(1), t.JOIN, scopes=((NURSERY, False),), joins=NURSERY)
        self.setting = Setting(t.Tables(start), "early" in network.features, False, lazy=lazy)
        self.rules, self.results, self.endings = Rules(self.setting), {}, set()

    def local(self, me, at, digit):
        """Before node 0 it is at node -1, which has no operation."""
        if (place := (me, at, digit)) not in self.locals:
            program, refs = self.network.programs[me], 0
            for node in program if "endless" in self.network.features else program[max(at, 0) :]:
                on = [*node.guards, *(one.subject for one in node.actions)]
                for guard in (one for one in on if type(one) is t.GuardSpec and one.channel):
                    refs |= t.whole(guard.channel) | 1 << (guard.end or guard.side)
                    refs &= ~((t.HAS_MESSAGES << guard.channel.name) * (guard.does == t.SEND))
                refs |= sum({1 << one.subject for one in node.actions if one.kind == t.CANCEL})
                refs |= sum({1 << a.subject[0][0] for a in node.actions if a.kind == t.SCOPES})
                refs |= 1 << node.variable if node.variable else 0
            guards, shape = ((), None) if at < 0 else program[at][:2]
            guards = [
                g._replace(message=DIGITS[digit] if g.does == t.SEND else None) for g in guards
            ]
            self.locals[place] = local = t.Local(
                *(PROCESSES + me, t.Value(digit, refs), t.OFFER if guards else t.READY),
                *((*guards,), shape, ((SCOPES + 2 * me, False), (NURSERY, False))),
                nursery=NURSERY,
                blocks=self.blocks(me, at),
            )
            self.places[local] = place
        return self.locals[place]

    def blocks(self, me, at):
        return 0

    def result(self, before, digit, result):
        return result

    def fill(self, _, miss):
        process, network = miss.process, self.network
        if process.local is self.setting.tables.start:
            children = tuple(self.local(me, -1, 0) for me in network.everyone)
            limit = (((t.LIMIT, NURSERY), 3, True),) * ("limit" in network.features)
            sets = tuple(network.sets)
            result = t.Result(self.joining, sets=sets, spawned=children, deadlines=limit)
            return self.rules.learn(miss, [], [], result)
        if process.local is self.joining:
            self.endings.add(tuple(sorted(value.number for value in process.outcome[1])))
            return self.rules.learn(miss, [], [], t.Result(None))
        me, at, digit = self.places[process.local]
        if at < 0:
            deadlines = (((t.DEADLINE, SCOPES + 2 * me), network.deadlines[me], True),) * bool(
                network.deadlines[me]
            )
            return self.rules.learn(
                miss, [], [], t.Result(self.local(me, 0, 0), deadlines=deadlines)
            )
        return self._step(miss, me, network.programs[me][at], digit)

    def _step(self, miss, me, node, digit):
        (why, got), picks = miss.process.outcome, [*miss.picks, 0]
        world, actions, writes = World(self.setting, miss.state, picks), list(node.actions), ()
        told = [why, *got, *(world.perform(miss.process, action) for action in actions)]
        told += [miss.state.variables.get(node.variable, DIGITS[0])]
        digit = (digit + sum(map(_digit, told))) % 3
        if node.variable and node.writes and told[-1] is not DIGITS[digit]:
            writes = ((node.variable, DIGITS[digit]),)
        then = None if why == t.CANCELLED else node.then[digit % 2]
        if then in (None, t.FAIL):
            value = self.results.setdefault(
                (me, then, digit), t.Value(10 * me + digit + 5 * bool(then))
            )
            actions += [t.Action(t.FAIL, NURSERY, value)] * bool(then)
            result = t.Result(None, None if then else value, bool(then), writes)
        else:
            retimed = [one.subject for one in actions if one.kind == t.RETIME]
            deadlines = tuple(((t.DEADLINE, scope), 1 + digit, True) for scope in retimed)
            result = t.Result(self.local(me, then, digit), writes=writes, deadlines=deadlines)
        self.rules.learn(miss, actions, picks, self.result(miss.process.local, digit, result))

    def search(self, reduce, limit):
        def visit(_):
            if len(search.graph) > limit:
                raise TooLarge

        while True:
            search = Search(Space(self.rules, reduce), self.fill, visit, lambda _: None)
            with contextlib.suppress(Outdated):
                search.run()
                return search

    def verdict(self, reduce, limit):
        search, stuck = self.search(reduce, limit), set()
        graph, unpack = search.graph, search.model.unpack
        for node, state in enumerate(graph.states):
            if not graph.edges(node) and unpack(state).processes:
                self.endings.add(frozenset(self._places(unpack(state), -1)))
        for terminal in search.terminal_components():
            unmoved = -1
            for transition in graph.transitions_from(terminal):
                unmoved &= ~transition.movers
            stuck |= self._places(unpack(graph.states[terminal[0]]), unmoved)
        return Verdict(set(self.locals), self.endings, stuck)

    def _places(self, state, names):
        some = (one.local for one in state.processes if names >> one.name & 1)
        return {self.places[local] for local in some if local in self.places}


def _digit(told):
    if type(told) is tuple:
        return 1 + sum(map(_digit, told[0])) if told and type(told[0]) is tuple else any(told)
    return told.number if type(told) is t.Value else len(told) if type(told) is str else told or 0


def compare(seed, limit=400):
    """Whether the case was decided. The oracle takes one real step at a time, in every order."""
    network = Network(Random(seed))
    try:
        expected = Player(network, lazy=False).verdict(False, limit)
        found = Player(network, lazy=True).verdict(True, 4 * limit)
    except (TooLarge, t.Refused):
        return False
    assert found == expected, f"seed {seed}, with {sorted(network.features)}"
    return True


def disputed(seed, limit=400):
    """A pair of events that the reduction takes to commute and the rules do not, if any."""
    try:
        search = Player(Network(Random(seed)), lazy=True).search(True, limit)
        disputes = (dispute(search.model, state) for state in search.graph.states)
        return next(filter(None, disputes), None)
    except (TooLarge, t.Refused):
        return None


def misremembered(seed, limit=400):
    """A state whose edges are not those that the rules give when they remember nothing, if any."""
    player = Player(Network(Random(seed)), lazy=True)
    try:
        search = player.search(False, limit)
    except (TooLarge, t.Refused):
        return None
    graph, unpack = search.graph, search.model.unpack
    for node, state in enumerate(map(unpack, graph.states)):
        rules = Rules(player.setting)
        try:
            fresh = {(edge.target, edge.moves) for edge in rules.edges(state, rules.events(state))}
        except t.Miss:
            return state
        targets = (unpack(graph.states[graph.targets[edge]]) for edge in graph.edges(node))
        moves = (graph.transitions[edge].moves for edge in graph.edges(node))
        if fresh != set(zip(targets, moves, strict=True)):
            return state
    return None
