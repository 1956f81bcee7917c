"""The log handlers and filters that an import adds must do what they do in a plain loop."""

import io
import logging
import threading
import traceback
from collections import OrderedDict
from decimal import Decimal
from pathlib import PurePosixPath

import pytest
from helpers import python
from marks import needs_mpi

import csplink

LIBRARY = """
import collections, contextvars, io, logging, logging.handlers, sys, types
log, levels = logging.getLogger("library"), collections.Counter()
SECRETS = types.SimpleNamespace(all=set())
ROW = contextvars.ContextVar("row", default=None)

class Counting(logging.Handler):
    def __init__(self):
        super().__init__()
        self.errors = 0
    def emit(self, record):
        self.errors += record.levelno >= logging.ERROR
        levels[record.levelname] += 1
class Appending(logging.Handler):
    def emit(self, record):
        with open("appended", "a") as file:
            file.write(self.format(record) + "\\n")
class Batching(logging.handlers.BufferingHandler):
    def flush(self):
        sys.stdout.writelines(f"batch {record.msg}\\n" for record in self.buffer)
        super().flush()
class Calling(logging.Handler):
    def __init__(self, call):
        super().__init__()
        self.call = call
    def emit(self, record):
        self.call("called", record.msg)

def stamp(record):
    record.msg = f"row {ROW.get()}: {record.msg}"
    return ROW.get() != 2
def redact(record):
    for secret in SECRETS.all:
        record.msg = record.msg.replace(secret, "***")
    return True

counting, kept, text = Counting(), logging.handlers.BufferingHandler(100), io.StringIO()
removed = logging.FileHandler("removed")
for handler in (
    counting, kept, logging.StreamHandler(text), removed, Appending(), Batching(100),
    Calling(print), logging.handlers.MemoryHandler(1, target=logging.FileHandler("target")),
):
    log.addHandler(handler)
log.addFilter(stamp)
log.addFilter(redact)

def seen():
    return counting.errors, dict(levels), len(kept.buffer), text.getvalue().count("row")
def job(row):
    ROW.set(row)
    log.error("bad hunter2")
    return seen()
"""
SCRIPT = """
import sys, csplink, library
from csplink.components import collect, emit, farm
if sys.argv[1] != "plain":
    csplink.processor_count(sys.argv[1])
library.SECRETS.all.add("hunter2")
library.log.removeHandler(library.removed)
if sys.argv[1] == "plain":
    print(list(map(library.job, range(4))))
else:
    a, b = csplink.Channel(), csplink.Channel()
    pool = farm(library.job, a.reader, b.writer, workers=1, backend=sys.argv[1])
    print(csplink.run(csplink.PAR, emit(range(4), a.writer), pool, collect(b.reader))[2])
print(library.seen(), [open(name).read() for name in ("appended", "target", "removed")])
"""


def run(backend, folder):
    (folder := folder / backend).mkdir()
    (folder / "library.py").write_text(LIBRARY)
    (folder / "script.py").write_text(SCRIPT)
    done = python("script.py", backend, ranks=2 if backend == "mpi" else None, cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@pytest.mark.parametrize("backend", ["processes", pytest.param("mpi", marks=needs_mpi)])
def test_job_and_caller_see_each_record_and_it_is_written_once(backend, tmp_path):
    assert run(backend, tmp_path) == run("plain", tmp_path)


def log_both_ways(job, handler):
    """What *handler* writes when *job* is called, and when it is placed."""

    async def process():
        job(logging.getLogger("both ways"))

    logging.getLogger("both ways").addHandler(handler)
    try:
        csplink.run(process)
        plain = handler.stream.getvalue()
        csplink.run(lambda: csplink.PLACED_PAR(csplink.PROCESSOR(process), backend="processes"))
    finally:
        logging.getLogger("both ways").removeHandler(handler)
    return plain, handler.stream.getvalue()[len(plain) :]


def test_the_callers_filter_can_redact_a_dict():
    def hide(value):
        if isinstance(value, dict):
            return {k: "***" if k == "password" else hide(v) for k, v in value.items()}
        return type(value)(map(hide, value)) if isinstance(value, list | tuple) else value

    def redact(record):
        record.msg, record.args = hide(record.msg), hide(record.args)
        return True

    def job(log):
        login = {"password": "hunter2", "cost": Decimal("1.5"), "home": PurePosixPath("/u")}
        log.error("%(password)s %(cost).2f %(home)s %(home)r", login)
        log.error("%(password)s", OrderedDict(login, lock=threading.Lock()))
        log.error("%d %s", 1, [login])
        log.error(login)

    (handler := logging.StreamHandler(io.StringIO())).addFilter(redact)
    plain, placed = log_both_ways(job, handler)
    assert placed == plain
    assert plain.count("***") == 4


def test_a_formatter_finds_the_frames_of_an_exception_and_of_its_cause():
    class Frames(logging.Formatter):
        def format(self, record):
            tops = record.exc_info[2], record.exc_info[1].__cause__.__traceback__
            return str([tuple(frame) for top in tops for frame in traceback.extract_tb(top)])

    def fail():
        try:
            divmod(1, 0)
        except ZeroDivisionError as error:
            raise ValueError from error

    def job(log):
        try:
            fail()
        except ValueError:
            log.exception("bad")

    (handler := logging.StreamHandler(io.StringIO())).setFormatter(Frames())
    plain, placed = log_both_ways(job, handler)
    assert placed == plain
    assert "divmod" in plain
