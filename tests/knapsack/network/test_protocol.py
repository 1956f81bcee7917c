"""The protocol's properties, and proof that they can fail."""

import math
import os
import re
import shutil

import pytest
from helpers import ROOT, python
from hypothesis import Phase, given, settings
from marks import examples, if_long, quick
from protocol_monitor import Case, cases, check, small_cases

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
    (stop_when_all_are_idle, "stop was sent while a subproblem existed"),
    (drop_what_crosses_a_revival, "lost or doubled"),
    (never_replace_what_is_unsent, "a queue grew"),
    (echo_incumbents, "echoed"),
]
SLOW_TO_FIND = [
    (stop_on_total_counts, "stop was sent while a subproblem existed"),
    (let_output_block, "Safety: deadlock"),
]


@pytest.mark.parametrize(("mutation", "symptom"), SOON_FOUND + SLOW_TO_FIND)
def test_a_rare_case_shows_a_broken_part(monkeypatch, mutation, symptom):
    mutation(monkeypatch)
    with pytest.raises(AssertionError, match=symptom) as caught:
        for case in RARE:
            check(case, policy=mutation is echo_incumbents)  # an echo is wasteful, but safe
    assert re.search(r"(?s)\nAt [\d.]+ s, .*T\d.*\nExpected ", str(caught.value))
    if mutation is let_output_block:
        assert re.search("input on T. waits to send", str(caught.value.__context__))


@pytest.mark.parametrize(("mutation", "symptom"), SOON_FOUND + if_long(*SLOW_TO_FIND))
def test_a_broken_part_is_caught(monkeypatch, mutation, symptom):
    mutation(monkeypatch)

    @settings(examples(3), phases=[Phase.generate], report_multiple_bugs=False)
    @given(cases)
    def properties(case):
        try:
            check(case)
        except AssertionError as failure:
            if re.search(symptom, str(failure)):  # hold out for the fault itself, not a side effect
                raise

    with pytest.raises(AssertionError, match=symptom):
        properties()


VARIATIONS = [
    ("whom_to_ask", lambda own, near: near[:1], r"rule 1.*\n.*T\d ran empty and asked T\d\."),
    ("can_spare", lambda own: len(own.search) >= 3, r"rule 3.*\n.*T\d kept 2 subproblems with T"),
]


@pytest.mark.parametrize(("name", "rule", "symptom"), VARIATIONS, ids=["ask one", "keep two"])
def test_a_safe_variation_fails_on_policy_alone(monkeypatch, name, rule, symptom):
    monkeypatch.setattr(stack, name, rule)

    @examples(0.3)
    @given(small_cases | cases)
    def safety(case):
        check(case, policy=False)

    safety()
    with pytest.raises(AssertionError, match=f"Policy: {symptom}"):
        for case in RARE:
            check(case)


def test_the_variation_in_the_docs_prints_what_they_show(tmp_path):
    page = (ROOT / "docs/protocol.md").read_text(encoding="utf-8")
    code, console = re.findall(r"^```(?:py|console)\n(.*?)^```", page, re.M | re.S)
    command, shown = console.split("\n", 1)
    *arguments, file = command.split()
    for name in "pyproject.toml", "tests/conftest.py":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / file).write_text(code, encoding="utf-8")
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests/support")])
    done = python("-m", *arguments, file, cwd=tmp_path, env={**os.environ, "PYTHONPATH": path})
    for excerpt in shown.split("...\n"):
        assert excerpt in done.stdout, done.stdout + done.stderr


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
