"""Which guards of an operation are ready. This repeats what the core does, on plain data."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .crowd import Crowd
from .tables import (
    AWAY,
    BEHIND,
    BUFFER,
    CANCEL_CALLED,
    CLAIM,
    CLAIMED,
    CLOCK,
    CLOSED,
    ENDED,
    FAILURE,
    HANDLES,
    PARTIES,
    QUEUE,
    QUEUED,
    SEND,
    SYNC,
    TIMER,
    WOKEN,
    GuardSpec,
    Local,
    ProcessState,
    Refused,
    Shape,
)

Store = Mapping[Any, Any]

# A guard is YES or NO, or it is OVER since its channel has ended. It is ALONE if it lacks only
# a partner. Or it is an error: its handle is SHUT, another process has TAKEN its place, or its
# channel has ended and is BROKEN.
BROKEN = "broken"
YES, NO, ALONE, OVER, SHUT, TAKEN = "yes", "no", "alone", "over", "shut", "taken"


class Look(NamedTuple):
    """What an operation would find if it began now."""

    error: str | None
    takes: tuple[int, ...] = ()  # the guards of which it may take any
    seeks: tuple[int, ...] = ()  # and those that it could take if a partner had queued
    alone: tuple[int, ...] = ()  # all those that lack only a partner
    waits: bool = False  # whether it may queue


def queue_of(guard: GuardSpec) -> tuple[str, int]:
    return QUEUE, guard.side + 2 * (guard.does == CLAIM)


def may_go(local: Local, side: int, store: Store) -> bool:
    return (CLAIMED, side) not in store or bool(local.claims >> side & 1)


def partner(name: int, guard: GuardSpec, store: Store, processes: Crowd) -> tuple[int, int] | None:
    """The first in the other side's queue that may go, and the number of its guard."""
    is_free = (CLAIMED, side := guard.side ^ 1) not in store
    for other, number in store.get((QUEUE, side), ()):
        if other != name and (is_free or may_go(processes[other].local, side, store)):
            return other, number
    return None


def deadline(process: ProcessState, guard: GuardSpec) -> float:
    return process.began + guard.time if guard.relative else guard.time


def has_room(guard: GuardSpec, store: Store) -> bool:
    return bool(len(store.get((BUFFER, guard.channel.name), ())) < guard.channel.capacity)


def is_refused(guard: GuardSpec, store: Store) -> bool:
    """Whether it sends to a broken reader. An ALT skips such a guard like any ended one."""
    return guard.does == SEND and (FAILURE, guard.side ^ 1) in store


def require_here(local: Local, side: int, store: Store) -> None:
    if local.place not in store.get((AWAY, side), (local.place,)):
        raise Refused("an end is used away from the processor that it was given to")


def heard_of(local: Local, store: Store) -> int:
    """Mask of the enclosing cancelled scopes, out to the first processor not yet cancelled."""
    found = 0
    for scope, _ in local.scopes:
        if (CANCEL_CALLED, scope) in store:
            found |= 1 << scope
        elif local.switches >> scope & 1:
            break
    return found


def _is_yet_to_hear(local: Local, cancelled: int, store: Store) -> bool:
    """Whether one of the *cancelled* scopes has yet to reach a processor that encloses it."""
    on_its_way = False
    for scope, shield in local.scopes:
        if on_its_way and cancelled >> scope & 1:
            return True
        if local.switches >> scope & 1:
            on_its_way |= (CANCEL_CALLED, scope) not in store
        elif shield:
            on_its_way = False
    return False


def status(process: ProcessState, guard: GuardSpec, store: Store, processes: Crowd) -> str:
    does, channel, side, local, get = (
        guard.does,
        guard.channel,
        guard.side,
        process.local,
        store.get,
    )
    if does == TIMER:
        return YES if deadline(process, guard) <= get(CLOCK, 0) else NO
    if does == SYNC:
        if not (parties := get((PARTIES, channel.name), 0)):
            raise Refused("a process waits at a barrier that has no parties")
        others = sum(name != process.name for name, _ in get((QUEUE, side), ()))
        return YES if others + 1 >= parties else NO
    require_here(local, side, store)
    for lent in guard.message.lends if guard.message else ():
        require_here(local, lent, store)
    buffer = get((BUFFER, channel.name))
    over = get((HANDLES, side ^ 1)) == 0 and (does == SEND or not buffer) and does != CLAIM
    # A poll runs on the real channel, so it sees the close at once.
    if over and process.phase != WOKEN:
        over = not _is_yet_to_hear(local, get((BEHIND, side ^ 1), 0), store)
    # Closing its handle does not fail a queued claim, or a queued operation whose channel ended.
    spared = process.phase == QUEUED and (does == CLAIM or (over and does != ENDED))
    if (CLOSED, guard.end) in store and not spared:
        if channel.late:
            raise Refused("a closed end of a link is used")
        return SHUT
    if over and does != SEND and (FAILURE, side ^ 1) in store:
        return BROKEN
    if does == ENDED:
        return YES if over else NO
    if does == CLAIM:
        return NO if (CLAIMED, side) in store else YES
    if over:
        return OVER
    if not channel.shared and any(name != process.name for name, _ in get((QUEUE, side), ())):
        return TAKEN
    if not may_go(local, side, store):
        if local.shape is not None:
            raise Refused("an ALT has a guard on an end that another process has claimed")
        return NO
    if channel.capacity:
        return YES if (has_room(guard, store) if does == SEND else buffer) else NO
    return YES if partner(process.name, guard, store, processes) else ALONE


def look(process: ProcessState, store: Store, processes: Crowd) -> Look:
    local, guards = process.local, process.local.guards
    found = [status(process, guard, store, processes) for guard in guards]
    for one, guard in zip(found, guards, strict=True):
        if one in (SHUT, TAKEN) or (one == BROKEN and not guard.channel.late):
            return Look(one)
    error = BROKEN if BROKEN in found else None  # on a link, the news may be yet to come
    if OVER in found:
        if all(one == OVER or g.does == TIMER for one, g in zip(found, guards, strict=True)):
            error = BROKEN if local.shape is None and is_refused(guards[0], store) else OVER
        if error and not local.late:
            return Look(error)
        for number, guard in enumerate(guards):  # a link's sender may not know of the close
            if guard.does == SEND and found[number] == OVER and guard.channel.late:
                found[number] = YES if has_room(guard, store) else NO
    allowed, must = _allowed(local.shape or (False, (0,)), process, found)
    return Look(
        error,
        tuple(number for number in allowed if found[number] == YES),
        tuple(number for number in allowed if found[number] == ALONE),
        tuple(number for number, one in enumerate(found) if one == ALONE),
        not must,
    )


def _allowed(shape: Shape, process: ProcessState, found: list[str]) -> tuple[list[int], bool]:
    """The guards that priority does not rule out, and whether one of them must be taken."""
    (prioritised, parts), guards = shape, process.local.guards
    allowed: list[int] = []
    due: dict[int, float] = {}  # a fair ALT takes only the earliest of its expired timers
    must = False
    for part in parts:
        if type(part) is tuple:
            inner, sure = _allowed(part, process, found)
            allowed += inner
        else:
            guard = guards[part]
            sure = found[part] == YES and not (guard.channel and guard.channel.late)
            if sure and guard.does == TIMER and guard.time > -math.inf and not prioritised:
                due[part] = deadline(process, guard)
            else:
                allowed.append(part)
        must |= sure
        if sure and prioritised:
            break
    return allowed + [part for part, time in due.items() if time == min(due.values())], must
