"""Links between OS processes beside the standard library: python links.py [ROUNDS] [NAME...]

Each round times csplink and its peer one after the other. The clock starts once every
process is up. A NAME is the start of a row's name, such as "request", "fan-in" or "hop".
"""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any

import numpy

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel, Reader, Writer
from csplink.components import emit, identity

FORK = multiprocessing.get_context("fork")


async def count(source: Reader[Any], back: Writer[int]) -> None:
    await back.send(0)
    await back.send(sum([1 async for _ in source]))


def our_stream(message: object, times: int, buffer: int) -> float:
    out, back = Channel[Any](buffer=buffer), Channel[int]()

    async def drive() -> float:
        await back.reader.receive()
        start = time.perf_counter()
        await emit([message] * times, out.writer)
        assert await back.reader.receive() == times
        return time.perf_counter() - start

    far = PLACED_PAR(PROCESSOR(count, out.reader, back.writer))
    return float(csplink.run(PAR, drive(), far)[0])


def their_stream(message: object, times: int, buffer: int) -> float:
    def drain() -> None:
        back.put(0)
        back.put(sum(queue.get() is not None for _ in range(times)))

    queue, back = FORK.Queue(max(buffer, 1)), FORK.Queue()
    (child := FORK.Process(target=drain)).start()
    back.get()
    start = time.perf_counter()
    for _ in range(times):
        queue.put(message)
    assert back.get() == times
    seconds = time.perf_counter() - start
    child.join()
    return seconds


def our_round_trips(times: int) -> float:
    out, back = Channel[int](), Channel[int]()

    async def drive() -> float:
        with out.writer:
            for number in range(-1, times):
                if number == 0:
                    start = time.perf_counter()
                await out.writer.send(number)
                assert await back.reader.receive() == number
            return time.perf_counter() - start

    far = PLACED_PAR(PROCESSOR(identity, out.reader, back.writer))
    return float(csplink.run(PAR, drive(), far)[0])


def their_round_trips(times: int) -> float:
    def echo() -> None:
        for _ in range(-1, times):
            far.send(far.recv())

    near, far = FORK.Pipe()
    (child := FORK.Process(target=echo)).start()
    for number in range(-1, times):
        if number == 0:
            start = time.perf_counter()
        near.send(number)
        assert near.recv() == number
    seconds = time.perf_counter() - start
    child.join()
    return seconds


async def answer(requests: Reader[tuple[int, Writer[int]]]) -> None:
    async for number, reply in requests:
        await reply.send(number)


def our_requests(times: int) -> float:
    """Round trips in which each request brings a new channel for its reply."""
    requests = Channel[tuple[int, Writer[int]]]()

    async def drive() -> float:
        with requests.writer:
            for number in range(-1, times):
                if number == 0:
                    start = time.perf_counter()
                reply = Channel[int]()
                await requests.writer.send((number, reply.writer))
                assert await reply.reader.receive() == number
            return time.perf_counter() - start

    far = PLACED_PAR(PROCESSOR(answer, requests.reader))
    return float(csplink.run(PAR, drive(), far)[0])


async def produce(ready: Writer[None], go: Reader[int], out: Writer[int]) -> None:
    await ready.send(None)
    await emit(range(await go.receive()), out)


def our_fan_in(writers: int, times: int, buffer: int) -> float:
    out = Channel[int](buffer=buffer, shared=True)
    ready = [Channel[None]() for _ in range(writers)]
    go = [Channel[int]() for _ in range(writers)]

    async def drive() -> float:
        for channel in ready:
            await channel.reader.receive()
        start = time.perf_counter()
        for share in go:
            await share.writer.send(times // writers)
        for _ in range(times):
            await out.reader.receive()
        return time.perf_counter() - start

    ends = zip(ready, go, out.writer.split(writers), strict=True)
    far = PLACED_PAR(*(PROCESSOR(produce, r.writer, g.reader, end) for r, g, end in ends))
    return float(csplink.run(PAR, drive(), far)[0])


def their_fan_in(writers: int, times: int, buffer: int) -> float:
    def fill() -> None:
        ready.wait()
        go.wait()
        for number in range(times // writers):
            queue.put(number)

    queue, ready, go = FORK.Queue(buffer), FORK.Barrier(writers + 1), FORK.Event()
    children = [FORK.Process(target=fill) for _ in range(writers)]
    for child in children:
        child.start()
    ready.wait()
    start = time.perf_counter()
    go.set()
    for _ in range(times):
        queue.get()
    seconds = time.perf_counter() - start
    for child in children:
        child.join()
    return seconds


def our_hops(stages: int, hops: int) -> float:
    """A stream through a pipeline that starts and ends at the caller."""
    links, messages = [Channel[int]() for _ in range(stages + 1)], hops // (stages + 1)
    first, last = links[0].writer, links[-1].reader

    async def take() -> None:
        for number in range(messages):
            assert await last.receive() == number

    async def give() -> None:
        for number in range(messages):
            await first.send(number)

    async def drive() -> float:
        with first:
            await first.send(-1)
            await last.receive()
            start = time.perf_counter()
            await PAR(give(), take())
            return time.perf_counter() - start

    far = PLACED_PAR(*(PROCESSOR(identity, a.reader, b.writer) for a, b in pairwise(links)))
    return float(csplink.run(PAR, drive(), far)[0])


def their_hops(stages: int, hops: int) -> float:
    pipes, messages = [FORK.Pipe() for _ in range(stages + 1)], hops // (stages + 1)

    def send(link: int, number: int) -> None:
        pipes[link][0].send(number)
        pipes[link][0].recv()

    def receive(link: int) -> int:
        number: int = pipes[link][1].recv()
        pipes[link][1].send(None)
        return number

    def relay(link: int) -> None:
        for _ in range(-1, messages):
            send(link + 1, receive(link))

    def give() -> None:
        for number in range(messages):
            send(0, number)

    children = [FORK.Process(target=relay, args=[link]) for link in range(stages)]
    for child in children:
        child.start()
    send(0, -1)
    receive(stages)
    start = time.perf_counter()
    (giver := threading.Thread(target=give)).start()
    for number in range(messages):
        assert receive(stages) == number
    seconds = time.perf_counter() - start
    giver.join()
    for child in children:
        child.join()
    return seconds


def compare(
    name: str, ours: Callable[[], float], theirs: Callable[[], float], times: int, rounds: int
) -> None:
    pairs = [(ours(), theirs()) for _ in range(rounds)]
    mine, peer = (median(column) / times * 1e6 for column in zip(*pairs, strict=True))
    ratios = [a / b for a, b in pairs]
    spread = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(f"{name:34} {mine:9.1f} us  peer {peer:9.1f} us  ratio {spread}", flush=True)


def main(rounds: int, names: list[str]) -> None:
    streams, fans = (our_stream, their_stream), (our_fan_in, their_fan_in)
    hops = 13_000  # a multiple of the number of links in either pipeline
    cases: dict[str, tuple[Any, Any, int, tuple[Any, ...]]] = {
        "stream of ints / Queue": (*streams, 30_000, (7, 30_000, 256)),
        "stream of tuples / Queue": (*streams, 30_000, ((7, "job", 0.5), 30_000, 256)),
        "round trip / Pipe": (our_round_trips, their_round_trips, 5000, (5000,)),
        "16 MB arrays / Queue": (*streams, 20, (numpy.ones(2 << 20), 20, 0)),
        "request / our round trip": (our_requests, our_round_trips, 3000, (3000,)),
        "fan-in of 2 / Queue": (*fans, 12_000, (2, 12_000, 256)),
        "fan-in of 4 / Queue": (*fans, 12_000, (4, 12_000, 256)),
        "hop among 4 / Pipe and ack": (our_hops, their_hops, hops, (4, hops)),
        "hop among 64 / Pipe and ack": (our_hops, their_hops, hops, (64, hops)),
        "hop among 64 / among 4": (partial(our_hops, 64), partial(our_hops, 4), hops, (hops,)),
    }
    for name, (ours, theirs, times, args) in cases.items():
        if not names or name.startswith(tuple(names)):
            compare(name, partial(ours, *args), partial(theirs, *args), times, rounds)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 11, sys.argv[2:])
