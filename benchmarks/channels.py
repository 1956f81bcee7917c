"""csplink beside trio's memory channel, aiochan and asyncio.Queue: python channels.py

Each round times every library once, so a ratio compares neighbouring moments.
csplink runs under `csplink.run`, with deadlock detection on.
"""

import asyncio
import resource
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import aiochan
import trio

import csplink
from csplink import ALT, PAR, Channel
from csplink.components import successor

ROUNDS = 11
Process = Coroutine[Any, Any, Any]


class Ends(NamedTuple):
    send: Callable[[Any], Awaitable[Any]]
    receive: Callable[[], Awaitable[Any]]
    guard: Any


class Library(NamedTuple):
    channel: Callable[[], Ends]
    run: Callable[[Callable[[], list[Process]]], float]
    select: Callable[..., Awaitable[Any]] | None


def on_trio(runner: Any, network: Callable[[], list[Process]]) -> float:
    """Time the first process of a network, and then cancel the rest."""

    async def main() -> float:
        first, *others = network()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(PAR, *others)
            start = time.perf_counter()
            await first
            seconds = time.perf_counter() - start
            nursery.cancel_scope.cancel()
        return seconds

    return float(runner(main))


def on_asyncio(network: Callable[[], list[Process]]) -> float:
    async def main() -> float:
        first, *others = network()
        tasks = [asyncio.create_task(process) for process in others]
        start = time.perf_counter()
        await first
        seconds = time.perf_counter() - start
        for task in tasks:
            task.cancel()
        return seconds

    return asyncio.run(main())


def ours() -> Ends:
    channel = Channel[Any]()
    return Ends(channel.writer.send, channel.reader.receive, channel.reader)


def memory_channel() -> Ends:
    sender, receiver = trio.open_memory_channel[Any](0)
    return Ends(sender.send, receiver.receive, None)


def aio_channel() -> Ends:
    channel = aiochan.Chan()
    return Ends(channel.put, channel.get, channel)


def queue() -> Ends:
    channel = asyncio.Queue[Any](1)  # it has no size at which a put waits for the get
    return Ends(channel.put, channel.get, None)


LIBRARIES = {
    "csplink": Library(ours, partial(on_trio, csplink.run), ALT),
    "trio": Library(memory_channel, partial(on_trio, trio.run), None),
    "aiochan": Library(aio_channel, on_asyncio, aiochan.select),
    "asyncio.Queue": Library(queue, on_asyncio, None),
}


async def relay(source: Ends, *outs: Ends, first: int | None = None) -> None:
    if first is not None:
        await outs[0].send(first)
    while True:
        number = await source.receive()
        for out in outs:
            await out.send(number + 1)


def commstime(library: Library, messages: int) -> list[Process]:
    async def consume() -> None:
        for _ in range(messages // 4):
            await d.receive()

    a, b, c, d = (library.channel() for _ in range(4))
    return [consume(), relay(c, a, first=0), relay(a, b, d), relay(b, c)]


def ring(library: Library, messages: int) -> list[Process]:
    async def drive() -> None:
        for _ in range(messages // len(channels)):
            await channels[0].send(0)
            await channels[-1].receive()

    channels = [library.channel() for _ in range(100)]
    return [drive(), *(relay(source, out) for source, out in pairwise(channels))]


def choice(width: int, library: Library, messages: int) -> list[Process]:
    """One sender takes the channels in turn, and waits for a reply: so every ALT blocks."""

    async def send() -> None:
        for number in range(messages):
            await reply.receive()
            await channels[number % width].send(number)

    async def choose() -> None:
        assert library.select is not None
        guards = [channel.guard for channel in channels]
        while True:
            await reply.send(0)
            await library.select(*guards)

    reply, *channels = (library.channel() for _ in range(width + 1))
    return [send(), choose()]


def race(width: int, library: Library, messages: int) -> list[Process]:
    """For a library with no select, the usual stand-in: a task for each channel, merging."""

    async def send() -> None:
        for number in range(messages):
            await reply.receive()
            await channels[number % width].send(number)

    async def choose() -> None:
        while True:
            await reply.send(0)
            await merged.receive()

    reply, merged, *channels = (library.channel() for _ in range(width + 2))
    return [send(), choose(), *(relay(channel, merged) for channel in channels)]


def alt(width: int, library: Library, messages: int) -> list[Process]:
    return (race if library.select is None else choice)(width, library, messages)


def compare(name: str, network: Callable[[Library, int], list[Process]], messages: int) -> None:
    rounds = [
        [library.run(partial(network, library, messages)) for library in LIBRARIES.values()]
        for _ in range(ROUNDS)
    ]
    cells = [
        f"{median(r[at] for r in rounds) / messages * 1e6:8.1f} us"
        f" ({median(r[at] / r[0] for r in rounds):.2f}x)"
        for at in range(len(LIBRARIES))
    ]
    print(f"{name:12}", *cells, flush=True)


async def chain(length: int) -> None:
    pipe = [Channel[int]() for _ in range(length + 1)]

    async def drive() -> None:
        with pipe[0].writer:
            await pipe[0].writer.send(0)
            assert await pipe[-1].reader.receive() == length

    await PAR(drive(), *(successor(a.reader, b.writer) for a, b in pairwise(pipe)))


def main() -> None:
    print("Time a message or ALT (and its ratio to csplink's):", *LIBRARIES, sep="  ")
    compare("commstime", commstime, 20_000)
    compare("ring of 100", ring, 20_000)
    for width in (2, 16, 256):
        compare(f"ALT over {width}", partial(alt, width), 2000)
    for length in (10_000, 100_000):  # each in a fresh process, for its peak memory
        subprocess.run([sys.executable, __file__, str(length)], check=True)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        began = time.perf_counter()
        csplink.run(chain, int(sys.argv[1]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"chain of {sys.argv[1]}: {time.perf_counter() - began:.2f} s, {peak:.0f} MB")
