"""A schedule: the choices of one run, as a line of text.

``v1:3=1,8=2;seed=5@64`` says that choice 3 takes option 1, choice 8 option 2, other
choices before the 64th option 0, and later ones are drawn from seed 5. Choices are
counted from 0, and only where there are two options or more. Options wrap round.

Version 2 may go on with any of these, in this order:

- ``;priorities=7@100``: before choice 100, tasks go by priorities drawn from seed 7;
- ``;demote=12,40``, after that: at these choices, the task that would go drops to the lowest;
- ``;delays=3``: links of the default latency are slowed by factors drawn from seed 3;
- ``;instant``: links take no time;
- ``;early``: timers may fire early.

Version 3 ends in ``;loop=12@30``: after choice 29, choices 12 to 29 are made again and again. So
that they mean the same each time, option 0 among guards is then always the first, and timers that
are due within a nanosecond fire together.

A schedule is written in the first version that can say it.
"""

from __future__ import annotations

import random
import re
from collections.abc import Callable

import attrs

_V1 = r"(?P<options>\d+=\d+(?:,\d+=\d+)*)?(?:;seed=(?P<seed>-?\d+)@(?P<seed_from>\d+))?"
_V2 = (
    r"(?:;priorities=(?P<priorities>\d+)@(?P<until>\d+)(?:;demote=(?P<demote>\d+(?:,\d+)*))?)?"
    r"(?:;delays=(?P<delays>\d+))?(?P<instant>;instant)?(?P<early>;early)?"
)
_V3 = r";loop=(?P<loop>\d+)@(?P<again>\d+)"
_FORMAT = re.compile(rf"v(?:1|(?P<v2>2|(?P<v3>3))):{_V1}(?(v2){_V2})(?(v3){_V3})", re.ASCII)


@attrs.frozen
class Priorities:
    seed: int
    until: int  # a choice's number, as are the demotions
    demotions: tuple[int, ...] = ()

    def __str__(self) -> str:
        demote = ",".join(map(str, self.demotions))
        return f";priorities={self.seed}@{self.until}" + f";demote={demote}" * bool(demote)


@attrs.frozen
class Schedule:
    options: dict[int, int] = attrs.Factory(dict)
    seed: int | None = None
    seed_from: int = 0
    priorities: Priorities | None = attrs.field(default=None, kw_only=True)
    delays: int | None = attrs.field(default=None, kw_only=True)
    instant: bool = attrs.field(default=False, kw_only=True)
    early: bool = attrs.field(default=False, kw_only=True)
    loop: tuple[int, int] | None = attrs.field(default=None, kw_only=True)

    @classmethod
    def parse(cls, text: str) -> Schedule:
        if not isinstance(text, str) or not (match := _FORMAT.fullmatch(text.strip())):
            raise ValueError(f"{text!r} is not a schedule of version 1 to 3, such as 'v1:3=1,8=2'")
        pairs = (pair.split("=") for pair in (match["options"] or "").split(",") if pair)
        priorities = None
        if match["priorities"]:
            demotions = tuple(int(at) for at in (match["demote"] or "").split(",") if at)
            priorities = Priorities(int(match["priorities"]), int(match["until"]), demotions)
        loop = (int(match["loop"]), int(match["again"])) if match["loop"] else None
        if loop and loop[0] >= loop[1]:
            raise ValueError(f"{text!r} is not a schedule, since its loop has no choices")
        return cls(
            {int(at): int(option) for at, option in pairs},
            None if match["seed"] is None else int(match["seed"]),
            int(match["seed_from"] or 0),
            priorities=priorities,
            delays=None if match["delays"] is None else int(match["delays"]),
            instant=bool(match["instant"]),
            early=bool(match["early"]),
            loop=loop,
        )

    def __str__(self) -> str:
        options = ",".join(f"{at}={option}" for at, option in self.options.items() if option)
        tail = "" if self.seed is None else f";seed={self.seed}@{self.seed_from}"
        more = str(self.priorities or "") + f";delays={self.delays}" * (self.delays is not None)
        more += ";instant" * self.instant + ";early" * self.early
        if self.loop is not None:
            return f"v3:{options}{tail}{more};loop={self.loop[0]}@{self.loop[1]}"
        return f"v{2 if more else 1}:{options}{tail}{more}"

    def player(self) -> Callable[[int, int], int]:
        """Return a function from a choice's number and its count of options to an option."""
        draw = random.Random(str(self.seed)).random  # the one method that Python keeps stable

        def option(choice: int, count: int) -> int:
            if self.loop is not None and choice >= self.loop[1]:
                first, again = self.loop
                choice = first + (choice - first) % (again - first)
            if self.seed is not None and choice >= self.seed_from:
                return int(draw() * count)
            return self.options.get(choice, 0) % count

        return option

    def as_played(self, options: dict[int, int], choices: int) -> Schedule:
        """A short one for the run that made so many *choices*, with *options* other than 0."""
        if self.loop is not None:
            return self
        spelt = attrs.evolve(self, options=options, seed=None, priorities=None)
        if self.priorities is not None:
            return min(spelt, self, key=lambda schedule: len(str(schedule)))
        if self.seed is None or choices <= self.seed_from:
            return spelt
        return attrs.evolve(self, options={c: o for c, o in options.items() if c < self.seed_from})


class ReportingSchedule(str):
    """A schedule that wants to hear how its run went."""

    report: Callable[[Callable[[], str]], None]
