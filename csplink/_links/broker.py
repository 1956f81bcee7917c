"""One processor's part in a channel that spans several: the home pairs, and a guest passes on."""

from __future__ import annotations

import contextvars
import functools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import trio
from trio import lowlevel

from .._core.hooks import Witness, witnesses_of
from .._core.state import Latch, Message, Side, State, Wait
from . import frames
from .downlink import Downlink, Proxy
from .link import Spoiled
from .tenure import claims_of
from .uplink import Uplink, hand_over, rank_of

_TURN = 0.0003  # seconds for which operations that need not wait may keep the trio loop


class _Thread(threading.local):
    def __init__(self) -> None:
        self.agenda: dict[Broker, bool] = {}  # those that have yet to settle
        self.busy = False


_THREAD = _Thread()


class Holding(Wait):
    """An extended receive. Its sender waits on at `latch`."""

    latch: Latch


class Broker:
    def __init__(self, state: State, spread: bool) -> None:
        self.state = state
        #: Whether any processor may use either end. If not, each end is on just one.
        self.spread = spread
        self.up: Uplink | None = None
        self.down: list[Downlink] = []
        self._impatient: dict[Wait, Side] = {}
        self._turn_ends = 0.0
        self._calls: deque[tuple[float, Proxy]] = deque()  # called bids, with their deadlines
        #: Of each side, its claims in order, each with what to call when it is granted.
        self.claims: tuple[dict[bytes, Callable[[], None]], ...] = {}, {}
        self._owners: list[bytes | None] = [None, None]
        self.holders = 0  # extended receives
        state.place(self)

    @functools.cached_property
    def turnstiles(self) -> list[Latch]:
        """Where processes wait for their claims."""
        state = self.state
        return [Latch(state, f"claim on {side}", f"claim {side}") for side in state.sides]

    @classmethod
    def ensure(cls, state: State) -> Broker:
        return cls.of(state) or cls(state, state.shared)

    @classmethod
    def of(cls, state: State) -> Broker | None:
        broker = state.reading.broker
        assert broker is None or isinstance(broker, cls)
        return broker

    def move_home(self, up: Uplink) -> None:
        """From now on the home is at the far end of *up*."""
        self.up, self._owners = up, [None, None]
        for side in self.state.sides:
            for key, granted in list(self.claims[side.writes].items()):
                self.claim(side.writes, key, granted)
            for wait in list(side.waiting):
                if not up.streams and wait in side.waiting:
                    up.export(side, wait)
        for side in {side for link in self.down for side in link.watched}:
            up.watch(side)
        self.settle()

    def retire(self) -> None:
        """Make the channel an ordinary one again, if nothing stands in the way."""
        self.settle()
        state = self.state
        if self.up or self.down or state.reading.away or state.writing.away:
            return
        if any(self.claims) or self.holders or state.parties is not None:
            return
        if not any(type(value) is Spoiled for _, value in state.buffer):
            state.place(None)

    def ready(self, side: Side) -> bool | None:
        if self.up is not None:
            return self.up.ready(side)
        state = self.state
        if state.capacity:
            return len(state.buffer) < state.capacity if side.writes else bool(state.buffer)
        return bool(side.other.waiting) and self._first(side.other) is not None

    def answers_at_once(self) -> bool:
        return all(link.streams for link in self.down) and (self.up is None or self.up.streams)

    def claim(self, writes: bool, key: bytes, granted: Callable[[], None]) -> None:
        self.claims[writes][key] = granted
        if self.up is not None:
            self.up.say(frames.CLAIM, 0, writes, key)
        self.settle()

    def unclaim(self, writes: bool, key: bytes) -> None:
        del self.claims[writes][key]
        if self.up is not None:
            self.up.say(frames.UNCLAIM, 0, writes, key)
        self.retire()

    def resign(self) -> None:
        self.state.parties = max((self.state.parties or 0) - 1, 0)
        if self.up is not None:
            self.up.say(frames.RESIGN)
        self.settle()

    async def learn(self, side: Side) -> None:
        if self.up is not None:
            await self.up.learn(side)

    def watch(self, side: Side) -> None:
        if self.up is not None:
            self.up.watch(side)
        self.settle()

    def at_once(self, side: Side, value: object, witnesses: Iterable[Witness]) -> tuple[Any] | None:
        state, up = self.state, self.up
        if up is not None:
            if not (up.streams and len(state.buffer) < state.capacity):
                return None
            up.put(lowlevel.current_task(), value)
            if not self.down:
                return (None,)
            value = None
        elif (
            side.writes
            or not state.buffer
            or side.other.waiting
            or self.claims[False]
            or type(state.buffer[0][1]) is Spoiled
        ):
            return None
        else:
            value = state.take(witnesses)
        self.settle()
        return (value,)

    def entered(self, side: Side, wait: Wait) -> None:
        if self.up is not None and not self.up.streams:
            self.up.export(side, wait)
            return
        if wait.impatient:
            self._impatient[wait] = side
        self.settle()

    def left(self, side: Side, wait: Wait) -> None:
        if self.up is not None and not self.up.streams:
            self.up.forget(side, wait)
            if not self.down:
                return
        if not wait.aborted:
            self.settle()

    def put(self, message: Message) -> None:
        """Take a stream's message from a guest, which knows that there is room."""
        if self.state.reading.closed:
            return
        if self.up is None:
            self.state.buffer.append(message)
            if not (self.state.reading.waiting or self.down[0].watched):
                return
        else:
            try:
                self.up.put(*message)
            except TypeError as error:
                self.up.put(message[0], Spoiled(str(error)))
        self.settle()

    def linger(self, wait: Wait) -> None:
        link = self.up or (self.down[0] if self.down else None)
        if link is not None:
            link.carrier.linger(wait)

    def overdue(self) -> bool:
        now = time.perf_counter()
        if now < self._turn_ends:
            return False
        self._turn_ends = now + _TURN
        return True

    def dropped(self, side: Side, handle: object) -> None:
        for link in (*self.down, self.up):
            if link is not None:
                link.tell_dropped(handle)
        if side.handles:
            return
        if self.spread and self.up is not None:
            self.up.say(frames.RELEASE, 0, side.writes)
        else:
            side.shut()

    def settle(self) -> None:
        """Completing a wait stirs every channel it was on. They take their turns one by one."""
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
        if self.up is None and (any(self.claims) or any(self._owners)):
            self._grant()
        if self.up is not None:
            self._pass_on(self.up)
        elif (parties := self.state.parties) is not None:
            while 0 < parties <= len(self.state.writing.waiting):
                self._end_phase(parties)
        elif self.state.capacity:
            self._fill_and_drain()
        else:
            self._pair()
        if self._impatient:
            self._give_back()
        for link in self.down:
            link.update()

    def _grant(self) -> None:
        for writes, claims in enumerate(self.claims):
            before, key = self._owners[writes], next(iter(claims), None)
            self._owners[writes] = key
            if key is not None and key != before:
                claims[key]()

    def _may_go(self, side: Side, wait: Any) -> bool:
        """Not if it is a bid that has failed to answer, or someone else has claimed its side."""
        owner = self._owners[side.writes]
        return not (wait.remote and wait.silent) and (owner is None or owner in claims_of(wait))

    def _first(self, side: Side) -> Wait | None:
        for wait in side.waiting:
            if self._may_go(side, wait):
                return wait
        return None

    def _first_pair(self) -> tuple[Wait, Wait] | None:
        """The longest-waiting sender and receiver that are not one and the same ALT."""
        sender: Any
        receiver: Any
        reading, writing = self.state.sides
        for sender in writing.waiting:
            for receiver in reading.waiting if self._may_go(writing, sender) else ():
                if receiver is sender or not self._may_go(reading, receiver):
                    continue
                if (
                    sender.firm
                    or receiver.firm
                    or sender.rank is None
                    or sender.rank != receiver.rank
                ):
                    return sender, receiver
        return None

    def _end_phase(self, parties: int) -> None:
        for wait in list(self.state.writing.waiting)[:parties]:
            self.state.accept(wait)

    def _pass_on(self, up: Uplink) -> None:
        if up.streams:
            up.stream()
        if not self.spread and self.state.writing.closed and not up.closed[True]:
            up.closed[True] = True
            up.say(frames.CLOSE, 0, True)
        if self.spread:
            self.state.reading.end_waits()

    def _fill_and_drain(self) -> None:
        state = self.state
        reading, writing, buffer = state.reading, state.writing, state.buffer
        while buffer and reading.waiting and (wait := self._first(reading)) and self._firm(wait):
            hand_over(state, wait, buffer.popleft())
        while writing.waiting and len(buffer) < state.capacity:
            if not ((wait := self._first(writing)) and self._firm(wait)):
                break
            state.store(state.accept(wait), () if wait.remote else witnesses_of(wait.party))
        if writing.closed:
            reading.end_waits()

    def _pair(self) -> None:
        state = self.state
        while state.writing.waiting and state.reading.waiting and (pair := self._first_pair()):
            sender, receiver = pair
            if not (sender.firm and receiver.firm) and not self._both_firm(sender, receiver):
                return
            if type(receiver) is Proxy:
                value = state.writing.waiting[sender][1]
                try:
                    receiver.parcel = receiver.link.pack(sender.party, value)
                except TypeError as error:
                    sender.fail(error)
                    continue
            if type(receiver) is Holding:
                index, value, _ = state.writing.waiting[sender]
                sender.move_to(receiver.latch, index)
                hand_over(state, receiver, (sender.party, value))
            else:
                hand_over(state, receiver, state.accept(sender))

    def _both_firm(self, sender: Any, receiver: Any) -> bool:
        """Whether the two can be completed now. If not, take the next step toward that."""
        bids = [wait for wait in (sender, receiver) if wait.remote and not wait.firm]
        if not bids:
            return True
        bid = min(bids, key=rank_of)
        other, side = (
            (receiver, self.state.reading) if bid is sender else (sender, self.state.writing)
        )
        if not (other.firm or other.remote) and _bids(other) and rank_of(other) < rank_of(bid):
            self._impatient[other] = side
            other.narrow(side)
        return self._firm(bid)

    def _firm(self, wait: Wait) -> bool:
        """Whether *wait* is ours to complete. If it is a bid, call it."""
        if wait.firm or type(wait) is not Proxy:
            return True
        if wait.called is None:
            wait.narrow(wait.sides[0])
            self._calls.append((trio.current_time() + wait.link.patience(), wait))
            if len(self._calls) == 1:
                context = contextvars.copy_context()
                lowlevel.spawn_system_task(self._time_calls, name="<calls>", context=context)
        return False

    async def _time_calls(self) -> None:
        """A bidder's processor may be computing, and must not hold up the rest for long."""
        while self._calls:
            deadline, proxy = self._calls[0]
            if not (proxy.firm or proxy.settled):
                await trio.sleep_until(deadline)
            if not (proxy.firm or proxy.settled):
                proxy.silent = True
                self.settle()
            self._calls.popleft()

    def _give_back(self) -> None:
        for wait, side in list(self._impatient.items()):
            if wait.settled or wait.referee is not None:
                del self._impatient[wait]
            elif not (self.ready(side) and self._may_go(side, wait)):
                del self._impatient[wait]
                wait.miss()


def _bids(wait: Wait) -> bool:
    """Whether the home of another channel could call this ALT."""
    return any(isinstance(side.broker, Broker) and side.broker.up for side in wait.sides)
