"""Which variables and globals a function may still read, from its bytecode."""

import bisect
import dis
import functools
import itertools
from collections.abc import Collection, Iterator
from types import CodeType
from typing import NamedTuple

from . import opcodes
from .flow import Flow
from .instructions import EXPLAINS, Instruction, instructions

#: A variable, and whether it is read. If not, it is only added to, as a log is.
Use = tuple[str, bool]

ADDS = ("append", "appendleft", "add", "extend")
#: What these do to a set, and what they return, does not depend on its order.
ORDERLESS = frozenset(
    """add clear difference_update discard intersection_update isdisjoint issubset issuperset
    remove update""".split()  # noqa: SIM905
)
_SEES_ITS_LOCALS = frozenset(["locals", "vars", "eval", "exec", "f_locals"])


class Ahead(NamedTuple):
    """What the instructions that can still run use, with the functions that they would define."""

    #: Each global, with the attributes that are then asked for.
    globals: frozenset[tuple[str, ...]]
    #: The variables that are put to a use which could show a set's order; and the cells, globals
    #: and attributes that are.
    exposed: frozenset[str]
    exposed_shared: frozenset[str]


def _is_attribute(step: Instruction) -> bool:
    return step.opname in (*opcodes.LOAD_ATTRIBUTE, "STORE_ATTR", "DELETE_ATTR")


def _strongest(uses: "frozenset[Use] | list[Use]") -> dict[str, bool]:
    return dict(sorted(uses))  # True sorts last, so a read overrides an append


class Code:
    """Liveness and use analysis of a code object and the functions nested in it."""

    def __init__(self, code: CodeType) -> None:
        self.code = code
        self._steps = steps = instructions(code)
        self.flow = Flow(steps)
        self._offsets = [step.offset for step in steps]
        self.inner = [analyse(inner) for inner in code.co_consts if isinstance(inner, CodeType)]
        self._cells = {*code.co_cellvars, *code.co_freevars}
        names = dict.fromkeys([*code.co_varnames, *code.co_cellvars, *code.co_freevars], True)
        #: Its frame's variables in the order of their slots, each with whether it is a cell.
        self.slots = [(name, name in self._cells) for name in names]
        self._known = known = {step.opname for step in steps} - {EXPLAINS} <= opcodes.KNOWN
        #: The globals, attributes and modules that it names.
        self.names = {step.argval for step in steps if step.opname in opcodes.NAMING}
        # A comprehension may borrow a cell's name, which then means two things.
        borrowed = any(s.opname == opcodes.PUT_ASIDE and s.argval in self._cells for s in steps)
        #: Whether the analysis applies. If not, all variables are live and `slots` is unreliable.
        self.understood = known and not borrowed and _SEES_ITS_LOCALS.isdisjoint(self.names)
        self._uses = [frozenset(self._used_at(at)) for at in range(len(steps))]
        used = _strongest([use for uses in self._uses for use in uses])
        self.everything = names
        self.variables = used if self.understood else names
        self.whole: Ahead = self._ahead_of(range(len(steps)))
        if not known:
            self.whole = self.whole._replace(
                globals=self.whole.globals | {(n,) for n in self.names}
            )
        self.cleans_up = not known or any(step.opname == "PUSH_EXC_INFO" for step in steps)
        self.imports: set[str] = {s.argval for s in steps if s.opname == "IMPORT_NAME"}
        for inner in self.inner:
            self.names |= inner.names
            self.imports |= inner.imports
        self._live: dict[int, dict[str, bool]] = {}
        self._ahead: dict[int, Ahead] = {}

    @functools.cached_property
    def labels(self) -> dict[str, str]:
        code = self.code
        place = f"{code.co_name} ({code.co_filename}:{code.co_firstlineno})"
        return {name: f"the variable {name!r} in {place}" for name in self.everything}

    def _is_read(self, at: int) -> bool:
        after = self._steps[at + 1]
        return not (after.opname in opcodes.LOAD_ATTRIBUTE and after.argval in ADDS)

    def _used_at(self, at: int) -> Iterator[Use]:
        opname, name, *_ = self._steps[at]
        if opname in opcodes.TOUCH:
            yield name, True
        elif opname in opcodes.LOAD_SLOT and name in self._cells:  # for a closure
            yield name, any(inner.variables.get(name) for inner in self.inner)
        elif opname in opcodes.LOAD_SLOT or opname in opcodes.LOAD_CELL:
            yield name, self._is_read(at)
        if "__class__" in self.code.co_freevars:  # a bare super() finds these two in the frame
            yield "__class__", True
            if self.code.co_argcount:
                yield self.code.co_varnames[0], True

    def _globals_at(self, at: int) -> Iterator[tuple[str, ...]]:
        opname, name, *_ = self._steps[at]
        if opname in opcodes.LOAD_GLOBAL:
            after = map(self._steps.__getitem__, range(at + 1, len(self._steps)))
            yield name, *(step.argval for step in itertools.takewhile(_is_attribute, after))
        elif opname in opcodes.WRITE_GLOBAL:
            yield (name,)
        elif isinstance(name, CodeType):
            yield from analyse(name).whole.globals

    def _hides_order(self, user: int | None) -> bool:
        if user is None:
            return False
        opname, name, *_ = self._steps[user]
        if opname in opcodes.LOAD_ATTRIBUTE:
            return name in ORDERLESS
        if opname in opcodes.CALLS:
            return self.flow.callee(user) in (("len",), ("bool",))
        return opname in opcodes.TESTS or opname.startswith("POP_JUMP")

    def _ahead_of(self, places: Collection[int]) -> Ahead:
        exposed, shared = set[str](), set[str]()
        for at in places:
            opname, name, *_ = self._steps[at]
            if opname in opcodes.LOAD_BY_NAME and not all(
                self._hides_order(user) for user in self.flow.users.get(at, [None])
            ):
                (exposed if opname in opcodes.LOAD_SLOT else shared).add(name)
        paths = frozenset(path for at in places for path in self._globals_at(at))
        return Ahead(paths, frozenset(exposed), frozenset(shared))

    def _index(self, offset: int) -> int:
        return bisect.bisect_left(self._offsets, offset)

    def call_at(self, offset: int) -> int:
        """The position of the call that a running frame is making."""
        at = self._index(offset)
        return at + (self._steps[at].opname == "PRECALL")

    def _suspended_at(self, offset: int) -> int:
        return max(bisect.bisect_right(self._offsets, offset) - 1, 0)

    @functools.cached_property
    def _handlers(self) -> dict[int, int]:
        """Where an exception goes from each instruction, if it is caught in this frame."""
        handlers: dict[int, int] = {}
        for entry in dis.Bytecode(self.code).exception_entries:  # type: ignore[attr-defined]
            covered = range(self._index(entry.start), self._index(entry.end))
            handlers |= dict.fromkeys(covered, self._index(entry.target))
        return handlers

    def _successors(self, at: int) -> Iterator[int]:
        step = self._steps[at]
        if step.opname not in opcodes.NO_NEXT and at + 1 < len(self._steps):
            yield at + 1
        if step.opname in opcodes.JUMPS:
            yield self._index(step.argval)

    @functools.cached_property
    def _live_before(self) -> list[frozenset[Use]]:
        """For each instruction, the uses that some path from it meets before an assignment."""
        steps, nothing = self._steps, frozenset[Use]()
        live = [nothing] * (len(steps) + 1)
        changed = True
        while changed:
            changed = False
            for at in reversed(range(len(steps))):
                after = nothing.union(*(live[one] for one in self._successors(at)))
                if steps[at].opname == "STORE_FAST":
                    after -= {(steps[at].argval, False), (steps[at].argval, True)}
                now = after | self._uses[at] | live[self._handlers.get(at, len(steps))]
                if now != live[at]:
                    live[at], changed = now, True
        return live

    def ahead(self, offset: int) -> Ahead:
        """What the code that is reachable from *offset* can use."""
        if not self._known:
            return self.whole
        if offset not in self._ahead:
            reached = set(todo := [self._suspended_at(offset)])
            for at in todo:
                more = {*self._successors(at), self._handlers.get(at, at)} - reached
                reached |= more
                todo += more
            self._ahead[offset] = self._ahead_of(reached)
        return self._ahead[offset]

    def live(self, offset: int) -> dict[str, bool]:
        """The variables that a frame which is suspended at *offset* may yet use."""
        if not self.understood:
            return self.variables
        if offset not in self._live:
            self._live[offset] = _strongest(self._live_before[self._suspended_at(offset)])
        return self._live[offset]


@functools.lru_cache(4096)
def analyse(code: CodeType) -> Code:
    return Code(code)
