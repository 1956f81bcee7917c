"""An exception from the program's own signal handler stops a run as Ctrl-C does."""

import os
import signal
import threading

import pytest
import trio
from helpers import start
from marks import not_on_windows

import csplink
from csplink import PAR, Channel
from csplink.components import collect

pytestmark = not_on_windows("no SIGTERM")

SERVICE = """
import signal, sys, time, csplink
from csplink.components import collect, emit, farm

def install():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))

def job(_):
    try:
        print("ready", flush=True)
        time.sleep(30)
    finally:
        print("cleaning", flush=True)
        time.sleep(0.3)
        print("clean")

async def main():
    if sys.argv[1] == "inside":
        install()
    a, b = csplink.Channel(), csplink.Channel()
    pool = farm(job, a.reader, b.writer, workers=1)
    await csplink.PAR(emit([0], a.writer), pool, collect(b.reader))

if sys.argv[1] == "before":
    install()
csplink.run(main)
"""


@pytest.mark.parametrize("installed", ["before", "inside"])
def test_workers_clean_up_when_a_handler_exits(installed):
    with start("-c", SERVICE, installed) as caller:
        try:
            for line in "ready\n", "cleaning\n":
                assert caller.stdout.readline() == line
                os.killpg(caller.pid, signal.SIGTERM)
            output, errors = caller.communicate(timeout=10)
        finally:
            caller.kill()
    assert (caller.returncode, output, errors) == (143, "clean\n", "")


def give_up(*_):
    raise TimeoutError


@pytest.fixture
def handler():
    before = signal.signal(signal.SIGUSR1, give_up)
    yield
    assert signal.signal(signal.SIGUSR1, before) is give_up


async def signalled_while_idle():
    arguments = threading.get_ident(), signal.SIGUSR1
    threading.Timer(0.05, signal.pthread_kill, arguments).start()
    await trio.sleep(10)


def test_a_stream_is_broken_and_the_exception_comes_out_bare(handler):
    async def write():
        with c.writer:
            await signalled_while_idle()

    async def read():
        with trio.CancelScope(shield=True):
            ended.append(await collect(c.reader))

    c, ended = Channel(), []
    with pytest.raises(TimeoutError):
        csplink.run(PAR, write(), read())
    assert ended == []


def test_an_error_in_the_clean_up_is_not_hidden(handler):
    async def main():
        try:
            await signalled_while_idle()
        finally:
            raise KeyError

    with pytest.RaisesGroup(TimeoutError, KeyError):
        csplink.run(main)


def test_the_programs_own_code_can_still_catch_it(handler):
    async def main():
        try:
            signal.raise_signal(signal.SIGUSR1)
        except TimeoutError:
            return "caught"

    assert csplink.run(main) == "caught"
