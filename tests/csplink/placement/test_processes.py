"""The promises of the ``processes`` backend, tested by means that POSIX and Windows both have."""

import contextlib
import io
import logging
import os
import socket
import subprocess
import sys
import textwrap

import pytest
import trio
from helpers import leaves, python, start

import csplink
from csplink import PLACED_PAR, PROCESSOR, Channel, ProcessorLost

PRELUDE = """
import atexit, os, signal, socket, subprocess, sys, threading, time
import csplink, trio
from csplink import *
"""
# It holds a connection to the test for as long as it lives, and echoes.
WITNESS = """
import socket, sys
line = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
print(flush=True)
while word := line.recv(1):
    line.send(word)
"""


def script(tmp_path, program):
    path = tmp_path / "script.py"
    path.write_text(PRELUDE + textwrap.dedent(program), encoding="utf-8")
    return path


def output_of(tmp_path, program):
    done = python(script(tmp_path, program))
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        yield server


def accept(listener):
    line, _ = listener.accept()
    line.settimeout(30)
    return line


def hangs_up(line):
    """Whether the process at the other end dies."""
    with line, contextlib.suppress(ConnectionError):
        return line.recv(1) == b""
    return True


def test_a_script_needs_no_guard_and_its_output_keeps_its_order(tmp_path):
    assert output_of(
        tmp_path,
        """
        async def greet(name):
            print("hello", name, repr(sys.stdin.read()))
            return os.getpid()
        print("before")
        [pid] = csplink.run(PLACED_PAR, PROCESSOR(greet, "you"))
        print("after", pid != os.getpid())
        """,
    ) == ["before", "hello you ''", "after True"]


def test_a_processor_ends_as_a_program_does(tmp_path):
    assert output_of(
        tmp_path,
        f"""
        async def work():
            global file
            file = open({str(tmp_path / "left open")!r}, "w")
            file.write("saved")
            atexit.register(print, "atexit")
            threading.Timer(0.1, print, ["thread"]).start()
        csplink.run(PLACED_PAR, PROCESSOR(work))
        with open({str(tmp_path / "left open")!r}) as saved:
            print(saved.read())
        """,
    ) == ["thread", "atexit", "saved"]


async def test_logs_and_redirected_prints_reach_the_caller(caplog):
    async def talk():
        print("a line")
        logging.getLogger("talk").warning("a record")

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        await PLACED_PAR(PROCESSOR(talk, name="talker"))
    assert printed.getvalue() == "a line\n"
    assert [(r.processName, r.message) for r in caplog.records] == [("talker", "a record")]


async def test_a_lost_processor_has_its_exit_status_and_its_last_words_arrive(caplog):
    async def crash():
        logging.getLogger("crash").warning("last words")
        os._exit(7)

    with pytest.raises(ExceptionGroup) as caught:
        await PLACED_PAR(PROCESSOR(crash), PROCESSOR(trio.sleep_forever))
    [error] = leaves(caught.value)
    assert isinstance(error, ProcessorLost)
    assert "P0" in str(error)
    assert "exited with status 7" in str(error)
    assert caplog.messages == ["last words"]


async def test_what_a_processor_sent_outlives_it():
    async def produce(out):
        for letter in b"abcd":
            await out.send(bytes([letter]) * 3_000_000)

    async def consume(source):
        await trio.sleep(0.3)
        return [((data := await source.receive())[:1], len(data)) for _ in range(4)]

    link = Channel(buffer=4)
    results = await PLACED_PAR(PROCESSOR(produce, link.writer), PROCESSOR(consume, link.reader))
    assert results[1] == [(letter, 3_000_000) for letter in (b"a", b"b", b"c", b"d")]


async def test_a_deadlock_is_found_after_another_processor_has_ended():
    async def receive(source, _):
        await source.receive()

    async def leave():
        pass

    a, b = Channel(), Channel()
    stuck = PROCESSOR(receive, a.reader, b.writer), PROCESSOR(receive, b.reader, a.writer)
    with pytest.raises(csplink.Deadlock):
        await trio.to_thread.run_sync(csplink.run, PLACED_PAR, PROCESSOR(leave), *stuck)


def busy_with_a_program(tmp_path, listener, then):
    """A script whose processor and the program that it starts both connect to *listener*."""
    port = listener.getsockname()[1]
    return script(
        tmp_path,
        f"""
        async def work(ready):
            line = socket.create_connection(("127.0.0.1", {port}))
            command = [sys.executable, "-c", {WITNESS!r}, "{port}"]
            subprocess.Popen(command, stdout=subprocess.PIPE).stdout.readline()
            await ready.send(None)
            sum(range(10**15))  # which never lets go of the GIL
        async def main():
            ready = Channel()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(PLACED_PAR, PROCESSOR(work, ready.writer))
                await ready.reader.receive()
                print("ready", flush=True)
                {then}
        try:
            csplink.run(main)
        except* KeyboardInterrupt:
            print("interrupted", flush=True)
        time.sleep(60)
        """,
    )


kills_programs = pytest.mark.skipif(
    sys.platform not in ("linux", "win32"), reason="a processor's programs cannot be found"
)


@kills_programs
@pytest.mark.parametrize("ending", ["killed", "cancelled", "interrupted"])
def test_no_processor_or_program_of_its_outlives_the_placement(tmp_path, listener, ending):
    then = {
        "killed": "pass",
        "cancelled": "nursery.cancel_scope.cancel()",
        "interrupted": "signal.raise_signal(signal.SIGINT)",
    }
    with start(busy_with_a_program(tmp_path, listener, then[ending])) as caller:
        try:
            lines = accept(listener), accept(listener)
            assert caller.stdout.readline() == "ready\n"
            if ending == "killed":
                caller.kill()
            assert [hangs_up(line) for line in lines] == [True, True]
            if ending == "interrupted":
                assert caller.stdout.readline() == "interrupted\n"
        finally:
            caller.kill()


def test_a_program_that_is_left_running_at_a_normal_end_runs_on(tmp_path, listener):
    output_of(
        tmp_path,
        f"""
        async def work():
            command = [sys.executable, "-c", {WITNESS!r}, "{listener.getsockname()[1]}"]
            pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            subprocess.Popen(command, cwd=sys.prefix, **pipes).stdout.readline()
        csplink.run(PLACED_PAR, PROCESSOR(work))
        """,
    )
    with accept(listener) as line:
        line.send(b"?")
        assert line.recv(1) == b"?"


def test_a_processor_leaves_ctrl_c_at_the_terminal_to_its_caller(tmp_path):
    path = script(
        tmp_path,
        """
        async def work():
            if sys.platform == "win32":
                os.kill(0, signal.CTRL_C_EVENT)
            else:
                os.killpg(0, signal.SIGINT)
            await trio.sleep(0.3)
            return "unmoved"
        signal.signal(signal.SIGINT, lambda *_: None)
        print(*csplink.run(PLACED_PAR, PROCESSOR(work)))
        """,
    )
    own_console = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    done = python(path, start_new_session=True, creationflags=own_console)
    assert (done.stdout, done.stderr) == ("unmoved\n", "")


async def test_nothing_listens_while_a_processor_runs(monkeypatch):
    listeners, listen = [], socket.socket.listen
    monkeypatch.setattr(socket.socket, "listen", lambda s, *a: (listeners.append(s), listen(s, *a)))

    async def look(source):
        await source.receive()
        return [sock for sock in listeners if sock.fileno() >= 0]

    async def report(out):
        await out.send(None)

    link = Channel()
    left, _ = await csplink.PAR(look(link.reader), PLACED_PAR(PROCESSOR(report, link.writer)))
    assert left == []
    assert bool(listeners) == (sys.platform == "win32")
