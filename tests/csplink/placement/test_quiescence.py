"""Deadlocks among real processors, and look-alikes."""

import time

import pytest
import trio
from places import backends, on_real_processors, run

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, TIMEOUT, Channel
from csplink.components import collect, emit, identity

WHILE = 0.6  # several looks of the watchdogs


async def polite(out, inp):
    await out.send(1)
    await inp.receive()


async def embrace(backend, **options):
    a, b = Channel("a", **options), Channel("b", **options)
    two = PROCESSOR(polite, a.writer, b.reader), PROCESSOR(polite, b.writer, a.reader)
    await PLACED_PAR(*two, backend=backend)


async def inside_one(backend):
    await PLACED_PAR(PROCESSOR(embrace, "local"), PROCESSOR(trio.sleep, 0), backend=backend)


async def nested(backend):
    await PLACED_PAR(PROCESSOR(embrace, "processes"), backend=backend)


async def after_traffic(backend):
    async def feed():
        for number in range(100):
            await a.writer.send(number)

    a, b = Channel("a", buffer=8, shared=True), Channel("b", buffer=8)
    far = PLACED_PAR(PROCESSOR(identity, a.reader, b.writer), backend=backend)
    await PAR(feed(), far, collect(b.reader))


async def stuck():
    await trio.Event().wait()


async def on_an_event(backend):
    await PLACED_PAR(PROCESSOR(stuck), backend=backend)


async def in_trio_itself(backend):
    await PLACED_PAR(PROCESSOR(trio.sleep_forever), backend=backend)


DEADLOCKS = {
    on_an_event: "stuck on P0 waits in trio's Event.wait",
    in_trio_itself: "sleep_forever on P0 waits in trio's sleep_forever",
    embrace: "cycle: polite on P0 -> polite on P1 -> polite on P0",
    inside_one: "cycle: polite on P0.P0 -> polite on P0.P1 -> polite on P0.P0",
    nested: "cycle: polite on P0.P0 -> polite on P0.P1 -> polite on P0.P0",
    after_traffic: "identity on P0 waits to receive from channel 'a'",
}


async def nothing():
    pass


async def warm_up(backend):
    await PLACED_PAR(PROCESSOR(nothing), PROCESSOR(nothing), backend=backend)


@backends("processes", "mpi")
@pytest.mark.parametrize("network", DEADLOCKS)
def test_a_deadlock_is_reported_within_seconds(backend, network):
    run(backend, warm_up, backend)  # starting MPI, and its ranks' imports, do not count
    began = time.monotonic()
    with pytest.raises(csplink.Deadlock) as report:
        run(backend, network, backend)
    assert time.monotonic() - began < 5
    assert DEADLOCKS[network] in str(report.value)


class Slow:
    """It takes a while to unpickle, as a message in flight or as a starting processor's job."""

    def __reduce__(self):
        return time.sleep, (WHILE,)


async def source(delay, _ballast, out):
    await emit([await delay()], out)


async def computing():
    time.sleep(WHILE)


async def in_a_thread():
    await trio.to_thread.run_sync(time.sleep, WHILE)


async def asleep():
    await TIMEOUT(WHILE)


async def starting():
    pass


async def in_flight():
    await TIMEOUT(0.35)  # by which time the others have said that they are still
    return Slow()


async def below():
    await PLACED_PAR(PROCESSOR(asleep))


@on_real_processors
@pytest.mark.parametrize("delay", [computing, in_a_thread, asleep, starting, in_flight, below])
async def test_a_delay_is_no_deadlock(backend, delay):
    a, b, c = Channel(), Channel(buffer=1), Channel()
    placed = PLACED_PAR(
        PROCESSOR(source, delay, Slow() if delay is starting else None, a.writer),
        PROCESSOR(identity, a.reader, b.writer),
        PROCESSOR(identity, b.reader, c.writer),
        backend=backend,
    )
    assert (await PAR(placed, collect(c.reader)))[1] == [None]
