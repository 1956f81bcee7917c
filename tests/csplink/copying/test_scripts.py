"""Scripts whose classes, globals and logs must be on a processor as they are in a plain loop."""

import textwrap

import pytest
from helpers import python
from marks import needs_mpi

PRELUDE = """
import collections, functools, gc, logging, sys, weakref, csplink
from csplink.components import collect, emit, farm, transform
BACKEND = sys.argv[1]
csplink.processor_count(BACKEND)
def mapped(function, values, consume=collect):
    async def main():
        a, b = csplink.Channel(), csplink.Channel()
        one = csplink.PROCESSOR(transform, function, a.reader, b.writer)
        placed = csplink.PLACED_PAR(one, backend=BACKEND)
        return (await csplink.PAR(emit(values, a.writer), placed, consume(b.reader)))[2]
    return csplink.run(main)
def called(*functions):
    return mapped(lambda function: function(), *functions)
"""
FORMATS = """
SEEN = []
class Format:
    suffix, tags = "txt", []
    def __init_subclass__(cls, weight=0, parser=None):
        cls.tags += ["format"]
        SEEN.append((cls.suffix, cls().describe(), weight, parser and parser()))
    def describe(self): return "plain"
"""
BILLING = """
import logging
log = logging.getLogger("billing")
log.addHandler(logging.FileHandler("billing.log"))
class Receipt:
    total = 0
    def amount(self): return self.total
    def void(self): pass
receipt = Receipt()
void = receipt.void
def send(number): log.warning("%d", number)
"""
SCRIPTS = {
    "a function that is sent again, and its helper": (
        """
        SCALE, ROWS = 1, []
        def load(): ROWS[:] = [1, 2]
        def total(): return load() or SCALE * sum(ROWS)
        def functions():
            global SCALE
            for SCALE in 1, 10:
                yield total
        print(called(functions()))
        """,
        "[3, 30]",
    ),
    "a class's settings": (
        """
        class Base: offset = 0
        class Config(Base):
            scale = 1
            def __call__(self): return 0
        def first_sent(): return Config.scale
        def functions():
            yield Config()
            for Config.scale in 2, 3:
                Base.offset += 1
                yield lambda: 10 * Config.scale + Config.offset
            Config.scale = 4
            yield first_sent
        print(called(functions()))
        """,
        "[0, 21, 32, 4]",
    ),
    "classes as they were written": (
        """
        import dataclasses, enum
        @dataclasses.dataclass(frozen=True)
        class Cell:
            row: int
            def is_wall(self): return self in WALLS
        class Packed:
            def first(self): return PACKED
            def __getstate__(self): return "7"
            def __setstate__(self, text): self.number = int(text)
        class Columns:
            z = y = x = 0
        class Toll(float, enum.Enum):
            def __new__(cls, code, price):
                member = float.__new__(cls, price)
                member._value_ = code
                return member
            CAR, VAN = ("c", 2.5), ("v", 2.5)
        class Check: pass
        class Range(Check): pass
        WALLS, PACKED = {Cell(1)}, Packed()
        def job():
            yield Cell(1).is_wall(), Packed().first().number
            yield [name for name in vars(Columns) if len(name) == 1]
            yield Toll("v") + 0, Toll.VAN.name
            yield [kind.__name__ for kind in Check.__subclasses__()]
        print(called([lambda: list(job())]))
        """,
        "[[(True, 7), ['z', 'y', 'x'], (2.5, 'VAN'), ['Range']]]",
    ),
    "a method that its module does not offer": (
        """
        import billing
        billing.receipt.total = 5
        print(called([billing.receipt.amount]))
        """,
        "[5]",
    ),
    "globals that have changed": (
        """
        SCALE, CONFIG = 1, {"scale": 1}
        @functools.cache
        def cached(): return SCALE
        def first(): return SCALE, cached()
        def configured(): return CONFIG["scale"]
        def second(): return SCALE, cached()
        def third(): return CONFIG["scale"], configured()
        class Late:
            def __call__(self): return SCALE
        def functions():
            global SCALE
            yield from (int, first, configured)
            SCALE = CONFIG["scale"] = 2
            yield from (second, third, Late())
        print(called(functions()))
        """,
        "[0, (1, 1), 1, (2, 1), (2, 2), 2]",
    ),
    "a global that a farm's function took": (
        """
        SCALE = 1
        def scaled(function): return SCALE, function()
        def jobs():
            global SCALE
            yield int
            SCALE = 2
            yield late
        def late(): return SCALE
        async def main():
            a, b = csplink.Channel(), csplink.Channel()
            async def feed():
                with a.writer:
                    for job in jobs():
                        await a.writer.send(job)
                        print(await b.reader.receive())
            await csplink.PAR(farm(scaled, a.reader, b.writer, workers=1, backend=BACKEND), feed())
        csplink.run(main)
        """,
        "(1, 0)\n(2, 2)",
    ),
    "globals that a processor has changed": (
        """
        ready, notes = False, []
        def prepare():
            global ready
            ready = True
            notes.append(1)
        def use(): return ready, notes
        print(called([int, prepare, use])[2])
        """,
        "(True, [1])",
    ),
    "an exception whose class could not be sent back": (
        """
        import threading
        lock = None
        class Key:
            def guard(self): return lock
        class Refused(Exception):
            def guard(self): return lock
        def fail():
            global lock
            lock = threading.Lock()
            raise Refused(Key())
        try:
            called([int, fail])
        except* Refused as group:
            print(type(group.exceptions[0].exceptions[0].args[0]) is Key)
        """,
        "True",
    ),
    "a library's hook": (
        """
        import formats
        def parse(): return "parsed"
        class Table(formats.Format, weight=3, parser=parse):
            suffix, tags = "csv", ["table"]
            def describe(self): return super().describe() + " table"
        print(*called([lambda: (Table.tags, formats.SEEN)]))
        """,
        "(['table', 'format'], [('csv', 'plain table', 3, 'parsed')])",
    ),
    "keywords that cannot be known": (
        """
        import formats
        class Table(formats.Format, weight=len(sys.argv)): pass
        try:
            mapped(Table, [])
        except* TypeError as group:
            print("weight=len(sys.argv)) are lost" in repr(group))
        """,
        "True",
    ),
    "a script's hook": (
        """
        NAMES = []
        class Rule:
            def __init_subclass__(cls, weight):
                assert cls.name not in NAMES
                NAMES.append(cls.name)
                cls.weight = weight
        class Early(Rule, weight=1): name = "early"
        def jobs():
            yield from (int, lambda: Early.weight)
            class Late(Rule, weight=2): name = "late"
            yield Late
            yield Early
        print(mapped(lambda job: (job(), list(NAMES), Rule)[1], jobs())[-1])
        """,
        "['early', 'late']",
    ),
    "a class for each job": (
        """
        alive = weakref.WeakSet()
        def job(row):
            alive.add(type(row))
            if row.n == 599: gc.collect()
            return collections.namedtuple("Answer", "n there")(row.n, len(alive))
        async def watch(answers):
            kinds, total = weakref.WeakSet(), 0
            async for answer in answers:
                kinds.add(type(answer))
                total += answer.n
                if answer.n == 599:
                    gc.collect()
                    print(total == sum(range(600)), len(kinds) < 300, answer.there < 300)
        mapped(job, (collections.namedtuple("Row", "n")(n) for n in range(600)), watch)
        """,
        "True True True",
    ),
    "a handler that a job's import adds": (
        """
        import billing
        mapped(lambda n: __import__("billing").send(n), [1, 2])
        print(open("billing.log").read().split())
        """,
        "['1', '2']",
    ),
    "a handler that the caller gains later": (
        """
        def job(n):
            import billing
            billing.send(n)
            return billing.Receipt()
        mapped(job, [1, 2, 3])
        print(open("billing.log").read().split())
        """,
        "['1', '2', '3']",
    ),
    "a handler that both set up, and one that is the job's own": (
        """
        def log():
            logger = logging.getLogger("app")
            if not logger.handlers:
                logger.addHandler(logging.StreamHandler(sys.stdout))
            return logger
        def job(n):
            log().addHandler(logging.FileHandler("own.log"))
            log().warning("once")
        log()
        mapped(job, [1])
        print(open("own.log").read().split())
        """,
        "once\n['once']",
    ),
}


@pytest.mark.parametrize("backend", ["processes", pytest.param("mpi", marks=needs_mpi)])
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_prints_what_a_plain_loop_would(name, backend, tmp_path):
    script, expected = SCRIPTS[name]
    (tmp_path / "formats.py").write_text(FORMATS)
    (tmp_path / "billing.py").write_text(BILLING)
    (tmp_path / "script.py").write_text(PRELUDE + textwrap.dedent(script))
    done = python("script.py", backend, ranks=2 if backend == "mpi" else None, cwd=tmp_path)
    assert (done.stdout, done.stderr) == (expected + "\n", "")
