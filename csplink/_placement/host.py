"""The caller's side of a PLACED PAR: hand out the jobs, and see them all ended."""

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import attrs
import trio

from .._core.par import lone_exit, name_of
from .._diagnosis.watchdog import Watchdog
from .._links.claims import claims_of_task
from .._links.frames import Frame
from .._links.phases import BarrierState
from .._tracing.trace import ACTIVE
from . import notices
from .likeness.forwarding import Listener, OutputSettings, flush_output
from .likeness.surroundings import Surroundings
from .notices import Job, Report
from .quiescence import Ending, Quiescence
from .restoring import ProcessorLost, restore
from .site import Leftovers, Site
from .wiring import BUFFER_SERVER, HOST_SITE, Processor, Wiring
from .worker import DELAY

Helper = Callable[[], Awaitable[None]]
_SILENT = "was cancelled and did not answer"
_STOPPING = 1.5  # seconds that a backend may take to stop processors
_WINDING_UP = 0.2  # and that a processor needs to end, once its own processors have
_BUFFER_SERVER_GRACE = 10.0

# For the next placement: tell this of a lost processor, by its index, and let the others go on.
ON_LOST: ContextVar[Callable[[int, Exception], None] | None] = ContextVar("on lost", default=None)


class Host(Site):
    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(HOST_SITE)
        self.names = dict(enumerate(names))
        self.wiring = Wiring(self.names, self.copier)
        self.unfinished = set(range(1, len(names)))
        self.results: list[Any] = [None] * len(self.unfinished)
        self.errors: list[BaseException] = []
        self._jobs: dict[int, Job] = {}
        self._deadlines: dict[int, float] = {}  # of those that a cancellation has to wait for
        self._progress: dict[int, Mapping[int, int]] = {}  # of those that have started
        self._leftovers: dict[int, dict[int, Leftovers]] = {}  # by site and route
        self._dropped: dict[int, dict[int, str]] = {}  # as in `Leftovers`, by route
        self._initial: dict[int, list[object]] = {}  # what each route's buffer held
        self._cancelling = False
        self._changed = trio.lowlevel.ParkingLot()
        self._traces = ACTIVE.get()
        self.quiescence = Quiescence(self, self.wiring, self.unfinished)
        self._processes: dict[int, str] = {}
        self.want_main_thread: set[int] = set()  # see `outside_trio`
        self.listener = Listener(self.copier)
        self._on_lost = ON_LOST.get()
        ON_LOST.set(None)

    @property
    def workers(self) -> list[int]:
        return [site for site in self.names if site != HOST_SITE]

    def plan(self, processors: Sequence[Processor], kept: Sequence[object]) -> None:
        """Pack the jobs. Functions in *kept* are not copied."""
        calls = {
            site: (name_of(p.function), self.wiring.pack_call(site, p, p.function not in kept))
            for site, p in enumerate(processors, 1)
        }
        for site, processor in enumerate(processors, 1):
            if processor.wants_main_thread:
                self.want_main_thread.add(site)
        self.wiring.choose_homes()
        if any(route.home == BUFFER_SERVER for route in self.wiring.routes.values()):
            self.names[BUFFER_SERVER], calls[BUFFER_SERVER] = (
                "(shared buffers)",
                ("<buffer server>", b""),
            )
            self.unfinished.add(BUFFER_SERVER)
        known = {site: frozenset(tokens) for site, tokens in self.copier.known.items() if tokens}
        claims = claims_of_task(trio.lowlevel.current_task())
        for site, (name, call) in calls.items():
            self._processes[site] = f"{name} on {self.names[site]}"
            blueprints = self.wiring.blueprints(site)
            self._jobs[site] = Job(
                self.names, name, blueprints, call, bool(self._traces), known, claims
            )

    def send_settings(
        self, environment: Mapping[str, str], thread_limits: Mapping[str, str]
    ) -> None:
        """For processors in other OS processes, which began with *environment*."""
        flush_output()  # what we have printed comes before what they print
        settings = Surroundings.of_caller(environment, thread_limits), OutputSettings.of_caller()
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
    async def supervise(
        self, helpers: Sequence[Helper], grace: float, exits: Helper | None = None
    ) -> None:
        """Wait for every processor, while the backend's *helpers* carry the frames.

        If one fails or we are cancelled, cancel the rest, and give those that have
        started *grace* seconds to clean up. No checkpoint may come between `plan` and
        this, or the channels could change.

        *exits* waits for those that have reported to end, as programs do.
        """
        while self._jobs:
            site = next(iter(self._jobs))
            self.carrier.transmit(site, self._jobs.pop(site))
        for state, route in self.wiring.routes.items():
            handles = dict(enumerate(self.wiring.handles[state]))
            if route.home != HOST_SITE:
                self._initial[route.number] = [value for _, value in state.buffer]
            self.connect(state, route, handles, self.names)
        carrying = trio.CancelScope(shield=True)
        interruption: BaseException | None = None
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_carry, helpers, carrying, name="<links>")
                try:
                    with Watchdog.of_loop().including(self.quiescence):
                        while self.unfinished - {BUFFER_SERVER} and not self.errors:
                            await self._changed.park()
                except (trio.Cancelled, KeyboardInterrupt) as reason:
                    interruption = reason
                finally:
                    try:
                        await self._cancel(self.unfinished - {BUFFER_SERVER}, grace)
                        if BUFFER_SERVER in self.unfinished:
                            self.expect(BUFFER_SERVER)  # it may have the only copy of messages
                            await self._cancel({BUFFER_SERVER}, max(grace, _BUFFER_SERVER_GRACE))
                        if exits is not None:
                            interruption = await self._see_out(exits, grace, interruption)
                    finally:
                        carrying.cancel()
                    nursery.cancel_scope.shield = True  # so that leaving it raises nothing
        finally:
            self.listener.finish()
            for site in sorted(self.unfinished):
                self._abandon(site, _SILENT, heard_out=False)
            self._restore()
        # Raise an error rather than a cancellation, which the error may well have caused.
        if self.errors and not isinstance(interruption, KeyboardInterrupt):
            group = BaseExceptionGroup("processors failed", self.errors)
            raise lone_exit(group) or group
        if interruption is not None:
            raise interruption

    async def _see_out(
        self, exits: Helper, grace: float, interruption: BaseException | None
    ) -> BaseException | None:
        """Wait for *exits*, but only for *grace* after an *interruption*, which is returned."""
        self._restore()
        try:
            with Watchdog.of_loop().including(Ending()):
                if interruption is None:
                    try:
                        await exits()
                    except (trio.Cancelled, KeyboardInterrupt) as reason:
                        interruption = reason
                if interruption is not None:
                    DELAY.get()(grace + _STOPPING)
                    with trio.move_on_after(grace, shield=True):
                        await exits()
        except KeyboardInterrupt as reason:
            return reason
        return interruption

    async def _cancel(self, sites: set[int], grace: float) -> None:
        self._cancelling, began = True, trio.current_time()
        if not sites:
            return
        DELAY.get()(grace + _STOPPING)  # our own host may be cancelling us
        self.suspect(sites)
        if BUFFER_SERVER in self.unfinished - sites:
            self.carrier.transmit(BUFFER_SERVER, notices.Suspect(sites))
        for site in sorted(sites):
            self.carrier.transmit(site, notices.Cancel())
        self.carrier.poll()
        while awaited := sites & self.unfinished & self._deadlines.keys():
            deadline = max(began + grace, *(self._deadlines[site] for site in awaited))
            if trio.current_time() >= deadline:
                break
            with trio.CancelScope(deadline=deadline, shield=True):
                await self._changed.park()
        if sites & self.unfinished:
            with trio.CancelScope(shield=True):
                in_doubt = await self.carrier.stop(sorted(sites & self.unfinished))
            for site in sorted(sites & self.unfinished):
                self._abandon(site, _SILENT, heard_out=site not in in_doubt)
        DELAY.get()(_WINDING_UP)

    def expect(self, site: int) -> None:
        """*site* is sure to run its job, so it must be waited for."""
        self._deadlines.setdefault(site, -math.inf)

    def hear(self, source: int, frame: Frame) -> None:
        if isinstance(frame, notices.Progress):
            self.expect(source)
            if source in self.unfinished:
                self._progress[source] = frame.streams
        elif isinstance(frame, notices.Closed):
            self._dropped.setdefault(frame.route, {})[frame.handle] = frame.how
        elif isinstance(frame, notices.Delay):
            self._deadlines[source] = trio.current_time() + frame.seconds
        elif isinstance(frame, Report):
            self._finished(source, frame)
        elif isinstance(frame, notices.Quiescent | notices.Description):
            self.quiescence.hear(source, frame)
        elif isinstance(frame, notices.Output):
            self.listener.hear(source, frame.kind, frame.data)
        else:
            super().hear(source, frame)

    def _finished(self, site: int, report: Report) -> None:
        if site not in self.unfinished:  # we have given it up
            return
        if self.unfinished != {BUFFER_SERVER}:  # or our operations go on in the restored channels
            self.part_from(site)
        for state, route in self.wiring.routes.items():
            for end, (writes, sites) in zip(self.wiring.handles[state], route.handles, strict=True):
                if site in sites and end._closed is None and type(state) is not BarrierState:
                    state.sides[writes].user = self._processes[site]
        for trace in self._traces if report.messages else ():
            trace._merge(report.messages)
        try:
            if report.leftovers is not None:
                self._leftovers[site] = self.copier.loads(report.leftovers)
            if report.error is not None:
                self._failed(self.copier.loads(report.error))
            elif report.value is not None and site != BUFFER_SERVER:
                self.results[site - 1] = self.copier.loads(report.value)
        except Exception as error:
            error.add_note(f"while unpickling the result of processor {self.names[site]}")
            self.errors.append(error)
        self.unfinished.discard(site)
        if site == BUFFER_SERVER and not self.unfinished:
            self._restore()
        self._changed.unpark()

    def _failed(self, error: BaseException) -> None:
        # Processors are cancelled one by one, so a late one may see an early one close its ends.
        echoes = (trio.EndOfChannel, trio.BrokenResourceError, trio.ClosedResourceError)
        if not (self._cancelling and BaseExceptionGroup("", [error]).split(echoes)[1] is None):
            self.errors.append(error)

    def lost(self, site: int, how: str, clean: bool = False) -> None:
        """Its OS process has ended, and its last frames have been delivered.

        Even one that has reported may have had files to write, and frames for other processors.
        """
        if site in self.unfinished:
            self._abandon(site, how, heard_out=False)
        elif clean:
            return
        error = ProcessorLost(f"processor {self.names[site]} {how}")
        if self._on_lost is None:
            self.errors.append(error)
        else:
            self._on_lost(site - 1, error)
        self._changed.unpark()

    def _abandon(self, site: int, how: str, heard_out: bool) -> None:
        """It will never report. If we have not *heard it out*, it may have done anything."""
        self.unfinished.remove(site)
        doubt = f"processor {self.names[site]} {how}, and may or may not have taken this message"
        sure = heard_out or site not in self._progress
        if not sure:
            self._progress[site] = {}
        self.part_from(site, True, None if sure else ProcessorLost(doubt))

    def _left_by(self, site: int, route: int) -> Leftovers:
        if site in self._leftovers:
            return self._leftovers[site][route]
        progress = self._progress[site].get(route) if site in self._progress else 0
        return Leftovers(progress, dropped=self._dropped.get(route, {}))

    def _restore(self) -> None:
        while self.wiring.routes:
            state = next(iter(self.wiring.routes))
            route, handles = self.wiring.routes.pop(state), list(self.wiring.handles[state])
            left = {
                site: self._left_by(site, route.number) for site in (route.home, *route.guests())
            }
            left[HOST_SITE] = self.leftovers(state, route)
            restore(
                self, state, route, handles, left, self.names, self._initial.pop(route.number, [])
            )


async def _carry(helpers: Sequence[Helper], scope: trio.CancelScope) -> None:
    with scope:
        async with trio.open_nursery() as nursery:
            for helper in helpers:
                nursery.start_soon(helper, name="<link>")
