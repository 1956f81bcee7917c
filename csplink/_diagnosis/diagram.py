"""A deadlock as a Mermaid flowchart."""

from collections.abc import Iterator

from .._core.mermaid import escaped
from .report import Network, find_cycle

_MARKED = "stroke:#c00,stroke-width:3px"


def _arrows(network: Network, cycle: list[str]) -> Iterator[tuple[str, str, str | None]]:
    """Who waits, for what, and for whom if that is known."""
    for waiter in network.waiters:
        for (end, _), purpose in zip(waiter.needs, waiter.purposes, strict=True):
            yield waiter.label, purpose, network.partner(waiter, end)
    waiting = {waiter.label for waiter in network.waiters}
    for parent, child in zip(cycle, cycle[1:] + cycle[:1], strict=True):
        if parent not in waiting:
            yield parent, "its component", child


def flowchart(network: Network) -> str:
    cycle = find_cycle(network.graph())
    steps = set(zip(cycle, cycle[1:] + cycle[:1], strict=True))
    arrows = list(_arrows(network, cycle))
    texts = {label: escaped(label) for arrow in arrows for label in arrow[::2] if label is not None}
    for waiter in network.waiters:
        texts[waiter.label] = escaped(waiter.label)
        if not waiter.needs:
            texts[waiter.label] += f"<br>{escaped(waiter.doing)}"
    nodes = {label: f"p{number}" for number, label in enumerate(texts, 1)}
    lines = [f'{nodes[label]}["{text}"]' for label, text in texts.items()]
    for number, (label, purpose, partner) in enumerate(arrows):
        arrow = "==>" if (label, partner) in steps else "-->"
        target = f'n{number}(["no known partner"])' if partner is None else nodes[partner]
        lines.append(f'{nodes[label]} {arrow}|"{escaped(purpose)}"| {target}')
    if cycle:
        marked = [str(at) for at, arrow in enumerate(arrows) if arrow[::2] in steps]
        lines.append(f"classDef cycle {_MARKED}")
        lines.append(f"class {','.join(nodes[label] for label in cycle)} cycle")
        lines.append(f"linkStyle {','.join(marked)} {_MARKED}")
    return "\n    ".join(["flowchart LR", *lines]) + "\n"
