"""Judges a simulated knapsack network from the outside, by the messages in its trace.

`Safety` checks what any rule for balancing must keep. `Policy` checks for the paper's own rules.
"""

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
#: For a first try: these shrink in a moment, to a story that is short enough to read.
small_cases = st.builds(
    Case,
    st.integers(2, 6).map(lambda n: ([3] * n, [2] * n, n | 1)),  # an odd capacity forces branching
    st.just(Rule("dfn2")),
    st.tuples(st.just("ring"), st.integers(2, 4)),
    st.booleans(),
    _even,
    st.just([]),
    st.just(math.inf),
    st.just("v1:"),
)


def _identity(work):
    return work.decisions if isinstance(work, Node) else repr(work)


def _number(processor):
    return 0 if processor == "host" else int(processor[1:])


def _names(processors):
    return ", ".join(f"T{number}" for number in sorted(processors)) or "nobody"


def _listed(pool):
    """Subproblems, written as the trace writes them."""

    def text(key):
        if isinstance(key, str):
            return key
        return " ".join(f"x{d // 2}={d % 2}" for d in key) or "the whole problem"

    return f"[{', '.join(map(text, pool.elements()))}]"


class Judge:
    """Each `on_` method takes the messages of the channel that it is named for."""

    def __init__(self, layout, violations):
        self.neighbours = [set(position.neighbours) for position in layout]
        self.violations = violations
        self.now = 0.0

    def fail(self, name, happened, expected):
        title = f"{type(self).__name__}: {name}"
        self.violations.append(f"{title}.\nAt {self.now:.6f} s, {happened}.\nExpected {expected}.")

    def __call__(self, message):
        self.now = message.time
        here, there = _number(message.sender.processor), _number(message.receiver.processor)
        if here != there:
            self.link(here, there, message.value)
        elif message.channel.startswith("for T"):
            self.left_queue(here, int(message.channel[5:]), message.value)
        elif handler := getattr(self, f"on_{message.channel}", None):
            handler(here, message.value)

    def link(self, here, there, message):
        pass

    def left_queue(self, here, to, message):
        pass


class Safety(Judge):
    """No work is lost or done twice, the search stops only at its end, and queues are bounded."""

    def __init__(self, layout, violations, network, items):
        super().__init__(layout, violations)
        self.items, self.ledger = items, network.ledger
        self.pools = [Counter() for _ in layout]
        self.pools[0].update(map(_identity, network.root.search.subproblems()))
        self.loans = {}
        self.wires = defaultdict(list)
        self.handled = Counter()
        self.stopped = set()  # links
        self.accepted = {}
        self.dequeued = Counter()

    def open_work(self):
        places = {f"on T{here}": pool for here, pool in enumerate(self.pools)}
        places |= {f"between T{a} and T{b}": Counter(w) for (a, b), w in self.wires.items() if w}
        return ", ".join(f"{_listed(pool)} {place}" for place, pool in places.items() if +pool)

    def deadlocked(self):
        latest = self.ledger.latest
        doubts = [f"T{number} is busy" for number in sorted(self.ledger.busy)] + [
            f"T{report.origin} has given {sent} to T{to}, which has had {received}"
            for report in latest
            for to, sent in report.tally.sent.items()
            if sent != (received := latest[to].tally.received[report.origin])
        ]
        happened = f"the last message passed, with {self.open_work() or 'no subproblem'} left"
        if doubts:
            happened += "\n  ".join([". By the reports that T0 has:", *doubts])
        self.fail("deadlock", happened, "T0 to stop the search, and every process to end")

    def no_work_left(self, here):
        if left := self.open_work():
            self.fail(
                "stop was sent while a subproblem existed",
                f"T{here} called a stop with {left}",
                "every pool and link to be empty",
            )

    def lost(self, happened, expected):
        self.fail("a subproblem was lost or doubled", happened, expected)

    def on_verdict(self, here, stop):
        self.no_work_left(here)

    def on_lent(self, here, value):
        if isinstance(value, m.Stop):
            return
        held = Counter()
        if isinstance(value, m.Loan):
            held = self.loans[here] = Counter(map(_identity, value.search.subproblems()))
        if held != self.pools[here]:
            self.lost(f"T{here}'s pool held {_listed(held)}", _listed(self.pools[here]))

    def on_returned(self, here, value):
        before, after = self.loans[here], Counter(map(_identity, value.search.subproblems()))
        self.pools[here] = self.pools[here] - before + after
        if all(isinstance(key, tuple) for key in before):
            self.check_branching(here, before - after, after - before, value.search.best)

    def check_branching(self, here, gone, new, best):
        """One node was taken, and either bounded or split in two."""

        def fail(name, expected):
            self.fail(name, f"T{here} replaced {_listed(gone)} with {_listed(new)}", expected)

        if gone.total() != 1:
            fail("a slice was not one node", "it to take exactly one")
        self.handled += gone
        node = next(iter(gone), ())
        if self.handled[node] > 1:
            fail("a subproblem was handled twice", "one that nobody had handled")
        fixed = {decision // 2: decision % 2 for decision in node}
        problem = self.items.values, self.items.weights, self.items.capacity
        if not new:
            if (bound := lp_bound(*problem, fixed)) > best:
                fail("a promising subproblem was dropped", f"a split: bound {bound} beats {best}")
            return
        item = next(iter(new))[-1] // 2
        fitting = [x for x in (0, 1) if lp_bound(*problem, {**fixed, item: x}) >= 0]
        children = Counter((*node, 2 * item + x) for x in fitting)
        if item in fixed or new != children:
            expected = f"an item other than x{item}" if item in fixed else _listed(children)
            fail("the children do not cover the parent", expected)

    def on_arrived(self, here, value):
        if isinstance(value.message, m.Subproblem):
            key, wire = _identity(value.message.work), self.wires[value.neighbour, here]
            if wire[:1] != [key]:
                self.lost(
                    f"T{here} got {value.message} from T{value.neighbour}",
                    f"the next on that link, {_listed(Counter(wire[:1]))}",
                )
            del wire[:1]
            self.pools[here][key] += 1

    def on_shared(self, here, value):
        self.joined_queue(here, value.message)
        match value.message:
            case m.Subproblem(work):
                key, pool = _identity(work), self.pools[here]
                if not pool[key]:
                    gave = f"T{here} gave T{value.neighbour} {value.message}"
                    self.lost(gave, f"one of its own, {_listed(pool)}")
                self.pools[here] -= Counter([key])
                self.wires[here, value.neighbour].append(key)
            case m.Stop():
                self.no_work_left(here)

    def on_relayed(self, here, value):
        self.joined_queue(here, value.message if isinstance(value, m.From) else value)

    on_found = on_relayed

    def joined_queue(self, here, message):
        self.accepted[here, id(message)] = (
            message,
            {n: self.dequeued[here, n] for n in self.neighbours[here]},
        )

    def left_queue(self, here, to, message):
        """At most a report for each origin, and one of each other kind, can have been ahead."""
        ahead = self.dequeued[here, to] - self.accepted[here, id(message)][1][to]
        if ahead > (most := len(self.neighbours) + 2):
            self.fail(
                "a queue grew without bound",
                f"T{here} sent T{to} {message}, which had waited behind {ahead} messages",
                f"at most {most}",
            )
        self.dequeued[here, to] += 1

    def link(self, here, there, message):
        def fail(name, expected):
            self.fail(name, f"T{here} sent T{there} {message}", expected)

        if there not in self.neighbours[here]:
            fail("a message passed between non-neighbours", _names(self.neighbours[here]))
        if (here, there) in self.stopped:
            fail("a message followed stop", "nothing more on that link")
        match message:
            case m.Stop():
                self.stopped.add((here, there))
            case m.Incumbent(value, solution):
                worth = sum(v * x for v, x in zip(self.items.values, solution, strict=True))
                if worth != value:
                    fail("an incumbent is not whole", f"the value of its solution, {worth}")


class Policy(Judge):
    """The paper's rules of who is asked, served and told. It sees a message before `Safety`."""

    def __init__(self, layout, violations, pools):
        super().__init__(layout, violations)
        self.pools = pools  # `Safety` keeps them
        self.askers = [set() for _ in layout]
        self.given = Counter()
        self.requested = [[] for _ in layout]  # since the pool was last lent
        self.owed_revivals = [set() for _ in layout]
        self.best = [0] * len(layout)
        self.learned_from = {}
        self.on_link = defaultdict(lambda: defaultdict(list))

    def no_revival_owed(self, here):
        if owed := self.owed_revivals[here]:
            self.fail(
                "rule 2, a revival is missing",
                f"T{here} went on after a subproblem arrived",
                f"a Revival to {_names(owed)} first",
            )

    def on_lent(self, here, value):
        self.no_revival_owed(here)
        if isinstance(value, m.Loan):
            if (held := self.pools[here].total()) >= 2 and self.askers[here]:
                self.fail(
                    "rule 3, a request was passed over",
                    f"T{here} kept {held} subproblems with {_names(self.askers[here])} waiting",
                    "it to serve a request whenever it has two or more",
                )
            self.requested[here].clear()
        elif isinstance(value, m.Empty):
            asked = sorted(self.requested[here])
            if asked != sorted(self.neighbours[here]):
                self.fail(
                    "rule 1, the wrong neighbours were asked",
                    f"T{here} ran empty and asked {_names(asked)}",
                    f"one Request to each of {_names(self.neighbours[here])}",
                )

    def on_arrived(self, here, value):
        source = value.neighbour
        self.no_revival_owed(here)
        match value.message:
            case m.Request(received) if received == self.given[here, source]:
                self.askers[here].add(source)
            case m.Revival():
                self.askers[here].discard(source)
            case m.Subproblem():
                self.owed_revivals[here] = self.neighbours[here] - {source}

    def on_shared(self, here, value):
        to = value.neighbour

        def fail(name, expected):
            self.fail(name, f"T{here} sent T{to} {value.message}", expected)

        match value.message:
            case m.Request():
                self.requested[here].append(to)
            case m.Revival():
                if to not in self.owed_revivals[here]:
                    fail("rule 2, a revival too many", "one only after work from another neighbour")
                self.owed_revivals[here].discard(to)
            case m.Subproblem():
                if to not in self.askers[here]:
                    fail("rules 3 and 4, work went unasked", f"a standing Request from T{to}")
                if self.pools[here].total() < 2:
                    fail("rule 3, the last subproblem went", "it to keep one")
                self.askers[here].discard(to)
                self.given[here, to] += 1

    def on_relayed(self, here, value):
        source, message = (
            (value.neighbour, value.message) if isinstance(value, m.From) else (None, value)
        )
        if isinstance(message, m.Incumbent) and message.value > self.best[here]:
            self.best[here] = message.value
            self.learned_from[here, message.value] = source

    on_found = on_relayed

    def link(self, here, there, message):
        def fail(name, expected):
            self.fail(name, f"T{here} sent T{there} {message}", expected)

        earlier = self.on_link[here, there]
        match message:
            case m.Incumbent(value):
                if value <= (top := max((i.value for i in earlier[m.Incumbent]), default=-1)):
                    fail("rule 6, an incumbent did not rise", f"more than the {top} sent before")
                if self.learned_from[here, value] == there:
                    fail("rule 6, an incumbent was echoed", f"it to skip T{there}, its source")
            case m.Subproblem():
                if len(earlier[m.Subproblem]) >= (
                    asked := len(self.on_link[there, here][m.Request])
                ):
                    fail("rule 3, work went unasked", f"no more than the {asked} asked for")
        earlier[type(message)].append(message)


class Monitor:
    """Shows each message to the judges, and keeps the story of the run."""

    def __init__(self, network, items, layout, policy):
        self.violations = []
        self.story = []  # the lines of a sequence diagram
        self.before_violation = 0  # so many of those lines
        self.safety = Safety(layout, self.violations, network, items)
        self.judges = [self.safety]
        if policy:
            self.judges.insert(0, Policy(layout, self.violations, self.safety.pools))

    def __call__(self, message):
        here, there = _number(message.sender.processor), _number(message.receiver.processor)
        if here != there:
            self.story.append(f"T{here}->>T{there}: {message.text}")
        elif message.channel == "verdict":
            self.story.append(f"Note over T{here}: decides to stop")
        if not self.violations:
            self.before_violation = len(self.story)
        for judge in self.judges:
            judge(message)

    def report(self):
        """The first violation, and what led up to it."""
        lines = self.story[: self.before_violation][-20:]
        heading = [f"The last {len(lines)} of {self.before_violation} events:"] if lines else []
        return "\n".join([self.violations[0], *heading, *(f"  {line}" for line in lines)])


def check(case, monitors=None, *, policy=True):
    """Run the case and assert every property, or without *policy* those of safety alone.

    Its monitor is appended to *monitors*.
    """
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
    monitor = Monitor(network, prepared.items, layout, policy)
    if monitors is not None:
        monitors.append(monitor)

    def latency(source, target):
        here, there = _number(source), _number(target)
        if there == layout[here].rootward and here in {p % len(layout) for p in case.laggards}:
            return DELAYS[-1]
        return case.delays[(here * len(layout) + there) % len(case.delays)]

    try:
        with csplink.Trace(monitor):  # a run that never ends is raised from here
            summaries = csplink.simulate(
                network.run, "processes", schedule=case.schedule, latency=latency
            )
    except csplink.Deadlock:  # its own report, of who waits for whom, is shown above ours
        monitor.safety.deadlocked()
        raise
    finally:
        if monitor.violations:
            raise AssertionError(monitor.report())

    def expect(what, found, expected):
        assert found == expected, f"Safety: at the end, {what} was {found}. Expected {expected}."

    optimum = enumerate_best(*case.instance)
    result = prepared.result(prepared.found(summaries, failed=False), 0, True, None)
    values, weights, capacity = case.instance
    expect("the answer", (result.status, result.value), ("optimal", optimum))
    expect("the value of the chosen items", sum(values[j] for j in result.selected), optimum)
    excess = max(sum(weights[j] for j in result.selected) - capacity, 0)
    expect("their weight over the capacity", excess, 0)
    expect("the best to reach T0", prepared.worth(summaries[0].best.value), optimum)
    expect("T0's running bound", prepared.worth(network.ledger.bound), optimum)
    if case.rule.name != "auto":
        expect("the count of nodes", result.nodes, monitor.safety.handled.total())
