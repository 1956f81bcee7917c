"""A deadlock as a Mermaid flowchart."""

from collections.abc import Iterator

from .._core.mermaid import MAX_EDGES, escaped, fitted, left_out
from .network import Network, find_cycle

_MARKED = "stroke:#c00,stroke-width:3px"

#: Who waits, for what, and for whom if that is known.
_Arrow = tuple[str, str, str | None]


def _arrows(network: Network, cycle: list[str]) -> Iterator[_Arrow]:
    for waiter in network.waiters:
        for (end, _), purpose in zip(waiter.needs, waiter.purposes, strict=True):
            yield waiter.label, purpose, network.partner(waiter, end)
    waiting = {waiter.label for waiter in network.waiters}
    for parent, child in zip(cycle, cycle[1:] + cycle[:1], strict=True):
        if parent not in waiting:
            yield parent, "its component", child


def flowchart(network: Network) -> str:
    """If it is too large for Mermaid, its end is kept, and the cycle before all else."""
    cycle = find_cycle(network.graph())
    steps = set(zip(cycle, cycle[1:] + cycle[:1], strict=True))
    arrows = list(_arrows(network, cycle))
    doing = {waiter.label: waiter.doing for waiter in network.waiters if not waiter.needs}
    ranked = sorted(range(len(arrows)), key=lambda at: arrows[at][::2] in steps)[-MAX_EDGES:]

    def draw(kept: int) -> str:
        shown = [arrows[at] for at in sorted(ranked[max(len(ranked) - kept, 0) :])]
        boxes = list(doing)[len(doing) - max(kept - len(ranked), 0) :]
        labels = [label for arrow in shown for label in arrow[::2] if label is not None]
        nodes = {label: f"p{n}" for n, label in enumerate(dict.fromkeys(labels + boxes), 1)}
        lines = []
        for label, node in nodes.items():
            below = f"<br>{escaped(doing[label])}" if label in doing else ""
            lines.append(f'{node}["{escaped(label)}{below}"]')
        if missing := len(arrows) - len(shown) + len(doing.keys() - nodes.keys()):
            lines.append(f'more["{left_out(missing, "wait")}"]')
        for number, (label, purpose, partner) in enumerate(shown):
            arrow = "==>" if (label, partner) in steps else "-->"
            target = f'n{number}(["no known partner"])' if partner is None else nodes[partner]
            lines.append(f'{nodes[label]} {arrow}|"{escaped(purpose)}"| {target}')
        if marked := [str(at) for at, arrow in enumerate(shown) if arrow[::2] in steps]:
            lines.append(f"classDef cycle {_MARKED}")
            lines.append(f"class {','.join(nodes[one] for one in cycle if one in nodes)} cycle")
            lines.append(f"linkStyle {','.join(marked)} {_MARKED}")
        return "\n    ".join(["flowchart LR", *lines]) + "\n"

    return fitted(draw, len(ranked) + len(doing))
