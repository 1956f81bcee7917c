"""The paper's claims (a) to (e), each as ratios that are large if it holds."""

import math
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
_MOST = 10_000  # instances; more is no practical advice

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
        groups = [
            (rules.where(processors=count), f"on {count} processor{'s' * (count > 1)}")
            for count in (1, 4)
        ]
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


def _needed(estimate: Estimate) -> float:
    """The instances that would settle a finding, if its mean and spread stayed as they are."""
    if math.isnan(estimate.low):
        return _LEAST
    low, high = estimate.widened(_CAUTION)
    reach = abs(math.log((low if estimate.mean > _MARGIN else high) / estimate.mean))
    distance = abs(math.log(estimate.mean / _MARGIN))
    # An interval narrows with the square root of the count.
    needed = estimate.count * (reach / distance) ** 2 if distance else math.inf
    return max(needed, _LEAST, estimate.count + 1)


def _remedy(estimate: Estimate, runs: Results) -> str:
    """What would settle an unclear finding, which came from some of *runs*."""
    budget = f"--node-budget {10 * max(run.node_budget for run in runs.rows)}"
    if not estimate.count:
        return f"No instance finished all its runs. Try {budget}."
    needed = _needed(estimate)
    if needed > _MOST:
        return (
            f"The ratio is so near {_MARGIN} that it would take over {_MOST:,} instances to tell"
            " on which side it is."
        )
    sizes = {run.n for run in runs.rows}
    each = max(len({run.seed for run in runs.rows if run.n == n}) for n in sizes)
    advice = (
        f"About {math.ceil(needed):,} instances should settle it, and it has {estimate.count:,}."
        f" Try --instances {math.ceil(each * needed / estimate.count)}."
    )
    if runs.cut_off:
        advice += f" Runs that were cut off cost instances too: try {budget}."
    return advice


def _remedies(results: Results, tests: Sequence[tuple[str, Test]]) -> list[Block]:
    rules, patterns = results.where(part="rules"), results.where(part="patterns", processors=1)
    remedies = [
        f"({claim}) {name}: {_remedy(estimate, rules if claim in 'ab' else patterns)}"
        for claim, (name, estimate) in tests
        if _finding(estimate) == "unclear"
    ]
    if not remedies:
        return []
    return [
        Heading("What would settle the unclear findings"),
        "Set these options in the command above. The counts assume that each ratio and its spread"
        " stay as they are, so they are rough.",
        *remedies,
    ]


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
        " Claims (c) to (e) are judged on one processor. A rule's sensitivity is its longest time"
        " over its shortest, across Wp.",
        Table(
            ["", f"ratio of {results.clock}s", "finding", "mean (interval)", "instances"],
            evidence,
            labels=3,
        ),
        *_remedies(results, tests),
    ]
