"""Tables 1 and 2 beside the paper's, and the tables that go beyond it."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean

from .._kernel.rules import PAPER_RULES
from .._network.topology import TOPOLOGIES
from .._problem.generator import PATTERNS
from . import paper
from .plan import COUNTS, ORDERS, WPS
from .rendering import Block, Heading, Table
from .results import Results, geometric_mean, paired, ratio

_CUT = "[k cut]: k runs passed their node budget, and are not in the figure beside it."


def mean(results: Results, field: str = "seconds") -> float:
    finished = results.finished().values()
    return fmean(getattr(outcome, field) for outcome in finished) if finished else math.nan


def typical(results: Results) -> float:
    """For times whose mean would be that of one or two instances."""
    return geometric_mean(outcome.seconds for outcome in results.finished().values())


def speed_up(one: Results, many: Results) -> float:
    """Total time over total time, as in the paper, on the instances that both finished."""
    pairs = paired(one, many)
    return (
        sum(a.seconds for a, _ in pairs) / sum(b.seconds for _, b in pairs) if pairs else math.nan
    )


def _cell(number: float, spec: str, *groups: Results) -> str:
    cut = sum(group.cut_off for group in groups)
    return ("-" if math.isnan(number) else format(number, spec)) + f" [{cut} cut]" * bool(cut)


def _marked(gain: float, processors: int, *groups: Results) -> str:
    return ("+" if gain > processors else "!" if gain < 1 else "") + _cell(gain, ".2f", *groups)


def _by_size(results: Results, cell: Callable[[Results, str, int], str]) -> Table:
    rows = []
    for rule in PAPER_RULES:
        group = results.where(rule=rule)
        rows.append(
            [rule.upper(), *(cell(group.where(n=n), rule, at) for at, n in enumerate(paper.SIZES))]
        )
    return Table(["rule", *(f"n = {n}" for n in paper.SIZES)], rows)


def _table_1(results: Results, count: int) -> list[Block]:
    def cell(group: Results, rule: str, at: int) -> str:
        return f"{_cell(mean(group), '.3f', group)} ({paper.SECONDS[count][rule][at]:.3f})"

    where = "One processor" if count == 1 else "A ring of four, giving away the top"
    table = _by_size(results.where(processors=count), cell)
    return [f"{where}: mean {results.unit} (and the paper's seconds).", table]


def times(results: Results) -> list[Block]:
    blocks: list[Block] = [
        Heading(f"Table 1: {results.clock}"),
        *_table_1(results, 1),
        *_table_1(results, 4),
    ]
    return blocks + [_CUT] * bool(results.cut_off)


def speed_ups(results: Results) -> list[Block]:
    def cell(group: Results, rule: str, at: int) -> str:
        gain = speed_up(group.where(processors=1), group.where(processors=4))
        return f"{_marked(gain, 4, group)} ({paper.SPEED_UP[rule][at]:.2f})"

    def efficiency(group: Results, _rule: str, _at: int) -> str:
        return _cell(speed_up(group.where(processors=1), group.where(processors=4)) / 4, ".0%")

    rows = []
    for rule in PAPER_RULES:
        one, four = (results.where(rule=rule, processors=count) for count in (1, 4))
        gains = [a.seconds / b.seconds for a, b in paired(one, four)]
        fields = [
            (one, "nodes"),
            (four, "nodes"),
            (four, "messages"),
            (one, "peak"),
            (four, "peak"),
        ]
        figures = [_cell(mean(group, field), ",.0f") for group, field in fields]
        anomalies = [sum(gain > 4 for gain in gains), sum(gain < 1 for gain in gains)]
        rows.append([rule.upper(), *figures, *(f"{k} of {len(gains)}" for k in anomalies)])
    headings = ["rule", "nodes on 1", "nodes on 4", "messages", "peak open on 1", "peak open on 4"]
    return [
        Heading(f"Table 2: speed-up on four processors, in {results.clock}"),
        "Ours (and the paper's). + marks anomalous acceleration, above 4, and ! anomalous"
        " deceleration, below 1.",
        _by_size(results, cell),
        "Efficiency, the speed-up over 4:",
        _by_size(results, efficiency),
        "Means over all sizes, and how many single instances were anomalous:",
        Table([*headings, "accelerated +", "decelerated !"], rows),
    ]


def patterns(results: Results) -> list[Block]:
    lone, rows = results.where(processors=1), []
    for pattern in PATTERNS:
        for wp in WPS:
            groups = [lone.where(pattern=pattern, wp=wp).where(rule=rule) for rule in PAPER_RULES]
            rows.append([pattern, str(wp), *(_cell(typical(g), ".3f", g) for g in groups)])
    return [
        Heading("Weight patterns and Wp"),
        f"One processor, n = 40 to 100: geometric mean {results.unit}."
        + f" {_CUT}" * bool(lone.cut_off),
        Table(["weights", "Wp", *(rule.upper() for rule in PAPER_RULES)], rows, labels=2),
    ]


def _relative(rows: Sequence[tuple[list[str], Results, Results]]) -> list[list[str]]:
    return [
        [
            *labels,
            *(str(ratio([a], [b], field)) for field in ("seconds", "nodes")),
            str(a.cut_off + b.cut_off),
        ]
        for labels, a, b in rows
    ]


def ties(results: Results) -> list[Block]:
    rows = [
        ([rule.upper()], *(results.where(rule=rule, tie_break=t) for t in ("bln", "default")))
        for rule in PAPER_RULES
    ]
    return [
        Heading("The tie-breaks"),
        "DFN-BLN over DFN-BUN, and BUN-BLN over BUN-DFN, on one processor.",
        Table(["rule", results.clock, "nodes", "cut off"], _relative(rows)),  # type: ignore[arg-type]
    ]


def orders(results: Results) -> list[Block]:
    rows = [
        (
            [rule.upper(), str(k)],
            results.where(rule=rule, order=k),
            results.where(rule=rule, order=1),
        )
        for rule in ("dfn4", "bun4")
        for k in ORDERS[1:]
    ]
    return [
        Heading("BLV's order k"),
        "Order k over order 1, on one processor.",
        Table(["rule", "k", results.clock, "nodes", "cut off"], _relative(rows), labels=2),
    ]


def scaling(results: Results) -> list[Block]:
    one, rows = results.where(processors=1), []
    for topology in TOPOLOGIES:
        for count in COUNTS:
            many = results.where(topology=topology, processors=count)
            gain, pairs = speed_up(one, many), paired(one, many)
            nodes = sum(b.nodes for _, b in pairs) / max(sum(a.nodes for a, _ in pairs), 1)
            figures = [
                _cell(gain / count, ".0%"),
                f"{nodes:.2f}",
                _cell(mean(many, "messages"), ",.0f"),
            ]
            rows.append([topology, str(count), _marked(gain, count, many), *figures])
    size = mean(one, "nodes")
    small = " That is too little to keep 64 busy; --full has more." * (size < 64 * 500)
    return [
        Heading(f"Beyond the paper: larger networks, in {results.clock}"),
        f"DFN3, giving away the bottom, on {len(one.rows)} instance(s) with decreasing weights"
        f" and {size:,.0f} nodes on one processor.{small}",
        Table(
            ["topology", "processors", "speed-up", "efficiency", "nodes over 1's", "messages"], rows
        ),
    ]


def puzzle(results: Results) -> list[Block]:
    rows, worst = [], math.inf
    for n, (alone, together) in paper.PUZZLE.items():
        one = results.where(n=n, processors=1)
        for share in ("top", "bottom"):
            four = results.where(n=n, processors=4, share=share)
            gains = [a.seconds / b.seconds for a, b in paired(one, four) if a.nodes > 1]
            worst = min([worst, *gains]) if share == "top" else worst
            rows.append(
                [
                    str(n),
                    share,
                    _marked(speed_up(one, four), 4, one, four),
                    f"{min(gains, default=math.nan):.2f} to {max(gains, default=math.nan):.2f}",
                    f"{alone / together:.3f}" if share == "top" else "",
                    _cell(mean(four, "subproblems"), ",.0f"),
                    str(ratio([four], [one], "nodes")),
                ]
            )
    top, bottom = (results.where(processors=4, share=share) for share in ("top", "bottom"))
    cost = ratio([top], [bottom])
    mildest = max(alone / together for alone, together in paper.PUZZLE.values())
    if not results.simulated:
        finding = "Starting the OS processes dwarfs these solves, so only simulated time can tell."
    elif top.cut_off:
        finding = f"{top.cut_off} runs were cut off, so a larger --node-budget is needed to tell."
    elif worst <= mildest:
        explains = "explains" if cost.low > 1 else "is not shown to explain"
        finding = f"A slow-down like the paper's does occur, and giving away the top {explains} it."
    elif cost.low > 1 and worst < 1:
        finding = "So it does cause a slow-down, but one far too mild to explain the paper's."
    else:
        finding = "That is far from the paper's slow-down: giving away the top does not explain it."
    headings = ["n", "share", "speed-up", "range", "paper", "subproblems passed", "nodes over 1's"]
    return [
        Heading(f"The puzzle of DFN3 at n = 600 and 700, in {results.clock}"),
        "At these sizes the paper's four processors were far slower than one.",
        Table(headings, rows, labels=2),
        f"On {cost.count} instances, giving away the top takes {cost} times as long as giving away"
        f" the bottom. Its worst speed-up is {worst:.2f}; like the range, that leaves out instances"
        f" that need no branching. {finding}",
    ]
