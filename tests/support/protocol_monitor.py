"""Judges a simulated knapsack network from the outside, by the messages in its trace."""

import math
from collections import Counter, defaultdict

import attrs
from hypothesis import strategies as st
from oracles import awkward_instances, enumerate_best, family_instance, lp_bound

import csplink
from csplink.testing import schedules
from knapsack._kernel.auto.tuning import Pace, Tuning
from knapsack._kernel.paper.node import Node
from knapsack._kernel.rules import RULES, Rule
from knapsack._network import messages as m
from knapsack._network.job import Job
from knapsack._network.network import Network
from knapsack._network.topology import positions
from knapsack._problem.instance import Instance
from knapsack._solver.prepared import Prepared

SHAPES = [
    (topology, count)
    for count in range(1, 17)
    for topology in ("ring", "mesh", "torus", "hypercube")
    if topology == "ring"
    or (topology == "hypercube" and count in (1, 2, 4, 8, 16))
    or (topology != "hypercube" and count not in (3, 5, 7, 11, 13))
]
DELAYS = [1e-4, 0, 0.003, 0.05, 10]  # a node takes about 0.002
EAGER = Tuning(
    8, 20, 0, 0, 0, (2,), (2,), share_after=0, least_deal=0, least_turn=1, block=2, pace=Pace(2)
)


@attrs.frozen
class Case:
    instance: tuple
    rule: Rule
    shape: tuple
    share_bottom: bool
    delays: list  # dealt out to the links in turn
    laggards: list  # processors whose link toward the root is very slow
    report_every: float
    schedule: str


_hard = st.builds(
    family_instance,
    st.sampled_from(["strong", "even subset sum", "similar weights", "weak", "spanner strong"]),
    st.integers(5, 10),
    st.just(100),
    st.integers(0, 1000),
)
_even = st.lists(st.sampled_from(DELAYS), min_size=1, max_size=1)
_uneven = st.lists(st.sampled_from(DELAYS), min_size=7, max_size=13)
_any_case = st.builds(
    Case,
    st.one_of(_hard, _hard, _hard, awkward_instances(7)),
    st.builds(Rule, st.sampled_from(RULES[::-1]), st.booleans(), st.integers(1, 3), st.just(EAGER)),
    st.sampled_from([s for s in SHAPES if 3 <= s[1] <= 6]) | st.sampled_from(SHAPES),
    st.booleans(),
    st.one_of(st.just([DELAYS[0]]), _even, _uneven),
    st.lists(st.integers(1, 15), max_size=2),
    st.sampled_from([math.inf, 0.01]),
    schedules(),
)
# Termination is at its most delicate when the root hears late from one of a few processors.
_one_laggard = st.builds(
    attrs.evolve,
    _any_case,
    instance=_hard,
    shape=st.sampled_from([("ring", 3), ("ring", 4)]),
    delays=st.just([DELAYS[0]]),
    laggards=st.sampled_from([[1], [2]]),
)
cases = _any_case | _one_laggard


def _identity(work):
    return work.decisions if isinstance(work, Node) else repr(work)


def _number(processor):
    return 0 if processor == "host" else int(processor[1:])


class Monitor:
    def __init__(self, network, items, layout):
        self.items = items
        self.neighbours = [set(position.neighbours) for position in layout]
        self.violations = []
        self.story = []  # the lines of a sequence diagram
        self.pools = [Counter() for _ in layout]
        self.pools[0].update(map(_identity, network.root.search.subproblems()))
        self.loans = {}
        self.wires = defaultdict(list)
        self.handled = Counter()
        self.askers = [set() for _ in layout]
        self.given = Counter()
        self.requested = [[] for _ in layout]  # since the pool was last lent
        self.owed_revivals = [set() for _ in layout]
        self.best = [0] * len(layout)
        self.learned_from = {}
        self.on_link = defaultdict(lambda: defaultdict(list))
        self.accepted = {}
        self.dequeued = Counter()

    def require(self, condition, rule):
        if not condition:
            self.violations.append(rule)

    def __call__(self, message):
        here, there = _number(message.sender.processor), _number(message.receiver.processor)
        if here != there:
            self.story.append(f"T{here}->>T{there}: {message.text}")
            self.link(here, there, message.value)
        elif message.channel.startswith("for T"):
            self.left_queue(here, int(message.channel[5:]), message.value)
        elif handler := getattr(self, f"on_{message.channel}", None):
            handler(here, message.value)

    def no_work_left(self):
        left = any(+pool for pool in self.pools) or any(self.wires.values())
        self.require(not left, "stop was sent while a subproblem existed")

    def on_verdict(self, here, stop):
        self.story.append(f"Note over T{here}: decides to stop")
        self.no_work_left()

    def on_lent(self, here, value):
        self.require(not self.owed_revivals[here], "rule 2: a revival is missing")
        if isinstance(value, m.Loan):
            held = self.loans[here] = Counter(map(_identity, value.search.subproblems()))
            self.require(held == self.pools[here], "a subproblem was lost or doubled")
            passed_over = held.total() >= 2 and self.askers[here]
            self.require(not passed_over, "rule 3: a request was passed over")
            self.requested[here].clear()
        elif isinstance(value, m.Empty):
            self.require(not +self.pools[here], "a subproblem was lost or doubled")
            self.require(sorted(self.requested[here]) == sorted(self.neighbours[here]), "rule 1")

    def on_returned(self, here, value):
        before, after = self.loans[here], Counter(map(_identity, value.search.subproblems()))
        self.pools[here] = self.pools[here] - before + after
        if all(isinstance(key, tuple) for key in before):
            self.check_branching(before - after, after - before, value.search.best)

    def check_branching(self, gone, new, best):
        """Rule 5: one node was taken, and either bounded or split in two."""
        self.require(gone.total() == 1, "a slice was not one node")
        self.handled += gone
        node = next(iter(gone), ())
        self.require(self.handled[node] == 1, "a subproblem was handled twice")
        fixed = {decision // 2: decision % 2 for decision in node}
        problem = self.items.values, self.items.weights, self.items.capacity
        if not new:
            self.require(lp_bound(*problem, fixed) <= best, "a promising subproblem was dropped")
            return
        item = next(iter(new))[-1] // 2
        fitting = [x for x in (0, 1) if lp_bound(*problem, {**fixed, item: x}) >= 0]
        children = Counter((*node, 2 * item + x) for x in fitting)
        self.require(item not in fixed and new == children, "the children do not cover the parent")

    def on_arrived(self, here, value):
        source = value.neighbour
        self.require(not self.owed_revivals[here], "rule 2: a revival is missing")
        match value.message:
            case m.Request(received) if received == self.given[here, source]:
                self.askers[here].add(source)
            case m.Revival():
                self.askers[here].discard(source)
            case m.Subproblem(work):
                wire = self.wires[source, here]
                self.require(wire[:1] == [_identity(work)], "a subproblem was lost or doubled")
                del wire[:1]
                self.pools[here][_identity(work)] += 1
                self.owed_revivals[here] = self.neighbours[here] - {source}

    def on_shared(self, here, value):
        self.joined_queue(here, value.message)
        to = value.neighbour
        match value.message:
            case m.Request():
                self.requested[here].append(to)
            case m.Revival():
                self.require(to in self.owed_revivals[here], "rule 2: a revival too many")
                self.owed_revivals[here].discard(to)
            case m.Subproblem(work):
                self.require(to in self.askers[here], "rules 3 and 4: work went unasked")
                self.require(self.pools[here].total() >= 2, "rule 3: the last subproblem went")
                self.require(self.pools[here][_identity(work)], "a subproblem was lost or doubled")
                self.askers[here].discard(to)
                self.given[here, to] += 1
                self.pools[here] -= Counter([_identity(work)])
                self.wires[here, to].append(_identity(work))
            case m.Stop():
                self.no_work_left()

    def on_relayed(self, here, value):
        source, message = (
            (value.neighbour, value.message) if isinstance(value, m.From) else (None, value)
        )
        self.joined_queue(here, message)
        if isinstance(message, m.Incumbent) and message.value > self.best[here]:
            self.best[here] = message.value
            self.learned_from[here, message.value] = source

    on_found = on_relayed

    def joined_queue(self, here, message):
        self.accepted[here, id(message)] = (
            message,
            {n: self.dequeued[here, n] for n in self.neighbours[here]},
        )

    def left_queue(self, here, to, message):
        """At most a report for each origin, and one of each other kind, can have been ahead."""
        ahead = self.dequeued[here, to] - self.accepted[here, id(message)][1][to]
        self.require(ahead <= len(self.neighbours) + 2, "a queue grew without bound")
        self.dequeued[here, to] += 1

    def link(self, here, there, message):
        self.require(there in self.neighbours[here], "a message passed between non-neighbours")
        earlier = self.on_link[here, there]
        self.require(not earlier[m.Stop], "a message followed stop")
        match message:
            case m.Incumbent(value, solution):
                rising = all(value > other.value for other in earlier[m.Incumbent])
                self.require(rising, "rule 6: an incumbent did not rise")
                self.require(
                    self.learned_from[here, value] != there, "rule 6: an incumbent was echoed"
                )
                worth = sum(v * x for v, x in zip(self.items.values, solution, strict=True))
                self.require(worth == value, "an incumbent is not whole")
            case m.Subproblem():
                asked = len(self.on_link[there, here][m.Request])
                self.require(len(earlier[m.Subproblem]) < asked, "rule 3: work went unasked")
        earlier[type(message)].append(message)


def check(case, monitors=None):
    """Run the case and assert every property. Its monitor is appended to *monitors*."""
    prepared = Prepared(Instance.checked(*case.instance), case.rule.name == "auto")
    job = Job(
        prepared.items,
        case.rule,
        1 << 20,
        case.share_bottom,
        1,
        case.report_every,
        seconds_per_step=1e-4,
    )
    layout = positions(*case.shape)
    network = Network(job, layout)
    monitor = Monitor(network, prepared.items, layout)
    if monitors is not None:
        monitors.append(monitor)

    def latency(source, target):
        here, there = _number(source), _number(target)
        if there == layout[here].rootward and here in {p % len(layout) for p in case.laggards}:
            return DELAYS[-1]
        return case.delays[(here * len(layout) + there) % len(case.delays)]

    try:
        with csplink.Trace(monitor):  # a deadlock, or a run that never ends, is raised from here
            summaries = csplink.simulate(
                network.run, "processes", schedule=case.schedule, latency=latency
            )
    finally:
        assert not monitor.violations, monitor.violations[0]

    optimum = enumerate_best(*case.instance)
    result = prepared.result(prepared.found(summaries, failed=False), 0, True, None)
    values, weights, capacity = case.instance
    assert (result.status, result.value) == ("optimal", optimum)
    assert sum(values[j] for j in result.selected) == optimum
    assert sum(weights[j] for j in result.selected) <= capacity
    assert prepared.worth(summaries[0].best.value) == optimum, "the best did not reach the root"
    assert prepared.worth(network.ledger.bound) == optimum, "the root's running bound was wrong"
    assert case.rule.name == "auto" or result.nodes == monitor.handled.total()
