"""A worker keeps its host told of its streams, so that it can be killed at any moment.

It reports stream counts before user code goes on, so that buffers can be rebuilt after a kill.
In a burst that costs too much, so it marks the counts unknown, and a thread sends them afterwards.
"""

import threading
from collections.abc import Callable

from .._core.marks import incidental
from .._links.timing import Interval, Periodic
from .notices import StreamCounts

_LULL = 0.03  # seconds; so the figures are soon known after a burst
_BURST = 8  # moves without a lull


@incidental()
class ProgressTeller:
    def __init__(self, streams: Callable[[], dict[int, int]], tell: Callable[[StreamCounts], None]):
        self._streams, self._tell = streams, tell
        self._lock = threading.Lock()
        self._interval, self._moves = Interval(_LULL), 0
        self._in_doubt = self._moved = False
        self._timer = Periodic(self._after_burst, _LULL)

    def moved(self) -> None:
        self._moved = True
        if self._in_doubt:
            return
        with self._lock:
            self._moves = 1 if self._interval.is_over() else self._moves + 1
            self._in_doubt = self._moves > _BURST
            self._tell(StreamCounts({} if self._in_doubt else self._streams()))
            if self._in_doubt:
                self._timer.start()

    def _after_burst(self) -> bool:
        moved, self._moved = self._moved, False
        if not moved:
            with self._lock:
                # Clear this first, so that a concurrent move is counted below or reports itself.
                self._in_doubt = False
                self._tell(StreamCounts(self._streams()))
        return moved
