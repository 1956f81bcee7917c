"""These run in real time: the watchdog's business is with real threads, sockets and clocks."""

import dataclasses
import functools
import inspect
import queue
import signal
import socket
import sys
import threading
import time
import weakref
from unittest import mock

import pytest
import trio
from marks import not_on_windows
from placed import take_one
from trio.testing import wait_all_tasks_blocked

import csplink
from csplink import ALT, PAR, PLACED_PAR, PROCESSOR, STOP, TIMEOUT, Channel, Deadlock
from csplink.components import collect

WHILE = 0.4  # several looks of the watchdog
sends_a_signal = not_on_windows("one process cannot send another a signal")


async def polite(out, inp):
    await out.send("after you")
    await inp.receive()


LINE = inspect.getsourcelines(polite)[1] + 1


async def embrace():
    a, b = Channel("a"), Channel("b")
    await PAR(polite(a.writer, b.reader), polite(b.writer, a.reader))


def report(main, runner=csplink.run):
    with pytest.raises(Deadlock) as caught:
        runner(main)
    return str(caught.value)


@pytest.mark.parametrize("runner", [csplink.run, csplink.simulate, csplink.explore])
def test_the_report_has_each_process_its_channel_its_line_and_the_cycle(runner):
    assert report(embrace, runner).splitlines()[:4] == [
        "no process can move:",
        f"  polite[0] waits to send on channel 'a', at {__file__}:{LINE}",
        f"  polite[1] waits to send on channel 'b', at {__file__}:{LINE}",
        "cycle: polite[0] -> polite[1] -> polite[0]",
    ]


def test_other_ways_of_being_blocked_and_no_cycle():
    async def chooser(a, b):
        await ALT(a, b.offer(1))

    async def main():
        a, b = Channel("a\x1b[2J"), Channel()
        await PAR(
            chooser(a.reader, b.writer), STOP, trio.Event().wait(), Channel("c").reader.receive()
        )

    text = report(main)
    assert (
        r"chooser waits in an ALT to receive from channel 'a\x1b[2J' or send on an unnamed" in text
    )
    assert "STOP is at STOP" in text
    assert "waits in trio's Event.wait" in text
    assert f"receive waits to receive from channel 'c', at {__file__}:" in text
    assert "cycle" not in text


def test_clean_up_runs_even_when_it_blocks_behind_a_shield():
    log = []

    async def main():
        try:
            await STOP
        finally:
            log.append("cleaning")
            with trio.CancelScope(shield=True):
                await Channel().writer.send("goodbye")

    assert "main is at STOP" in report(main)
    assert log == ["cleaning"]


def test_it_is_found_after_timers_threads_and_links_are_done_with():
    async def main():
        c = Channel()
        with trio.move_on_after(1000):
            await PAR(trio.to_thread.run_sync(time.sleep, 0.01), TIMEOUT(0.01))
        await PAR(PLACED_PAR(PROCESSOR(take_one, c.reader)), c.writer.send(1))
        with trio.move_on_after(0.01):
            await STOP
        await c.writer.send(2)

    assert "main waits to send" in report(main)


def test_a_bystander_thread_does_not_hide_it():
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        assert "cycle" in report(embrace)
    finally:
        done.set()


async def a_timer():
    await TIMEOUT(WHILE)


async def an_enclosing_deadline():
    with trio.move_on_after(WHILE):
        await embrace()


async def a_socket():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        threading.Timer(WHILE, theirs.send, [b"x"]).start()
        await trio.lowlevel.wait_readable(ours)


async def a_worker_thread():
    await trio.to_thread.run_sync(time.sleep, WHILE)


async def an_outside_thread():
    event = trio.Event()
    threading.Timer(WHILE, trio.lowlevel.current_trio_token().run_sync_soon, [event.set]).start()
    await event.wait()


async def a_subprocess():
    await trio.run_process([sys.executable, "-c", f"import time; time.sleep({WHILE})"])


async def a_link():
    await PLACED_PAR(PROCESSOR(trio.sleep, WHILE))


async def a_busy_task():
    end = time.monotonic() + WHILE
    while time.monotonic() < end:
        await trio.lowlevel.checkpoint()


async def a_task_that_hogs_the_loop():
    for _ in range(3):
        time.sleep(WHILE / 3)
        await trio.lowlevel.checkpoint()


async def a_signal():
    with trio.open_signal_receiver(signal.SIGVTALRM) as signals:
        program = (
            f"import os, time; time.sleep({WHILE}); os.kill(os.getppid(), {signal.SIGVTALRM:d})"
        )
        process = await trio.lowlevel.open_process([sys.executable, "-c", program])
        await anext(signals, None)
    await process.wait()


async def a_test_helper():
    with trio.fail_after(30):
        await wait_all_tasks_blocked(WHILE)


async def a_signal_for_a_system_task():
    async def listen():
        await a_signal()
        event.set()

    event = trio.Event()
    trio.lowlevel.spawn_system_task(listen)
    await event.wait()


@pytest.mark.parametrize(
    "cause",
    [
        a_timer,
        an_enclosing_deadline,
        a_socket,
        a_worker_thread,
        an_outside_thread,
        a_subprocess,
        a_link,
        a_busy_task,
        a_task_that_hogs_the_loop,
        pytest.param(a_signal, marks=sends_a_signal),
        a_test_helper,
        pytest.param(a_signal_for_a_system_task, marks=sends_a_signal),
    ],
)
def test_no_false_alarm(cause):
    async def main():
        c = Channel()
        return await PAR(c.reader.receive(), csplink.SEQ(cause(), c.writer.send("woken")))

    assert csplink.run(main)[0] == "woken"


def test_no_false_alarm_for_a_thread_that_was_there_first():
    calls = queue.Queue()

    def later():
        token, function = calls.get()
        time.sleep(WHILE)
        trio.from_thread.run(function, "woken", trio_token=token)

    async def main():
        c = Channel()
        calls.put((trio.lowlevel.current_trio_token(), c.writer.send))
        return await c.reader.receive()

    (thread := threading.Thread(target=later)).start()
    assert csplink.run(main) == "woken"
    thread.join()


def test_an_ordinary_error_comes_out_as_it_is():
    async def main():
        raise KeyError("k")

    with pytest.raises(KeyError):
        csplink.run(main)


def test_no_false_alarm_under_a_debugger():
    def tracer(frame, event, value):  # like pdb, it keeps what functions return
        kept.append(value if event == "return" else None)
        return tracer

    async def main():
        sys.settrace(None)
        kept.clear()
        await an_outside_thread()

    kept = []
    sys.settrace(tracer)
    try:
        csplink.run(main)
    finally:
        sys.settrace(None)


@pytest.mark.parametrize("runner", [csplink.run, csplink.simulate])
def test_odd_variables_do_not_spoil_the_report(runner):
    async def main():
        _odd = [mock.Mock(spec=csplink.Writer), weakref.proxy(threading.Event())]
        await Channel("c").reader.receive()

    assert "main waits to receive from channel 'c'" in report(main, runner)


async def philosopher(left, right):
    await PAR(left.send(1), csplink.SEQ(TIMEOUT(0.01), right.send(1)))
    await PAR(left.send(1), right.send(1))


async def fork(*hands):
    holder, _ = await ALT(*hands)
    await hands[holder].receive()


def test_processes_are_named_by_their_path_and_a_cycle_goes_through_parents():
    async def main():
        left, right = ([Channel(f"{side}{i}") for i in range(2)] for side in "lr")
        await PAR(
            *(philosopher(left[i].writer, right[i].writer) for i in range(2)),
            *(fork(left[i].reader, right[i - 1].reader) for i in range(2)),
        )

    text = report(main, csplink.simulate)
    assert "philosopher[0]/SEQ waits to send on channel 'r0'" in text
    assert "philosopher[0]/send -> fork[0] on l0: 1" in text
    cycle = "fork[0] -> philosopher[0] -> philosopher[0]/SEQ -> fork[1] -> philosopher[1]"
    assert f"cycle: {cycle} -> philosopher[1]/SEQ -> fork[0]" in text


async def forgetful(out):
    await out.send(1)


@pytest.mark.parametrize("runner", [csplink.run, csplink.simulate])
@pytest.mark.parametrize("backend", ["local", "processes"])
def test_it_names_who_returned_without_closing_and_the_user_s_line(runner, backend):
    async def main():
        c = Channel("c")
        await PAR(PLACED_PAR(PROCESSOR(forgetful, c.writer), backend=backend), collect(c.reader))

    assert report(main, runner).splitlines()[1:3] == [
        "  collect waits to receive from channel 'c',"
        f" at {__file__}:{main.__code__.co_firstlineno + 2}",
        "    forgetful on P0 last used the writer of channel 'c', and returned without closing it",
    ]


async def beside_a_heartbeat():
    async def beat():
        while True:
            await TIMEOUT(0.01)
            statuses.append(csplink.status())

    await PAR(beat(), csplink.SEQ(TIMEOUT(0.001), Channel("late").reader.receive()), embrace())


statuses = []


def test_status_and_livelock_give_the_longest_waits_and_their_cycle():
    with pytest.raises(csplink.Livelock) as caught:
        csplink.simulate(beside_a_heartbeat, max_steps=100)
    lines = statuses[1].splitlines()
    assert [line.split()[0].partition("[")[0] for line in lines[1:4]] == [
        *["embrace/polite"] * 2,
        "SEQ",
    ]
    assert lines[4].startswith("cycle: embrace/polite[")
    assert lines[4] in str(caught.value)


class Taker:
    async def __call__(self, inp):
        await inp.receive()


class Delegate:
    def __call__(self, inp):
        return inp.receive()


class Labelled(Taker):
    def __repr__(self):
        return "<taker 1.5>"


@dataclasses.dataclass
class Tuned(Taker):
    rate: float


@pytest.mark.parametrize("runner", [csplink.run, csplink.simulate])
@pytest.mark.parametrize(
    ("function", "name", "shown"),
    [
        (Taker(), None, "Taker"),
        (functools.partial(Taker()), None, "Taker"),
        (Delegate(), None, "Delegate"),
        (Labelled(), None, "<taker 1.5>"),
        (Tuned(1.5), None, "Tuned(rate=1.5)"),
        (take_one, "<genexpr>", "<genexpr>"),
        (take_one, "<link>", "<link>"),
    ],
)
def test_a_users_task_is_reported_whatever_its_name(runner, function, name, shown):
    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(function, Channel("c").reader, name=name)

    assert f"\n  {shown} waits to receive from channel 'c'" in report(main, runner)


def test_a_task_that_is_one_of_trios_functions_is_reported():
    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.Event().wait)

    assert "\n  wait waits in trio's Event.wait" in report(main)
