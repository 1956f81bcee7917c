"""The ``processes`` backend: an OS process for each processor, joined by socket pairs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import trio

from ...cores import thread_limits
from . import system

if TYPE_CHECKING:
    from ...host import Host


@contextmanager
def _explaining_shortage() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None or error.errno not in system.SHORTAGES:
            raise
        raise OSError(error.errno, system.explain(error.errno)) from None


@trio.lowlevel.enable_ki_protection
async def run(plan: Callable[[], "Host"]) -> list[Any]:
    """Run a placement. Start the fork server before importing and planning, as it is slow."""
    with ExitStack() as cleanup:
        with _explaining_shortage():
            server = system.acquire()
            cleanup.callback(server.release)
        from .children import Children

        host = plan()
        with _explaining_shortage():
            host.send_settings(server.environment, thread_limits(len(host.results)))
            host.carrier = children = Children(host, server, cleanup)
        try:
            with _explaining_shortage():
                children.start()
            helpers = [partial(children.serve, site) for site in host.workers]
            await host.supervise([children.start_the_rest, *helpers])
        finally:
            with trio.CancelScope(shield=True):
                await children.end()
    return host.results
