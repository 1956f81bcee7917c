"""How large a batch is, and how much a farm may hold.

Batches are sized by the jobs that came before, so the size is only a guess. Two limits do not rest
on it. A worker begins no job once its unanswered results have used up its `allowance`, and no
batch is sent while the caller is full of results, unless the consumer is waiting for that batch.
"""

import attrs

from .ledger import Ledger

_BATCH_SECONDS = 0.08
_BATCH_SHARE = 0.47  # of a worker's window: under half, to fit two batches and start a third
_BYTES = 64_000_000  # of jobs and results that the farm holds
_ON_THE_WAY = _BYTES // 3  # the part reserved for results that the caller has not seen


@attrs.define(eq=False)
class Limits:
    workers: int
    window: int  # jobs for each worker

    batch: int = 1  # jobs in a batch
    quick: bool = False  # whether jobs are so short that a worker should have a second batch
    _mean_result: float = 0  # bytes, in the last reply

    @property
    def allowance(self) -> int:
        """Bytes of results that one worker may make before the caller has seen them."""
        return _ON_THE_WAY // self.workers

    def learn(self, count: int, seconds: float, job_bytes: int, result_bytes: int) -> None:
        """Resize batches from the time and bytes of a reply with *count* results."""
        each = max(seconds / count, 1e-9)
        self._mean_result = result_bytes / count
        room = _BYTES / self.workers / max((job_bytes + result_bytes) / count, 1)
        largest = _BATCH_SHARE * min(self.window, room / 4)
        self.batch = max(int(min(_BATCH_SECONDS / each, 4 * self.batch, largest)), 1)
        self.quick = each < _BATCH_SECONDS and self._mean_result < self.allowance

    def start_again(self) -> None:
        """Go back to one job per batch, after a worker has handed jobs back."""
        self.batch, self.quick = 1, False

    def may_take(self, ledger: Ledger) -> bool:
        """Whether there is room for another job from the source."""
        count, ready = self.workers, len(ledger.ready)
        held = ledger.taken - ledger.released + ready
        if held >= self.window * count or len(ledger.todo) + ready >= 2 * self.batch * count:
            return False
        expected = (ledger.taken - ledger.finished) * self._mean_result
        return ledger.job_bytes + ledger.result_bytes + expected < _BYTES or held < count

    def may_send(self, ledger: Ledger) -> bool:
        """Whether there is room for the results of the first jobs in `Ledger.todo`."""
        # Results always have some room, or large jobs that wait could keep the workers idle.
        if ledger.result_bytes < max(_BYTES - _ON_THE_WAY - ledger.job_bytes, _BYTES // 8):
            return True
        begun = ledger.taken - len(ledger.todo) - ledger.released + len(ledger.ready)
        is_awaited = not ledger.ready and ledger.todo[0][0] == ledger.released
        return begun < self.workers or is_awaited
