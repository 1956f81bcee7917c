"""Generators and coroutines that are suspended."""

import gc
import types
from typing import Any

from . import raw

SUSPENDED = (types.CoroutineType, types.GeneratorType, types.AsyncGeneratorType)


def frame_of(thing: Any) -> types.FrameType | None:
    kind = type(thing)
    if kind is types.CoroutineType:
        return thing.cr_frame  # type: ignore[no-any-return]
    return thing.gi_frame if kind is types.GeneratorType else thing.ag_frame  # type: ignore[no-any-return]


def slots_of(thing: Any, code: types.CodeType) -> list[Any] | None:
    """A suspended frame's bound variables, stack and loop positions, if they can be told."""
    referents = gc.get_referents(thing)
    for at in 6, 7, 5, 4, 3:  # they come after its names, its function and its code
        if (
            at < len(referents)
            and referents[at] is code
            and type(referents[at - 1]) is types.FunctionType
        ):
            return [*referents[at + 1 :], tuple(raw.loop_positions(thing))]
    return None
