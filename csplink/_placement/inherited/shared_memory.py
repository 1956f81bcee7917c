"""A processor's `SharedMemory` is tracked by its caller, as in a multiprocessing Pool.

A resource tracker of the processor's own would unlink it when the processor ended.
"""

from collections.abc import Callable
from multiprocessing import resource_tracker
from typing import Any

_KIND = "shared_memory"
VERBS = "register", "unregister"


def track_through(forward: Callable[[str, bytes], None]) -> None:
    register, unregister = resource_tracker.register, resource_tracker.unregister
    forwarded: set[str] = set()  # an MPI rank may have others, from before it served

    def on_register(name: Any, rtype: str) -> None:
        if rtype == _KIND:
            forwarded.add(name)
            forward("register", name.encode())
        else:
            register(name, rtype)

    def on_unregister(name: Any, rtype: str) -> None:
        if rtype == _KIND and name in forwarded:
            forward("unregister", name.encode())
        else:
            unregister(name, rtype)

    resource_tracker.register, resource_tracker.unregister = on_register, on_unregister


def track(verb: str, name: bytes) -> None:
    """Apply a processor's request to the caller's resource tracker.

    Always register first: requests may arrive out of order, and unregistering an unknown name
    fails.
    """
    resource_tracker.register(name.decode(), _KIND)
    if verb == "unregister":
        resource_tracker.unregister(name.decode(), _KIND)
