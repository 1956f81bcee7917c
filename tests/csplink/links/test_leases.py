"""In a burst a large shared buffer is used without asking, and keeps every promise."""

import contextlib
import os
import tempfile
from pathlib import Path
from random import Random
from unittest import mock

import pytest
import trio
from drawn_stories import draw_story
from helpers import block_until
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from marks import examples
from placed import failure
from places import across_links, on_real_processors
from stories import IN, OUT, REAL, SIMULATED, Kind, Process, Round, Story, play
from story_model import judge

import csplink
from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, Barrier, Channel
from csplink._links import causes, claims, grants, leases
from csplink.components import collect, emit


def draw_bursts(random, buffers=(2, 4, 8, 16), longest=6):
    """A few processes, each with long runs of operations on one side of one shared buffer."""
    processes = []
    for way in [IN, OUT, *random.choices([IN, OUT, OUT, OUT], k=random.randint(0, 3))]:
        end, program = [(way, 0, random.randrange(2))], []
        for _ in range(random.randint(2, 5)):
            verb, ticks = random.choice(
                [("do", None)] * 3
                + [("do", 1), ("nowait", None), ("alt", 2), ("pri", 0), ("claim", 2)]
            )
            program += [(verb, end, ticks)] * (1 if verb == "claim" else random.randint(1, longest))
            program += [("sleep", [], random.choice([0, 0, 3, 80]))]
        processes.append(Process(random.choice([0, 1, 1, 2, 2, 3]), program))
    ending = random.choice([None, None, ("cancel", random.choice([5, 12, 30, 100]))])
    kind = Kind(random.choice(buffers), True, False)
    return Story([kind], 2, [Round([], processes, ending, None)], OUT)


def check(draw, seed):
    random = Random(seed)
    story, latency = draw(random), random.choice([0, 0.5, 1])
    with mock.patch.object(grants, "PLENTY", 1), mock.patch.object(leases, "_BURST", 1):
        log = csplink.simulate(play, story, "processes", SIMULATED, latency=latency, seed=seed)
    judge(story, log, True)


@pytest.mark.parametrize("draw", [draw_story, draw_bursts])
@settings(examples(0.5), phases=[Phase.generate])
@given(random=st.randoms(use_true_random=True))
def test_a_story_holds_when_every_shared_buffer_has_leases(draw, random):
    note(seed := random.randrange(1 << 30))
    check(draw, seed)


@settings(examples(0.04), phases=[Phase.generate])
@given(st.randoms(use_true_random=True))
def test_bursts_hold_on_real_processors(random):
    note(story := draw_bursts(random, [16, 32], 20))
    judge(story, csplink.run(play, story, "processes", REAL), False)


def faults(seeds):
    for seed in seeds:
        try:
            check(draw_bursts, seed)
        except Exception as error:
            yield str(error)


@pytest.mark.parametrize(
    ("kind", "method", "bug", "fault"),
    [
        (grants.Grants, "_give_credit", lambda give, self, free: give(self, free + 2), "overfull"),
        (grants.Grants, "_is_room_coming", lambda *_: True, "overlooked"),
    ],
    ids=["too much credit", "no recall"],
)
def test_a_planted_bug_is_found(kind, method, bug, fault, monkeypatch):
    right = getattr(kind, method)
    monkeypatch.setattr(kind, method, lambda *args: bug(right, *args))
    assert any(fault in found for found in faults(range(100)))


async def timed(process, *args):
    began = trio.current_time()
    await process(*args)
    return trio.current_time() - began


def test_a_burst_takes_a_few_round_trips():
    async def main():
        c = Channel(shared=True, buffer=1000)
        sending = await PLACED_PAR(PROCESSOR(timed, emit, range(300), c.writer))
        return sending + await PLACED_PAR(PROCESSOR(timed, collect, c.reader))

    assert max(csplink.simulate(main, latency=1)) < 20  # simulated; 600 if each one waited


async def send_in_turn(me, out, turn):
    for number in range(10):
        if me:
            await turn.sync()
        for _ in range(5):
            await out.send(2 * number + me)
        if not me:
            await turn.sync()
        await turn.sync()


async def pass_on(source, out):
    await out.send(await source.receive())


async def send_and_tell(out, told):
    for number in range(20):
        await out.send(number)
    await told.send(None)


async def hear_and_look(told, source):
    await told.receive()
    return [source.receive_nowait() for _ in range(20)]


async def told_by_way_of_a_third(backend):
    c, a, b = Channel(shared=True, buffer=100), Channel(), Channel()
    placed = (
        PROCESSOR(send_and_tell, c.writer, a.writer, name="far"),
        PROCESSOR(pass_on, a.reader, b.writer),
        PROCESSOR(hear_and_look, b.reader, c.reader),
    )
    assert (await PLACED_PAR(*placed, backend=backend))[2] == list(range(20))


def far_from_the_buffer(one, other):
    return 50 if "far" in (one, other) and not {"P1", "P2"} & {one, other} else 1


def test_news_of_a_send_does_not_overtake_it(monkeypatch):
    csplink.simulate(told_by_way_of_a_third, "processes", latency=far_from_the_buffer)
    monkeypatch.setattr(causes.Gate, "_is_due", lambda *_: True)
    with pytest.RaisesGroup(trio.WouldBlock):
        csplink.simulate(told_by_way_of_a_third, "processes", latency=far_from_the_buffer)


async def chatter(out):
    for _ in range(400):
        await out.send("chatter")
        await trio.sleep(1)


async def recite(out):
    await trio.sleep(450)  # by now the other has credit
    async with out.claim():
        for _ in range(30):
            await out.send("verse")


def test_a_claim_waits_for_credit_to_come_back(monkeypatch):
    async def is_whole():
        c = Channel(shared=True, buffer=1000)
        await PLACED_PAR(PROCESSOR(chatter, c.writer, name="far"), PROCESSOR(recite, c.writer))
        c.writer.close()
        return "verse" * 30 in "".join(await collect(c.reader))

    assert csplink.simulate(is_whole, latency=far_from_the_buffer)
    grant = claims.Claims.grant
    monkeypatch.setattr(claims.Claims, "grant", lambda self, _: grant(self, None))
    assert not csplink.simulate(is_whole, latency=far_from_the_buffer)


@across_links
async def test_writers_that_take_turns_are_read_in_turn(backend):
    c, turn = Channel(shared=True, buffer=200), Barrier(2)
    placed = (PROCESSOR(send_in_turn, me, c.writer, turn) for me in range(2))
    await PLACED_PAR(*placed, backend=backend)
    c.writer.close()
    assert await collect(c.reader) == sorted([*range(20)] * 5)


async def take(count, source):
    return [await source.receive() for _ in range(count)]


@across_links
async def test_fan_in_keeps_each_order_and_leaves_the_rest_in_the_buffer(backend):
    c = Channel(shared=True, buffer=64)
    sent = [[(me, n) for n in range(300)] for me in range(2)]
    placed = (PROCESSOR(emit, *two) for two in zip(sent, c.writer.split(2), strict=True))
    got, _ = await PAR(take(550, c.reader), PLACED_PAR(*placed, backend=backend))
    got += await collect(c.reader)
    assert sorted(got, key=lambda message: message[0]) == sent[0] + sent[1]


async def ask(requests):
    replies = [Channel(buffer=1) for _ in range(40)]
    await emit([(n, reply.writer) for n, reply in enumerate(replies)], requests)
    return [await collect(reply.reader) for reply in replies]


async def answer(requests):
    with contextlib.suppress(trio.EndOfChannel):
        while True:
            _, (number, reply) = await ALT(requests)
            await emit([-number], reply)


@across_links
async def test_messages_in_a_burst_can_carry_ends(backend):
    c = Channel(shared=True, buffer=32)
    placed = PROCESSOR(ask, c.writer), PROCESSOR(answer, c.reader)
    assert (await PLACED_PAR(*placed, backend=backend))[0] == [[-n] for n in range(40)]


@across_links
async def test_a_poll_sees_the_burst_of_its_own_process(backend):
    async def echo(c):
        for number in range(30):
            await c.writer.send(number)
            assert await PRI_ALT(c.reader, SKIP) == (0, number)

    await PLACED_PAR(PROCESSOR(echo, Channel(shared=True, buffer=32)), backend=backend)


async def burst_and_compute(path, out, source, told):
    for number in range(20):
        await out.send(number)
    got = await take(10, source)
    await told.send(got)
    block_until(path)


@on_real_processors
async def test_a_processor_that_computes_keeps_neither_room_nor_messages(backend):
    async def go_on():
        assert await told.reader.receive() == list(range(10))
        for number in range(20, 74):
            c.writer.send_nowait(number)
        with pytest.raises(trio.WouldBlock):
            c.writer.send_nowait(74)
        assert await take(64, c.reader) == list(range(10, 74))
        path.touch()

    with tempfile.TemporaryDirectory() as folder:
        path, c, told = Path(folder, "go"), Channel(shared=True, buffer=64), Channel(buffer=1)
        far = PROCESSOR(burst_and_compute, path, c.writer, c.reader, told.writer)
        await PAR(go_on(), PLACED_PAR(far, backend=backend))


async def take_and_crash(source):
    await take(30, source)
    os._exit(3)


async def test_a_reader_that_crashes_loses_only_what_it_took():
    c = Channel(shared=True, buffer=100)
    await emit(range(100), c.writer)
    error = await failure(PLACED_PAR(PROCESSOR(take_and_crash, c.reader)))
    assert isinstance(error, csplink.ProcessorLost)
    assert await collect(c.reader) == list(range(30, 100))


async def send_and_crash(out):
    for number in range(30):
        await out.send(number)
    os._exit(3)


async def test_what_a_writer_sent_before_it_crashed_is_in_the_buffer():
    c = Channel(shared=True, buffer=100)
    error = await failure(PLACED_PAR(PROCESSOR(send_and_crash, c.writer)))
    assert isinstance(error, csplink.ProcessorLost)
    assert await take(30, c.reader) == list(range(30))


def test_a_reader_is_lent_little_more_than_it_takes(monkeypatch):
    lent, honest = [], leases.ReadLease.add

    def add(self, frame):
        lent.extend(frame.parcels)
        honest(self, frame)

    monkeypatch.setattr(leases.ReadLease, "add", add)

    async def takes_ten(source):
        return [await source.receive() for _ in range(10)]

    async def main():
        c = Channel(shared=True, buffer=1000)
        for number in range(1000):
            c.writer.send_nowait(number)
        return await PLACED_PAR(PROCESSOR(takes_ten, c.reader))

    assert csplink.simulate(main) == [[*range(10)]]
    assert 0 < len(lent) < 50
