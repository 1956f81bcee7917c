"""Links between OS processes beside the standard library: python links.py [ROUNDS] [NAME...]

Each round times csplink and its peer one after the other. The clock starts once every
process is up.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from functools import partial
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


def compare(
    name: str, ours: Callable[[], float], theirs: Callable[[], float], times: int, rounds: int
) -> None:
    pairs = [(ours(), theirs()) for _ in range(rounds)]
    mine, peer = (median(column) / times * 1e6 for column in zip(*pairs, strict=True))
    ratios = [a / b for a, b in pairs]
    spread = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(f"{name:34} {mine:9.1f} us  peer {peer:9.1f} us  ratio {spread}", flush=True)


def main(rounds: int, names: list[str]) -> None:
    streams = our_stream, their_stream
    cases: dict[str, tuple[Any, Any, int, tuple[Any, ...]]] = {
        "stream of ints / Queue": (*streams, 30_000, (7, 30_000, 256)),
        "stream of tuples / Queue": (*streams, 30_000, ((7, "job", 0.5), 30_000, 256)),
        "round trip / Pipe": (our_round_trips, their_round_trips, 5000, (5000,)),
        "16 MB arrays / Queue": (*streams, 20, (numpy.ones(2 << 20), 20, 0)),
    }
    for name, (ours, theirs, times, args) in cases.items():
        if not names or name.startswith(tuple(names)):
            compare(name, partial(ours, *args), partial(theirs, *args), times, rounds)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 11, sys.argv[2:])
