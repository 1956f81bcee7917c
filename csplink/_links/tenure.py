"""Which processes a claim is for: its holder, and the PARs and nurseries inside its block."""

from __future__ import annotations

from contextvars import ContextVar
from typing import Any

import attrs
import trio
from trio import lowlevel


@attrs.frozen
class Tenure:
    key: bytes
    holder: lowlevel.Task | None = None  # None if it is the caller of this processor
    outside: tuple[trio.Nursery, ...] = ()  # the holder's nurseries from before the block

    def covers(self, task: lowlevel.Task) -> bool:
        nursery = None
        while self.holder not in (None, task):
            if (nursery := task.eventual_parent_nursery or task.parent_nursery) is None:
                return False
            task = nursery.parent_task
        return nursery not in self.outside


#: The claims that were held where a task was started, and those that it has made since.
TENURES: ContextVar[tuple[Tenure, ...]] = ContextVar("csplink claims", default=())


def claims_of_task(task: lowlevel.Task) -> frozenset[bytes]:
    return frozenset(held.key for held in task.context.get(TENURES, ()) if held.covers(task))


def claims_of(wait: Any) -> frozenset[bytes]:
    keys: frozenset[bytes] = wait.claims if wait.remote else claims_of_task(wait.party)
    return keys
