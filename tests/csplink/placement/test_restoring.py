"""A placed network ends as a local one does: when it is cancelled, or an end is closed."""

import os
import time

import pytest
import trio
from helpers import KILL, leaves
from places import across_links, everywhere, on, on_real_processors

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, STOP, TIMEOUT, Channel
from csplink.components import collect


def filled(values, **options):
    channel = Channel("c", **{"buffer": 100, **options})
    for value in values:
        channel.writer.send_nowait(value)
    return channel


async def rest(channel):
    """What is in its buffer, with "?" for a place that is in doubt."""
    channel.writer.close()
    found = []
    while True:
        try:
            found.append(await channel.reader.receive())
        except csplink.ProcessorLost:
            found.append("?")
        except trio.EndOfChannel:
            return found


async def cancel_when_told(backend, function, *args, **options):
    told = Channel()
    async with trio.open_nursery() as nursery:
        far = PROCESSOR(function, told.writer, *args)
        nursery.start_soon(lambda: PLACED_PAR(far, backend=backend, **options))
        await told.reader.receive()
        nursery.cancel_scope.cancel()


async def take(told, source, count, seconds):
    for _ in range(count):
        await source.receive()
    await told.send(None)
    time.sleep(seconds)
    await STOP


async def idle(*_):
    await STOP


@pytest.mark.parametrize("shared", [False, True])
@everywhere
async def test_a_placement_that_is_cancelled_at_once_takes_nothing(backend, shared):
    c = filled(range(5), shared=shared)
    with trio.move_on_after(0.001):
        await PLACED_PAR(PROCESSOR(idle, c.reader), backend=backend)
    assert await rest(c) == [0, 1, 2, 3, 4]


@everywhere
async def test_nor_does_one_whose_sibling_raises(backend):
    async def fail():
        raise KeyError

    c = filled(range(5))
    with pytest.raises(ExceptionGroup):
        await PLACED_PAR(PROCESSOR(fail), PROCESSOR(idle, c.reader), backend=backend)
    assert await rest(c) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("count", [0, 2, 50])
@on_real_processors
async def test_one_that_is_interrupted_keeps_only_what_it_took(backend, count):
    c = filled(range(60))
    await cancel_when_told(backend, take, c.reader, count, 0.7)
    assert await rest(c) == list(range(count, 60))


@on("processes")
async def test_so_does_one_that_it_placed_in_turn(backend):
    async def outer(told, source):
        await PLACED_PAR(PROCESSOR(take, told, source, 2, 60))

    c = filled(range(5))
    await cancel_when_told(backend, outer, c.reader)
    assert await rest(c) == [2, 3, 4]


@on("mpi")
async def test_one_that_was_given_up_takes_nothing_later(backend):
    async def late(told, source, path):
        with trio.CancelScope(shield=True):
            await told.send(None)
            time.sleep(0.6)
        try:
            os.environ[path] = str(source.receive_nowait())
        except trio.WouldBlock:
            os.environ[path] = "nothing"

    async def seen(path):
        return os.environ.get(path)

    c = filled(range(3))
    with pytest.warns(RuntimeWarning, match="grace"):
        await cancel_when_told(backend, late, c.reader, "CSPLINK_TEST_LATE", grace=0.2)
    assert await rest(c) == [0, 1, 2]
    await trio.sleep(0.6)
    assert await PLACED_PAR(PROCESSOR(seen, "CSPLINK_TEST_LATE"), backend=backend) == ["nothing"]


@on_real_processors
async def test_large_messages_come_back_however_long_that_takes(backend):
    class Slow(int):
        def __reduce__(self):
            time.sleep(0.1)
            return Slow, (int(self),)

    c = filled(map(Slow, range(5)))
    await cancel_when_told(backend, take, c.reader, 1, 0)
    assert await rest(c) == [1, 2, 3, 4]


@pytest.mark.parametrize("buffer", [0, 3])
@on_real_processors
async def test_a_waiting_receive_of_a_cancelled_processor_is_handed_nothing(backend, buffer):
    async def wait_and_compute(told, source):
        await PAR(source.receive(), csplink.SEQ(TIMEOUT(0.02), take(told, None, 0, 0.7)))

    async def place():
        told = Channel()
        async with trio.open_nursery() as nursery:
            far = PROCESSOR(wait_and_compute, told.writer, c.reader)
            nursery.start_soon(lambda: PLACED_PAR(far, backend=backend))
            await told.reader.receive()
            nursery.cancel_scope.cancel()
            cancelled.set()
        return await c.reader.receive()

    async def send():
        await cancelled.wait()
        await trio.sleep(0.05)
        await c.writer.send("kept")

    c, cancelled = Channel(shared=True, buffer=buffer), trio.Event()
    assert await PAR(place(), send()) == ["kept", None]


@everywhere
async def test_a_sender_waits_on_for_a_processor_that_never_started(backend):
    async def place():
        with trio.move_on_after(0.001):
            await PLACED_PAR(PROCESSOR(idle, c.reader), backend=backend)
        return await c.reader.receive()

    c = Channel()
    assert await PAR(c.writer.send(1), place()) == [None, 1]


@pytest.mark.parametrize(("end", "left"), [("reader", ["?"]), ("writer", [0, 1, "?"])])
@on("processes")
async def test_after_a_crash_the_next_receive_is_told_of_the_doubt(backend, end, left):
    async def crash(_):
        os.kill(os.getpid(), KILL)

    c = filled(range(2))
    with pytest.raises(ExceptionGroup):
        await PLACED_PAR(PROCESSOR(crash, getattr(c, end)))
    await c.writer.send("later")
    assert await rest(c) == [*left, "later"]


@on("processes")
async def test_a_processor_that_is_killed_with_messages_unsent_is_reported(backend):
    async def produce(out, pid, begun):
        await begun.receive()  # or the reader could take it all in as it starts
        await out.send(bytes(20_000_000))
        await pid.send(os.getpid())

    async def compute(source, begun):
        await begun.send(None)
        time.sleep(60)

    async def kill():
        victim = await pid.reader.receive()
        await trio.sleep(0.7)
        os.kill(victim, KILL)

    c, pid, begun = Channel(buffer=1), Channel(), Channel(buffer=1)
    placed = (
        PROCESSOR(produce, c.writer, pid.writer, begun.reader),
        PROCESSOR(compute, c.reader, begun.writer),
    )
    with pytest.raises(ExceptionGroup) as caught:
        await PAR(PLACED_PAR(*placed), kill())
    (error,) = leaves(caught.value)
    assert type(error) is csplink.ProcessorLost and "processor P0" in str(error)


@pytest.mark.parametrize("seconds", [0, 0.7])
@on_real_processors
async def test_a_shared_buffer_can_end_after_a_cancelled_placement(backend, seconds):
    c = filled([1], shared=True)
    await cancel_when_told(backend, take, c.writer, 0, seconds)
    assert await rest(c) == [1]


async def send_until_broken(out):
    sent = 0
    try:
        while True:
            await out.send(sent)
            sent += 1
    except trio.BrokenResourceError:
        return sent


@pytest.mark.parametrize("claimed", [False, True])
@everywhere
async def test_closing_the_reader_of_a_full_shared_buffer_fails_every_sender(backend, claimed):
    async def consume():
        await c.reader.receive()
        await TIMEOUT(0.2)
        c.reader.close()

    async def claiming():
        async with c.reader.claim():
            await consume()

    c = Channel(buffer=2, shared=True)
    far = (PROCESSOR(send_until_broken, end) for end in c.writer.split(3))
    counts, _ = await PAR(PLACED_PAR(*far, backend=backend), claiming() if claimed else consume())
    assert sum(counts) == 3


@everywhere
async def test_a_reader_that_was_closed_before_placing_fails_a_sender(backend):
    c = Channel(buffer=2, shared=True)
    c.reader.close()
    assert await PLACED_PAR(PROCESSOR(send_until_broken, c.writer), backend=backend) == [0]


@everywhere
async def test_closing_a_reader_inside_extended_fails_the_second_sender_only(backend):
    async def two_sends(out, done):
        async def second():
            await done.receive()
            return await send_until_broken(out), await done.receive()

        return await PAR(out.send(1), second())

    async def hold():
        async with c.reader.extended():
            c.reader.close()
            await done.writer.send("closed")
            await done.writer.send("still held")

    c, done = Channel(shared=True), Channel()
    far = PLACED_PAR(PROCESSOR(two_sends, c.writer, done.reader), backend=backend)
    assert await PAR(far, hold()) == [[[None, (0, "still held")]], None]


async def count_polls(end, writes):
    count = 0
    while (await PRI_ALT(end.offer(0) if writes else end, SKIP))[0] == 0:
        count += 1
    return count


@everywhere
async def test_polls_drain_and_fill_a_shared_buffer(backend):
    full, empty = filled(range(100), shared=True), filled([], shared=True)
    far = PROCESSOR(count_polls, full.reader, False), PROCESSOR(count_polls, empty.writer, True)
    assert await PLACED_PAR(*far, backend=backend) == [100, 100]


@everywhere
async def test_priorities_hold_between_shared_buffers(backend):
    async def choose(*sources):
        return [(await PRI_ALT(*sources))[0] for _ in range(40)]

    high, low = (filled(range(20), shared=True) for _ in range(2))
    far = PROCESSOR(choose, high.reader, low.reader)
    assert await PLACED_PAR(far, backend=backend) == [[0] * 20 + [1] * 20]


@pytest.mark.parametrize("timers", [(1, 1), (1, 3), (3, 1), (0.1, 0.7), (2, 5)])
@pytest.mark.parametrize("late", [0, 1, 2.5, 5, 7])
def test_alts_whose_timers_are_shorter_than_a_round_trip_meet(timers, late):
    async def retry(end, writes, seconds, late):
        await trio.sleep(late)
        for _ in range(300):
            if (await ALT(end.offer(1) if writes else end, TIMEOUT(seconds)))[0] == 0:
                return True
        return False

    async def main():
        c = Channel(shared=True)
        sender = PROCESSOR(retry, c.writer, True, timers[0], late)
        return await PLACED_PAR(sender, PROCESSOR(retry, c.reader, False, timers[1], 0))

    for seed in range(3):
        assert csplink.simulate(main, latency=2, seed=seed) == [True, True]


@pytest.mark.parametrize("shared", [False, True])
@everywhere
async def test_a_whole_channel_has_an_extended_receive(backend, shared):
    async def hold(channel, log):
        async with channel.reader.extended() as message:
            await TIMEOUT(0.05)
            await log.send(message)

    async def send():
        await c.writer.send("held")
        await log.writer.send("let go")

    c, log = Channel(shared=shared), Channel(shared=True)
    far = PLACED_PAR(PROCESSOR(hold, c, log.writer), backend=backend)
    *_, got = await PAR(far, send(), csplink.SEQ(log.reader.receive(), log.reader.receive()))
    assert got == ["held", "let go"]


@pytest.mark.parametrize("shared", [False, True])
@across_links
async def test_a_whole_buffered_channel_has_nowait(backend, shared):
    async def poll(channel):
        channel.writer.send_nowait(2)
        with pytest.raises(trio.WouldBlock):
            channel.writer.send_nowait(3)
        first = channel.reader.receive_nowait()
        channel.writer.close()
        return first

    c = filled([1], buffer=2, shared=shared)
    assert await PLACED_PAR(PROCESSOR(poll, c), backend=backend) == [1]
    assert await collect(c.reader) == [2]
