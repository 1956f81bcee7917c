"""Testing a network of your own: a lost update is found, shrunk, replayed and fixed.

Two clerks each add one to a balance, by reading it and then writing it.
"""

import re

import trio
from hypothesis import given, settings

import csplink
from csplink import ALT, PAR, Channel, Reader, Writer
from csplink.testing import schedules


async def account(read: Writer[int], write: Reader[int], locking: bool) -> int:
    balance = writes = 0
    while writes < 2:
        match await ALT(read.offer(balance), write):
            case 0, _ if locking:  # the fix: after a read, accept nothing but the write
                balance, writes = await write.receive(), writes + 1
            case 1, new:
                balance, writes = new, writes + 1
    return balance


async def clerk(errands: int, read: Reader[int], write: Writer[int]) -> None:
    for _ in range(errands):  # the second clerk is usually late enough to do no harm
        await trio.lowlevel.checkpoint()
    await write.send(await read.receive() + 1)


async def bank(locking: bool) -> None:
    read, write = Channel[int]("read", shared=True), Channel[int]("write", shared=True)
    clerks = (clerk(errands, read.reader, write.writer) for errands in (0, 3))
    balance, *_ = await PAR(account(read.writer, write.reader, locking), *clerks)
    assert balance == 2, f"the balance is {balance}"


@settings(derandomize=True, database=None, deadline=None)
@given(schedules())
def test_no_update_is_lost(schedule: str) -> None:
    csplink.simulate(bank, False, schedule=schedule)


if __name__ == "__main__":
    try:
        test_no_update_is_lost()
    except AssertionError as failure:
        story = failure.__notes__[0]
        print(f"Found: {failure}\n{story}")
    try:
        csplink.simulate(bank, False, schedule=re.findall(r"'(v\d:.*)'", story)[0])
    except AssertionError as failure:
        print(f"Replayed: {failure}")
    print(f"Fixed: {csplink.explore(bank, True, time_limit=30)}")
