"""What the two halves of a link have in common, and what they need from a backend."""

import sys
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import cached_property
from typing import Any, Protocol

from trio import lowlevel

from .._copying.copier import Definitions, unpicklable
from .._core.channel import Sent, State, Wait
from .._core.ends import End
from .._core.identity import Sender, name_of_task, processor_of
from .causes import Causes
from .frames import Define, Drop, Frame, LinkFrame, Parcel
from .timing import Interval
from .waits import Undeliverable

_CARRYING = lowlevel.RunVar[list["Carrier"]]("csplink carriers")
_FRESH = 0.02  # seconds after which an operation first looks for frames itself
_IMMUTABLE = frozenset([type(None), bool, int, float, str, bytes])


class Carrier:
    """How one processor reaches the others. Each backend has its own kind."""

    #: Whether `transmit` may be called from another thread, and real time may be looked at.
    real = True
    causes: Causes | None = None  # set once leases affect this site
    on_closed: Callable[[int], None] = staticmethod(lambda _: None)
    _named: tuple[Sender, Sender] | None = None  # caches the last sender's name, for speed

    def transmit(self, peer: int, frame: Frame) -> None:
        """Never blocks, and keeps the order of the frames to one peer."""
        raise NotImplementedError

    def linger(self, wait: Wait) -> None:
        """Deliver frames for a moment, in the hope that they settle *wait*."""

    @cached_property
    def held_back(self) -> dict[int, dict[int, Callable[[], object]]]:
        """By peer and route, callbacks that send delayed frames.

        They run before the next frame to that peer.
        """
        return {}

    @cached_property
    def _fresh(self) -> Interval:
        return Interval(_FRESH)

    def is_stale(self) -> bool:
        """Whether it is time to `poll`, since the trio loop may have stood still."""
        return self.real and self._fresh.is_over()

    def poll(self) -> None:
        """Deliver the frames that have arrived, here and now."""

    def hurry(self) -> None:
        """Sleep briefly, then poll every carrier on this loop, for a caller that busy-waits.

        The answer may have to pass through another placement on this loop.
        """
        time.sleep(0.00002)
        for carrier in self, *_CARRYING.get([]):
            carrier.poll()

    def carrying(self, on_closed: Callable[[int], None]) -> ExitStack:
        """Register this carrier for `hurry` to poll, until the returned context manager exits.

        A poll calls *on_closed* for a peer that has gone, since the loop may be standing still.
        """
        self.on_closed = on_closed
        _CARRYING.set(carriers := _CARRYING.get([]))
        carriers.append(self)
        (stack := ExitStack()).callback(carriers.remove, self)
        return stack

    async def stop(self, peers: Collection[int]) -> Collection[int]:
        """For the host: see that *peers* use no channel again, and deliver their last frames.

        Return those of which some frames may be missing.
        """
        return ()

    def wrap(self, sender: Sender, value: object, pickled: Callable[[object], bytes]) -> Parcel:
        if type(sender) is lowlevel.Task:
            if (named := self._named) is None or named[0] is not sender:
                named = self._named = sender, (processor_of(sender), name_of_task(sender))
            sender = named[1]
        flat = type(value) is tuple and _IMMUTABLE.issuperset(map(type, value))
        if flat or type(value) in _IMMUTABLE:
            return sender, False, value
        return sender, True, pickled(value)


class Endpoint(Protocol):
    @property
    def carrier(self) -> Carrier: ...

    def dumps(self, value: object, peer: int, define: Callable[[Definitions], None]) -> bytes:
        """Pickle a message."""

    def loads(self, data: bytes, peer: int) -> Any: ...

    def moved(self) -> None:
        """Called when a stream's `Link.progress` changes, before any process can see the change."""

    def closed(self, route: int, end: object) -> None:
        """A handle on a linked channel was closed."""


class Link:
    #: Whether `_nowait` is allowed without a buffer, as it need not wait for a busy peer.
    is_loose = False

    def __init__(self, state: State, site: Endpoint, route: int, peer: int, streams: bool) -> None:
        self.state, self.carrier = state, site.carrier
        self._site, self.moved = site, site.moved
        self.route, self.peer, self.streams = route, peer, streams
        self.alone = False  # the peer has finished
        self.sent_frames = self.received_frames = 0  # compared with `After` clocks
        self.count = 0  # the messages of a stream that have passed
        #: Of each side, whether the peer knows that it is closed.
        self.closed = [side.other.ended() for side in state.sides]
        self.handles: dict[int, End] = {}  # those that the peer has a copy of, by number

    def send(self, frame: LinkFrame) -> None:
        if self.alone:
            return
        if (causes := self.carrier.causes) is not None:
            causes.tell(self.peer)
        if held := self.carrier.held_back:
            for say in list(held.pop(self.peer, {}).values()):
                say()
        self.sent_frames += 1
        if self.carrier.real and sys.__stdout__ is not None:
            try:  # noqa: SIM105 (suppress is slower)
                sys.__stdout__.flush()  # or the receiver's prints could come before ours
            except (OSError, ValueError, RuntimeError):
                pass
        self.carrier.transmit(self.peer, frame)

    def pack(self, sender: Sender, value: object) -> Parcel:
        """Raises TypeError for a message that cannot be pickled."""
        return self.carrier.wrap(sender, value, self._pickled)

    def pack_sent(self, sender: Sender, value: object) -> Parcel:
        """Pack a message whose send has completed.

        If pickling fails, its receiver gets the error.
        """
        try:
            return self.pack(sender, value)
        except TypeError as error:
            return self.pack(sender, Undeliverable(str(error)))

    def _pickled(self, value: object) -> bytes:
        try:
            return self._site.dumps(value, self.peer, self._define)
        except Exception as error:
            raise unpicklable(f"this message on {self.state}", value, error) from error

    def _define(self, definitions: Definitions) -> None:
        if self.carrier.real and not self.alone:  # simulated processors share their definitions
            self.carrier.transmit(self.peer, Define(definitions))

    def unpack(self, parcel: Parcel) -> Sent:
        sender, pickled, data = parcel
        try:
            return sender, self._site.loads(data, self.peer) if pickled else data
        except Exception as error:
            reason = f"a message on {self.state} cannot be unpickled: {error!r}"
            return sender, Undeliverable(reason)

    def tell_dropped(self, dropped: object) -> None:
        self._site.closed(self.route, dropped)
        for number, end in self.handles.items():
            if end is dropped:
                self.send(Drop(self.route, number, self.handles.pop(number)._closed or ""))
                return

    def handle_drop(self, frame: Drop) -> None:
        if (end := self.handles.pop(frame.handle, None)) is not None:
            end._close(frame.how)

    def progress(self) -> int:
        """The number of stream messages sent (on an uplink) or taken (on a downlink)."""
        raise NotImplementedError

    def handle(self, frame: LinkFrame) -> None:
        raise NotImplementedError

    def disconnect(self, lost: bool, doubt: Exception | None) -> None:
        """Detach from a peer that has ended.

        Sends that it never answered fail with *doubt*, if given.
        """
        raise NotImplementedError
