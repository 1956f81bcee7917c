"""A rank outlives its processors, so each one's objects are finalised before it reports.

Its copy of the script ends as a program does. Imported modules are the rank's, and go on.
"""

import atexit
import functools
import gc
import sys
import traceback
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import trio

from ...._copying.definitions import REGISTRY, Registry
from ...inherited.files import keeping_files
from ...inherited.forwarding import flush_output
from ...main_thread import JOB_THREAD
from ...worker import Worker

Handler = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]
_EXIT_HANDLERS: WeakKeyDictionary[Registry, list[Handler]] = WeakKeyDictionary()


@functools.cache
def _divert_exit_handlers() -> None:
    """Patch `atexit`, so that handlers from a processor's copy of the script run when it ends."""
    register, unregister = atexit.register, atexit.unregister

    def on_register(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        registry = REGISTRY.get()
        home = registry.lasting_tokens.get(id(sys._getframe(1).f_globals))
        if home not in registry.foreign or registry not in _EXIT_HANDLERS:
            return register(function, *args, **options)
        _EXIT_HANDLERS[registry].append((function, args, options))
        return function

    def on_unregister(function: Callable[..., Any], /) -> None:
        handlers = _EXIT_HANDLERS.get(REGISTRY.get(), [])
        handlers[:] = [one for one in handlers if one[0] != function]
        unregister(function)

    vars(atexit).update(register=on_register, unregister=on_unregister)


async def serve_and_finalise(worker: Worker) -> None:
    _divert_exit_handlers()
    _EXIT_HANDLERS[worker.copier.registry] = []
    inherited = JOB_THREAD.get(None)
    try:
        await worker.serve()
        # Until this task's step ends, trio holds any `Cancelled` that began it, with its frames.
        await trio.lowlevel.cancel_shielded_checkpoint()
    finally:
        lease, finalise = JOB_THREAD.get(None), functools.partial(_finalise, worker)
        if lease is not None and lease is not inherited and lease.on_main_thread:
            lease.call_now(finalise)  # some objects work only in the thread that made them
        else:
            finalise()


def _finalise(worker: Worker) -> None:
    _run_last_first(_EXIT_HANDLERS.pop(worker.copier.registry))
    with keeping_files():
        worker.forget()
        gc.collect()
    flush_output()


def _run_last_first(handlers: list[Handler]) -> None:
    while handlers:
        function, args, options = handlers.pop()
        try:
            function(*args, **options)
        except (Exception, SystemExit):
            traceback.print_exc()
