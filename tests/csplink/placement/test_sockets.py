"""Links over sockets that behave as those of macOS and Windows do."""

import errno
import os
import select
import socket
import subprocess
import sys
import textwrap
import time

import pytest
import trio
from helpers import ROOT, WINDOWS, alive, eventually

from csplink._links.frames import Put
from csplink._placement.backends.processes import sockets

pytestmark = pytest.mark.timeout(60)
posix = pytest.mark.skipif(os.name != "posix", reason="uses the fork server")
LARGE = bytes(range(251)) * 80_000  # more than a socket holds


def put(data):
    return Put(1, (None, False, data))


class Link:
    def __init__(self):
        self.at_near, self.at_far, self.noted = [], [], []
        near, far = socket.socketpair()
        self.near = sockets.Connection(near, self.at_near.append, self.noted.append)
        self.far = sockets.Connection(far, self.at_far.append)

    def read_until(self, condition):
        while not condition():
            select.select([self.near.socket, self.far.socket], [], [], 0.01)
            assert self.near.read() and self.far.read()


@pytest.fixture(params=["this system", "no poll or sendmsg"])
def link(request, monkeypatch):
    monkeypatch.setattr(sockets, "_PAUSE", 0)
    if request.param != "this system":
        monkeypatch.delattr(select, "poll", raising=False)
        monkeypatch.setattr(sockets, "_GATHERS", False)
    link = Link()
    yield link
    link.far.close()
    link.near.close()


@pytest.fixture
def before_send(monkeypatch, link):
    """Has a function called with the size of each send from the near end."""

    def install(check):
        def wrap(name, size):
            real = getattr(socket.socket, name)

            def send(sock, data, *rest):
                assert name == "send" or sockets._GATHERS
                if sock is link.near.socket:
                    check(size(data))
                return real(sock, data, *rest)

            monkeypatch.setattr(socket.socket, name, send)

        wrap("send", len)
        if hasattr(socket.socket, "sendmsg"):
            wrap("sendmsg", lambda pieces: sum(map(len, pieces)))

    return install


def test_large_frames_cross_and_keep_their_order(link):
    frames = [put(data) for data in (b"a", LARGE, "x" * len(LARGE), b"z")]
    for frame in frames:
        link.near.transmit(frame)
        link.far.transmit(frame)
    link.read_until(lambda: len(link.at_near) == len(link.at_far) == len(frames))
    assert link.at_near == link.at_far == frames


def test_reading_does_not_block_during_a_backlog_or_after_it(link):
    for _ in range(3):  # Windows takes one send whole, however large
        link.near.transmit(put(LARGE))
    assert link.near._backlog
    assert link.near.read() and link.near.drain()
    link.read_until(lambda: len(link.at_far) == 3)
    link.near.flush()
    assert link.near.read() and not link.noted[-1]


@pytest.mark.parametrize("data", [LARGE, b"x" * 60_000], ids=["in pieces", "in one piece"])
def test_no_send_is_larger_than_the_cap(link, before_send, monkeypatch, data):
    assert sockets._MAX_SEND <= 1 << 30
    monkeypatch.setattr(sockets, "_MAX_SEND", 50_000)
    before_send((sizes := []).append)
    link.near.transmit(put(data))
    link.read_until(lambda: link.at_far)
    assert link.at_far == [put(data)] and max(sizes) == 50_000


@pytest.mark.parametrize("number", [errno.ENOBUFS, errno.EINVAL], ids=["ENOBUFS", "EINVAL"])
def test_a_send_that_fails_is_tried_again_with_less(link, before_send, number):
    def refuse(size):
        if size > 1000:
            raise OSError(number, "too much")

    before_send(refuse)
    frames = [put(b"x" * 5000), put(b"next")]
    for frame in frames:
        link.near.transmit(frame)
    link.near.flush()
    link.read_until(lambda: len(link.at_far) == 2)
    assert link.at_far == frames


def test_a_send_that_always_fails_ends_the_link_and_is_not_counted(link, before_send):
    def refuse(size):
        raise OSError(errno.ENOBUFS, "no buffers")

    before_send(refuse)
    link.near.transmit(put(b"x"))
    link.near.flush()
    assert link.near._backlog and link.noted == [True]
    trio.run(link.far.listen)
    assert not link.at_far


def test_frames_for_a_peer_that_has_gone_are_dropped(link):
    for _ in range(3):
        link.near.transmit(put(LARGE))
    if WINDOWS:
        time.sleep(0.5)  # Wine loses a reset that comes just as a send begins to wait
    link.far.close()
    link.near.flush()
    link.near.transmit(put(b"x"))
    link.near.flush()
    assert not link.near._backlog


def test_a_close_does_not_wait_for_a_peer_that_does_not_read(link):
    for _ in range(3):
        link.near.transmit(put(LARGE))
    link.near.close()
    assert link.near.socket.fileno() < 0


def test_what_was_sent_before_a_close_is_delivered(link):
    link.near.transmit(put(b"last"))
    link.near.close()
    trio.run(link.far.listen)
    assert link.at_far == [put(b"last")]


def test_a_carrier_polls_on_when_its_last_peer_has_gone(link):
    carrier = sockets.SocketCarrier({1: link.far})
    link.near.transmit(put(b"last"))
    link.near.close()
    for _ in range(3):
        select.select([link.far.socket], [], [])
        carrier.poll()
    assert link.at_far == [put(b"last")]


MACOS = """
import _socket, os, socket

started_in = os.getpid()

def without_dontwait(name, at):
    def send(sock, *args):
        args = [arg & ~socket.MSG_DONTWAIT if i == at else arg for i, arg in enumerate(args)]
        return getattr(_socket.socket, name)(sock, *args)
    setattr(socket.socket, name, send)

def shutdown(sock, how):
    _socket.socket.shutdown(sock, how)
    while how != socket.SHUT_WR and sock.recv(1 << 20, socket.MSG_DONTWAIT):
        pass

without_dontwait("send", 1)
without_dontwait("sendmsg", 2)
socket.socket.shutdown = shutdown

from csplink._placement.backends.processes import orphans, unix
unix.ACKNOWLEDGE = unix.RESTART = True
orphans.ADOPTS = False
"""
PRELUDE = """
import ctypes, os, signal, socket, time, trio, csplink
from csplink import *
from csplink._placement.backends.processes import unix
"""


@pytest.fixture
def as_on_macos(tmp_path):
    """Runs a script, all of whose processes do as on macOS, and returns what it prints."""
    (tmp_path / "sitecustomize.py").write_text(MACOS)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}

    def run(script):
        command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script) + "csplink.run(main)"]
        return subprocess.check_output(
            command, cwd=tmp_path, env=environment, text=True, timeout=40
        ).strip()

    return run


@posix
def test_processors_swap_large_messages(as_on_macos):
    script = """
        async def swap(mine, theirs, out, inp):
            open(mine, "w").close()
            while not os.path.exists(theirs):  # so that neither reads before it sends
                time.sleep(0.001)
            return len((await PAR(out.send("x" * 20_000_000), inp.receive()))[1])

        async def main():
            a, b = Channel(buffer=1), Channel(buffer=1)
            one = PROCESSOR(swap, "a", "b", a.writer, b.reader)
            print(await PLACED_PAR(one, PROCESSOR(swap, "b", "a", b.writer, a.reader)))
    """
    assert as_on_macos(script) == "[20000000, 20000000]"


@posix
def test_a_buffered_message_travels_while_its_sender_holds_the_gil(as_on_macos):
    script = """
        async def send(out):
            await out.send(bytes(20_000_000))
            time.sleep(0.05)
            ctypes.PyDLL(None).open(b"fifo", os.O_RDONLY)  # until the message has arrived

        async def receive(inp):
            print(len(await inp.receive()))
            os.close(os.open("fifo", os.O_WRONLY))

        async def main():
            os.mkfifo("fifo")
            c = Channel(buffer=1)
            await PAR(PLACED_PAR(PROCESSOR(send, c.writer)), receive(c.reader))
    """
    assert as_on_macos(script) == "20000000"


@pytest.mark.skipif(sys.platform != "linux", reason="asks Linux what is still in transit")
def test_no_socket_is_closed_in_transit(as_on_macos):
    script = """
        import fcntl, termios
        from csplink.components import collect, emit

        carriers, in_transit = {}, []
        send, close = unix.send_descriptors, socket.socket._real_close

        def sending(via, descriptors):
            send(via, descriptors)
            carriers.update(dict.fromkeys(descriptors, via))

        def closing(sock):
            if (via := carriers.pop(sock.fileno(), None)) and via.fileno() >= 0:
                in_transit.append(any(fcntl.ioctl(via, termios.TIOCOUTQ, bytes(4))))
            close(sock)

        unix.send_descriptors, socket.socket._real_close = sending, closing

        async def main():
            c = Channel()
            got = await PLACED_PAR(PROCESSOR(emit, [1], c.writer), PROCESSOR(collect, c.reader))
            print(got[1], len(in_transit) >= 6, any(in_transit))
    """
    assert as_on_macos(script) == "[1] True False"


@posix
def test_a_receipt_is_not_awaited_from_a_warm_process_that_has_died(as_on_macos):
    script = """
        async def parent():
            return os.getppid()

        async def kill(pid):
            await trio.sleep(0.05)
            os.kill(pid, signal.SIGKILL)

        async def main():
            [server] = await PLACED_PAR(PROCESSOR(parent))
            os.kill(server, signal.SIGSTOP)
            try:
                await PAR(PLACED_PAR(PROCESSOR(parent)), kill(server))
            except* ProcessorLost:
                print("lost")
    """
    assert as_on_macos(script) == "lost"


@posix
def test_a_processor_is_no_mere_fork(as_on_macos):
    script = """
        async def fresh():
            import sitecustomize
            return sitecustomize.started_in == os.getpid()

        async def main():
            print(await PLACED_PAR(PROCESSOR(fresh)))
    """
    assert as_on_macos(script) == "[True]"


@posix
def test_programs_end_with_a_cancelled_processor_that_cannot_adopt_them(as_on_macos):
    script = """
        async def work(out):
            command = ["sh", "-c", "sleep 30 & echo $$ $!; wait"]
            tool = await trio.lowlevel.open_process(command, stdout=-1, start_new_session=True)
            await out.send(await tool.stdout.receive_some())
            sum(range(10**13))

        async def main():
            c = Channel()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(PLACED_PAR, PROCESSOR(work, c.writer))
                print((await c.reader.receive()).decode())
                nursery.cancel_scope.cancel()
    """
    shell, sleeper = map(int, as_on_macos(script).split())
    eventually(lambda: not alive(shell) and not alive(sleeper), 2)


@posix
@pytest.mark.parametrize("number", [errno.EMSGSIZE, errno.EMFILE], ids=["EMSGSIZE", "EMFILE"])
def test_descriptors_that_find_no_room_are_missing_as_on_linux(monkeypatch, number):
    from csplink._placement.backends.processes import unix

    def refuse(*_):
        raise OSError(number, "no room")

    monkeypatch.setattr(socket, "recv_fds", refuse)
    assert unix.receive_descriptors(None, 3) == []
