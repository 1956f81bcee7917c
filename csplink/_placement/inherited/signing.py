"""Log records and warnings say which processor they come from."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from ..._core.identity import HOST, PLACE
from ..._core.marks import incidental


def current_processor() -> str | None:
    place = PLACE.get()
    return None if place is None or place.name == HOST else place.name


@incidental()
class _Namer:
    """A factory of log records, which is in force while it has any users."""

    def __init__(self) -> None:
        self.make, self.users = logging.getLogRecordFactory(), 0

    def __call__(self, *args: Any, **options: Any) -> logging.LogRecord:
        record = self.make(*args, **options)
        record.processName = current_processor() or record.processName
        return record


_naming = threading.Lock()


def name_log_records() -> _Namer:
    """From now on, a record made on a processor has its name as ``processName``."""
    with _naming:
        if not isinstance(namer := logging.getLogRecordFactory(), _Namer):
            logging.setLogRecordFactory(namer := _Namer())
        namer.users += 1
    return namer


def has_plain_factory() -> bool:
    return getattr(logging.getLogRecordFactory(), "make", None) is logging.LogRecord


def remade(fields: dict[str, Any]) -> logging.LogRecord:
    """A processor's record, with what the caller's own factory changes in a message or adds."""
    names = "name", "levelno", "pathname", "lineno", "msg", "args", "exc_info"
    record = logging.getLogRecordFactory()(*(fields[name] for name in names))
    vars(record).update(fields, msg=record.msg, args=record.args)
    return record


@contextlib.contextmanager
def naming_log_records() -> Iterator[None]:
    """For processors that run in the caller's own interpreter."""
    namer = name_log_records()
    try:
        yield
    finally:
        with _naming:
            namer.users -= 1
            if not namer.users and logging.getLogRecordFactory() is namer:
                logging.setLogRecordFactory(namer.make)


def signed(warning: Any, processor: str | None) -> Any:
    args: Any = getattr(warning, "args", ())
    if processor and len(args) == 1 and type(args[0]) is str and "(on processor " not in args[0]:
        object.__setattr__(warning, "args", (f"{args[0]} (on processor {processor})",))
    return warning


@contextlib.contextmanager
def naming_warnings() -> Iterator[None]:
    """For processors that run in the caller's own interpreter."""

    def show(warning: Any, *args: Any, **options: Any) -> None:
        before(signed(warning, current_processor()), *args, **options)

    before, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
    try:
        yield
    finally:
        if warnings.showwarning is show:
            warnings.showwarning = before
