"""How long `calculation` works between two looks at its channels. The paper's takes one node."""

import math

import trio

from csplink import compute

from .job import Job
from .messages import Loan, Tally

_BRISK = 1 / 16  # the shortest slice, as a share of the longest
_TURNS = 4  # of trio's scheduler: enough for a message to get from a link to `stack`, or back


class Pacer:
    def __init__(self, job: Job, linked: bool) -> None:
        self._job, self._linked = job, linked
        self._budget = 0.0
        self._last: Tally | None = None
        self._charged = 0  # steps

    async def begin_slice(self, loan: Loan) -> int:
        """Return the work that the slice may do.

        It is short for a while if we have just given work, since who got it may soon ask
        again, or if we have just got work that another is waiting to share.
        """
        await self.let_messages_pass()
        tally, last, self._last, full = loan.tally, self._last, loan.tally, self._job.slice
        brisk = last is None or tally.sent != last.sent or (loan.askers and tally != last)
        self._budget = full * _BRISK if brisk else min(self._budget * 1.25, full)
        return math.ceil(self._budget)

    async def charge(self, steps: int) -> None:
        """Let simulated time pass, for the new ones of the search's *steps*."""
        if self._job.seconds_per_step or self._linked:
            await compute((steps - self._charged) * self._job.seconds_per_step)
        self._charged = steps

    async def let_messages_pass(self, after_slice: bool = False) -> None:
        """A slice cannot be interrupted, so between two let the other processes do what they can.

        trio counts no task of the current turn as runnable. So once any has stirred, all the
        turns are given; and what came in during a slice shows only after one more.
        """
        if self._job.slice == 1 or not self._linked:
            return
        if after_slice:
            await trio.lowlevel.cancel_shielded_checkpoint()
        if trio.lowlevel.current_statistics().tasks_runnable:
            for _ in range(_TURNS):
                await trio.lowlevel.cancel_shielded_checkpoint()
