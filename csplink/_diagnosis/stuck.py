"""Which processes can never move again, while others still do. In doubt, a process can.

One can move if it is not waiting on a channel, or has a timer, a deadline or a link. So can one
that waits on a channel within reach of those, and one that waits for components that all can.
The rest are stuck, unless they are cancelled.
"""

import gc
import inspect
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from trio import lowlevel

from .._core.alt import AltWait
from .._core.channel import State
from .._core.identity import is_hidden, label_of, parent_of
from .reach import Reach, globals_used
from .snapshot import module_of, tasks_under, wait_of


def _awaited_components(task: lowlevel.Task) -> set[lowlevel.Task]:
    """Those of the nursery whose end it has come to."""
    names = (frame.f_code.co_qualname for frame, _ in task.iter_await_frames())
    if task.child_nurseries and "NurseryManager.__aexit__" in names:
        return {child for child in task.child_nurseries[-1].child_tasks if not is_hidden(child)}
    return set()


def _coroutines(task: lowlevel.Task) -> Iterator[Any]:
    """Its own, and each one that that awaits in turn."""
    coroutine = task.coro.throw.__self__  # type: ignore[attr-defined]  # from behind a Gate
    while coroutine is not None:
        yield coroutine
        coroutine = getattr(coroutine, "cr_await", None)


def _variables(task: lowlevel.Task) -> Iterator[object]:
    yield from gc.get_referents(*_coroutines(task))
    coroutine = next(_coroutines(task))
    yield from task.context.values()
    frame = inspect.currentframe() if coroutine.cr_running else None
    while frame is not None:  # the collector does not see into frames that are running
        if module_of(frame).rpartition(".")[0] != __package__:
            yield from frame.f_locals.values()
            yield from globals_used(frame.f_code, frame.f_globals)
        frame = None if frame is coroutine.cr_frame else frame.f_back


def stuck(linked: Collection[State]) -> set[str]:
    """Their labels. *linked* are the channels that other processors can use."""
    root = lowlevel.current_root_task()
    assert root is not None
    blocked = {task for task in tasks_under(root) if not is_hidden(task)}
    components = {task: _awaited_components(task) for task in blocked}
    waiters: defaultdict[State, list[lowlevel.Task]] = defaultdict(list)
    free = []
    for task in blocked:
        wait = wait_of(task)
        for side in wait.sides if wait else ():
            waiters[side.state].append(task)
        timed = isinstance(wait, AltWait) and wait.timer >= 0
        timed |= task._cancel_status.effective_deadline() < math.inf
        if timed or (wait is None and not components[task]):
            free.append(task)
    free += [task for state in linked for task in waiters[state]]

    reach = Reach(budget=200_000)
    for task in blocked:  # a component of a PAR refers to its siblings, and cannot act for them
        reach.avoid(filter(inspect.iscoroutine, _coroutines(task)))
    while free:
        if (task := free.pop()) not in blocked:
            continue
        blocked.remove(task)
        free += [waiter for state in reach.extend(_variables(task)) for waiter in waiters[state]]
        if (parent := parent_of(task)) is not None and task in components.get(parent, ()):
            components[parent].remove(task)
            if not components[parent]:
                free.append(parent)
    return set() if reach.gave_up else set(map(label_of, blocked))
