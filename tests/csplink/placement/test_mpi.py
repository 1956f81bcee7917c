"""How an MPI job ends. Each test runs one of this file's programs as a script, under mpiexec."""

import contextlib
import ctypes
import io
import logging
import os
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import trio

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink._placement.backends.mpi.poller import Poller
from csplink._placement.backends.mpi.router import _MORE, Router
from csplink._placement.notices import Assignment, Output
from csplink.components import collect, emit, farm

if __name__ != "__main__":  # the ranks start sooner without pytest
    import pytest
    from helpers import python
    from marks import needs_mpi

    pytestmark = needs_mpi

    @pytest.fixture
    def launch(tmp_path):
        return lambda *args, ranks=2: python(__file__, *args, ranks=ranks, cwd=tmp_path)


async def work(how, out):
    await out.send("begun")
    if how == "finishes":
        async with trio.open_nursery() as nursery:
            nursery.start_soon(out.send, "more")  # to withdraw it takes the caller's answer
            await trio.sleep(0.01)
            time.sleep(0.5)  # past its grace
    elif how == "computes":
        while True:
            pass
    else:
        ctypes.PyDLL(None).sleep(60)  # it keeps the GIL


async def fail_beside(how):
    async def fail():
        await c.reader.receive()
        await trio.sleep(0.1)
        raise ZeroDivisionError

    c = Channel()
    await PAR(PLACED_PAR(PROCESSOR(work, how, c.writer), backend="mpi"), fail())


def handle_an_error(how, then=""):
    global results
    csplink.processor_count("mpi")
    results = Path("results.txt").open("w")  # noqa: SIM115 (it is left for Python to close)
    try:
        csplink.run(fail_beside, how)
    except* ZeroDivisionError:
        results.write("handled")
    if then == "finalize":
        sys.modules["mpi4py.MPI"].Finalize()


def test_a_handled_error_is_no_failure_though_a_job_outlasted_its_grace(launch, tmp_path):
    assert launch("handle_an_error", "finishes").returncode == 0
    assert (tmp_path / "results.txt").read_text() == "handled"


def test_a_job_that_computes_for_ever_ends_with_the_program(launch):
    assert launch("handle_an_error", "computes").returncode == 0


def test_a_job_that_computes_for_ever_does_not_hold_up_finalize(launch):
    assert launch("handle_an_error", "computes", "finalize").returncode == 0


def test_an_abort_comes_after_the_callers_files_are_closed(launch, tmp_path):
    assert launch("handle_an_error", "keeps the GIL").returncode != 0
    assert (tmp_path / "results.txt").read_text() == "handled"


async def fetch(values, buffer=0):
    c = Channel(buffer=buffer, shared=bool(buffer))
    far = PLACED_PAR(PROCESSOR(emit, values, c.writer), backend="mpi")
    return (await PAR(far, collect(c.reader)))[1]


def finalize():
    from mpi4py import MPI

    print(csplink.run(fetch, [1, 2]))
    MPI.Finalize()
    try:
        csplink.run(fetch, [3])
    except* RuntimeError as errors:
        print(errors.exceptions[0])


def test_a_script_may_end_with_finalize_and_cannot_place_after_it(launch):
    done = launch("finalize")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith('[1, 2]\nthe "mpi" backend cannot be used after MPI.Finalize()')


def two_threads():
    def place(letter):
        together.wait()
        return [csplink.run(fetch, letter * 3, buffer) for buffer in (0, 2, 0, 2)]

    together = threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        print(list(pool.map(place, "ab")))


def test_two_threads_place_at_once(launch):
    done = launch("two_threads")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == f"{[[['a'] * 3] * 4, [['b'] * 3] * 4]}\n"


def stop_a_rank():
    """Rank 1 is busy while a job, a large frame and `Abandon` come, and has sent half a frame."""
    from mpi4py import MPI

    router, heard = Router(MPI), []
    poller = Poller(router)
    site = SimpleNamespace(number=router.rank, deliver=lambda _, frame: heard.append(frame))
    poller.add(0, site)
    if router.rank == 0:
        site.carrier.transmit(1, Assignment({}, "", b"", b"", b"", False, {}, frozenset(), False))
        site.carrier.transmit(1, Output("", bytes(1 << 23)))
        missing = trio.run(site.carrier.stop, [1])
        MPI.COMM_WORLD.Barrier()
        print(missing, MPI.COMM_WORLD.recv(source=1))
    else:
        router._send(0, [b"\1"], last_tag=_MORE)
        MPI.COMM_WORLD.Barrier()
        while len(heard) < 3:
            site.carrier.poll()
        MPI.COMM_WORLD.send([type(frame).__name__ for frame in heard], 0)


def test_abandon_overtakes_and_a_frame_in_part_counts_as_missing(launch):
    assert launch("stop_a_rank").stdout == "[1] ['Abandon', 'Assignment', 'Output']\n"


def deadlock_on_a_slow_machine():
    time.thread_time = time.monotonic  # so an idle rank seems to compute
    placed = PLACED_PAR(PROCESSOR(trio.sleep_forever), backend="mpi")
    try:
        csplink.run(PAR, placed)
    except csplink.Deadlock:
        print("found")


def test_a_deadlock_is_found_however_slowly_a_rank_polls(launch):
    assert launch("deadlock_on_a_slow_machine").stdout == "found\n"


async def farmed(function, backend):
    a, b = Channel(), Channel()
    pool = farm(function, a.reader, b.writer, backend=backend, workers=1)
    return (await PAR(emit([0], a.writer), pool, collect(b.reader)))[2]


def wait_for(path):
    while not path.exists():
        time.sleep(0.01)


def beside_a_newcomer(job, backend):
    """*job* is given two steps: while another processor is unpickled, and once that has begun."""
    here = Path.cwd()

    def arrive():
        (here / "loading").touch()
        wait_for(here / "seen")

    class Slow:
        def __reduce__(self):
            return arrive, ()

    async def newcomer(_):
        (here / "loaded").touch()

    def steps():
        (here / "begun").touch()
        wait_for(here / "loading")
        yield
        (here / "seen").touch()
        wait_for(here / "loaded")
        yield

    async def later():
        await trio.to_thread.run_sync(wait_for, here / "begun")
        await PLACED_PAR(PROCESSOR(newcomer, Slow()), backend="mpi")

    if backend == "plain":
        print([job(range(2))])
    else:
        print(csplink.run(PAR, farmed(lambda _: job(steps()), "mpi"), later())[0])


def keep_settings(backend):
    def job(steps):
        os.environ["STAGE"] = "job's"
        with contextlib.chdir(os.sep):
            return [(os.getcwd(), os.environ["STAGE"]) for _ in steps]

    if backend == "mpi":
        csplink.processor_count("mpi")
    os.environ["STAGE"] = "caller's"
    beside_a_newcomer(job, backend)


def test_a_processor_that_starts_leaves_a_running_job_alone(launch):
    plain, placed = launch("keep_settings", "plain", ranks=None), launch("keep_settings", "mpi")
    assert (placed.returncode, placed.stdout) == (0, plain.stdout)


def keep_output(backend):
    def job(steps):
        log, own = logging.getLogger("job"), io.StringIO()
        log.setLevel(logging.INFO)
        log.addHandler(logging.StreamHandler(own))
        log.addFilter(lambda record: record.msg != "dropped")
        with contextlib.redirect_stdout(own), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in steps:
                log.info("kept")
                log.info("dropped")
                print("printed")
                warnings.warn("warned", stacklevel=1)
        return own.getvalue(), len(caught)

    logging.basicConfig(stream=sys.stdout)
    logging.getLogger("job")
    beside_a_newcomer(job, backend)


def test_a_processor_that_starts_leaves_a_running_jobs_output_alone(launch):
    plain, placed = launch("keep_output", "plain", ranks=None), launch("keep_output", "mpi")
    assert (placed.returncode, placed.stdout) == (0, plain.stdout)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
