"""A story: rounds of placement on the same channels, each ending in its own way.

A cancelled processor returns nothing, so every process appends what it does to one file, the log.
Each processor imports this module, so it imports neither pytest nor Hypothesis.
"""

import ast
import contextlib
import sys
import tempfile
import time
from collections import namedtuple
from pathlib import Path

import trio

from csplink import (
    ALT,
    PAR,
    PLACED_PAR,
    PRI_ALT,
    PROCESSOR,
    SKIP,
    TIMEOUT,
    Barrier,
    Channel,
    ProcessorLost,
)

if sys.platform == "win32":
    from windows import appender
else:
    appender = None

IN, OUT = "in", "out"
CALLER, OUTER, NESTED = 0, 1, 3  # sites: OUTER places NESTED, and site 2 stands beside OUTER
BEFORE_IT_STARTS = -1

# An end is (way, channel, handle). A shared channel has two handles each way, and others one.
Kind = namedtuple("Kind", "buffer shared whole")
Process = namedtuple("Process", "site program")
# The caller performs `prelude` alone. `ending` is None, ("cancel", ticks) or ("raise", ticks).
Round = namedtuple("Round", "prelude processes ending nested_cancel")
# At last the caller drains each channel, and closes all handles of the way `closing`.
Story = namedtuple("Story", "kinds parties rounds closing")
# `who` is (round, process), with None for the caller between placements and "site" for a site.
Entry = namedtuple("Entry", "time who event detail")
Pace = namedtuple("Pace", "tick patience")  # a tick in seconds, and patience in ticks
SIMULATED, REAL = Pace(1, 500), Pace(0.004, 30)
COMPUTING = 0.45  # seconds, which is past a cancelled processor's grace

ERRORS = (
    trio.EndOfChannel,
    trio.BrokenResourceError,
    trio.ClosedResourceError,
    trio.WouldBlock,
    ProcessorLost,
)


class Planned(Exception):
    """What the sibling raises."""


def handles(kinds, way, at):
    return [(way, at, handle) for handle in range(1 + kinds[at].shared)]


def ends_used(program):
    return sorted({end for _, ends, _ in program for end in ends})


class Actor:
    """Performs operations, each (verb, ends, ticks), and logs them."""

    def __init__(self, who, held, barrier, log, pace):
        self.who, self.held, self.barrier, self.log, self.pace = who, held, barrier, log, pace
        self.count = 0

    def note(self, event, detail=None):
        with open(self.log, "ab", buffering=0, opener=appender) as log:
            log.write(b"%a\n" % ((trio.current_time(), self.who, event, detail),))

    def end(self, end):
        held = self.held[end]
        if isinstance(held, Channel):
            return held.reader if end[0] == IN else held.writer
        return held

    async def sleep(self, ticks):
        await trio.sleep(ticks * self.pace.tick)

    def within(self, ticks):
        return trio.move_on_after(ticks * self.pace.tick)

    async def run(self, program):
        for operation in program:
            await self.perform(*operation)

    async def perform(self, verb, ends, ticks=None):
        """Return the name of the error, if the operation raised one."""
        try:
            match verb:
                case "sleep":
                    await self.sleep(ticks)
                case "compute":
                    time.sleep(COMPUTING)
                case "close":
                    self.note("close", ends[0])
                    self.end(ends[0]).close()
                case "claim":
                    await self._claim(ends, ticks)
                case "extended":
                    await self._extended(ends, ticks)
                case "do" | "sync" if ticks is not None:
                    with self.within(ticks):
                        await self._logged(verb, ends, None)
                case _:
                    await self._logged(verb, ends, ticks)
        except ERRORS as error:
            return type(error).__name__
        return None

    @contextlib.contextmanager
    def _attempt(self, verb, ends, ticks):
        self.count += 1
        message = (self.who, self.count)
        self.note("begin", (verb, ends, ticks, message))
        try:
            yield message
        except (*ERRORS, trio.Cancelled) as error:
            self.note("fail", type(error).__name__)
            raise

    async def _logged(self, verb, ends, ticks):
        with self._attempt(verb, ends, ticks) as message:
            index, value = await self._communicate(verb, ends, ticks, message)
        if verb == "sync":
            self.note("synced")
        elif index == len(ends):
            self.note("fail", "WouldBlock")
        elif ends[index][0] == IN:
            self.note("got", (ends[index], value))
        else:
            self.note("sent", (ends[index], message))

    async def _communicate(self, verb, ends, ticks, message):
        if verb == "sync":
            return 0, await self.barrier.sync()
        first, reads = self.end(ends[0]), ends[0][0] == IN
        if verb == "do":
            return 0, await (first.receive() if reads else first.send(message))
        if verb == "nowait":
            return 0, first.receive_nowait() if reads else first.send_nowait(message)
        guards = [self.end(end) if end[0] == IN else self.end(end).offer(message) for end in ends]
        guards += [] if ticks is None else [TIMEOUT(ticks * self.pace.tick) if ticks else SKIP]
        while True:
            choice = await (PRI_ALT if verb == "pri" else ALT)(*guards)
            if verb != "retry" or choice[0] < len(ends):
                return choice

    async def _claim(self, ends, ticks):
        async with contextlib.AsyncExitStack() as stack:
            with self._attempt("claim", ends, None):
                await stack.enter_async_context(self.end(ends[0]).claim())
            self.note("claimed", ends[0])
            stack.callback(self.note, "released", ends[0])
            await self.perform("do", ends)
            await self.sleep(ticks)
            await self.perform("do", ends)

    async def _extended(self, ends, ticks):
        async with contextlib.AsyncExitStack() as stack:
            with self._attempt("extended", ends, None):
                message = await stack.enter_async_context(self.end(ends[0]).extended())
            self.note("got", (ends[0], message))
            stack.callback(self.note, "let go", message)
            await self.sleep(ticks)


async def _place(clerk, processors, ending, backend):
    how, ticks = ending or (None, None)
    if how == "raise":
        processors = [*processors, PROCESSOR(_raise, max(ticks, 0) * clerk.pace.tick)]
    try:
        with clerk.within(max(ticks, 0)) if how == "cancel" else trio.CancelScope() as scope:
            if ending == ("cancel", BEFORE_IT_STARTS):
                scope.cancel()
            await PLACED_PAR(*processors, backend=backend)
    except* Planned:
        pass
    else:
        assert how != "raise", "a sibling's exception was lost"
    clerk.note("placed")


async def _raise(seconds):
    await trio.sleep(seconds)
    raise Planned


async def _site(clerk, site, jobs, nested=None):
    clerk.note("started", site)
    work = [_patiently(Actor(*actor), program) for actor, program in jobs]
    if nested:
        inner, ending, backend = nested
        work.append(_place(clerk, [PROCESSOR(_site, clerk, NESTED, inner)], ending, backend))
    await PAR(*work)


async def _patiently(actor, program):
    with actor.within(actor.pace.patience):
        await actor.run(program)


async def _round(number, round_, given, barrier, log, pace, backend):
    clerk, jobs = Actor((number, "site"), {}, None, log, pace), {site: [] for site in range(4)}
    for me, (site, program) in enumerate(round_.processes):
        held = {end: given[end] for end in ends_used(program)}
        syncs = any(verb == "sync" for verb, _, _ in program)
        jobs[site].append((((number, me), held, barrier if syncs else None, log, pace), program))
    nested = None
    if jobs[NESTED]:
        ending = None if round_.nested_cancel is None else ("cancel", round_.nested_cancel)
        nested = jobs[NESTED], ending, "local" if backend == "mpi" else backend  # ranks can't place
    processors = [PROCESSOR(_site, clerk, OUTER, jobs[OUTER], nested)]
    processors += [PROCESSOR(_site, clerk, 2, jobs[2])] if jobs[2] else []
    clerk.note("placing")
    async with trio.open_nursery() as nursery:
        for actor, program in jobs[CALLER]:
            nursery.start_soon(Actor(*actor).run, program)
        await _place(clerk, processors, round_.ending, backend)
        nursery.cancel_scope.deadline = trio.current_time() + pace.patience * pace.tick
    clerk.note("over")


async def _epilogue(story, caller):
    """Drain each channel and try each handle. Then close one way, and try the other."""
    await caller.perform("sync", [], 1)
    for at, kind in enumerate(story.kinds):
        for end in handles(story.kinds, OUT, at):
            await caller.perform("nowait", [end])
        for end in handles(story.kinds, IN, at):
            for _ in range(kind.buffer + 8):
                if await caller.perform("nowait", [end]) not in (None, "ProcessorLost"):
                    break
        caller.note("drained", at)
        for end in handles(story.kinds, story.closing, at):
            await caller.perform("close", [end])
        for end in handles(story.kinds, IN if story.closing == OUT else OUT, at):
            await caller.perform("nowait", [end])


async def play(story, backend, pace):
    """Return the log."""
    ends, given = {}, {}
    for at, kind in enumerate(story.kinds):
        channel = Channel(f"c{at}", buffer=kind.buffer, shared=kind.shared)
        for way, end in (IN, channel.reader), (OUT, channel.writer):
            ends[way, at, 0] = end
            given[way, at, 0] = channel if kind.whole else end
            if kind.shared:
                ends[way, at, 1] = given[way, at, 1] = end.clone()
    barrier = Barrier(story.parties)
    with tempfile.TemporaryDirectory() as folder:
        log = f"{folder}/log"
        for number, round_ in enumerate(story.rounds):
            await Actor((number, None), ends, barrier, log, pace).run(round_.prelude)
            await _round(number, round_, given, barrier, log, pace, backend)
        await _epilogue(story, Actor((len(story.rounds), None), ends, barrier, log, pace))
        return [Entry(*ast.literal_eval(line)) for line in Path(log).read_text().splitlines()]
