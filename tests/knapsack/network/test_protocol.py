"""The protocol's properties, and proof that they can fail."""

import math
import re

import pytest
from helpers import ROOT
from hypothesis import Phase, given, settings
from marks import examples, if_long, quick
from protocol_monitor import Case, cases, check

import csplink
from knapsack._kernel.rules import Rule
from knapsack._network import ledger, messages, output, stack

# A quick run seldom draws such cases. Between them they show each of the faults below.
_SMALL = [28, 83, 108, 19, 43], [18, 73, 98, 9, 33], 115
_SUMS = [84, 40, 102, 168, 14, 20]
RARE = [
    Case(_SMALL, Rule("dfn3"), ("ring", 3), False, [0], [1], 0.01, "v1:"),
    Case((_SUMS, _SUMS, 215), Rule("dfn3"), ("ring", 3), False, [1e-4], [2], math.inf, "v1:"),
    *(
        Case(_SMALL, Rule("dfn3"), shape, False, [1e-4, 0.003, 0], [1], math.inf, "v1:")
        for shape in [("mesh", 9), ("torus", 12), ("hypercube", 16)]
    ),
]


@examples(0.5 if quick() else 3)
@given(cases)
def test_every_property_holds(case):
    check(case)


@pytest.mark.parametrize("case", RARE, ids=lambda case: "{} {}".format(*case.shape))
def test_every_property_holds_in_a_rare_case(case):
    check(case)


def stop_when_all_are_idle(patch):
    """The paper's rule, word for word."""
    patch.setattr(ledger.Ledger, "finished", lambda self: not self.busy)


def stop_on_total_counts(patch):
    def finished(self):
        sent = sum(sum(report.tally.sent.values()) for report in self.latest)
        received = sum(sum(report.tally.received.values()) for report in self.latest)
        return not self.busy and sent == received

    patch.setattr(ledger.Ledger, "finished", finished)


def drop_what_crosses_a_revival(patch):
    note = stack.Holdings.note

    def careless(self, neighbour, message):
        busy = bool(len(self.search) or self.arrivals)
        note(self, neighbour, message)
        if busy and isinstance(message, messages.Subproblem):
            self.arrivals.pop()

    patch.setattr(stack.Holdings, "note", careless)


def let_output_block(patch):
    route = output.route

    class Blocking:
        """Stands in for the sources: none is listened to while anything is unsent."""

        def __init__(self, queues, sources):
            self.queues, self.sources = queues, sources

        def __iter__(self):
            return iter([] if any(q.unsent for q in self.queues.of.values()) else self.sources)

    patch.setattr(output, "route", lambda q, sources, out: route(q, Blocking(q, sources), out))


def never_replace_what_is_unsent(patch):
    def put(self, message):
        if not self.stopped:
            self.unsent[object()] = message
            self.stopped = isinstance(message, messages.Stop)

    patch.setattr(output.Queue, "put", put)


def echo_incumbents(patch):
    spread = output.Queues._spread
    patch.setattr(output.Queues, "_spread", lambda self, found, _source: spread(self, found, None))


SOON_FOUND = [
    (stop_when_all_are_idle, AssertionError, "stop was sent while a subproblem existed"),
    (drop_what_crosses_a_revival, AssertionError, "lost or doubled"),
    (never_replace_what_is_unsent, AssertionError, "a queue grew"),
    (echo_incumbents, AssertionError, "echoed"),
]
SLOW_TO_FIND = [
    (stop_on_total_counts, AssertionError, "stop was sent while a subproblem existed"),
    (let_output_block, csplink.Deadlock, "input on T. waits to send"),
]


@pytest.mark.parametrize(("mutation", "error", "symptom"), SOON_FOUND + SLOW_TO_FIND)
def test_a_rare_case_shows_a_broken_part(monkeypatch, mutation, error, symptom):
    mutation(monkeypatch)
    with pytest.raises(error, match=symptom):
        for case in RARE:
            check(case)


@pytest.mark.parametrize(("mutation", "error", "symptom"), SOON_FOUND + if_long(*SLOW_TO_FIND))
def test_a_broken_part_is_caught(monkeypatch, mutation, error, symptom):
    mutation(monkeypatch)

    @settings(examples(3), phases=[Phase.generate], report_multiple_bugs=False)
    @given(cases)
    def properties(case):
        try:
            check(case)
        except AssertionError as failure:
            if re.search(symptom, str(failure)):  # hold out for the fault itself, not a side effect
                raise

    with pytest.raises(error, match=symptom):
        properties()


def test_the_docs_show_the_shrunk_counterexample_to_the_papers_rule(monkeypatch):
    instance = [41, 62, 76, 57, 28], [31, 52, 66, 47, 18], 107
    case = Case(instance, Rule("dfn2"), ("ring", 2), False, [1e-4], [], math.inf, "v1:")
    check(case)
    stop_when_all_are_idle(monkeypatch)
    monitors = []
    with pytest.raises(AssertionError, match="stop was sent while a subproblem existed"):
        check(case, monitors)
    diagram = "".join(f"    {line}\n" for line in monitors[0].story)
    assert diagram in (ROOT / "docs/protocol.md").read_text(encoding="utf-8"), diagram
