"""occam's PROTOCOL: what may travel on a channel."""

from __future__ import annotations

import types
import typing
from collections.abc import Callable

from .text import brief


class ProtocolError(TypeError):
    """A message does not follow its channel's protocol. It was not delivered."""


def _is_union(protocol: object) -> bool:
    return typing.get_origin(protocol) in (typing.Union, types.UnionType)


def matcher(protocol: object) -> Callable[[object], bool]:
    """Return the test for a simple, sequential or variant protocol."""
    if isinstance(protocol, tuple):
        fields = [matcher(field) for field in protocol]
        return lambda message: (
            isinstance(message, tuple)
            and len(message) == len(fields)
            and all(test(part) for test, part in zip(fields, message, strict=True))
        )
    if _is_union(protocol):
        cases = [matcher(case) for case in typing.get_args(protocol)]
        return lambda message: any(test(message) for test in cases)
    if protocol is int:  # BOOL is not INT in occam, whatever Python's subclassing says
        return lambda message: isinstance(message, int) and not isinstance(message, bool)
    if isinstance(protocol, type):
        return lambda message: isinstance(message, protocol)
    raise TypeError(
        f"{protocol!r} is not a protocol: give a class (int), a tuple of protocols"
        " ((int, str)) or a union of classes (Request | Revival)"
    )


def _spell(protocol: object) -> str:
    if isinstance(protocol, tuple):
        return f"({', '.join(map(_spell, protocol))})"
    if _is_union(protocol):
        return " | ".join(map(_spell, typing.get_args(protocol)))
    return str(getattr(protocol, "__name__", protocol))


def violation(channel: object, protocol: object, message: object) -> ProtocolError:
    return ProtocolError(
        f"{channel} carries {_spell(protocol)}, not the {type(message).__name__} {brief(message)}"
    )
