"""The paper's claims (a) to (e), each as ratios that are large if it holds."""

from collections.abc import Iterator, Sequence

import attrs

from .._kernel.rules import PAPER_RULES
from .._problem.generator import PATTERNS
from .plan import WPS
from .rendering import Block, Heading, Table
from .results import Estimate, Results, geometric_mean, ratio

Test = tuple[str, Estimate]
DFN, BUN = PAPER_RULES[:4], PAPER_RULES[4:]

_MARGIN = 1.05  # a smaller ratio is no difference that the paper could have seen
_CAUTION = 1.7  # a report has 15 findings, so each needs more than its 95% interval
_LEAST = 20  # instances

CLAIMS = {
    "a": "DFN takes less time than BUN",
    "b": "variable rules 2 and 3 are the fastest",
    "c": "(a) and (b) hold for every weight pattern",
    "d": "increasing weights favour DFN2, and decreasing weights rule 3",
    "e": "DFN is least sensitive to Wp",
}


def _over(results: Results, slow: Sequence[str], fast: Sequence[str]) -> Estimate:
    return ratio(*([results.where(rule=rule) for rule in side] for side in (slow, fast)))  # type: ignore[arg-type]


def _variable(number: int) -> list[str]:
    return [f"dfn{number}", f"bun{number}"]


def _weakest(tests: Sequence[Test], where: str) -> Test:
    name, estimate = min(tests, key=lambda test: test[1].mean)
    return f"{name} (the closest pair), {where}", estimate


def _node_rules(results: Results, where: str) -> Test:
    return f"BUN / DFN, {where}", _over(results, BUN, DFN)


def _variable_rules(results: Results, slow: Sequence[int], fast: Sequence[int], where: str) -> Test:
    tests = [
        (f"rule {a} / rule {b}", _over(results, _variable(a), _variable(b)))
        for a in slow
        for b in fast
    ]
    return _weakest(tests, where)


def _sensitivity(results: Results, pattern: str) -> Test:
    """A rule's sensitivity on some items is its longest time over its shortest, across Wp."""
    times: dict[object, dict[tuple[str, float], float]] = {}
    for run, outcome in results.where(pattern=pattern).rows.items():
        if outcome.finished:
            items = attrs.evolve(run.instance, wp=0.5)
            times.setdefault(items, {})[run.rule, run.wp] = outcome.seconds

    def spread(of: dict[tuple[str, float], float], rules: Sequence[str]) -> float:
        rows = ([of[rule, wp] for wp in WPS] for rule in rules)
        return geometric_mean(max(row) / min(row) for row in rows)

    whole = [of for of in times.values() if len(of) == len(WPS) * len(PAPER_RULES)]
    estimate = Estimate.of([spread(of, BUN) / spread(of, DFN) for of in whole])
    return f"BUN's sensitivity / DFN's, {pattern} weights", estimate


def _tests(results: Results) -> Iterator[tuple[str, Test]]:
    if rules := results.where(part="rules"):
        groups = [(rules.where(processors=count), f"on {count}") for count in (1, 4)]
        yield from (("a", _node_rules(*group)) for group in groups)
        yield from (("b", _variable_rules(g, (1, 4), (2, 3), where)) for g, where in groups)
    if lone := results.where(part="patterns", processors=1):
        by_pattern = {pattern: lone.where(pattern=pattern) for pattern in PATTERNS}
        for pattern, group in by_pattern.items():
            yield "c", _node_rules(group, f"{pattern} weights")
            yield "c", _variable_rules(group, (1, 4), (2, 3), f"{pattern} weights")
        rivals = [
            (f"{rule.upper()} / DFN2", _over(by_pattern["increasing"], [rule], ["dfn2"]))
            for rule in PAPER_RULES
            if rule != "dfn2"
        ]
        yield "d", _weakest(rivals, "increasing weights")
        yield "d", _variable_rules(by_pattern["decreasing"], (1, 2, 4), (3,), "decreasing weights")
        yield from (("e", _sensitivity(lone, pattern)) for pattern in PATTERNS)


def _finding(estimate: Estimate) -> str:
    if estimate.count < _LEAST:
        return "unclear"
    low, high = estimate.widened(_CAUTION)
    return "holds" if low > _MARGIN else "fails" if high < _MARGIN else "unclear"


def verdict(estimates: Sequence[Estimate]) -> str:
    findings = set(map(_finding, estimates))
    if findings >= {"holds", "fails"}:
        return "partly reproduced"
    if "unclear" in findings:
        return "unclear"
    return "reproduced" if "holds" in findings else "not reproduced"


def verdicts(results: Results) -> list[Block]:
    tests = list(_tests(results))
    if not tests:
        return []
    summary = [
        [f"({claim})", text, verdict(estimates)]
        for claim, text in CLAIMS.items()
        if (estimates := [estimate for of, (_, estimate) in tests if of == claim])
    ]
    evidence = [
        [f"({claim})", name, _finding(estimate), str(estimate), str(estimate.count)]
        for claim, (name, estimate) in tests
    ]
    return [
        Heading("The paper's claims"),
        Table(["", "claim", "verdict"], summary, labels=3),
        f"A claim holds if its ratio is above {_MARGIN}. That is a geometric mean over instances,"
        f" with its 95% bootstrap interval. A finding is unclear if {_CAUTION} times that interval"
        f" takes in {_MARGIN}, or if there are fewer than {_LEAST} instances. An instance counts"
        " only if all its runs in the ratio finished."
        " Claims (c) to (e) are judged on one processor.",
        Table(
            ["", "ratio of times", "finding", "mean (interval)", "instances"], evidence, labels=3
        ),
    ]
