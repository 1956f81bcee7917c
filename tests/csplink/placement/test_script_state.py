"""A serving rank finishes what its processors and modules began, and nothing of the script's."""

import gzip

from helpers import python
from marks import needs_mpi

LIBRARY = """
import atexit, gzip, os, weakref
RANK = os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]

def mark(name):
    open(f"{name}.{RANK}", "w").close()

class Store:
    def __init__(self, name):
        self.name = name
        atexit.register(self.mark, "method")
        atexit.register(lambda: self.mark("closure"))
        weakref.finalize(self, mark, f"{name}-finalize")
    def mark(self, how):
        mark(f"{self.name}-{how}")
    def __del__(self):
        self.mark("del")

LOG, STORES = gzip.open(f"log{RANK}.gz", "wt"), [Store("module")]

async def job():
    LOG.write("written")
    STORES.append(Store("job"))
"""
SCRIPT = """
import atexit, functools, gzip, signal, sys, tempfile, csplink, library
signal.signal(signal.SIGTERM, lambda *_: library.mark("script-signal"))
atexit.register(lambda: library.mark("script-function"))
store, folder = library.Store("script"), tempfile.TemporaryDirectory(dir=".")
atexit.register(functools.partial(library.Store.mark, store, "partial"))

async def job():
    signal.raise_signal(signal.SIGTERM)
    await library.job()

async def main():
    local = library.Store("script-local")
    with gzip.open("out.gz", "wt") as out:
        await csplink.PLACED_PAR(csplink.PROCESSOR(job), backend="mpi")
        out.write("results")

csplink.run(main)
"""


@needs_mpi
def test_only_rank_0_finalises_the_script(tmp_path):
    (tmp_path / "library.py").write_text(LIBRARY)
    (tmp_path / "script.py").write_text(SCRIPT)
    done = python("script.py", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    ways = "method", "closure", "finalize", "del"
    expected = {f"{owner}-{way}" for owner in ("module", "job") for way in ways}
    assert {path.stem for path in tmp_path.glob("*.1")} == expected
    assert {"script-function", "script-method"} < {path.stem for path in tmp_path.glob("*.0")}
    assert gzip.decompress((tmp_path / "out.gz").read_bytes()) == b"results"
    assert gzip.decompress((tmp_path / "log1.gz").read_bytes()) == b"written"
    assert not list(tmp_path.glob("tmp*"))
