"""Traces as Chrome trace events and as Mermaid diagrams."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

import attrs

from .._core.identity import HOST
from .._core.mermaid import MAX_EDGES, escaped, fitted, left_out
from .events import Message, Process, Work

T = TypeVar("T")


def _cast(messages: Sequence[Message], others: Iterable[Process] = ()) -> dict[Process, int]:
    """Number the processes in order of appearance, those of one processor together."""
    seen = dict.fromkeys(p for m in messages for p in (m.sender, m.receiver))
    seen.update(dict.fromkeys(others))
    ordered = sorted(seen, key=lambda process: (len(process.processor), process.processor))
    return {process: number for number, process in enumerate(ordered, 1)}


@attrs.define
class _Slice:
    """A wait or a computation, in whole nanoseconds."""

    start: int
    end: int
    name: str
    details: dict[str, object]


def _slices(messages: Sequence[Message], work: Sequence[Work]) -> Iterator[tuple[Process, _Slice]]:
    """Those of one process never overlap, since it does one thing at a time.

    The end of a wait on a link is timed by the other processor, whose host's clock may be ahead.
    So a slice ends, at the latest, where the next one starts.
    """
    tracks = defaultdict[Process, list[_Slice]](list)
    for stretch in work:
        start, end = round(stretch.start * 1e9), round(stretch.end * 1e9)
        tracks[stretch.process].append(_Slice(start, end, "compute", {}))
    for m in messages:
        details: dict[str, object] = {"cat": "wait", "args": _args(m)}
        for process, sign, ended, seconds in (
            (m.sender, "!", m.time - m._lag, m.sender_waited),
            (m.receiver, "?", m.time, m.receiver_waited),
        ):
            start, end = round((ended - seconds) * 1e9), round(ended * 1e9)
            if end > start:
                tracks[process].append(_Slice(start, end, f"wait {m.channel} {sign}", details))
    for process, track in tracks.items():
        track.sort(key=lambda one: (one.start, one.end))
        for one, following in pairwise(track):
            one.end = min(one.end, following.start)
        yield from ((process, one) for one in track)


def _args(message: Message) -> dict[str, str]:
    return {"channel": message.channel, "message": message.text}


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
    for process, one in _slices(messages, work):
        add("X", one.name, process, one.start / 1e9, dur=(one.end - one.start) / 1e3, **one.details)
    # Perfetto ties an arrow to the slice that is open at its time. So no two messages' slices
    # may overlap, and where they would, the later is put off by a few nanoseconds.
    free = 0
    for number, m in enumerate(messages):
        args = _args(m)
        start = max(round(m.time * 1e9), free)
        free = start + 4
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


def _last(count: int, parts: Sequence[T]) -> Sequence[T]:
    return parts[max(len(parts) - count, 0) :] if count > 0 else ()


def sequence(
    way: Sequence[Message], turn: Sequence[Message] | None, notes: Sequence[tuple[Process, str]]
) -> str:
    """If there is a *turn*, it follows the *way* as a loop, with the notes inside."""
    looped = turn or ()

    def draw(kept: int) -> str:
        last_notes = _last(kept, notes)
        last_turn = _last(kept - len(notes), looped)
        last_way = _last(kept - len(notes) - len(looped), way)
        cast = _cast([*last_way, *last_turn], (process for process, _ in last_notes))

        def gap(count: int, noun: str) -> list[str]:
            return [f"Note over p1: {left_out(count, noun)}"] if count else []

        def arrows(shown: Sequence[Message], whole: Sequence[Message]) -> list[str]:
            return gap(len(whole) - len(shown), "earlier message") + [
                f"p{cast[m.sender]}->>p{cast[m.receiver]}: {escaped(m.channel)} ! {escaped(m.text)}"
                for m in shown
            ]

        end = arrows(last_turn, looped) + gap(len(notes) - len(last_notes), "wait")
        end += [f"Note over p{cast[process]}: {escaped(text)}" for process, text in last_notes]
        if turn is not None:
            end = ["loop for ever", *(f"    {line}" for line in end), "end"]
        people = [f"participant p{n} as {escaped(str(process))}" for process, n in cast.items()]
        return "\n    ".join(["sequenceDiagram", *people, *arrows(last_way, way), *end]) + "\n"

    return fitted(draw, len(way) + len(looped) + len(notes))


def network(messages: Sequence[Message]) -> str:
    traffic = Counter((m.sender, m.channel, m.receiver) for m in messages)
    examples = list({(m.sender, m.channel, m.receiver): m for m in messages}.values())

    def draw(kept: int) -> str:
        shown = _last(kept, examples)
        cast = _cast(shown)
        processors: dict[str, list[str]] = {}
        for process, n in cast.items():
            processors.setdefault(process.processor, []).append(f'p{n}["{escaped(process.name)}"]')
        lines = []
        for number, (name, boxes) in enumerate(processors.items()):
            if len(processors) > 1:
                inside = [f"    {box}" for box in boxes]
                boxes = [f'subgraph g{number}["{escaped(name)}"]', *inside, "end"]
            lines += boxes
        if missing := len(examples) - len(shown):
            lines.append(f'more["{left_out(missing, "earlier arrow")}"]')
        for m in shown:
            label = f"{escaped(m.channel)} ({traffic[m.sender, m.channel, m.receiver]})"
            lines.append(f'p{cast[m.sender]} -->|"{label}"| p{cast[m.receiver]}')
        return "\n    ".join(["flowchart LR", *lines]) + "\n"

    return fitted(draw, min(len(examples), MAX_EDGES))
