"""A user's script, with classes of its own. Each test runs with this file as `__main__`."""

import abc
import contextlib
import dataclasses
import decimal
import enum
import functools
import io
import logging
import os
import random
import sys
import tempfile
import threading
import traceback
import types
import typing
import warnings

import attrs
import jobs
import pytest
from places import on

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink.components import collect, emit, transform

RATE, DONE, SEEN = 1, object(), []
in_a_script = on("simulated", "processes", "mpi", as_script=True)


async def far(backend, function, *args):
    async def call():
        return function(*args)

    return (await PLACED_PAR(PROCESSOR(call), backend=backend))[0]


async def through(backend, function, messages, **options):
    a, b = Channel(**options), Channel(**options)
    placed = PLACED_PAR(PROCESSOR(transform, function, a.reader, b.writer), backend=backend)
    return (await PAR(emit(messages, a.writer), placed, collect(b.reader)))[2]


def same(x):
    return x


class Plugin(abc.ABC):
    kinds: typing.ClassVar = []

    def __init_subclass__(cls):
        vars(Plugin).get("kinds", []).append(cls.__name__)

    @abc.abstractmethod
    def price(self): ...


class Counted(Plugin):
    made = 0

    def __init__(self):
        Counted.made += 1
        self.number = Counted.made

    def price(self):
        return RATE

    @functools.cached_property
    def double(self):
        return 2 * self.number


class Planet(enum.Enum):
    EARTH = (6, 1)
    HOME = (6, 1)  # noqa: PIE796

    def __init__(self, mass, moons):
        self.mass, self.moons = mass, moons


@dataclasses.dataclass(frozen=True, slots=True)
class Point:
    x: int


@attrs.define
class Box:
    things: list = attrs.Factory(list)


class Slim:
    __slots__ = ("__secret", "x")

    def __init__(self, x):
        self.x = self.__secret = x


class Pair(typing.NamedTuple):
    left: int
    right: int


@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def rate():
    return RATE


@in_a_script
async def test_what_comes_back_changes_no_class(backend):
    global RATE
    RATE, Counted.made = 1, 0
    kinds = Plugin, Counted, Planet, Point, Box, Slim, Pair
    sent = [Counted(), Planet.HOME, Point(1), Box([Point(2)]), Pair(1, 2), rate, DONE, Slim(3)]
    before = [dict(vars(kind)) for kind in kinds]
    for options in {}, {"buffer": 2}, {"buffer": 2, "shared": True}:
        got = await through(backend, same, sent, **options)
        assert [type(x) for x in got] == [type(x) for x in sent]
        assert got[1:-1] == sent[1:-1]
        assert (got[-1].x, got[-1]._Slim__secret) == (3, 3)
    for kind, attributes in zip(kinds, before, strict=True):
        assert all(vars(kind)[name] is value for name, value in attributes.items())
    RATE = 10
    assert (got[0].price(), Counted().number, Plugin.kinds) == (10, 2, ["Counted"])


@in_a_script
async def test_what_arrives_on_a_processor_changes_no_class(backend):
    def count(_message):
        SEEN.append(Counted().number)
        return list(SEEN)

    SEEN.clear()
    first = Counted.made + 2
    assert (await through(backend, count, [Counted()] * 3))[-1] == [first, first + 1, first + 2]


@in_a_script
async def test_definitions_work_there(backend):
    def use():
        return Planet.HOME.moons, Counted().double > 0, fibonacci(80), hasattr(Slim(1), "__dict__")

    assert await far(backend, use) == (1, True, 23416728348467685, False)


@in_a_script
async def test_a_global_that_is_sent_keeps_its_identity(backend):
    assert await through(backend, lambda x: x is DONE or x is rate, [DONE, rate, object()]) == [
        1,
        1,
        0,
    ]


@on("processes", "mpi", as_script=True)  # simulated processors share the script's globals
async def test_a_function_sent_again_has_the_new_value_of_its_global(backend):
    def functions():
        global RATE
        yield int  # by which time the channel is a link
        for RATE in (2, 3):
            yield rate
            yield lambda: RATE  # noqa: B023

    got = await through(backend, lambda function: function(), functions())
    assert got == [0, 2, 2, 3, 3]


@in_a_script
async def test_a_later_placement_sees_a_changed_class(backend):
    for number in 1, 2:
        Counted.made = number
        assert await far(backend, lambda: Counted.made) == number


@in_a_script
async def test_a_redefined_class_is_told_from_the_old_one(backend):
    def cell(source):
        exec(source, globals())
        return globals()["Cell"]

    old, new = (cell(f"class Cell:\n def f(self): return {n}") for n in (1, 2))
    got = await through(backend, lambda x: (x, x.f()), [old(), new(), old()])
    assert [(type(x), n) for x, n in got] == [(old, 1), (new, 2), (old, 1)]


class Weighed:
    def __init__(self):
        self.times = 0

    def __reduce__(self):
        self.times += 1
        return Weighed, ()


@in_a_script
async def test_a_definition_crosses_a_link_once(backend):
    class Heavy:
        ballast = Weighed()

    await through(backend, lambda _: None, [Heavy() for _ in range(20)])
    assert Heavy.ballast.times == 1


@in_a_script
async def test_a_module_that_cannot_be_imported_is_copied(backend):
    module = sys.modules["made_up"] = types.ModuleType("made_up")
    exec("N = 1\nclass K: pass\ndef f(): return N, K()", vars(module))

    def use():
        module.N = 2
        return module.f()

    number, instance = await far(backend, use)
    assert (number, type(instance)) == (2, module.K)
    assert (await far(backend, module.f))[0] == module.N


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    row: int


class Missing(FileNotFoundError):
    __slots__ = ("table",)

    def __init__(self, *, table):
        super().__init__(2, "no such table", f"{table}.csv")
        self.table, self.lock = table, threading.Lock()


@in_a_script
async def test_a_raised_exception_arrives_whole(backend):
    def fail():
        try:
            raise Missing(table="t")
        except OSError as cause:
            raise Frozen(3) from cause

    with pytest.raises(ExceptionGroup) as caught:
        await far(backend, fail)
    (error,) = caught.value.exceptions
    cause = error.__cause__
    assert (type(error), error.row, type(cause)) == (Frozen, 3, Missing)
    assert (cause.errno, cause.filename, cause.table) == (2, "t.csv", "t")
    assert str(cause) == str(Missing(table="t"))
    text = "".join(traceback.format_exception(error))
    assert f'{__file__}", line' in text
    assert "raise Frozen(3) from cause" in text


@in_a_script
async def test_an_exception_sent_as_a_message_arrives_whole(backend):
    sent = [Frozen(4), UnicodeDecodeError("ascii", b"\xff", 0, 1, "no"), StopIteration(5)]
    frozen, undecodable, stop = await through(backend, same, sent)
    assert (frozen.row, str(undecodable), stop.value) == (4, str(sent[1]), 5)


@in_a_script
async def test_log_records_reach_our_handlers_at_our_levels(backend):
    def work():
        log = logging.getLogger("app.part")
        log.debug("too fine")
        log.info("secret")
        log.info("%d of %s", 1, Point(2), extra={"job": 7, "lock": threading.Lock()})
        try:
            raise KeyError("k")
        except KeyError:
            log.exception("failed")

    text, log = io.StringIO(), logging.getLogger("app")
    handler = logging.StreamHandler(text)
    handler.setFormatter(
        logging.Formatter("%(processName)s %(job)s %(message)s", defaults={"job": 0})
    )
    handler.addFilter(lambda record: record.msg != "secret")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    await far(backend, work)
    log.removeHandler(handler)
    lines = text.getvalue().splitlines()
    assert lines[:2] == ["P0 7 1 of Point(x=2)", "P0 0 failed"]
    assert lines[-1] == "KeyError: 'k'"


class Careful(UserWarning):
    pass


@in_a_script
async def test_warnings_pass_our_filters(backend):
    def work():
        warnings.warn("ignored", FutureWarning, stacklevel=1)
        warnings.warn("shown", Careful, stacklevel=1)
        try:
            warnings.warn("fatal", RuntimeWarning, stacklevel=1)
        except RuntimeWarning:
            return "raised"

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", Careful)
        warnings.simplefilter("error", RuntimeWarning)
        assert await far(backend, work) == "raised"
    assert [(w.category, str(w.message), w.filename) for w in heard] == [
        (Careful, "shown (on processor P0)", __file__)
    ]


@in_a_script
async def test_output_follows_a_redirection(backend):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        await far(backend, lambda: print("é", 1, end="\nrest"))
    assert text.getvalue() == "é 1\nrest"


def surroundings():
    variables = os.environ.get("ADDED"), os.environ.get("HOME")
    return os.getcwd(), variables, sys.argv, sys.getrecursionlimit(), str(1 / decimal.Decimal(3))


@in_a_script
async def test_the_surroundings_are_ours_each_time(backend):
    before, limit = surroundings(), sys.getrecursionlimit()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        decimal.localcontext(prec=40),
    ):
        os.environ["ADDED"] = "yes"
        home = os.environ.pop("HOME", None)
        sys.argv.append("more")
        sys.setrecursionlimit(2345)
        assert await far(backend, surroundings) == surroundings() != before
    del os.environ["ADDED"], sys.argv[-1]
    sys.setrecursionlimit(limit)
    os.environ.update({"HOME": home} if home else {})
    assert await far(backend, surroundings) == before


@in_a_script
async def test_no_two_processors_draw_the_same_numbers(backend):
    async def draw():
        choices = [await csplink.ALT(*[csplink.SKIP] * 4) for _ in range(30)]
        return random.random(), tuple(choices)

    drawn = await PLACED_PAR(*[PROCESSOR(draw)] * 3, backend=backend)
    drawn += await PLACED_PAR(PROCESSOR(draw), backend=backend)
    assert [len(set(column)) for column in zip(*drawn, strict=True)] == [4, 4]


if __name__ == "__main__":
    jobs.serve()
