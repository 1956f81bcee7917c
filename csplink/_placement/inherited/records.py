"""The parts of a log record that cannot simply be copied to the caller."""

import copy
import logging
import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

PLAIN = (type(None), bool, int, float, str, bytes)


class _Shown(str):
    """Stands for an object, whose copy might be huge or have a finaliser. It prints the same."""

    shown: str

    def __repr__(self) -> str:
        return self.shown


def _outline(value: Any) -> Any:
    """Its dicts, lists, tuples and numbers, with text for whatever else they hold."""
    if type(value) in PLAIN or isinstance(value, numbers.Number):
        return value
    if isinstance(value, dict) and type(value).__module__ in ("builtins", "collections"):
        items = [(_outline(key), _outline(one)) for key, one in value.items()]
        value = copy.copy(value)
        value.clear()
        for key, one in items:
            value[key] = one
        return value
    if type(value) in (list, tuple):
        return type(value)(map(_outline, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(_outline, value))
    text = _Shown(value)
    text.shown = repr(value)
    return text


def message_of(record: logging.LogRecord, survives: Callable[[object], bool]) -> dict[str, Any]:
    """Its ``msg`` and ``args``, kept apart for the caller's filters if they then read the same."""
    msg, args = record.msg, record.args
    if all(type(part) in PLAIN for part in (msg, *(args if type(args) is tuple else [args]))):
        return {"msg": msg, "args": args}
    text, trial = record.getMessage(), copy.copy(record)
    for each in (args, dict(args)) if isinstance(args, Mapping) else (args,):
        with suppress(Exception):  # it holds itself, or the format needs more than text
            trial.msg, trial.args = parts = _outline((msg, each))
            if trial.getMessage() == text and survives(parts):
                return {"msg": trial.msg, "args": trial.args}
    return {"msg": text, "args": None}
