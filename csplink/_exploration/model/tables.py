"""What is known of a network: each process's local states, and the steps between them.

Processes, channels, cancel scopes and shared variables have small whole numbers as *names*, and a
set of names is a bit mask. A channel owns four numbers in a row: its reading and writing *sides*,
and two that stand for its having messages and its having room. Only one who can reach
the reading side refers to the first of those. A scope owns two: the variable that code can read,
and its being cancelled.

A step begins when a process is woken, and ends at its next operation. Its table is a tree, since
the step may ask things on its way, such as what `choose` picks or whether a poll succeeds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import attrs

# What a guard does.
SEND, RECEIVE, ENDED, TIMER, CLAIM, SYNC = "send", "receive", "ended", "timer", "claim", "sync"
# What a local state waits for: one of its guards; its children; another's step, as in a lock's
# queue; only a cancellation; or nothing.
OFFER, JOIN, PARKED, ASLEEP, READY = "offer", "join", "parked", "asleep", "ready"
# What a step does on its way. The first four only ask, the last of them for a FAILURE.
CHOOSE, NOW, SCOPES, WHY = "choose", "now", "scopes", "why"
POLL, CLOSE, CLONE, RELEASE, RESIGN = "poll", "close", "clone", "release", "resign"
BREAK = "break"  # a close, by an error
ADMIT = "admit"  # it has received an end, which its processor may use from now on
CANCEL, FAIL, RETIME = "cancel", "fail", "retime"  # the last gives a scope a new deadline
BLAME = "blame"  # follows a FAIL whose error breaks the streams of those that it cancels
CANCELLING = CANCEL, FAIL, RETIME, BLAME
# The keys of a state's store are pairs of one of these and a name. Most are absent at first.
BUFFER, HANDLES, CLOSED, QUEUE, CLAIMED = "buffer", "handles", "closed", "queue", "claimed"
PARTIES, CANCEL_CALLED, DEADLINE = "parties", "cancel called", "deadline"
AWAY = "away"  # of a side that was given to a processor: all those that may use it
BEHIND = "behind"  # of a link's side: the scopes whose cancellation travels ahead of its close
FAILURE = "failure"  # of a side that is broken, or a nursery whose error breaks streams
LIMIT = "limit"  # in place of DEADLINE, for one that never fires early
RESULTS, ERRORS = "results", "errors"  # of a nursery's finished children
CLOCK, MESSAGES, FAILED = ("clock", 0), ("messages", 0), ("failed", 0)
CANCELLED = "cancelled"  # an outcome of waiting
DENIED = "denied"  # the answer to closing or cloning a handle that is closed
# Where a process stands. See `rules` for the difference between the middle two.
WOKEN, LAZY, QUEUED, BLOCKED = "woken", "lazy", "queued", "blocked"
# The real steps that an event stands for.
STEP, ARRIVE, TICK = "step", "arrive", "tick"
STAY = "stay"  # before a cycle: all that are LAZY, but for those that will move in it, queue

# Masks of a channel's numbers, from its name.
SIDES, HAS_MESSAGES, HAS_ROOM = 0b11, 0b100, 0b1000
LENDS = 1  # a role: it offers a link a message that has a variable in it. Nothing has the name 0

Key = tuple[str, int]
#: (STEP, name, picks, result, whether private), (ARRIVE, name, guards), (TICK, time, result) or
#: (STAY, the names that will move).
Move = tuple[Any, ...]
Chain = tuple[tuple[int, bool], ...]  # cancel scopes from the innermost, and which are shields
Shape = tuple[bool, tuple[Any, ...]]  # whether an ALT is prioritised; its guards' numbers or ALTs


class Refused(Exception):
    """The rules cannot express this network. The text is a clause that says why."""


@attrs.frozen(eq=False)
class Value:
    """A message, or a variable's content. Equal values are the same object."""

    number: int
    refs: int = 0  # what can be read through it
    logs: int = 0  # what can only be added to
    origin: str | None = None  # the processor that made it, if it is a link's mutable copy
    #: Only for a cell or a global: what can be read through it by code that only appends.
    beyond_log: int | None = None
    #: The sides that it takes across a link, of those that are ever AWAY.
    lends: tuple[int, ...] = ()


UNREAD = Value(-3)  # in place of a buffered message that nobody can take


@attrs.frozen(eq=False)
class ChannelSpec:
    name: int
    capacity: float = 0
    shared: bool = False
    late: bool = False  # it is a link, so a process may not yet know what is ready on it


class GuardSpec(NamedTuple):
    does: str
    channel: Any = None
    side: int = 0
    end: int | None = None  # the handle's name; None if the step has only just made it
    message: Value | None = None
    time: float = 0.0
    relative: bool = False


class Action(NamedTuple):
    kind: str
    subject: Any = None  # a number of options, a `Chain`, a `GuardSpec` or a scope
    error: Value | None = None


def is_lone_close(action: Action, step: Sequence[Action]) -> bool:
    """Whether it is a close, and all that its *step* does to its channel or to any scope."""
    if action.kind != CLOSE or any(other.kind in CANCELLING for other in step):
        return False
    channels = [other.subject.channel for other in step if type(other.subject) is GuardSpec]
    return channels.count(action.subject.channel) == 1


#: Why a process was woken, which is a guard's number or a word, and what it was given.
Outcome = tuple[Hashable, tuple[Value, ...]]


@attrs.define(eq=False)
class Local:
    """A state of one process, between two of its steps."""

    name: int
    value: Value
    waits: str
    guards: tuple[GuardSpec, ...] = ()
    shape: Shape | None = None  # None for a plain operation
    scopes: Chain = ()
    switches: int = 0  # of those, the ones round processors, which their couriers cancel
    nursery: int | None = None  # the scope of the one that it is in
    joins: int | None = None  # and of the one that it waits for
    claims: int = 0  # the sides whose claims cover it
    copies: int = 0  # the variables in the messages that it offers on links
    place: str = ""
    family: int = 0  # the pool from which objects that it creates are named
    watched: bool = True  # whether it is a fault for it to be stuck
    blocks: int = 0  # how many of `eventually` it is in
    steps: dict[Hashable, Branch] = attrs.field(factory=dict, init=False, repr=False)
    # Whether any step from here allocates names.
    makes: bool = attrs.field(default=False, init=False)
    processes: dict[Hashable, ProcessState] = attrs.field(factory=dict, init=False, repr=False)
    late: bool = attrs.field(init=False)
    timed: bool = attrs.field(init=False)
    ranked: bool = attrs.field(init=False)  # which guards are ready decides which it may take
    plain: bool = attrs.field(init=False)  # its operation is a send or a receive, in no ALT
    sides: int = attrs.field(init=False)
    channels: int = attrs.field(init=False)
    #: Its guards, without their messages.
    bare: tuple[GuardSpec, ...] = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        on_channels = [guard for guard in self.guards if guard.does != TIMER]
        self.late = any(guard.channel.late for guard in on_channels)
        self.timed = any(g.does == TIMER and g.time > -float("inf") for g in self.guards)
        self.ranked = len(self.guards) > 1 and _has_priority(self.shape)
        self.plain = self.shape is None and any(g.does in (SEND, RECEIVE) for g in self.guards)
        self.sides = sum({1 << guard.side for guard in on_channels})
        self.channels = sum({whole(guard.channel) for guard in on_channels})
        self.bare = tuple(guard._replace(message=None) for guard in self.guards)

    def process(self, phase: str, outcome: Outcome = (None, ()), began: float = 0) -> ProcessState:
        if (found := self.processes.get(key := (phase, outcome, began))) is None:
            values = [self.value, *outcome[1]]
            values += [guard.message for guard in self.guards if guard.message and phase != WOKEN]
            refs = logs = 0
            for value in values:
                refs, logs = refs | value.refs, logs | value.logs
            held = sum(3 << scope for scope, _ in self.scopes) | 1 << self.name
            roles = (self.channels if phase == QUEUED else 0) | child_of(self.nursery)
            roles |= joiner_of(self.joins) | (LENDS if self.copies and phase == LAZY else 0)
            found = ProcessState(
                self, self.name, phase, outcome, began, refs, logs, held | refs, roles
            )
            self.processes[key] = found
        return found


def _has_priority(shape: Any) -> bool:
    return type(shape) is tuple and (shape[0] or any(map(_has_priority, shape[1])))


def child_of(nursery: int | None) -> int:
    return 0 if nursery is None else 1 << nursery


def joiner_of(nursery: int | None) -> int:
    return 0 if nursery is None else 2 << nursery


def whole(channel: ChannelSpec) -> int:
    return int(0b1111 << channel.name)


@attrs.frozen(eq=False)
class ProcessState:
    local: Local
    name: int
    phase: str
    outcome: Outcome  # if it is WOKEN
    began: float  # when its timers started
    refs: int
    logs: int
    held: int  # every name that it keeps in use
    #: The channels on which it has queued, whose child or joiner it is, and whether it `LENDS`.
    roles: int


@attrs.frozen(cache_hash=True)
class Result:
    """Where a step ends, and what it has changed."""

    local: Local | None  # None if the process has ended
    value: Value | None = None  # what it leaves to its parent
    failed: bool = False
    writes: tuple[tuple[int, Value], ...] = ()
    born: tuple[int, ...] = ()  # the names that it has given out, and their mask
    fresh: int = 0
    sets: tuple[tuple[Key, Any], ...] = ()  # in the store
    deadlines: tuple[tuple[Key, float, bool], ...] = ()  # where, the time, and whether from now
    spawned: tuple[Local, ...] = ()
    woken: tuple[tuple[int, Value], ...] = ()
    #: Of its writes, those whose value an earlier run had left. Nobody may read such a variable
    #: before it is reset, so these alone do not make it one that is `Tables.written`.
    left_over: int = 0
    kept: int = 0  # how many of the `eventually` blocks that it was in it has not left
    reads_clock: bool = False
    #: The variables to read again, if a run is to find the objects that were born.
    reread: tuple[int, ...] = attrs.field(default=(), eq=False)


@attrs.define(eq=False)
class Branch:
    """A node of a step's tree: an action and what follows each answer, or else the result."""

    action: Action | None = None
    after: dict[Hashable, Branch] = attrs.Factory(dict)
    result: Any = None
    #: At a root, for the whole tree: the channels that it acts on, and the sides at which
    #: it can tell whether even a plain send or receive has queued.
    acts: int = 0
    peeks: int = 0


class Entry(NamedTuple):
    """One path through a tree."""

    local: Local
    root: Branch
    actions: tuple[Action, ...]
    reads: int
    appends: int  # the logs that it could add to, and that nobody was left to read
    result: Result


@attrs.define(eq=False)
class Tables:
    start: Local
    clock: Local = attrs.Factory(lambda: Local(0, Value(-1), READY))  # its steps are timeouts
    entries: list[Entry] = attrs.Factory(list)
    #: The variables that some step changes, the scopes that one cancels, and the unshared sides
    #: that two processes use at once.
    written: int = 0
    families: defaultdict[int, int] = attrs.Factory(lambda: defaultdict(int))


class Store(dict[Any, Any]):
    """A dict that will not change again. Equal ones are the same object."""

    __slots__ = ("reaches",)
    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]
    reaches: dict[Hashable, Any]  # what `World` has worked out from it


class GlobalState(NamedTuple):
    processes: tuple[ProcessState, ...]  # in order of name
    store: Store
    variables: Store  # one that is absent has the value with which the run began


@attrs.define(eq=False)
class Miss(Exception):
    """The tables lack a step of *process* in *state*, to which *moves* lead."""

    state: Any
    process: Any
    picks: tuple[int, ...] = ()
    moves: tuple[Move, ...] = ()
