"""A function's instructions, in one form on every version of Python and with or without pytest."""

import dis
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import Any, NamedTuple

from . import opcodes

#: How the names that pytest adds to a module and to its functions begin. No other name can.
PYTEST = "@py"
#: Stands for an instruction that only helps pytest to word a failed assert.
EXPLAINS = "EXPLAINS"


class Instruction(NamedTuple):
    opname: str
    argval: Any
    offset: int
    line: int | None
    effect: int  # on the depth of the stack
    is_target: bool  # of a jump


def instructions(code: CodeType) -> list[Instruction]:
    return list(_without_explanations(_single(code)))


def _single(code: CodeType) -> Iterator[Instruction]:
    for one in dis.get_instructions(code):
        place = one.offset, one.positions and one.positions.lineno
        if one.opname in opcodes.PAIRS:
            for opname, name in zip(opcodes.PAIRS[one.opname], one.argval, strict=True):
                effect = 1 if opname == "LOAD_FAST" else -1
                yield Instruction(opname, name, *place, effect, one.is_jump_target)
        else:
            effect = dis.stack_effect(one.opcode, one.arg, jump=False)
            opname = "NOP" if one.opname == "EXTENDED_ARG" else one.opname
            yield Instruction(opname, one.argval, *place, effect, one.is_jump_target)


def _without_explanations(steps: Iterable[Instruction]) -> Iterator[Instruction]:
    """Blank out what pytest's explanations load: locals(), its own module, and each operand again.

    An explanation runs from the first use of one of pytest's modules to the ``raise``, or to the
    call of its hook for asserts that pass. The assert's own message is inside it, and is kept.
    """
    explaining = in_message = in_hook = False
    for step in steps:
        opname, text = step.opname, step.argval if type(step.argval) is str else ""
        if in_message:
            in_message = not (opname == "LOAD_CONST" and text.startswith("\n>assert "))
        elif opname in opcodes.LOAD_GLOBAL and text.startswith(PYTEST):
            explaining = True
        elif opname == "RAISE_VARARGS" or (in_hook and opname == "POP_TOP"):
            explaining = in_hook = False
        is_blank = explaining and not in_message and opname.startswith("LOAD_")
        yield step._replace(opname=EXPLAINS, argval=None) if is_blank else step
        if is_blank and opname in opcodes.LOAD_ATTRIBUTE:
            in_message = text == "_format_assertmsg"
            in_hook |= text == "_call_assertion_pass"
