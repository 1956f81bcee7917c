"""Ends in messages. Each test also runs with the "local" backend, which is its oracle."""

import gc
import logging
import math
import os
import signal
from typing import NamedTuple

import pytest
import trio
from marks import not_on_windows
from places import across_links, everywhere, on, on_real_processors

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, STOP, Barrier, Channel
from csplink.components import collect, emit, identity

KINDS = pytest.mark.parametrize(
    "options", [{}, {"buffer": 2}, {"shared": True}, {"shared": True, "buffer": 2}], ids=str
)


def placed(backend, *calls):
    return PLACED_PAR(*(PROCESSOR(*call) for call in calls), backend=backend)


class Request(NamedTuple):
    number: int
    extras: dict


async def squares(requests):
    async for number, extras in requests:
        with extras["replies"][0] as reply:
            await reply.send(number * number)


@KINDS
@everywhere
async def test_a_request_carries_its_reply_channel(backend, options):
    requests = Channel(**options)

    async def client():
        answers = []
        with requests.writer:
            for number in range(3):
                reply = Channel(**options)
                await requests.writer.send(Request(number, {"replies": [reply.writer]}))
                answers.append(await collect(reply.reader))
        return answers

    assert (await PAR(client(), placed(backend, (squares, requests.reader))))[0] == [[0], [1], [4]]


async def inspects(mail):
    first, second, whole, again = [await mail.receive() for _ in range(4)]
    with pytest.raises(csplink.ProtocolError):
        await first.send("no int")
    first.send_nowait(1)
    with pytest.raises(trio.WouldBlock):
        first.send_nowait(2)
    with first.clone() as clone:
        async with clone.claim():
            pass
    return first is second is whole.writer, whole is again, whole.name


@everywhere
async def test_it_is_one_object_and_keeps_its_name_protocol_buffer_and_sharing(backend):
    mail, c = Channel(), Channel("rows", protocol=int, buffer=1, shared=True)
    sending = emit([c.writer, c.writer, c, c], mail.writer)
    assert (await PAR(placed(backend, (inspects, mail.reader)), sending))[0] == [
        (True, True, "rows")
    ]
    assert c.reader.receive_nowait() == 1


async def makes(out, options):
    c = Channel(**options)
    await out.send(c.reader)
    await out.send(c.writer)
    out.close()


async def uses(mail):
    reader, writer = await collect(mail)
    return (await PAR(emit(range(5), writer), collect(reader)))[1]


@KINDS
@everywhere
async def test_a_channel_outlives_its_maker_and_its_forwarder(backend, options):
    a, b = Channel(), Channel()
    calls = (makes, a.writer, options), (identity, a.reader, b.writer), (uses, b.reader)
    assert (await placed(backend, *calls))[2] == [*range(5)]


def is_ordinary(end):
    return end._side.broker is None


async def fills(out, last):
    c = Channel("made", buffer=3, shared=True)
    inner = Channel(buffer=1)
    inner.writer.send_nowait("deep")
    c.writer.send_nowait(1)
    c.writer.send_nowait(inner.reader)
    clone = c.writer.clone()
    await out.send(c.reader)
    c.writer.close()
    if last == "returned":
        return clone
    return await out.send(clone)


@pytest.mark.parametrize("last", ["returned", "sent"])
@everywhere
async def test_the_caller_has_ordinary_ends_afterwards(backend, last):
    out = Channel(buffer=2)
    (writer,) = await placed(backend, (fills, out.writer, last))
    reader = out.reader.receive_nowait()
    writer = writer or out.reader.receive_nowait()
    assert is_ordinary(reader)
    with writer:
        writer.send_nowait(2)
    one, inner, two = await collect(reader)
    assert (one, inner.receive_nowait(), two) == (1, "deep", 2)


async def makes_and_waits(out, options, go):
    await makes(out, options)
    await go.receive()


@KINDS
@pytest.mark.parametrize("in_alt", [False, True])
@everywhere
async def test_a_receive_waits_on_when_the_placement_ends(backend, options, in_alt):
    out, go, idle, over = Channel(), Channel(), Channel(), trio.Event()

    async def far():
        await placed(backend, (makes_and_waits, out.writer, options, go.reader))
        over.set()

    async def receive(reader):
        first = (await ALT(reader, idle.reader))[1] if in_alt else await reader.receive()
        return [first, *await collect(reader)]

    async def send(writer):
        await go.writer.send(None)
        await over.wait()
        await emit(range(4), writer)

    async def near():
        reader, writer = await collect(out.reader)
        return (await PAR(receive(reader), send(writer)))[0]

    assert (await PAR(far(), near()))[1] == [*range(4)]


async def sends_home(end, out, done):
    if isinstance(end, csplink.Writer):
        await end.send(0)
    await out.send(end)
    await done.receive()


@KINDS
@pytest.mark.parametrize("writes", [False, True])
@everywhere
async def test_an_argument_can_be_sent_home(backend, options, writes):
    c, out, done = Channel(**options), Channel(), Channel()
    given = c.writer if writes else c.reader

    async def back():
        assert await out.reader.receive() is given

    async def near():
        first = (await PAR(back(), *[c.reader.receive() for _ in range(writes)]))[1:]
        _, rest = await PAR(send_all(c.writer, [1, 2, 3]), take(c.reader, 3))
        await done.writer.send(None)
        return first + rest

    far = placed(backend, (sends_home, given, out.writer, done.reader))
    assert (await PAR(far, near()))[1] == [0] * writes + [1, 2, 3]
    assert (await PAR(emit([4], c.writer), collect(c.reader)))[1] == [4]
    assert is_ordinary(given)


async def send_all(writer, values):
    for value in values:
        await writer.send(value)


async def take(reader, count):
    return [await reader.receive() for _ in range(count)]


async def offers(mail):
    with await mail.receive() as writer:
        for number in range(1, 6):
            await ALT(writer.offer(number), Channel().reader)


async def hands_on(writer, mail):
    await writer.send(0)
    await mail.send(writer)


@KINDS
@everywhere
async def test_an_argument_can_be_sent_on_and_be_a_guard(backend, options):
    c, mail = Channel(**options), Channel()
    calls = (hands_on, c.writer, mail.writer), (offers, mail.reader), (collect, c.reader)
    assert (await placed(backend, *calls))[2] == [*range(6)]


async def breaks(mail):
    try:
        with await mail.receive() as writer:
            await writer.send(1)
            raise KeyError("far away")
    except KeyError:
        pass


@KINDS
@everywhere
async def test_breaking_it_anywhere_breaks_it_everywhere(backend, options):
    c, mail = Channel(**options), Channel()

    async def near():
        await mail.writer.send(c.writer)
        assert await c.reader.receive() == 1
        with pytest.raises(trio.BrokenResourceError, match="far away"):
            await c.reader.receive()
        with pytest.raises(trio.ClosedResourceError):
            await c.writer.send(2)

    await PAR(placed(backend, (breaks, mail.reader)), near())


async def steps(mail, log):
    barrier = await mail.receive()
    for phase in range(2):
        await log.send(phase)
        await barrier.sync()
    barrier.resign()
    return barrier


@everywhere
async def test_a_barrier_crosses(backend):
    mail, log, barrier = Channel(shared=True), Channel(shared=True), Barrier(3)

    async def near():
        await send_all(mail.writer, [barrier] * 2)
        for phase in range(2):
            assert await take(log.reader, 2) == [phase] * 2
            await barrier.sync()

    far = placed(backend, *[(steps, mail.reader, log.writer)] * 2)
    assert (await PAR(far, near()))[0] == [barrier] * 2
    await barrier.sync()  # alone


async def ignores(_mail, up, done):
    await up.send(None)
    await done.receive()


@everywhere
async def test_a_send_that_does_not_happen_moves_nothing(backend):
    c, mail, up, done = Channel(), Channel(), Channel(), Channel()

    async def near():
        await up.reader.receive()
        with trio.move_on_after(0.01):
            await mail.writer.send(c.writer)
        await PRI_ALT(mail.writer.offer(c.reader), SKIP)
        with pytest.raises(trio.WouldBlock):
            c.writer.send_nowait(0)
        assert (await PAR(emit([1], c.writer), collect(c.reader)))[1] == [1]
        await done.writer.send(None)

    await PAR(placed(backend, (ignores, mail.reader, up.writer, done.reader)), near())
    assert is_ordinary(c.writer)


async def nests(out, options):
    inner = Channel()
    far = PLACED_PAR(PROCESSOR(makes, inner.writer, options))
    await PAR(far, identity(inner.reader, out))


@KINDS
@across_links
async def test_an_end_comes_out_of_a_nested_placement_and_into_another(backend, options):
    a, b = Channel(), Channel()
    first, second = placed(backend, (nests, a.writer, options)), placed(backend, (uses, b.reader))
    assert (await PAR(first, identity(a.reader, b.writer), second))[2] == [[*range(5)]]


@everywhere
async def test_ends_that_wait_in_a_buffer_are_placed_with_it(backend):
    requests, reply = Channel(buffer=1), Channel(buffer=1)
    await emit([Request(3, {"replies": [reply.writer]})], requests.writer)
    await placed(backend, (squares, requests.reader))
    assert await collect(reply.reader) == [9]


async def dies(out, go):
    c = Channel("doomed", buffer=5)
    await out.send(c.reader)
    await go.receive()
    os.kill(os.getpid(), signal.SIGKILL)


@not_on_windows("has no SIGKILL")
@on("processes")
async def test_its_users_hear_if_the_processor_with_the_buffer_is_killed(backend):
    out, go = Channel(), Channel(buffer=1)

    async def far():
        with pytest.raises(ExceptionGroup):
            await placed(backend, (dies, out.writer, go.reader))

    async def near():
        reader = await out.reader.receive()
        await go.writer.send(None)
        for _ in range(2):
            with pytest.raises(csplink.ProcessorLost, match="doomed"):
                await reader.receive()
        reader.close()

    await PAR(far(), near())


async def counts_objects(requests):
    async for wanted, reply in requests:
        await reply.clone().send(wanted and objects())


def objects():
    gc.collect()
    return len(gc.get_objects())


@on_real_processors
async def test_reply_channels_that_nobody_closes_leave_nothing_behind(backend):
    requests, counts = Channel(), []

    async def client():
        with requests.writer:
            for number in range(1201):
                reply = Channel(shared=True)
                await requests.writer.send((number in (200, 1200), reply.writer))
                if there := await reply.reader.receive():
                    counts.append((objects(), there))

    await PAR(placed(backend, (counts_objects, requests.reader)), client())
    assert all(after - before < 2000 for before, after in zip(*counts, strict=True))


async def keeps(mail):
    reply = await mail.receive()
    await STOP
    await reply.send(None)


@pytest.mark.parametrize("run", [csplink.run, csplink.simulate])
def test_a_deadlock_report_names_it(run):
    async def client(mail):
        reply = Channel("answer")
        await mail.send(reply.writer)
        await reply.reader.receive()

    async def main():
        mail = Channel()
        await PAR(client(mail.writer), placed("processes", (keeps, mail.reader)))

    with pytest.raises(csplink.Deadlock, match=r"(?s)receive from channel 'answer'.*keeps"):
        run(main)


async def closes_late(mail):
    (end,) = await collect(mail)
    end.close()


def test_a_close_is_relayed_though_the_placement_is_ending():
    async def main():
        c, a, b = Channel(), Channel(), Channel()
        far = placed("processes", (identity, a.reader, b.writer), (closes_late, b.reader))
        await PAR(far, emit([c.writer], a.writer), collect(c.reader))

    slow = {("P1", "P0"): 1}
    csplink.simulate(main, latency=lambda *way: slow.get(way, 0))


async def mails_and_places(source, mail, backend):
    await mail.send(source)
    return await placed(backend, (take, source, 1)), await collect(source)


@on("local", "simulated", "processes")
async def test_an_argument_that_is_lent_can_be_placed_further_in(backend):
    c, mail = Channel(), Channel(buffer=1)
    far = placed(backend, (mails_and_places, c.reader, mail.writer, backend))
    assert (await PAR(far, emit(range(3), c.writer)))[0] == [([[0]], [1, 2])]


async def closes_when_told(out, go):
    with out:
        await go.receive()
        await out.send(1)


@KINDS
@everywhere
async def test_an_argument_that_has_come_home_can_be_placed_again(backend, options):
    c, back, done, go = Channel(**options), Channel(), Channel(), Channel()

    async def first():
        await placed(backend, (sends_home, c.writer, back.writer, done.reader))
        await go.writer.send(None)

    async def second():
        far = placed(backend, (closes_when_told, await back.reader.receive(), go.reader))
        await PAR(far, done.writer.send(None))

    assert (await PAR(first(), second(), collect(c.reader)))[2] == [0, 1]


async def hands_up(end, out, backend):
    up = Channel()
    await PAR(placed(backend, (emit, [end], up.writer)), identity(up.reader, out))


@on("local", "simulated", "processes")
async def test_an_argument_comes_home_from_a_nested_placement(backend):
    c, back = Channel(), Channel()
    await PAR(placed(backend, (hands_up, c.writer, back.writer, backend)), back.reader.receive())
    assert (await PAR(emit([1], c.writer), collect(c.reader)))[1] == [1]


class Mailbox(Channel):
    __slots__ = ("owner",)

    def __init__(self, owner):
        super().__init__(buffer=1)
        self.owner, self.itself = owner, self


async def signs(box, mail):
    await box.writer.send((type(box), box.itself.owner, await mail.receive() is box.writer))


@everywhere
async def test_a_subclass_crosses_and_an_end_in_a_buffer_is_its_end(backend):
    box, mail = Mailbox("me"), Channel(buffer=1)
    mail.writer.send_nowait(box.writer)
    await placed(backend, (signs, box, mail.reader))
    assert box.reader.receive_nowait() == (Mailbox, "me", True)


async def gives_up(requests):
    raise LookupError(await requests.receive(), Channel(buffer=1))


@everywhere
async def test_an_exception_brings_its_ends(backend):
    requests, reply = Channel(buffer=1), Channel()
    requests.writer.send_nowait(reply.writer)
    with pytest.raises(ExceptionGroup) as caught:
        await placed(backend, (gives_up, requests.reader))
    ((writer, made),) = [error.args for error in caught.value.exceptions]
    assert writer is reply.writer
    made.writer.send_nowait(1)
    assert made.reader.receive_nowait() == 1


async def hands_out_a_clone(log, out, done):
    with log:
        await out.send(log.clone())
    await done.receive()


@everywhere
async def test_a_nowait_is_answered_through_another_placement(backend):
    log, up, out, done = Channel(shared=True, buffer=5), Channel(), Channel(), Channel()

    async def use():
        with await out.reader.receive() as clone:
            clone.send_nowait(1)
        await done.writer.send(None)

    async def second():
        await up.reader.receive()
        await PAR(placed(backend, (hands_out_a_clone, log.writer, out.writer, done.reader)), use())

    first = placed(backend, (collect, log.reader), (emit, [None], up.writer))
    assert (await PAR(first, second()))[0][0] == [1]


async def logs_and_sends(out):
    with out:
        for number in range(100):
            logging.getLogger("to a channel").warning("%d", number)
            await out.send(number)


@on("local", "processes", "mpi")
async def test_a_log_handler_may_send_without_waiting(backend):
    log, data = Channel(shared=True, buffer=100), Channel(buffer=100)
    logger, handler = logging.getLogger("to a channel"), logging.Handler()
    handler.emit = lambda record: log.writer.send_nowait(int(record.getMessage()))
    logger.handlers, logger.propagate = [handler], False
    try:
        far = placed(backend, (logs_and_sends, data.writer), (take, log.reader, 100))
        (_, lines), results = await PAR(far, collect(data.reader))
    finally:
        logger.handlers = []
    assert lines == results == [*range(100)]


async def lends_and_dies(out):
    await out.send(Channel(buffer=math.inf).writer)
    os._exit(1)


@not_on_windows("the caller keeps a dead processor's socket open")
@on("processes")
async def test_a_nowait_hears_that_its_lender_has_died(backend):
    out = Channel()

    async def far():
        with pytest.raises(ExceptionGroup):
            await placed(backend, (lends_and_dies, out.writer))

    async def near():
        writer = await out.reader.receive()
        with pytest.raises(csplink.ProcessorLost):
            while True:
                writer.send_nowait(0)

    await PAR(far(), near())


@everywhere
async def test_the_clones_of_a_borrowed_end_are_ordinary_afterwards(backend):
    c, out, done = Channel(shared=True), Channel(), Channel()

    async def take_a_clone():
        with await out.reader.receive() as got:
            clone = got.clone()
        await done.writer.send(None)
        return clone

    far = placed(backend, (hands_out_a_clone, c.writer, out.writer, done.reader))
    _, clone = await PAR(far, take_a_clone())
    assert is_ordinary(clone)
    assert (await PAR(emit([1], clone), collect(c.reader)))[1] == [1]


class Topic(Channel):
    def __eq__(self, other):
        return True


class Phase(Barrier):
    pass


async def publishes(topics, phase):
    for topic in topics:
        await topic.writer.send("news")
    return phase


@everywhere
async def test_subclasses_are_told_apart_by_identity(backend):
    topics, phase = [Topic(buffer=1), Topic(buffer=1)], Phase(1)
    assert (await placed(backend, (publishes, topics, phase)))[0] is phase
    assert [topic.reader.receive_nowait() for topic in topics] == ["news"] * 2
