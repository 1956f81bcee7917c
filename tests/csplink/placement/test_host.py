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
    KILL,
    WINDOWS,
    alive,
    children,
    cpu_seconds,
    eventually,
    leaves,
    press_ctrl_c,
    python,
    start,
)
from marks import needs_mpi, needs_proc, needs_warm_process, not_on_windows
from placed import value

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink._placement.backends.processes.children import Children
from csplink.components import collect, emit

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
        os.kill(pids[0], KILL)
        _, errors = process.communicate(timeout=2)
    ending = f"exited with status {KILL}" if WINDOWS else "was killed by SIGKILL"
    assert f"(pid {pids[0]}) {ending}" in errors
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
        press_ctrl_c(process)
        _, errors = process.communicate(timeout=5)
    assert errors.rstrip().endswith("KeyboardInterrupt")
    assert "child.py" not in errors
    assert not any(map(alive, pids))


async def test_a_cancel_scope_ends_a_stuck_worker():
    async def announce_and_spin(out):
        await out.send(os.getpid())
        sum(range(10**13))

    c = Channel()
    with pytest.warns(RuntimeWarning, match="did not take the interrupt"):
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


@needs_proc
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


@pytest.mark.skipif(not WINDOWS, reason="counts Windows's handles")
async def test_placed_runs_leak_no_handles():
    from windows import handle_count

    await PLACED_PAR(PROCESSOR(value, 1))
    before = handle_count()
    for patience in [60] * 5 + [0.002] * 20:
        with trio.move_on_after(patience):
            c = Channel()
            await PLACED_PAR(PROCESSOR(emit, [1], c.writer), PROCESSOR(collect, c.reader))
    assert handle_count() - before < 10  # trio's idle threads have some, and a leak has 10 or more
    assert children(os.getpid()) == []


async def spin():
    sum(range(10**13))


async def parent():
    return os.getppid()


@pytest.fixture
async def server():
    """The pid of the warm process, which a test may stop."""
    [pid] = await PLACED_PAR(PROCESSOR(parent))
    yield pid
    os.kill(pid, signal.SIGCONT)


@pytest.fixture
def incomplete(monkeypatch):
    """Of each processor that is stopped, whether some of its frames may be missing."""
    found, stop = {}, Children.stop

    async def watched(self, peers):
        missing = await stop(self, peers)
        found.update({peer: peer in missing for peer in peers})
        return missing

    monkeypatch.setattr(Children, "stop", watched)
    return found


async def cancel_once_told(*processors, reader, then=lambda: None):
    with pytest.warns(RuntimeWarning, match="grace"):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(lambda: PLACED_PAR(*processors, grace=0.1))
            told = await reader.receive()
            then()
            nursery.cancel_scope.cancel()
    return told


async def tell_and_spin(out):
    await out.send(os.getpid())
    await spin()


async def test_a_processor_that_is_killed_while_it_computes_has_said_everything(incomplete):
    c = Channel()
    await cancel_once_told(PROCESSOR(tell_and_spin, c.writer), reader=c.reader)
    assert incomplete == {1: False}


@not_on_windows("no SIGSTOP")
async def test_a_processor_that_is_killed_with_a_backlog_is_known(incomplete):
    async def flood(deaf, out, ready):
        os.kill(await deaf.receive(), signal.SIGSTOP)
        await out.send(bytes(20_000_000))
        await tell_and_spin(ready)

    async def hold(deaf, _source):
        await tell_and_spin(deaf)

    deaf, big, ready = Channel(), Channel(buffer=1), Channel()
    await cancel_once_told(
        PROCESSOR(flood, deaf.reader, big.writer, ready.writer),
        PROCESSOR(hold, deaf.writer, big.reader),
        reader=ready.reader,
    )
    assert incomplete == {1: True, 2: False}


@needs_warm_process
async def test_a_processor_is_killed_though_the_warm_process_is_stopped(server, incomplete):
    c = Channel()
    pid = await cancel_once_told(
        PROCESSOR(tell_and_spin, c.writer),
        reader=c.reader,
        then=lambda: os.kill(server, signal.SIGSTOP),
    )
    eventually(lambda: not alive(pid), 2)
    assert incomplete == {1: False}


@pytest.mark.parametrize("count", [1, 320], ids=["one request", "more than its socket holds"])
@needs_warm_process
async def test_a_stopped_warm_process_holds_up_nothing(server, incomplete, tmp_path, count):
    async def touch(path):
        path.touch()

    os.kill(server, signal.SIGSTOP)
    with trio.fail_after(10), trio.move_on_after(0.05) as scope:
        await PLACED_PAR(*[PROCESSOR(touch, tmp_path / "ran")] * count)
    assert scope.cancelled_caught
    os.kill(server, signal.SIGCONT)
    assert await PLACED_PAR(PROCESSOR(parent)) == [server]
    assert incomplete == dict.fromkeys(range(1, count + 1), False)
    assert not (tmp_path / "ran").exists()


PRELUDE = """
import os, resource, signal, time, trio, csplink
from csplink import *

def limit(count, pid=0):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (count, hard))

def held(pid="self"):
    return len(os.listdir(f"/proc/{pid}/fd"))

async def parent():
    return os.getppid()

async def node(ins, outs):
    return sum((await PAR(*(e.receive() for e in ins), *(e.send(1) for e in outs)))[: len(ins)])

async def mesh(n):
    cs = {(i, j): Channel() for i in range(n) for j in range(i)}
    return await PLACED_PAR(*(
        PROCESSOR(
            node,
            [c.reader for (_, j), c in cs.items() if j == k],
            [c.writer for (i, _), c in cs.items() if i == k],
        )
        for k in range(n)
    ))
"""


def output_of(program):
    done = python("-c", PRELUDE + textwrap.dedent(program))
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("patience", [0, 60], ids=["before it is up", "when it is up"])
@needs_warm_process
def test_a_program_ends_though_its_warm_process_is_stopped(patience):
    pid = output_of(f"""
        async def main():
            with trio.move_on_after({patience} + 0.02):
                await PLACED_PAR(PROCESSOR(parent))
            from csplink._placement.backends.processes.launcher import _servers
            os.kill(pid := _servers[-1].process.pid, signal.SIGSTOP)
            with trio.move_on_after(0.02):
                await PLACED_PAR(PROCESSOR(parent))
            print(pid)
        csplink.run(main)
    """)
    assert not alive(int(pid))


@pytest.mark.parametrize("size", [1, 20_000_000])
@not_on_windows("no SIGPIPE")
def test_writing_to_a_finished_processor_raises_no_sigpipe(size):
    program = f"""
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        async def leave(ready, _source):
            await ready.send(None)
            time.sleep(0.05)
        async def main():
            ready, c = Channel(), Channel(buffer=2)
            async def write():
                await ready.reader.receive()
                c.writer.send_nowait(bytes({size}))
                time.sleep(0.3)  # so we do not hear that it has gone
                c.writer.send_nowait(b"")
            await PAR(PLACED_PAR(PROCESSOR(leave, ready.writer, c.reader)), write())
            print(len(await c.reader.receive()), len(await c.reader.receive()))
        csplink.run(main)
    """
    assert output_of(program) == f"{size} 0\n"


@needs_proc
def test_a_mesh_needs_descriptors_for_its_processors_and_not_for_its_links():
    assert output_of("limit(80); print(csplink.run(mesh, 16))") == f"{list(range(16))[::-1]}\n"


@needs_proc
def test_a_caller_that_runs_out_of_descriptors_says_what_to_do_and_leaks_none():
    program = """
        async def main():
            limit(64)
            await mesh(2)
            before, outcomes = held(), set()
            for room in range(20):
                spare = [os.dup(0) for _ in range(64 - (before - 1) - room)]
                try:
                    outcomes.add(await mesh(3) == [2, 1, 0] and "ran")
                except OSError as error:
                    outcomes.add("ulimit -n" in str(error) and "advised")
                for descriptor in spare:
                    os.close(descriptor)
                assert held() == before
            print(*sorted(outcomes))
        csplink.run(main)
    """
    assert output_of(program) == "advised ran\n"


@needs_proc
def test_a_warm_process_that_runs_out_of_descriptors_says_what_to_do_and_leaks_none():
    """With a little more room, it is the child that runs out."""
    program = """
        async def main():
            [server] = await PLACED_PAR(PROCESSOR(parent))
            await trio.sleep(0.1)
            before, outcomes = held(server), set()
            for room in range(1, 14):
                limit(before + room, server)
                try:
                    outcomes.add(await mesh(2) == [1, 0] and "ran")
                except* ProcessorLost as group:
                    outcomes |= {"ulimit -n" in str(e) and "advised" for e in group.exceptions}
            await trio.sleep(0.1)
            print(*sorted(outcomes), held(server) - before)
        csplink.run(main)
    """
    assert output_of(program) == "advised ran 0\n"


@needs_mpi
def test_a_killed_rank_ends_the_job():
    process, pids = stuck_program("await STOP", backend="mpi", ranks=3)
    with process:
        os.kill(pids[0], KILL)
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
@needs_proc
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
