"""Ctrl-C reaches every process of a job. The caller alone decides what it means."""

import signal


def leave_to_the_caller(number: int) -> None:
    """Survive a signal. Were it ignored, the programs that we start would ignore it too."""
    if signal.getsignal(number) != signal.SIG_IGN:
        signal.signal(number, lambda *_: None)
