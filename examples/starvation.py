"""Starvation: a one-lane bridge that is safe and free of deadlock, and still unfair.

    north[0], north[1] --> keeper <-- south

Cars that go the same way may share the bridge. So if each northbound car drives on before the
other is off, the southbound one waits for ever. The cure is to let no car join a convoy once one
has left it. To admit one car at a time would pass as well, so `reached` shows that convoys remain.
"""

import csplink
from csplink import ALT, PAR, Channel, Reader, Writer, eventually, reached


async def car(way: str, on: Writer[None], off: Writer[None]) -> None:
    while True:
        with eventually(f"drives {way}"):
            await on.send(None)
        await off.send(None)


async def keeper(north: Reader[None], south: Reader[None], off: Reader[None], fair: bool) -> None:
    while True:
        way, _ = await ALT(north, south)
        cars, may_join = 1, True
        while cars:
            match await ALT((north, south)[way].when(may_join), off):
                case 0, _:
                    cars += 1
                    reached("a convoy")
                case 1, _:
                    cars -= 1
                    may_join = not fair


async def bridge(fair: bool) -> None:
    north, south, off = (Channel[None](name, shared=True) for name in ("north", "south", "off"))
    await PAR(
        keeper(north.reader, south.reader, off.reader, fair),
        car("north", north.writer, off.writer),
        car("north", north.writer, off.writer),
        car("south", south.writer, off.writer),
    )


if __name__ == "__main__":
    try:
        csplink.explore(bridge, False, endless=True, time_limit=30)
    except csplink.Livelock as report:
        print(f"Unfair: {report}\n")
    proof = csplink.explore(bridge, True, endless=True, time_limit=30)
    print(f"Cured: {proof}")
    print(f"Some run still has: {', '.join(map(str, proof.reached))}")
