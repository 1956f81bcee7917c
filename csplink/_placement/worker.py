"""A processor's side of a PLACED PAR: take a job, run it, report."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import attrs
import trio

from .._copying.definitions import REGISTRY, Registry, Token
from .._core.channel import End, handle_on, how_closed, side_of
from .._core.identity import HOST, PLACE, Place
from .._core.state import State
from .._diagnosis.snapshot import Snapshot
from .._diagnosis.watchdog import Watch
from .._links import frames
from .._links.broker import Broker
from .._links.downlink import Downlink
from .._links.frames import Frame, notice
from .._links.tenure import TENURES, Tenure
from .._links.uplink import Uplink
from .._tracing.events import Message
from .._tracing.trace import Trace
from .forwarding import Speaker, Wishes, flush_output
from .site import Counts, Site
from .surroundings import Surroundings
from .wiring import HOST_SITE, KEEPER, Blueprint, Route, unpack_call


@attrs.frozen
class Job:
    names: Mapping[int, str]  # of every site
    process: str
    blueprints: bytes
    call: bytes
    tracing: bool
    known: Mapping[int, frozenset[Token]]  # the definitions in each site's call
    claims: frozenset[bytes]  # those that the caller is inside
    settings: tuple[Surroundings, Wishes] | None = None


@attrs.frozen
class Report:
    """How a job ended. With neither a value nor an error, it was cancelled."""

    value: bytes | None
    error: bytes | None
    leftovers: bytes  # of each of its channels, by number
    messages: list[Message]


class Worker(Site):
    def __init__(self, number: int, *, in_caller: bool = False) -> None:
        super().__init__(number, None if in_caller else Registry())
        self._in_caller = in_caller  # so it is seen by the caller's traces as it is
        self._job: Job | None = None
        self._news = trio.lowlevel.ParkingLot()
        self._early: list[tuple[int, Frame]] | None = []  # frames that came before the job
        self._scope = trio.CancelScope()
        self._channels: list[tuple[State, Route]] = []
        self._counts: Counts | None = None  # when it was last still
        self._told: Counts | None = None
        self._handles: dict[int, dict[int, End]] = {}  # by route and ticket

    def deliver(self, source: int, frame: Frame) -> None:
        kind = frame[0]
        if kind == frames.JOB:
            self._job = frame[4]
        elif kind == frames.CANCEL:
            self._scope.cancel()
        elif kind == frames.DESCRIBE:
            trio.lowlevel.spawn_system_task(self._describe, name="<describe>")
        elif self._early is not None:
            self._early.append((source, frame))
        else:
            super().deliver(source, frame)
        if kind in (frames.JOB, frames.GONE):
            self._news.unpark()

    async def serve(self, function: Callable[..., Awaitable[Any]] | None = None) -> None:
        """Run the job, with *function* in place of the packed one if it is given."""
        await trio.lowlevel.checkpoint()  # saved schedules count this step
        while self._job is None:
            await self._news.park()
        job, name = self._job, self._job.names[self.number]
        PLACE.set(Place(name))
        TENURES.set(tuple(map(Tenure, job.claims)))
        self._task = trio.lowlevel.current_task()
        self._task.name = job.process if self.number != KEEPER else "<keeper>"
        trace = Trace()
        if job.tracing and not self._in_caller:
            trace._start(origin=0.0)
        self.carrier.post(HOST_SITE, notice(frames.STARTED))
        dumps = partial(self.copier.dumps, peer=HOST_SITE)
        value = error = None
        leftovers = dumps({}, "")
        try:
            try:
                with self._scope, Watch.of_loop().party(self):
                    packed, args = self._load(job, name)
                    result = await (function or packed)(*args)
                    value = dumps(result, f"the result of {job.process} on processor {name}")
            finally:
                left = {r.number: self.leftovers(state, r) for state, r in self._channels}
                leftovers = dumps(left, f"a message left in a buffer on processor {name}")
        except BaseException as failure:
            if trio.current_effective_deadline() == -math.inf:
                raise  # the host has given up on us
            error = self.copier.dump_error(failure, name, HOST_SITE)
        self._take_leave()
        flush_output()  # once it has reported, it may be killed
        messages = [attrs.evolve(message, value=None) for message in trace.messages]
        report = Report(value, error, leftovers, messages)
        self.carrier.post(HOST_SITE, notice(frames.RESULT, report))

    def _load(self, job: Job, name: str) -> Any:
        """Return the function and its arguments."""
        REGISTRY.set(self.copier.registry)
        call = self._keep, ()
        with ExitStack() as loading:
            if job.settings is not None and not self._in_caller:
                job.settings[0].take_on()
                loading.enter_context(
                    Speaker(name, self.copier, self._speak).loading(job.settings[1])
                )
            self._build_channels(job)
            if self.number != KEEPER:
                what = f"{job.process} for processor {name}"
                call = unpack_call(self.copier, job.call, self._handles, what)
        for site, tokens in job.known.items():
            self.copier.known[HOST_SITE if site == self.number else site].update(tokens)
        early, self._early = self._early or [], None
        for source, frame in early:
            self.deliver(source, frame)
        return call

    def all_still(self) -> bool:
        return True

    def stand_still(self) -> bool:
        """A processor that is often still for a moment does not say so each time."""
        counts = self.counts()
        before, self._counts = self._counts, counts
        if counts == before and counts != self._told:
            self._told = counts
            self.carrier.post(HOST_SITE, notice(frames.STILL, counts))
        return counts == before

    async def snapshots(self) -> list[Snapshot]:
        return []

    async def _describe(self) -> None:
        found = await Watch.of_loop().snapshots(self._task)
        self.carrier.post(HOST_SITE, notice(frames.DESCRIBE, found))

    def _speak(self, speech: tuple[str, Any]) -> None:
        self.carrier.post(HOST_SITE, notice(frames.SPEECH, speech))

    async def _keep(self) -> None:
        while not all(link.alone or link.peer == HOST_SITE for link in self.links.values()):
            await self._news.park()

    def _build_channels(self, job: Job) -> None:
        blueprints: list[Blueprint] = self.copier.loads(job.blueprints)
        for plan in blueprints:
            state, route = State(*plan.options), plan.route
            state.key = plan.key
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
            # The caller will repeat its claims to a new home, but another guest could be quicker.
            for writes, keys in enumerate(plan.claims if self.number == route.home else ()):
                for key in keys:
                    claim = frames.CLAIM, route.number, 0, bool(writes), key
                    self.links[HOST_SITE, route.number].hear(claim)
            if broker := Broker.of(state):
                broker.retire()  # if both its ends are here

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
