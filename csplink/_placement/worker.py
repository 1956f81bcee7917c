"""A processor's side of a PLACED PAR: take a job, run it, report."""

from __future__ import annotations

import math
import pickle
import sys
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any

import attrs
import trio

from .._core.channel import End, handle_on, how_closed, side_of
from .._core.identity import HOST, PLACE, Place
from .._core.state import State
from .._links import frames
from .._links.broker import Broker
from .._links.downlink import Downlink
from .._links.frames import Frame, notice
from .._links.pickling import dump_error, dumps
from .._links.uplink import Uplink
from .._tracing.events import Message
from .._tracing.trace import Trace
from .site import Site
from .wiring import HOST_SITE, KEEPER, Blueprint, Route, unpack_call


@attrs.frozen
class Job:
    names: Mapping[int, str]  # of every site
    process: str
    blueprints: bytes
    call: bytes
    tracing: bool


@attrs.frozen
class Report:
    """How a job ended. With neither a value nor an error, it was cancelled."""

    value: bytes | None
    error: bytes | None
    leftovers: bytes  # of each of its channels, by number
    messages: list[Message]


class Worker(Site):
    def __init__(self, number: int, *, in_caller: bool = False) -> None:
        super().__init__(number)
        self._in_caller = in_caller  # so it is seen by the caller's traces as it is
        self._job: Job | None = None
        self._news = trio.lowlevel.ParkingLot()
        self._early: list[tuple[int, Frame]] | None = []  # frames that came before the job
        self._scope = trio.CancelScope()
        self._channels: list[tuple[State, Route]] = []
        self._handles: dict[int, dict[int, End]] = {}  # by route and ticket

    def deliver(self, source: int, frame: Frame) -> None:
        kind = frame[0]
        if kind == frames.JOB:
            self._job = frame[4]
        elif kind == frames.CANCEL:
            self._scope.cancel()
        elif self._early is not None:
            self._early.append((source, frame))
        else:
            super().deliver(source, frame)
        if kind >= frames.JOB:
            self._news.unpark()

    async def serve(self, function: Callable[..., Awaitable[Any]] | None = None) -> None:
        """Run the job, with *function* in place of the packed one if it is given."""
        await trio.lowlevel.checkpoint()  # saved schedules count this step
        while self._job is None:
            await self._news.park()
        job, name = self._job, self._job.names[self.number]
        PLACE.set(Place(name))
        trio.lowlevel.current_task().name = job.process
        trace = Trace()
        if job.tracing and not self._in_caller:
            trace._start(origin=0.0)
        self.carrier.post(HOST_SITE, notice(frames.STARTED))
        value = error = None
        leftovers = dumps({}, "")
        try:
            try:
                with self._scope:
                    self._build_channels(job)
                    if self.number == KEEPER:
                        await self._keep()
                    else:
                        what = f"{job.process} for processor {name}"
                        packed, args = unpack_call(job.call, self._handles, what)
                        result = await (function or packed)(*args)
                        value = dumps(result, f"the result of {job.process} on processor {name}")
            finally:
                left = {r.number: self.leftovers(state, r) for state, r in self._channels}
                leftovers = dumps(left, f"a message left in a buffer on processor {name}")
        except BaseException as failure:
            if trio.current_effective_deadline() == -math.inf:
                raise  # the host has given up on us
            error = dump_error(failure, name)
        self._take_leave()
        for stream in (sys.stdout, sys.stderr):  # once it has reported, it may be killed
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        messages = [attrs.evolve(message, value=None) for message in trace.messages]
        report = Report(value, error, leftovers, messages)
        self.carrier.post(HOST_SITE, notice(frames.RESULT, report))

    async def _keep(self) -> None:
        while not all(link.alone or link.peer == HOST_SITE for link in self.links.values()):
            await self._news.park()

    def _build_channels(self, job: Job) -> None:
        blueprints: list[Blueprint] = pickle.loads(job.blueprints)
        for plan in blueprints:
            state, route = State(*plan.options), plan.route
            if self._in_caller:
                state.serial = plan.serial
            values = plan.buffered if self.number == route.home else [None] * plan.fill
            state.buffer.extend(((HOST, "buffer"), value) for value in values)
            for side in state.sides:
                side.closed = plan.closed[side.writes]
            handles = self._handles[route.number] = {
                ticket: handle_on(state.sides[route.handles[ticket][0]], plan.handles[ticket])
                for ticket in route.tickets(self.number)
            }
            self._channels.append((state, route))
            self.connect(state, route, handles, job.names, plan.open)
            if broker := Broker.of(state):
                broker.retire()  # if both its ends are here
        early, self._early = self._early or [], None
        for source, frame in early:
            self.deliver(source, frame)

    def _take_leave(self) -> None:
        """Returning closes nothing: the caller has its own copy of each handle that it gave us."""
        for link in self.links.values():
            if isinstance(link, Downlink):
                link.tell_taken()
            elif isinstance(link, Uplink) and link.handles:
                given = [end for end in self._handles[link.number].values() if not how_closed(end)]
                for side in link.state.sides:
                    if 0 < side.handles == sum(side_of(end) is side for end in given):
                        link.say(frames.RELEASE, 0, side.writes)
            link.alone = True
        for peer in sorted({link.peer for link in self.links.values()} - {HOST_SITE}):
            self.carrier.post(peer, notice(frames.GONE, True))
        self.links.clear()
