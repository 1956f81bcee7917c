"""`input` takes what neighbours send, at any time, and passes it on at once."""

from csplink import ALT, Reader, Writer

from .messages import Busy, ForOutput, From, Idle, Incumbent, OnLink, Progress, Report, Stop


async def input(
    links: dict[int, Reader[OnLink]],
    is_root: bool,
    to_stack: Writer[From],
    to_calculation: Writer[Report],
    to_output: Writer[ForOutput],
) -> None:
    live = list(links)
    with to_stack, to_calculation, to_output:
        while live:
            index, message = await ALT(*(links[neighbour] for neighbour in live))
            neighbour = live[index]
            match message:
                case Idle() | Busy() | Progress():
                    await (to_calculation if is_root else to_output).send(message)
                case Incumbent():  # rule 6
                    await to_output.send(From(neighbour, message))
                    await to_stack.send(From(neighbour, message))
                case Stop():
                    live.remove(neighbour)
                    await to_stack.send(From(neighbour, message))
                case _:
                    await to_stack.send(From(neighbour, message))
