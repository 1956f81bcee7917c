"""`calculation` bounds and branches, and on the root decides when all is done."""

from __future__ import annotations

from typing import Any

import attrs

from csplink import ALT, Reader, Writer, compute

from .job import Job
from .ledger import Ledger
from .messages import (
    Busy,
    Empty,
    ForCalculation,
    ForOutput,
    Idle,
    Incumbent,
    Loan,
    Progress,
    Report,
    Return,
    Stop,
)
from .pacing import Pacer

FINISHED, MEMORY_LIMIT, NODE_LIMIT = "finished", "memory_limit", "node_limit"


@attrs.frozen
class Console:
    """What the root alone has: the books, and a line on which its user can halt it."""

    ledger: Ledger
    halt: Reader[Stop]


async def calculation(
    job: Job,
    pacer: Pacer,
    number: int,
    console: Console | None,
    from_stack: Reader[ForCalculation],
    from_input: Reader[Report],
    to_stack: Writer[Return],
    verdict: Writer[Stop],
    to_output: Writer[ForOutput],
) -> None:
    nodes, steps, idle, decided = 0, 0, console is None, False
    guards: list[Reader[Any]] = [from_stack, from_input]

    async def stop(reason: str) -> None:
        nonlocal decided
        if not decided:
            decided = True
            await verdict.send(Stop(reason))  # buffered, since `stack` may be sending to us

    async def report(state: Report) -> None:
        if console is None:
            await to_output.send(state)
        else:
            console.ledger.enter(state)
            if console.ledger.finished():
                await stop(FINISHED)

    while True:
        match await ALT(*guards):
            case _, Loan(search, tally, askers):  # rule 5
                if idle:
                    idle = False
                    await report(Busy(number))
                await pacer.let_messages_pass()
                solution = search.run(pacer.budget(tally, bool(askers)), askers)
                if job.seconds_per_step or pacer.linked:
                    await compute((search.steps - steps) * job.seconds_per_step)
                nodes, steps = search.nodes, search.steps
                found = None if solution is None else Incumbent(search.best, solution)
                if found is not None:
                    await to_output.send(found)
                if len(search) and pacer.report_is_due():
                    await report(Progress(number, tally, nodes, search.best, search.bound()))
                if search.out_of_memory:
                    await stop(MEMORY_LIMIT)
                elif nodes > job.most_nodes:
                    await stop(NODE_LIMIT)
                await pacer.let_messages_pass(after_slice=True)
                await to_stack.send(Return(search, found))
                if console is not None and console.halt not in guards:
                    guards.append(console.halt)  # only now, so that there is a solution to show
            case _, Empty(tally, best):
                idle = True
                await report(Idle(number, tally, nodes, best))
            case 0, Stop():
                break
            case _, Stop(reason):
                await stop(reason)
            case _, relayed:
                await report(relayed)

    to_output.close()
    async for _ in from_input:
        pass
