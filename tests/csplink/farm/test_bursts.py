"""A burst passes the same messages as the plain loop, and wakes its process less often."""

import contextlib
import math

import pytest
import trio
import trio.testing

import csplink
from csplink import ALT, PAR, PLACED_PAR, PROCESSOR, Channel
from csplink._core import bursts
from csplink.components import collect, emit, farm


@pytest.fixture(autouse=True)
def _no_clock(monkeypatch):
    monkeypatch.setattr(bursts, "_TURN", math.inf)


async def in_tens(source):
    """What it received, and how many calls that took."""
    got, calls = [], 0

    def happened(value):
        got.append(value)
        return len(got) % 10 > 0

    while True:
        try:
            await bursts.receive_some(source, happened)
        except trio.EndOfChannel:
            return got, calls
        calls += 1


@pytest.mark.parametrize(
    ("run", "options", "turn", "is_burst"),
    [
        (csplink.run, {}, math.inf, True),
        (csplink.run, {}, 0, False),
        (csplink.run, {"shared": True}, math.inf, False),
        (csplink.run, {"buffer": 1}, math.inf, False),
        (csplink.simulate, {}, math.inf, False),
    ],
)
def test_only_a_plain_rendezvous_has_bursts(monkeypatch, run, options, turn, is_burst):
    async def main():
        c = Channel(**options)
        return await PAR(in_tens(c.reader), emit(range(200), c.writer))

    monkeypatch.setattr(bursts, "_TURN", turn)
    (got, calls), _ = run(main)
    assert got == list(range(200))
    assert calls <= 40 if is_burst else calls == 200


@pytest.mark.parametrize("receives", [False, True])
async def test_a_cancelled_burst_has_passed_just_what_it_says(receives):
    def numbers():
        for number in range(100):
            yield number
            sent.append(number)

    def take(number):
        got.append(number)
        return True

    async def burst():
        with scope:
            while receives:
                await bursts.receive_some(c.reader, take)
            await bursts.send_all(c.writer, numbers())

    async def partner():
        await trio.testing.wait_all_tasks_blocked()
        for number in range(5):
            if receives:
                c.writer.send_nowait(number)
                sent.append(number)
            else:
                got.append(c.reader.receive_nowait())
        scope.cancel()
        with pytest.raises(trio.WouldBlock):
            c.writer.send_nowait(5) if receives else c.reader.receive_nowait()

    c, scope, sent, got = Channel(), trio.CancelScope(), [], []
    await PAR(burst(), partner())
    assert sent == got == list(range(5))


@pytest.mark.parametrize("run", [csplink.run, csplink.simulate])
def test_a_message_is_taken_before_its_sender_goes_on_though_a_link_shares_the_end(run):
    async def receive(source):
        with contextlib.suppress(trio.EndOfChannel):
            while True:
                await bursts.receive_some(source, lambda row: got.append(row[0]) or True)

    async def send(out, row):
        with out:
            for row[0] in range(100):
                await out.send(row)

    async def main():
        c = Channel(shared=True)
        near, far = c.writer.split(2)
        with trio.fail_after(60):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(PLACED_PAR, PROCESSOR(emit, [[-1]] * 100, far))
                await c.reader.receive()  # so the link is there
                await PAR(receive(c.reader), send(near, [0]))

    got = []
    run(main)
    assert [number for number in got if number >= 0] == list(range(100))


def spoil(number):
    return "text" if number == 700 else number


async def test_a_result_that_breaks_the_protocol_follows_the_earlier_ones():
    async def consume():
        async for result in results.reader:
            got.append(result)

    jobs, results, got = Channel(), Channel(protocol=int), []
    pool = farm(spoil, jobs.reader, results.writer, workers=2, backend="local")
    with pytest.RaisesGroup(csplink.ProtocolError, flatten_subgroups=True):
        await PAR(emit(range(2000), jobs.writer), pool, consume())
    assert got == list(range(700))


@pytest.mark.parametrize("backend", ["local", "processes"])
async def test_neighbours_that_use_alt_and_a_trace_see_each_message_once(backend):
    async def produce():
        with jobs.writer:
            for number in range(2000):
                await ALT(jobs.writer.offer(number), Channel().reader)

    async def consume():
        return [(await ALT(results.reader, Channel().reader))[1] for _ in range(2000)]

    jobs, results = Channel("in"), Channel("out")
    with csplink.Trace() as trace:
        pool = farm(abs, jobs.reader, results.writer, workers=2, backend=backend)
        *_, got = await PAR(produce(), pool, consume())
    assert got == list(range(2000))
    for name in "in", "out":
        assert [m.value for m in trace.messages if m.channel == name] == got


async def test_a_job_is_copied_before_its_sender_goes_on():
    def jobs_in_one_list():
        for job[0] in range(2000):
            yield job

    job, jobs, results = [0], Channel(), Channel()
    pool = farm(sum, jobs.reader, results.writer, workers=2)
    *_, got = await PAR(emit(jobs_in_one_list(), jobs.writer), pool, collect(results.reader))
    assert got == list(range(2000))
