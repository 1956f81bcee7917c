"""Which variables a function uses where, and how far into them it goes.

``TABLE[key].count += 1`` reads the global ``TABLE``, one item of it and one attribute of that.
``check(TABLE)`` may read all of it. ``TABLE[key] = 1`` and ``LOG.append(1)`` read nothing.
"""

import dis
import enum
import functools
from collections import defaultdict
from types import CodeType
from typing import Any, NamedTuple

from ..fingerprints import opcodes
from ..fingerprints.bytecode import ADDS
from ..fingerprints.instructions import Instruction, instructions

#: Methods that change an object, and tell their caller nothing about it.
WRITERS = frozenset([*ADDS, "clear", "discard", "insert", "update", "put", "put_nowait", "write"])
_SUBSCRIPT = instructions(compile("a[b]", "", "eval"))[-2][:2]
_DUPLICATE = "COPY", 1  # as ``a.b += 1`` does
_DUPLICATE_PAIR = "COPY", 2  # as ``a[b] += 1`` does, twice


class Scope(enum.Enum):
    GLOBAL = enum.auto()
    CELL = enum.auto()
    LOCAL = enum.auto()


class Via(enum.Enum):
    ATTRIBUTE = enum.auto()
    ITEM = enum.auto()  # whose key is a constant
    ITEM_AT = enum.auto()  # whose key is in a variable of the frame
    SOME_ITEM = enum.auto()


class Hop(NamedTuple):
    via: Via
    key: Any = None


class Access(NamedTuple):
    scope: Scope
    variable: str
    path: tuple[Hop, ...]
    stores: bool  # to the end of the path

    @property
    def reads(self) -> bool:
        last = self.path[-1] if self.path else None
        return not (self.stores or (last and last.via is Via.ATTRIBUTE and last.key in WRITERS))


class Accesses(NamedTuple):
    begun: dict[int, list[Access]]  # by the offset of the instruction that names the variable
    #: By line, those that are finished only when the function goes on after an await there.
    resumed: dict[int | None, list[Access]]


@functools.lru_cache(4096)
def accesses(code: CodeType) -> Accesses:
    steps = [step for step in instructions(code) if step.opname != "NOP"]
    cells = {*code.co_cellvars, *code.co_freevars}
    found = Accesses(defaultdict(list), defaultdict(list))
    for at, step in enumerate(steps):
        if (scope := _scope(step, cells)) is None:
            continue
        path, stores, end = _path(steps, at + 1) if "LOAD" in step.opname else ((), True, at)
        access = Access(scope, step.argval, path, stores)
        found.begun[step.offset].append(access)
        if code.co_code[step.offset - 2] == dis.EXTENDED_ARG:  # a tracer may see only this prefix
            found.begun[step.offset - 2].append(access)
        if not stores and (wait := _await_that_follows(steps, end)):
            found.resumed[wait.line].append(access)
    return found


def _scope(step: Instruction, cells: set[str]) -> Scope | None:
    if step.opname in opcodes.LOAD_GLOBAL or step.opname in opcodes.WRITE_GLOBAL:
        return Scope.GLOBAL
    if step.opname in opcodes.LOAD_CELL or step.opname in ("STORE_DEREF", "DELETE_DEREF"):
        return Scope.CELL
    return Scope.LOCAL if step.opname in opcodes.LOAD_SLOT and step.argval not in cells else None


def _path(steps: list[Instruction], at: int) -> tuple[tuple[Hop, ...], bool, int]:
    """The hops from the value just loaded, whether the last is stored to, and where they end."""
    path = list[Hop]()
    while True:
        last = at + (steps[at][:2] == _DUPLICATE)
        if steps[last].opname in (*opcodes.LOAD_ATTRIBUTE, "STORE_ATTR", "DELETE_ATTR"):
            path.append(Hop(Via.ATTRIBUTE, steps[last].argval))
        elif last := _subscript(steps, at):
            path.append(_item(steps, at) if last == at + 1 else Hop(Via.SOME_ITEM))
            last += 2 * (steps[last][:2] == _DUPLICATE_PAIR)
        else:
            return tuple(path), False, at
        at = last + 1
        if steps[last].opname.startswith(("STORE_", "DELETE_")):
            return tuple(path), True, at


def _subscript(steps: list[Instruction], at: int) -> int:
    """If a key is worked out from here for the value just loaded, where it is used. Or else 0."""
    depth = 0
    for end in range(at, len(steps) - 2):
        step = steps[end]
        is_augmented = step[:2] == _DUPLICATE_PAIR and steps[end + 2][:2] == _SUBSCRIPT
        is_plain = step[:2] == _SUBSCRIPT or step.opname in ("STORE_SUBSCR", "DELETE_SUBSCR")
        if depth == 1 and (is_augmented or is_plain):
            return end
        depth += step.effect
        if depth < 1 or step.opname in opcodes.JUMPS:
            break
    return 0


def _item(steps: list[Instruction], at: int) -> Hop:
    opname, key, *_ = steps[at]
    if opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
        return Hop(Via.ITEM, key)
    # One instruction may both assign the key and load the container, and is seen before it runs.
    assigned = steps[at - 2][:3] == ("STORE_FAST", key, steps[at - 1].offset)
    is_variable = opname in opcodes.LOAD_SLOT or opname in opcodes.LOAD_CELL
    return Hop(Via.ITEM_AT, key) if is_variable and not assigned else Hop(Via.SOME_ITEM)


def _await_that_follows(steps: list[Instruction], at: int) -> Instruction | None:
    """The await between loading a value and using it, as in ``TABLE[await key()]``."""
    depth = 0
    for step in steps[at:]:
        if step.opname == "GET_AWAITABLE" and depth > 0:
            return step
        depth += step.effect
        if depth < 1 or step.opname in opcodes.NO_NEXT:
            break
    return None
