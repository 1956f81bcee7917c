"""Copying values and exceptions from one processor to another."""

from __future__ import annotations

import io
import pickle
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from .._tracing.events import brief


class _Plain(pickle.Pickler):
    def reducer_override(self, thing: object) -> NoReturn:
        raise pickle.PicklingError


def plain(value: object) -> bytes | None:
    """The pickle of a value made of built-in types alone, which needs no cloudpickle."""
    file = io.BytesIO()
    try:
        _Plain(file, pickle.HIGHEST_PROTOCOL).dump(value)
    except Exception:
        return None
    return file.getvalue()


def dumps(value: object, what: str, pack: Callable[[object], bytes] | None = None) -> bytes:
    """Pickle *value*, or raise a TypeError that calls it *what*."""
    import cloudpickle

    try:
        return bytes((pack or cloudpickle.dumps)(value))
    except Exception as error:
        raise TypeError(f"{what} cannot be pickled: {brief(value)} ({error})") from error


def _survives(value: object) -> bool:
    try:
        pickle.loads(dumps(value, "it"))
    except Exception:
        return False
    return True


def _rebuild(kind: type[BaseException], args: tuple[Any, ...], state: Any) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error


def _regroup(message: str, errors: list[BaseException], notes: list[str]) -> BaseException:
    group = BaseExceptionGroup(message, errors)
    for note in notes:
        group.add_note(note)
    return group


class _Recipe:
    """Unpickles as ``function(*args)``."""

    def __init__(self, function: Callable[..., object], *args: object) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._call


def _portable(error: BaseException) -> object:
    """*error*, or a recipe for one of its type with whatever cannot travel spelled as text."""
    if isinstance(error, BaseExceptionGroup):
        parts = [_portable(part) for part in error.exceptions]
        return _Recipe(_regroup, error.message, parts, getattr(error, "__notes__", []))
    with suppress(Exception):
        copy = pickle.loads(dumps(error, "it"))
        # Unpickling calls the class with error.args, which garbles many a custom message.
        if type(copy) is type(error) and str(copy) == str(error) and _survives(vars(error)):
            return _Recipe(_with_state, error, vars(error))
    kind = next(kind for kind in type(error).__mro__ if _survives(kind))
    args = tuple(arg if _survives(arg) else brief(arg) for arg in error.args)
    state = {name: v if _survives(v) else brief(v) for name, v in vars(error).items()}
    return _Recipe(_rebuild, kind, args, state)


def _with_state(error: BaseException, state: dict[str, object]) -> BaseException:
    vars(error).update(state)
    return error


def dump_error(error: BaseException, processor: str) -> bytes:
    """Pickle any exception, with its traceback as a note."""
    remote = "".join(traceback.format_exception(error)).rstrip()
    error.add_note(f"Raised on processor {processor}:\n{remote}")
    return dumps(_portable(error), "the exception")
