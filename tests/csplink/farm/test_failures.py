"""However a job or a farm ends, the results before it come out, and nothing is left running."""

import asyncio
import functools
import itertools
import os
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest
import trio
from helpers import KILL, WINDOWS, eventually, leaves, press_ctrl_c, start
from hypothesis import example, given
from hypothesis import strategies as st
from marks import examples
from places import everywhere, on_real_processors

import csplink
from csplink import PAR, Channel, ProcessorLost
from csplink._farm import journal
from csplink.components import black_hole, emit, farm


async def until_it_fails(function, count, pause=0, **options):
    async def take():
        async for result in b.reader:
            got.append(result[0])
            await trio.sleep(pause if len(got) % 50 == 1 else 0)

    a, b, got = Channel(), Channel(), []
    try:
        await PAR(
            emit(range(count), a.writer), farm(function, a.reader, b.writer, **options), take()
        )
    except (BaseExceptionGroup, SystemExit) as group:
        (error,) = leaves(group)
        return got, error
    raise AssertionError("it did not fail")


def die(*_):
    os.kill(os.getpid(), KILL)


class DiesWhenPickled:
    __reduce__ = die


def dying(where, victim, all_later, large, size, n):
    if where == "as it is noted" and n == victim - 1:
        begin = journal.Journal.begin

        def begin_and_die(self, number):
            begin(self, number)
            if number == victim:
                die()

        journal.Journal.begin = begin_and_die
    if n == victim or (all_later and n > victim):
        return DiesWhenPickled() if where == "in its result" else die()
    return n, bytes(size * (victim - large <= n < victim))


@examples(0.12)
@example(where="as it is noted", victim=1, all_later=False, large=0, size=100, workers=1, pause=0)
@given(
    where=st.sampled_from(["in the job", "in its result", "as it is noted"]),
    victim=st.integers(0, 600),
    all_later=st.booleans(),
    large=st.integers(0, 3),
    size=st.sampled_from([100, 40_000, 8_000_000]),
    workers=st.integers(1, 3),
    pause=st.sampled_from([0, 0.02]),
)
def test_a_kill_at_any_point_loses_no_earlier_result(
    where, victim, all_later, large, size, workers, pause
):
    job = functools.partial(dying, where, victim, all_later, large, size)
    workers = 1 if where == "as it is noted" else workers
    got, error = csplink.run(lambda: until_it_fails(job, 1000, pause, workers=workers))
    assert got == list(range(victim))
    assert type(error) is ProcessorLost
    assert WINDOWS or "SIGKILL" in str(error)
    assert f"job {victim}, counting" in error.__notes__[-1]


@everywhere
@pytest.mark.parametrize("kind", [SystemExit, asyncio.CancelledError])
async def test_an_error_that_is_no_exception_follows_the_earlier_results(backend, kind):
    def job(n):
        if n == 90:
            raise kind
        return [n]

    got, error = await until_it_fails(job, 200, workers=2, backend=backend)
    assert (got, type(error)) == (list(range(90)), kind)
    assert "job 90" in error.__notes__[-1]


async def test_an_error_s_text_is_mostly_the_user_s():
    _, error = await until_it_fails(lambda n: [1 / n], 5, workers=1)
    text = "".join(traceback.format_exception(error))
    assert "1 / n" in text
    assert f"csplink{os.sep}_" not in text


@functools.cache
def log_in(folder):
    return open(Path(folder, str(os.getpid())), "w")


@on_real_processors
async def test_workers_end_normally_when_the_consumer_has_had_enough(backend):
    def job(n):
        print(n, file=log_in(folder))

    async def take():
        with b.reader:
            for _ in range(50):
                await b.reader.receive()

    a, b = Channel(), Channel()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        pool = farm(job, a.reader, b.writer, workers=2, backend=backend)
        await PAR(emit(itertools.count(), a.writer), pool, take())
        written = {int(n) for path in Path(folder).iterdir() for n in path.read_text().split()}
    assert written >= set(range(50))


@on_real_processors
async def test_no_job_begins_after_its_farm_has_ended(backend):
    def job(n):
        if n >= 500:
            Path(folder, str(n)).touch()
            with pytest.raises(KeyboardInterrupt):  # which does not stop this job's worker
                time.sleep(20)

    a, b = Channel(), Channel()
    with tempfile.TemporaryDirectory() as folder:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(PAR, emit(range(2000), a.writer), black_hole(b.reader))
            nursery.start_soon(lambda: farm(job, a.reader, b.writer, workers=1, backend=backend))
            while not os.listdir(folder):
                await trio.sleep(0.005)
            nursery.cancel_scope.cancel()
        await trio.sleep(0.2)
        assert os.listdir(folder) == ["500"]


SLEEPS = """
import os, sys, time, csplink
from csplink.components import black_hole, emit, farm
def job(path):
    try:
        open(path, "w").close()
        time.sleep(30)
    finally:
        os.remove(path)
async def main():
    a, b = csplink.Channel(), csplink.Channel()
    pool = farm(job, a.reader, b.writer, workers=1)
    await csplink.PAR(emit(sys.argv[1:], a.writer), pool, black_hole(b.reader))
csplink.run(main)
"""


def test_ctrl_c_lets_a_plain_job_clean_up(tmp_path):
    with start("-c", SLEEPS, tmp_path / "lock") as program:
        eventually((tmp_path / "lock").exists)
        press_ctrl_c(program)
        assert "KeyboardInterrupt" in program.communicate(timeout=20)[1]
    assert not os.listdir(tmp_path)


def test_a_caller_that_is_terminated_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setenv("TMP" if sys.platform == "win32" else "TMPDIR", str(tmp_path))
    with start("-c", SLEEPS, tmp_path / "lock") as program:
        eventually((tmp_path / "lock").exists)
        program.terminate()
    assert os.listdir(tmp_path) == ["lock"]
