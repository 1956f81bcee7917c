"""What one site sends to the others, and which definitions each of them has."""

from __future__ import annotations

import os
import pickle
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, TracebackType
from typing import TYPE_CHECKING, Any

from .._core.marks import PACKAGE, incidental
from .._core.text import add_note, brief
from .definitions import LOADING, REGISTRY, Loading, Registry, Token
from .modules import look_again
from .owners import reseed
from .sharing import doubts

if TYPE_CHECKING:
    from .pickler import Pickler

Definitions = tuple[list[Token], bytes]


def unpicklable(what: str, value: object, error: Exception) -> TypeError:
    return TypeError(f"{what} cannot be pickled: {brief(value)} ({error})")


@incidental()
class Copier:
    def __init__(self, registry: Registry | None = None) -> None:
        """A site has a *registry* of its own if it is outside the caller's interpreter."""
        if registry is not None:
            reseed(os.getpid())
        look_again()
        self.registry = registry or REGISTRY.get()
        self.known: defaultdict[int, set[Token]] = defaultdict(set)  # by site
        self._held: dict[Token, Any] = {}  # what others count on us to have
        self._failures: dict[Token, str] = {}
        self._bindings: dict[FunctionType, dict[str, object]] = {}
        self._for_messages: Pickler | None = None
        self._warned: set[str] = set()

    def forget(self) -> None:
        """Every definition, for a processor that has ended."""
        self._for_messages = None
        for table in (
            self._held,
            self._bindings,
            self.registry.lasting,
            self.registry.lasting_tokens,
        ):
            table.clear()

    def _check(self, pickler: Pickler) -> None:
        for doubt in () if pickler.lenient else doubts(pickler.shared):
            if doubt not in self._warned:
                self._warned.add(doubt)
                warnings.warn(doubt, RuntimeWarning, stacklevel=1)

    def _pickler(self, **options: Any) -> Pickler:
        from .pickler import Pickler

        return Pickler(self.registry, **{"survives": self.survives, **options})

    def dumps(self, value: object, what: str, peer: int | None = None, **options: Any) -> bytes:
        """Pickle *value* with the definitions that *peer* lacks. A TypeError calls it *what*."""
        pickler = self._pickler(known=() if peer is None else self.known[peer], **options)
        try:
            data = pickler.dumps(value)
            self._check(pickler)
        except Exception as error:
            raise unpicklable(what, value, error) from error
        if pickler.joins and peer is not None:
            self._share(peer, pickler.met)
        return data

    def message(self, value: object, peer: int, define: Callable[[Definitions], None]) -> bytes:
        """Pickle *value*, and first call *define* with the definitions that *peer* lacks."""
        pickler = self._for_messages or self._pickler(known=None, outdated=self._outdated)
        self._for_messages = None
        data = pickler.dumps(value)
        if pickler.shared:
            self._check(pickler)
        if pickler.met and not self.known[peer].issuperset(pickler.met):
            definer = self._pickler(known=self.known[peer], joins=True)
            blob = definer.dumps(list(pickler.met.values()))
            self._check(definer)
            self._share(peer, definer.met)
            define((list(definer.met), blob))
        if len(data) < 4096:  # or its memo has grown, and is slow to clear
            self._for_messages = pickler
        return data

    def _share(self, peer: int, definitions: dict[Token, Any]) -> None:
        self.known[peer].update(definitions)
        self._held.update(definitions)
        for token, thing in definitions.items():
            if type(thing) is FunctionType and token not in self.registry.foreign:
                self._bindings.setdefault(thing, _globals_used(thing))

    def _outdated(self, function: FunctionType) -> bool:
        """Whether a global that it uses has been assigned to since it was first sent."""
        then, now = self._bindings.get(function, {}), function.__globals__
        return any(now.get(name) is not value for name, value in then.items())

    def define(self, source: int, definitions: Definitions) -> None:
        try:
            self.loads(definitions[1])
        except Exception as error:  # each message that needs them will fail
            self._failures.update(dict.fromkeys(definitions[0], repr(error)))
        self.known[source].update(token for token in definitions[0] if token in self._held)

    def loads(self, data: bytes) -> Any:
        loading = Loading(self.registry, self._failures)
        reset = LOADING.set(loading)
        try:
            value = pickle.loads(data)
        except BaseException:
            for token in loading.new:  # they may be half built
                del self.registry.things[token]
            raise
        finally:
            LOADING.reset(reset)
        self._held.update(loading.new)
        return value

    def survives(self, value: object) -> bool:
        try:
            self.loads(self._pickler(survives=None).dumps(value))
        except Exception:
            return False
        return True

    def dump_error(self, error: BaseException, processor: str, peer: int) -> bytes:
        """Pickle any exception, with its traceback as a note."""
        try:
            lines = traceback.format_exception(type(error), error, _from_the_users(error))
            remote = "".join(lines).rstrip()
        except Exception as cause:  # the error itself must arrive all the same
            remote = f"its traceback cannot be shown: {brief(cause)}"
        add_note(error, f"Raised on processor {processor}:\n{remote}")
        return self.dumps(error, "the exception", peer, lenient=True)


def _from_the_users(error: BaseException) -> TracebackType | None:
    """Its traceback, without our own frames at the top, unless it has no others."""
    entry = error.__traceback__
    while entry and str(entry.tb_frame.f_globals.get("__name__")).startswith(f"{PACKAGE}."):
        entry = entry.tb_next
    return entry or error.__traceback__


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _globals_used(function: FunctionType) -> dict[str, object]:
    """Those of *function*, and of the functions beside it that it calls."""
    space, used, todo = function.__globals__, {}, [function]
    while todo:
        for name in _names(todo.pop().__code__):
            if name in space and name not in used:
                value = used[name] = space[name]
                if type(value) is FunctionType and value.__globals__ is space:
                    todo.append(value)
    return used
