"""What becomes of a reading of a real clock.

One that is only printed or logged is no part of the state. One that decides what a process does
rules out a pass, since the search has tried only the times that it happened to read.
"""

from __future__ import annotations

import datetime
import enum
import logging
import time
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from . import opcodes
from .bytecode import Code
from .mentions import resolve

Space = dict[str, Any]

_LOGGING = ("debug", "info", "warning", "error", "exception", "critical", "log")
_CONVERTERS = (abs, float, format, int, max, min, repr, round, str)
#: Calls that act on the time or the number that they are given.
_ACTING = ("sleep", "sleep_until", "TIMEOUT", "move_on_after", "fail_after", "seed", "Random")


class Fate(enum.IntEnum):
    SHOWN = 0
    PASSED_ON = 1  # to where it cannot be followed
    DECIDES = 2


class Shown(NamedTuple):
    """The clocks that a function only prints or logs, and the variables that hold them."""

    clocks: frozenset[tuple[str, ...]]
    variables: frozenset[str]


def is_clock(function: object) -> bool:
    if type(function) is types.ClassMethodDescriptorType:
        owner: object = function.__objclass__
    elif type(function) is types.BuiltinFunctionType:
        owner = function.__self__
    else:
        return False
    if isinstance(owner, type) and issubclass(owner, datetime.date):
        return function.__name__ in ("now", "utcnow", "today")
    return owner is time and function is not time.sleep


def shown(code: Code, space: Space) -> Shown:
    if not any(is_clock(resolve(space, path)) for path in code.whole.globals):
        return Shown(frozenset(), frozenset())
    flow, clocks, variables = code.flow, set[tuple[str, ...]](), set[str]()
    harmless: set[int | None] = set()
    for at in range(len(flow.steps)) if code.understood else ():
        if is_clock(resolve(space, path := flow.callee(at))):
            trail = Trail(())
            if trail.fate(code, space, at) is Fate.SHOWN:
                clocks.add(path)
                variables |= trail.variables
                harmless.add(flow.operands[at][0])
    others = {flow.path(at) for at in range(len(flow.steps)) if at not in harmless}
    for inner in code.inner:
        clocks |= (only_shown := shown(inner, space).clocks)
        others |= inner.whole.globals - only_shown
    return Shown(frozenset(clocks - others), frozenset(variables))


class Trail:
    """Follows a value through its function's variables, and by name through other *codes*."""

    def __init__(self, codes: Iterable[tuple[Code, Space]]) -> None:
        self._codes = codes
        self._seen: set[tuple[Code, int]] = set()
        self.variables: set[str] = set()

    def fate(self, code: Code, space: Space, at: int) -> Fate:
        """The worst that comes of the value that an instruction makes."""
        if (code, at) in self._seen:
            return Fate.SHOWN
        self._seen.add((code, at))
        users = code.flow.users.get(at, [None])
        return max(fate for user in users for fate in self._fates(code, space, at, user))

    def _fates(self, code: Code, space: Space, at: int, user: int | None) -> Iterator[Fate]:
        opname, name, *_ = code.flow.steps[user] if user is not None else ("", None)
        if user is None:
            yield Fate.PASSED_ON
        elif opname in ("POP_TOP", "IS_OP") or opname.endswith("_NONE"):
            yield Fate.SHOWN if opname == "POP_TOP" else Fate.PASSED_ON
        elif opname in opcodes.TESTS or opname.startswith("POP_JUMP"):
            yield Fate.DECIDES
        elif opname in opcodes.CALLS:
            yield self._in_call(code, space, at, user)
        elif opname == "STORE_FAST":
            self.variables.add(str(name))
            yield Fate.SHOWN
            yield from (self.fate(code, space, one) for one in _loads(code, name))
        elif opname in opcodes.CONSUME:
            name = code.code.co_name if opname == "RETURN_VALUE" else name
            yield Fate.PASSED_ON
            for other, its_space in self._codes:
                yield from (self.fate(other, its_space, one) for one in _loads(other, name))
        else:
            yield self.fate(code, space, user)

    def _in_call(self, code: Code, space: Space, at: int, call: int) -> Fate:
        flow = code.flow
        path, chain = flow.callee(call), flow.chain(flow.operands[call][0])
        callee, owner = resolve(space, path), resolve(space, path[:-1])
        is_logger = owner is logging or isinstance(owner, logging.Logger)
        if callee is print or (is_logger and path[-1] in _LOGGING):
            return Fate.SHOWN
        if chain and chain[-1].argval in _ACTING:
            return Fate.DECIDES
        is_plain = at == flow.operands[call][0] or any(callee is one for one in _CONVERTERS)
        return max(self.fate(code, space, call), Fate.SHOWN if is_plain else Fate.PASSED_ON)


def _loads(code: Code, name: object) -> Iterator[int]:
    for at, step in enumerate(code.flow.steps):
        if step.opname in opcodes.LOAD_BY_NAME and step.argval == name:
            yield at
