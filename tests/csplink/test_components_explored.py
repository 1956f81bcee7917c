"""Each component costs `explore` about what the same process does when it is written by hand."""

from contextlib import suppress
from functools import partial

import pytest
import trio
from marks import if_long

import csplink
from csplink import ALT, PAR, Channel
from csplink import components as parts

ENDED = trio.EndOfChannel, trio.BrokenResourceError


async def emit(values, out):
    with out, suppress(*ENDED):
        for value in values:
            await out.send(value)


async def collect(source):
    with source:
        return [value async for value in source]


async def take(count, source):
    with source, suppress(*ENDED):
        for _ in range(count):
            await source.receive()


async def transform(function, source, out):
    with source, out, suppress(*ENDED):
        while True:
            await out.send(function(await source.receive()))


async def prefix(first, source, out):
    with source, out, suppress(*ENDED):
        await out.send(first)
        while True:
            await out.send(await source.receive())


async def tail(source, out):
    with source, out, suppress(*ENDED):
        await source.receive()
        while True:
            await out.send(await source.receive())


async def delta(source, a, b):
    with source, a, b, suppress(ExceptionGroup):
        async for value in source:
            await PAR(a.send(value), b.send(value))


async def broadcast(source, a, b, c):
    async def offer(out, value):
        with suppress(*ENDED):
            await out.send(value)
            return out

    with source, a, b, c, suppress(*ENDED):
        outs = a, b, c
        while outs:
            value = await source.receive()
            outs = tuple(filter(None, await PAR(*(offer(out, value) for out in outs))))


async def plus(left, right, out):
    with left, right, out, suppress(ExceptionGroup, *ENDED):
        while True:
            await out.send(sum(await PAR(left.receive(), right.receive())))


async def multiplex(left, right, out):
    with left, right, out, suppress(*ENDED):
        while True:
            await out.send(await ALT(left, right))


#: Ours, the one by hand, and the numbers of inputs and outputs. A farm is a whole placement.
PAIRS = {
    "emit": (partial(parts.emit, range(3)), partial(emit, range(3)), 0, 1),
    "collect": (parts.collect, collect, 1, 0),
    "black_hole": (parts.black_hole, partial(take, 9), 1, 0),
    "transform": (partial(parts.transform, abs), partial(transform, abs), 1, 1),
    "identity": (parts.identity, partial(transform, int), 1, 1),
    "successor": (parts.successor, partial(transform, lambda x: x + 1), 1, 1),
    "prefix": (partial(parts.prefix, 7), partial(prefix, 7), 1, 1),
    "tail": (parts.tail, tail, 1, 1),
    "delta": (parts.delta, delta, 1, 2),
    "broadcast": (parts.broadcast, broadcast, 1, 3),
    "plus": (parts.plus, plus, 2, 1),
    "multiplex": (lambda a, b, out: parts.multiplex([a, b], out), multiplex, 2, 1),
}


def states(part, inputs, outputs, taken):
    async def main():
        ins, outs = [Channel() for _ in range(inputs)], [Channel() for _ in range(outputs)]
        await PAR(
            *(emit(range(2), c.writer) for c in ins),
            part(*(c.reader for c in ins), *(c.writer for c in outs)),
            *(take(taken, c.reader) for c in outs),
        )

    return csplink.explore(main, time_limit=60).states


def test_every_component_is_compared():
    assert {*PAIRS, "farm"} == {*parts.__all__}


@pytest.mark.parametrize("taken", [1, *if_long(9)])  # so readers leave early, or stay
@pytest.mark.parametrize("name", PAIRS)
def test_a_component_has_about_the_states_of_one_written_by_hand(name, taken):
    ours, by_hand, *sizes = PAIRS[name]
    assert states(ours, *sizes, taken) <= 1.25 * states(by_hand, *sizes, taken)
