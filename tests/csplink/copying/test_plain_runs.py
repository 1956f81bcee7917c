"""A farm gives what a plain loop gives in the same script, or refuses."""

import textwrap

import pytest
from helpers import python

START = """
import abc, collections, os, pathlib, shutil, sys, csplink
from csplink.components import collect, emit, farm
async def main():
    a, b = csplink.Channel(), csplink.Channel()
    parts = emit([1, 2], a.writer), farm(job, a.reader, b.writer, workers=1), collect(b.reader)
    return (await csplink.PAR(*parts))[2]
"""
END = """
try:
    print(csplink.run(main))
except* TypeError as errors:
    print(repr(errors))
print([job(1), job(2)])
"""
SAME = {
    "finalisers that are safe to copy": """
        class Lazy:
            file = None
            def close(self): self.file and self.file.close()
            def __del__(self): self.close()
        class Careful:
            owns = True
            def __getstate__(self): return {"owns": False}
            def __del__(self, remove=os.rmdir): self.owns and remove("work")
        os.mkdir("work")
        HELD = Lazy(), Careful()
        def job(n):
            HELD[0].file = HELD[0].file or open("work.log", "a")
            return os.path.exists("work")
        """,
    "metaclasses that keep registers": """
        RULES = []
        class Listed(abc.ABCMeta):
            def __init__(cls, *parts): RULES.append(cls)
        class Counted(type):
            names = []
            def __new__(meta, name, bases, space):
                meta.names.append(name + space["unit"])
                return super().__new__(meta, name, bases, space)
        class Rule(metaclass=Listed): fee = 1
        class Post(Rule): fee = 10
        class Length(metaclass=Counted): unit = "m"
        def job(n): return Post.fee, [rule.fee for rule in RULES], Length.names
        """,
    "views of one array": """
        import numpy
        GRID, FLAT = numpy.zeros((4, 5), order="F"), numpy.arange(12)
        INNER, ROWS, BACK = GRID[1:-1, 1:3], FLAT.reshape(3, 4), FLAT[::-2]
        def heat(n): INNER[:], BACK[:2] = n, n
        def job(n): return heat(n), GRID.tolist(), ROWS.tolist()
        """,
    "attributes that repeat a base's": """
        class Base: size, seen = 0, []
        class Plain(Base): pass
        class Large(Base): size, seen = 3, [1]
        class Small(Base): size = 0
        class Left(Plain, Large): size, seen = 3, Large.seen
        class Right(Small, Large): pass
        class Other: size = 7
        class Far(Other): pass
        class Mixed(Far, Large): size = 3
        def job(n): return Left.size, Left.seen is Large.seen, Right.size, Mixed.size
        """,
    "views inside objects": """
        import numpy
        class Layer:
            __slots__ = ("weights",)
        class Net:
            def __init__(self):
                self.flat, self.layers = numpy.zeros(6), [Layer()]
                self.layers[0].weights, self.named = self.flat[:2], {"back": self.flat[:2:-1]}
        NET = Net()
        def job(n):
            NET.flat[:] = n
            return NET.layers[0].weights.tolist(), NET.named["back"].tolist()
        """,
    "names that the script has sent, or lacks": """
        SCALE = 3
        def job(n): return SCALE, [getattr(sys.modules[__name__], x, 0) for x in ("SCALE", "no")]
        """,
    "literal keys of globals()": """
        SCALE, FLAG = 10, None
        def job(n):
            if "cache" not in globals():
                globals()["cache"] = 5
            return n * globals()["SCALE"] + cache, "FLAG" in globals()
        """,
    "attributes of containers": """
        class Index(collections.defaultdict): pass
        WORDS, INDEX = collections.Counter("aab"), Index(list, a=[1])
        WORDS.source, INDEX._itself = "book", INDEX
        def job(n): return WORDS, WORDS.source, dict(INDEX._itself), INDEX.default_factory
        """,
    "attributes of a table": """
        import pandas
        SALES = pandas.DataFrame({"a": [1, 2]})
        SALES.scale = 1000
        def job(n): return SALES.a.tolist(), getattr(SALES, "scale", 1)
        """,
}
#: By what the error must say.
REFUSED = {
    "of job holds a Folder, whose __del__": """
        class Folder:
            def close(self, remove=os.rmdir): remove("work")
            def __del__(self): self.close()
        os.mkdir("work")
        HELD = {"deep": [Folder()]}
        def job(n): return bool(HELD) and os.path.exists("work")
        """,
    "of job holds a Marker, whose __del__": """
        class Marker:
            def __del__(self): self.path.unlink()
        HELD = Marker()
        HELD.path = pathlib.Path("marker")
        HELD.path.touch()
        def job(n): return HELD.path.exists()
        """,
    "'case_1' is looked up by name": """
        def case_1(): return True
        def job(n): return getattr(sys.modules[__name__], "case_1", bool)()
        """,
    "job searches globals()": """
        def case_1(): return True
        case_2 = case_1
        def job(n): return globals().get(f"case_{n}", bool)()
        """,
}


def farmed_and_plain(script, folder):
    for library in "numpy", "pandas":
        if library in script:
            pytest.importorskip(library)
    (folder / "script.py").write_text(START + textwrap.dedent(script) + END)
    done = python("script.py", cwd=folder)
    assert done.stderr == ""
    return done.stdout.splitlines()


@pytest.mark.parametrize("name", SAME)
def test_a_farm_agrees_with_a_plain_loop(name, tmp_path):
    farmed, plain = farmed_and_plain(SAME[name], tmp_path)
    assert farmed == plain


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_says_why_and_leaves_the_original_whole(words, tmp_path):
    farmed, plain = farmed_and_plain(REFUSED[words], tmp_path)
    assert words in farmed
    assert plain == "[True, True]"


SWEEP = """
import csplink
from csplink.components import farm
async def main():
    scale, farmed, plain = 1, [], []
    def helper(): return scale
    class Base:
        def direct(self): return scale
    class Job(Base):
        def run(self): return self.direct(), helper()
    a, b = csplink.Channel(), csplink.Channel()
    async def sweep():
        nonlocal scale
        with a.writer:
            for scale in 1, 10, 10, 100, 1:
                plain.append(Job().run())
                await a.writer.send(Job())
                farmed.append(await b.reader.receive())
    await csplink.PAR(farm(lambda job: job.run(), a.reader, b.writer, workers=WORKERS), sweep())
    print(farmed, plain, sep="\\n")
csplink.run(main)
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_methods_see_later_values_of_their_closures(workers, tmp_path):
    (tmp_path / "script.py").write_text(f"WORKERS = {workers}{SWEEP}")
    farmed, plain = python("script.py", cwd=tmp_path).stdout.splitlines()
    assert farmed == plain
