"""A processor's side of a PLACED PAR: take a job, run it, report."""

import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import attrs
import trio

from .._channel import end_on
from .._copying.definitions import REGISTRY, Registry
from .._core.channel import Side, State
from .._core.ends import End
from .._core.failures import CALLERS_FAILURES
from .._core.identity import PLACE, Place
from .._core.marks import Role, declare
from .._diagnosis.watchdog import Participant, Watchdog
from .._links import frames
from .._links.broker import ChannelBroker
from .._links.causes import Gate
from .._links.claims import SCOPES, ClaimScope
from .._links.downlink import Downlink
from .._links.frames import Frame
from .._links.link import Link
from .._links.uplink import ELSEWHERE, Uplink
from .._tracing.trace import Trace
from . import notices
from .cleanup import cut_short
from .inherited.forwarding import Forwarder, flush_output
from .interrupter import Interrupter
from .main_thread import Lease, job_thread
from .mobile import estate
from .mobile.passports import DIRECTORY, Directory, state_from
from .notices import Assignment, Counts
from .processor import call_of
from .progress import ProgressTeller
from .site import Leftovers, Site
from .wiring import BUFFER_SERVER, HOST_SITE, Blueprint, Route, unpack_call

declare(__name__, Role.MACHINERY)  # a processor's function is called from here


class Worker(Site, Participant):
    def __init__(self, number: int, *, in_caller: bool = False) -> None:
        super().__init__(number, None if in_caller else Registry())
        self._in_caller = in_caller  # if so, the caller's traces record its messages directly
        self._job: Assignment | None = None
        self._news = trio.lowlevel.ParkingLot()
        self.loans.routes.directory, self.loans.on_settled = Directory(), self._news.unpark_all
        self._early: list[tuple[int, Frame]] | None = []  # frames that came before the job
        self._scope = trio.CancelScope()
        self._channels: list[tuple[State, Route]] = []
        self._counts: Counts | None = None  # when it was last quiescent
        self._told: Counts | None = None
        self._received = 0  # frames, when `has_moved` last counted
        self._handles: dict[int, dict[int, End]] = {}  # by route and number
        self._abandoned = self._suspects = False
        self._cancel: notices.Cancel | None = None
        self._callers_failures: list[str] = []
        self.reported = False
        self.cancelled = False  # before it had reported
        self.wait_for_room: Callable[[], None] = lambda: None  # the backend's, after output
        self.interrupter = Interrupter(
            self._scope,
            lambda knows: self._announce(notices.Noticed(knows)),
            lambda: self.carrier.poll(),
        )
        self._running = False  # the job
        self._call: Any = None  # kept, or the garbage collector might close its files unflushed
        self._stream_links: list[Link] = []
        self._teller = ProgressTeller(self._streams, self._tell)
        self._gate = Gate(self.links, super().deliver) if number == BUFFER_SERVER else None
        self._recalling = False

    def deliver(self, source: int, frame: Frame) -> None:
        # Until the job is loaded, queue link frames so that they stay in order.
        if self._early is not None:
            self.handle(source, frame)
        elif self._gate is None:
            super().deliver(source, frame)
        else:
            self._gate.deliver(source, frame)
            if self._recalling:
                self._news.unpark_all()

    def handle(self, source: int, frame: Frame) -> None:
        if isinstance(frame, Assignment):
            self._job, self.names = frame, frame.names
            self._news.unpark()
            if self.number == BUFFER_SERVER and not self.carrier.real:
                self._load(frame, "")  # a _nowait may need its answer before its task has run
        elif isinstance(frame, notices.Cancel):
            self.overhear(frame)
            self._counts = self._told = None  # the host forgets them
            if self._cancel is None:
                self._cancel = frame
                self._pass_cancel_on()
                self._scope.cancel()
                if self.carrier.real:
                    self.interrupter.hear_cancel()
                self._send_awake()
            elif source == HOST_SITE and self.carrier.real:
                # A peer's Cancel came first. The host only now starts its countdown, so repeat
                # `Noticed`.
                self.interrupter.tell_again()
        elif isinstance(frame, notices.Abandon):
            self._abandon()
        elif isinstance(frame, notices.Describe):
            trio.lowlevel.spawn_system_task(self._describe, name="<describe>")
        elif self._early is not None:
            self._early.append((source, frame))
        elif isinstance(frame, notices.Finish):
            for peer in frame.lost:
                self.disconnect(peer, lost=True)
            self.loans.borrower.finish()
            self._news.unpark_all()
        elif not isinstance(frame, notices.Suspect):
            super().handle(source, frame)
        elif not self._suspects:
            self._suspects = True
            self.spread_cancel(frame.cancel, self._peers())
            self.suspect_processors()

    def _peers(self) -> set[int]:
        return {link.peer for link in self.links.values() if not link.alone}

    def _pass_cancel_on(self) -> None:
        if self._cancel is not None and self.number != BUFFER_SERVER:
            self.spread_cancel(self._cancel, self._peers())

    def overhear(self, cancel: notices.Cancel) -> None:
        """Another thread may call this, while the loop is too busy to handle *cancel*."""
        self._callers_failures[:] = filter(None, [cancel.because])
        if self.carrier.real and self.number != BUFFER_SERVER:
            self.interrupter.start()

    async def serve(self, function: Callable[..., Awaitable[Any]] | None = None) -> None:
        """Run the job, with *function* in place of the packed one if it is given."""
        while self._job is None:
            await self._news.park()
        job, name = self._job, self._job.names[self.number]
        PLACE.set(Place(name))
        DIRECTORY.set(self.loans.routes.directory)
        CALLERS_FAILURES.set(self._callers_failures)
        SCOPES.set(tuple(map(ClaimScope, job.claims)))
        self._task = trio.lowlevel.current_task()
        self._task.name = job.process if self.number != BUFFER_SERVER else "<buffer server>"
        trace = Trace()
        if job.tracing and not self._in_caller:
            trace._start(origin=0.0)
        naming_ends = estate.naming_ends(self.loans)
        dumps = partial(self.copier.dumps, peer=HOST_SITE, special=naming_ends)
        value = error = leftovers = bequeathed = None
        try:
            aside = job.wants_main_thread and self.carrier.real
            lease = job_thread() if aside else nullcontext()
            watched = Watchdog.of_loop().including(self)
            with self._scope, watched, self.carrying(), lease as thread:
                self.interrupter.guard(thread)
                self._running = True
                try:
                    packed, args = self._call = self._load(job, name, thread)
                    result = await call_of(function or packed, args)
                finally:
                    self._running = False
                    self.interrupter.release()
                    self._announce(notices.Reporting())
                value = dumps(result, f"the result of {job.process} on processor {name}")
        except BaseException as failure:
            if trio.current_effective_deadline() == -math.inf:
                raise  # the host has given up on us
            if (own := self._without_interrupts(failure)) is not None:
                error = self.copier.dump_error(own, name, HOST_SITE, special=naming_ends)
        self.cancelled = self._scope.cancel_called or self.interrupter.has_interrupted
        await self._recall_leases()
        await self._linger(error)
        pickle = partial(dumps, what=f"a message left in a buffer on processor {name}")
        try:
            if self._early is None and not self._abandoned:
                leftovers = pickle(
                    {r.number: self.leftovers(state, r) for state, r in self._channels}
                )
        except TypeError as failure:
            error = error or self.copier.dump_error(failure, name, HOST_SITE)
        if self.loans.lender.bequests and not self._abandoned:
            bequeathed = pickle(estate.estate_of(self.loans, pickle))
        self._take_leave()
        if not self.carrier.real:  # free its copies in order, as the garbage collector would not
            self._call = None
        flush_output()  # once it has reported, it may be killed
        messages = [attrs.evolve(message, value=None) for message in trace.messages]
        self.notify(HOST_SITE, notices.Report(value, error, leftovers, messages, bequeathed))
        self.reported = True

    async def _recall_leases(self) -> None:
        """On the buffer server, recall all leases and wait, so that its buffers are up to date."""
        brokers = (ChannelBroker.of(state) for state, _ in self._channels if self._gate)
        given = [broker.grants for broker in brokers if broker and broker.grants]
        self._recalling = True
        for grants in given:
            grants.close()
        while not self._abandoned and any(one.out(False) or one.out(True) for one in given):
            await self._news.park()

    async def _linger(self, error: bytes | None) -> None:
        """Serve our loans until the placement ends."""
        loans = self.loans
        if self.carrier.real:
            loans.borrower.sweep()
        if loans.is_settled or self._abandoned:
            return
        flush_output()
        self._task.name = "<loans>"
        self.notify(HOST_SITE, notices.Lingering(error))
        with Watchdog.of_loop().including(self):
            while not (self._abandoned or (loans.borrower.finishing and loans.is_settled)):
                await self._news.park()

    def _without_interrupts(self, failure: BaseException) -> BaseException | None:
        """Remove from *failure* what our interrupt caused, since that counts as cancellation."""
        if not self.interrupter.has_interrupted:
            return failure
        if self._early is not None:  # an interrupted import may raise any error
            return None
        exits = KeyboardInterrupt, SystemExit
        if isinstance(failure, BaseExceptionGroup):
            return failure.split(exits)[1]
        return None if isinstance(failure, exits) else failure

    def cut_short(self) -> bool:
        """End the job's clean-up, since we cannot be killed. False if it has ended already."""
        if self._running:
            cut_short(self._task, self._scope)
        self._scope.cancel()
        return self._running

    def _load(self, job: Assignment, name: str, thread: Lease | None = None) -> Any:
        """Return the function and its arguments. They are unpickled on *thread*, if given."""
        REGISTRY.set(self.copier.registry)
        call = trio.sleep_forever, ()  # all that the buffer server does is to answer
        if self._early is None or self._abandoned:
            return call
        # Announce our start, then check for Cancel. The host cancels, then checks for starts,
        # so it waits for us, or we never start.
        self._announce(notices.Loading())
        starts = self._may_start()
        with ExitStack() as loading:
            if job.settings is not None and not self._in_caller:
                job.settings[0].apply()
                self.copier.registry.stand_for_the_script()
                loading.enter_context(
                    Forwarder(name, self.copier, self._forward).loading(job.settings[1])
                )
            self._build_channels(job)
            if starts and self.number != BUFFER_SERVER:
                what = f"{job.process} for processor {name}"
                unpack = partial(unpack_call, self.copier, job.call, self._handles, what)
                call = unpack() if thread is None else thread.call_now(unpack)
                if not (starts := self._may_start()):  # its imports took time
                    call = trio.sleep_forever, ()
        for site, tokens in job.known.items():
            self.copier.known[site].update(tokens)
            self.copier.known[HOST_SITE].update(tokens)
        self._stream_links = [link for link in self.links.values() if link.streams]
        if starts or self.number == BUFFER_SERVER:
            self._tell(notices.Started(self._streams()))
        self._pass_cancel_on()
        early, self._early = self._early or [], None
        for source, frame in early:
            self.deliver(source, frame)
        if self._scope.cancel_called:
            self._send_awake()
        return call

    def _may_start(self) -> bool:
        self.carrier.poll()
        cancelled = self._scope.cancel_called or self.interrupter.has_interrupted
        return not (self.carrier.real and cancelled)

    def forget(self) -> None:
        """Let go of the job and of its definitions, so that they can be freed."""
        self._call = None
        self._channels.clear()
        self._handles.clear()
        self._stream_links.clear()
        self.copier.forget()

    @property
    def loaded(self) -> bool:
        return self._early is None

    def sides(self) -> Iterator[Side]:
        yield from (side for link in self.links.values() for side in link.state.sides)
        yield from self.loans.sides()

    def has_moved(self) -> bool:
        before = self._received
        self._received = sum(link.received_frames for link in self.links.values())
        self._received += self.loans.routes.received.total()
        return self._received != before

    def tell_quiescent(self) -> bool:
        """Tell the host we are quiescent once two checks in a row agree, to skip brief pauses."""
        counts = self.counts()
        before, self._counts = self._counts, counts
        if counts == before and counts != self._told:
            self._told = counts
            self.carrier.transmit(HOST_SITE, notices.Quiescent(counts))
        return counts == before

    async def _describe(self) -> None:
        found = await Watchdog.of_loop().snapshots(self._task)
        self.carrier.transmit(HOST_SITE, notices.Description(found))

    def _forward(self, kind: str, data: bytes) -> None:
        self.carrier.transmit(HOST_SITE, notices.Output(kind, data))
        self.wait_for_room()

    def _build_channels(self, job: Assignment) -> None:
        blueprints: list[Blueprint] = self.copier.loads(job.blueprints)
        for plan in blueprints:
            state, route = state_from(plan.pattern, self._in_caller), plan.route
            for side in state.sides:
                side.closed, side.failure = plan.closed[side.writes], plan.failures[side.writes]
            handles = self._handles[route.number] = {
                n: end_on(state.sides[route.handles[n][0]], plan.handles[n])
                for n in route.handles_at(self.number)
            }
            for number, end in handles.items():
                self.loans.routes.directory.add(plan.tokens[number], end)
            self._channels.append((state, route))
        buffers = self.loads(job.buffers, HOST_SITE)
        for plan, (state, route) in zip(blueprints, self._channels, strict=True):
            state.buffer.extend(buffers.get(route.number, [ELSEWHERE] * plan.fill))
            self.connect(state, route, self._handles[route.number], job.names, plan.open)
            # The caller will repeat its claims to a new home, but another guest could be quicker.
            for writes, keys in enumerate(plan.claims if self.number == route.home else ()):
                for key in keys:
                    claim = frames.Claim(route.number, bool(writes), key)
                    self.links[HOST_SITE, route.number].handle(claim)
            if broker := ChannelBroker.of(state):
                broker.retire()  # if both its ends are here

    def _tell(self, notice: frames.Notice) -> None:
        if not self._abandoned:
            self.carrier.transmit(HOST_SITE, notice)

    def _announce(self, notice: frames.Notice) -> None:
        if self.carrier.real:
            self._tell(notice)

    def moved(self) -> None:
        if self.carrier.real:
            self._teller.moved()

    def closed(self, route: int, end: object) -> None:
        for number, given in self._handles[route].items() if self.carrier.real else ():
            if given is end:
                self._tell(notices.Closed(route, number, given._closed or ""))

    def _streams(self) -> dict[int, int]:
        """Each stream's progress by route, except relayed ones, whose counts here may be stale."""
        return {
            link.route: link.progress()
            for link in self._stream_links
            if (broker := ChannelBroker.of(link.state))
            and sum(one.streams for one in broker.links()) == 1
        }

    def _send_awake(self) -> None:
        for link in list(self.links.values()):
            if isinstance(link, Uplink) and not link.streams:
                link.send(frames.Awake(link.route))

    def _abandon(self) -> None:
        """Stop the job and drop our links and buffers: the host has taken its channels back."""
        self._abandoned = True
        self._news.unpark_all()
        self.interrupter.start(0)
        self.interrupter.look()
        self.cut_short()
        for peer in {link.peer for link in self.links.values()}:
            self.disconnect(peer)
        for state, _ in self._channels:
            state.buffer.clear()
        self._take_leave()

    def leftovers(self, state: State, route: Route) -> Leftovers:
        left, given = super().leftovers(state, route), self._handles[route.number]
        if route.spread and self.number != BUFFER_SERVER:
            left.clones = [self._clones(side, route.number) for side in state.sides]
        left.dropped = {n: end._closed for n, end in given.items() if end._closed}
        return left

    def _clones(self, side: Side, route: int) -> int:
        given = self._handles[route].values()
        return side.handles - sum(end._side is side and not end._closed for end in given)

    def _take_leave(self) -> None:
        """Leave every link without closing ends, since the caller has its own copy of each."""
        for link in self.links.values():
            if isinstance(link, Downlink):
                link.tell_taken()
            elif link.handles:
                for side in link.state.sides:
                    if side.handles and not self._clones(side, link.route):
                        link.send(frames.Release(link.route, side.writes))
            link.alone = True
        for peer in sorted({link.peer for link in self.links.values()} - {HOST_SITE}):
            self.carrier.transmit(peer, notices.Gone(lost=False))
        self.links.clear()
