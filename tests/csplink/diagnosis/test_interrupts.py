"""Ctrl-C and `sys.exit`, in scripts."""

import asyncio
import signal
import sys

import pytest
import trio
from helpers import WINDOWS, press_ctrl_c, python, start

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR

STATUS_CONTROL_C_EXIT = 0xC000013A


async def leave():
    sys.exit(3)


@pytest.mark.parametrize("runner", [csplink.run, csplink.simulate, trio.run])
@pytest.mark.parametrize("inner", [leave, lambda: PLACED_PAR(PROCESSOR(leave))])
def test_a_lone_exit_comes_out_bare(runner, inner):
    with pytest.raises(SystemExit, match="3"):
        runner(lambda: PAR(PAR(inner(), csplink.STOP)))


@pytest.mark.parametrize("runner", [csplink.run, csplink.simulate])
def test_a_run_inside_asyncio_s_loop_does_not_warn_of_its_signals(runner):
    async def cell():
        return runner(PAR, trio.sleep(0))

    assert asyncio.run(cell()) == [None]


def test_an_exit_beside_an_error_stays_in_the_group():
    async def fail():
        raise KeyError

    with pytest.raises(BaseExceptionGroup):
        csplink.run(PAR, leave(), fail())


def test_ctrl_c_says_who_was_waiting():
    program = """
import csplink
from csplink import *
async def beat():
    while True:
        await TIMEOUT(0.01)
        print(flush=True)
csplink.run(PAR, beat(), Channel("lonely").reader.receive())
"""
    with start("-c", program) as process:
        process.stdout.readline()
        press_ctrl_c(process)
        errors = process.communicate(timeout=10)[1]
    assert process.returncode == (STATUS_CONTROL_C_EXIT if WINDOWS else -signal.SIGINT)
    assert "receive waits to receive from channel 'lonely'" in errors
    assert "Group" not in errors


@pytest.mark.parametrize("runner", ["run", "simulate"])
def test_ctrl_c_at_any_moment_ends_the_run(runner):
    program = f"""
import _thread, csplink, random, signal, sys, time, warnings
warnings.simplefilter("ignore")
if sys.platform == "win32":
    sys.setswitchinterval(1e-5)
    def press_after(delay):
        _thread.start_new_thread(lambda: time.sleep(delay) or _thread.interrupt_main(), ())
else:
    signal.signal(signal.SIGALRM, lambda _, at: signal.getsignal(signal.SIGINT)(signal.SIGINT, at))
    def press_after(delay):
        signal.setitimer(signal.ITIMER_REAL, delay)
async def forever():
    press_after(0.0005 + random.random() / 500)
    while True:
        c = csplink.Channel()
        await csplink.PRI_PAR(c.writer.send(1), csplink.PRI_PAR(c.reader.receive()))
for _ in range(400):
    try:
        csplink.{runner}(forever)
    except KeyboardInterrupt:
        print(end=".")
"""
    done = python("-c", program)
    assert (done.stdout, done.stderr) == ("." * 400, "")
