"""Each log record is written once, though a processor and its caller may have the same handler.

That happens when both import a module that adds one, or both call a function that does. A processor
leaves a record to the caller's twin of a handler, if there was one when the placement began.
Otherwise it writes the record and says so, in case the caller has gained a twin since.

A handler that only counts or keeps records writes nothing, and a job may read it: both twins get
the record. A logger's filter runs on the processor instead of in the caller, if the twins were in
the same state when the placement began.
"""

import inspect
import logging
import sys
from collections.abc import Callable, Container, Iterable, Iterator
from types import FrameType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

from ..._copying.modules import importable
from .reach import digest, only_remembers

#: A handler's logger, class and destination, and its level unless an import made it.
Key = tuple[str, str, str | None, int | None]

_IMPORTED: WeakSet[logging.Handler] = WeakSet()
_REMEMBERING: WeakKeyDictionary[logging.Handler, bool] = WeakKeyDictionary()
#: For each logger, the filters that run here instead of in the caller, by their twins' ids.
TWIN_FILTERS: dict[logging.Logger, dict[int, Any]] = {}


class Route(NamedTuple):
    """What became of a record on its processor."""

    handled: bool  # whether it reached any handler
    written: set[Key]
    top: str  # the last logger that it reached
    filtered: Container[int]  # the ids of the caller's filters whose twins it has passed


def loggers() -> dict[str, logging.Logger]:
    found = list(logging.root.manager.loggerDict.items())
    return {"": logging.root} | {k: v for k, v in found if isinstance(v, logging.Logger)}


def above(logger: logging.Logger | None) -> Iterator[tuple[logging.Logger, logging.Handler]]:
    """The handlers that its records reach, with their loggers."""
    while logger is not None:
        for handler in logger.handlers:
            yield logger, handler
        logger = logger.parent if logger.propagate else None


def top(logger: logging.Logger) -> str:
    while logger.propagate and logger.parent is not None:
        logger = logger.parent
    return logger.name


def spare_files(theirs: Callable[[], Iterable[Key]]) -> None:
    """A twin that opened the caller's log file for writing would empty it, so it appends."""
    open_file = logging.FileHandler._open

    def open_sparing(self: logging.FileHandler) -> Any:
        if any(key[2] == self.baseFilename for key in theirs()):
            self.mode = self.mode.replace("w", "a")
        return open_file(self)

    logging.FileHandler._open = open_sparing  # type: ignore[method-assign]


def watch_imports() -> None:
    add_handler = logging.Logger.addHandler

    def add(self: logging.Logger, hdlr: logging.Handler) -> None:
        frame = inspect.currentframe()
        while frame is not None and not _is_importing(frame):
            frame = frame.f_back
        if frame is not None:
            _IMPORTED.add(hdlr)
        add_handler(self, hdlr)

    logging.Logger.addHandler = add  # type: ignore[method-assign]


def _is_importing(frame: FrameType) -> bool:
    return frame.f_code.co_name == "<module>" and importable(frame.f_globals.get("__name__", ""))


def _destination(handler: logging.Handler) -> str | None:
    if isinstance(handler, logging.FileHandler):
        return handler.baseFilename
    stream = getattr(handler, "stream", handler)
    for name in "stdout", "stderr":
        if stream is getattr(sys, name) or stream is getattr(sys, f"__{name}__"):
            return name
    return None


def _key(logger: logging.Logger, handler: logging.Handler, imported: bool) -> Key:
    kind = f"{type(handler).__module__}.{type(handler).__qualname__}"
    return logger.name, kind, _destination(handler), None if imported else handler.level


def _keys(logger: logging.Logger, handler: logging.Handler) -> set[Key]:
    """The keys that a processor's copy of *handler* may have.

    A handler with an unknown destination matches only a copy that an import made.
    """
    key = _key(logger, handler, imported=False)
    return {_key(logger, handler, imported=True), *([key] if key[2] else [])}


def all_keys() -> frozenset[Key]:
    pairs = [(logger, one) for logger in loggers().values() for one in logger.handlers]
    return frozenset(key for pair in pairs for key in _keys(*pair))


def _only_remembers(handler: logging.Handler) -> bool:
    if handler not in _REMEMBERING:
        _REMEMBERING[handler] = only_remembers(handler)
    return _REMEMBERING[handler]


def all_filters() -> dict[str, list[tuple[bytes, int]]]:
    """The digest and id of each logger's filters."""
    filtering = (logger for logger in loggers().values() if logger.filters)
    return {one.name: [(digest(f), id(f)) for f in one.filters] for one in filtering}


def own_filters(logger: logging.Logger) -> list[Any]:
    return [one for one in logger.filters if one not in TWIN_FILTERS.get(logger, {}).values()]


def keep_twins(
    logger: logging.Logger,
    theirs: Container[Key],
    filters: Iterable[tuple[bytes, int]],
    own: list[Any] | None,
) -> None:
    """Remove what is the caller's to run.

    If a job is running, *own* are its filters. Those stay, and so do the handlers that it added.
    """
    logger.handlers = [
        handler
        for handler in logger.handlers
        if (own is not None and handler not in _IMPORTED)
        or (_key(logger, handler, imported=True) in theirs and _only_remembers(handler))
    ]
    ours, twins = [one for one in logger.filters if one not in (own or ())], {}
    for one, (state, number) in zip(ours, filters, strict=False):
        if digest(one) != state:
            break  # the rest run after the caller's, as they would there
        twins[number] = one
    logger.filters, TWIN_FILTERS[logger] = [*twins.values(), *(own or ())], twins


def call(logger: logging.Logger, record: logging.LogRecord, theirs: Container[Key]) -> set[Key]:
    """On a processor: call the handlers that are ours to call. Return those that wrote."""
    written = set()
    for owner, handler in above(logger):
        if record.levelno < handler.level or type(handler) is logging.NullHandler:
            continue
        if _only_remembers(handler):
            handler.handle(record)
        elif (key := _key(owner, handler, handler in _IMPORTED)) not in theirs:
            handler.handle(record)
            written.add(key)
    return written


def handle_the_rest(logger: logging.Logger, record: logging.LogRecord, route: Route) -> None:
    """Do `Logger.handle` in the caller, skipping what the processor has done.

    Skip the handlers and filters that ran there, and loggers above where propagation stopped.
    """
    every = reached = list(above(logger))
    if route.top != logging.root.name:
        reached = [pair for pair in every if f"{pair[0].name}.".startswith(f"{route.top}.")]
    left = [pair for pair in reached if not (route.written and route.written & _keys(*pair))]
    filters = logging.Filterer()
    filters.filters = [one for one in logger.filters if id(one) not in route.filtered]
    if left == every and filters.filters == logger.filters:
        if left or not route.handled:
            logger.handle(record)
    elif not logger.disabled and (passed := filters.filter(record)):
        record = passed if isinstance(passed, logging.LogRecord) else record
        if not (every or route.handled):
            logger.callHandlers(record)  # which has a last resort
        for _, handler in left:
            if record.levelno >= handler.level:
                handler.handle(record)
