"""The ``mpi`` backend: rank 0 runs the program, and the other ranks serve it.

`router` carries frames between ranks, and `poller` hands them to the sites of a trio loop.
"""

import atexit
import contextvars
import ctypes
import functools
import gc
import importlib
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import sniffio
import trio

from ...._copying.copier import Copier
from ...._copying.definitions import REGISTRY, Registry
from ...._core.marks import start_quiet
from ...._diagnosis.outside import programs_handlers
from ...._diagnosis.watchdog import Watchdog
from ... import interrupter
from ...cores import allowed_cores, given, thread_limits
from ...host import Helper, Host
from ...inherited.forwarding import Listener
from ...main_thread import MAIN_THREAD, JobThread
from ...site import Site
from ...wiring import BUFFER_SERVER
from ...worker import Worker
from ..signals import GROUP_SIGNALS, default_in_forks, leave_to_the_caller
from .ending import end_program
from .poller import Poller, serve_worker
from .router import Router

_LISTEN = 0.1  # seconds between looks for its dismissal, on a rank that is computing
_ABANDONED = 1.0  # seconds that a dismissed rank waits for threads, if some may never end
_LAUNCHED = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_FINALISED = 'the "mpi" backend cannot be used after MPI.Finalize(), or the end of the program'
_POLLER = trio.lowlevel.RunVar[Poller | None]("csplink MPI poller", None)


def _serve_until_dismissed(router: Router) -> NoReturn:
    """Never return to the program: its other processes must run on rank 0 alone."""
    poller = Poller(router)
    router.default_inbox = poller.inbox

    async def serve() -> None:
        trio.lowlevel.current_task().name = "<rank>"
        MAIN_THREAD.set(main_thread)
        trio.lowlevel.spawn_system_task(Watchdog.of_loop().patrol, name="<watchdog>")
        async with trio.open_nursery() as nursery:
            await poller.run(nursery)

    def or_abort(function: Callable[..., object], *args: object) -> None:
        try:
            function(*args)
        except BaseException:
            traceback.print_exc()
            router.comm.Abort(1)

    def listen() -> None:
        """Poll for `Cancel` and dismissal here, since a computing processor blocks the loop."""
        while not router.ending:
            thread.join(_LISTEN)
            router.collect()
            poller.overhear()
        thread.join(_LISTEN)
        if not main_thread.stop():
            _exit(router, _program | {thread}, patient=False)

    _leave_trio()
    gc.freeze()  # sets the script's objects apart: see `script_state`
    if threading.current_thread() is threading.main_thread():
        interrupter.listen()
    main_thread = JobThread(threading.current_thread())
    thread = threading.Thread(target=or_abort, args=[trio.run, serve])
    thread.start()
    start_quiet(threading.Thread(target=listen, name="csplink rank", daemon=True))
    or_abort(main_thread.serve)  # an error must not unwind the script's `with` blocks
    # The program's other threads may wait for this one, and an executor's exit for them.
    alone = len(_joiners) == 1 and threading.current_thread() is threading.main_thread()
    _exit(router, _program | {thread}, patient=alone and not poller.has_abandoned_work())


def _leave_trio() -> None:
    """Clear this thread's trio state, so that it can start new runs. The old never resumes."""
    vars(trio._core._run.GLOBAL_RUN_CONTEXT).clear()
    sniffio.thread_local.name = None
    sys.set_asyncgen_hooks(None, None)
    if threading.current_thread() is threading.main_thread():
        signal.set_wakeup_fd(-1)


def _exit(router: Router, spared: set[threading.Thread], patient: bool) -> NoReturn:
    try:
        end_program(spared, None if patient else _ABANDONED)
    except BaseException:
        traceback.print_exc()
    router.leave()
    router.mpi.Finalize()
    # C's exit, so that the library's own exit handlers run: MPICH takes leave of mpiexec in one.
    ctypes.PyDLL(None).exit(0)
    raise AssertionError("exit returned")


def _route_ctrl_c(rank: int) -> None:
    """Open MPI's mpiexec passes Ctrl-C on as SIGTERM, and kills what is left a second later."""
    if rank:
        leave_to_the_caller(signal.SIGINT)
        # The script's handlers are rank 0's to run. Here they would act on stale copies.
        for number in {signal.SIGTERM, *(programs_handlers().keys() & GROUP_SIGNALS)}:
            leave_to_the_caller(number)
            default_in_forks(number)
    elif (
        "OMPI_COMM_WORLD_SIZE" in os.environ and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    ):
        signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))


def _share_cores(router: Router) -> None:
    """Divide a machine's cores among its ranks' thread pools. Rank 0 keeps its own settings."""
    neighbours = router.comm.Split_type(router.mpi.COMM_TYPE_SHARED)
    cores = neighbours.allgather(allowed_cores())
    neighbours.Free()
    limits = thread_limits(len(cores), set().union(*cores)) if router.rank else {}
    os.environ.update(limits)
    if limits and "numpy" in sys.modules:  # its library has read the variables already
        with suppress(ImportError):
            pools = importlib.import_module("threadpoolctl").ThreadpoolController()
            for pool in pools.lib_controllers:
                name = "OMP" if pool.user_api == "openmp" else pool.internal_api.upper()
                if count := limits.get(f"{name}_NUM_THREADS"):
                    pool.set_num_threads(min(int(count), pool.num_threads))
    given.update(limits)


def _handle_late_output(router: Router) -> None:
    listener = Listener(Copier(None))
    while router.late_output:
        site, output = router.late_output.popleft()
        try:
            listener.handle(site, output.kind, output.data)
        except Exception:
            traceback.print_exc()
    listener.finish()


def _dismiss_at_the_end(router: Router) -> None:
    """Dismiss the other ranks when rank 0 exits, or the program calls `MPI.Finalize`."""
    from mpi4py.run import set_abort_status

    def dismiss() -> bool:
        answered = router.dismiss()
        _handle_late_output(router)
        return answered

    def at_exit() -> None:
        if not dismiss():
            set_abort_status(1)  # mpi4py aborts once Python has ended, and has closed its files

    atexit.register(at_exit)  # mpi4py finalises later than this
    # The first thing that MPI_Finalize does is to delete the attributes of MPI_COMM_SELF.
    key = router.mpi.Comm.Create_keyval(delete_fn=lambda *_: dismiss())
    router.mpi.COMM_SELF.Set_attr(key, None)


@functools.cache
def _open_router() -> Router:
    try:
        with warnings.catch_warnings():  # about a wrong mpiexec; see the error below
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RuntimeError(
            'the "mpi" backend needs mpi4py and an MPI library;'
            ' run pip install ".[mpi]" in the csplink checkout, or pip install mpi4py mpich'
        ) from error
    if MPI.Is_finalized():
        raise RuntimeError(_FINALISED)
    launched = next((int(os.environ[name]) for name in _SIZES if name in os.environ), 1)
    if MPI.COMM_WORLD.Get_size() == 1 < launched:
        raise RuntimeError(
            f"mpiexec started {launched} ranks, but each finds itself alone: mpi4py has loaded"
            f" {MPI.get_vendor()[0]}, so start the program with the mpiexec of that MPI"
        )
    if MPI.COMM_WORLD.Get_size() == 1 and not any(name in os.environ for name in _LAUNCHED):
        raise RuntimeError(
            'the "mpi" backend needs its ranks; start the program as mpiexec -n 4 PROGRAM'
            " (pip install mpich brings mpiexec)"
        )
    if MPI.Query_thread() < MPI.THREAD_SERIALIZED:
        raise RuntimeError('the "mpi" backend needs MPI_THREAD_SERIALIZED or better')
    router = Router(MPI)
    _share_cores(router)
    if threading.current_thread() is threading.main_thread():
        _route_ctrl_c(router.rank)
    if router.rank == 0:
        _dismiss_at_the_end(router)
    return router


_joining = threading.Lock()
_program: set[threading.Thread] = set()  # on a serving rank: the threads from before it served
_joiners: set[threading.Thread] = set()  # those of them that have come to `join`


def join() -> Router:
    """Return on rank 0. On any other rank, serve until rank 0 exits, and exit."""
    with _joining:
        router = _open_router()
        if router.rank and (not _program or threading.current_thread() in _program):
            _joiners.add(threading.current_thread())
        if first := router.rank > 0 and not _program:
            _program.update([threading.current_thread(), *threading.enumerate()])
    if first:
        _serve_until_dismissed(router)
    if threading.current_thread() in _program:
        threading.Event().wait()  # another of the program's threads came first, and serves
    if router.rank:
        raise RuntimeError('only rank 0 can place processors with the "mpi" backend')
    if router.dismissed:
        raise RuntimeError(_FINALISED)
    return router


async def _serve_buffers(poller: Poller, placement: int) -> None:
    """The buffer server has a trio loop in a thread of its own, so the caller's can be busy."""
    poller.add(placement, server := Worker(BUFFER_SERVER, in_caller=True))
    trio.lowlevel.spawn_system_task(Watchdog.of_loop().patrol, name="<watchdog>")
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(poller.run)
            await server.serve()
            nursery.cancel_scope.cancel()
    finally:
        poller.remove(placement, server)


def _worker_on_rank_0(site: int) -> Worker:
    """Make a worker that shares the caller's modules, but copies the script's definitions."""
    REGISTRY.set(Registry())
    return Worker(site, in_caller=True)


async def run(host: Host) -> None:
    router = join()
    if (poller := _POLLER.get()) is None:
        _POLLER.set(poller := Poller(router))
    placement = next(router.placements)
    host.send_settings(router.environment, {})
    here = [site for site in host.workers if site > 0 and router.rank_of(site) == 0]
    workers = [contextvars.copy_context().run(_worker_on_rank_0, site) for site in here]
    sites: list[Site] = [host, *workers]
    host.quiescence.nearby.update(zip(here, workers, strict=True))
    for site in sites:
        poller.add(placement, site)
    helpers: list[Helper] = [poller.run, *(functools.partial(serve_worker, one) for one in workers)]
    if BUFFER_SERVER in host.workers:
        servers_poller = Poller(router)
        router.inboxes[placement, BUFFER_SERVER] = servers_poller.inbox  # frames may come first
        serve = functools.partial(trio.run, _serve_buffers, servers_poller, placement)
        start_quiet(threading.Thread(target=serve, name="csplink buffer server", daemon=True))
    try:
        for number in host.unfinished:
            host.expect(number)
        await host.supervise(helpers)
    finally:
        for site in sites:
            poller.remove(placement, site)
        _handle_late_output(router)
