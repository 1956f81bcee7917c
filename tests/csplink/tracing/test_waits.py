"""How long each party waited, against times that the network itself fixes."""

import json
import math
import time

import pytest
import trio

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_PAR, PROCESSOR, STOP, Barrier, Channel, Trace
from csplink.components import collect, emit, transform


async def sender(out, times, in_alt):
    for moment in times:
        await trio.sleep_until(moment)
        await (ALT(out.offer(0), STOP) if in_alt else out.send(0))


async def receiver(source, times, in_alt):
    for moment in times:
        await trio.sleep_until(moment)
        await (ALT(source, STOP) if in_alt else source.receive())


def traced(main, *args):
    with Trace() as trace:
        csplink.simulate(main, *args, latency=0, bandwidth=math.inf)
    return trace


@pytest.mark.parametrize("placed", ["", "sender", "receiver", "sender receiver", "priority"])
@pytest.mark.parametrize("in_alt", [False, True])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("buffer", [0, 1])
def test_each_wait_is_its_own_operation_s(placed, in_alt, shared, buffer):
    async def main():
        c = Channel("c", buffer=buffer, shared=shared)
        calls = (sender, c.writer, [1, 5, 20], in_alt), (receiver, c.reader, [8, 10, 16], in_alt)
        await (PRI_PAR if placed == "priority" else PAR)(
            *(
                PLACED_PAR(PROCESSOR(function, *args))
                if function.__name__ in placed
                else function(*args)
                for function, *args in calls
            )
        )

    waits = [(m.sender_waited, m.receiver_waited) for m in traced(main).messages]
    assert waits == ([(0, 0), (3, 0), (0, 4)] if buffer else [(7, 0), (2, 0), (0, 4)])


async def slowly(value):
    await trio.sleep(0.05)
    return value


async def pipeline(backend):
    a, b, c, d = map(Channel, "abcd")
    far = PROCESSOR(transform, slowly, b.reader, c.writer)
    await PAR(
        emit(range(10), a.writer),
        transform(abs, a.reader, b.writer),
        PLACED_PAR(far, backend=backend),
        transform(abs, c.reader, d.writer),
        collect(d.reader),
    )


def test_a_summary_names_the_slow_stage():
    lines = traced(pipeline, "processes").summary().splitlines()
    assert lines[2].split() == ["b", "transform[0]", "P0/transform", "10", "0.450", "0.000"]
    assert lines[-1] == "Waits are in simulated seconds. The others waited most for P0/transform."


def test_a_real_run_draws_its_waits_as_slices():
    with Trace() as trace:
        csplink.run(pipeline, "processes")
    assert trace.summary().endswith("most for P0/transform.")
    events = json.loads(trace.to_chrome())["traceEvents"]
    for name in "wait b !", "wait c ?":
        assert sum(event["dur"] for event in events if event["name"] == name) > 0.4e6


def test_a_slow_home_does_not_lengthen_a_sender_s_wait():
    spans = []

    async def slow_to_read_the_clock(source):  # as if it lost its core each time
        clock = time.time
        time.time = lambda: time.sleep(0.01) or clock()
        await collect(source)

    async def timed_sends(out):
        with out:
            for number in range(5):
                began = time.time()
                await out.send(number)
                spans.append(time.time() - began)

    async def main():
        c = Channel()
        await PAR(timed_sends(c.writer), PLACED_PAR(PROCESSOR(slow_to_read_the_clock, c.reader)))

    with Trace() as trace:
        csplink.run(main)
    for message, span in zip(trace.messages, spans, strict=True):
        assert 0 < message.sender_waited <= span


def test_an_unnamed_barrier_is_called_one_and_is_timed():
    async def party(barrier, delay):
        await trio.sleep(delay)
        await barrier.sync()

    async def main():
        barrier = Barrier(2)
        await PAR(party(barrier, 1), party(barrier, 4))

    found = {(m.channel, m.sender.name, m.sender_waited) for m in traced(main).messages}
    assert found == {("barrier", "party[0]", 3), ("barrier", "party[1]", 0)}


def test_a_buffered_message_keeps_its_sender_through_a_placement():
    async def take(source):
        await source.receive()

    async def main():
        c = Channel(buffer=2)
        await emit("ab", c.writer)
        await PLACED_PAR(PROCESSOR(take, c.reader))
        await c.reader.receive()

    assert [message.sender.name for message in traced(main).messages] == ["main", "main"]


def test_a_summary_spells_out_control_characters():
    async def main():
        c = Channel("\x1b[2J")
        await PAR(c.writer.send(0), c.reader.receive())

    assert "\\x1b[2J" in traced(main).summary()
