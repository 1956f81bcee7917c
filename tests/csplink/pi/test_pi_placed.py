"""Barriers, claims and the rest of occam-pi, on every backend."""

import itertools
import math
from typing import Literal

import pytest
import trio
from placed import failure
from places import everywhere

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, TIMEOUT, Barrier, Channel
from csplink.components import broadcast, collect, emit

WHILE = 0.1  # in which something that must not happen would


async def phases(barrier, log, rounds):
    with log:
        for phase in range(rounds):
            await log.send(phase)
            await barrier.sync()
    barrier.resign()


@everywhere
async def test_a_barrier_keeps_step_while_parties_resign(backend):
    barrier, log = Barrier(4), Channel(shared=True)
    here, *there = log.writer.split(4)
    placed = (PROCESSOR(phases, barrier, *given) for given in zip(there, [0, 3, 9], strict=True))
    *_, got = await PAR(
        PLACED_PAR(*placed, backend=backend), phases(barrier, here, 6), collect(log.reader)
    )
    assert got == sorted([*range(3), *range(6), *range(9)])


async def give_up_then_sync(barrier, told, go):
    with trio.move_on_after(WHILE) as scope:
        await barrier.sync()
    await told.send(scope.cancelled_caught)
    await go.receive()
    await barrier.sync()


@everywhere
async def test_a_cancelled_sync_did_not_happen(backend):
    async def caller():
        assert await told.reader.receive() is True
        with trio.move_on_after(WHILE) as scope:
            await barrier.sync()
        assert scope.cancelled_caught
        await go.writer.send(None)
        await barrier.sync()

    barrier, told, go = Barrier(2), Channel(), Channel()
    placed = PROCESSOR(give_up_then_sync, barrier, told.writer, go.reader)
    await PAR(caller(), PLACED_PAR(placed, backend=backend))


async def speak(name, out):
    with out:
        for line in range(5):
            async with out.claim():
                await out.send((name, line))
                await PAR(out.send((name, line)))  # a part of the process shares its claim
                await ALT(out.offer((name, line)))


@everywhere
@pytest.mark.parametrize("buffer", [0, 2])
async def test_claimed_writers_do_not_interleave(backend, buffer):
    c = Channel(shared=True, buffer=buffer)
    here, *there = c.writer.split(3)
    placed = PLACED_PAR(*map(PROCESSOR, [speak] * 2, "ab", there), backend=backend)
    *_, got = await PAR(placed, speak("c", here), collect(c.reader))
    assert [len(list(run)) for _, run in itertools.groupby(got)] == [3] * 15


async def take_pairs(source):
    pairs = []
    try:
        while True:
            async with source.claim():
                first = await source.receive()
                await TIMEOUT(0.001)
                pairs.append((first, await source.receive()))
    except trio.EndOfChannel:
        return pairs


@everywhere
@pytest.mark.parametrize("buffer", [0, 3])
async def test_claimed_readers_take_whole_records(backend, buffer):
    c = Channel(shared=True, buffer=buffer)
    here, *there = c.reader.split(3)
    placed = PLACED_PAR(*(PROCESSOR(take_pairs, end) for end in there), backend=backend)
    _, (a, b), mine = await PAR(emit(range(40), c.writer), placed, take_pairs(here))
    assert sorted(a + b + mine) == [(n, n + 1) for n in range(0, 40, 2)]


async def barge_in(out, told):
    with trio.move_on_after(WHILE) as sending:
        await out.send("unclaimed")
    with trio.move_on_after(WHILE) as claiming:
        async with out.claim():
            pass
    await told.send((sending.cancelled_caught, claiming.cancelled_caught))
    await out.send("after")


@everywhere
@pytest.mark.parametrize("buffer", [0, 2])
async def test_a_claim_made_before_placing_keeps_out_sends_and_claims(backend, buffer):
    async def holder(task_status):
        async with c.writer.claim():
            task_status.started()
            assert await told.reader.receive() == (True, True)
            await c.writer.send("claimed")

    async def listen():
        return [await c.reader.receive(), await c.reader.receive()]

    c, told = Channel(shared=True, buffer=buffer), Channel()
    async with trio.open_nursery() as nursery:
        await nursery.start(holder)
        placed = PLACED_PAR(PROCESSOR(barge_in, c.writer, told.writer), backend=backend)
        assert (await PAR(placed, listen()))[1] == ["claimed", "after"]


@everywhere
@pytest.mark.parametrize("buffer", [0, 2])
async def test_processors_placed_inside_a_claim_share_it(backend, buffer):
    async def claimant():
        async with c.writer.claim():
            await PLACED_PAR(PROCESSOR(emit, [1, 2], c.writer), backend=backend)

    c = Channel(shared=True, buffer=buffer)
    assert (await PAR(claimant(), collect(c.reader)))[1] == [1, 2]


async def send_then_log(out, log, alt):
    with out:
        for number in range(3):
            await (ALT(out.offer(number), TIMEOUT(60)) if alt else out.send(number))
            await log.send("sent")


async def hold_and_log(source, log):
    for _ in range(3):
        try:
            async with source.extended() as number:
                await TIMEOUT(WHILE / 10)
                await log.send(number)
                if number == 1:
                    raise KeyError
        except KeyError:
            pass


@everywhere
@pytest.mark.parametrize("alt", [False, True])
async def test_an_extended_receive_holds_its_sender_however_it_ends(backend, alt):
    async def entries():
        return [await log.reader.receive() for _ in range(6)]

    c, log = Channel(), Channel(shared=True)
    sender = PROCESSOR(send_then_log, c.writer, log.writer, alt)
    placed = PLACED_PAR(sender, PROCESSOR(hold_and_log, c.reader, log.writer), backend=backend)
    assert (await PAR(placed, entries()))[1] == [0, "sent", 1, "sent", 2, "sent"]


async def send_when_cancelled(out, stop):
    async def cancel():
        await stop.receive()
        scope.cancel()

    async def send():
        with scope:
            await out.send("seen")
            return "sent"

    scope = trio.CancelScope()
    return (await PAR(cancel(), send()))[1]


@everywhere
@pytest.mark.parametrize("shared", [False, True])
async def test_a_held_send_has_happened_though_it_is_cancelled_or_the_reader_closes(
    backend, shared
):
    async def hold():
        async with c.reader.extended() as message:
            await stop.writer.send(None)
            c.reader.close()
            await TIMEOUT(WHILE)
        return message

    c, stop = Channel(shared=shared), Channel()
    placed = PLACED_PAR(PROCESSOR(send_when_cancelled, c.writer, stop.reader), backend=backend)
    assert await PAR(placed, hold()) == [["sent"], "seen"]


async def until_done(data, done):
    got = []
    while True:
        match await PRI_ALT(data.tagged("data"), done.ended.tagged("done")):
            case "data", number:
                got.append(number)
            case "done", None:
                return got


@everywhere
async def test_one_close_ends_every_alt_that_waits_for_it(backend):
    async def caller():
        await emit(range(10), data.writer)
        await TIMEOUT(WHILE)  # in which `data` has ended, and no ALT may raise
        done.writer.close()

    data, done = Channel(shared=True), Channel(shared=True)
    workers = map(PROCESSOR, [until_done] * 2, data.reader.split(2), done.reader.split(2))
    _, (a, b) = await PAR(caller(), PLACED_PAR(*workers, backend=backend))
    assert sorted(a + b) == list(range(10))


async def drain(source):
    got = []
    while (choice := await PRI_ALT(source.ended, source))[0]:
        got.append(choice[1])
    return got


@everywhere
@pytest.mark.parametrize("shared", [False, True])
async def test_a_channel_has_not_ended_until_it_is_drained(backend, shared):
    c = Channel(buffer=3, shared=shared)
    both = PROCESSOR(emit, range(8), c.writer), PROCESSOR(drain, c.reader)
    assert (await PLACED_PAR(*both, backend=backend))[1] == list(range(8))


async def fill(out, most, told):
    sent = 0
    try:
        while sent < most:
            out.send_nowait(sent)
            sent += 1
    except trio.WouldBlock:
        pass
    out.close()
    await told.send(sent)


async def poll(source, told):
    sent, got = await told.receive(), []
    while True:
        try:
            got.append(source.receive_nowait())
        except trio.WouldBlock:
            await TIMEOUT(0.001)
        except trio.EndOfChannel:
            return sent, got


@everywhere
@pytest.mark.parametrize(("buffer", "count"), [(3, 3), (math.inf, 500)])
async def test_nowait_sends_until_the_buffer_is_full(backend, buffer, count):
    c, told = Channel(buffer=buffer), Channel()
    both = PROCESSOR(fill, c.writer, 500, told.writer), PROCESSOR(poll, c.reader, told.reader)
    assert (await PLACED_PAR(*both, backend=backend))[1] == (count, list(range(count)))


async def take(count, source):
    with source:
        return [await source.receive() for _ in range(count)]


@everywhere
async def test_a_broadcast_goes_on_while_an_output_is_open(backend):
    a, b, c = Channel(), Channel(), Channel()
    placed = PLACED_PAR(PROCESSOR(broadcast, a.reader, b.writer, c.writer), backend=backend)
    *_, few, more = await PAR(
        emit(itertools.count(), a.writer), placed, take(2, b.reader), take(6, c.reader)
    )
    assert (few, more) == ([0, 1], [0, 1, 2, 3, 4, 5])


@everywhere
async def test_typed_protocols_hold_on_a_processor(backend):
    c = Channel(protocol=list[float] | Literal["stop"], buffer=5)
    sender = PROCESSOR(emit, [[1, 2.5], "stop", ["x"]], c.writer)
    assert type(await failure(PLACED_PAR(sender, backend=backend))) is csplink.ProtocolError
    assert [await c.reader.receive() for _ in range(2)] == [[1, 2.5], "stop"]
