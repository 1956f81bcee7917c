"""The ``processes`` backend: an OS process for each processor, joined by socket pairs."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import trio

from ...cores import thread_limits
from ...host import Host
from . import launcher, unix
from .family import Family

GRACE = 0.2  # seconds for a cancelled processor to clean up, before it is killed


@contextmanager
def _explaining_shortage() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None or error.errno not in unix.SHORTAGES:
            raise
        raise OSError(error.errno, unix.explain(error.errno)) from None


@trio.lowlevel.enable_ki_protection
async def run(host: Host) -> None:
    if os.name != "posix":
        raise NotImplementedError('the "processes" backend needs a POSIX system; use "local"')
    with ExitStack() as cleanup:
        with _explaining_shortage():
            server = launcher.acquire()
            cleanup.callback(server.release)
            host.send_settings(server.environment, thread_limits(len(host.results)))
            host.carrier = family = Family(host, server, cleanup)
        try:
            with _explaining_shortage():
                family.start()
            helpers = [partial(family.attend, site) for site in host.workers]
            await host.supervise([family.start_the_rest, *helpers], GRACE, family.wait)
        finally:
            with trio.CancelScope(shield=True):
                await family.end()
