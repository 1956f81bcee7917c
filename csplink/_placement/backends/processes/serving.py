"""What a processor's OS process does once it has its links, on any system."""

import atexit
import gc
import os
import socket
import sys
import threading
import traceback
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from types import FrameType

import trio

from ...._core.failures import Interrupted
from ...._core.marks import start_quiet
from ...._diagnosis.watchdog import Watchdog
from ... import interrupter
from ...inherited.files import keep_files_to_the_end, keeping_files
from ...inherited.forwarding import flush_output
from ...main_thread import MAIN_THREAD, JobThread
from ...notices import Gone, Noticed
from ...processor import REMAINS, Remains
from ...wiring import HOST_SITE
from ...worker import Worker
from .slots import REMAINS_SIZE
from .sockets import Connection, SocketCarrier


class Link(socket.socket):
    """It stays open until the process ends, for whatever is logged as Python exits."""

    def __del__(self) -> None:
        pass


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
    slot: memoryview,
    aside: bool,
    spare: Callable[[], None],
    started: Callable[[], None] = lambda: None,
    guard: Callable[[], AbstractContextManager[None]] = exiting_on_error,
    asked: Callable[[], bool] = lambda: True,
) -> None:
    """Do the job, and return so that Python can exit.

    With *aside*, the trio loop runs in another thread, inside *guard*. *spare* is called last, to
    save the programs that we leave running from being killed with us, unless we were cancelled.
    *asked* tells whether the signal to interrupt us came from the host.
    """
    worker = Worker(number)
    connections = {
        site: Connection(sock, partial(worker.deliver, site), partial(slot.__setitem__, column))
        for column, (site, sock) in enumerate(sockets.items())
    }
    worker.wait_for_room = connections[HOST_SITE].wait_for_room
    interrupter.listen(lambda frame: _interrupt(worker, frame) if asked() else None)
    atexit.register(_after_the_jobs_own, worker, spare)
    serve = partial(_serve, started, worker, connections, slot[-REMAINS_SIZE:])
    if aside:
        _run_aside(serve, guard)
    else:
        trio.run(serve)
    connections[HOST_SITE].stop_using_threads()


def _interrupt(worker: Worker, frame: FrameType | None) -> None:
    """Handle the host's interrupt: stop the job, or Python's wait for its threads at exit."""
    worker.interrupter.start(0)
    if not worker.reported or worker.cancelled:
        return
    callers = [caller.f_code for caller, _ in traceback.walk_stack(frame)]
    # An interrupted `transmit` may hold the link's lock.
    if Connection.transmit.__code__ not in callers:
        worker.carrier.transmit(HOST_SITE, Noticed())
    if threading._shutdown.__code__ in callers:  # type: ignore[attr-defined]
        worker.cancelled, usual = True, sys.unraisablehook

        def explain(_: object) -> None:
            sys.unraisablehook = usual
            text = "a processor was cancelled as it exited, and did not wait for its threads"
            warnings.warn(text, RuntimeWarning, stacklevel=1)

        sys.unraisablehook = explain
        raise Interrupted


def _after_the_jobs_own(worker: Worker, spare: Callable[[], None]) -> None:
    """Free the job's copies of the script's globals, after its own exit handlers have run."""
    with keeping_files():
        worker.forget()
        gc.collect()
    keep_files_to_the_end()  # which another exit handler or a module may hold
    flush_output()
    if not worker.cancelled:
        spare()


async def _serve(
    started: Callable[[], None],
    worker: Worker,
    connections: dict[int, Connection],
    memory: memoryview,
) -> None:
    started()
    REMAINS.set(Remains(memory, connections[HOST_SITE].sent))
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
            await connection.sent()
        nursery.cancel_scope.cancel()


def _run_aside(
    serve: Callable[[], Awaitable[None]], guard: Callable[[], AbstractContextManager[None]]
) -> None:
    """Run the trio loop in another thread, while this one makes its plain calls."""
    main_thread = JobThread(threading.current_thread())

    async def lend_and_serve() -> None:
        MAIN_THREAD.set(main_thread)
        await serve()

    def loop() -> None:
        with guard():
            trio.run(lend_and_serve)
        main_thread.stop()

    start_quiet(threading.Thread(target=loop, name="csplink loop"))
    main_thread.serve()
