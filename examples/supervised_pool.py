"""A pool whose workers set up once, and are restarted if a job crashes or takes too long."""

import os
import time

import trio

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel, ProcessorLost, Reader, Writer
from csplink.components import collect, emit

PATIENCE = 2.0  # seconds for each job
CRASHES, HANGS = 3, 6

Outcome = tuple[int, int | str]


async def worker(jobs: Reader[int], results: Writer[int]) -> None:
    squares = [n * n for n in range(100)]  # the set-up: a model to load, a connection to open
    async for job in jobs:
        if job == CRASHES:
            os._exit(1)
        if job == HANGS:
            time.sleep(3600)
        await results.send(squares[job])


async def supervisor(jobs: Reader[int], outcomes: Writer[Outcome]) -> None:
    """Feed one worker. Leaving the nursery with an error cancels it, and so kills it."""
    with jobs, outcomes:
        while True:
            there, back, job = Channel[int](), Channel[int](), None
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(PLACED_PAR, PROCESSOR(worker, there.reader, back.writer))
                    async for job in jobs:
                        await there.writer.send(job)
                        with trio.fail_after(PATIENCE):
                            result = await back.reader.receive()
                        await outcomes.send((job, result))
                    there.writer.close()
                return
            except* (ProcessorLost, trio.TooSlowError) as errors:
                if job is None:
                    raise
                crashed = errors.subgroup(ProcessorLost)
                await outcomes.send((job, "crashed" if crashed else "timed out"))


async def main() -> None:
    jobs, outcomes = Channel[int](shared=True), Channel[Outcome](shared=True)
    pool = map(supervisor, jobs.reader.split(2), outcomes.writer.split(2))
    *_, found = await PAR(emit(range(9), jobs.writer), *pool, collect(outcomes.reader))
    print(dict(sorted(found)))


if __name__ == "__main__":
    csplink.run(main)
