"""The caller's side of a PLACED PAR: hand out the assignments, and see them all ended.

The host knows each processor to be in one of these states. One that has ends on loan, or has lent
some, is LINGERING from the end of its job until it reports; see `mobile`.

                 it has sent a frame,                 its `Report` comes
                 or is sure to run
    LAUNCHED -------------------------> EXPECTED -------------------------> REPORTED
        |                                  |
        +----------------------------------+------------------------------> ABANDONED
                 it has died, or was cancelled and did not report in time

`supervise` goes through these steps in order, however the placement ends.

1. Wait until every processor has reported, one has failed, or the caller is cancelled.
2. Cancel those that are left. One that is EXPECTED is waited for, as its `Countdown` says. One
   that is only LAUNCHED has touched no channel, and is not.
3. Have the backend stop any that have still not reported, and abandon them.
4. Tell those that are LINGERING to finish. Then do both to the buffer server, which goes last
   since the others and the caller may use it meanwhile.
5. Give the caller its channels back (see `restoring`), and wait for the processors to exit.

Frames are carried under a shield until the end of step 5, so no cancellation loses one.
"""

import enum
import math
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import attrs
import trio

from .._core.channel import RaiseError, Sent
from .._core.failures import failure_around, failure_nearby, without_echoes
from .._core.par import lone_exit, name_of
from .._diagnosis.handlers import guard_handlers
from .._diagnosis.interrupts import on_second_ctrl_c
from .._diagnosis.watchdog import Watchdog
from .._links.claims import claims_of_task
from .._links.frames import Frame
from .._links.phases import BarrierState
from .._tracing.trace import ACTIVE
from . import notices
from .grace import Countdown, warn_cut_short
from .inherited.forwarding import Listener, OutputSettings, flush_output
from .inherited.settings import InheritedSettings
from .mobile.estate import Heir, preview
from .notices import Assignment, Report
from .processor import OnLost, Processor, ProcessorLost
from .quiescence import Exiting, Quiescence
from .restoring import restore
from .site import Leftovers, Site
from .wiring import BUFFER_SERVER, HOST_SITE, Wiring

Helper = Callable[[], Awaitable[None]]
_SILENT = "was cancelled and did not answer"
_BUFFER_SERVER_GRACE = 10.0  # seconds
_BUFFER_SERVER_HASTE = 0.5  # seconds that the buffer server gets after a second Ctrl-C


class _Stage(enum.Enum):
    LAUNCHED, EXPECTED, LINGERING, REPORTED, ABANDONED = range(5)


@attrs.define
class _Remote:
    """What the host knows of one processor."""

    stage: _Stage = _Stage.LAUNCHED
    process: str = ""  # its name in reports
    countdown: Countdown | None = None  # once it is cancelled
    reporting: bool = False
    error: BaseException | None = None
    progress: Mapping[int, int] | None = None  # of its streams; None until it has started
    leftovers: dict[int, Leftovers] | None = None  # by route, if it has reported them

    @property
    def finished(self) -> bool:
        return self.stage in (_Stage.REPORTED, _Stage.ABANDONED)

    def left_on(self, route: int, dropped: Mapping[int, str]) -> Leftovers:
        if self.leftovers is not None:
            return self.leftovers[route]
        return Leftovers(0 if self.progress is None else self.progress.get(route), dropped=dropped)


class Host(Site):
    def __init__(self, names: Sequence[str], grace: float, on_lost: OnLost | None) -> None:
        super().__init__(HOST_SITE)
        self._grace, self._on_lost = grace, on_lost
        self.names: dict[int, str] = dict(enumerate(names))
        self.wiring = Wiring(self.names, self.copier)
        self.loans.lender.waiting = []
        self._estates: dict[int, Report] = {}  # these reports are loaded together, at the end
        self._remotes = {site: _Remote() for site in self.workers}
        self.results: list[Any] = [None] * len(self._remotes)
        self.errors: list[BaseException] = []
        self._jobs: dict[int, Assignment] = {}  # until they are sent
        self._dropped: dict[int, dict[int, str]] = {}  # as in `Leftovers`, by route
        self._initial: dict[int, list[Sent]] = {}  # what each route's buffer held
        self._cancelling = False  # from step 2 on
        self._interruption: BaseException | None = None  # the caller's cancellation or Ctrl-C
        self._hurry: str | None = None  # why nobody is waited for any longer
        self._stopping = ExitStack()
        self._cut_short: dict[int, str] = {}  # by site, why its clean-up was cut short
        self.running: set[int] = set()  # those with an OS process of their own, until it ends
        #: The backend's. It interrupts sites that may be computing, and so not reading frames.
        self.interrupt: Callable[[int], None] = lambda _: None
        self._sleeper: trio.lowlevel.Task | None = None  # in step 1
        self._changed = trio.lowlevel.ParkingLot()  # where the host waits after step 1
        self._traces = ACTIVE.get()
        self.quiescence = Quiescence(self, self.wiring, lambda: self.unfinished, self._give_up)
        self.want_main_thread: set[int] = set()  # their trio loops must leave it free
        self.listener = Listener(self.copier)

    @property
    def unfinished(self) -> set[int]:
        return {site for site, remote in self._remotes.items() if not remote.finished}

    @property
    def _lingering(self) -> set[int]:
        return {site for site, remote in self._remotes.items() if remote.stage is _Stage.LINGERING}

    @property
    def _working(self) -> set[int]:
        return self.unfinished - self._lingering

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
            self.names[BUFFER_SERVER], self._remotes[BUFFER_SERVER] = "(shared buffers)", _Remote()
            calls[BUFFER_SERVER] = "<buffer server>", b""
        self.loans.borrower.origins |= {
            state: route.number for state, route in self.wiring.routes.items()
        }
        known = {site: frozenset(tokens) for site, tokens in self.copier.known.items() if tokens}
        claims = claims_of_task(trio.lowlevel.current_task())
        for site, (name, call) in calls.items():
            self._remotes[site].process = f"{name} on {self.names[site]}"
            what = f"a protocol or buffered message for processor {self.names[site]}"
            pack = partial(self.copier.dumps, what=what, joins=True)
            channels = (
                pack(self.wiring.blueprints(site)),
                self.loans.lender.dumps(site, pack, self.wiring.buffers(site)),
            )
            aside = site in self.want_main_thread
            self._jobs[site] = Assignment(
                self.names, name, *channels, call, bool(self._traces), known, claims, aside
            )

    def send_settings(
        self, environment: Mapping[str, str], thread_limits: Mapping[str, str]
    ) -> None:
        """For processors in other OS processes, which began with *environment*."""
        flush_output()  # what we have printed comes before what they print
        settings = (
            InheritedSettings.of_caller(environment, thread_limits),
            OutputSettings.of_caller(),
        )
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
    async def supervise(self, helpers: Sequence[Helper]) -> None:
        """Wait for every processor, while the backend's *helpers* carry the frames.

        If one fails or we are cancelled, cancel the rest, and wait for them to clean up.
        No checkpoint may come between `plan` and this, or the channels could change.
        """
        guard_handlers()  # the program may have installed one since its run began
        with self.copier.running(), self.carrying():
            await self._supervise(helpers)

    async def _supervise(self, helpers: Sequence[Helper]) -> None:
        while self._jobs:
            site = next(iter(self._jobs))
            self.carrier.transmit(site, self._jobs.pop(site))
        for state, route in self.wiring.routes.items():
            handles = dict(enumerate(self.wiring.handles[state]))
            if route.home != HOST_SITE:
                self._initial[route.number] = list(state.buffer)
            self.connect(state, route, handles, self.names)
        self.loans.lender.begin()
        carrying = trio.CancelScope(shield=True)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_carry, helpers, carrying, name="<links>")
                try:
                    with Watchdog.of_loop().including(self.quiescence):
                        await self._until_over()
                except (trio.Cancelled, KeyboardInterrupt) as reason:
                    self._interruption = reason
                finally:
                    try:
                        await self._wind_up()
                    finally:
                        carrying.cancel()
                    nursery.cancel_scope.shield = True  # so that leaving it raises nothing
        finally:
            self.listener.finish()
            for site in sorted(self.unfinished):
                self._abandon(site, _SILENT, drained=False)
            self._restore()
        for site, why in sorted(self._cut_short.items()):
            try:
                warn_cut_short(self.names[site], why)
            except RuntimeWarning as error:  # the filters have made an error of it
                self.errors.append(error)
        interruption, self._interruption = self._interruption, None
        # Raise an error rather than a cancellation, which the error may well have caused.
        if self.errors and not isinstance(interruption, KeyboardInterrupt):
            group = without_echoes(BaseExceptionGroup("processors failed", self.errors))
            raise lone_exit(group) or group
        if interruption is not None:
            raise interruption

    def _is_over(self) -> bool:
        return bool(self.errors) or not self._working - {BUFFER_SERVER}

    async def _until_over(self) -> None:
        """Step 1. If cancelled, send `Cancel` before any local process can close an end."""
        task = trio.lowlevel.current_task()

        def abort(raise_cancel: RaiseError) -> trio.lowlevel.Abort:
            self._sleeper = None
            try:
                raise_cancel()
            except BaseException as reason:
                self._tell_cancel(failure_around(task, [reason]))
            return trio.lowlevel.Abort.SUCCEEDED

        if not self._is_over():
            self._sleeper = task
            await trio.lowlevel.wait_task_rescheduled(abort)

    def _note_change(self) -> None:
        self._changed.unpark()
        if self._sleeper is not None and self._is_over():
            trio.lowlevel.reschedule(self._sleeper)
            self._sleeper = None

    def _tell_cancel(self, because: str | None) -> None:
        self._cancelling = True
        self.spread_cancel(notices.Cancel(because), self.unfinished)

    async def _wind_up(self) -> None:
        """Steps 2 to 5."""
        watchdog = Watchdog.of_loop()
        with self._stopping:
            with watchdog.including(self.quiescence) if self.carrier.real else ExitStack():
                await self._cancel(self._working - {BUFFER_SERVER})
            with watchdog.including(Exiting()):
                await self._finish_loans()
            with watchdog.including(self.quiescence) if self.carrier.real else ExitStack():
                if BUFFER_SERVER in self.unfinished:
                    self.expect(BUFFER_SERVER)  # it may have the only copy of messages
                    await self._cancel({BUFFER_SERVER})
            with watchdog.including(Exiting()):
                await self._finish_loans()
                if self.running:
                    self._restore()
                while self.running:
                    if self._interruption is not None:
                        self._count_down(self.running)
                    await self._wait_for(self.running, shield=self._interruption is not None)

    async def _cancel(self, sites: set[int]) -> None:
        self._cancelling = True
        if not sites:
            return
        self._count_down(sites)
        if BUFFER_SERVER in sites:
            self.carrier.transmit(BUFFER_SERVER, notices.Cancel())
        else:
            self.suspect_processors()
            self._tell_cancel(failure_nearby([*self.errors, self._interruption]))
        self.carrier.poll()
        while expected := {site for site in sites if self._remotes[site].stage is _Stage.EXPECTED}:
            await self._wait_for(expected | (self.running - self.unfinished), shield=True)
        await self._stop(sites & self._working)

    async def _finish_loans(self) -> None:
        self.loans.borrower.finish()
        lost = [site for site, one in self._remotes.items() if one.stage is _Stage.ABANDONED]
        for site in sorted(self.unfinished) if self._lingering else ():
            self.carrier.transmit(site, notices.Finish(lost))
        while lingering := self._lingering:
            self._count_down(lingering)
            await self._wait_for(lingering | (self.running - self.unfinished), shield=True)

    def _now(self) -> float:
        """Real processors take real time, whichever clock trio has."""
        return time.monotonic() if self.carrier.real else trio.current_time()

    def _count_down(self, sites: Collection[int]) -> None:
        real, first = self.carrier.real, not any(one.countdown for one in self._remotes.values())
        if real and first:
            cancelled = self._interruption is not None
            self._stopping.enter_context(on_second_ctrl_c(self._on_second_ctrl_c, cancelled))
        now = self._now()
        for site in sites:
            if self._remotes[site].stage is _Stage.LINGERING:  # only a second Ctrl-C ends it
                self._remotes[site].countdown = Countdown(now, math.inf, None)
            elif self._remotes[site].countdown is None:
                server = site == BUFFER_SERVER  # which runs nobody's code
                grace = (_BUFFER_SERVER_GRACE if real else math.inf) if server else self._grace
                self._remotes[site].countdown = Countdown(
                    now, grace, now if real and not server else None
                )

    def _on_second_ctrl_c(self) -> None:
        self._hurry = "Ctrl-C was pressed twice"
        self._changed.unpark()

    def _give_up(self) -> None:
        if self._cancelling:
            self._hurry = "its clean-up was deadlocked"
            self._changed.unpark()

    async def _wait_for(self, sites: Collection[int], shield: bool) -> None:
        """Interrupt or stop those of *sites* whose time has come, or else wait for some news."""
        now, times, late = self._now(), [math.inf], {}
        for site in sorted(sites):
            remote = self._remotes[site]
            if (countdown := remote.countdown) is None:
                continue
            if (due := countdown.interrupt_at) is not None and now >= due:
                countdown.interrupted = True
                self.interrupt(site)
            limit, why = countdown.limit(remote.reporting)
            if self._hurry is not None:
                limit = countdown.began + _BUFFER_SERVER_HASTE * (site == BUFFER_SERVER)
                why = self._hurry
            times += [limit, countdown.interrupt_at or math.inf]
            if now >= limit:
                late[site] = why
        try:
            if late:
                await self._stop_early(late)
            else:
                deadline = min(times) + (trio.current_time() - now if self.carrier.real else 0)
                with trio.CancelScope(deadline=deadline, shield=shield):
                    await self._changed.park()
        except (trio.Cancelled, KeyboardInterrupt) as reason:
            if shield and isinstance(reason, trio.Cancelled):  # our own clean-up is cut short
                raise
            self._interruption = reason

    async def _stop_early(self, reasons: Mapping[int, str]) -> None:
        for site, why in reasons.items():
            remote = self._remotes[site]
            if not self.carrier.real:  # it is a task, and will go on to report
                remote.countdown = None
                if self.quiescence.nearby[site].cut_short():
                    self._cut_short[site] = why
            elif remote.progress is not None and site != BUFFER_SERVER:  # it had begun
                self._cut_short[site] = why
        if self.carrier.real:
            await self._stop(set(reasons))

    async def _stop(self, sites: set[int]) -> None:
        if sites:
            with trio.CancelScope(shield=True):
                in_doubt = await self.carrier.stop(sorted(sites))
            self.running -= sites
            for site in sorted(sites & self.unfinished):
                self._abandon(site, _SILENT, drained=site not in in_doubt)

    def expect(self, site: int) -> None:
        """*site* is sure to run its job, so it must be waited for."""
        if self._remotes[site].stage is _Stage.LAUNCHED:
            self._remotes[site].stage = _Stage.EXPECTED

    def handle(self, source: int, frame: Frame) -> None:
        if isinstance(frame, notices.StreamCounts):
            self.expect(source)
            if not self._remotes[source].finished:
                self._remotes[source].progress = frame.streams
        elif isinstance(frame, notices.Closed):
            self._dropped.setdefault(frame.route, {})[frame.handle] = frame.how
        elif isinstance(frame, notices.Loading):
            self.expect(source)
        elif isinstance(frame, notices.Noticed):
            self._noticed(source, frame.knows)
        elif isinstance(frame, notices.Reporting):
            self._remotes[source].reporting = True
        elif isinstance(frame, notices.Lingering):
            self._lingers(source, frame.error)
        elif isinstance(frame, Report):
            self._finished(source, frame)
        elif isinstance(frame, notices.Quiescent | notices.Description):
            self.quiescence.handle(source, frame)
        elif isinstance(frame, notices.Output):
            self.listener.handle(source, frame.kind, frame.data)
        else:
            super().handle(source, frame)

    def _noticed(self, site: int, knows: bool = True) -> None:
        if self.carrier.real and (countdown := self._remotes[site].countdown) is not None:
            countdown.unaware_since, countdown.interrupted = None if knows else self._now(), False
            self.quiescence.forget(site)
            self._changed.unpark()  # to set our timer anew

    def _lingers(self, site: int, error: bytes | None) -> None:
        if not (remote := self._remotes[site]).finished:
            remote.stage, remote.reporting = _Stage.LINGERING, False
            self._load(site, Report(None, error, None, []), partial(preview, self.copier))
            self._blame(site)
            self._note_change()

    def _blame(self, site: int) -> None:
        """Record *site* as the user of the ends that it left open, for deadlock reports."""
        for state, route in self.wiring.routes.items():
            for end, (writes, sites) in zip(self.wiring.handles[state], route.handles, strict=True):
                if site in sites and end._closed is None and type(state) is not BarrierState:
                    state.sides[writes].user = self._remotes[site].process

    def _load(self, site: int, report: Report, loads: Callable[[bytes], Any]) -> None:
        try:
            if report.leftovers is not None:
                self._remotes[site].leftovers = loads(report.leftovers)
            if report.error is not None:
                self._failed(self._remotes[site], loads(report.error))
            elif report.value is not None and site != BUFFER_SERVER:
                self.results[site - 1] = loads(report.value)
        except Exception as error:
            error.add_note(f"while unpickling the result of processor {self.names[site]}")
            self.errors.append(error)

    def _finished(self, site: int, report: Report) -> None:
        if (remote := self._remotes[site]).finished:  # we have given it up
            return
        # Stay linked to a buffer server that reports last: our pending operations continue in the
        # restored channels.
        if self.unfinished != {BUFFER_SERVER}:
            self.disconnect(site)
        self._blame(site)
        for trace in self._traces if report.messages else ():
            trace._merge(report.messages)
        if report.estate is not None:
            self._estates[site], report = report, Report(None, report.error, None, [])
        self._load(site, report, partial(preview, self.copier))
        remote.stage, remote.reporting = _Stage.REPORTED, False
        self._noticed(site)
        if self.loans.borrower.finishing and not self.unfinished:
            self._restore()
        self._note_change()

    def _failed(self, remote: _Remote, error: BaseException) -> None:
        earlier, remote.error = remote.error, error
        if earlier is not None:  # replace the copy that was loaded with stand-ins for its ends
            self.errors[:] = [error if one is earlier else one for one in self.errors]
            return
        # Processors are cancelled one by one, so a late one may see an early one close its ends.
        echoes = (trio.EndOfChannel, trio.BrokenResourceError, trio.ClosedResourceError)
        if not (self._cancelling and BaseExceptionGroup("", [error]).split(echoes)[1] is None):
            self.errors.append(error)

    def lost(self, site: int, how: str, clean: bool = False, remains: bytes = b"") -> None:
        """Its OS process has ended, and its last frames have been delivered.

        Even one that has reported may have had files to write, and frames for other processors.
        """
        self.running.discard(site)
        if site in self.unfinished:
            self._abandon(site, how, drained=False)
            clean = False
        if not clean:
            error = ProcessorLost(f"processor {self.names[site]} {how}")
            if self._on_lost is None:
                self.errors.append(error)
            else:
                self._on_lost(site - 1, error, remains)
        self._note_change()

    def _abandon(self, site: int, how: str, drained: bool) -> None:
        """Give up on *site*'s report. Unless its frames are *drained*, its counts are in doubt."""
        remote = self._remotes[site]
        remote.stage, doubt = _Stage.ABANDONED, None
        if not drained and remote.progress is not None:
            remote.progress = {}
            doubt = ProcessorLost(
                f"processor {self.names[site]} {how}, and may or may not have taken this message"
            )
        self.disconnect(site, True, doubt)

    def _restore(self) -> None:
        self.loans.borrower.finish()
        for site in self.workers:
            self.loans.disconnect(site, lost=False)
        reports, self._estates = self._estates, {}
        estates = []
        for site, report in reports.items():
            try:
                estates.append(self.copier.loads(report.estate or b""))
            except Exception as error:
                error.add_note(f"while unpickling the channels of processor {self.names[site]}")
                self.errors.append(error)
        placed = {route.number: state for state, route in self.wiring.routes.items()}
        heir = Heir(self.loans, self.copier, placed, estates)
        for site, report in reports.items():
            self._load(site, report, heir.loads)
        self._restore_placed()
        heir.settle()

    def _restore_placed(self) -> None:
        while self.wiring.routes:
            state = next(iter(self.wiring.routes))
            route, handles = self.wiring.routes.pop(state), list(self.wiring.handles[state])
            dropped = self._dropped.get(route.number, {})
            left = {
                site: self._remotes[site].left_on(route.number, dropped)
                for site in (route.home, *route.guests())
                if site != HOST_SITE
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
