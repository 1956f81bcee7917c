"""Trono's Santa Claus problem, in simulated days.

Santa sleeps until all nine reindeer are back, or three of his ten elves need help; the reindeer
come first. Each kind queues at a shared channel, where a doorman lets in one group at a time. A
barrier holds the group, the doorman and Santa together until the job is done.
"""

import random

import trio

import csplink
from csplink import PRI_ALT, TIMEOUT, Barrier, Channel, Reader, Writer

Group = list[int]


async def helper(number: int, away: float, door: Writer[int], job: Barrier) -> None:
    chance = random.Random(number)
    while True:
        await TIMEOUT(away * chance.uniform(0.5, 1.0))
        await door.send(number)
        await job.sync()


async def doorman(size: int, door: Reader[int], wake: Writer[Group], job: Barrier) -> None:
    while True:
        await wake.send([await door.receive() for _ in range(size)])
        await job.sync()


async def santa(herd: Reader[Group], team: Reader[Group], sleigh: Barrier, study: Barrier) -> None:
    deliveries = 0
    while deliveries < 2:
        job, group = await PRI_ALT(herd.tagged(sleigh), team.tagged(study))
        doing = "delivers toys with reindeer" if job is sleigh else "consults with elves"
        print(f"simulated day {trio.current_time():3.0f}: Santa {doing} {sorted(group)}")
        await TIMEOUT(1)
        await job.sync()
        deliveries += job is sleigh


async def north_pole() -> None:
    stable, workshop = (Channel(name, protocol=int, shared=True) for name in ("stable", "workshop"))
    herd, team = (Channel(name, protocol=Group) for name in ("herd", "team"))
    sleigh, study = Barrier(9 + 2, "sleigh"), Barrier(3 + 2, "study")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(doorman, 9, stable.reader, herd.writer, sleigh)
        nursery.start_soon(doorman, 3, workshop.reader, team.writer, study)
        for reindeer in range(9):
            nursery.start_soon(helper, reindeer, 365, stable.writer, sleigh)
        for elf in range(10, 20):
            nursery.start_soon(helper, elf, 400, workshop.writer, study)
        await santa(herd.reader, team.reader, sleigh, study)
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    csplink.simulate(north_pole)
