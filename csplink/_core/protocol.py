"""occam's PROTOCOL: what may travel on a channel."""

import functools
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from .marks import public
from .text import brief

Test = Callable[[Any], bool]
#: As for a type checker, an int is a float. BOOL is not INT in occam, whatever Python says.
_NUMBERS = {int: (int,), float: (float, int), complex: (complex, float, int)}


@public
class ProtocolError(TypeError):
    """A message does not follow its channel's protocol. It was not delivered."""


def _is_union(protocol: object) -> bool:
    return typing.get_origin(protocol) in (typing.Union, types.UnionType)


def _sequential(protocols: Iterable[object]) -> Test:
    fields = [matcher(field) for field in protocols]
    return lambda message: (
        isinstance(message, tuple)
        and len(message) == len(fields)
        and all(test(part) for test, part in zip(fields, message, strict=True))
    )


def _generic(origin: type, args: tuple[Any, ...]) -> Test:
    """The parts of a collection are checked. Those of an iterator, for one, cannot be."""
    if origin is tuple and args[-1:] != (...,):
        return _sequential(args)
    if origin is type and isinstance(args[0], type) and args[0] is not Any:
        return lambda message: isinstance(message, type) and issubclass(message, args[0])
    standard = origin.__module__.startswith(("builtins", "collections"))
    if standard and issubclass(origin, Mapping) and len(args) == 2:
        pair = _sequential(args)
        return lambda message: isinstance(message, origin) and all(map(pair, message.items()))
    if standard and issubclass(origin, Iterable) and (origin is tuple or len(args) == 1):
        part = matcher(args[0])
        return lambda message: (
            isinstance(message, origin)
            and (not isinstance(message, Collection) or all(map(part, message)))
        )
    return matcher(origin)


@functools.cache
def _aliased(alias: Any) -> Test:
    return matcher(alias.__value__)


def matcher(protocol: Any) -> Test:
    """Return the test for a simple, sequential or variant protocol."""
    origin, args = typing.get_origin(protocol), typing.get_args(protocol)
    if isinstance(protocol, tuple):
        return _sequential(protocol)
    if _is_union(protocol):
        cases = [matcher(case) for case in args]
        return lambda message: any(test(message) for test in cases)
    if origin is typing.Literal:
        return lambda message: any(type(message) is type(one) and message == one for one in args)
    if origin is typing.Annotated:
        return matcher(args[0])
    if isinstance(protocol, typing.NewType):
        return matcher(protocol.__supertype__)
    if isinstance(origin, type):
        return _generic(origin, args) if hasattr(protocol, "__args__") else matcher(origin)
    if protocol is Any or protocol is None:
        return lambda message: protocol is Any or message is None
    if isinstance(protocol, type) and (kinds := _NUMBERS.get(protocol)):
        return lambda message: isinstance(message, kinds) and not isinstance(message, bool)
    if isinstance(protocol, type):
        try:
            isinstance(object(), protocol)
        except TypeError as error:  # a TypedDict, or a Protocol that is not runtime_checkable
            raise TypeError(
                f"{protocol.__name__} cannot be a channel's protocol: {error}. Give a dataclass or"
                f" dict, or write Channel[{protocol.__name__}]() for the type checker alone"
            ) from None
        return lambda message: isinstance(message, protocol)
    if type(protocol).__name__ == "TypeAliasType":  # it may be recursive, so look only when asked
        return lambda message: _aliased(protocol)(message)
    raise TypeError(
        f"{protocol!r} is not a protocol: give a type (int, list[int], Literal['stop']),"
        " a tuple of protocols ((int, str)) or a union (Request | Revival)"
    )


def _spell(protocol: object) -> str:
    if isinstance(protocol, tuple):
        return f"({', '.join(map(_spell, protocol))})"
    if _is_union(protocol):
        return " | ".join(map(_spell, typing.get_args(protocol)))
    if typing.get_origin(protocol) is not None:
        return repr(protocol).replace("typing.", "")
    return str(getattr(protocol, "__name__", protocol))


def violation(channel: object, protocol: object, message: object) -> ProtocolError:
    return ProtocolError(
        f"{channel} carries {_spell(protocol)}, not the {type(message).__name__} {brief(message)}"
    )
