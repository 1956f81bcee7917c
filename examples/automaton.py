"""Rule 90 on a ring of cells, in strips on several cores, with a barrier between the phases.

In each phase a strip first swaps its edge cells with its neighbours, and then steps. The barrier
keeps the printer a party too, so no strip runs more than a generation ahead of the picture.
"""

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Barrier, Channel, Reader, Writer

STRIPS, WIDTH, GENERATIONS = 3, 11, 8
Side = tuple[Writer[int], Reader[int]]


async def strip(
    cells: list[int], left: Side, right: Side, show: Writer[list[int]], phase: Barrier
) -> None:
    for _ in range(GENERATIONS):
        *_, before, after = await PAR(
            show.send(cells),
            left[0].send(cells[0]),
            right[0].send(cells[-1]),
            left[1].receive(),
            right[1].receive(),
        )
        padded = [before, *cells, after]
        cells = [padded[at] ^ padded[at + 2] for at in range(len(cells))]
        await phase.sync()


async def printer(strips: list[Reader[list[int]]], phase: Barrier) -> None:
    for _ in range(GENERATIONS):
        parts = await PAR(*(reader.receive() for reader in strips))
        print("".join(".#"[cell] for part in parts for cell in part))
        await phase.sync()


async def main() -> None:
    cells = [int(at == STRIPS * WIDTH // 2) for at in range(STRIPS * WIDTH)]
    leftward, rightward = ([Channel(protocol=int) for _ in range(STRIPS)] for _ in range(2))
    shows = [Channel(protocol=list[int]) for _ in range(STRIPS)]
    phase = Barrier(STRIPS + 1, "phase")
    strips = (
        PROCESSOR(
            strip,
            cells[n * WIDTH : (n + 1) * WIDTH],
            (leftward[n].writer, rightward[n - 1].reader),
            (rightward[n].writer, leftward[(n + 1) % STRIPS].reader),
            shows[n].writer,
            phase,
        )
        for n in range(STRIPS)
    )
    await PAR(PLACED_PAR(*strips), printer([show.reader for show in shows], phase))


if __name__ == "__main__":
    csplink.run(main)
