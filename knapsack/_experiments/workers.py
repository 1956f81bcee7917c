"""Measuring many runs: simulated ones on every core, real ones alone on the machine."""

from collections.abc import Callable, Iterator, Sequence

import trio

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel, Reader, Writer

from .measure import SIMULATED, Outcome, Run, measure

Record = Callable[[Run, Outcome], None]


async def _worker(runs: Reader[Run], outcomes: Writer[Outcome]) -> None:
    async for run in runs:  # in a thread, because a simulation is a trio run of its own
        await outcomes.send(await trio.to_thread.run_sync(measure, run, abandon_on_cancel=True))


async def _feed(
    todo: Iterator[Run], runs: Writer[Run], outcomes: Reader[Outcome], record: Record
) -> None:
    with runs:
        for run in todo:
            await runs.send(run)
            record(run, await outcomes.receive())


async def _farm(todo: Iterator[Run], count: int, record: Record) -> None:
    pairs = [(Channel[Run](), Channel[Outcome]()) for _ in range(count)]
    await PAR(
        PLACED_PAR(*(PROCESSOR(_worker, runs.reader, done.writer) for runs, done in pairs)),
        *(_feed(todo, runs.writer, done.reader, record) for runs, done in pairs),
    )


def measure_all(runs: Sequence[Run], record: Record) -> None:
    count = min(csplink.processor_count(), len(runs))
    if count < 2 or any(run.backend != SIMULATED for run in runs):
        for run in runs:
            record(run, measure(run))
        return
    longest_first = sorted(runs, key=lambda run: (run.part != "scaling", -run.processors))
    trio.run(_farm, iter(longest_first), count, record)
