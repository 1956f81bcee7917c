import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NewType, Optional

import pytest
import trio
from helpers import leaves
from hypothesis import given
from hypothesis import strategies as st
from marks import examples

import csplink
from csplink import (
    ALT,
    PAR,
    PLACED_PAR,
    PRI_ALT,
    PROCESSOR,
    SEQ,
    SKIP,
    STOP,
    TIMEOUT,
    Barrier,
    Channel,
    UsageError,
)
from csplink._links import frames
from csplink._links.link import Link
from csplink._links.uplink import Uplink
from csplink.components import collect, emit
from csplink.testing import schedules


async def on_a_processor(function, *args):
    return (await PLACED_PAR(PROCESSOR(function, *args)))[0]


async def talk(name, out, patiences):
    sent = []
    with out:
        for turn, patience in enumerate(patiences):
            with trio.move_on_after(patience):
                async with out.claim():
                    for word in range(3):
                        await out.send((name, turn, word))
                        sent.append((name, turn, word))
    return sent


patiences = st.lists(st.sampled_from([10, 0, 0.001, 0.002, 0.005]), min_size=1, max_size=3)
talkers = st.lists(st.tuples(st.integers(0, 2), patiences), min_size=2, max_size=3)


@examples(0.8)
@given(talkers, st.integers(0, 2), st.sampled_from([0, 0.001]), schedules())
def test_claims_exclude_each_other_under_timeouts_and_nesting(talkers, buffer, latency, schedule):
    async def main():
        c, processes = Channel(shared=True, buffer=buffer), []
        for name, (depth, patiences) in enumerate(talkers):
            function, *args = *[on_a_processor] * depth, talk, name, c.writer.clone(), patiences
            processes.append(function(*args))
        c.writer.close()
        return await PAR(collect(c.reader), *processes)

    got, *sent = csplink.simulate(main, latency=latency, schedule=schedule)
    assert sorted(got) == [word for words in sent for word in words]
    turns = [turn for turn, _ in itertools.groupby(got, lambda word: word[:2])]
    assert len(turns) == len(set(turns))


def test_a_claim_holds_while_the_buffer_moves_to_its_own_process(monkeypatch):
    async def main():
        c = Channel(shared=True, buffer=1)
        async with trio.open_nursery() as nursery:
            async with c.writer.claim():
                nursery.start_soon(on_a_processor, emit, ["late"], c.writer)
                assert await ALT(c.reader, TIMEOUT(1)) == (1, None)
            assert await c.reader.receive() == "late"

    def say_all_but_claims(link, frame):
        """As if the caller's claim reached that process only after the other writer's send."""
        if type(frame) is not frames.Claim:
            Link.send(link, frame)

    monkeypatch.setattr(Uplink, "send", say_all_but_claims)
    csplink.simulate(main)


async def claim(end, seconds=math.inf):
    async with end.claim():
        await TIMEOUT(seconds)
        return trio.current_time()


async def hold(reader):
    async with reader.extended():
        await STOP


async def test_claims_are_served_in_order_and_a_cancelled_one_is_skipped(autojump_clock):
    async def impatient():
        with trio.move_on_after(3):
            await claim(end)

    end = Channel(shared=True).writer
    comers = claim(end, 10), impatient(), claim(end, 10), claim(end, 10)
    results = await PAR(*(SEQ(TIMEOUT(at), comer) for at, comer in enumerate(comers)))
    assert [time for _, time in results] == [10, None, 20, 30]


async def test_a_task_started_beside_a_claim_does_not_share_it(autojump_clock):
    async def rival(task_status=trio.TASK_STATUS_IGNORED):
        task_status.started()
        times.append(await claim(c.writer, 1))

    c, times = Channel(shared=True, buffer=5), []
    async with trio.open_nursery() as nursery, c.writer.claim():
        nursery.start_soon(c.writer.send, "outsider")
        nursery.start_soon(rival)
        await nursery.start(rival)
        await TIMEOUT(10)
        await PAR(c.writer.send("component"))
    assert times == [11, 12]
    assert [c.reader.receive_nowait() for _ in range(2)] == ["component", "outsider"]


async def test_a_cancelled_extended_receive_takes_nothing_or_lets_its_sender_go(autojump_clock):
    async def reader():
        for _ in range(2):
            with trio.move_on_after(2):
                await hold(c.reader)

    c = Channel()
    await PAR(reader(), SEQ(TIMEOUT(3), c.writer.send(1)))
    assert trio.current_time() == 4


async def test_only_a_shared_end_can_be_claimed():
    with pytest.raises(UsageError, match="shared=True"):
        Channel().writer.claim()


async def test_a_buffered_channel_has_no_extended_receive():
    with pytest.raises(UsageError, match="has a buffer"):
        Channel(buffer=1).reader.extended()


async def test_a_claim_inside_a_claim_of_the_same_end_is_refused():
    end = Channel(shared=True).reader
    async with end.claim():
        with pytest.raises(UsageError, match="already"):
            await claim(end)


async def test_a_barrier_needs_a_party():
    with pytest.raises(ValueError, match="1 or more"):
        Barrier(0)


async def test_no_more_parties_can_resign_than_there_are():
    barrier = Barrier(1)
    barrier.resign()
    with pytest.raises(UsageError, match="resigned"):
        barrier.resign()


async def send_at_once(writer):
    writer.send_nowait(1)


def test_nowait_on_a_link_without_a_buffer_is_refused():
    async def main():
        await PLACED_PAR(PROCESSOR(send_at_once, Channel().writer))

    with pytest.raises(ExceptionGroup) as caught:
        csplink.simulate(main)
    [error] = leaves(caught.value)
    assert type(error) is UsageError and "has no _nowait" in str(error)


async def test_nowait_meets_a_partner_that_waits(autojump_clock):
    async def eager():
        await TIMEOUT(1)
        a.writer.send_nowait("there")
        return b.reader.receive_nowait()

    a, b = Channel(), Channel()
    assert await PAR(eager(), a.reader.receive(), b.writer.send("back")) == ["back", "there", None]


async def test_nowait_without_a_partner_would_block():
    c = Channel()
    for attempt in c.reader.receive_nowait, lambda: c.writer.send_nowait(0):
        with pytest.raises(trio.WouldBlock):
            attempt()


async def test_nowait_raises_once_the_reader_is_closed():
    a = Channel()
    a.reader.close()
    with pytest.raises(trio.BrokenResourceError):
        a.writer.send_nowait(0)
    with pytest.raises(trio.ClosedResourceError):
        a.reader.receive_nowait()


async def test_tags_combine_with_preconditions_and_nesting():
    off = SKIP.when(False).tagged("a"), SKIP.tagged("b").when(False)
    assert await PRI_ALT(*off, SKIP.when(True).tagged("c")) == ("c", None)
    assert await PRI_ALT(*off, SKIP.tagged(None).when(True)) == (None, None)
    assert await PRI_ALT(*off, SKIP) == (2, None)
    assert await ALT(ALT(SKIP.tagged("in")).tagged("out")) == ("out", ("in", None))


async def test_only_an_enabled_ended_guard_keeps_an_alt_from_raising():
    c = Channel()
    c.writer.close()
    assert await ALT(c.reader, c.reader.ended) == (1, None)
    with pytest.raises(trio.EndOfChannel):
        await ALT(c.reader, c.reader.ended.when(False))


@pytest.mark.parametrize(
    ("protocol", "good", "bad"),
    [
        (list[int], [[], [1, 2]], [[1, "2"], (1,), [True]]),
        (Literal["stop", 1], ["stop", 1], ["go", True, 1.0]),
        (float, [1, 1.5], [True, "1"]),
        (tuple[int, str], [(1, "a")], [(1,), ("a", 1)]),
        (tuple[int, ...], [(), (1, 2)], [(1, None), [1]]),
        (dict[str, list[float]], [{"a": [1]}], [{1: []}, {"a": [None]}]),
        (Optional[Sequence[int]], [None, range(3)], ["ab", {1}]),  # noqa: UP045
        (Annotated[NewType("Id", int), "note"], [1], [1.0]),
        ((int, Any), [(1, None)], [(None, 1)]),
    ],
)
async def test_protocols_as_type_checkers_spell_them(protocol, good, bad):
    c = Channel(protocol=protocol, buffer=math.inf)
    for message in bad:
        with pytest.raises(csplink.ProtocolError):
            c.writer.send_nowait(message)
    for message in good:
        await c.writer.send(message)
        assert c.reader.receive_nowait() is message


async def early(barrier):
    await barrier.sync()


async def late(reader):
    await ALT(reader.ended)


@pytest.mark.parametrize("backend", ["local", "processes"])
def test_reports_name_each_kind_of_wait(backend):
    async def main():
        a, b, c = Channel("a", shared=True), Channel("b"), Channel("c")
        await PLACED_PAR(
            PROCESSOR(early, Barrier(2, "gate")),
            PROCESSOR(claim, a.writer),
            PROCESSOR(claim, a.writer),
            PROCESSOR(hold, b.reader),
            PROCESSOR(emit, [1], b.writer),
            PROCESSOR(late, c.reader),
            backend=backend,
        )

    with pytest.raises(csplink.Deadlock) as report:
        csplink.run(main)
    held = "be let go by the extended receive" if backend == "local" else "send"
    for text in [
        "early on P0 waits to sync on barrier 'gate'",
        "waits to claim the writer of channel 'a'",
        f"emit on P4 waits to {held} on channel 'b'",
        "late on P5 waits in an ALT to see channel 'c' end",
    ]:
        assert text in str(report.value)


def test_a_cycle_is_followed_through_claims():
    async def both(first, second):
        async with first.claim():
            await TIMEOUT(1)
            await claim(second)

    async def main():
        a, b = (Channel(shared=True).writer for _ in range(2))
        await PAR(both(a, b), both(b, a))

    with pytest.raises(csplink.Deadlock, match=r"cycle: both\[0\] -> both\[1\] -> both\[0\]"):
        csplink.simulate(main)


async def test_traces_show_them(autojump_clock):
    barrier, c = Barrier(1, "gate"), Channel("c", shared=True)
    with csplink.Trace() as trace:
        await barrier.sync()
        await claim(c.writer, 0)
        with contextlib.suppress(trio.TooSlowError), trio.fail_after(1):
            await PAR(hold(c.reader), c.writer.send(7))
    seen = [(message.channel, message.text) for message in trace.messages]
    end = "the writer of channel 'c'"
    assert seen == [("gate", "sync"), (end, "claim"), (end, "release"), ("c", "7")]
