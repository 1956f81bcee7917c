"""Small jobs that must get done even while the trio loop is deep in a computation."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable


class Chore:
    """Once started, a thread calls *job* every so many seconds, until it returns False."""

    def __init__(self, job: Callable[[], bool], seconds: float) -> None:
        self._job, self._seconds = job, seconds
        self._wanted = False
        self._running = threading.Lock()

    def start(self) -> None:
        self._wanted = True
        if self._running.acquire(blocking=False):
            threading.Thread(target=self._run, name="csplink chore", daemon=True).start()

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
