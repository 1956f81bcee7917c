"""Where each of a farm's jobs has got to. Jobs are numbered from 0, as they come.

source --> todo --> a worker --> early --> ready --> out
             ^---------+
            handed back
"""

import math
from collections import deque
from collections.abc import Iterable

import attrs

from .batches import Numbered, size_of


@attrs.define(eq=False)
class Ledger:
    ordered: bool

    todo: deque[Numbered] = attrs.Factory(deque)  # jobs that no worker has, in order
    early: dict[int, object] = attrs.Factory(dict)  # results that wait for an earlier one
    ready: deque[object] = attrs.Factory(deque)  # results that wait for the consumer

    taken: int = 0  # jobs, from the source
    finished: int = 0  # jobs whose results have come
    released: int = 0  # results that have been put in `ready`
    job_bytes: int = 0  # of the jobs that have no result yet
    result_bytes: int = 0  # in `early` and `ready`

    ended: bool = False  # no more jobs are to be taken
    failure: BaseException | None = None  # that of the earliest job that has failed
    failed_at: float = math.inf  # its number

    def add_job(self, job: object) -> None:
        self.todo.append((self.taken, job))
        self.job_bytes += size_of(job)
        self.taken += 1

    def put_back(self, jobs: Iterable[Numbered]) -> None:
        wanted = sorted(job for job in (*jobs, *self.todo) if job[0] < self.failed_at)
        self.todo.clear()
        self.todo += wanted

    def add_results(self, results: list[Numbered], jobs: dict[int, object]) -> tuple[int, int]:
        """Take their jobs out of *jobs*, and return the bytes of those jobs and of the results."""
        given = got = 0
        for number, result in results:
            if number in jobs:  # if not, a lost worker's journal has repeated it
                given += size_of(jobs.pop(number))
                got += size_of(result)
                self.early[number if self.ordered else self.finished] = result
                self.finished += 1
        self.job_bytes -= given
        self.result_bytes += got
        while self.released in self.early:
            self.ready.append(self.early.pop(self.released))
            self.released += 1
        return given, got

    def fail(self, number: int, error: BaseException) -> None:
        """Later jobs are no longer wanted."""
        if number < self.failed_at:
            self.failed_at, self.failure, self.ended = number, error, True
            while self.todo and self.todo[-1][0] > number:
                self.todo.pop()

    def is_complete(self) -> bool:
        """Whether every job that there is to be has a result."""
        return self.ended and self.finished == self.taken and self.failure is None
