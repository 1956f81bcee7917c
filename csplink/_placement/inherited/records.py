"""The parts of a log record that cannot simply be copied to the caller."""

import copy
import logging
import numbers
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import FunctionType, TracebackType
from typing import Any

PLAIN = (type(None), bool, int, float, str, bytes)
#: An exception, with the module, file, function and line of each of its frames.
Stack = tuple[BaseException, list[tuple[str, str, str, int]]]


class _Shown(str):
    """Stands for an object, whose copy might be huge or have a finaliser. It prints the same."""

    shown: str

    def __repr__(self) -> str:
        return self.shown


def _outline(value: Any) -> Any:
    """Copy *value*'s dicts, lists, tuples and plain values, and turn other objects into text."""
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
    """The ``msg`` and ``args`` to send: separate if copies format the same, else as one text."""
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


def stacks_of(error: BaseException, top: TracebackType | None) -> list[Stack]:
    """The stacks of *error* and of its causes, contexts and group members."""
    found: dict[int, Stack] = {}
    todo = [(error, top)]
    while todo:
        error, top = todo.pop()
        if id(error) not in found:
            frames = [
                (
                    str(f.f_globals.get("__name__")),
                    f.f_code.co_filename,
                    f.f_code.co_name,
                    line or 0,
                )
                for f, line in traceback.walk_tb(top)
            ]
            found[id(error)] = error, frames
            members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
            linked = error.__cause__, error.__context__, *members
            todo += [(one, one.__traceback__) for one in linked if one is not None]
    return list(found.values())


def exc_info_of(stacks: list[Stack]) -> tuple[object, ...]:
    """Rebuild ``exc_info`` from *stacks*, using unstarted generators as traceback frames."""
    blank = (lambda: (yield)).__code__
    for error, frames in stacks:
        top = None
        for module, file, name, line in reversed(frames):
            code = blank.replace(
                co_filename=file, co_name=name, co_qualname=name, co_firstlineno=line
            )
            generator = FunctionType(code, {"__name__": module})()
            top = TracebackType(top, generator.gi_frame, -1, line)
        BaseException.with_traceback(error, top)
    error = stacks[0][0]
    return type(error), error, error.__traceback__
