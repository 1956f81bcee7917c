"""PLACED PAR, as the tables see it: processors are tasks, and a link is the channel itself.

Arguments, messages and results are copied, except for the ends in them, whose channels are links.
The rules let news on a link be late, and here a cancellation is late too, since a *courier* process
has to bring it to each processor.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import attrs
import trio
from trio import lowlevel

from ..._channel import Channel, Reader, Writer
from ..._copying.copier import Copier
from ..._core.alt import ALT
from ..._core.channel import Side, State
from ..._core.ends import End
from ..._core.hooks import HOOKS
from ..._core.identity import HOST, PLACE, Place
from ..._core.marks import incidental
from ..._core.par import name_of, side_by_side
from ..._pi.barrier import Barrier
from ..._placement.processor import Processor, call_of
from ..._placement.wiring import HOST_SITE, Wiring, unpack_call
from ..._simulation.links import kept_function
from ..runs.steered import Subject

COURIER = "<courier>"
_ECHOES = (trio.EndOfChannel, trio.BrokenResourceError, trio.ClosedResourceError)
_KEPT: ContextVar[list[object]] = ContextVar("what is passed by reference")


def copy(value: object, lends: bool = True) -> tuple[Any, list[End]]:
    """A copy, and the ends that it shares with *value*. Only one that *lends* may have any."""
    ends: list[End] = []
    if type(value) in (int, str, float, bool, type(None)):
        return value, ends
    kept: list[object] = []

    def special(thing: Any) -> object:
        if issubclass(type(thing), End):
            ends.append(thing)
            parts: object = thing._side.state.protocol
        elif issubclass(type(thing), Channel):
            parts = thing.reader, thing.writer
        elif type(thing) is Barrier:
            parts = thing._end
        else:
            return NotImplemented
        kept.append(thing)
        return _find, (len(kept) - 1, parts)

    copier, token = Copier(), _KEPT.set(kept)
    try:
        data = copier.dumps(value, "a value on a link", special=special if lends else None)
        return copier.loads(data), ends
    finally:
        _KEPT.reset(token)


def _find(number: int, _parts: object) -> object:
    """The parts are pickled only to meet the ends in them, and to fail where a real link would."""
    return _KEPT.get()[number]


@attrs.frozen(eq=False)
class Switch:
    """A scope that its holder will only cancel, and never read."""

    scope: trio.CancelScope


@incidental()
@attrs.frozen
class Links:
    subject: Subject
    link: Callable[[State], None]
    move: Callable[[Side, str | None], None]  # to the only processor that may use it, if any
    refuse: Callable[[str], None]
    switches: set[trio.CancelScope]  # the one round each processor is added

    async def place(self, processors: Sequence[Processor], places: Sequence[Place]) -> list[Any]:
        self.subject.placed = True
        if places[-1].grace < math.inf:
            self.refuse("a PLACED_PAR has a grace")
        try:
            calls, moved = self._wire(processors, places)
        except Exception:
            self.refuse("a PLACED_PAR cannot begin")
            raise
        count, back = len(calls), None if places[0].name == HOST else places[0].name
        labels = [name_of(processor.function) for processor in processors] + [COURIER] * count
        scopes, done = [trio.CancelScope(shield=True) for _ in calls], _own_channels(count)
        self.switches.update(scopes)
        tasks = list(map(self._run, calls, places[1:], scopes, [one.writer for one in done]))
        try:
            results = await side_by_side(
                [*tasks, *map(_courier, map(Switch, scopes), [one.reader for one in done])], labels
            )
        finally:
            for side in moved:
                self.move(side, back)
        await lowlevel.checkpoint()
        return results[:count]

    def _wire(
        self, processors: Sequence[Processor], places: Sequence[Place]
    ) -> tuple[list[Any], list[Side]]:
        wiring = Wiring({site: place.name for site, place in enumerate(places)}, Copier())
        kept = list(map(kept_function, processors))
        packed = [wiring.pack_call(n + 1, one, not kept[n]) for n, one in enumerate(processors)]
        wiring.choose_homes()
        ends, moved = {}, []
        for state, route in wiring.routes.items():
            ends[route.number] = dict(enumerate(wiring.handles[state]))
            if route.guests():
                self.link(state)
            for side in () if route.spread else state.sides:
                if (site := route.site_of(side.writes)) != HOST_SITE:
                    self.move(side, places[site].name)
                    moved.append(side)
        calls = [unpack_call(wiring.copier, data, ends, "a call") for data in packed]
        return [(own or call[0], call[1]) for own, call in zip(kept, calls, strict=True)], moved

    async def _run(
        self, call: Any, place: Place, scope: trio.CancelScope, done: Writer[None]
    ) -> Any:
        PLACE.set(place)
        await lowlevel.cancel_shielded_checkpoint()  # so that the next step begins in its place
        try:
            with done, scope:
                await lowlevel.checkpoint_if_cancelled()
                return self._copy(await call_of(*call), lends=True)
        except Exception as error:
            await lowlevel.cancel_shielded_checkpoint()  # while its report is on its way
            if BaseExceptionGroup("", [error]).split(_ECHOES)[1] is None:
                await lowlevel.checkpoint_if_cancelled()  # as the host drops these once it cancels
            raise self._copy(error, lends=False) from None
        return None

    def _copy(self, value: object, lends: bool) -> Any:
        with suppress(Exception):
            value, ends = copy(value, lends)
            for end in ends:
                self.link(end._side.state)
            return value
        self.refuse("what a processor returns or raises cannot be copied")
        return value


def _own_channels(count: int) -> list[Channel[None]]:
    """Make the couriers' channels with separate hashes, so that users' sets keep their order."""
    reset = HOOKS.set(attrs.evolve(HOOKS.get(), hashes=itertools.count()))
    try:
        return [Channel[None]() for _ in range(count)]
    finally:
        HOOKS.reset(reset)


async def _courier(switch: Switch, done: Reader[None]) -> None:
    try:
        await ALT(done.ended)
    except trio.Cancelled:
        switch.scope.cancel()
        raise
