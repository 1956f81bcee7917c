"""Traces as Chrome trace events and as Mermaid diagrams."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence

import attrs

from .._core.identity import HOST
from .._core.mermaid import escaped
from .events import Message, Process, Work


def _cast(messages: Sequence[Message], others: Iterable[Process] = ()) -> dict[Process, int]:
    """Number the processes in order of appearance, those of one processor together."""
    seen = dict.fromkeys(p for m in messages for p in (m.sender, m.receiver))
    seen.update(dict.fromkeys(others))
    ordered = sorted(seen, key=lambda process: (len(process.processor), process.processor))
    return {process: number for number, process in enumerate(ordered, 1)}


def chrome(messages: Sequence[Message], work: Sequence[Work], simulated: bool) -> str:
    threads = _cast(messages, (stretch.process for stretch in work))
    pids = {name: n for n, name in enumerate(dict.fromkeys(p.processor for p in threads), 1)}
    events: list[dict[str, object]] = []

    def add(phase: str, name: str, process: Process, time: float = 0, **more: object) -> None:
        place = {"pid": pids[process.processor], "tid": threads[process]}
        events.append({"ph": phase, "name": name, "ts": round(time * 1e6, 3), **place, **more})

    for process in threads:
        label = process.processor + " (simulated time)" * simulated
        add("M", "process_name", process, args={"name": label})
        add("M", "thread_name", process, args={"name": process.name})
    for stretch in work:
        add("X", "compute", stretch.process, stretch.start, dur=(stretch.end - stretch.start) * 1e6)
    # Perfetto ties an arrow to the slice that is open at its time. So no two messages' slices
    # may overlap, and where they would, the later is put off by a few nanoseconds.
    free = 0
    for number, m in enumerate(messages):
        args = {"channel": m.channel, "message": m.text}
        start = max(round(m.time * 1e9), free)
        free = start + 4
        for process, sign, end, seconds in (
            (m.sender, "!", m.time - m._lag, m.sender_waited),
            (m.receiver, "?", m.time, m.receiver_waited),
        ):
            first, last = round((end - seconds) * 1e9), round(end * 1e9)
            if last > first:
                name, length = f"wait {m.channel} {sign}", (last - first) / 1e3
                add("X", name, process, first / 1e9, dur=length, cat="wait", args=args)
        for process, sign, at in (m.sender, "!", start / 1e9), (m.receiver, "?", (start + 2) / 1e9):
            kind, phase = ("send", "s") if sign == "!" else ("receive", "f")
            add("X", f"{m.channel} {sign} {m.text}", process, at, dur=0.001, cat=kind, args=args)
            add(phase, m.channel, process, at, id=number, cat="message", bp="e")
    return json.dumps({"traceEvents": events})


def between_processors(messages: Sequence[Message]) -> list[Message]:
    def whole(process: Process) -> Process:
        return Process(HOST, process.processor)

    return [
        attrs.evolve(m, sender=whole(m.sender), receiver=whole(m.receiver))
        for m in messages
        if m.sender.processor != m.receiver.processor
    ]


def sequence(
    way: Sequence[Message], turn: Sequence[Message] | None, notes: Sequence[tuple[Process, str]]
) -> str:
    """If there is a *turn*, it follows the *way* as a loop, with the notes inside."""
    cast = _cast([*way, *(turn or ())], (process for process, _ in notes))

    def arrow(m: Message) -> str:
        return f"p{cast[m.sender]}->>p{cast[m.receiver]}: {escaped(m.channel)} ! {escaped(m.text)}"

    last = [f"Note over p{cast[process]}: {escaped(text)}" for process, text in notes]
    if turn is not None:
        last = ["loop for ever", *(f"    {line}" for line in (*map(arrow, turn), *last)), "end"]
    people = [f"participant p{n} as {escaped(str(process))}" for process, n in cast.items()]
    return "\n    ".join(["sequenceDiagram", *people, *map(arrow, way), *last]) + "\n"


def network(messages: Sequence[Message]) -> str:
    cast = _cast(messages)
    processors: dict[str, list[str]] = {}
    for process, n in cast.items():
        processors.setdefault(process.processor, []).append(f'p{n}["{escaped(process.name)}"]')
    lines = ["flowchart LR"]
    for number, (name, boxes) in enumerate(processors.items()):
        if len(processors) > 1:
            boxes = [f'subgraph g{number}["{escaped(name)}"]', *(f"    {b}" for b in boxes), "end"]
        lines += [f"    {box}" for box in boxes]
    traffic = Counter((cast[m.sender], m.channel, cast[m.receiver]) for m in messages)
    lines += [
        f'    p{sender} -->|"{escaped(channel)} ({count})"| p{receiver}'
        for (sender, channel, receiver), count in traffic.items()
    ]
    return "\n".join(lines) + "\n"
