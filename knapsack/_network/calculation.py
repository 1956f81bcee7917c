"""`calculation` bounds and branches, and on the root decides when all is done."""

from typing import Any

from csplink import ALT, Reader, Writer

from .messages import Empty, ForCalculation, ForOutput, Incumbent, Loan, Report, Return, Stop
from .pacing import Pacer
from .reporting import Reporter


async def solve_top(loan: Loan, pacer: Pacer, to_output: Writer[ForOutput]) -> Return:
    """Rule 5: solve the top subproblem and push its children. Announce a better solution."""
    search = loan.search
    solution = search.run(await pacer.begin_slice(loan), loan.askers)
    await pacer.charge(search.steps)
    if solution is None:
        return Return(search, None)
    found = Incumbent(search.best, solution)
    await to_output.send(found)
    return Return(search, found)


async def calculation(
    pacer: Pacer,
    reporter: Reporter,
    from_stack: Reader[ForCalculation],
    from_input: Reader[Report],
    to_stack: Writer[Return],
    to_output: Writer[ForOutput],
) -> None:
    guards: list[Reader[Any]] = [from_stack, from_input]
    while True:
        match await ALT(*guards):
            case _, Loan() as loan:
                await reporter.busy()
                solved = await solve_top(loan, pacer, to_output)
                await reporter.progress(loan)
                await pacer.let_messages_pass(after_slice=True)
                await to_stack.send(solved)
                if reporter.console is not None:  # only now, so that there is a solution to show
                    guards = [from_stack, from_input, reporter.console.halt]
            case _, Empty() as empty:
                await reporter.idle(empty)
            case 0, Stop():
                break
            case _, Stop(reason):  # from the user
                await reporter.stop(reason)
            case _, relayed:
                await reporter.report(relayed)

    to_output.close()
    async for _ in from_input:
        pass
