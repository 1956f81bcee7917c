"""`explore` refuses a variable that carries data between processors, and no other.

The oracle is a run on real processors. Each network asserts what it would see if they shared
everything, so it fails there just if it relies on that.
"""

import importlib
import logging
import sys

import pytest
from explored_source import IMPORTS, indent, load
from marks import if_long, quick

import csplink

NETWORK = """
import dataclasses, functools, logging
from csplink import PLACED_PAR, PROCESSOR
{module}
async def first(out):
{first}
    await out.send(0)
async def second(source):
{second}
async def main():
{before}
    c = Channel()
    await PLACED_PAR(PROCESSOR(first, c.writer), PROCESSOR(second, c.reader), backend=BACKEND)
{after}
BACKEND = "processes"
"""
WAIT = "await source.receive()"


def network(module="", before="pass", first="pass", second=WAIT, after="pass"):
    parts = {"before": before, "first": first, "second": second, "after": after}
    lines = {name: "\n".join(indent(text.splitlines())) for name, text in parts.items()}
    return NETWORK.format(module=module, **lines)


def closure(value, first="pass", second=WAIT, after="pass"):
    """Main makes the variable X, and the processors' functions."""
    inner = ["async def first(out):", *indent(["nonlocal X", first, "await out.send(0)"])]
    inner += ["async def second(source):", *indent(second.splitlines())]
    return network(before="\n".join([f"X = {value}", *inner]), after=after)


def then(line):
    return f"{WAIT}\n{line}"


BOX = "class X:\n    a = b = 0\n    def get(self):\n        return self.a"
STATE = "@dataclasses.dataclass\nclass State:\n    a: int = 0\n    b: int = 0\nX = State()"
HANDLER = """
X, LOGGER = [], logging.Logger("own")
class Keep(logging.Handler):
    def emit(self, record):
        X.append(record.getMessage())
logging.getLogger(__name__).addHandler(Keep())
"""
MANY_NAMES = ", ".join(f"name{number}" for number in range(300))
TABLE, LIST, NUMBER = ("X = {}", "X.clear()"), ("X = []", "X.clear()"), ("X = 0", "global X; X = 0")
#: Each has a variable X that P0 writes, and says who reads it.
CROSSING = {
    "an item": (network(*TABLE, "X[0] = 1", f"assert X[{WAIT}]"), "P1"),
    "a global": (network(*NUMBER, "global X; X = 1", then("assert X")), "P1"),
    "a log that main reads": (network(*LIST, "X.append(1)", after="assert X"), "caller"),
    "a cell": (closure("0", "X = 1", then("assert X")), "P1"),
    "a cell that main reads": (closure("0", "X += 1", after="assert X"), "caller"),
    "a list in a cell": (closure("[]", "X.append(1)", after="assert X == [1]"), "caller"),
    "a nested list": (
        closure("{'a': []}", "X['a'].append(1)", then("assert any(X.values())")),
        "P1",
    ),
    "a class attribute": (network(BOX, "X.a = 0", "X.a = 1", then("assert X().get()")), "P1"),
    "an attribute": (network(STATE, "X.a = 0", "X.a += 1", then("assert X.a")), "P1"),
    "an alias": (
        network(*TABLE, "mine = X\nawait SKIP\nmine[0] = 1", "mine = X\n" + then("assert mine")),
        "P1",
    ),
    "a write that is undone": (
        network(
            *LIST,
            "X.append(1); await out.send(0); await out.send(0); X.clear()",
            "\n".join([WAIT, "assert X", WAIT, WAIT]),
        ),
        "P1",
    ),
    "what is logged after an await": (
        network(*LIST, "X.append(await SKIP)", after="assert X"),
        "caller",
    ),
    "a bound method": (
        network("X = []\nadd = X.append", LIST[1], "add(1)", then("assert X")),
        "P1",
    ),
    "an event": (
        network("", "global X; X = trio.Event()", "X.set()", then("assert X.is_set()")),
        "P1",
    ),
    "a long function": (
        network(*LIST, "X.append(1)", then(f"if not source: {MANY_NAMES}\nassert X")),
        "P1",
    ),
    "an iterator": (closure("iter([0, 1])", "next(X)", then("assert next(X)")), "P1"),
}
CONSTANTS = """
import datetime, decimal, enum, pathlib, re
Colour = enum.Flag("Colour", "RED BLUE")
class Lazy:
    @functools.cached_property
    def size(self):
        return 3
X = [pathlib.PurePath("a", "b"), datetime.date(2000, 1, 1), decimal.Decimal(1), re.compile("a")]
X += [Colour.RED, Lazy()]
LOG = []
"""
USE = "LOG.append((str(X[0]), hash(X[0]), len(repr(X)), X[-1].size, Colour.RED | Colour.BLUE))"
HARMLESS = {
    "constants that cache": network(CONSTANTS, first=USE, second=then(USE)),
    "a constant": network("X = {0: 1}", first="assert X[0]", second=f"assert X[{WAIT}]"),
    "a log": network(*LIST, "X.append(1)", then("X.append(2)")),
    "a log in a cell": closure("[]", "X.append(1)", then("X.append(2)")),
    "a table of results": network(*TABLE, "X[0, len('a')] = 1", then("X[1] = 2")),
    "a counter each": network(
        "X = [0, 0]", "X[:] = 0, 0", "X[0] += 1", then("me = 1\nX[me] += 1\nassert X[me] == 1")
    ),
    "an attribute each": network(STATE, "X.a = X.b = 0", "X.a += 1", then("X.b += 1")),
    "another class attribute": network(BOX, "X.b = 0", "X.b = 1", then("assert not X().get()")),
    "one processor's own": network(*NUMBER, "global X; X += 1; await SKIP; assert X == 1"),
    "set alike on each": network(
        *NUMBER, "global X; X = 1; await SKIP; assert X", "global X; X = 1\n" + then("assert X")
    ),
    "set anew before it is read": network(*LIST, "X.append(1)", after="X.clear()\nassert not X"),
    "an assert's message": network(*LIST, "X.append(1)", after="assert c, X"),
    "a line that is not run": network(*LIST, "X.append(1)", f"if {WAIT}:\n    print(X)"),
    "set before it is copied": closure("[1]", "assert X", then("assert X")),
    "a cached function": network(
        "@functools.cache\ndef X(n):\n    return n", first="X(1)", second=then("assert X(1)")
    ),
    "a handler of main's": network(
        HANDLER, "X.clear()", "logging.getLogger(__name__).error('a')", after="assert X == ['a']"
    ),
}
PRESET = {
    "rebound": network("X = 0", "global X; X = 1", "assert X"),
    "changed": network("X = {}", "X.update(a=1)", "assert X['a']"),
    "in a class": network(BOX, "X.a = 1", "assert X.a"),
}


def really_fails(main):
    try:
        csplink.run(main)
    except* (AssertionError, KeyError):
        failed = True
    else:
        failed = False
    return failed


def check_refused(main, writer, reader, **options):
    with pytest.raises(csplink.UsageError) as caught:
        csplink.explore(main, time_limit=30, **options)
    written, _, read = str(caught.value).partition(".")[0].partition(" and read on ")
    assert written.startswith(("'X' is written", "'add' is written"))
    assert writer in written
    assert reader in read


@pytest.fixture(autouse=True)
def _no_handler_is_left():
    yield
    for logger in logging.root.manager.loggerDict.values():
        for handler in [*getattr(logger, "handlers", ())]:
            if type(handler).__name__ == "Keep":
                logger.removeHandler(handler)


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    """Gives the main of a module that processors can import."""
    monkeypatch.syspath_prepend(tmp_path)

    def imported(source):
        (tmp_path / "crossed.py").write_text(IMPORTS + source)
        sys.modules.pop("crossed", None)
        importlib.invalidate_caches()
        return importlib.import_module("crossed").main

    yield imported
    sys.modules.pop("crossed", None)


@pytest.mark.filterwarnings("ignore:a trio.Event is copied")
@pytest.mark.parametrize("name", CROSSING)
def test_what_one_processor_writes_and_another_reads_is_refused(name):
    source, reader = CROSSING[name]
    check_refused(load(source), "P0", reader)
    assert quick() or really_fails(load(source))


@pytest.mark.parametrize("name", ["an item", *if_long("a cell", "a log that main reads")])
def test_the_reference_search_refuses_it_too(name):
    source, reader = CROSSING[name]
    check_refused(load(source), "P0", reader, reduce=False)
    assert really_fails(load(source))


@pytest.mark.parametrize("name", HARMLESS)
def test_what_real_processors_can_do_is_proved(name):
    assert csplink.explore(load(HARMLESS[name]), time_limit=30).complete
    assert quick() or not really_fails(load(HARMLESS[name]))


@pytest.mark.parametrize("name", PRESET)
def test_what_main_has_set_reaches_a_copied_function_but_not_an_imported_one(name, on_disk):
    assert csplink.explore(load(PRESET[name]), time_limit=30).complete
    check_refused(on_disk(PRESET[name]), "caller", "P0")
    assert quick() or not really_fails(load(PRESET[name]))
    assert quick() or really_fails(on_disk(PRESET[name]))


def test_main_may_reset_a_module_s_variable_to_what_it_was(on_disk):
    source = network("X = []", "global X; X = []", "X.append(1); await SKIP; assert X == [1]")
    assert csplink.explore(on_disk(source), time_limit=30).complete
    assert quick() or not really_fails(on_disk(source))


def test_the_local_backend_shares_everything():
    source = CROSSING["a global"][0].replace('"processes"', '"local"')
    assert csplink.explore(load(source), time_limit=30).complete
    assert not really_fails(load(source))


def test_local_processors_share_beside_real_ones():
    local = "await PLACED_PAR(PROCESSOR(add), PROCESSOR(add), backend='local')\nassert X == [1, 1]"
    source = network("X = []\nasync def add():\n    X.append(1)", "X.clear()", after=local)
    assert csplink.explore(load(source), time_limit=30).complete
    assert quick() or not really_fails(load(source))


def test_the_test_can_read_a_log_afterwards():
    seen = set()

    async def job(me):
        seen.add((me, csplink.choose("a", "b")))

    async def main():
        await csplink.PLACED_PAR(csplink.PROCESSOR(job, 0), csplink.PROCESSOR(job, 1))

    assert csplink.explore(main, time_limit=30).complete
    assert seen == {(me, letter) for me in (0, 1) for letter in "ab"}


def test_a_farm_s_jobs_run_on_its_workers():
    source = """
from csplink.components import collect, emit, farm
X = []
def job(number):
    X.append(number)
async def main():
    X.clear()
    a, b = Channel(), Channel()
    await PAR(emit([1], a.writer), farm(job, a.reader, b.writer, workers=1), collect(b.reader))
    assert X
"""
    check_refused(load(source), "P0", "caller")
    assert quick() or really_fails(load(source))
