"""One processor's part in a channel that spans several: the home pairs, and a guest passes on."""

from __future__ import annotations

import contextvars
import threading
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

import trio
from trio import lowlevel

from .._core.hooks import Witness
from .._core.state import Message, Side, State, Wait
from . import frames
from .downlink import Downlink, Proxy
from .link import Spoiled
from .uplink import Uplink, hand_over, rank_of

_TURN = 0.0003  # seconds for which operations that need not wait may keep the trio loop


class _Thread(threading.local):
    def __init__(self) -> None:
        self.agenda: dict[Broker, bool] = {}  # those that have yet to settle
        self.busy = False


_THREAD = _Thread()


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
        state.place(self)

    @classmethod
    def of(cls, state: State) -> Broker | None:
        broker = state.reading.broker
        assert broker is None or isinstance(broker, cls)
        return broker

    def move_home(self, up: Uplink) -> None:
        """From now on the home is at the far end of *up*."""
        self.up = up
        for side in self.state.sides:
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
        if not any(type(value) is Spoiled for _, value in state.buffer):
            state.place(None)

    def ready(self, side: Side) -> bool | None:
        if self.up is not None:
            return self.up.ready(side)
        state = self.state
        if state.capacity:
            return len(state.buffer) < state.capacity if side.writes else bool(state.buffer)
        return bool(side.other.waiting) and _first(side.other) is not None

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
        if self.up is not None:
            self._pass_on(self.up)
        elif self.state.capacity:
            self._fill_and_drain()
        else:
            self._pair()
        if self._impatient:
            self._give_back()
        for link in self.down:
            link.update()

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
        while buffer and reading.waiting and (wait := _first(reading)) and self._firm(wait):
            hand_over(state, wait, buffer.popleft())
        while writing.waiting and len(buffer) < state.capacity:
            if not ((wait := _first(writing)) and self._firm(wait)):
                break
            buffer.append(state.accept(wait))
        if writing.closed:
            reading.end_waits()

    def _pair(self) -> None:
        state = self.state
        while state.writing.waiting and state.reading.waiting and (pair := _first_pair(state)):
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
            elif not self.ready(side):
                del self._impatient[wait]
                wait.miss()


def _bids(wait: Wait) -> bool:
    """Whether the home of another channel could call this ALT."""
    return any(isinstance(side.broker, Broker) and side.broker.up for side in wait.sides)


def _first(side: Side) -> Wait | None:
    for wait in side.waiting:
        if not (type(wait) is Proxy and wait.silent):
            return wait
    return None


def _first_pair(state: State) -> tuple[Wait, Wait] | None:
    """The longest-waiting sender and receiver that are not one and the same ALT."""
    sender: Any
    receiver: Any
    for sender in state.writing.waiting:
        if sender.remote and sender.silent:
            continue
        for receiver in state.reading.waiting:
            if receiver is sender or (receiver.remote and receiver.silent):
                continue
            if sender.firm or receiver.firm or sender.rank is None or sender.rank != receiver.rank:
                return sender, receiver
    return None
