"""Scripts whose jobs must find on a processor what they would in a program of their own."""

import logging
import textwrap
import warnings

import pytest
import trio
from helpers import python
from marks import needs_mpi
from placed import value
from places import everywhere

import csplink
from csplink import PLACED_PAR, PROCESSOR

PRELUDE = """
import dataclasses, os, pickle, sys, csplink
from csplink.components import collect, emit, farm
def farmed(function, values):
    a, b = csplink.Channel(), csplink.Channel()
    pool = farm(function, a.reader, b.writer, workers=1, backend=sys.argv[1])
    return csplink.run(csplink.PAR, emit(values, a.writer), pool, collect(b.reader))[2]
csplink.processor_count(sys.argv[1])
"""
LIBRARY = """
import atexit, contextvars, sqlite3, threading
MISSING, SCALE, db = object(), contextvars.ContextVar("scale"), sqlite3.connect(":memory:")
SCALE.set(10)
def job(n): return db.execute("select ? * ?", [n, SCALE.get()]).fetchone()[0]
def lookup(): return MISSING
def at_exit(_): atexit.register(lambda: print("at exit", job(7), flush=True))
"""
SCRIPTS = {
    "one thread and one context": (
        """
        import library
        assert farmed(library.job, range(500)) == [10 * n for n in range(500)]
        farmed(library.at_exit, [0])
        """,
        "at exit 70\n",
    ),
    "a module that only a job's class needs": (
        """
        open("late.py", "w").write("import library\\nclass Job: run = lambda _: library.job(1)")
        import late
        @dataclasses.dataclass
        class Wrapper(late.Job): pass
        print(farmed(lambda job: job.run(), [Wrapper(), late.Job()]))
        """,
        "[10, 10]\n",
    ),
    "a library's sentinel": (
        """
        from library import MISSING, lookup
        print(farmed(lambda x: (lookup() is MISSING, x is MISSING), [MISSING]))
        """,
        "[(True, True)]\n",
    ),
    "what a copied class holds": (
        """
        import enum
        @dataclasses.dataclass
        class Settings:
            path: str
        class Answer(enum.Enum):
            def __new__(cls, value, other):
                member = object.__new__(cls)
                member._value_, member.type_ = value, "word"
                cls._value2member_map_[other] = member
                return member
            YES = "y", "yes"
        def job(_):
            [path] = dataclasses.fields(Settings)
            return path.default is dataclasses.MISSING, Answer("yes").type_
        print(farmed(job, [0]))
        """,
        "[(True, 'word')]\n",
    ),
    "a nonlocal that two functions share": (
        """
        def program():
            best = 0
            def consider(value):
                nonlocal best
                best = max(best, value)
            print(farmed(lambda value: consider(value) or best, [5, 2, 7]))
        program()
        """,
        "[5, 5, 7]\n",
    ),
    "a lambda that shares a list with the function that it calls": (
        """
        found = []
        def search(n): found[:] = [n]
        print(farmed(lambda job: job(), [lambda n=n: search(n) or found[:] for n in (1, 2)]))
        """,
        "[[1], [2]]\n",
    ),
    "an assignment that is seen through a table, a partial or a default": (
        """
        from functools import partial
        def scale(): return SCALE
        TABLE, bound = {"f": scale}, partial(scale)
        def by_table(): return TABLE["f"]()
        def by_partial(): return bound()
        def by_default(f=scale): return f()
        def jobs():
            global SCALE
            for SCALE in 1, 2: yield from (by_table, by_partial, by_default)
        print(farmed(lambda job: job(), jobs()))
        """,
        "[1, 1, 1, 2, 2, 2]\n",
    ),
    "an end of a pipe": (
        """
        import multiprocessing
        ends = multiprocessing.Pipe()
        try: farmed(repr, ends[:1])
        except* TypeError: print("refused")
        """,
        "refused\n",
    ),
    "a tee": (
        """
        class Shout:
            def write(self, text): return sys.__stdout__.write(text.upper())
            def __getattr__(self, name): return getattr(sys.__stdout__, name)
        sys.stdout = Shout()
        farmed(print, ["quiet"])
        """,
        "QUIET\n",
    ),
    "level names, a record factory, and a logger that does not propagate": (
        """
        import logging
        logging.addLevelName(35, "AUDIT")
        logging.basicConfig(stream=sys.stdout, format="%(levelname)s %(message)s")
        def redact(*args, **options):
            record = logging.LogRecord(*args, **options)
            record.msg = record.msg.replace("secret", "***")
            return record
        logging.setLogRecordFactory(redact)
        def job(text):
            private = logging.getLogger("private")
            private.propagate = False
            private.addHandler(logging.NullHandler())
            private.error(text)
            logging.log(35, text)
        farmed(job, ["a secret"])
        """,
        "AUDIT a ***\n",
    ),
    "a log file that an import opens for writing": (
        """
        setup = "import logging; logging.basicConfig(filename='log', filemode='w')"
        open("app.py", "w").write(setup + "\\ndef job(text): logging.error(text)")
        import app
        app.job("before")
        farmed(app.job, ["job"])
        print(open("log").read(), end="")
        """,
        "ERROR:root:before\nERROR:root:job\n",
    ),
    "pickling the script's classes": (
        """
        @dataclasses.dataclass
        class Saved: step: int
        print(farmed(lambda job: pickle.loads(pickle.dumps(job)), [Saved(1)]))
        """,
        "[Saved(step=1)]\n",
    ),
    "a class is not sent back": (
        """
        import threading
        lock = None
        class Row:
            def load(self):
                global lock
                lock = threading.Lock()
                return self
        print(*(type(row) is Row for row in farmed(lambda row: row.load(), [Row()])))
        """,
        "True\n",
    ),
    "each finaliser runs once": (
        """
        class Part:
            def __del__(self): print("part", flush=True)
        class Owner:
            def __del__(self): self.part = None
        def job(_):
            global kept
            kept = Owner()
            kept.part = Part()
        farmed(job, [0])
        """,
        "part\n",
    ),
    "a change of directory": (
        """
        sys.path[0] = ""
        import plain
        farmed(plain.job, [0])
        os.chdir("other")
        print(farmed(plain.job, [0]))
        """,
        "['here']\n",
    ),
}


@pytest.mark.parametrize("backend", ["processes", pytest.param("mpi", marks=needs_mpi)])
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_prints_what_a_plain_loop_would(name, backend, tmp_path):
    script, expected = SCRIPTS[name]
    (tmp_path / "other").mkdir()
    (tmp_path / "library.py").write_text(LIBRARY)
    (tmp_path / "plain.py").write_text("def job(_): return 'here'")
    (tmp_path / "other/plain.py").write_text("def job(_): return 'there'")
    (tmp_path / "script.py").write_text(PRELUDE + textwrap.dedent(script))
    done = python("script.py", backend, ranks=2 if backend == "mpi" else None, cwd=tmp_path)
    assert (done.stdout, done.stderr) == (expected, "")


@everywhere
async def test_the_caller_s_logging_is_left_as_it_was(backend):
    before = logging.getLogRecordFactory()
    both = (PLACED_PAR(PROCESSOR(trio.sleep, time), backend=backend) for time in (0, 0.01))
    await csplink.PAR(*both)
    assert logging.getLogRecordFactory() is before


async def ignore(*_):
    pass


PRIMITIVES = [trio.Lock, trio.Event, trio.Condition, lambda: trio.Semaphore(1)]


@pytest.mark.parametrize("make", PRIMITIVES)
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: {"lock": [x]}])
def test_one_primitive_for_two_processors_is_refused(make, wrap):
    given = wrap(make())
    with pytest.raises(TypeError, match=r"two processors.*use a"):
        csplink.simulate(PLACED_PAR, PROCESSOR(ignore, given), PROCESSOR(ignore, given))


@pytest.mark.parametrize("end", [0, 1])
def test_one_end_of_a_memory_channel_is_refused(end):
    with pytest.raises(TypeError, match=r"lose every message.*Channel"):
        csplink.simulate(PLACED_PAR, PROCESSOR(value, trio.open_memory_channel(1)[end]))


@pytest.mark.parametrize("make", [*PRIMITIVES[:2], lambda: trio.open_memory_channel(1)])
def test_each_processor_may_be_given_a_primitive_of_its_own(make):
    calls = PROCESSOR(ignore, make()), PROCESSOR(ignore, make())
    with warnings.catch_warnings(action="error"):
        csplink.simulate(PLACED_PAR, *calls)
