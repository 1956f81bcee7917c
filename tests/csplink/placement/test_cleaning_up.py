"""A cancelled processor cleans up, and one that cannot is never stopped in silence."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import time
import warnings

import pytest
import trio
from helpers import WINDOWS, children, eventually, leaves, press_ctrl_c, python, start
from marks import needs_mpi, needs_proc, not_on_windows
from places import backends, everywhere, on, on_real_processors

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink.components import collect, emit, farm

SLOW = 0.35  # seconds: longer than a processor has to notice its cancellation


async def cancel(function, *args, **options):
    """Cancel *function* once it has sent on its first argument. Return the warnings' texts."""
    ready = Channel(buffer=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        async with trio.open_nursery() as nursery:
            processor = PROCESSOR(function, ready.writer, *args)
            nursery.start_soon(lambda: PLACED_PAR(processor, **options))
            await ready.reader.receive()
            nursery.cancel_scope.cancel()
    return [str(warning.message) for warning in caught]


def spin():
    while True:
        pass


async def farmed(function, jobs, **options):
    a, b = Channel(), Channel()
    pool = farm(function, a.reader, b.writer, **options)
    return (await PAR(emit(jobs, a.writer), pool, collect(b.reader)))[2]


@pytest.mark.parametrize(
    ("grace", "error"), [(-1, ValueError), (math.nan, ValueError), ("1", TypeError)]
)
async def test_grace_is_a_number_of_seconds(grace, error):
    with pytest.raises(error, match="grace"):
        await PLACED_PAR(grace=grace)


async def flush(ready, out, seconds):
    try:
        await ready.send(None)
        await trio.sleep_forever()
    finally:
        with trio.CancelScope(shield=True):
            await trio.sleep(seconds)
            await out.send("flushed")


@everywhere
async def test_a_shielded_clean_up_finishes(backend):
    out = Channel(buffer=1)
    assert await cancel(flush, out.writer, SLOW, backend=backend) == []
    assert out.reader.receive_nowait() == "flushed"


@everywhere
async def test_a_clean_up_ends_with_its_grace_and_a_warning(backend):
    out = Channel(buffer=1)
    (text,) = await cancel(flush, out.writer, 30, backend=backend, grace=0.1)
    assert "P0" in text
    assert "grace of 0.1 s" in text
    with pytest.raises(trio.WouldBlock):
        out.reader.receive_nowait()


@on_real_processors
async def test_each_task_that_computes_is_interrupted_and_cleans_up(backend, tmp_path):
    async def compute(path):
        try:
            spin()
        except KeyboardInterrupt:
            path.touch()

    async def job(ready):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(compute, tmp_path / "child")
            ready.send_nowait(None)
            try:
                spin()
            finally:
                time.sleep(SLOW)
                (tmp_path / "parent").touch()

    assert await cancel(job, backend=backend) == []
    assert sorted(path.name for path in tmp_path.iterdir()) == ["child", "parent"]


@on_real_processors
@pytest.mark.parametrize("where", ["finally", "except", "exit", "shield"])
async def test_a_clean_up_that_began_before_the_cancellation_finishes(backend, where, tmp_path):
    def save(ready):
        ready.send_nowait(None)
        time.sleep(SLOW)
        (tmp_path / "saved").touch()

    async def job(ready):
        if where == "finally":
            try:
                await trio.sleep(0)
            finally:
                save(ready)
        elif where == "except":
            try:
                raise trio.EndOfChannel
            except trio.EndOfChannel:
                save(ready)
                raise
        elif where == "exit":
            with contextlib.ExitStack() as stack:
                stack.callback(save, ready)
        else:
            with trio.CancelScope(shield=True):
                save(ready)
        spin()

    assert await cancel(job, backend=backend) == []
    assert (tmp_path / "saved").exists()


@pytest.mark.parametrize("doing", ["compute", "receive"])
async def test_a_clean_up_may_be_one_long_call_and_python_then_exits(doing, tmp_path):
    async def job(ready, source):
        import atexit
        import ctypes

        sys.log = (tmp_path / "log").open("w")
        atexit.register(sys.log.write, "at exit")
        try:
            ready.send_nowait(None)
            time.sleep(60) if doing == "compute" else await source.receive()
        finally:  # these keep the GIL, and a signal would end the second early
            left = (
                ctypes.PyDLL("kernel32").Sleep(1400)
                if WINDOWS
                else ctypes.PyDLL(None).usleep(1_400_000)
            )
            sys.log.write("cut " if left and not WINDOWS else "slept ")

    assert await cancel(job, Channel().reader) == []
    assert (tmp_path / "log").read_text() == "slept at exit"


@on_real_processors
async def test_an_error_of_an_interrupted_clean_up_is_raised(backend):
    async def job(ready):
        try:
            ready.send_nowait(None)
            spin()
        finally:
            raise OSError("disk full")

    with pytest.raises(ExceptionGroup) as caught:
        await cancel(job, backend=backend)
    assert [str(error) for error in leaves(caught.value)] == ["disk full"]


@on_real_processors
@pytest.mark.parametrize("hang", ["sleep", "trio"])
async def test_a_job_is_interrupted_when_another_fails(backend, hang, tmp_path):
    def work():
        try:
            (tmp_path / "lock").touch()
            time.sleep(60)
        finally:
            time.sleep(SLOW)
            (tmp_path / "lock").unlink()

    async def work_in_trio():
        try:
            (tmp_path / "lock").touch()
            await trio.sleep(60)
        finally:
            with trio.CancelScope(shield=True):
                await trio.sleep(SLOW)
            (tmp_path / "lock").unlink()

    def job(number):
        if number:
            return work() if hang == "sleep" else trio.run(work_in_trio)
        eventually((tmp_path / "lock").exists)
        raise ZeroDivisionError

    with pytest.raises(ExceptionGroup) as caught:
        await farmed(job, range(2), workers=2, backend=backend)
    assert [type(error) for error in leaves(caught.value)] == [ZeroDivisionError]
    assert not (tmp_path / "lock").exists()


@on("simulated", "processes", "mpi")
async def test_a_nested_processor_is_waited_for(backend):
    async def outer(ready, out):
        await PLACED_PAR(PROCESSOR(flush, ready, out, SLOW))

    out = Channel(buffer=1)
    assert await cancel(outer, out.writer, backend=backend) == []
    assert out.reader.receive_nowait() == "flushed"


IMPORTED = """
import pathlib, time
if (here := pathlib.Path(__file__).parent).joinpath("armed").exists():
    (here / "importing").touch()
    time.sleep({})
async def job():
    (here / "begun").touch()
"""


@pytest.mark.parametrize("seconds", [0.15, 60])
async def test_a_processor_cancelled_as_it_imports_never_begins(seconds, tmp_path, monkeypatch):
    (tmp_path / "slow_import.py").write_text(IMPORTED.format(seconds))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "slow_import", raising=False)
    job = __import__("slow_import").job
    (tmp_path / "armed").touch()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(PLACED_PAR, PROCESSOR(job))
        while not (tmp_path / "importing").exists():
            await trio.sleep(0.002)
        nursery.cancel_scope.cancel()
    assert not (tmp_path / "begun").exists()


STUBBORN = """
import os, signal, sys, time, trio, csplink
from csplink import *

async def job(ready):
    try:
        await ready.send(None)
        await STOP
    finally:
        print("cleaning", flush=True)
        with trio.CancelScope(shield=True):
            {}

async def main():
    ready = Channel()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: PLACED_PAR(PROCESSOR(job, ready.writer), backend=sys.argv[1]))
        await ready.reader.receive()
        print("ready", flush=True)
        {}

{}.run(main)
"""


@pytest.mark.parametrize("runner", ["csplink", "trio"])
def test_a_second_ctrl_c_ends_a_clean_up(runner):
    with start("-c", STUBBORN.format("sum(range(10**13))", "", runner), "processes") as caller:
        try:
            for line in "ready\n", "cleaning\n":
                assert caller.stdout.readline() == line
                press_ctrl_c(caller)
            _, errors = caller.communicate(timeout=5)
        finally:
            caller.kill()
    assert "P0 was stopped before it had cleaned up, since Ctrl-C was pressed twice" in errors


def test_a_first_ctrl_c_does_not():
    cleanup, then = (
        f"time.sleep({8 if WINDOWS else 1}); print('clean')",
        "nursery.cancel_scope.cancel()",
    )
    with start("-c", STUBBORN.format(cleanup, then, "csplink"), "processes") as caller:
        assert [caller.stdout.readline() for _ in range(2)] == ["ready\n", "cleaning\n"]
        press_ctrl_c(caller)
        output, errors = caller.communicate(timeout=20)
    assert (output, "KeyboardInterrupt" in errors) == ("clean\n", True)


@backends("processes", "mpi")
@pytest.mark.parametrize("then", ["nursery.cancel_scope.cancel()", ""])
def test_a_deadlocked_clean_up_is_reported(backend, then):
    program = STUBBORN.format("await ready.send(None)", then, "csplink")
    done = python("-c", program, backend, ranks=2 if backend == "mpi" else None)
    assert "csplink.Deadlock" in done.stderr
    assert "since its clean-up was deadlocked" in done.stderr


SERVICE = """
import signal, sys, time, trio, csplink
from csplink import *
from csplink.components import collect, farm

async def front(out):
    with out, trio.open_signal_receiver(signal.SIGTERM) as signals:
        await out.send(-1)
        await anext(signals)
        await trio.sleep(0.6)
        await out.send(-2)

async def back(source):
    await source.receive()
    print("ready", flush=True)
    print(await collect(source))

csplink.processor_count(sys.argv[1])
a, b, c = Channel(), Channel(buffer=2, shared=True), Channel()
pool = farm(abs, a.reader, b.writer, workers=1, backend=sys.argv[1])
csplink.run(PAR, front(a.writer), pool, PLACED_PAR(PROCESSOR(back, b.reader), backend=sys.argv[1]))
"""


@not_on_windows("no process groups")
@backends("processes", "mpi")
def test_a_program_that_handles_sigterm_drains_when_its_group_gets_one(backend):
    with start("-c", SERVICE, backend, ranks=2 if backend == "mpi" else None) as caller:
        assert caller.stdout.readline() == "ready\n"
        os.killpg(caller.pid, signal.SIGTERM)
        output, errors = caller.communicate(timeout=10)
    assert (output.splitlines()[-1], errors) == ("[2]", "")


@not_on_windows("no SIGTERM")
async def test_sigterm_still_kills_a_lone_processor_and_its_forks():
    async def job():
        import multiprocessing

        warnings.filterwarnings("ignore", ".* is multi-threaded")
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[30])
        child.start()
        child.terminate()
        child.join()
        assert child.exitcode == -signal.SIGTERM
        signal.raise_signal(signal.SIGTERM)

    with pytest.RaisesGroup(pytest.RaisesExc(csplink.ProcessorLost, match="SIGTERM")):
        await PLACED_PAR(PROCESSOR(job))


@needs_proc
async def test_orphans_are_reaped_and_a_jobs_own_children_are_not():
    async def job():
        own = subprocess.Popen(["sh", "-c", "exit 7"])
        orphan = int(subprocess.check_output("true & echo $!", shell=True))
        eventually(lambda: not os.path.exists(f"/proc/{orphan}"), 5)
        return children(os.getpid()) == [own.pid], own.wait()

    assert await PLACED_PAR(PROCESSOR(job)) == [(True, 7)]


@needs_proc
async def test_a_cancelled_processor_takes_only_its_own_orphans_with_it():
    async def leave(out, go):
        await out.send(int(subprocess.check_output("sleep 30 >&- & echo $!", shell=True)))
        await go.receive()

    async def orphan_of(nursery):
        out, go = Channel(), Channel()
        nursery.start_soon(PLACED_PAR, PROCESSOR(leave, out.writer, go.reader))
        return await out.reader.receive()

    async with trio.open_nursery() as outer:
        kept = await orphan_of(outer)
        async with trio.open_nursery() as inner:
            doomed = await orphan_of(inner)
            inner.cancel_scope.cancel()
        assert [os.path.exists(f"/proc/{pid}") for pid in (kept, doomed)] == [True, False]
        outer.cancel_scope.cancel()
    assert not os.path.exists(f"/proc/{kept}")


RANKS = """
import random, time, csplink
from csplink import *
from csplink.components import collect, emit, farm
SEEN = []

async def count():
    SEEN.append(None)
    return len(SEEN)

def draw(seed):
    random.seed(seed)
    time.sleep(0.01)
    return random.random()

async def main():
    print([await PLACED_PAR(*[PROCESSOR(count)] * 2, backend="mpi") for _ in range(2)], SEEN)
    a, b = Channel(), Channel()
    pool = farm(draw, a.reader, b.writer, workers=4, backend="mpi")
    *_, drawn = await PAR(emit(range(20), a.writer), pool, collect(b.reader))
    print(drawn == [random.Random(seed).random() for seed in range(20)])

csplink.run(main)
"""


@needs_mpi
def test_rank_0_has_copies_and_a_rank_runs_one_job_at_a_time():
    done = python("-c", RANKS, ranks=2)
    assert (done.stdout, done.stderr) == ("[[1, 1], [1, 1]] []\nTrue\n", "")
