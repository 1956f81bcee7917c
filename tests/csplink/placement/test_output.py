"""A job's files, output and log records must come out as those of a plain loop do."""

import gzip
import sys

import pytest
from helpers import python

PRELUDE = """
import sys, csplink
from csplink.components import collect, emit, farm
def farmed(function, values):
    if sys.argv[1] == "plain":
        return list(map(function, values))
    a, b = csplink.Channel(), csplink.Channel()
    pool = farm(function, a.reader, b.writer, workers=1, backend=sys.argv[1])
    return csplink.run(csplink.PAR, emit(values, a.writer), pool, collect(b.reader))[2]
if sys.argv[1] != "plain":
    csplink.processor_count(sys.argv[1])
"""


def run(script, backend, folder):
    (folder / "script.py").write_text(PRELUDE + script, encoding="utf-8")
    done = python("script.py", backend, ranks=2 if backend == "mpi" else None, cwd=folder)
    assert done.stderr == ""
    return done.stdout


INTERRUPTED = """
import atexit, functools, gzip, time, trio
def hook(*_): pass
@functools.cache
def files():
    {}
    text, binary = gzip.open("text", "wt"), gzip.open("binary", "wb")
    # The collector meets this cycle's files from the inside out.
    cycle = [text, binary, text.buffer, text.buffer.fileobj, binary.fileobj]
    cycle.append(cycle)
    return cycle
async def job(started):
    files()[0].write("row")
    files()[1].write(b"row")
    await started.send(None)
    time.sleep(20)
async def main():
    started = csplink.Channel()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(csplink.PLACED_PAR, csplink.PROCESSOR(job, started.writer))
        await started.reader.receive()
        nursery.cancel_scope.cancel()
csplink.run(main)
"""


@pytest.mark.parametrize("holder", ["atexit.register(hook)", "gzip.hook = hook"])
def test_files_that_outlive_the_job_are_closed_from_the_outside_in(holder, tmp_path):
    run(INTERRUPTED.format(holder), "processes", tmp_path)
    for name in "text", "binary":
        assert gzip.decompress((tmp_path / name).read_bytes()) == b"row"


REDIRECTED = """
import contextlib, subprocess
def job(_):
    print("é", end="", flush=True)
    sys.stdout.buffer.write(b"\\xc3\\xa9\\xff\\n")
    print("before", end=" ", flush=True)
    if sys.platform != "win32":
        subprocess.run(["echo", "child"], stdout=sys.stdout)
    print("after")
with open("out", "w", encoding="latin-1", newline="\\r\\n") as file:
    with contextlib.redirect_stdout(file):
        farmed(job, [0, 1])
"""


@pytest.mark.parametrize("backend", ["plain", "processes"])
def test_text_bytes_and_a_program_s_output_reach_a_redirection_in_order(backend, tmp_path):
    assert run(REDIRECTED, backend, tmp_path) == ""
    child = b"child\n" * (sys.platform != "win32")
    assert (tmp_path / "out").read_bytes() == b"\xe9\xc3\xa9\xff\nbefore %safter\r\n" % child * 2
