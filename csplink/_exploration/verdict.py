"""What `explore` found, and what that rests on."""

from collections.abc import Hashable, Mapping

import attrs

from .._core.marks import public


@attrs.frozen
class Exploration:
    """How many schedules ran without a failure, and whether they cover all there are.

    Attributes:
        schedules: How many ran.
        complete: Whether they cover every schedule, so that this is a pass.
        assumptions: What the verdict takes for granted, in sentences.
        states: How many states were told apart.
        reached: For each label that some run gives to `reached`, the schedule of a run that does.
    """

    schedules: int
    complete: bool
    assumptions: tuple[str, ...] = attrs.field(default=(), eq=False)
    states: int = attrs.field(default=0, eq=False)
    reached: Mapping[Hashable, str] = attrs.field(factory=dict, eq=False, kw_only=True)
    #: What stands in the way of a pass, if it is not complete.
    _obstacle: str = attrs.field(default="more remain", eq=False, repr=False, kw_only=True)

    def __str__(self) -> str:
        verdict = (
            "that is all of them" if self.complete else f"{self._obstacle}, so this is no pass"
        )
        first = (
            f"{self.schedules:,} schedules ran without a failure, through {self.states:,} states"
        )
        return "\n".join([f"{first}; {verdict}", *self.assumptions])


@public
class Incomplete(Exception):
    """`explore` found no failure, and has no proof either. The text says why, and what to try.

    Attributes:
        exploration: How far it got.
    """

    def __init__(self, exploration: Exploration) -> None:
        super().__init__(exploration)
        self.exploration = exploration
