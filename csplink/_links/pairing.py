"""How a home pairs senders with receivers. It completes an ask or a try, and calls a bid."""

import contextvars
from collections import deque
from collections.abc import Callable

import attrs
import trio
from trio import lowlevel

from .._core.alt import AltWait
from .._core.channel import Side, State, Wait
from .claims import Claims, claims_of
from .frames import Bid
from .grants import Grants
from .stopwatch import stamped
from .waits import (
    RANKS,
    Holding,
    Proxy,
    accept,
    hand_over,
    kind_of,
    narrow,
    on_message_of,
    rank_of,
    sender_of,
)


def _is_remote_bid(wait: Wait) -> bool:
    return isinstance(wait, Proxy) and wait.kind is Bid


def _is_unanswered(proxy: Proxy) -> bool:
    return proxy.kind is Bid and not proxy.settled


@attrs.define(eq=False)
class Pairing:
    _state: State
    _claims: Claims
    _advance: Callable[[], None]
    _is_guest: Callable[[Side], bool]
    tries: dict[Wait, Side] = attrs.Factory(dict)  # to be given back if they have no partner
    #: Called bids, each with its deadline and the number of extensions left.
    _calls: deque[tuple[float, Proxy, int]] = attrs.Factory(deque)

    def ready(self, side: Side) -> bool:
        state = self._state
        if state.capacity:
            return len(state.buffer) < state.capacity if side.writes else bool(state.buffer)
        return bool(side.other.waiting) and self._first(side.other) is not None

    def may_go(self, side: Side, wait: Wait) -> bool:
        """Whether *wait* may be paired: not if its guest is silent or another holds the claim."""
        key = self._claims.granted[side.writes]
        silent = isinstance(wait, Proxy) and wait.silent
        return not silent and (key is None or key in claims_of(wait))

    def _first(self, side: Side) -> Wait | None:
        for wait in side.waiting:
            if self.may_go(side, wait):
                return wait
        return None

    def fill_and_drain(self, grants: Grants | None) -> None:
        state = self._state
        reading, writing, buffer = state.reading, state.writing, state.buffer
        while buffer and reading.waiting and (wait := self._first(reading)):
            if (grants and not grants.admit(wait)) or not self._ours(wait):
                break
            if grants:
                grants.handed_over()
            hand_over(state, wait, buffer.popleft())
        capacity = state.capacity - grants.out(True) if grants else state.capacity
        while writing.waiting and len(buffer) < capacity and not reading.closed:
            if not ((wait := self._first(writing)) and self._ours(wait)):
                break
            state.store(accept(state, wait), on_message_of(wait))
        if writing.closed:
            reading.end_waits()

    def pair(self) -> None:
        state = self._state
        while state.writing.waiting and state.reading.waiting and (pair := self._first_pair()):
            sender, receiver = pair
            if _is_remote_bid(sender) or _is_remote_bid(receiver):
                self._call_next(sender, receiver)
                return
            if isinstance(receiver, Proxy):
                _, value, _ = state.writing.waiting[sender]
                try:
                    receiver.parcel = receiver.pack(stamped(sender_of(sender)), value)
                except TypeError as error:
                    sender.fail(error)
                    continue
            if isinstance(receiver, Holding) and receiver.hold is not None:
                hand_over(state, receiver, receiver.hold.keep(sender))
            else:
                hand_over(state, receiver, accept(state, sender))

    def _first_pair(self) -> tuple[Wait, Wait] | None:
        """The longest-waiting sender and receiver that are not one and the same ALT."""
        reading, writing = self._state.reading, self._state.writing
        for sender in writing.waiting:
            for receiver in reading.waiting if self.may_go(writing, sender) else ():
                if receiver is sender or not self.may_go(reading, receiver):
                    continue
                bids = kind_of(sender) is Bid and kind_of(receiver) is Bid
                if not (bids and sender in RANKS and RANKS[sender] == RANKS.get(receiver)):
                    return sender, receiver
        return None

    def _call_next(self, sender: Wait, receiver: Wait) -> None:
        """Call the pair's next bid. The lower-ranked ALT commits first, even if it is local.

        Its try fails if the other ALT answers too late. The time allowed therefore doubles with
        each retry, so that it eventually exceeds any latency.
        """
        bid = min(filter(_is_remote_bid, (sender, receiver)), key=rank_of)
        other, side = receiver if bid is sender else sender, self._state.sides[bid is receiver]
        undecided = isinstance(other, AltWait) and other.broker is None
        if undecided and any(map(self._is_guest, other.sides)) and rank_of(other) < rank_of(bid):
            assert isinstance(other, AltWait)
            self.tries[other] = side
            narrow(other, side)
        misses = max(RANKS[one][0] for one in (bid, other) if one in RANKS)
        self._ours(bid, 2**misses - 1)

    def _ours(self, wait: Wait, extensions: int = 0) -> bool:
        """Whether *wait* can be completed now. A guest's bid cannot, so send it a `Call`."""
        if not isinstance(wait, Proxy) or wait.kind is not Bid:
            return True
        if wait.called is None:
            self._calls.append((trio.current_time() + wait.call(), wait, extensions))
            if len(self._calls) == 1:
                context = contextvars.copy_context()
                lowlevel.spawn_system_task(self._time_calls, name="<calls>", context=context)
        return False

    async def _time_calls(self) -> None:
        """Mark bids silent if they miss their deadline, so a busy processor cannot block others."""
        while self._calls:
            deadline, proxy, extensions = self._calls[0]
            if _is_unanswered(proxy):
                await trio.sleep_until(deadline)
            if _is_unanswered(proxy) and extensions:
                self._calls.append((trio.current_time() + proxy.call(), proxy, extensions - 1))
            elif _is_unanswered(proxy):
                proxy.silent = True
                self._advance()
            self._calls.popleft()
