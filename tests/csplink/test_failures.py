"""Failures of real OS processes and MPI ranks. The times are promises, not speeds."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time

import pytest
import trio
from helpers import (
    alive,
    children,
    cpu_seconds,
    eventually,
    leaves,
    needs_mpi,
    needs_proc,
    python,
    start,
)
from placed import value

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink.components import collect, emit

pytestmark = needs_proc

STUCK = """
import os, sys, time, trio, csplink
from csplink import *

async def stuck():
    os.write(1, b"%d\\n" % os.getpid())
    {body}

async def main():
    with trio.move_on_after({patience}):
        await PLACED_PAR(PROCESSOR(stuck), PROCESSOR(stuck), backend={backend!r})
    print("cancelled", flush=True)

csplink.run(main)
"""
HOLDS_THE_GIL = "sum(range(10**13))"


def stuck_program(body=HOLDS_THE_GIL, patience=1000, backend="processes", ranks=None):
    process = start("-c", STUCK.format(body=body, patience=patience, backend=backend), ranks=ranks)
    return process, [int(process.stdout.readline()) for _ in range(2)]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent("""
            import attrs, csplink, os
            from csplink import *
            print("started")

            @attrs.frozen
            class Note:
                pid: int

            async def far(out):
                await out.send(Note(os.getpid()))

            async def main():
                c = Channel(protocol=Note)
                match await PAR(c.reader.receive(), PLACED_PAR(PROCESSOR(far, c.writer))):
                    case Note(pid), _:
                        print(pid != os.getpid())

            csplink.run(main)
        """)
    )
    done = python(script)
    assert (done.stdout, done.stderr) == ("started\nTrue\n", "")


def test_a_killed_worker_is_named_and_the_others_end():
    process, pids = stuck_program()
    with process:
        os.kill(pids[0], signal.SIGKILL)
        _, errors = process.communicate(timeout=2)
    assert f"(pid {pids[0]}) was killed by SIGKILL" in errors
    assert "csplink.ProcessorLost: processor P" in errors
    assert not alive(pids[1])


@pytest.mark.parametrize("body", [HOLDS_THE_GIL, "await STOP"])
def test_no_worker_outlives_a_killed_parent(body):
    process, pids = stuck_program(body)
    with process:
        process.kill()
        eventually(lambda: not any(map(alive, pids)), 2)


def test_ctrl_c_ends_the_workers_and_only_the_parent_speaks():
    process, pids = stuck_program()
    with process:
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=5)
    assert errors.rstrip().endswith("KeyboardInterrupt")
    assert "child.py" not in errors
    assert not any(map(alive, pids))


async def test_a_cancel_scope_ends_a_stuck_worker():
    async def announce_and_spin(out):
        await out.send(os.getpid())
        sum(range(10**13))

    c = Channel()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(PLACED_PAR, PROCESSOR(announce_and_spin, c.writer))
        pid = await c.reader.receive()
        nursery.cancel_scope.cancel()
    assert not alive(pid)


async def test_a_send_to_a_worker_that_dies_is_said_to_be_in_doubt():
    async def die(reader):
        await csplink.TIMEOUT(0.05)
        os._exit(3)

    async def send():
        with (
            trio.CancelScope(shield=True),
            pytest.raises(csplink.ProcessorLost, match="may or may not"),
        ):
            await c.writer.send(1)

    c = Channel()
    with pytest.raises(ExceptionGroup) as caught:
        await PAR(PLACED_PAR(PROCESSOR(die, c.reader, name="frail")), send())
    (error,) = leaves(caught.value)
    assert str(error).startswith("processor frail")
    assert "exited with status 3" in str(error)


@pytest.mark.parametrize("buffer", [0, 4])
async def test_a_lost_reader_of_a_shared_end_takes_only_what_it_received(buffer):
    async def die(reader):
        await reader.receive()
        os._exit(3)

    async def place():
        with pytest.raises(ExceptionGroup) as caught:
            await PLACED_PAR(PROCESSOR(die, far))
        assert [type(error) for error in leaves(caught.value)] == [csplink.ProcessorLost]
        return await collect(near)

    c = Channel(shared=True, buffer=buffer)
    near, far = c.reader.split(2)
    assert (await PAR(emit(range(9), c.writer), place()))[1] == list(range(1, 9))


async def test_200_placed_runs_leak_nothing():
    """Most are cancelled while the worker starts, which is quick and the harder case."""

    def holdings():
        family = {child: children(child) for child in children(os.getpid())}
        return [sorted(os.listdir(f"/proc/{pid}/fd")) for pid in ("self", *family)], family

    await PLACED_PAR(PROCESSOR(value, 1))  # starts the warm process, which stays
    before = holdings()
    for number in range(200):
        a, b = Channel(), Channel()
        with trio.move_on_after(60 if number % 20 == 0 else 0.002) as scope:
            assert await PLACED_PAR(PROCESSOR(value, 1), PROCESSOR(trio.sleep, 0)) == [1, None]
            await PLACED_PAR(PROCESSOR(a.writer.aclose), PROCESSOR(b.reader.aclose))
        assert scope.cancelled_caught == bool(number % 20)
    assert holdings() == before


@needs_mpi
def test_a_killed_rank_ends_the_job():
    process, pids = stuck_program("await STOP", backend="mpi", ranks=3)
    with process:
        os.kill(pids[0], signal.SIGKILL)
        process.communicate(timeout=10)
    assert process.returncode != 0
    eventually(lambda: not alive(pids[1]), 2)


@needs_mpi
def test_a_stuck_rank_is_given_up_and_the_job_still_ends():
    process, pids = stuck_program(patience=3, backend="mpi", ranks=3)
    with process:
        output, _ = process.communicate(timeout=15)
    assert output.startswith("cancelled")
    eventually(lambda: not any(map(alive, pids)), 2)


@needs_mpi
def test_an_idle_rank_does_not_burn_a_core():
    process, pids = stuck_program("await TIMEOUT(2)", backend="mpi", ranks=3)
    with process:
        before = cpu_seconds(pids[0])
        time.sleep(1)
        assert cpu_seconds(pids[0]) - before < 0.3
        assert process.communicate(timeout=15) == ("cancelled\n", "")


@needs_mpi
def test_without_mpiexec_the_error_says_what_to_do():
    assert "mpiexec -n 4" in python("-c", "import csplink; csplink.processor_count('mpi')").stderr


def test_without_mpi4py_the_error_says_what_to_do():
    program = "import sys, csplink; sys.modules['mpi4py'] = None; csplink.processor_count('mpi')"
    assert "pip install mpi4py mpich" in python("-c", program).stderr


@needs_mpi
def test_another_mpi_s_launcher_is_an_error():
    program = "import csplink; csplink.processor_count('mpi')"
    done = python("-c", program, env={**os.environ, "OMPI_COMM_WORLD_SIZE": "2"})
    assert "started 2 ranks, but each finds itself alone" in done.stderr


@needs_mpi
@pytest.mark.skipif(not shutil.which("mpiexec.openmpi"), reason="Open MPI is not installed")
def test_under_open_mpi_ctrl_c_reaches_rank_0():
    program = STUCK.format(body="await STOP", patience=1000, backend="mpi")
    launcher = "mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n", "3"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    env = {**os.environ, "MPI4PY_LIBMPI": "libmpi.so.40"}
    with subprocess.Popen([*launcher, sys.executable, "-c", program], env=env, **pipes) as process:
        assert all(int(process.stdout.readline()) for _ in range(2))
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=15)[1]
