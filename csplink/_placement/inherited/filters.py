"""Each logging filter is applied once, though a processor and its caller may both have it.

The processor applies it, since it may read the job's context, and sends its verdict with the
record. The caller applies only the others. Two filters are twins if they have the same place, code
and plain settings, so one that the caller has set up differently is still applied there.
"""

import functools
import inspect
import logging
import re
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from ..._copying.modules import importable

#: The names of a filter's logger and handler, its description, and how many like it come before.
Key = tuple[tuple[str | None, ...], str, int]
#: False if a filter rejected the record, or the record that it gave in its place, or else True.
Verdicts = dict[Key, Any]

_PLAIN = (type(None), bool, int, float, str, bytes, re.Pattern)
# A filter keeps its description, by id, since filtering may change its attributes.
_described: WeakKeyDictionary[logging.Filterer, dict[int, tuple[object, str]]] = WeakKeyDictionary()
_verdicts: WeakKeyDictionary[logging.LogRecord, Verdicts] = WeakKeyDictionary()


def verdicts_on(record: logging.LogRecord) -> Verdicts:
    return _verdicts.setdefault(record, {})


def _plain(value: Any, depth: int = 4) -> str:
    if isinstance(value, _PLAIN):
        return repr(value)
    if depth and isinstance(value, dict | list | tuple | set | frozenset):
        parts = list(value.items() if isinstance(value, dict) else value)
        return f"[{','.join(sorted(_plain(part, depth - 1) for part in parts))}]"
    return type(value).__qualname__


def _code(one: Any) -> Any:
    if isinstance(one, functools.partial):
        return _code(one.func)
    return one if inspect.isroutine(one) else type(one)


def _describe(one: Any) -> str:
    if isinstance(one, functools.partial):
        return f"{_describe(one.func)} {_plain(one.args)} {_plain(one.keywords)}"
    code, state = _code(one), None
    with suppress(TypeError, ValueError):  # it is written in C, or a closure's cell is empty
        if inspect.isfunction(one):
            cells = [cell.cell_contents for cell in one.__closure__ or ()]
            state = _plain((one.__code__.co_firstlineno, one.__defaults__, cells))
        else:
            state = _plain(object.__getstate__(getattr(one, "__self__", one)))
    return f"{code.__module__}.{code.__qualname__} {state}"


def keyed(
    logger: logging.Logger, handler: logging.Handler | None = None, afresh: bool = False
) -> Iterator[tuple[Key, Any]]:
    """The filters of *logger*, or of its *handler*."""
    owner = logger if handler is None else handler
    if not owner.filters:
        return
    place: tuple[str | None, ...] = (logger.name,)
    if handler is not None:
        kind = type(handler)
        alike = [one for one in logger.handlers if type(one) is kind and one.filters]
        place += kind.__qualname__, getattr(handler, "baseFilename", str(alike.index(handler)))
    known = {} if afresh else _described.get(owner, {})
    found = [known.get(id(one)) or (one, _describe(one)) for one in list(owner.filters)]
    _described[owner] = {id(pair[0]): pair for pair in found}
    before: list[str] = []
    for one, description in found:
        yield (place, description, before.count(description)), one
        before.append(description)


def twins(found: Iterator[tuple[Key, Any]], theirs: Container[Key]) -> Iterator[tuple[Key, Any]]:
    """Those that come from a module, and that the caller has too."""
    for key, one in found:
        if key in theirs and importable(_code(one).__module__ or ""):
            yield key, one


def can_split(handler: logging.Handler) -> bool:
    """Whether it filters and emits as usual, so that the two can be done apart."""
    kind = type(handler)
    return kind.handle is logging.Handler.handle and kind.filter is logging.Handler.filter


def apply(
    found: Iterator[tuple[Key, Any]], record: logging.LogRecord, verdicts: Verdicts
) -> logging.LogRecord | None:
    """`Filterer.filter`, but a filter that has a verdict is not asked, and the others gain one."""
    for key, one in found:
        if key not in verdicts:
            alone = logging.Filterer()
            alone.addFilter(one)
            result = alone.filter(record)
            replaced = isinstance(result, logging.LogRecord) and result is not record
            verdicts[key] = result if replaced else bool(result)
        if not verdicts[key]:
            return None
        if verdicts[key] is not True:
            record = verdicts[key]
    return record
