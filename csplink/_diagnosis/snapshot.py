"""What the processes of one trio loop wait for, as plain data that can cross a link."""

import inspect
import itertools
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import FrameType
from typing import Any
from weakref import WeakKeyDictionary

import attrs
import trio
from trio import lowlevel

from .._channel import Channel
from .._core.alt import Alt, AltWait
from .._core.channel import Side, State, Wait, WaitQueue
from .._core.ends import End, Ended, Offer
from .._core.guards import Disabled, Tagged
from .._core.identity import is_hidden, label_of, name_of_task, parent_of, processor_of, short_name
from .._core.marks import PACKAGE, Numbered, Role, role_of
from .._core.text import brief, first_few

EndKey = tuple[object, object]  # a channel on any processor, and which side, or None for both
#: Each is the same in every processor's copy of its channel.
KEYS: WeakKeyDictionary[State, bytes] = WeakKeyDictionary()
_LIBRARY = (f"{PACKAGE}.", "trio.", "contextlib")
_JOIN = type(trio.open_nursery(True)).__aexit__.__code__


@attrs.frozen
class Waiter:
    label: str
    doing: str
    location: str
    since: float  # orders the waits of one loop
    needs: list[tuple[EndKey, str]]  # the far ends, each with its name in a report
    ancestors: list[str]  # the nearest first
    process: tuple[str, str]  # its processor and its name
    purposes: list[str]  # of its needs
    disabled: str  # its ALT's guards


@attrs.frozen
class User:
    """The last process to use an end."""

    label: str
    returned: bool
    ancestors: list[str]  # those still running


@attrs.define
class Snapshot:
    waiters: list[Waiter] = attrs.Factory(list)
    users: dict[EndKey, User] = attrs.Factory(dict)
    holders: dict[EndKey, list[str]] = attrs.Factory(dict)  # who has each among its variables


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def tasks_under(root: lowlevel.Task) -> Iterator[lowlevel.Task]:
    """*root* and its descendants, parents first."""
    stack = [root]
    while stack:
        task = stack.pop()
        yield task
        for nursery in task.child_nurseries:
            stack += sorted(nursery.child_tasks, key=_natural_order, reverse=True)


def _natural_order(task: lowlevel.Task) -> tuple[str, str, int, str, int]:
    born = task.coro.serial if isinstance(task.coro, Numbered) else 0
    name = short_name(task) if task.name.startswith("<") else task.name  # a repr has an address
    return processor_of(task), name.partition("[")[0], len(name), name, born


def wait_of(task: lowlevel.Task) -> Wait | None:
    wait = task.custom_sleep_data
    return wait if isinstance(wait, Wait) and not wait.settled else None


def _ancestors(task: lowlevel.Task) -> Iterator[lowlevel.Task]:
    parent = parent_of(task)
    for _ in range(64):
        if parent is None:
            return
        if not is_hidden(parent):
            yield parent
        parent = parent_of(parent)


def lineage(task: lowlevel.Task) -> list[str]:
    return [label_of(one) for one in (task, *_ancestors(task))]


def location(task: lowlevel.Task) -> str:
    """The user's line; for a component or a bare ``writer.send(x)``, that of its PAR."""
    for one in (task, *_ancestors(task)):
        frames = [at for at in one.iter_await_frames() if not module_of(at[0]).startswith(_LIBRARY)]
        if frames:
            return f"at {frames[-1][0].f_code.co_filename}:{frames[-1][1]}"
    return "inside csplink"


def _is_machinery(task: lowlevel.Task) -> bool:
    parent = parent_of(task)
    return is_hidden(task) or bool(task.name.startswith("trio.") and parent and is_hidden(parent))


def _joins(task: lowlevel.Task, frames: list[FrameType]) -> bool:
    """Whether it waits at the end of a nursery, or for processors."""
    if not task.child_nurseries or wait_of(task) is not None:
        return False
    modules = map(module_of, reversed(frames))
    last = next((module for module in modules if not module.startswith("trio.")), "")
    return Role.PLACING in role_of(last) or any(frame.f_code is _JOIN for frame in frames)


def must_move(task: lowlevel.Task) -> bool:
    """Whether it would be a fault for it never to move again.

    It is none for csplink's own tasks, or a parent that awaits its children or sleeps beside them.
    """
    if not task.child_nurseries:
        return not _is_machinery(task)
    frames = [frame for frame, _ in task.iter_await_frames()]
    sleeps = any(frame.f_code is trio.sleep_forever.__code__ for frame in frames)
    return not (_is_machinery(task) or _joins(task, frames) or sleeps)


def _doing(task: lowlevel.Task) -> str | None:
    """None for a task that can run, is csplink's own, or only waits for its components."""
    if _is_machinery(task):
        return None
    if (wait := wait_of(task)) is not None:
        ways = [side.purpose() for side in wait.sides]
        timer = isinstance(wait, AltWait) and wait.timer >= 0
        if ways:
            choice = "in an ALT " * (
                isinstance(wait, AltWait) and not isinstance(wait.referee, WaitQueue)
            )
            return f"waits {choice}to {' or '.join(ways)}{', or for a timer' * timer}"
        return "waits for a timer" if timer else "is at STOP, or an ALT with no enabled guard"
    frames = [frame for frame, _ in task.iter_await_frames()]
    names = [frame.f_code.co_qualname for frame in frames]
    modules = list(map(module_of, frames))
    if len(frames) < 2 or "cancel_shielded_checkpoint" in names or "checkpoint" in names:
        return None
    if _joins(task, frames):
        return None
    inner = next((at for at, module in enumerate(modules) if module.startswith("trio.")), None)
    if inner is None:
        return "waits"
    ours = inner and Role.OPERATIONS in role_of(modules[inner - 1])
    return None if ours else _in_trio(frames[inner - 1], frames[inner:])


def _in_trio(caller: FrameType, frames: list[FrameType]) -> str:
    """Such as: waits in trio's Lock.acquire on 'mutex', which writer holds."""
    entering = frames[0].f_code.co_name == "__aenter__" and len(frames) > 1
    frame = frames[entering]
    doing, thing = f"waits in trio's {frame.f_code.co_qualname}", frame.f_locals.get("self")
    if thing is None:
        return doing
    doing = f"waits in trio's {type(thing).__name__}.{frame.f_code.co_name}"
    if name := next((name for name, value in _variables(caller) if value is thing), None):
        doing += f" on {name!r}"
    if isinstance(thing, trio.Lock | trio.StrictFIFOLock) and (owner := thing.statistics().owner):
        doing += f", which {label_of(owner)} holds"
    return doing


def _variables(frame: FrameType) -> Iterator[tuple[str, object]]:
    """Those that its code mentions, and then their attributes and items."""
    space, mentioned = frame.f_globals, frame.f_code.co_names
    found = {name: space[name] for name in mentioned if name in space} | dict(frame.f_locals)
    yield from found.items()
    for name, value in found.items():
        if type(value) in (list, tuple, dict):
            items = value.items() if type(value) is dict else enumerate(value)
            yield from ((f"{name}[{brief(key)}]", item) for key, item in items)
        else:
            for field in mentioned:
                yield f"{name}.{field}", inspect.getattr_static(value, field, None)


def _disabled(wait: Wait | None) -> str:
    found = list(_guards(wait.guards, False)) if isinstance(wait, AltWait) else []
    return first_few(found, 8)


def _guards(guards: Iterable[object], disabled: bool) -> Iterator[str]:
    for guard in guards:
        if isinstance(guard, Disabled | Tagged):
            yield from _guards([guard.guard], disabled or type(guard) is Disabled)
        elif isinstance(guard, Alt) and guard.guards:
            yield from _guards(guard.guards, disabled)
        elif disabled and isinstance(guard, End | Offer):
            yield (guard.writer if isinstance(guard, Offer) else guard)._side.purpose()
        elif disabled:
            yield f"see {guard.reader._side.state} end" if type(guard) is Ended else repr(guard)


def _ends_among(things: Iterable[Any], depth: int) -> Iterator[EndKey]:
    """Look a few containers down. Only types are asked, since a proxy or a mock may lie."""
    for thing in things:
        kind = type(thing)
        if issubclass(kind, End):
            yield _key(thing._side)
        elif issubclass(kind, Channel):
            yield key_of(thing._state), None
        elif depth and kind in (list, tuple, dict):
            inner = thing.values() if kind is dict else thing
            yield from _ends_among(itertools.islice(inner, 64), depth - 1)
        elif depth and attrs.has(kind):
            fields = (getattr(thing, field.name, None) for field in attrs.fields(kind))
            yield from _ends_among(fields, depth - 1)


def _held_by(task: lowlevel.Task) -> set[EndKey]:
    held: set[EndKey] = set()
    for frame, _ in task.iter_await_frames():
        module = module_of(frame)
        if Role.HOLDS_ENDS in role_of(module) or not module.startswith(_LIBRARY):
            for value in list(frame.f_locals.values()):
                with suppress(Exception):
                    held.update(_ends_among([value], 3))
    return held


def key_of(state: State) -> bytes:
    return KEYS.get(state) or KEYS.setdefault(state, os.urandom(8))


def _key(side: Side) -> EndKey:
    return key_of(side.state), side.name if isinstance(side, WaitQueue) else side.writes


def _far_end(side: Side) -> tuple[EndKey, str]:
    return _key(side.other), str(side.other)


def waiter_of(task: lowlevel.Task, doing: str | None = None) -> Waiter:
    wait = wait_of(task)
    own = wait.sides if wait else []
    return Waiter(
        label_of(task),
        doing or _doing(task) or "waits for its turn",
        location(task),
        wait.since if wait else math.inf,
        list(map(_far_end, own)),
        lineage(task)[1:],
        (processor_of(task), name_of_task(task)),
        [side.purpose() for side in own],
        _disabled(wait),
    )


def take(root: lowlevel.Task, linked: Iterable[Side] = (), only: str | None = None) -> Snapshot:
    """*linked* are sides that other processors may wait for. *only* names a processor."""
    snapshot, sides = Snapshot(), list(linked)
    tasks = dict.fromkeys(tasks_under(root))
    for task in tasks:
        if only not in (None, processor_of(task)) or is_hidden(task):
            continue
        with suppress(Exception):  # a report that lacks a line is still a report
            for key in _held_by(task):
                snapshot.holders.setdefault(key, []).append(label_of(task))
        with suppress(Exception):
            if (doing := _doing(task)) is not None:
                wait = wait_of(task)
                sides += [side.other for side in wait.sides] if wait else []
                snapshot.waiters.append(waiter_of(task, doing))
    for side in sides:
        away = side.broker is not None and side.broker.misuse(side)
        if isinstance(user := side.user, lowlevel.Task) and not away:
            running = [label_of(task) for task in _ancestors(user) if task in tasks]
            found = User(label_of(user), user not in tasks, running)
        elif isinstance(user, str):  # a processor that has finished
            found = User(user, True, [])
        else:
            continue
        if not found.returned or _key(side) not in snapshot.users:
            snapshot.users[_key(side)] = found
    return snapshot
