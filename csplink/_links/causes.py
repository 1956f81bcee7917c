"""Keeps cause before effect, where operations do not wait for the home. See `leases`.

A sends into a buffer, and then tells B, whose own frame may reach the home first. So a site that
knows of such operations says `After` ahead of its next frame to each peer, and the home holds that
peer's frames until it has had those of A. This is causal delivery by vector clocks.
"""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from .frames import After, Clock, Frame


class _Counted(Protocol):
    sent_frames: int
    received_frames: int
    alone: bool


class Causes:
    """One *site*'s vector clock: the frames it knows were sent to the buffers' *home*."""

    def __init__(
        self, site: int, home: int, transmit: Callable[[int, Frame], None], threads: bool
    ) -> None:
        self._site, self._home, self._transmit = site, home, transmit
        #: Guards this object and the site's leases.
        self.lock: AbstractContextManager[object] = threading.RLock() if threads else nullcontext()
        # By route, the links with leased operations that `_clock` does not count yet.
        self.unanswered: dict[int, _Counted] = {}
        self.unreported: dict[int, Callable[[], None]] = {}  # each tells the home what was taken
        self._clock: Clock = {}
        self._told: dict[int, Clock] = {}  # by peer
        self._informed: set[int] = set()  # the peers that have been told all of `_clock`

    def hear(self, after: After) -> None:
        with self.lock:
            for key, count in after.clock.items():
                if count > self._clock.get(key, 0):
                    self._clock[key] = count
                    self._informed.clear()

    def tell(self, peer: int) -> None:
        """Call before sending to *peer*: report leased receives, then send new clock entries."""
        with self.lock:
            while self.unreported:
                self.unreported.popitem()[1]()
            while self.unanswered and peer != self._home:  # the home gets our frames in order
                route, link = self.unanswered.popitem()
                self._clock[self._site, route] = link.sent_frames
                self._informed.clear()
            if peer not in self._informed:
                self._informed.add(peer)
                told = self._told.setdefault(peer, {})
                if news := {key: n for key, n in self._clock.items() if told.get(key) != n}:
                    told |= news
                    self._transmit(peer, After(news))


class Gate:
    """Holds frames at the home until those they depend on have arrived, or their link has ended."""

    def __init__(
        self, links: Mapping[tuple[int, int], _Counted], deliver: Callable[[int, Frame], None]
    ) -> None:
        self._links, self._deliver = links, deliver
        self._held: dict[int, deque[Frame]] = {}  # by source

    def deliver(self, source: int, frame: Frame) -> None:
        if source in self._held or type(frame) is After:
            self._held.setdefault(source, deque()).append(frame)
        else:
            self._deliver(source, frame)
        while self._held and (due := [at for at in self._held if self._is_due(self._held[at][0])]):
            frame = self._held[due[0]].popleft()
            if not self._held[due[0]]:
                del self._held[due[0]]
            if type(frame) is not After:
                self._deliver(due[0], frame)

    def _is_due(self, frame: Frame) -> bool:
        return type(frame) is not After or all(
            (link := self._links.get(key)) is None or link.alone or link.received_frames >= count
            for key, count in frame.clock.items()
        )
