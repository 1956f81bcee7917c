"""What an exception holds, without the addresses and the wording that differ from run to run."""

import inspect
import re
import traceback
import types
from collections.abc import Callable, Iterator
from typing import Any

import trio

from . import whole
from .bytecode import analyse
from .instructions import EXPLAINS
from .trust import is_library, module_of

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def reader(base: type, attributes: Callable[[Any], list[Any]]) -> Callable[[Any], list[Any]]:
    """For exceptions whose C type is *base*. It reads every field that this has a name for."""
    fields = [
        field
        for kind in base.__mro__[:-1]
        for name, field in vars(kind).items()
        if inspect.isdatadescriptor(field) and name not in ("args", "__dict__", "__weakref__")
    ]

    def read(error: BaseException) -> list[Any]:
        arguments = vars(BaseException)["args"].__get__(error)
        named = (_field(field, error) for field in fields)
        return [*arguments, len(arguments), *named, *attributes(error)]

    checked = whole.checked(base, read)

    def parts(error: BaseException) -> list[Any]:
        found = checked(error)
        if type(error) is AssertionError and error.args and _is_explained(error):
            found[0] = f"\n{found[0]}".rpartition("\nassert ")[0]  # the assert's own message
        return _without_addresses(found) if type(error) is trio.Cancelled else found

    return parts


def _field(field: Any, error: BaseException) -> object:
    try:
        return field.__get__(error)
    except AttributeError:
        return None


def _is_explained(error: BaseException) -> bool:
    """Whether an assert that pytest has rewritten raised it."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None:
        return False
    steps = analyse(last.tb_frame.f_code).flow.steps
    before = [step.opname for step in steps if step.offset < last.tb_lasti]
    return next((one for one in before[::-1] if one.startswith(("LOAD", EXPLAINS))), "") == EXPLAINS


def _without_addresses(parts: list[Any]) -> list[Any]:
    return [_ADDRESS.sub("", part) if type(part) is str else part for part in parts]


def why_cancelled(reason: Any) -> list[Any]:
    """The source and reason of a cancellation, which trio records from 0.31."""
    return _without_addresses([reason.source, reason.source_task, reason.reason]) if reason else []


def places(first: types.TracebackType) -> Iterator[tuple[str, str, int]]:
    """The lines of the user's code in a traceback."""
    for frame, line in traceback.walk_tb(first):
        if not is_library(module_of(frame.f_globals, frame.f_code)):
            yield frame.f_code.co_filename, frame.f_code.co_qualname, line
