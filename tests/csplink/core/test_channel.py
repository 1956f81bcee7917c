import gc
import pickle

import attrs
import pytest
import trio
from helpers import python
from hypothesis import given
from hypothesis import strategies as st
from marks import examples
from trio.testing import MockClock, wait_all_tasks_blocked

import csplink
from csplink import AFTER, ALT, PAR, PRI_ALT, SKIP, TIMEOUT, Channel, ProtocolError, UsageError
from csplink.components import collect, emit
from csplink.testing import schedules


async def test_a_send_returns_only_once_the_value_is_taken(autojump_clock):
    c = Channel()

    async def sender():
        await c.writer.send(None)
        return trio.current_time()

    assert await PAR(sender(), csplink.SEQ(TIMEOUT(5), c.reader.receive())) == [5, [None, None]]


def test_the_ends_are_trio_channels():
    c = Channel()
    assert isinstance(c.reader, trio.abc.ReceiveChannel)
    assert isinstance(c.writer, trio.abc.SendChannel)


USES = {
    "send": lambda c: c.writer.send(1),
    "offer": lambda c: ALT(c.writer.offer(1)),
    "receive": lambda c: c.reader.receive(),
    "guard": lambda c: ALT(c.reader),
}
SAME_END = [
    (a, b) for pair in (("send", "offer"), ("receive", "guard")) for a in pair for b in pair
]


@pytest.mark.parametrize(("first", "second"), SAME_END)
async def test_a_second_user_of_an_end_is_refused(nursery, first, second):
    c = Channel("c")
    nursery.start_soon(PAR, USES[first](c))
    await wait_all_tasks_blocked()
    with pytest.raises(UsageError, match=r"channel 'c'.*shared=True"):
        await USES[second](c)


async def test_the_writers_of_a_shared_end_are_served_in_order(nursery):
    c = Channel(shared=True, buffer=2)
    for number in range(6):
        nursery.start_soon(c.writer.send, number)
        await wait_all_tasks_blocked()
    assert [await c.reader.receive() for _ in range(6)] == list(range(6))


async def test_the_readers_of_a_shared_end_are_served_in_order(nursery):
    c = Channel(shared=True, buffer=2)
    got = {}

    async def receiver(number):
        got[number] = await c.reader.receive()

    for number in range(3):
        nursery.start_soon(receiver, number)
        await wait_all_tasks_blocked()
    await emit("abc", c.writer)
    await wait_all_tasks_blocked()
    assert got == {0: "a", 1: "b", 2: "c"}


async def test_a_buffer_takes_so_many_and_is_drained_before_the_end(autojump_clock):
    c, sent = Channel(buffer=2), 0
    with trio.move_on_after(1), c.writer:
        while True:
            await c.writer.send(sent)
            sent += 1
    assert (sent, await collect(c.reader)) == (2, [0, 1])


@pytest.mark.parametrize("already", [True, False])
@pytest.mark.parametrize(
    ("use", "end", "error"),
    [
        ("send", "reader", trio.BrokenResourceError),
        ("send", "writer", trio.ClosedResourceError),
        ("receive", "writer", trio.EndOfChannel),
        ("receive", "reader", trio.ClosedResourceError),
        ("guard", "writer", trio.EndOfChannel),
        ("guard", "reader", trio.ClosedResourceError),
        ("offer", "reader", trio.EndOfChannel),
    ],
)
async def test_closing(autojump_clock, use, end, error, already):
    c = Channel()

    async def user():
        await TIMEOUT(2 * already)
        with pytest.raises(error):
            await USES[use](c)

    await PAR(user(), csplink.SEQ(TIMEOUT(1), getattr(c, end).aclose()))


@pytest.mark.parametrize(
    ("use", "partner"),
    [("send", "receive"), ("receive", "send"), ("guard", "send"), ("offer", "guard")],
)
async def test_a_cancelled_operation_does_not_happen_even_when_it_could(nursery, use, partner):
    c = Channel()
    nursery.start_soon(PAR, USES[partner](c))
    await wait_all_tasks_blocked()
    with trio.CancelScope() as scope:
        scope.cancel()
        await USES[use](c)
    assert scope.cancelled_caught
    with trio.fail_after(5):
        await USES[use](c)  # the partner is still there


async def _echo_through_a_buffer():
    c = Channel(buffer=1)
    await c.writer.send(1)
    await c.reader.receive()


async def _catch_the_end():
    c = Channel()
    c.writer.close()
    for use in ("receive", "guard"):
        with pytest.raises(trio.EndOfChannel):
            await USES[use](c)


@pytest.mark.parametrize(
    "operation",
    [
        lambda: SKIP,
        lambda: AFTER(0),
        lambda: PRI_ALT(Channel().reader, SKIP),
        lambda: PAR(),
        lambda: csplink.SEQ(),
        _echo_through_a_buffer,
        _catch_the_end,
    ],
)
async def test_no_loop_starves_other_tasks(nursery, operation):
    others = []

    async def other():
        others.append(1)

    nursery.start_soon(other)
    for _ in range(3):
        await operation()
    assert others


@attrs.frozen
class Ask:
    pass


@attrs.frozen
class Tell:
    news: str


@pytest.mark.parametrize(
    ("protocol", "good", "bad"),
    [
        (int, [1], ["1", 1.0, None, True]),
        ((int, str), [(1, "a")], [(1,), ("a", 1), [1, "a"], (1, "a", 2)]),
        (Ask | Tell, [Ask(), Tell("x")], [Ask, "x"]),
        ((str, Ask | None), [("a", None)], [("a", 1)]),
    ],
)
async def test_a_wrong_message_is_refused_in_the_sender(protocol, good, bad):
    c = Channel("talk", protocol=protocol, buffer=9)
    for message in bad:
        with pytest.raises(ProtocolError, match="'talk' carries"):
            await c.writer.send(message)
        with pytest.raises(ProtocolError):
            await ALT(c.writer.offer(message))
    await emit(good, c.writer)
    assert await collect(c.reader) == good


@pytest.mark.parametrize(
    "options",
    [{"protocol": "int"}, {"protocol": [int]}, {"buffer": -1}, {"buffer": 1.5}, {"name": 3}],
)
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError)):
        Channel(**options)


def test_an_end_cannot_be_pickled_by_accident():
    with pytest.raises(TypeError, match="PROCESSOR"):
        pickle.dumps(Channel().reader)


times = st.sampled_from([0, 0.5, 1, 2])
habit = st.tuples(times, times, st.sampled_from(["plain", "alt", "alt with timer"]))


async def impatient_network(par, senders, receivers, buffer):
    """Senders with a channel each, and one receiver. All give up often."""
    channels = [Channel(buffer=buffer) for _ in senders]

    async def attempt(pause, patience, style, plain, guards):
        await trio.sleep(pause)
        with trio.move_on_after(patience + 9 * (style == "alt with timer")):
            if style == "plain":
                return 0, await plain()
            index, value = await ALT(*guards, TIMEOUT(patience).when(style == "alt with timer"))
            return (index, value) if index < len(guards) else None
        return None

    async def sender(habits, writer):
        sent = []
        with writer:
            for number, one in enumerate(habits):
                if await attempt(*one, lambda n=number: writer.send(n), [writer.offer(number)]):
                    sent.append(number)
        return sent

    async def receiver():
        got = [[] for _ in channels]
        for one in receivers:
            try:
                taken = await attempt(
                    *one, channels[0].reader.receive, [c.reader for c in channels]
                )
            except trio.EndOfChannel:
                continue
            if taken:
                got[taken[0]].append(taken[1])
        return [so_far + await collect(c.reader) for so_far, c in zip(got, channels, strict=True)]

    got, *sent = await par(receiver(), *map(sender, senders, [c.writer for c in channels]))
    assert got == sent


@examples(2)
@given(
    st.sampled_from([PAR, csplink.PRI_PAR]),
    st.lists(st.lists(habit, max_size=6), min_size=1, max_size=3),
    st.lists(habit, max_size=12),
    st.integers(0, 2),
    schedules(),
)
def test_nothing_is_lost_doubled_or_reordered(par, senders, receivers, buffer, schedule):
    csplink.simulate(impatient_network, par, senders, receivers, buffer, schedule=schedule)
    trio.run(
        impatient_network, par, senders, receivers, buffer, clock=MockClock(autojump_threshold=0)
    )


@pytest.mark.parametrize(("ending", "idle_count"), [("message", 1), ("timer", 2), ("cancel", 5)])
def test_a_guard_that_never_fires_leaks_nothing(ending, idle_count):
    idle = [Channel() for _ in range(idle_count)]

    async def rounds(count):
        live = Channel()
        for _ in range(count):
            guards = [idle[0].writer.offer(1), *(c.reader for c in idle), live.reader]
            with trio.move_on_after(1):
                alt = ALT(*guards, TIMEOUT(0.5 if ending == "timer" else 99))
                await PAR(alt, *([live.writer.send(1)] if ending == "message" else []))

    def held_after(count):
        trio.run(rounds, count, clock=MockClock(autojump_threshold=0))
        gc.collect()
        return len(gc.get_objects())

    before = held_after(10)
    assert held_after(300) - before < 100  # a leak is at least an object a round


def test_importing_loads_only_trio_and_attrs():
    heavy = {"cloudpickle", "mpi4py", "hypothesis", "knapsack", "rich", "typer", "numpy"}
    assert (
        python("-c", f"import sys, csplink; print({heavy} & {{*sys.modules}})").stdout == "set()\n"
    )
