"""A burst passes the same messages as the plain loop, and wakes its process less often."""

import math

import pytest
import trio

import csplink
from csplink import ALT, PAR, Channel
from csplink._farm import bursts
from csplink.components import collect, emit, farm


@pytest.fixture(autouse=True)
def _no_clock(monkeypatch):
    monkeypatch.setattr(bursts, "_TURN", math.inf)


async def in_tens(source):
    """What it received, and how often it woke."""
    got, wakes = [], 0

    def happened(value):
        got.append(value)
        return len(got) % 10 > 0

    bursts.in_bursts(source, happened)
    while True:
        count = len(got)
        try:
            value = await source.receive()
        except trio.EndOfChannel:
            return got, wakes
        wakes += len(got) > count
        got += [value] * (len(got) == count)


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
    (got, wakes), _ = run(main)
    assert got == list(range(200))
    assert (wakes <= 21) == is_burst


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
