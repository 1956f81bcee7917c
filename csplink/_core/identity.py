"""Which processor a process is on, and what reports and traces call it."""

from __future__ import annotations

from contextvars import ContextVar

import attrs
from trio import lowlevel


@attrs.define(eq=False)
class Place:
    """A processor, as seen by the processes on it."""

    name: str
    busy_until: float = 0.0  # in simulated time


HOST = "host"  # where a program starts
PLACE: ContextVar[Place | None] = ContextVar("csplink processor", default=None)


def processor_of(task: lowlevel.Task) -> str:
    place = task.context.get(PLACE)
    return HOST if place is None else place.name


def short_name(task: lowlevel.Task) -> str:
    """A task's name, less the module and scopes that trio puts in front."""
    return task.name.rpartition(".")[2]


def current_name() -> str:
    try:
        task = lowlevel.current_task()
    except RuntimeError:
        return "code outside the run"
    processor = processor_of(task)
    return short_name(task) if processor == HOST else f"{short_name(task)} on {processor}"


@attrs.define
class Labeller:
    """Gives distinct things distinct labels: the second "x" becomes "x #2"."""

    labels: dict[object, str] = attrs.Factory(dict)
    uses: dict[tuple[str, str], int] = attrs.Factory(dict)

    def __call__(self, thing: object, name: str, scope: str = "") -> str:
        if thing not in self.labels:
            count = self.uses[scope, name] = self.uses.get((scope, name), 0) + 1
            self.labels[thing] = name if count == 1 else f"{name} #{count}"
        return self.labels[thing]


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
