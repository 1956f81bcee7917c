"""The figures. This is the only module that needs matplotlib."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib.figure
import matplotlib.ticker

from .._kernel.rules import PAPER_RULES
from .._network.topology import TOPOLOGIES
from .._problem.generator import PATTERNS
from . import paper
from .outliers import bulk
from .plan import COUNTS, ORDERS, PATTERN_SIZES, WPS
from .rendering import Figure
from .results import Estimate, Results, paired, ratio
from .tables import mean, speed_up, typical
from .timeline import Timeline

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")  # distinct to the colour-blind too
_MARKERS = "os^D"
_FAMILIES = {"DFN": PAPER_RULES[:4], "BUN": PAPER_RULES[4:]}
_RINGED = " A ringed point leaves out runs that were cut off."


def _panels(rows: int, columns: int, share_y: bool = True, height: float = 3.7) -> tuple[Any, Any]:
    figure = matplotlib.figure.Figure((10, height * rows), dpi=100, layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=share_y, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def _points(panel: Any) -> list[tuple[float, float, Any]]:
    """Each plotted point, with its colour. Reference lines are not in data coordinates."""
    lines = [line for line in panel.lines if line.get_transform() is panel.transData]
    return [
        (x, y, line.get_color())
        for line in lines
        if line.get_markerfacecolor() != "none"  # a ring only repeats its point
        for x, y in line.get_xydata()
        if 0 < y < math.inf
    ]


def _rein_in(panels: Sequence[Any]) -> int:
    """Fit a shared y axis to the bulk of its points. Mark the rest at the edge, and count them."""
    values = [y for panel in panels for _, y, _ in _points(panel)]
    if not values:
        return 0
    logarithmic = panels[0].get_yscale() == "log"
    low, high = bulk(values, logarithmic)
    if (low, high) == (min(values), max(values)):
        return 0
    levels = [line.get_ydata()[0] for line in panels[0].lines if line.get_gid() == "level"]
    low, high = min([low, *levels]), max([high, *levels])  # the line at 1 stays in sight
    bottom, top = (low / 1.4, high * 1.4) if logarithmic else (low * 0.8, high * 1.2)
    panels[0].set_ylim(bottom, top)
    count = 0
    for panel in panels:
        strays = [point for point in _points(panel) if not bottom <= point[1] <= top]
        count += len(strays)
        for at, (x, y, colour) in enumerate(strays):
            edge, marker, inward = (top, "^", -1) if y > top else (bottom, "v", 1)
            panel.plot([x], [edge], marker, color=colour, mec="black", ms=9, clip_on=False)
            below = sum(x == other and (y > top) == (v > top) for other, v, _ in strays[:at])
            panel.annotate(
                f"{y:,.0f}" if y >= 100 else f"{y:.3g}",
                (x, edge),
                (-8, inward * (8 + 11 * below)),
                textcoords="offset points",
                color=colour,
                ha="right",
                va="center",
                fontsize=9,
            )
    return count


def _shown(results: Results) -> str:
    *others, most = sorted({run.processors for run in results.rows})
    counts = f"{', '.join(map(str, others))} and {most}" if others else str(most)
    return f"{counts} processor{'s' * (most > 1)}, {results.clock}"


def _finish(figure: Any, name: str, shown: str, caption: str) -> Figure:
    """*shown* gives the processors and the clock. It is in the image, which may travel alone."""
    shared = figure.axes[0].get_shared_y_axes().get_siblings(figure.axes[0])
    groups = [figure.axes] if len(shared) > 1 else [[panel] for panel in figure.axes]
    if strays := sum(map(_rein_in, groups)):
        note = f"Off the scale: {strays}, marked at the edge by a triangle and the value."
        figure.supxlabel(note, fontsize=9)
        caption += f" {note}"
    figure.suptitle(shown, fontweight="bold")
    for panel in figure.axes:
        if panel.get_yscale() == "log":
            bottom, top = panel.get_ylim()
            if top < 30 * bottom:  # powers of ten alone could leave the axis without a number
                panel.yaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))
            panel.yaxis.set_major_formatter(matplotlib.ticker.StrMethodFormatter("{x:g}"))
            panel.yaxis.set_minor_formatter(matplotlib.ticker.NullFormatter())
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return Figure(name, f"{shown}. {caption}", png.getvalue())


def _line(
    panel: Any,
    at: int,
    label: str,
    xs: Sequence[float],
    groups: Sequence[Results],
    measure: Callable[[Results], float],
) -> None:
    ys = [measure(group) for group in groups]
    panel.plot(xs, ys, color=_COLOURS[at % 4], marker=_MARKERS[at % 4], label=label)
    cut = [(x, y) for x, y, group in zip(xs, ys, groups, strict=True) if group.cut_off]
    if cut:
        panel.plot(*zip(*cut, strict=True), "o", mfc="none", mec="black", ms=12)
    panel.set_xticks(xs)


def _gain(results: Results) -> float:
    return speed_up(results.where(processors=1), results.where(processors=4))


def _beside_the_paper(
    results: Results, measure: Callable[[Results], float], printed: Any, first: int, label: str
) -> tuple[Any, Any]:
    figure, panels = _panels(1, 2)
    for number, (panel, (family, rules)) in enumerate(zip(panels, _FAMILIES.items(), strict=True)):
        for at, rule in enumerate(rules):
            groups = [results.where(rule=rule, n=n) for n in paper.SIZES]
            _line(panel, at, rule.upper(), paper.SIZES, groups, measure)
            panel.plot(paper.SIZES, printed[rule], ":", color=_COLOURS[at], alpha=0.8)
        panel.plot([], [], ":", color="grey", label="the paper")
        panel.set(title=f"Figure {first + number}: {family}", xlabel="items")
        panel.legend(ncols=2, fontsize=9)
    panels[0].set_ylabel(label)
    return figure, panels


def times(results: Results) -> Iterator[Figure]:
    four = results.where(processors=4)
    figure, panels = _beside_the_paper(four, mean, paper.SECONDS[4], 4, f"mean time, {four.unit}")
    panels[0].set_yscale("log")
    yield _finish(
        figure, "time", _shown(four), "Mean time on a ring of four." + _RINGED * bool(four.cut_off)
    )


def speed_ups(results: Results) -> Iterator[Figure]:
    label = f"speed-up on four (of {results.unit})"
    figure, panels = _beside_the_paper(results, _gain, paper.SPEED_UP, 6, label)
    for panel in panels:
        panel.axhspan(1, 4, color="grey", alpha=0.1)
    caption = "Speed-up on a ring of four. Outside the grey band it is anomalous."
    yield _finish(
        figure,
        "speed-up",
        f"4 processors against 1, {results.clock}",
        caption + _RINGED * bool(results.cut_off),
    )


def patterns(results: Results) -> Iterator[Figure]:
    label = f"geometric mean, {results.unit}"
    for count in (1, 4):
        if not (some := results.where(processors=count)):
            continue
        figure, panels = _panels(2, 2, height=3.3)
        cases = [(pattern, family) for pattern in PATTERNS[1:] for family in _FAMILIES]
        for number, (panel, (pattern, family)) in enumerate(zip(panels, cases, strict=True), 8):
            for at, rule in enumerate(_FAMILIES[family]):
                group = some.where(pattern=pattern, rule=rule)
                groups = [group.where(n=n) for n in PATTERN_SIZES]
                _line(panel, at, rule.upper(), PATTERN_SIZES, groups, typical)
            title = f"Figure {number}: {family}, {pattern} weights"
            panel.set(title=title, xlabel="items", ylabel=label, yscale="log")
            panel.legend(ncols=2, fontsize=9)
        caption = "The weight patterns, over the three values of Wp."
        yield _finish(
            figure, f"patterns-{count}", _shown(some), caption + _RINGED * bool(some.cut_off)
        )

    lone = results.where(processors=1)
    figure, panels = _panels(2, 3, height=3)
    cases = [(pattern, family) for family in _FAMILIES for pattern in PATTERNS]
    for panel, (pattern, family) in zip(panels, cases, strict=True):
        for at, rule in enumerate(_FAMILIES[family]):
            group = lone.where(pattern=pattern, rule=rule)
            _line(panel, at, rule.upper(), WPS, [group.where(wp=wp) for wp in WPS], typical)
        panel.set(title=f"{family}, {pattern} weights", xlabel="Wp", yscale="log")
    for panel in panels[::3]:
        panel.set_ylabel(label)
        panel.legend(ncols=2, fontsize=9)
    caption = "The effect of Wp, over n = 40 to 100."
    yield _finish(figure, "wp", _shown(lone), caption + _RINGED * bool(lone.cut_off))


def _intervals(
    panel: Any, xs: Sequence[Any], found: Sequence[Estimate], at: int, label: str, join: str
) -> None:
    errors = [[max(e.mean - e.low, 0) for e in found], [max(e.high - e.mean, 0) for e in found]]
    style = {"color": _COLOURS[at], "marker": _MARKERS[at], "linestyle": join, "capsize": 3}
    panel.errorbar(xs, [e.mean for e in found], errors, label=label, **style)
    panel.axhline(1, color="grey", linewidth=1, gid="level")


def ties(results: Results) -> Iterator[Figure]:
    figure, panels = _panels(1, 2, height=3.2)
    for panel, (family, rules) in zip(panels, _FAMILIES.items(), strict=True):
        sides = [[[results.where(rule=r, tie_break=t)] for t in ("bln", "default")] for r in rules]
        for at, (field, label) in enumerate(
            (("seconds", f"time ({results.unit})"), ("nodes", "nodes"))
        ):
            found = [ratio(above, below, field) for above, below in sides]
            _intervals(panel, [rule.upper() for rule in rules], found, at, label, "none")
        panel.set_title(f"{family}-BLN over {family}-{'BUN' if family == 'DFN' else 'DFN'}")
    panels[0].set_ylabel("ratio")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", fontsize=9)
    yield _finish(figure, "ties", _shown(results), "The four tie-breaks, with 95% intervals.")


def orders(results: Results) -> Iterator[Figure]:
    figure, panels = _panels(1, 2, share_y=False, height=3.2)
    titles = {"seconds": f"time ({results.unit})", "nodes": "nodes"}
    for panel, (field, title) in zip(panels, titles.items(), strict=True):
        for at, rule in enumerate(("dfn4", "bun4")):
            groups = [[results.where(rule=rule, order=k)] for k in ORDERS]
            _intervals(
                panel, ORDERS, [ratio(g, groups[0], field) for g in groups], at, rule.upper(), "-"
            )
        panel.set(title=title, xlabel="order k", ylabel="over order 1", xticks=ORDERS)
        panel.legend(fontsize=9)
    yield _finish(figure, "order", _shown(results), "BLV's order, with 95% intervals.")


def scaling(results: Results) -> Iterator[Figure]:
    one = results.where(processors=1)
    figure, (gains, efficiency) = _panels(1, 2, share_y=False)
    for panel in (gains, efficiency):
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter(matplotlib.ticker.StrMethodFormatter("{x:g}"))
        panel.set_xlabel("processors")

    def percent(group: Results) -> float:
        return 100 * speed_up(one, group) / next(iter(group.rows)).processors

    for at, topology in enumerate(TOPOLOGIES):
        groups = [results.where(topology=topology, processors=count) for count in COUNTS]
        _line(gains, at, topology, COUNTS, groups, lambda group: speed_up(one, group))
        _line(efficiency, at, topology, COUNTS, groups, percent)
    gains.plot(COUNTS, COUNTS, ":", color="grey", label="linear")
    gains.set_yscale("log", base=2)
    gains.set_title(f"Speed-up of DFN3 (of {results.unit})")
    gains.legend(fontsize=9)
    efficiency.set(title="Efficiency, %", ylim=(0, None))
    shown = f"{', '.join(map(str, COUNTS))} processors against 1, {results.clock}"
    yield _finish(figure, "scaling", shown, "Larger networks." + _RINGED * bool(results.cut_off))


def puzzle(results: Results) -> Iterator[Figure]:
    figure, panels = _panels(1, 2, height=3.4)
    for panel, (n, (alone, together)) in zip(panels, paper.PUZZLE.items(), strict=True):
        shares = [results.where(n=n, processors=4, share=share) for share in ("top", "bottom")]
        for one, *fours in paired(results.where(n=n, processors=1), *shares):
            gains = [one.seconds / four.seconds for four in fours]
            panel.plot([0, 1], gains, "o-", color=_COLOURS[0], alpha=0.4, linewidth=0.7)
        panel.plot([0], [alone / together], "s", color=_COLOURS[1], label="the paper")
        panel.axhline(1, color="grey", linewidth=1, gid="level")
        panel.set_xticks([0, 1], ["gives the top", "gives the bottom"])
        panel.set(title=f"n = {n}", yscale="log", xlim=(-0.5, 1.5))
        panel.legend(fontsize=9, loc="lower right")
    panels[0].set_ylabel(f"speed-up on four (of {results.unit})")
    shown = f"4 processors against 1, {results.clock}"
    yield _finish(figure, "puzzle", shown, "DFN3 on a ring of four: a line for each instance.")


def timelines(runs: Sequence[Timeline]) -> Figure:
    figure, panels = _panels(len(runs), 1, height=2.3)
    for panel, run in zip(panels, runs, strict=True):
        for number, stretches in enumerate(run.busy):
            panel.broken_barh([(0, run.seconds)], (number - 0.25, 0.5), color="#e4e4e4")
            panel.broken_barh(stretches, (number - 0.25, 0.5), color="#8fc3e4")
        for time, giver, taker in run.transfers:
            arrow = {
                "arrowstyle": "-|>",
                "color": _COLOURS[1],
                "lw": 0.7,
                "shrinkA": 0,
                "shrinkB": 0,
            }
            panel.annotate("", (time, taker), (time, giver), arrowprops=arrow)
        panel.set_yticks(range(len(run.busy)), [f"T{number}" for number in range(len(run.busy))])
        title = f"Giving away the {run.share}: {len(run.transfers)} subproblems passed"
        panel.set(
            title=title, xlim=(0, max(r.seconds for r in runs)), ylim=(len(run.busy) - 0.5, -0.5)
        )
        panel.grid(False)
    panels[-1].set_xlabel("simulated seconds (blue: busy; grey: idle; arrow: a subproblem)")
    shown = f"{len(runs[0].busy)} processors, simulated time"
    return _finish(
        figure, "timeline", shown, "One instance of 80 items under DFN3, on a ring of four."
    )
