"""One processor's broker for a channel: it routes operations to `pairing` or an `uplink`."""

from __future__ import annotations

import copy
import threading
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import trio
from trio.lowlevel import checkpoint_if_cancelled, current_task

from .._copying.assignments import Sealed
from .._core.channel import Entry, Sent, Side, State, Wait
from .._core.ends import End, UsageError, refuse
from .._core.hooks import Hooks
from . import choosing, frames
from .claims import Claims
from .downlink import Downlink
from .grants import Grants
from .link import Link
from .pairing import Pairing
from .phases import BarrierState
from .stopwatch import LOOK_AGAIN
from .timing import Interval
from .uplink import Uplink
from .waits import Undeliverable, give_back, kind_of, new_try, received

_TURN = 0.002  # seconds for which operations that need not wait may keep the trio loop
_NOT_PLAIN = Undeliverable, Sealed  # what only `hand_over` can deliver
_ANSWER = 60.0  # seconds that a _nowait waits for the home of a buffer


class _Thread(threading.local):
    def __init__(self) -> None:
        self.agenda: dict[ChannelBroker, bool] = {}  # brokers waiting to advance, in order
        self.busy = False


_THREAD = _Thread()


def _is_guest(side: Side) -> bool:
    return isinstance(side.broker, ChannelBroker) and side.broker.up is not None


class ChannelBroker:
    def __init__(self, state: State) -> None:
        self.state = state
        #: Whether any processor may use either end. If not, each end is on just one.
        self.spread = state.shared
        self.away: list[str | None] = [None, None]  # the processor that each side has moved to
        self.lost: Exception | None = None  # why it cannot be used, if its home has gone
        self.clones: WeakSet[Any] | None = None  # live clones of a borrowed end
        self.up: Uplink | None = None
        self.down: list[Downlink] = []
        self.claims = Claims(state)
        self.grants: Grants | None = None  # at a home whose guests may have leases
        self.holders = 0  # the number of extended receives in progress
        self._pairing = Pairing(state, self.claims, self.advance, _is_guest)
        self._turn = Interval(_TURN)
        state.reading.broker = state.writing.broker = self

    @classmethod
    def ensure(cls, state: State) -> ChannelBroker:
        return cls.of(state) or cls(state)

    @classmethod
    def of(cls, state: State) -> ChannelBroker | None:
        broker = state.reading.broker
        assert broker is None or isinstance(broker, cls)
        return broker

    def move_home(self, up: Uplink) -> None:
        """From now on the home is at the far end of *up*."""
        self.up, self.claims.granted = up, [None, None]
        for side in self.state.sides:
            for key, granted in list(self.claims.on[side.writes].items()):
                self.claim(side.writes, key, granted)
            for wait in list(side.waiting):
                if not up.streams and wait in side.waiting:
                    up.export(side, wait)
        for side in {side for link in self.down for side in link.subscribed}:
            up.subscribe(side)
        self.advance()

    def links(self) -> list[Link]:
        return [*self.down, self.up] if self.up else [*self.down]

    def _link(self) -> Link | None:
        return self.up or (self.down[0] if self.down else None)

    def retire(self) -> None:
        """Make the channel an ordinary one again, if nothing stands in the way."""
        self.advance()
        state = self.state
        if self.links() or self.lost or any(self.away) or any(self.claims.on) or self.holders:
            return
        special = any(type(value) in _NOT_PLAIN for _, value in state.buffer)
        if not (special or type(state) is BarrierState):
            state.reading.broker = state.writing.broker = None

    def lose(self, error: Exception) -> None:
        """Fail every operation from now on, here and at our guests."""
        self.lost, state = self.lost or error, self.state
        for link in self.down:
            link.send(frames.Lose(link.route, error))
        for queue in filter(None, (*state.sides, state.reading.ending, *self.claims.turns)):
            for wait in list(queue.waiting):
                wait.fail(copy.copy(error))

    # What the core asks of a `Broker`

    async def perform(self, side: Side, entry: Entry, hooks: Hooks) -> Any:
        if (self.lost or self.away[side.writes] is not None) and (error := self.misuse(side)):
            await refuse(error, hooks)
        overdue = self._turn.is_over()  # time to let other tasks run
        if overdue and (error := self._catch_up(entry)):
            await refuse(error, hooks)
        await checkpoint_if_cancelled()
        state, up = self.state, self.up
        task = side.user = current_task()
        value = None
        # Skip the `Wait` if a stream has room or a message: that halves an operation's cost.
        if (
            up is not None
            and up.streams
            and not side.waiting
            and len(state.buffer) < state.capacity
        ):
            up.put(task, entry[1])
            if self.down:
                self.advance()
        elif up is None and state.buffer and self._first_is_free(side):
            value = state.take(hooks.on_message)
            self.advance()
        elif up and up.leases and not side.waiting and (sent := up.by_lease(side, task, entry[1])):
            value = None if side.writes else received(state, sent, task, hooks.on_message)
        else:
            self._offer(wait := Wait(task, side.alone), entry)
            if wait.index is None:  # it has to wait, or has failed
                await wait.sleep(hooks, hooks.preempt or overdue)
                return wait.value
            value = wait.value
        if hooks.preempt or overdue:
            await hooks.pause()
        return value

    def _first_is_free(self, side: Side) -> bool:
        rivals = side.writes or side.waiting or side.other.waiting or self.claims.on[False]
        return not rivals and type(self.state.buffer[0][1]) not in _NOT_PLAIN

    def _offer(self, wait: Wait, entry: Entry) -> None:
        """Queue *wait* on its one side, and give a partner elsewhere a moment to settle it."""
        (side,) = wait.sides
        side.waiting[wait], side.user = entry, wait.task
        self.entered(side, wait)
        if wait in side.waiting and (link := self._link()):
            link.carrier.linger(wait)

    async def wait_for(self, wait: Wait, entry: Entry, hooks: Hooks) -> Any:
        self._offer(wait, entry)
        await wait.sleep(hooks, wait.settled and (hooks.preempt or self._turn.is_over()))
        return wait.value

    select = staticmethod(choosing.select)
    ended = staticmethod(give_back)

    def perform_nowait(self, side: Side, entry: Entry) -> Any:
        if not (self.state.capacity or all(link.is_loose for link in self.links())):
            raise UsageError(
                f"{side} has no buffer, and its partner may be on another processor, so it has no"
                " _nowait; give the channel a buffer, or use PRI_ALT with SKIP"
            )
        if error := self._catch_up(entry, self.has_partner(side) is False):
            raise error
        wait = new_try(side)
        wait.queue({side: entry})
        deadline = time.monotonic() + _ANSWER
        while not wait.settled and (link := self._link()):  # the home has yet to answer
            if time.monotonic() > deadline:
                raise TimeoutError(f"the processor with the buffer of {self.state} is silent")
            link.carrier.hurry()
        if not wait.settled:
            give_back(wait)
        wait.conclude()
        if wait.index == LOOK_AGAIN:
            if error := self.misuse(side):
                raise error
            raise side.ended_error() if side.ended() else trio.WouldBlock
        return wait.value

    def _catch_up(self, entry: Entry, anyway: bool = False) -> Exception | None:
        """Poll for frames missed while the loop was blocked.

        Return the error if the end is now unusable.
        """
        if (link := self._link()) is None or not (anyway or link.carrier.is_stale()):
            return None
        link.carrier.poll()
        _, _, end = entry
        return end._refusal() if isinstance(end, End) else None

    def ready(self, side: Side) -> bool | None:
        if (link := self._link()) and link.carrier.is_stale():
            return None
        return self.has_partner(side)

    def has_partner(self, side: Side) -> bool | None:
        return (self.up or self._pairing).ready(side)

    async def learn(self, side: Side) -> None:
        """Poll, then wait (with a timeout) for the home to say whether *side* has a partner."""
        if link := self._link():
            link.carrier.poll()
        if self.up is not None and self.up.ready(side) is None:
            await self.up.learn(side)

    def misuse(self, side: Side, closing: bool = False) -> Exception | None:
        if self.lost and not (closing or side.ended()):
            return copy.copy(self.lost)
        if (away := self.away[side.writes]) is None:
            return None
        return UsageError(f"{side} is placed on processor {away}{'; close it there' * closing}")

    def entered(self, side: Side, wait: Wait) -> None:
        if self.up is not None and not self.up.streams:
            self.up.export(side, wait)
            return
        if type(wait) is not Wait and kind_of(wait) is frames.Try:
            self._pairing.tries[wait] = side
        self.advance()

    def left(self, side: Side, wait: Wait) -> None:
        if self.up is not None and not self.up.streams:
            self.up.forget(side, wait)
            if not self.down:
                return
        if not wait.aborted:
            self.advance()

    def cloned(self, end: object) -> None:
        if self.clones is not None:
            self.clones.add(end)

    def dropped(self, side: Side, end: object) -> None:
        for link in self.links():
            link.tell_dropped(end)
        if side.handles:
            return
        if self.up is not None and self.up.spread:
            self.up.send(frames.Release(self.up.route, side.writes))
        else:
            side.shut()

    def broken(self, side: Side) -> None:
        for link in self.links():
            link.send(frames.Break(link.route, side.writes, side.failure))

    def advance(self) -> None:
        """Make all possible progress on this channel.

        Completing a wait can advance other channels, so nested calls are queued, not recursive.
        """
        agenda = _THREAD.agenda
        agenda[self] = True
        if _THREAD.busy:
            return
        _THREAD.busy = True
        try:
            while agenda:
                broker = next(iter(agenda))
                del agenda[broker]
                broker._move()
        finally:
            _THREAD.busy = False
            agenda.clear()

    def _move(self) -> None:
        state, pairing, claims = self.state, self._pairing, self.claims
        if self.up is None and state.shared:
            claims.grant(self.grants.out if self.grants else None)
        if self.up is not None:
            self.up.update()
        elif type(state) is BarrierState:
            state.end_phases()
        elif state.capacity:
            pairing.fill_and_drain(self.grants)
        elif state.reading.waiting and state.writing.waiting:
            pairing.pair()
            if not state.reading.waiting:  # no receiver is left, so skip the repeat pass
                _THREAD.agenda.pop(self, None)
        if pairing.tries:
            self._give_back()
        for link in self.down:
            link.update()
        if self.grants:
            self.grants.update()

    def _give_back(self) -> None:
        tries = self._pairing.tries
        for wait, side in list(tries.items()):
            if wait.settled or wait.referee is not None:
                del tries[wait]
            elif not (self.has_partner(side) and self._pairing.may_go(side, wait)):
                del tries[wait]
                give_back(wait)

    # Requests that the home carries out, and that a guest forwards to it

    def claim(self, writes: bool, key: bytes, granted: Callable[[], None]) -> None:
        self.claims.on[writes][key] = granted
        if self.up is not None:
            self.up.send(frames.Claim(self.up.route, writes, key))
        self.advance()

    def unclaim(self, writes: bool, key: bytes) -> None:
        del self.claims.on[writes][key]
        if self.up is not None:
            self.up.send(frames.Unclaim(self.up.route, writes, key))
        self.retire()

    def resign(self) -> None:
        assert type(self.state) is BarrierState
        self.state.parties = max(self.state.parties - 1, 0)
        if self.up is not None:
            self.up.send(frames.Resign(self.up.route))
        self.advance()

    def subscribe(self, side: Side) -> None:
        if self.up is not None:
            self.up.subscribe(side)
        self.advance()

    def put(self, sent: Sent) -> None:
        """Take a stream's message from a guest, which knows that there is room."""
        if self.state.reading.closed:
            return
        if self.up is None:
            self.state.buffer.append(sent)
            if not (self.state.reading.waiting or self.down[0].subscribed or self.down[1:]):
                return
        else:
            try:
                self.up.put(*sent)
            except TypeError as error:
                self.up.put(sent[0], Undeliverable(str(error)))
        self.advance()
