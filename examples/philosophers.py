"""The dining philosophers, who dine for ever: the deadlock with its report, and then the cure.

A fork is a process. A philosopher sends once to pick it up, and again to put it down.
"""

import csplink
from csplink import ALT, PAR, Channel, Reader, Writer


async def fork(*hands: Reader[str]) -> None:
    while True:
        holder, _ = await ALT(*hands)
        await hands[holder].receive()


async def philosopher(first: Writer[str], second: Writer[str]) -> None:
    while True:
        await first.send("pick up")
        await second.send("pick up")
        await first.send("put down")
        await second.send("put down")


async def table(seats: int, cured: bool) -> None:
    left = [Channel[str](f"left {i}") for i in range(seats)]
    right = [Channel[str](f"right {i}") for i in range(seats)]
    hands = [(left[i].writer, right[i].writer) for i in range(seats)]
    if cured:  # one takes the right fork first, so no cycle can close
        hands[0] = (right[0].writer, left[0].writer)
    await PAR(
        *(philosopher(first, second) for first, second in hands),
        *(fork(left[i].reader, right[i - 1].reader) for i in range(seats)),
    )


if __name__ == "__main__":
    try:
        csplink.explore(table, 5, False, endless=True, time_limit=30)
    except csplink.Deadlock as report:
        print(report)
    proof = csplink.explore(table, 5, True, endless=True, time_limit=30)
    print("\nThe cured table never deadlocks:", proof)
