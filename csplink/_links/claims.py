"""The claims on a channel, and the processes that each is for."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property

import attrs
import trio
from trio import lowlevel

from .._core.channel import State, Wait, WaitQueue
from .waits import Proxy


class Key(bytes):
    """Names one claim on every processor. Nothing but its being unique matters."""


@attrs.frozen
class ClaimScope:
    """A claim is for its holder, and for the PARs and nurseries inside its block."""

    key: bytes
    holder: lowlevel.Task | None = None  # None if the process that placed this processor holds it
    outside: tuple[trio.Nursery, ...] = ()  # the holder's nurseries from before the block

    def covers(self, task: lowlevel.Task) -> bool:
        nursery = None
        while self.holder not in (None, task):
            if (nursery := task.eventual_parent_nursery or task.parent_nursery) is None:
                return False
            task = nursery.parent_task
        return nursery not in self.outside


#: The claims that were held where a task was started, and those that it has made since.
SCOPES: ContextVar[tuple[ClaimScope, ...]] = ContextVar("csplink claims", default=())


def claims_of_task(task: lowlevel.Task) -> frozenset[bytes]:
    return frozenset(held.key for held in task.context.get(SCOPES, ()) if held.covers(task))


def claims_of(wait: Wait) -> frozenset[bytes]:
    return wait.claims if isinstance(wait, Proxy) else claims_of_task(wait.task)


class Claims:
    """A channel's queued and granted claims. Each list is indexed by `Side.writes`."""

    def __init__(self, state: State) -> None:
        self._state = state
        #: The claims in order, by key, each with what to call when it is granted.
        self.on: list[dict[bytes, Callable[[], None]]] = [{}, {}]
        self.granted: list[bytes | None] = [None, None]  # known only at the home

    @cached_property
    def turns(self) -> list[WaitQueue]:
        """Where processes wait for their claims."""
        state = self._state
        return [WaitQueue(state, f"claim on {side}", f"claim {side}") for side in state.sides]

    def grant(self, leased: Callable[[bool], int] | None) -> None:
        """Grant each side's first claim, unless that side still has credit or messages *leased*."""
        if not (any(self.on) or any(self.granted)):
            return
        for writes, claims in enumerate(self.on):
            before, key = self.granted[writes], next(iter(claims), None)
            if leased and leased(bool(writes)):
                continue
            self.granted[writes] = key
            if key is not None and key != before:
                claims[key]()
