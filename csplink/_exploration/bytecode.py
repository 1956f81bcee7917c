"""Which variables a function may still read, from its bytecode."""

import bisect
import dis
import functools
from collections.abc import Iterator
from types import CodeType

#: A variable, and whether it is read. If not, it is only added to, as a log is.
Use = tuple[str, bool]

_ADDS = ("append", "appendleft", "add", "extend")
_NO_NEXT = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE", "JUMP_FORWARD", "JUMP_BACK")
_JUMPS = frozenset([*dis.hasjrel, *dis.hasjabs])
_SEES_ITS_LOCALS = frozenset(["locals", "vars", "eval", "exec", "f_locals"])


def _strongest(uses: "frozenset[Use] | list[Use]") -> dict[str, bool]:
    return dict(sorted(uses))  # True comes last, and stays


class Code:
    """Of a code object, with those of the functions that it defines."""

    def __init__(self, code: CodeType) -> None:
        self.code = code
        self._steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        self._offsets = [step.offset for step in self._steps]
        self._inner = [analyse(inner) for inner in code.co_consts if isinstance(inner, CodeType)]
        self._cells = {*code.co_cellvars, *code.co_freevars}
        #: Its frame's variables in the order of their slots, each with whether it is a cell.
        self.slots = [
            (name, name in self._cells)
            for name in dict.fromkeys([*code.co_varnames, *code.co_cellvars, *code.co_freevars])
        ]
        self._uses = [frozenset(self._used_at(at)) for at in range(len(self._steps))]
        self.variables = _strongest([use for uses in self._uses for use in uses])
        self.globals: dict[str, bool] = _strongest(
            [*self._global_uses(), *(use for inner in self._inner for use in inner.globals.items())]
        )
        self.imports: set[str] = {s.argval for s in self._steps if s.opname == "IMPORT_NAME"}
        #: Its attributes, globals and keywords.
        self.names = {*code.co_names}
        for constant in code.co_consts:
            if type(constant) is tuple:
                self.names.update(name for name in constant if type(name) is str)
        for inner in self._inner:
            self.names |= inner.names
            self.imports |= inner.imports
        self._live: dict[int, dict[str, bool]] = {}

    def _is_read(self, at: int) -> bool:
        after = self._steps[at + 1]
        return not (after.opname in ("LOAD_METHOD", "LOAD_ATTR") and after.argval in _ADDS)

    def _used_at(self, at: int) -> Iterator[Use]:
        step = self._steps[at]
        if "DEREF" in step.opname:
            yield step.argval, "LOAD" not in step.opname or self._is_read(at)
        elif "LOAD_FAST" in step.opname or step.opname == "LOAD_CLOSURE":
            for name in step.argval if type(step.argval) is tuple else [step.argval]:
                if name in self._cells:  # for a closure
                    yield name, any(inner.variables.get(name) for inner in self._inner)
                else:
                    yield name, type(step.argval) is tuple or self._is_read(at)

    def _global_uses(self) -> Iterator[Use]:
        for at, step in enumerate(self._steps):
            if step.opname.endswith("_GLOBAL") or step.opname == "LOAD_NAME":
                yield step.argval, "LOAD" not in step.opname or self._is_read(at)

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
                after = frozenset() if step.opname.startswith(_NO_NEXT) else live[at + 1]
                if step.opcode in _JUMPS:
                    after |= live[self._index(step.argval)]
                if step.opname == "STORE_FAST":
                    after -= {(step.argval, False), (step.argval, True)}
                now = after | self._uses[at] | live[handlers.get(at, len(steps))]
                if now != live[at]:
                    live[at], changed = now, True
        return live

    def live(self, offset: int) -> dict[str, bool]:
        """The variables that a frame which is suspended at *offset* may yet use."""
        if offset not in self._live:
            if _SEES_ITS_LOCALS.isdisjoint(self.code.co_names):
                at = max(bisect.bisect_right(self._offsets, offset) - 1, 0)
                self._live[offset] = _strongest(self._live_before[at])
            else:
                self._live[offset] = {name: True for name, _ in self.slots}
        return self._live[offset]


@functools.lru_cache(4096)
def analyse(code: CodeType) -> Code:
    return Code(code)
