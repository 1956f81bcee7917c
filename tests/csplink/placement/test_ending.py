"""A processor lives and ends as a Python program does."""

import asyncio
import decimal
import gzip
import os
import signal
import threading
import time
import zipfile

import attrs
import pytest
import sniffio
import trio
from helpers import KILL, WINDOWS, alive, eventually, press_ctrl_c, python, start
from marks import not_on_windows
from places import backends, on_real_processors

from csplink import PLACED_PAR, PROCESSOR, Channel, ProcessorLost
from csplink._placement import cores, main_thread
from csplink._placement.main_thread import job_thread


async def plainly(function):
    return await main_thread.JOB_THREAD.get().call(function, lambda: None)


@on_real_processors
async def test_a_plain_function_has_the_main_thread_and_no_event_loop(backend):
    def job():
        try:
            library = sniffio.current_async_library()
        except sniffio.AsyncLibraryNotFoundError:
            library = None
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        trio.run(trio.sleep, 0)
        time.sleep(0.35)  # the watchdog looks meanwhile
        name = threading.current_thread().name
        return library, asyncio.run(asyncio.sleep(0, 7)), decimal.getcontext().prec, name

    with decimal.localcontext(prec=5):
        processor = attrs.evolve(PROCESSOR(plainly, job), wants_main_thread=True)
        results = await PLACED_PAR(processor, backend=backend)
    assert results == [(None, 7, 5, "MainThread")]


async def test_a_plain_function_is_waited_for_when_cancelled():
    release, ended = threading.Event(), []
    with trio.move_on_after(0.01) as scope, job_thread() as thread:
        await thread.call(lambda: ended.append(release.wait(5)), on_cancel=release.set)
    assert (scope.cancelled_caught, ended) == (True, [True])


async def test_a_plain_function_raises_its_own_error():
    with pytest.raises(ZeroDivisionError), job_thread():
        await plainly(lambda: 1 / 0)


def place(program, backend, folder, before="", after=""):
    """Run a script that places the `job` of *program*."""
    (folder / "script.py").write_text(
        f"import csplink\n{before}\ncsplink.processor_count({backend!r})\n{program}\n"
        "async def main():\n"
        f"    return await csplink.PLACED_PAR(csplink.PROCESSOR(job), backend={backend!r})\n"
        f"try:\n    csplink.run(main)\nexcept* ZeroDivisionError:\n    print('raised')\n{after}"
    )
    done = python("script.py", ranks=2 if backend == "mpi" else None, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


LEAVES_WORK = """
import atexit, concurrent.futures, functools, gzip, logging, sys, threading, time, zipfile
logging.basicConfig(stream=sys.stdout, format="logged %(message)s")

@functools.cache
def notes():
    return open("notes", "w")

def late():
    time.sleep(0.3)
    logging.warning("by a thread")

async def job():
    global kept
    notes().write("kept")
    kept = gzip.open("packed", "wt"), zipfile.ZipFile("archive", "w")
    kept[0].write("packed")
    kept[1].writestr("name", "archived")
    sys.pool = concurrent.futures.ThreadPoolExecutor()
    sys.pool.submit(int)
    threading.Thread(target=late).start()
    threading.Thread(target=time.sleep, args=[1000], daemon=True).start()
    atexit.register(print, "at exit")
    {}
"""


@backends("processes", "mpi")
@pytest.mark.parametrize("last_line", ["return", "1 / 0"])
def test_a_processor_ends_as_a_program_does(backend, last_line, tmp_path):
    done = place(LEAVES_WORK.format(last_line), backend, tmp_path, after="print('returned')")
    lines = done.stdout.splitlines()
    expected = ["logged by a thread", "at exit", *["raised"] * (last_line != "return"), "returned"]
    assert (sorted(lines), done.stderr) == (sorted(expected), "")
    assert backend == "mpi" or lines[-1] == "returned"
    assert (tmp_path / "notes").read_text() == "kept"
    assert gzip.decompress((tmp_path / "packed").read_bytes()) == b"packed"
    with zipfile.ZipFile(tmp_path / "archive") as archive:
        assert archive.read("name") == b"archived"


async def test_a_processor_can_be_cancelled_while_it_waits_for_its_threads():
    async def job(out):
        threading.Thread(target=time.sleep, args=[1000]).start()
        await out.send(os.getpid())

    c = Channel()
    with pytest.warns(RuntimeWarning, match="threads|cleaned up"):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(PLACED_PAR, PROCESSOR(job, c.writer))
            pid = await c.reader.receive()
            await trio.sleep(0.1)
            assert alive(pid)
            nursery.cancel_scope.cancel()
    assert not alive(pid)


async def test_a_processor_that_dies_at_its_end_is_lost():
    async def job():
        import atexit

        atexit.register(os._exit, 3)

    with pytest.RaisesGroup(pytest.RaisesExc(ProcessorLost, match="status 3")):
        await PLACED_PAR(PROCESSOR(job))


def test_coverage_sees_a_processor(tmp_path):
    coverage = pytest.importorskip("coverage")
    (tmp_path / "measured.py").write_text("async def job():\n    return 1\n")
    (tmp_path / "script.py").write_text(
        "from csplink import *\nimport csplink, measured\n"
        "csplink.run(PLACED_PAR, PROCESSOR(measured.job))"
    )
    (tmp_path / ".coveragerc").write_text("[run]\nsource = measured\npatch = subprocess\n")
    for step in ["run", "script.py"], ["combine"]:
        assert python("-m", "coverage", *step, cwd=tmp_path).returncode == 0
    (data := coverage.CoverageData(str(tmp_path / ".coverage"))).read()
    assert sorted(data.lines(str(tmp_path / "measured.py"))) == [1, 2]


SHARES = """
import multiprocessing, time
from multiprocessing.shared_memory import SharedMemory
del __file__  # or multiprocessing on Windows would run this script again for the manager
block = SharedMemory(create=True, size=1)
name, manager = block.name, multiprocessing.Manager()
seen = manager.list()

async def job():
    mine = SharedMemory(name)
    mine.buf[0] = 7
    seen.append("here")
"""


@backends("processes", "mpi")
def test_shared_memory_and_proxies_stay_the_callers(backend, tmp_path):
    after = "time.sleep(0.3); again = SharedMemory(name); print(again.buf[0], seen); block.unlink()"
    done = place(SHARES, backend, tmp_path, after=after)
    assert (done.stdout, done.stderr) == ("7 ['here']\n", "")


FORKS = """
import logging, multiprocessing, sys
logging.basicConfig(stream=sys.stdout, format="%(message)s")

async def job():
    child = multiprocessing.get_context("fork").Process(target=logging.warning, args=["child"])
    child.start()
    child.join()
    logging.warning("parent")
"""


@not_on_windows("no fork")
@backends("processes", "mpi")
def test_a_forked_child_logs_to_standard_error(backend, tmp_path):
    done = place(FORKS, backend, tmp_path)
    assert (done.stdout, done.stderr) == ("parent\n", "WARNING:root:child\n")


STARTS_TOOLS = """
import os, subprocess, sys, time, trio, csplink

SLEEP, QUIET = [sys.executable, "-S", "-c", "import time; time.sleep(30)"], subprocess.DEVNULL

async def job():
    tool = subprocess.Popen(SLEEP, start_new_session=True, stdout=QUIET, stderr=QUIET)
    leave = f"from subprocess import *; print(Popen({{SLEEP}}, stdout=DEVNULL, stderr=DEVNULL).pid)"
    orphan = subprocess.check_output([sys.executable, "-S", "-c", leave])
    print(tool.pid, int(orphan), flush=True)
    {}

csplink.run(csplink.PLACED_PAR, csplink.PROCESSOR(job))
"""


@pytest.mark.parametrize(
    ("then", "number"),
    [
        ("os._exit(0)", 0),
        ("time.sleep(30)", KILL),
        ("time.sleep(30)", signal.SIGINT),
        ("await trio.sleep(30)", signal.SIGINT),
    ],
)
def test_programs_end_with_a_processor_that_is_killed(then, number):
    with start("-c", STARTS_TOOLS.format(then)) as caller:
        first, second = map(int, caller.stdout.readline().split())
        if WINDOWS and number == signal.SIGINT:
            press_ctrl_c(caller)
        elif number:
            os.kill(caller.pid, number)
        caller.communicate(timeout=10)
    eventually(lambda: not alive(first) and not alive(second), 2)


def test_programs_outlive_a_processor_that_returns():
    pids = [int(pid) for pid in python("-c", STARTS_TOOLS.format("return")).stdout.split()]
    running = list(filter(alive, pids))
    for pid in running:
        os.kill(pid, KILL)
    assert len(running) == 2


@pytest.mark.parametrize(
    ("users", "expected"),
    [
        ({}, ["4", "4", "4"]),
        ({"MKL_NUM_THREADS": "7"}, ["4", "4", "7"]),
        ({"OMP_NUM_THREADS": "7"}, ["7", None, None]),
    ],
)
async def test_processors_share_the_cores(users, expected, monkeypatch):
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]

    async def look():
        return [os.environ.get(name) for name in names]

    for name in names:
        monkeypatch.delenv(name, raising=False)
    for name, count in users.items():
        monkeypatch.setenv(name, count)
    monkeypatch.setattr(cores, "allowed_cores", lambda: set(range(9)))
    monkeypatch.setattr(cores, "_quotas", lambda _: [])
    assert await PLACED_PAR(PROCESSOR(look), PROCESSOR(look)) == [expected] * 2


@backends("mpi")
def test_ranks_share_the_cores_though_numpy_came_first(backend, tmp_path, monkeypatch):
    pytest.importorskip("threadpoolctl")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    job = "async def job(): print(threadpoolctl.threadpool_info()[0]['num_threads'])"
    done = place(job, backend, tmp_path, before="import numpy, threadpoolctl")
    assert 1 <= int(done.stdout) <= max(1, os.cpu_count() // 2)


@pytest.mark.parametrize(
    ("groups", "files", "count"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/box", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 8),
    ],
)
def test_cores_are_counted_within_the_quota(groups, files, count, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.core_count(set(range(8)), tmp_path) == count
