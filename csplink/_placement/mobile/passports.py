"""What stands for an end in a pickle, and how each processor knows it when it comes again."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from types import MemberDescriptorType
from typing import Any, NamedTuple, Protocol, cast
from weakref import WeakKeyDictionary, WeakValueDictionary

from ..._channel import Channel, end_on
from ..._core.channel import Side, State
from ..._core.ends import End
from ..._core.failures import Failure
from ..._core.marks import incidental
from ..._diagnosis.snapshot import KEYS, key_of
from ..._links.broker import ChannelBroker
from ..._links.phases import BarrierState
from ..._pi.barrier import Barrier

_TOKENS: WeakKeyDictionary[End, bytes] = WeakKeyDictionary()
#: A channel's key, its serial, its parties if it is a barrier, and the arguments of `State`.
Pattern = tuple[bytes, int, int | None, tuple[str | None, object, float, bool]]


@incidental()
class Directory:
    """One processor's ends, channels and barriers, by tokens that are the same on all."""

    def __init__(self) -> None:
        self.things: WeakValueDictionary[bytes, Any] = WeakValueDictionary()
        self.find = self.things.get

    def add(self, token: bytes, thing: End) -> None:
        _TOKENS[thing], self.things[token] = token, thing

    def token(self, thing: End) -> bytes:
        if (token := _TOKENS.get(thing)) is None:
            self.add(token := os.urandom(8), thing)
        return token


#: Simulated processors, and those on one MPI rank, each have their own.
DIRECTORY: ContextVar[Directory] = ContextVar("csplink ends", default=Directory())  # noqa: B039


class Passport(NamedTuple):
    token: bytes
    route: int | None  # of its loan. There is none if it is closed, or is in a report
    origin: int  # names the channel on the site where the chain of loans begins
    pattern: Pattern
    writes: bool
    closed: str | None  # how the handle was closed, if it was
    shut: list[bool]  # as `Link.closed`
    failures: list[Failure | None]  # of each side
    lost: Exception | None


class Customs(Protocol):
    """Turns passports back into ends during unpickling."""

    @property
    def directory(self) -> Directory: ...

    def admit(self, passport: Passport) -> End: ...


CUSTOMS: ContextVar[Customs] = ContextVar("csplink customs")


def pattern_of(state: State) -> Pattern:
    parties = state.parties if isinstance(state, BarrierState) else None
    options = state.name, state.protocol, state.capacity, state.shared
    return key_of(state), state.serial, parties, options


def state_from(pattern: Pattern, in_caller: bool) -> State:
    """*in_caller* says that it was made in this interpreter, whose traces go by its serial."""
    key, serial, parties, options = pattern
    state = State(*options) if parties is None else BarrierState(options[0], parties)
    KEYS[state] = key
    if in_caller:
        state.serial = serial
    return state


def passport_of(end: End, token: bytes, route: int | None, origin: int) -> Passport:
    state, broker = end._side.state, ChannelBroker.of(end._side.state)
    reading, writing = state.sides
    shut, failures = [writing.ended(), reading.ended()], [reading.failure, writing.failure]
    pattern, lost = pattern_of(state), broker.lost if broker else None
    return Passport(
        token, route, origin, pattern, end._side.writes, end._closed, shut, failures, lost
    )


def counted_end(side: Side, closed: str | None) -> End:
    """An object for a handle that *side* has counted already."""
    end = end_on(side, closed)
    side.handles -= closed is None
    return end


def is_away(end: End) -> bool:
    broker = ChannelBroker.of(end._side.state)
    return broker is not None and broker.away[end._side.writes] is not None


def reduce(thing: object, directory: Directory, stamp: Callable[[End], Passport]) -> Any:
    """A pickler's `special`."""
    if issubclass(type(thing), End):
        return _admit, stamp(cast(End, thing))[:]
    if thing is _admit:  # by name, without the slow search for whether it can be imported
        return _admit.__name__
    return reduce_whole(thing, directory)


def reduce_whole(thing: Any, directory: Directory) -> Any:
    """A channel or a barrier goes by its end's token, since a subclass may redefine equality."""
    if not issubclass(kind := type(thing), Channel | Barrier):
        return NotImplemented
    names = ("reader", "writer") if issubclass(kind, Channel) else ("_end",)
    ends = {name: getattr(thing, name) for name in names}
    directory.things[token := directory.token(ends[names[0]]) + b"+"] = thing
    state = object.__getstate__(thing)
    fields, slots = state if isinstance(state, tuple) else (state, {})
    own = {name: one for name, one in (fields | slots).items() if name not in (*names, "_state")}
    return _whole, (token, kind, ends), own or None, None, None, _fill


def _admit(*fields: Any) -> End:
    return CUSTOMS.get().admit(tuple.__new__(Passport, fields))


def _whole(token: bytes, kind: type[object], ends: dict[str, End]) -> object:
    customs = CUSTOMS.get(None)
    directory = DIRECTORY.get() if customs is None else customs.directory
    if (thing := directory.find(token)) is None:
        thing = directory.things[token] = object.__new__(kind)
        vars(thing).update(ends)
        if "reader" in ends:
            vars(thing)["_state"] = ends["reader"]._side.state
    return thing


def _fill(channel: object, attributes: dict[str, Any]) -> None:
    """Restore a user's attributes on an unpickled channel, keeping any that it already has."""
    for name, value in attributes.items():
        slot = isinstance(getattr(type(channel), name, None), MemberDescriptorType)
        if not (hasattr(channel, name) if slot else name in vars(channel)):
            object.__setattr__(channel, name, value)
