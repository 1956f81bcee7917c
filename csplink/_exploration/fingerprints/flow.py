"""Which instructions use the value that another has made.

The stack is followed only through straight code and simple opcodes. Where it is lost, an operand
or a user is None, which whoever asks must take to be anything.
"""

from collections import defaultdict
from collections.abc import Sequence

from . import opcodes
from .instructions import EXPLAINS, PYTEST, Instruction


class Flow:
    """Instructions are known by their positions in *steps*."""

    def __init__(self, steps: Sequence[Instruction]) -> None:
        self.steps = steps
        self.operands: dict[int, list[int | None]] = {}  # a call's first is what it calls
        self.users: defaultdict[int | None, list[int | None]] = defaultdict(list)
        self._stack: list[list[int | None]] = []  # for each value, its possible producers
        self._temporaries: dict[str, list[int | None]] = {}  # pytest's, which are seen through
        for at, step in enumerate(steps):
            if step.is_target:
                self._lose_track()
            self._follow(at, step)

    def _follow(self, at: int, step: Instruction) -> None:
        opname, effect = step.opname, step.effect
        if opname == "CALL" and self.steps[at - 1].opname == "PRECALL":
            effect += self.steps[at - 1].effect
        if opname in opcodes.NO_EFFECT:
            pass
        elif type(step.argval) is str and step.argval.startswith(PYTEST) and "FAST" in opname:
            self._see_through(step)
        elif opname in opcodes.LOADS:
            self._push(at, effect)
        elif opname in opcodes.LOAD_ATTRIBUTE:
            self._use(at, 1)
            self._push(at, effect + 1)
        elif opname in opcodes.COMPUTE:
            self._use(at, 1 - effect)
            self._stack.append([at])
        else:
            if opname in opcodes.CONSUME or opname.startswith("POP_JUMP"):
                self._use(at, 1 if opname == "RETURN_VALUE" else -effect)
            if opname not in opcodes.CONSUME:
                self._lose_track()
            if opname == EXPLAINS:
                self._temporaries.clear()

    def _push(self, at: int, count: int) -> None:
        """Push a value. A callable takes two stack slots, so the extra one has no producer."""
        self._stack += [[]] * (count - 1) + [[] if self.steps[at].opname == "PUSH_NULL" else [at]]

    def _pop(self) -> list[int | None]:
        return self._stack.pop() if self._stack else [None]

    def _use(self, at: int, count: int) -> None:
        values = [self._pop() for _ in range(count)][::-1]
        for maker in {maker for value in values for maker in value}:
            self.users[maker].append(at)
        operands = [value[0] if len(value) == 1 else None for value in values if value]
        self.operands[at] = operands or [None]

    def _lose_track(self) -> None:
        while self._stack:
            for maker in self._stack.pop():
                self.users[maker].append(None)

    def _see_through(self, step: Instruction) -> None:
        """Track a value through a pytest temporary.

        One for ``and`` or ``or`` is assigned each operand in turn, so keep them all, except
        constants such as the final None.
        """
        held = self._temporaries.get(step.argval, [None])
        if step.opname == "STORE_FAST":
            earlier = [at for at in held if at is not None and not self.is_constant(at)]
            self._temporaries[step.argval] = earlier + self._pop()
        else:
            self._stack.append(held)

    def is_constant(self, at: int) -> bool:
        return self.steps[at].opname in opcodes.LOAD_CONSTANT

    def chain(self, at: int | None) -> list[Instruction]:
        """The instructions of a value such as ``a.b.c``, from its root. Empty if that is lost."""
        if at is None:
            return []
        if (step := self.steps[at]).opname not in opcodes.LOAD_ATTRIBUTE:
            return [step]
        before = self.chain(self.operands[at][0])
        return before and [*before, step]

    def path(self, at: int | None) -> tuple[str, ...]:
        """The names of a value such as ``a.b.c``, if ``a`` is a global."""
        chain = self.chain(at)
        is_global = chain and chain[0].opname in opcodes.LOAD_GLOBAL
        return tuple(step.argval for step in chain) if is_global else ()

    def callee(self, at: int) -> tuple[str, ...]:
        """The `path` of what an instruction calls, if it is a call."""
        return self.path(self.operands[at][0]) if self.steps[at].opname in opcodes.CALLS else ()
