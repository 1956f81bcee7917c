"""Copying an exception field by field.

pickle calls the class with ``error.args``, which suits few classes with an ``__init__``.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from types import MemberDescriptorType
from typing import Any

from .._core.text import brief
from .definitions import Invocation, Registry, first_known

_CHAIN = ("__cause__", "__context__", "__suppress_context__")  # setting the first sets the last


class RemoteTraceback(str):
    """The note with which an exception leaves the processor that raised it."""

    __slots__ = ()


def was_raised_elsewhere(error: BaseException) -> bool:
    return any(type(note) is RemoteTraceback for note in getattr(error, "__notes__", ()))


def _slots(kind: type) -> dict[str, Any]:
    """Where it keeps fields outside its ``__dict__``, such as ``errno``."""
    slots = {
        name: slot
        for base in reversed(kind.__mro__)
        if base not in (BaseException, BaseExceptionGroup)
        for name, slot in vars(base).items()
        if isinstance(slot, MemberDescriptorType) or (base, name) == (OSError, "characters_written")
        if (base, name) != (AttributeError, "obj") and name != "__weakref__"
    }
    return slots | {name: vars(BaseException)[name] for name in ("args", *_CHAIN)}


def _blank(kind: type[BaseException], *parts: Any) -> BaseException:
    base: Any = kind
    while not isinstance(vars(base).get("__new__"), type(object.__new__)):
        base = base.__base__
    error: BaseException = base.__new__(kind, *parts)
    return error


def _fill(error: BaseException, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    slots = _slots(type(error))
    for name, value in state[0].items():
        if name in slots:
            with suppress(AttributeError):  # it is read-only
                slots[name].__set__(error, value)
    vars(error).update(state[1])


def reduce(
    error: BaseException, registry: Registry, survives: Callable[[object], bool] | None, chain: bool
) -> Any:
    """With *survives*, fields that cannot be copied become text.

    Such a class becomes its base, unless the receiver has it already.
    """
    kind, fields, attributes = type(error), {}, dict(vars(error))
    for name, slot in _slots(kind).items():
        with suppress(AttributeError):
            value = slot.__get__(error)
            if value is not None or slot.__objclass__.__module__ != "builtins":
                fields[name] = value
    links = {name: fields.pop(name) for name in _CHAIN if name in fields}
    links = links if chain else {}
    ways = (getattr(kind, name) for name in ("__reduce_ex__", "__reduce__", "__getstate__"))
    own_way = any(getattr(way, "__objclass__", kind).__module__ != "builtins" for way in ways)
    if own_way and (survives is None or survives(error)):
        made = error.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        if isinstance(made, str) or len(made) > 2:
            return made
        attributes = {k: v for k, v in attributes.items() if survives is not None and survives(v)}
        return *made, (links, attributes), None, None, _fill
    sent: object = kind
    if survives is not None:
        kinds = [base for base in kind.__mro__ if issubclass(base, BaseException)]
        sent = next(filter(survives, kinds))
        if better := kinds[: kinds.index(sent)]:
            sent = Invocation(first_known, [registry.tokens.get(one) for one in better], sent)
        args = fields.pop("args")
        fields, attributes = (
            {name: value if survives(value) else brief(value) for name, value in part.items()}
            for part in (fields, attributes)
        )
        grouped = isinstance(error, BaseExceptionGroup)
        fields["args"] = tuple(x if grouped or survives(x) else brief(x) for x in args)
    parts = (error.message, error.exceptions) if isinstance(error, BaseExceptionGroup) else ()
    return _blank, (sent, *parts), (fields | links, attributes), None, None, _fill
