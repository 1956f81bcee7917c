"""What a processor's OS process does once it has its links, on any system."""

import os
import socket
import threading
import traceback
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import NoReturn

import trio

from ...._core.marks import start_quiet
from ...._diagnosis.watchdog import Watchdog
from ...inherited.ending import end_program
from ...main_thread import MAIN_THREAD, MainThread
from ...notices import Gone
from ...wiring import HOST_SITE
from ...worker import Worker
from .sockets import Connection, SocketCarrier


@contextmanager
def exiting_on_error() -> Iterator[None]:
    try:
        yield
    except BaseException:
        try:
            traceback.print_exc()
        finally:
            os._exit(1)


def run(
    number: int,
    sockets: dict[int, socket.socket],
    note_backlog: Callable[[int, bool], None],
    aside: bool,
    started: Callable[[], None] = lambda: None,
    guard: Callable[[], AbstractContextManager[None]] = exiting_on_error,
) -> None:
    """Do the job, and then all that a program does before it exits. If cancelled, exit at once.

    With *aside*, the trio loop runs in another thread, inside *guard*.
    """
    worker = Worker(number)
    connections = {
        site: Connection(sock, partial(worker.deliver, site), partial(note_backlog, column))
        for column, (site, sock) in enumerate(sockets.items())
    }
    serve = partial(_serve, started, worker, connections)
    if aside:
        _run_aside(serve, guard)
    else:
        trio.run(serve)
    end_program()
    connections[HOST_SITE].flush()


async def _serve(
    started: Callable[[], None], worker: Worker, connections: dict[int, Connection]
) -> None:
    started()
    worker.carrier = SocketCarrier(connections)

    async def listen(site: int) -> None:
        await connections[site].listen()
        worker.deliver(site, Gone(lost=True))

    async with trio.open_nursery() as nursery:
        trio.lowlevel.spawn_system_task(Watchdog.of_loop().patrol, name="<watchdog>")
        for site in connections:
            nursery.start_soon(listen, site, name="<link>")
        await worker.serve()
        for connection in connections.values():
            if connection.behind:
                await trio.to_thread.run_sync(connection.flush)
        if worker.cancelled:
            _exit_as_if_killed()
        nursery.cancel_scope.cancel()


def _exit_as_if_killed() -> NoReturn:
    os._exit(0)  # the programs that we started are killed


def _run_aside(
    serve: Callable[[], Awaitable[None]], guard: Callable[[], AbstractContextManager[None]]
) -> None:
    """Run the trio loop in another thread, while this one serves `outside_trio`."""
    main_thread = MainThread()

    async def lend_and_serve() -> None:
        MAIN_THREAD.set(main_thread)
        await serve()

    def loop() -> None:
        with guard():
            trio.run(lend_and_serve)
        if not main_thread.stop():
            _exit_as_if_killed()

    start_quiet(threading.Thread(target=loop, name="csplink loop"))
    main_thread.serve()
