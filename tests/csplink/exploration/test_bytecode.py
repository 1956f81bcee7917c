"""Frames are read rightly on this interpreter, and with distrust on one that is not known."""

import dis
import gc
import sys
import types

import pytest
from explored_source import fails_and_replays, load

import csplink
from csplink._exploration.fingerprints import bytecode, frames, opcodes, raw, selftest, traversal


@pytest.fixture
def afresh():
    caches = bytecode.analyse, selftest.blind_spot
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def functions(code):
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield constant
            yield from functions(constant)


@pytest.mark.parametrize("module", ["typing", "dataclasses", "asyncio.tasks", "trio._core._run"])
def test_every_opcode_of_real_code_is_known(module):
    __import__(module)
    with open(sys.modules[module].__file__, encoding="utf-8") as file:
        code = compile(file.read(), module, "exec")
    used = {step.opname for one in functions(code) for step in dis.get_instructions(one)}
    assert used - opcodes.KNOWN - opcodes.PAIRS.keys() <= {"EXTENDED_ARG"}


def test_an_unknown_opcode_makes_every_variable_live(monkeypatch):
    def sample(dead, used):
        yield
        return ~used

    generator = sample(1, 2)
    next(generator)
    offset = generator.gi_frame.f_lasti
    assert bytecode.Code(sample.__code__).live(offset) == {"used": True}
    monkeypatch.setattr(opcodes, "KNOWN", opcodes.KNOWN - {"UNARY_INVERT"})
    assert bytecode.Code(sample.__code__).live(offset) == {"dead": True, "used": True}


def test_the_self_test_passes_here():
    assert selftest.blind_spot() is None


COUNTS = """
async def junction():
    c = Channel()
    await PAR(c.writer.send(0), ALT(c.reader))

async def main(bad):
    for n in [0, 0, 0, 0, 5]:
        assert n != bad
        await junction()
"""


def hiding(patch, hidden):
    """As an interpreter would whose collector does not show some things."""
    referents = types.SimpleNamespace(
        get_referents=lambda thing: [x for x in gc.get_referents(thing) if not hidden(x)]
    )
    patch.setattr(frames, "gc", referents)
    patch.setattr(raw, "loop_positions", lambda _: [])


@pytest.mark.parametrize("fault", ["loop", "stack", "cell", "super"])
def test_states_are_not_merged_where_the_self_test_fails(fault, monkeypatch, afresh):
    if fault == "loop":
        hiding(monkeypatch, lambda thing: type(thing).__name__ == "list_iterator")
    elif fault == "stack":
        honest = frames.slots_of
        monkeypatch.setattr(
            frames,
            "slots_of",
            lambda owner, code: [] if code.co_name == "_stack" else honest(owner, code),
        )
    elif fault == "cell":
        parts = traversal.Traversal.parts
        monkeypatch.setattr(
            traversal.Traversal,
            "parts",
            lambda self, thing: (
                (lambda _: []) if type(thing) is types.CellType else parts(self, thing)
            ),
        )
    else:
        used = bytecode.Code._used_at
        monkeypatch.setattr(
            bytecode.Code,
            "_used_at",
            lambda code, at: (use for use in used(code, at) if use[0] != "self"),
        )
    assert fault in selftest.blind_spot()
    fails_and_replays(AssertionError, load(COUNTS), 5, endless=True)
    verdict = csplink.explore(load(COUNTS.replace("0, 0, 0, ", "")), 6, endless=True)
    assert "so it merges no states" in str(verdict)


def states(prelude, body):
    source = f"""
import abc, dataclasses, typing
{prelude}
async def source(out):
    while True:
        await out.send(0)
async def sink(c):
    log = []
    while True:
        {body}
async def main():
    c = Channel()
    await PAR(source(c.writer), sink(c.reader))
"""
    return csplink.explore(load(source), endless=True, max_steps=300).states


@pytest.mark.parametrize(
    ("prelude", "body"),
    [
        ("", "m = await c.receive(); log.append(m)"),
        ("@dataclasses.dataclass\nclass P:\n x: int", "assert P(await c.receive()) == P(0)"),
        ("@dataclasses.dataclass(frozen=True)\nclass P:\n x: int", "repr(P(await c.receive()))"),
        ("class P(abc.ABC):\n x: int = 1", "P.x + await c.receive()"),
        ("class P(typing.Protocol):\n x: int = 1", "P.x + await c.receive()"),
    ],
)
def test_ordinary_code_adds_no_states(prelude, body):
    assert states(prelude, body) <= states("", "await c.receive()") + 2


def test_a_dict_from_locals_is_left_as_it_is():
    body = "log = log or locals(); await c.receive(); assert 'c' in log and not log['log']"
    assert states("", body) < 10


def test_a_frame_mentions_only_the_globals_that_it_can_still_reach():
    def sample():
        print(dis)
        try:
            yield
        except KeyError:
            print(gc)
        while sys:
            yield
        yield lambda: types

    generator, code, found = sample(), bytecode.analyse(sample.__code__), []
    for _ in range(2):
        next(generator)
        found.append({path[0] for path in code.ahead(generator.gi_frame.f_lasti).globals})
    assert found == [{"print", "KeyError", "gc", "sys", "types"}, {"sys", "types"}]
