"""Each log record is written once, though a processor and its caller may have the same handler.

That happens when both import a module that adds one, or both call a function that does. A processor
leaves a record to the caller's twin of a handler, if there was one when the placement began.
Otherwise it writes the record and says so, in case the caller has gained a twin since.
"""

import inspect
import logging
import sys
from collections.abc import Container, Iterator
from types import FrameType
from weakref import WeakSet

from ..._copying.modules import importable

#: A handler's logger, class and destination, and its level unless an import made it.
Key = tuple[str, str, str | None, int | None]

_IMPORTED: WeakSet[logging.Handler] = WeakSet()


def loggers() -> dict[str, logging.Logger]:
    found = list(logging.root.manager.loggerDict.items())
    return {"": logging.root} | {k: v for k, v in found if isinstance(v, logging.Logger)}


def above(logger: logging.Logger | None) -> Iterator[tuple[logging.Logger, logging.Handler]]:
    """The handlers that its records reach, with their loggers."""
    while logger is not None:
        for handler in logger.handlers:
            yield logger, handler
        logger = logger.parent if logger.propagate else None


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
    """Those that its twin may have. Only an import makes a twin whose destination is unknown."""
    key = _key(logger, handler, imported=False)
    return {_key(logger, handler, imported=True), *([key] if key[2] else [])}


def all_keys() -> frozenset[Key]:
    pairs = [(logger, one) for logger in loggers().values() for one in logger.handlers]
    return frozenset(key for pair in pairs for key in _keys(*pair))


def call(logger: logging.Logger, record: logging.LogRecord, theirs: Container[Key]) -> set[Key]:
    """On a processor: call the handlers that are not *theirs* too, and return their keys."""
    written = set()
    for owner, handler in above(logger):
        if record.levelno < handler.level or type(handler) is logging.NullHandler:
            continue
        if (key := _key(owner, handler, handler in _IMPORTED)) not in theirs:
            handler.handle(record)
            written.add(key)
    return written


def handle_the_rest(logger: logging.Logger, record: logging.LogRecord, written: set[Key]) -> None:
    """In the caller: `Logger.handle`, but without the twins of handlers that have *written* it."""
    if not any(written & _keys(*pair) for pair in above(logger)):
        if logger.hasHandlers():
            logger.handle(record)
    elif not logger.disabled and (passed := logger.filter(record)):
        record = passed if isinstance(passed, logging.LogRecord) else record
        for owner, handler in above(logger):
            if record.levelno >= handler.level and not written & _keys(owner, handler):
                handler.handle(record)
