"""Which variables a function may still read, from its bytecode."""

import bisect
import dis
import functools
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

from . import opcodes

#: A variable, and whether it is read. If not, it is only added to, as a log is.
Use = tuple[str, bool]

ADDS = ("append", "appendleft", "add", "extend")
_SEES_ITS_LOCALS = frozenset(["locals", "vars", "eval", "exec", "f_locals"])


class _Step(NamedTuple):
    opname: str
    argval: Any
    offset: int


def _steps(code: CodeType) -> Iterator[_Step]:
    for step in dis.get_instructions(code):
        if step.opname in opcodes.PAIRS:
            for opname, argval in zip(opcodes.PAIRS[step.opname], step.argval, strict=True):
                yield _Step(opname, argval, step.offset)
        elif step.opname != "EXTENDED_ARG":
            yield _Step(step.opname, step.argval, step.offset)


def _is_attribute(step: _Step) -> bool:
    return step.opname in ("LOAD_METHOD", "LOAD_ATTR", "STORE_ATTR", "DELETE_ATTR")


def _strongest(uses: "frozenset[Use] | list[Use]") -> dict[str, bool]:
    return dict(sorted(uses))  # True comes last, and stays


class Code:
    """Of a code object, with those of the functions that it defines."""

    def __init__(self, code: CodeType) -> None:
        self.code = code
        self._steps = steps = list(_steps(code))
        self._offsets = [step.offset for step in steps]
        self._inner = [analyse(inner) for inner in code.co_consts if isinstance(inner, CodeType)]
        self._cells = {*code.co_cellvars, *code.co_freevars}
        names = dict.fromkeys([*code.co_varnames, *code.co_cellvars, *code.co_freevars], True)
        #: Its frame's variables in the order of their slots, each with whether it is a cell.
        self.slots = [(name, name in self._cells) for name in names]
        known = all(step.opname in opcodes.KNOWN for step in steps)
        # A comprehension may borrow a cell's name, which then means two things.
        borrowed = any(s.opname == opcodes.PUT_ASIDE and s.argval in self._cells for s in steps)
        #: If not, every variable is live everywhere, and `slots` is not to be relied on.
        self.understood = known and not borrowed and _SEES_ITS_LOCALS.isdisjoint(code.co_names)
        self._uses = [frozenset(self._used_at(at)) for at in range(len(steps))]
        used = _strongest([use for uses in self._uses for use in uses])
        self.everything = names
        self.variables = used if self.understood else names
        own = self._global_uses() if known else ((name,) for name in code.co_names)
        #: Each global that it uses, with the attributes that it then asks for.
        self.globals: set[tuple[str, ...]] = set(own).union(*(one.globals for one in self._inner))
        self.cleans_up = not known or any(step.opname == "PUSH_EXC_INFO" for step in steps)
        self.imports: set[str] = {s.argval for s in steps if s.opname == "IMPORT_NAME"}
        self.names = {*code.co_names}
        for inner in self._inner:
            self.names |= inner.names
            self.imports |= inner.imports
        self._live: dict[int, dict[str, bool]] = {}

    def label(self, variable: str) -> str:
        code = self.code
        place = f"{code.co_filename}:{code.co_firstlineno}"
        return f"the variable {variable!r} in {code.co_name} ({place})"

    def _is_read(self, at: int) -> bool:
        after = self._steps[at + 1]
        return not (after.opname in ("LOAD_METHOD", "LOAD_ATTR") and after.argval in ADDS)

    def _used_at(self, at: int) -> Iterator[Use]:
        opname, name, _ = self._steps[at]
        if opname in opcodes.TOUCH:
            yield name, True
        elif opname in opcodes.LOAD_SLOT and name in self._cells:  # for a closure
            yield name, any(inner.variables.get(name) for inner in self._inner)
        elif opname in opcodes.LOAD_SLOT or opname in opcodes.LOAD_CELL:
            yield name, self._is_read(at)
        if "__class__" in self.code.co_freevars:  # a bare super() finds these two in the frame
            yield "__class__", True
            if self.code.co_argcount:
                yield self.code.co_varnames[0], True

    def _global_uses(self) -> Iterator[tuple[str, ...]]:
        for at, (opname, name, _) in enumerate(self._steps):
            if opname in opcodes.LOAD_GLOBAL:
                after = itertools.takewhile(
                    _is_attribute, itertools.islice(self._steps, at + 1, None)
                )
                yield name, *(step.argval for step in after)
            elif opname in opcodes.WRITE_GLOBAL:
                yield (name,)

    def _index(self, offset: int) -> int:
        return bisect.bisect_left(self._offsets, offset)

    @functools.cached_property
    def _live_before(self) -> list[frozenset[Use]]:
        """For each instruction, the uses that some path from it meets before an assignment."""
        steps = self._steps
        handlers: dict[int, int] = {}
        for entry in dis.Bytecode(self.code).exception_entries:  # type: ignore[attr-defined]
            covered = range(self._index(entry.start), self._index(entry.end))
            handlers |= dict.fromkeys(covered, self._index(entry.target))
        live = [frozenset[Use]()] * (len(steps) + 1)
        changed = True
        while changed:
            changed = False
            for at in reversed(range(len(steps))):
                step = steps[at]
                after = frozenset() if step.opname in opcodes.NO_NEXT else live[at + 1]
                if step.opname in opcodes.JUMPS:
                    after |= live[self._index(step.argval)]
                if step.opname == "STORE_FAST":
                    after -= {(step.argval, False), (step.argval, True)}
                now = after | self._uses[at] | live[handlers.get(at, len(steps))]
                if now != live[at]:
                    live[at], changed = now, True
        return live

    def live(self, offset: int) -> dict[str, bool]:
        """The variables that a frame which is suspended at *offset* may yet use."""
        if not self.understood:
            return self.variables
        if offset not in self._live:
            at = max(bisect.bisect_right(self._offsets, offset) - 1, 0)
            self._live[offset] = _strongest(self._live_before[at])
        return self._live[offset]


@functools.lru_cache(4096)
def analyse(code: CodeType) -> Code:
    return Code(code)
