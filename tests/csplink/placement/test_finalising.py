"""What a processor made is finalised before `PLACED_PAR` returns, however it ended."""

import gzip

import pytest
from helpers import python
from marks import needs_mpi

from csplink import PLACED_PAR, PROCESSOR, simulate

SCRIPT = """
import atexit, gzip, sqlite3, sys, trio, csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink.components import collect, emit, farm
backend, out = sys.argv[1], None
csplink.processor_count(backend)

def write(path, text):
    global out
    if out is None:
        out = [gzip.open(path, "at")]
        out.append(out)
        if "atexit" in path:
            atexit.register(out[0].write, "!")
            atexit.register(print)
            atexit.unregister(print)
    out[0].write(text)

async def process(path, text, written):
    write(path, text)
    if "raises" in path:
        raise KeyError
    if "cancelled" in path:
        await written.send(None)
        await trio.sleep_forever()

async def placed(path, text):
    async def cancel():
        await written.reader.receive()
        raise KeyError
    written = Channel()
    idle = [PROCESSOR(trio.sleep, 0)] * ("second" in path)  # on MPI, the second is on rank 0
    both = PLACED_PAR(*idle, PROCESSOR(process, path, text, written.writer), backend=backend)
    await PAR(both, *([cancel()] if "cancelled" in path else []))

async def farmed(path, text, job=None):
    def append(text):
        write(path, text)
        if "raises" in path:
            raise KeyError
    a, b = Channel(), Channel()
    pool = farm(job or append, a.reader, b.writer, workers=1, backend=backend)
    await PAR(emit([text], a.writer), pool, collect(b.reader))

for path in sys.argv[2:]:
    for text in "ab":
        try:
            csplink.run(farmed if "farm" in path else placed, path, text)
        except* KeyError:
            pass
        with gzip.open(path, "rt") as file:
            print(file.read(), end=" ")
    print(path)

class Store:
    def __call__(self, _):
        self.db, self.cycle = sqlite3.connect(":memory:"), self
    def __del__(self):
        if hasattr(self, "db"):
            self.db.close()  # which only the thread that opened it may do
            open("closed", "x").close()
csplink.run(farmed, "", "", Store())
open("closed").close()
"""
CASES = [
    "farm",
    "farm-raises",
    "farm-atexit",
    "first-returns",
    "first-raises",
    "first-cancelled",
    "second-atexit",
    "second-raises",
    "second-cancelled",
]


@pytest.mark.parametrize("backend", ["processes", pytest.param("mpi", marks=needs_mpi)])
def test_placements_in_turn_append_to_one_compressed_file(backend, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = python("script.py", backend, *CASES, ranks=2 if backend == "mpi" else None, cwd=tmp_path)
    expected = [f"a! a!b! {case}" if "atexit" in case else f"a ab {case}" for case in CASES]
    assert (done.stderr, done.stdout.splitlines()) == ("", expected)


def test_a_simulated_processors_arguments_are_closed_when_it_ends(tmp_path):
    class Appender:
        def write(self, text):
            self.file = gzip.open(tmp_path / "log", "at")  # noqa: SIM115 (left open on purpose)
            self.file.write(text)

    async def use(appender, text):
        appender.write(text)

    for text in "ab":
        simulate(PLACED_PAR, PROCESSOR(use, Appender(), text))
    assert gzip.decompress((tmp_path / "log").read_bytes()) == b"ab"
