"""Which processor a process is on, and what reports, traces and errors call it.

A process is named by its path through the PARs: ``table/philosopher[0]/send[1]``. The path
starts below ``main``, or below a processor's function, since the processor's name says that.
"""

import math
import os
import re
from collections import Counter
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import attrs
import trio
from trio import lowlevel

_BARE = ("send", "receive", "ALT", "PRI_ALT")  # components that mean little without their parent
_LONGEST_PATH = 10
_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), trio.__file__)
)
#: trio names a task by its callable's repr, if that has no name.
_DEFAULT_REPR = re.compile(r"<(\S+) object at 0x\w+>")
_ADDRESS = re.compile(r" at 0x\w+")


@attrs.define(eq=False)
class Place:
    """A processor, as seen by the processes on it."""

    name: str
    grace: float = math.inf  # seconds that its clean-up may take, once it is cancelled


HOST = "host"  # where a program starts
PLACE: ContextVar[Place | None] = ContextVar("csplink processor", default=None)


#: Who sent a message: a task, or if it is not on this loop, its processor and its name.
#: In a trace, those two are followed by times.
Sender = lowlevel.Task | tuple[Any, ...]


class Component(str):
    """The name of a PAR's component, which no sibling has."""

    __slots__ = ()


def processor_of(task: lowlevel.Task) -> str:
    place = task.context.get(PLACE)
    return HOST if place is None else place.name


def parent_of(task: lowlevel.Task) -> lowlevel.Task | None:
    return None if task.parent_nursery is None else task.parent_nursery.parent_task


def is_hidden(task: lowlevel.Task) -> bool:
    """Whether it is one of trio's or csplink's own tasks: their code, with a name like <link>."""
    name = task.name
    if not name.startswith("<") or name.startswith("<lambda>") or _ADDRESS.search(name):
        return False
    code = getattr(task.coro, "cr_code", None)
    return (
        type(name) is not Component and code is not None and code.co_filename.startswith(_LIBRARIES)
    )


def short_name(task: lowlevel.Task) -> str:
    """A task's name, less the module and scopes that trio puts in front, and any address."""
    name = _ADDRESS.sub("", _DEFAULT_REPR.sub(r"\1", task.name))
    if name.startswith("<") and name.endswith(">"):
        return name
    dotted, bracket, arguments = name.partition("(")
    return dotted.rpartition(".")[2] + bracket + arguments


@attrs.define
class _Named:
    text: str
    path: tuple[str, ...]  # what its children's paths start with
    left_out: int = 0  # from the middle of a very long path
    children: Counter[str] = attrs.Factory(Counter)


_NAMES: WeakKeyDictionary[lowlevel.Task, _Named] = WeakKeyDictionary()


def _is_top(task: lowlevel.Task, parent: lowlevel.Task) -> bool:
    return is_hidden(parent) or parent.context.get(PLACE) is not task.context.get(PLACE)


def name_of_task(task: lowlevel.Task) -> str:
    """Its name on its processor. Once given, it stays the same."""
    if (named := _NAMES.get(task)) is not None:
        return named.text
    unnamed = [task]
    while (up := parent_of(unnamed[-1])) and not _is_top(unnamed[-1], up) and up not in _NAMES:
        unnamed.append(up)
    for one in reversed(unnamed):
        _NAMES[one] = _name(one)
    return _NAMES[task].text


def _name(task: lowlevel.Task) -> _Named:
    own, parent = short_name(task), parent_of(task)
    if parent is None or _is_top(task, parent):
        return _Named(own, ())
    above = _NAMES[parent]
    if type(task.name) is not Component:  # the second worker in a nursery is "worker #2"
        above.children[own] += 1
        own += f" #{above.children[own]}" * (above.children[own] > 1)
    path, left_out = (*above.path, own), above.left_out
    if not above.path and own.partition("[")[0] in _BARE and processor_of(task) != HOST:
        path = above.text, own
    if len(path) > _LONGEST_PATH:
        path, left_out = (*path[:2], *path[3:]), left_out + 1
    shown = (*path[:2], f"({left_out} more)", *path[2:]) if left_out else path
    return _Named("/".join(shown), path, left_out)


def label_of(task: lowlevel.Task) -> str:
    name, processor = name_of_task(task), processor_of(task)
    return name if processor == HOST else f"{name} on {processor}"


def current_name() -> str:
    try:
        return label_of(lowlevel.current_task())
    except RuntimeError:
        return "code outside the run"
