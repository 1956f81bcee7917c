"""The calls that are known to reach no other process, or only through a channel.

A step that makes any other call into trio or csplink depends on everything.
"""

import sys
from collections.abc import Callable
from types import FrameType

from .._diagnosis.snapshot import module_of


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: These only pass a call on, so it is judged by the code on either side of them.
_TRANSPARENT = ("contextlib", "trio._abc", "outcome")
#: trio's calls that affect no other task, whoever makes them.
_PRIVATE = _names(
    "sleep sleep_until sleep_forever checkpoint current_time current_task move_on_after"
    " move_on_at fail_after fail_at CancelScope.__init__ CancelScope.__enter__"
    " CancelScope.__exit__ CancelScope.__attrs_post_init__"
)
#: Our modules whose effects the observer is told of, and that may therefore call trio.
_ACCOUNTED = ("csplink._core.", "csplink._diagnosis.", "csplink._tracing.", "csplink.components")
_SIMULATOR = tuple(
    f"csplink._simulation.{name}"
    for name in ("explore", "harmless", "observer", "scheduler", "simulate")
)
#: Their functions that run a process of the user's, which may be one of trio's methods.
_RUNNERS = _names(
    "side_by_side.<locals>.component SEQ MainTask.run Scheduler.step Worker.serve"
    " _run_locally.<locals>.on"
)
#: Functions of our other modules that only wait, look, or stand round a user's process.
_PASSIVE = _names(
    "_Lane.carry _carry _on_processor Worker.serve PLACED_PAR _run_locally _run_locally.<locals>.on"
    " ChannelBroker.ready ChannelBroker.entered ChannelBroker.advance ChannelBroker._move"
    " Pairing.pair Pairing.ready Turn.is_over"
    " Carrier.linger Downlink.update kind_of ChannelBroker._link ChannelBroker.has_partner "
    " _Lane.due Carrier.is_stale"
    " ChannelBroker.misuse"
)


def is_harmless(frame: FrameType) -> bool:
    """*frame* has just been called, or resumed."""
    module, function = module_of(frame), frame.f_code.co_qualname
    if module.startswith("csplink."):
        return module.startswith((*_ACCOUNTED, *_SIMULATOR)) or function in _PASSIVE
    if not module.startswith("trio.") or module in _TRANSPARENT:
        return True
    caller = frame.f_back
    while caller is not None and module_of(caller).startswith(_TRANSPARENT):
        caller = caller.f_back
    if caller is None:
        return False
    origin = module_of(caller)
    if origin.startswith("trio.") or function in _PRIVATE:  # the outermost call has been judged
        return True
    # A component may have been given one of trio's channels in place of ours.
    return origin.startswith("csplink._") and caller.f_code.co_qualname not in _RUNNERS


class watching_calls:
    """Uses the profiling hook or the tracing hook, whichever is free. Gives False if neither is."""

    def __init__(self, hook: Callable[[FrameType, str, object], None]) -> None:
        self._hook = hook
        self._set: Callable[..., None] | None = None

    def __enter__(self) -> bool:
        if sys.getprofile() is None:
            self._set = sys.setprofile
        elif sys.gettrace() is None:
            self._set = sys.settrace
        else:
            return False
        self._set(self._hook)
        return True

    def __exit__(self, *exc_info: object) -> None:
        if self._set is not None:
            self._set(None)
