"""Log records and warnings say which processor they come from."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from ..._core.identity import HOST, PLACE


def current_processor() -> str | None:
    place = PLACE.get()
    return None if place is None or place.name == HOST else place.name


@functools.cache
def name_log_records() -> None:
    """From now on, a record made on a processor has its name as ``processName``."""
    make = logging.getLogRecordFactory()

    def named(*args: Any, **options: Any) -> logging.LogRecord:
        record = make(*args, **options)
        record.processName = current_processor() or record.processName
        return record

    logging.setLogRecordFactory(named)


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
