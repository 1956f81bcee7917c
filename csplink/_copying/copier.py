"""What one site sends to the others, and which definitions each of them has."""

from __future__ import annotations

import os
import pickle
import traceback
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any

from .._core.channel import State
from .._core.ends import End
from .._core.hooks import HOOKS
from .._core.marks import PACKAGE, incidental
from .._core.text import add_note, brief
from .assignments import ReceivedGlobals, Sealed, SentGlobals
from .cells import SentCells
from .definitions import LOADING, REGISTRY, Invocation, Loading, Registry, Token, assign
from .exceptions import RemoteTraceback
from .modules import importable, in_script, look_again, scripts
from .owners import reseed
from .sharing import Recipients, refuse_lone_ends
from .variables import Space, Variable, own_globals, settings_of, variables_of

if TYPE_CHECKING:
    from .pickler import Pickler, Probe

Definitions = tuple[list[Token], bytes]

#: How often a peer is given definitions to keep. A program that goes past this is making them as it
#: runs, so later ones travel inside their messages, and are freed with them.
_KEPT = 128
_BASICS = "__name__", "__package__", "__path__", "__file__"  # what a copy of a module begins with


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
        self._defined: Counter[int] = Counter()  # by site
        self._recent: deque[object] = deque(maxlen=_KEPT)  # that came inside their messages
        self._globals = SentGlobals(self._digest)
        self._cells = SentCells()
        self.received = ReceivedGlobals()
        self._recipients = Recipients()
        self._sends_jobs = False
        self._for_messages: Pickler | None = None
        self._unused: Loading | None = None  # making one takes as long as loading a small message

    def forget(self) -> None:
        """Every definition, for a processor that has ended."""
        self._for_messages, self._globals = None, SentGlobals(self._digest)
        self._unused, self.received, self._cells = None, ReceivedGlobals(), SentCells()
        for table in (
            self.registry.originals,
            self._held,
            self._recent,
            self.registry.lasting,
            self.registry.lasting_tokens,
        ):
            table.clear()

    def running(self) -> AbstractContextManager[None]:
        """Stands round a placement, so that others know which locks and generators it has."""
        return self._recipients.running()

    def stand_beside(self, function: object, workers: int) -> None:
        """Our one peer stands for so many *workers*, which another copier gives *function*."""
        from .pickler import skip_ours

        self._recipients.several, self._sends_jobs = workers > 1, True
        pickler = self._pickler(write=id, joins=True, special=skip_ours)
        with suppress(Exception):  # the other copier will say why
            pickler.dumps(function)
        self._share(pickler, None)
        self._note_cells(pickler)

    def _note_cells(self, pickler: Pickler) -> None:
        for thing in pickler.met.values():
            if isinstance(thing, type) and thing not in self.registry.copies:
                self._cells.note(thing)

    def _pickler(self, **options: Any) -> Pickler:
        from .pickler import Pickler

        return Pickler(self.registry, **{"survives": self.survives, **options})

    def _probe(self, value: object) -> Probe:
        from .pickler import Probe

        (probe := Probe(self.registry)).dumps(value)
        return probe

    def _digest(self, value: object) -> int | None:
        if HOOKS.get().simulator is None:  # or processors see the value itself
            with suppress(Exception):
                return self._probe(value).checksum
        return None

    def _pickle(
        self, pickler: Pickler, value: object, peer: int | None, placing: bool = False
    ) -> bytes:
        """Raises for what cannot be copied, or not rightly, and names the variable that has it."""
        try:
            data = pickler.dumps(value)
        except Exception:
            self._blame(pickler)
            raise
        if pickler.owners:
            self._refuse_owners(pickler)
        if pickler.shared and not pickler.lenient:
            refuse_lone_ends(pickler.shared)
            if peer is not None:
                self._lend(pickler, peer, placing)
        if pickler.shared or pickler.copied:
            pickler.shared, pickler.copied = [], []
        return data

    def _refuse_owners(self, pickler: Pickler) -> None:
        """Those in variables. One that is an argument or a message was handed over on purpose."""
        from .finalisers import refuse

        copied, pickler.owners = set(map(id, pickler.owners)), []
        for variable in () if pickler.lenient else _variables(pickler):
            found = []
            with suppress(Exception):  # a class may have some that are not copied with it
                found = [one for one in self._probe(variable.value).owners if id(one) in copied]
            if found:
                refuse(found[0], variable.label)

    def _lend(self, pickler: Pickler, peer: int, placing: bool) -> None:
        loans = [(one, var.label) for var in _variables(pickler) for one in self._shared_in(var)]
        if self._sends_jobs and not pickler.joins:
            copied = set(map(id, pickler.shared))
            loans = [loan for loan in loans if id(loan[0]) in copied]
            for thing, label in loans:
                self._recipients.refuse_repeat(thing, label)
        for thing, label in loans:
            self._recipients.lend(thing, label, peer, placing)

    def _shared_in(self, variable: Variable) -> list[object]:
        with suppress(Exception):  # a class may have some that are not copied with it
            return self._probe(variable.value).shared
        return []

    def _blame(self, pickler: Pickler) -> None:
        for variable in _variables(pickler):
            try:
                self._probe(variable.value)
            except Exception as error:
                advice = "" if ";" in str(error) else "; make it on the processor that uses it"
                raise TypeError(f"{variable.label} cannot be copied: {error}{advice}") from error

    def dumps(self, value: object, what: str, peer: int | None = None, **options: Any) -> bytes:
        """Pickle *value* with the definitions that *peer* lacks. A TypeError calls it *what*."""
        known = () if peer is None else self.known[peer]
        survives = partial(self.survives, peer=peer, takes_ends="special" in options)
        pickler = self._pickler(known=known, survives=survives, **options)
        try:
            data = self._pickle(pickler, value, peer, placing=pickler.joins)
        except Exception as error:
            raise unpicklable(what, value, error) from error
        if pickler.joins:
            self._share(pickler, peer)
        return data

    def message(
        self,
        value: object,
        peer: int,
        define: Callable[[Definitions], None],
        special: Callable[[object], Any] | None = None,
    ) -> bytes:
        """Pickle *value*, and first call *define* with the definitions that *peer* lacks."""
        pickler = self._for_messages or self._pickler(known=None, sent=self._globals)
        self._for_messages, pickler.special = None, special
        data = self._pickle(pickler, value, peer)
        if pickler.met or pickler.joined:
            data = self._with_globals(data, pickler, peer)
            if not self.known[peer].issuperset(pickler.met):
                data = self._with_definitions(data, pickler.met, peer, define)
        if len(data) < 4096:  # or its memo has grown, and is slow to clear
            self._for_messages = pickler
        return data

    def _with_globals(self, data: bytes, pickler: Pickler, peer: int) -> bytes:
        """Add the globals of the message's lambdas, and any others in use that have changed."""
        sent, known = self._globals, self.known[peer]
        needed: list[tuple[Space, str]] = []
        for function in pickler.joined:
            for name in own_globals(function):
                sent.version(function.__globals__, name)
                needed.append((function.__globals__, name))
            sent.note(function)
            needed += sent.changed(function, look_inside=False)
        cells: list[Invocation] = []
        for token, thing in pickler.met.items():
            needed += sent.changed(thing, look_inside=token not in known)
            cells += self._cells.changed(thing, self._recipients.several)
        if not needed and not cells:
            return data
        carrier = self._pickler(known=None, joins=True, sent=sent)
        carrier.copied += pickler.joined  # so that an error can name the variable
        carrier.keep_views(needed)
        first = self._pickle(carrier, self._assignments(needed) + cells, peer)
        self._share(carrier, None)
        pickler.met |= carrier.met
        pickler.joined.clear()
        return pickle.dumps(Invocation(_load_after, first, data), pickle.HIGHEST_PROTOCOL)

    def _assignments(self, needed: list[tuple[Space, str]]) -> list[Invocation]:
        calls = []
        for key, space in {id(space): space for space, _ in needed}.items():
            home = self.registry.lasting_tokens.get(key) or self.registry.keep(space)
            names = dict.fromkeys(name for its, name in needed if its is space)
            new = [self._globals.assignment(home, space, name) for name in names]
            basics = {name: space[name] for name in _BASICS if name in space}
            written = self._globals.written[key]
            calls.append(Invocation(assign, home, basics, new, written, self._recipients.several))
        return calls

    def _with_definitions(
        self, data: bytes, met: dict[Token, Any], peer: int, define: Callable[[Definitions], None]
    ) -> bytes:
        lacking = [thing for token, thing in met.items() if token not in self.known[peer]]
        definer = self._pickler(known=self.known[peer], joins=True, sent=self._globals)
        blob = self._pickle(definer, lacking, peer)
        if self._defined[peer] >= _KEPT and not all(map(in_script, lacking)):
            self._share(definer, None)
            return pickle.dumps(Invocation(_load_together, blob, data), pickle.HIGHEST_PROTOCOL)
        self._defined[peer] += 1
        self._share(definer, peer)
        define((list(definer.met), blob))
        return data

    def _share(self, pickler: Pickler, keeper: int | None) -> None:
        """Note the globals that *pickler* has sent, and that *keeper* keeps its definitions."""
        if keeper is not None:
            self.known[keeper].update(pickler.met)
            self._held.update(pickler.met)
            self._note_cells(pickler)
        for function in pickler.joined:
            self._globals.note(function)
        for thing in pickler.met.values():
            if isinstance(thing, type) and settings_of(thing):
                name = thing.__name__
                for space in scripts():
                    if space.get(name) is thing:
                        self._globals.note_global(space, name)

    def define(self, source: int, definitions: Definitions) -> None:
        tokens = definitions[0]
        try:
            self.loads(definitions[1], keep=True)
        except Exception as error:  # each message that needs them will fail
            self._failures.update(dict.fromkeys(tokens, repr(error)))
        self.known[source].update(token for token in tokens if token in self._held)

    def loads(self, data: bytes, keep: bool = False) -> Any:
        """With *keep*, the sender may later name the definitions in it by their tokens."""
        loading, self._unused = self._unused, None
        loading = loading or Loading(self.registry, self._failures, self._recent, self.received)
        if self.received.displaced:
            self.received.take_back()
        reset = LOADING.set(loading)
        try:
            value = pickle.loads(data)
            if loading.afterwards:
                loading.finish()
        except BaseException:
            for token in loading.new:  # they may be half built
                del self.registry.things[token]
            raise
        finally:
            LOADING.reset(reset)
        if not loading.met and not loading.spaces:
            self._unused = loading
        elif keep:
            self._held.update(loading.met)
        return value

    def load_message(self, data: bytes) -> Any:
        """It is `Sealed` if it brings new values of globals."""
        received = self.received
        received.put_off = later = list[Callable[[], None]]()
        try:
            value = self.loads(data)
        finally:
            received.put_off = None
        return Sealed(value, later) if later else value

    def survives(self, value: object, peer: int | None = None, takes_ends: bool = False) -> bool:
        known = () if peer is None else self.known[peer]
        try:
            special = _skip_ends if takes_ends else None
            self.loads(self._pickler(known=known, survives=None, special=special).dumps(value))
        except Exception:
            return False
        return True

    def dump_error(self, error: BaseException, processor: str, peer: int, **options: Any) -> bytes:
        """Pickle any exception, with its traceback as a note."""
        try:
            lines = traceback.format_exception(type(error), error, _from_the_users(error))
            remote = "".join(lines).rstrip()
        except Exception as cause:  # the error itself must arrive all the same
            remote = f"its traceback cannot be shown: {brief(cause)}"
        add_note(error, RemoteTraceback(f"Raised on processor {processor}:\n{remote}"))
        return self.dumps(error, "the exception", peer, lenient=True, **options)


def _skip_ends(thing: object) -> Any:
    return (int, ()) if issubclass(type(thing), End | State) else NotImplemented


def _from_the_users(error: BaseException) -> TracebackType | None:
    """Its traceback, without our own frames at the top, unless it has no others."""
    entry = error.__traceback__
    while entry and str(entry.tb_frame.f_globals.get("__name__")).startswith(f"{PACKAGE}."):
        entry = entry.tb_next
    return entry or error.__traceback__


def _variables(pickler: Pickler) -> Iterator[Variable]:
    """Those of the definitions that it has copied: the script's first, and the innermost first."""
    things = sorted(pickler.copied, key=lambda one: not importable(getattr(one, "__module__", "")))
    return (variable for thing in reversed(things) for variable in variables_of(thing))


def _load_after(assignments: bytes, message: bytes) -> Any:
    pickle.loads(assignments)
    return pickle.loads(message)


def _load_together(definitions: bytes, message: bytes) -> Any:
    loading = LOADING.get()
    loading.recent.append(pickle.loads(definitions))  # so one that is in use keeps its state
    loading.finish()
    return pickle.loads(message)
