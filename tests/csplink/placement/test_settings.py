"""A processor behaves like the program that started it."""

import os
import subprocess
import sys

import pytest
from helpers import KILL, alive, eventually, press_ctrl_c, python, start
from marks import needs_mpi, needs_warm_process

import csplink
from csplink import PLACED_PAR, PROCESSOR

BUFFERED = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}


def test_the_interpreter_s_options_carry_over():
    program = """
import sys, csplink
def state():
    return [*sys.flags], sys.warnoptions, sys._xoptions, sys.stdout.write_through, sys.argv
async def far(): return state()
print(csplink.run(csplink.PLACED_PAR, csplink.PROCESSOR(far)) == [state()])
"""
    flags = "-OO", "-u", "-W", "error::RuntimeWarning", "-X", "utf8", "-X", "mine=1", "-X", "dev"
    done = python(*flags, "-c", program, "input.csv", env=BUFFERED)
    assert (done.stderr, done.stdout) == ("", "True\n")


async def test_processors_agree_on_hashes_even_those_of_a_processor():
    async def text_hash():
        return hash("text")

    async def nested():
        return hash("text"), *await PLACED_PAR(PROCESSOR(text_hash))

    first, second, inner = await PLACED_PAR(*map(PROCESSOR, [text_hash, text_hash, nested]))
    assert {second, *inner} == {first}


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=needs_mpi)])
def test_what_a_killed_processor_printed_is_kept_in_order(ranks):
    program = f"""
import csplink, time, trio
backend = {"mpi" if ranks else "processes"!r}
csplink.processor_count(backend)
async def busy(ready):
    print("a line")
    print("half a line", end="")
    await ready.send(None)
    sum(range(10**13))
async def main():
    c = csplink.Channel()
    async with trio.open_nursery() as nursery:
        far = csplink.PROCESSOR(busy, c.writer)
        nursery.start_soon(lambda: csplink.PLACED_PAR(far, backend=backend))
        await c.reader.receive()
        nursery.cancel_scope.cancel()
print("first")
csplink.run(main)
"""
    assert python("-c", program, env=BUFFERED, ranks=ranks).stdout.startswith(
        "first\na line\nhalf a line"
    )


def test_ctrl_c_stops_a_program_that_a_processor_started():
    program = """
import csplink, subprocess, sys
async def convert():
    sleep = [sys.executable, "-S", "-c", "import time; time.sleep(60)"]
    tool = subprocess.Popen(sleep, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    print(tool.pid, flush=True)
    tool.wait()
csplink.run(csplink.PLACED_PAR, csplink.PROCESSOR(convert))
"""
    with start("-c", program) as process:
        tool = int(process.stdout.readline())
        press_ctrl_c(process)
        process.communicate(timeout=10)
    eventually(lambda: not alive(tool), 5)


@pytest.mark.parametrize("namesake", ["other", "other/tests"])
def test_a_test_module_under_importlib_can_place(tmp_path, monkeypatch, namesake):
    (tmp_path / namesake).mkdir(parents=True)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "other"), prepend=os.pathsep)
    (tmp_path / "tests").mkdir()
    (tmp_path / "pytest.ini").write_text("[pytest]\n")
    (tmp_path / "tests/test_net.py").write_text(
        "import csplink\n"
        "async def double(x): return 2 * x\n"
        "def test_it():\n"
        "    assert csplink.run(csplink.PLACED_PAR, csplink.PROCESSOR(double, 2)) == [4]\n"
    )
    command = [sys.executable, "-P", "-m", "pytest", "-q", "--import-mode=importlib"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert "1 passed" in done.stdout


async def parent():
    return os.getppid()


@needs_warm_process
def test_one_warm_process_serves_again_and_is_replaced_if_it_dies():
    (server,) = csplink.run(PLACED_PAR, PROCESSOR(parent))
    assert csplink.run(PLACED_PAR, PROCESSOR(parent)) == [server]
    os.kill(server, KILL)
    eventually(lambda: not alive(server))
    assert csplink.run(PLACED_PAR, PROCESSOR(parent)) != [server]


@needs_warm_process
@pytest.mark.parametrize("ending", ["", "os._exit(0)"])
def test_it_ends_with_its_caller(ending):
    program = f"""
import csplink, os
async def parent(): print(os.getppid())
csplink.run(csplink.PLACED_PAR, csplink.PROCESSOR(parent))
{ending}
"""
    server = int(python("-c", program).stdout)
    eventually(lambda: not alive(server), 2)
