"""A processor's log records, warnings and output, on their way to the caller."""

from __future__ import annotations

import builtins
import contextlib
import functools
import logging
import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import attrs

from ..._copying.copier import Copier
from ..._core.marks import incidental
from ..._core.text import brief
from ..._links.timing import Periodic
from ..wiring import HOST_SITE
from . import handlers, records, shared_memory, streams
from .changes import IN_FORCE, Changes
from .signing import current_processor, has_plain_factory, name_log_records, remade, signed
from .streams import STREAMS


def flush_output() -> bool:
    for name in STREAMS:
        with contextlib.suppress(AttributeError, OSError, ValueError, RuntimeError):
            getattr(sys, name).flush()
    return True


class _ByName(type):
    """Stands for a category in a warnings filter, so that its module need not be imported."""

    def __subclasscheck__(cls, other: type) -> bool:
        return any(_full_name(base) in cls.__name__.split() for base in other.__mro__)


class _WhileMuted(type):
    def __subclasscheck__(cls, other: type) -> bool:
        return _forwarder().muted


class _Muted(Warning, metaclass=_WhileMuted):
    """In a filter: any warning of a processor that is importing, and none of its neighbours'."""


def _filters() -> Any:
    """The list of warnings filters that is in force, which may belong to the context."""
    if getattr(sys.flags, "context_aware_warnings", False):
        return warnings._get_filters()  # type: ignore[attr-defined]
    return warnings.filters


def _category(name: str) -> type:
    found = getattr(builtins, name.removeprefix("builtins."), None)
    return found if isinstance(found, type) else _ByName(name, (Warning,), {})


def _full_name(kind: Any) -> str:
    if isinstance(kind, tuple):
        return " ".join(map(_full_name, kind))
    return f"{kind.__module__}.{kind.__qualname__}"


@attrs.frozen
class OutputSettings:
    """The caller's logging, warning and stream settings, which a processor applies."""

    levels: dict[str, tuple[int, bool]]  # of each logger, with its `propagate`
    level_names: dict[int, str]
    disabled: int
    configured: bool  # whether its root logger has a handler
    handler_keys: frozenset[handlers.Key]  # its own, and those of its caller
    log_filters: dict[str, list[tuple[bytes, int]]]
    warning_filters: list[tuple[Any, ...]]
    redirected: list[str]  # streams that are not the files that a processor inherits

    @classmethod
    def of_caller(cls) -> OutputSettings:
        return cls(
            {name: (one.level, one.propagate) for name, one in handlers.loggers().items()},
            {one: logging.getLevelName(one) for one in logging.getLevelNamesMapping().values()},
            logging.root.manager.disable,
            bool(logging.root.handlers),
            handlers.all_keys() | (_forwarder().theirs if _latest else frozenset()),
            handlers.all_filters(),
            [
                (*entry[:2], _full_name(entry[2]), *entry[3:])
                for entry in _filters()
                if entry[2] is not _Muted
            ],
            [name for name in STREAMS if streams.is_redirected(name)],
        )


@attrs.define
class Forwarder:
    """Sends a processor's log records, warnings and output to the caller."""

    name: str
    copier: Copier
    forward: Callable[[str, bytes], None]
    theirs: frozenset[handlers.Key] = attrs.field(default=frozenset(), init=False)
    muted: bool = attrs.field(default=False, init=False)  # while it imports

    @contextlib.contextmanager
    def loading(self, settings: OutputSettings) -> Iterator[None]:
        """Stands round the job's imports, and then starts forwarding.

        The caller has shown those imports' warnings already, and has their log handlers.
        """
        global _latest
        changed, self.theirs = Changes(settings), settings.handler_keys
        _latest = self if changed.alone else _latest
        _FORWARDER.set(self)
        _intercept()
        for name in STREAMS if changed("redirected") else ():
            redirected = name in settings.redirected
            stream = streams.Text(name, _forward) if redirected else getattr(sys, f"__{name}__")
            setattr(sys, name, stream)
        running = {} if changed.alone else handlers.loggers()
        levels = {name: (one.level, one.propagate) for name, one in running.items()}
        jobs_filters = {one: handlers.own_filters(one) for one in running.values()}
        warnings.filterwarnings("ignore", category=_Muted)
        self.muted = True
        try:
            yield
        except BaseException:
            if changed.alone:  # nothing below has been applied
                IN_FORCE.clear()
            raise
        finally:
            self.muted, _latest = False, self
        if changed("warning_filters"):
            warnings.resetwarnings()
            _filters()[:] = [
                (*entry[:2], _category(entry[2]), *entry[3:]) for entry in settings.warning_filters
            ]
        if changed.alone:
            warnings.showwarning = _show_warning
        for logger in handlers.loggers().values():
            filters = settings.log_filters.get(logger.name, ())
            own = None if changed.alone else jobs_filters.get(logger, [])
            handlers.keep_twins(logger, self.theirs, filters, own)
        for name, wanted in settings.levels.items():
            logger = logging.getLogger(name)
            if changed("levels", name) or levels.get(name) != (logger.level, logger.propagate):
                logger.level, logger.propagate = wanted
        for level, name in settings.level_names.items():
            logging.addLevelName(level, name)
        # This also makes loggers look at their levels again.
        logging.disable(settings.disabled if changed("disabled") else logging.root.manager.disable)
        if settings.configured and not logging.root.handlers:
            logging.root.addHandler(logging.NullHandler())  # so basicConfig does nothing, as there

    def _send(self, kind: str, what: object) -> None:
        self.forward(kind, self.copier.dumps(what, "it", HOST_SITE, lenient=True))

    def warn(self, warning: Any, category: type, filename: str, line: int) -> None:
        warning = warning if isinstance(warning, Warning) else category(warning)
        self._send("warning", (signed(warning, current_processor() or self.name), filename, line))

    def log(self, record: logging.LogRecord, route: handlers.Route) -> None:
        survives = functools.partial(self.copier.survives, peer=HOST_SITE)
        fields = vars(record) | {"exc_info": None}
        if record.processName == "MainProcess":
            fields["processName"] = self.name
        for name, value in fields.items():
            if (
                name not in ("msg", "args")
                and type(value) not in records.PLAIN
                and not survives(value)
            ):
                fields[name] = brief(value)
        fields |= records.message_of(record, survives)
        if record.exc_info and (error := record.exc_info[1]) is not None:
            fields["exc_text"] = record.exc_text or logging.Formatter().formatException(
                record.exc_info
            )
            fields["exc_info"] = records.stacks_of(error, record.exc_info[2])
        self._send("record", (fields, route, has_plain_factory()))


_FORWARDER: ContextVar[Forwarder] = ContextVar("csplink forwarder")
_latest: Any = None  # for threads, which have no context
_forked = False


def _forwarder() -> Forwarder:
    return _FORWARDER.get(None) or _latest


def _stop_forwarding() -> None:
    """In a processor's forked child, which has no link. It has the standard streams instead."""
    global _forked
    _forked = True


def _forward(kind: str, data: bytes) -> None:
    if not _forked:
        _forwarder().forward(kind, data)
    elif (name := kind.partition(".")[0]) in STREAMS:
        while data:
            data = data[os.write(STREAMS[name], data) :]


def _is_handled(logger: logging.Logger) -> bool:
    """Whether a handler of this process's own does anything with its records."""
    return any(type(handler) is not logging.NullHandler for _, handler in handlers.above(logger))


def _show_warning(*args: Any, **_: Any) -> None:
    if _forked:
        sys.stderr.write(warnings.formatwarning(*args[:4]))
    else:
        _forwarder().warn(*args[:4])


@functools.cache
def _intercept() -> None:
    """Every record is forwarded, whatever the handlers and `propagate` of its logger."""

    def forward(self: logging.Logger, record: logging.LogRecord) -> None:
        if _forwarder().muted:
            return
        handled = self.hasHandlers()
        written = handlers.call(self, record, () if _forked else _forwarder().theirs)
        try:
            if not _forked:
                filtered = set(handlers.TWIN_FILTERS.get(self, ()))
                route = handlers.Route(handled, written, handlers.top(self), filtered)
                _forwarder().log(record, route)
            elif not _is_handled(self):
                sys.stderr.write(logging.Formatter(logging.BASIC_FORMAT).format(record) + "\n")
        except Exception:
            logging.Handler().handleError(record)

    logging.Logger.callHandlers = forward  # type: ignore[method-assign]
    handlers.watch_imports()
    handlers.spare_files(lambda: _forwarder().theirs)
    name_log_records()
    shared_memory.track_through(_forward)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_stop_forwarding)
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:  # whole lines at once, so that those of two processors do not mix
            stream.reconfigure(line_buffering=True)
    # Flush partial lines regularly, so that a kill does not lose them.
    Periodic(flush_output, 0.1).start()


@incidental()
class Listener:
    """Replays processors' log records, warnings and output in the caller."""

    def __init__(self, copier: Copier) -> None:
        self._copier = copier
        self._lines = streams.Lines()
        self._pending = deque[tuple[int, str, bytes]]()

    def handle(self, site: int, kind: str, data: bytes) -> None:
        """Handle output in order, queueing any that arrives while a log handler uses a channel."""
        self._pending.append((site, kind, data))
        if len(self._pending) == 1:
            try:
                while self._pending:
                    self._handle(*self._pending[0])
                    self._pending.popleft()
            finally:
                self._pending.clear()

    def _handle(self, site: int, kind: str, data: bytes) -> None:
        if kind.partition(".")[0] in STREAMS:
            self._lines.take(site, kind, data)
        elif kind in shared_memory.VERBS:
            shared_memory.track(kind, data)
        elif kind == "warning":
            warning, filename, line = self._copier.loads(data)
            warnings.showwarning(warning, type(warning), filename, line)
        else:
            fields, route, plain = self._copier.loads(data)
            if (stacks := fields["exc_info"]) is not None:
                fields["exc_info"] = records.exc_info_of(stacks)
            record = remade(fields) if plain else logging.makeLogRecord(fields)
            handlers.handle_the_rest(logging.getLogger(fields["name"]), record, route)

    def finish(self) -> None:
        self._lines.finish()
