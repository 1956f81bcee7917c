"""The caller's side of a PLACED PAR: hand out the jobs, and see them all ended."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import attrs
import trio

from .._core.channel import how_closed
from .._core.par import lone_exit, name_of
from .._core.state import Side, State
from .._diagnosis.snapshot import Snapshot, lineage
from .._diagnosis.watchdog import Watch
from .._links import frames
from .._links.broker import Broker
from .._links.downlink import Downlink
from .._links.frames import Frame, notice
from .._links.tenure import claims_of_task
from .._tracing.trace import ACTIVE
from .forwarding import Listener, Wishes, flush_output
from .site import Counts, Leftovers, Site
from .surroundings import Surroundings
from .wiring import HOST_SITE, KEEPER, Processor, Route, Wiring
from .worker import Job, Report

_DESCRIBING = 10.0  # seconds, after which a report does without a processor

Helper = Callable[[], Awaitable[None]]


class ProcessorLost(RuntimeError):
    """A processor died before it had finished. The text names it."""


class Host(Site):
    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(HOST_SITE)
        self.names = dict(enumerate(names))
        self.wiring = Wiring(self.names, self.copier)
        self.unfinished = set(range(1, len(names)))
        self.results: list[Any] = [None] * len(self.unfinished)
        self.errors: list[BaseException] = []
        self._jobs: dict[int, Job] = {}
        self._started: set[int] = set()
        self._leftovers: dict[tuple[int, int], Leftovers] = {}  # by site and route
        self._cancelling = False
        self._changed = trio.lowlevel.ParkingLot()
        self._traces = ACTIVE.get()
        #: Processors on our own trio loop, which are still whenever we are.
        self.nearby: dict[int, Site] = {}
        self._still: dict[int, Counts] = {}  # what each processor last said
        self._descriptions: dict[int, list[Snapshot]] = {}
        self._described = trio.lowlevel.ParkingLot()
        self._processes: dict[int, str] = {}
        self._task = trio.lowlevel.current_task()
        self._listener = Listener(self.copier)

    @property
    def workers(self) -> list[int]:
        return [site for site in self.names if site != HOST_SITE]

    def plan(self, processors: Sequence[Processor], kept: Sequence[object]) -> None:
        """Pack the jobs. Functions in *kept* are not copied."""
        calls = {
            site: (name_of(p.function), self.wiring.pack_call(site, p, p.function not in kept))
            for site, p in enumerate(processors, 1)
        }
        self.wiring.choose_homes()
        if any(route.home == KEEPER for route in self.wiring.routes.values()):
            self.names[KEEPER], calls[KEEPER] = "(shared buffers)", ("<keeper>", b"")
            self.unfinished.add(KEEPER)
        known = {site: frozenset(tokens) for site, tokens in self.copier.known.items() if tokens}
        claims = claims_of_task(trio.lowlevel.current_task())
        for site, (name, call) in calls.items():
            self._processes[site] = f"{name} on {self.names[site]}"
            blueprints = self.wiring.blueprints(site)
            self._jobs[site] = Job(
                self.names, name, blueprints, call, bool(self._traces), known, claims
            )

    def send_settings(self, environment: Mapping[str, str]) -> None:
        """For processors in other OS processes, which began with *environment*."""
        flush_output()  # what we have printed comes before what they print
        settings = Surroundings.of_caller(environment), Wishes.of_caller()
        self._jobs = {
            site: attrs.evolve(job, settings=settings) for site, job in self._jobs.items()
        }

    def pairs(self) -> list[tuple[int, int]]:
        """The sites that have anything to say to each other."""
        routes = self.wiring.routes.values()
        linked = {(route.home, guest) for route in routes for guest in route.guests()}
        linked |= {(HOST_SITE, site) for site in self.workers}
        return sorted({(min(pair), max(pair)) for pair in linked})

    @trio.lowlevel.enable_ki_protection
    async def supervise(self, helpers: Sequence[Helper], grace: float) -> None:
        """Wait for every processor, while the backend's *helpers* carry the frames.

        If one fails or we are cancelled, cancel the rest, and give those that have
        started *grace* seconds to clean up. No checkpoint may come between `plan` and
        this, or the channels could change.
        """
        while self._jobs:
            site = next(iter(self._jobs))
            self.carrier.post(site, notice(frames.JOB, self._jobs.pop(site)))
        for state, route in self.wiring.routes.items():
            handles = dict(enumerate(self.wiring.handles[state]))
            self.connect(state, route, handles, self.names)
        carrying = trio.CancelScope(shield=True)
        interruption: BaseException | None = None
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_carry, helpers, carrying, name="<links>")
                try:
                    with Watch.of_loop().party(self):
                        while self.unfinished and not self.errors:
                            await self._changed.park()
                except (trio.Cancelled, KeyboardInterrupt) as reason:
                    interruption = reason
                finally:
                    try:
                        await self._cancel(self.unfinished - {KEEPER}, grace)
                        await self._cancel(self.unfinished & {KEEPER}, grace)
                    finally:
                        carrying.cancel()
                    nursery.cancel_scope.shield = True  # so that leaving it raises nothing
        finally:
            self._listener.finish()
            for site in sorted(self.unfinished):
                self._abandon(site, "was cancelled and did not answer")
            for state, route in list(self.wiring.routes.items()):
                self._bring_back(state, route)
        # Raise an error rather than a cancellation, which the error may well have caused.
        if self.errors and not isinstance(interruption, KeyboardInterrupt):
            group = BaseExceptionGroup("processors failed", self.errors)
            raise lone_exit(group) or group
        if interruption is not None:
            raise interruption

    async def _cancel(self, sites: Collection[int], grace: float) -> None:
        self._cancelling = True
        for site in sorted(sites):
            self.carrier.post(site, notice(frames.CANCEL))
        if KEEPER in sites:  # it may have the only copy of messages that we sent
            self.expect(KEEPER)
            grace *= 25
        with trio.CancelScope(deadline=trio.current_time() + grace, shield=True):
            while self.unfinished.intersection(self._started, sites):
                await self._changed.park()

    def expect(self, site: int) -> None:
        """*site* is sure to run its job, so it must be waited for."""
        self._started.add(site)

    def deliver(self, source: int, frame: Frame) -> None:
        if frame[0] == frames.STARTED:
            self.expect(source)
        elif frame[0] == frames.RESULT:
            self._finished(source, frame[4])
        elif frame[0] == frames.STILL:
            self._still[source] = frame[4]
        elif frame[0] == frames.DESCRIBE:
            self._descriptions[source] = frame[4]
            self._described.unpark_all()
        elif frame[0] == frames.SPEECH:
            self._listener.hear(source, *frame[4])
        else:
            super().deliver(source, frame)

    def all_still(self) -> bool:
        here = {HOST_SITE: self, **self.nearby}
        counts = {site: self._still.get(site) for site in self.unfinished - set(here)}
        counts |= {
            site: here[site].counts() for site in here if site in {HOST_SITE, *self.unfinished}
        }
        return all(
            mine is not None
            and all(
                (counts.get(peer) or {}).get((site, route)) == (heard, said)
                for (peer, route), (said, heard) in mine.items()
            )
            for site, mine in counts.items()
        )

    def stand_still(self) -> bool:
        return True

    async def snapshots(self) -> list[Snapshot]:
        asked = sorted(self.unfinished - set(self.nearby) - {KEEPER})
        for site in asked:
            self.carrier.post(site, notice(frames.DESCRIBE))
        with trio.move_on_after(_DESCRIBING):
            while self.unfinished.intersection(asked) - set(self._descriptions):
                await self._described.park()
        found = [snapshot for site in asked for snapshot in self._descriptions.pop(site, [])]
        for snapshot in found:
            for waiter in snapshot.waiters:
                waiter.ancestors.extend(lineage(self._task))
        return found

    def sides(self) -> Iterator[Side]:
        return (side for state in self.wiring.routes for side in state.sides)

    def _finished(self, site: int, report: Report) -> None:
        self.part_from(site)
        for state, route in self.wiring.routes.items():
            for end, (writes, sites) in zip(self.wiring.handles[state], route.handles, strict=True):
                if site in sites and how_closed(end) is None and state.parties is None:
                    state.sides[writes].user = self._processes[site]
        for trace in self._traces if report.messages else ():
            trace._merge(report.messages)
        try:
            for number, leftovers in self.copier.loads(report.leftovers).items():
                self._leftovers[site, number] = leftovers
            if report.error is not None:
                self._failed(self.copier.loads(report.error))
            elif report.value is not None and site != KEEPER:
                self.results[site - 1] = self.copier.loads(report.value)
        except Exception as error:
            error.add_note(f"while unpickling the result of processor {self.names[site]}")
            self.errors.append(error)
        for state, route in list(self.wiring.routes.items()) if site == KEEPER else ():
            if route.home == KEEPER:
                self._bring_back(state, route)
        self.unfinished.discard(site)
        self._changed.unpark()

    def _failed(self, error: BaseException) -> None:
        # Processors are cancelled one by one, so a late one may see an early one close its ends.
        echoes = (trio.EndOfChannel, trio.BrokenResourceError, trio.ClosedResourceError)
        if not (self._cancelling and BaseExceptionGroup("", [error]).split(echoes)[1] is None):
            self.errors.append(error)

    def lost(self, site: int, how: str) -> None:
        if site in self.unfinished:
            self.unfinished.remove(site)
            self.errors.append(ProcessorLost(f"processor {self.names[site]} {how}"))
            self._abandon(site, how)
            self._changed.unpark()

    def _abandon(self, site: int, how: str) -> None:
        doubt = f"processor {self.names[site]} {how}, and may or may not have taken this message"
        self.part_from(site, True, ProcessorLost(doubt))

    def _bring_back(self, state: State, route: Route) -> None:
        """Undo `connect`, with the messages and closed sides that the processors left."""
        del self.wiring.routes[state]
        broker = Broker.of(state)
        assert broker is not None
        left = {
            site: self._leftovers[site, route.number]
            for site in (route.home, *route.guests())
            if (site, route.number) in self._leftovers
        }
        if route.home != HOST_SITE:
            left[HOST_SITE] = self.leftovers(state, route)
            broker.up = None
            state.buffer.clear()
            if not state.reading.closed:
                sender = self.names[route.home], "buffer"
                state.buffer.extend((sender, value) for value in _unread(route, left))
        for key in [key for key in self.links if key[1] == route.number]:
            if isinstance(link := self.links.pop(key), Downlink):
                broker.down.remove(link)
        for side in state.sides:
            if route.home == KEEPER:
                side.handles += left[KEEPER].clones[side.writes] if KEEPER in left else 0
                closed = not side.handles
            else:
                closed = not route.spread and any(one.closed[side.writes] for one in left.values())
                if route.site_of(side.writes) != HOST_SITE:
                    side.away = None
            if closed:
                side.shut()
        broker.retire()


def _unread(route: Route, left: dict[int, Leftovers]) -> list[object]:
    """A channel's buffer, and after it what was on its way there. Nothing, if its home was lost."""
    if (home := left.get(route.home)) is None:
        return []
    writer = None if route.spread or not route.guests() else left.get(route.guests()[0])
    missing = 0 if writer is None else writer.count - home.count
    return home.messages + (writer.messages[-missing:] if writer and missing > 0 else [])


async def _carry(helpers: Sequence[Helper], scope: trio.CancelScope) -> None:
    with scope:
        async with trio.open_nursery() as nursery:
            for helper in helpers:
                nursery.start_soon(helper, name="<link>")
