"""Tells a signal to the whole process group from one that is meant for a processor alone.

The first is the caller's to handle, and the second kills the processor as it would any program.
The warm process is in the group too, so it counts what it gets, in memory that its children share.
"""

import mmap
import signal
import time

from ..signals import GROUP_SIGNALS, default_in_forks, leave_to_the_caller

_PATIENCE = 0.5  # seconds for the warm process to count a signal that a processor has had
_counts: mmap.mmap | None = None  # by signal. A child that runs Python anew has none


def count_signals() -> None:
    """Count each group signal that the fork server gets, in memory shared with its children."""
    global _counts
    _counts = counts = mmap.mmap(-1, signal.NSIG)

    def count(number: int) -> None:
        counts[number] = (counts[number] + 1) % 256

    for number in GROUP_SIGNALS:
        leave_to_the_caller(number, count)


def survive_group_signals() -> None:
    """Make a processor survive a signal that the fork server also got, and die of any other."""
    seen = bytearray(_counts or b"")

    def check(number: int) -> None:
        if _counts is None:
            return
        deadline = time.monotonic() + _PATIENCE
        while _counts[number] == seen[number]:
            if time.monotonic() > deadline:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
            time.sleep(0.001)
        seen[number] = (seen[number] + 1) % 256

    for number in GROUP_SIGNALS:
        leave_to_the_caller(number, check)
        default_in_forks(number)
