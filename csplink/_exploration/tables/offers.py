"""An operation that a real process is about to begin, as the rules see it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs

from ..._core.alt import SKIP, Alt, Timer
from ..._core.ends import End, Ended, InputEnd, Offer
from ..._core.guards import Disabled, Tagged
from ..._links.phases import BarrierState
from ..model import tables as t
from ..model.tables import Refused


class Leaf(NamedTuple):
    does: str
    end: End | None
    message: object = None
    #: In an ALT: the tags of the ALTs round it, its own tag and the guard, as in `Survey.leaves`.
    place: tuple[Any, ...] = ()

    def is_(self, place: tuple[Any, ...]) -> bool:
        return self.place[2] is place[2] and self.place[:2] == place[:2]

    def alone(self) -> Sequence[Any]:
        """Guards that would give this leaf's result, and can do nothing else."""
        path, tag, guard = self.place
        if self.does == t.SEND:
            guard = Offer(guard.writer, self.message)
        guard = Tagged(SKIP if self.does == t.TIMER else guard, tag)
        for outer in reversed(path):
            guard = Tagged(Alt((guard,), False), outer)
        return (guard,)


@attrs.frozen
class Operation:
    leaves: Sequence[Leaf]
    shape: t.Shape | None = None


def plain(end: End, message: object, claims: bool) -> Operation:
    if claims:
        return Operation([Leaf(t.CLAIM, end)])
    if isinstance(end._side.state, BarrierState):
        return Operation([Leaf(t.SYNC, end)])
    return Operation([Leaf(t.SEND if end._side.writes else t.RECEIVE, end, message)])


def alternation(guards: Sequence[object], prioritised: bool) -> Operation:
    leaves: list[Leaf] = []
    return Operation(leaves, _flatten(guards, prioritised, (), leaves))


def _flatten(
    guards: Sequence[object], prioritised: bool, path: tuple[Any, ...], leaves: list[Leaf]
) -> t.Shape:
    parts: list[Any] = []
    tag: Any
    for tag, guard in enumerate(guards):
        if type(guard) is Tagged:
            tag, guard = guard.tag, guard.guard
        if type(guard) is Alt:
            parts.append(_flatten(guard.guards, guard.prioritised, (*path, tag), leaves))
        elif type(guard) is not Disabled:
            leaf = _leaf(guard, (path, tag, guard))
            twins = _twins(leaf, leaves)
            if any(one.end is not leaf.end or one.place[0] or path for one in twins):
                raise Refused("an ALT has two guards on one end, in a way that it does not follow")
            if not (twins and prioritised):
                if twins and leaf.does == t.ENDED:
                    raise Refused("an ALT waits twice for one channel to end")
                parts.append(len(leaves))
                leaves.append(leaf)
    return prioritised, tuple(parts)


def _twins(leaf: Leaf, leaves: list[Leaf]) -> list[Leaf]:
    """Those that do the same on the same side."""
    side = leaf.end and leaf.end._side
    return [one for one in leaves if one.end and one.end._side is side and one.does == leaf.does]


def _leaf(guard: object, place: tuple[Any, ...]) -> Leaf:
    if isinstance(guard, InputEnd):
        return Leaf(t.RECEIVE, guard, None, place)
    if type(guard) is Ended:
        return Leaf(t.ENDED, guard.reader, None, place)
    if type(guard) is Timer:
        return Leaf(t.TIMER, None, None, place)
    if type(guard) is Offer:
        accepts = guard.writer._side.state.accepts
        if accepts is None or accepts(guard.value):
            return Leaf(t.SEND, guard.writer, guard.value, place)
    raise Refused("an ALT has a guard that is not valid")
