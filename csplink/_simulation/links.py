"""Simulated processors: workers in this trio run, joined by links that take virtual time."""

import math
import types
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import attrs
import trio

from .._core.identity import Place, Sender
from .._core.marks import incidental
from .._links import frames
from .._links.frames import Frame, Parcel
from .._links.link import Carrier
from .._links.stopwatch import named
from .._placement.host import Helper, Host
from .._placement.inherited.signing import naming_warnings
from .._placement.notices import Assignment, Cancel, Started, Suspect
from .._placement.processor import Processor
from .._placement.site import Site
from .._placement.wiring import BUFFER_SERVER, HOST_SITE
from .._placement.worker import Worker


@incidental()
@attrs.frozen
class LinkModel:
    latency: Callable[[str, str], float]  # seconds, from one named processor to another
    bandwidth: float  # bytes a second
    sizeof: Callable[[Any], int] | None  # a message's bytes; by default those of its pickle

    async def place(self, processors: Sequence[Processor], places: Sequence[Place]) -> list[Any]:
        host = Host([place.name for place in places], places[-1].grace, None)
        host.plan(processors, kept := list(map(kept_function, processors)))
        with naming_warnings():
            await _run(host, self, kept)
        return host.results


def kept_function(processor: Processor) -> Any:
    """A simulation copies arguments but not plain functions, so tests can close over things."""
    return processor.function if isinstance(processor.function, types.FunctionType) else None


class _Sized(Parcel):
    """A parcel that knows how many bytes the model gives it."""

    size: int


@attrs.define(eq=False)
class _Lane:
    """One direction between two sites. Frames queue for its bandwidth, and keep their order."""

    deliver: Callable[[Frame], None]
    latency: float
    bandwidth: float
    busy_until: float = 0.0
    flying: deque[tuple[float, Frame]] = attrs.Factory(deque)
    alarm: trio.CancelScope = attrs.Factory(trio.CancelScope)

    def transmit(self, frame: Frame) -> None:
        self.busy_until = max(self.busy_until, trio.current_time())
        if isinstance(frame, frames.WITH_PARCEL) and type(frame.parcel) is _Sized:
            self.busy_until += frame.parcel.size / self.bandwidth
        elif type(frame) is frames.Lend:
            self.busy_until += sum(cast(_Sized, one).size for one in frame.parcels) / self.bandwidth
        arrival = self.busy_until + self.latency
        # trio cancels the tasks of one scope in no fixed order, so fix that of their frames.
        position = len(self.flying)
        while isinstance(frame, frames.Retract | Cancel | Suspect) and position:
            time, last = self.flying[position - 1]
            if time != arrival or type(last) is not frames.Retract:
                break
            if isinstance(frame, frames.Retract) and last <= frame:
                break
            position -= 1
        self.flying.insert(position, (arrival, frame))
        self._set_alarm()

    async def carry(self) -> None:
        while True:
            with self.alarm:
                await trio.sleep_forever()
            self.alarm = trio.CancelScope()
            if self.due() <= trio.current_time():  # or it has been hurried
                self.land()
            self._set_alarm()

    def _set_alarm(self) -> None:
        self.alarm.deadline = self.due()
        if self.latency == 0 and self.bandwidth == math.inf and self.flying:
            self.alarm.cancel()  # a deadline would wait for trio's next round

    def due(self) -> float:
        return self.flying[0][0] if self.flying else math.inf

    def land(self) -> None:
        _, frame = self.flying.popleft()
        self.deliver(frame)


#: Those of every placement that is running.
LANES = trio.lowlevel.RunVar[tuple[_Lane, ...]]("csplink lanes", ())


@attrs.define(eq=False)
class _Lanes(Carrier):
    """The lanes that leave one site."""

    lanes: dict[int, _Lane]
    sizeof: Callable[[Any], int] | None
    real = False

    def transmit(self, peer: int, frame: Frame) -> None:
        if isinstance(frame, (Assignment, Started)):  # programs are loaded before time starts
            self.lanes[peer].deliver(frame)
        else:
            self.lanes[peer].transmit(frame)

    def hurry(self) -> None:
        """A step takes no time, so the frame that is due first comes early."""
        lane = min((lane for lane in LANES.get() if lane.flying), key=_Lane.due)
        lane.land()

    def wrap(self, sender: Sender, value: object, pickled: Callable[[object], bytes]) -> Parcel:
        data = pickled(value)
        parcel = _Sized((named(sender), True, data))
        parcel.size = len(data) if self.sizeof is None else self.sizeof(value)
        return parcel


async def _run(host: Host, model: LinkModel, functions: Sequence[Any]) -> None:
    """*functions* holds each processor's function, or None where it was packed."""
    workers = {site: Worker(site, in_caller=True) for site in host.workers}
    sites: dict[int, Site] = {HOST_SITE: host, **workers}
    names = {**host.names, BUFFER_SERVER: host.names[HOST_SITE]}  # it is beside the caller
    lanes = {}
    for pair in host.pairs():
        for source, target in (pair, pair[::-1]):
            latency = 0.0
            if pair != (BUFFER_SERVER, HOST_SITE):
                latency = model.latency(names[source], names[target])
            if not 0 <= latency < math.inf:
                raise ValueError(f"a link's latency must be 0 or more seconds, not {latency}")
            deliver = partial(sites[target].deliver, source)
            lanes[source, target] = _Lane(deliver, latency, model.bandwidth)

    for number, site in sites.items():
        leaving = {target: lane for (source, target), lane in lanes.items() if source == number}
        site.carrier = _Lanes(leaving, model.sizeof)
    for number in workers:
        host.expect(number)
    host.quiescence.nearby.update(workers)
    kept = dict(enumerate(functions, 1))
    helpers: list[Helper] = [lane.carry for lane in lanes.values()]
    helpers += [partial(worker.serve, kept.get(site)) for site, worker in workers.items()]
    LANES.set((*LANES.get(), *lanes.values()))
    try:
        await host.supervise(helpers)
    finally:
        LANES.set(tuple(lane for lane in LANES.get() if lane not in lanes.values()))
