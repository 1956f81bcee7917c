"""Wall-clock timers for links, which work even while computation blocks the trio loop."""

import threading
import time
from collections.abc import Callable

from .._core.marks import incidental, start_quiet


@incidental()
class Interval:
    def __init__(self, seconds: float) -> None:
        self._seconds, self._ends = seconds, 0.0

    def is_over(self) -> bool:
        """Return whether the interval has elapsed, and if so start the next one."""
        now = time.perf_counter()
        if now < self._ends:
            return False
        self._ends = now + self._seconds
        return True


@incidental()
class Periodic:
    """Once started, a thread calls *job* every so many seconds, until it returns False."""

    def __init__(self, job: Callable[[], bool], seconds: float) -> None:
        self._job, self._seconds = job, seconds
        self._wanted = False
        self._running = threading.Lock()

    def start(self) -> None:
        self._wanted = True
        if self._running.acquire(blocking=False):
            start_quiet(threading.Thread(target=self._run, name="csplink periodic", daemon=True))

    def _run(self) -> None:
        while True:
            try:
                time.sleep(self._seconds)
                self._wanted = False
                while self._job():
                    time.sleep(self._seconds)
            finally:
                self._running.release()
            if not (self._wanted and self._running.acquire(blocking=False)):
                return
