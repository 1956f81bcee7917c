"""The ``processes`` backend: an OS process for each processor, joined by socket pairs."""

import os
from contextlib import ExitStack
from functools import partial

import trio

from ...host import Host
from . import launcher
from .family import Family

GRACE = 0.2  # seconds for a cancelled processor to clean up, before it is killed


@trio.lowlevel.enable_ki_protection
async def run(host: Host) -> None:
    if os.name != "posix":
        raise NotImplementedError('the "processes" backend needs a POSIX system; use "local"')
    with ExitStack() as cleanup:
        server = launcher.acquire()
        cleanup.callback(server.release)
        host.send_settings(server.environment)
        host.carrier = family = Family(host, server, cleanup)
        try:
            await host.supervise([partial(family.attend, site) for site in host.workers], GRACE)
        finally:
            with trio.CancelScope(shield=True):
                await family.end()
