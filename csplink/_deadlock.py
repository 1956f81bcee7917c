"""The deadlock report: who is blocked, on what, where, and in which cycle."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from types import FrameType

import attrs
from trio import lowlevel

from ._core.alt import AltWait
from ._core.channel import Channel, End, side_of
from ._core.identity import HOST, Labeller, printable, processor_of, short_name
from ._core.state import Side, Wait

_LISTED = 200  # processes named in one report


class Deadlock(Exception):
    """No process can ever move again. The text says where each one is blocked."""


def tasks_under(root: lowlevel.Task) -> Iterator[lowlevel.Task]:
    """*root* and its descendants, parents first."""
    stack = [root]
    while stack:
        task = stack.pop()
        yield task
        for nursery in task.child_nurseries:
            stack += sorted(nursery.child_tasks, key=_natural_order, reverse=True)


def _natural_order(task: lowlevel.Task) -> tuple[str, str, int, str]:
    return processor_of(task), task.name.partition("[")[0], len(task.name), task.name


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def _user_frames(task: lowlevel.Task) -> list[tuple[FrameType, int]]:
    return [
        (frame, line)
        for frame, line in task.iter_await_frames()
        if not module_of(frame).startswith(("csplink._", "trio.", "contextlib"))
    ]


def _location(task: lowlevel.Task) -> str:
    """Where the task waits; for a bare ``writer.send(x)`` in a PAR, where that PAR is."""
    while not (frames := _user_frames(task)):
        if task.parent_nursery is None:
            return "inside csplink"
        task = task.parent_nursery.parent_task
    frame, line = frames[-1]
    return f"at {frame.f_code.co_filename}:{line}"


def _wait_of(task: lowlevel.Task) -> Wait | None:
    wait = task.custom_sleep_data
    return wait if isinstance(wait, Wait) else None


def _is_blocked_process(task: lowlevel.Task) -> bool:
    """Leave out csplink's own tasks, and those that only wait for their components."""
    if task.name.startswith("<"):
        return False
    if _wait_of(task) is not None:
        return True
    frames = [frame for frame, _ in task.iter_await_frames()]
    return not any(
        frame.f_code.co_name == "__aexit__" or module_of(frame).startswith("csplink._placement")
        for frame in frames
        if task.child_nurseries
    )


def _doing(task: lowlevel.Task) -> str:
    wait = _wait_of(task)
    if wait is None:
        inner = [f for f, _ in task.iter_await_frames() if module_of(f).startswith("trio.")]
        return f"waits in trio's {inner[0].f_code.co_qualname}" if inner else "waits"
    if not wait.sides:
        return "is at STOP, or an ALT with no enabled guard"
    wishes = [f"{'send on' if side.writes else 'receive from'} {side.state}" for side in wait.sides]
    return f"waits {'in an ALT ' * isinstance(wait, AltWait)}to {' or '.join(wishes)}"


def _reachable(things: Iterable[object], depth: int) -> Iterator[object]:
    """The channels and ends among *things*, or a few containers down."""
    for thing in things:
        if isinstance(thing, End | Channel):
            yield thing
        elif depth and isinstance(thing, list | tuple | dict):
            inner = thing.values() if isinstance(thing, dict) else thing
            yield from _reachable(itertools.islice(inner, 64), depth - 1)
        elif depth and attrs.has(kind := type(thing)):
            fields = attrs.fields(kind)
            yield from _reachable((getattr(thing, f.name, None) for f in fields), depth - 1)


def _partners(blocked: list[lowlevel.Task]) -> dict[lowlevel.Task, list[lowlevel.Task]]:
    """Whom each process waits for: the last to wait on the other end, or else its holder."""
    holders: dict[object, list[lowlevel.Task]] = {}
    for task in blocked:
        names = [frame.f_locals.values() for frame, _ in _user_frames(task)]
        for thing in set(_reachable(itertools.chain(*names), 3)):
            holders.setdefault(_identity(thing), []).append(task)
    known = set(blocked)
    partners: dict[lowlevel.Task, list[lowlevel.Task]] = {task: [] for task in blocked}
    for task in blocked:
        for side in wait.sides if (wait := _wait_of(task)) else ():
            user = side.other.user
            candidates = holders.get(_identity(side.other)) or [
                other for other in holders.get(side.state.serial, ())[:3] if other is not task
            ]
            if isinstance(user, lowlevel.Task) and user in known:
                partners[task].append(user)
            elif len(candidates) == 1:
                partners[task] += candidates
    return partners


def _identity(thing: object) -> object:
    """The two halves of a simulated link are copies of one channel."""
    if isinstance(thing, Channel):
        return side_of(thing.reader).state.serial
    side = side_of(thing) if isinstance(thing, End) else thing
    assert isinstance(side, Side)
    return side.state.serial, side.writes


def _cycle(partners: dict[lowlevel.Task, list[lowlevel.Task]]) -> list[lowlevel.Task]:
    done: set[lowlevel.Task] = set()
    for start in partners:
        path = {start: iter(partners[start])}
        while path:
            last = next(reversed(path))
            step = next((task for task in path[last] if task not in done), None)
            if step is None:
                done.add(path.popitem()[0])
            elif step in path:
                walked = list(path)
                return walked[walked.index(step) :]
            else:
                path[step] = iter(partners[step])
    return []


def diagnose(root: lowlevel.Task) -> Deadlock:
    blocked = [task for task in tasks_under(root) if _is_blocked_process(task)]
    labeller = Labeller()

    def label(task: lowlevel.Task) -> str:
        processor = processor_of(task)
        name = labeller(task, short_name(task), processor)
        return name if processor == HOST else f"{name} on {processor}"

    lines = ["no process can move:"]
    lines += [f"  {label(t)} {_doing(t)}, {_location(t)}" for t in blocked[:_LISTED]]
    if len(blocked) > _LISTED:
        lines.append(f"  and {len(blocked) - _LISTED:,} more")
    if cycle := _cycle(_partners(blocked)):
        steps = [label(task) for task in cycle[:_LISTED]]
        lines.append("cycle: " + " -> ".join(steps + ["..."] * (len(cycle) > _LISTED) + steps[:1]))
    return Deadlock("\n".join(map(printable, lines)))


def break_waits(root: lowlevel.Task, error: Exception) -> None:
    """Raise *error* in every blocked csplink operation, even a shielded one."""
    waits = [wait for task in tasks_under(root) if (wait := _wait_of(task)) is not None]
    for wait in waits:
        wait.party.custom_sleep_data = wait.referee = None
        wait.fail(error)
