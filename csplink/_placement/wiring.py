"""Finding the channel ends among the processors' arguments, and deciding where each lives."""

import enum
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, cast

import attrs

from .._channel import Channel
from .._copying.copier import Copier
from .._core.channel import Sent, State
from .._core.ends import End, UsageError
from .._core.failures import Failure
from .._core.par import name_of
from .._links.broker import ChannelBroker
from .._links.stopwatch import named
from .mobile.passports import DIRECTORY, Pattern, pattern_of, reduce_whole
from .processor import Processor

HOST_SITE = 0  # the caller; processor i is site i + 1
#: A hidden site that is the home of shared buffers. It runs nobody's code, so it always answers.
BUFFER_SERVER = -1


class Layout(enum.Enum):
    """How a channel lies across the sites. `site` has a table of what each then holds."""

    RENDEZVOUS, STREAM, SPREAD = range(3)


@attrs.define
class Route:
    """Where one channel is.

    An end of a channel that is not shared moves to its processor, and the home is with
    the reader. Any other channel is *spread*: the processors get copies of its handles,
    and the caller keeps its own.
    """

    number: int
    spread: bool
    #: Of each handle that was given away: whether it writes, and who was given it.
    handles: list[tuple[bool, set[int]]] = attrs.Factory(list)
    home: int = HOST_SITE

    def layout(self, state: State) -> Layout:
        if self.spread:
            return Layout.SPREAD
        return Layout.STREAM if state.capacity else Layout.RENDEZVOUS

    def site_of(self, writes: bool) -> int:
        """Where one end of a channel that is not spread is."""
        return next((min(sites) for w, sites in self.handles if w == writes), HOST_SITE)

    def guests(self) -> list[int]:
        if not self.spread:
            return [] if self.site_of(True) == self.home else [self.site_of(True)]
        return sorted({HOST_SITE}.union(*(sites for _, sites in self.handles)) - {self.home})

    def handles_at(self, site: int) -> list[int]:
        """The numbers of the handles that *site* has."""
        everything = site in (HOST_SITE, BUFFER_SERVER)
        return [n for n, (_, sites) in enumerate(self.handles) if everything or site in sites]


@attrs.frozen
class Blueprint:
    """A channel, as one of its processors needs to know it."""

    route: Route
    pattern: Pattern
    tokens: list[bytes]  # of its handles
    handles: list[str | None]  # how each was closed, if it was
    closed: list[bool]  # of each side
    failures: list[Failure | None]  # of each side
    open: list[bool]  # of each side, whether the caller has handles
    fill: int
    claims: list[list[bytes]]  # on each side, in order


def buffered(state: State) -> list[Sent]:
    """Its messages with their senders, in a form that can cross a link."""
    return [(named(sender), value) for sender, value in state.buffer]


_HANDLES: ContextVar[Mapping[int, Mapping[int, End]]] = ContextVar("handles being unpacked")


def _find(number: int, handle: int) -> End:
    return _HANDLES.get()[number][handle]


def unpack_call(
    copier: Copier, data: bytes, handles: Mapping[int, Mapping[int, End]], what: str
) -> Any:
    token = _HANDLES.set(handles)
    try:
        return copier.loads(data, keep=True)
    except Exception as error:
        raise TypeError(f"{what} cannot be unpickled there ({error!r})") from error
    finally:
        _HANDLES.reset(token)


@attrs.define
class Wiring:
    names: Mapping[int, str]
    copier: Copier
    routes: dict[State, Route] = attrs.Factory(dict)
    handles: dict[State, dict[End, int]] = attrs.Factory(dict)  # each with its number

    def pack_call(self, site: int, processor: Processor, with_function: bool) -> bytes:
        """Pickle a call, and note that every end in it goes to *site*."""

        def special(thing: object) -> object:
            if issubclass(type(thing), Channel):
                whole = cast("Channel[Any]", thing)  # nothing says which end is used where
                for end in whole.reader, whole.writer:
                    self._route(end._side.state).spread = True
            if issubclass(type(thing), End):
                return _find, self._give(cast(End, thing), site)
            return reduce_whole(thing, DIRECTORY.get())

        pack = partial(self.copier.dumps, peer=site, joins=True, special=special)
        function, args = processor.function if with_function else None, processor.args
        where = f"{name_of(processor.function)} on processor {self.names[site]}"
        try:
            return pack((function, args), where)
        except TypeError:
            for position, arg in enumerate(args, 1):
                pack(arg, f"argument {position} of {where}")
            pack(function, f"the function {where}")
            raise

    def _route(self, state: State) -> Route:
        if state not in self.routes:
            broker = ChannelBroker.of(state)
            lent = broker is not None and any(link.is_loose for link in broker.down)
            spread = state.shared or lent or (broker is not None and broker.spread)
            self.routes[state], self.handles[state] = Route(len(self.routes), spread), {}
        return self.routes[state]

    def _give(self, end: End, site: int) -> tuple[int, int]:
        side = end._side
        route, numbers = self._route(side.state), self.handles[side.state]
        if end not in numbers:
            numbers[end] = len(route.handles)
            route.handles.append((side.writes, set()))
        route.handles[numbers[end]][1].add(site)
        return route.number, numbers[end]

    def _spread_buffered_ends(self) -> None:
        """Spread each channel with an end in both an argument and a buffered message.

        Two sites may then use that end.
        """

        def special(thing: object) -> object:
            if isinstance(thing, End) and thing in self.handles.get(thing._side.state, ()):
                self.routes[thing._side.state].spread = True
            return (int, ()) if isinstance(thing, End | State) else NotImplemented

        if messages := [message for state in self.routes for _, message in state.buffer]:
            with suppress(TypeError):  # it will be raised if they have to be copied
                self.copier.dumps(messages, "", special=special)

    def choose_homes(self) -> None:
        """Raises UsageError for an end that cannot go where it is sent."""
        self._spread_buffered_ends()
        for state, route in self.routes.items():
            broker = ChannelBroker.of(state)
            for writes, sites in route.handles:
                side = state.sides[writes]
                if broker and (error := broker.misuse(side)):
                    raise UsageError(f"{error} already")
                if route.spread:
                    continue
                if len(sites) > 1:
                    first, second = (self.names[site] for site in sorted(sites)[:2])
                    raise UsageError(
                        f"{side} is given to processors {first} and {second}; make the channel"
                        " with shared=True, and give each a handle from split()"
                    )
                if side.waiting or (side.ending and side.ending.waiting):
                    raise UsageError(f"{side} cannot be placed: a process is waiting on it")
            if not route.spread:
                route.home = route.site_of(writes=False)
            elif state.capacity and not (broker and broker.links()):
                route.home = BUFFER_SERVER

    def buffers(self, site: int) -> dict[int, list[Sent]]:
        """The buffered messages of the channels whose home is *site*, by route."""
        here = (one for one in self.routes.items() if one[1].home == site)
        return {route.number: buffered(state) for state, route in here}

    def blueprints(self, site: int) -> list[Blueprint]:
        plans = []
        for state, route in self.routes.items():
            if site == route.home or site in route.guests():
                broker = ChannelBroker.of(state)
                plans.append(
                    Blueprint(
                        route,
                        pattern_of(state),
                        list(map(DIRECTORY.get().token, self.handles[state])),
                        [end._closed for end in self.handles[state]],
                        [side.closed for side in state.sides],
                        [side.failure for side in state.sides],
                        [side.handles > 0 for side in state.sides],
                        len(state.buffer),
                        [list(keys) for keys in broker.claims.on] if broker else [],
                    )
                )
        return plans
