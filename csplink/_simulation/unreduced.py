"""A bounded number of schedules with no reduction, for races that channels do not show."""

from collections import deque
from collections.abc import Callable

from .schedule import Schedule

RUNS, _STEPS = 300, 15_000  # whichever is reached first

#: Runs the network with an option function, and returns its number of steps.
Player = Callable[[Callable[[int, int], int]], int]


def sample(play: Player, runs: int) -> tuple[int, bool]:
    """Return how many schedules were played, and whether they are all that there are.

    Those that depart least from first come, first served go first, since a small race needs
    few departures. If there are too many of those, the last third are drawn at random.
    """
    todo: deque[dict[int, int]] = deque([{}])
    played = steps = 0
    while todo and played < runs and steps < _STEPS:
        spent = max(played / runs, steps / _STEPS)
        played += 1
        if spent > 2 / 3 and len(todo) > played * (1 - spent) / spent:
            steps += play(Schedule(seed=played).player())
            continue
        options, counts = todo.popleft(), list[int]()

        def option(choice: int, count: int) -> int:
            counts.append(count)  # noqa: B023
            return options.get(choice, 0) % count  # noqa: B023

        steps += play(option)
        for choice in range(max(options, default=-1) + 1, len(counts)):
            if len(todo) <= runs:  # any more could never be played
                todo += ({**options, choice: other} for other in range(1, counts[choice]))
    return played, not todo
