"""`farm`, with jobs as people write them."""

import asyncio
import itertools
import os
import signal
import tempfile
import threading
import time
import traceback
from pathlib import Path

import pytest
import trio
from helpers import block_until
from placed import failure
from places import across_links, everywhere, on, on_real_processors

from csplink import PAR, TIMEOUT, Channel, ProcessorLost
from csplink.components import collect, emit, farm


def square(x):
    return x * x


SQUARES = [x * x for x in range(300)]


async def farmed(function, values, **options):
    a, b = Channel(), Channel()
    pool = farm(function, a.reader, b.writer, **options)
    return (await PAR(emit(values, a.writer), pool, collect(b.reader)))[2]


@everywhere
async def test_a_farm_gives_every_result_in_order(backend):
    assert await farmed(square, range(300), workers=3, backend=backend) == SQUARES


@everywhere
async def test_an_unordered_farm_gives_every_result(backend):
    assert sorted(await farmed(square, range(300), ordered=False, backend=backend)) == SQUARES


@everywhere
async def test_a_farm_without_jobs_ends(backend):
    assert await farmed(square, [], workers=2, backend=backend) == []


def invert(x):
    return 1 / x


@everywhere
async def test_an_error_in_a_farm_arrives_with_its_traceback(backend):
    error = await failure(farmed(invert, range(-100, 100), workers=2, backend=backend))
    assert type(error) is ZeroDivisionError
    assert "return 1 / x" in "".join(traceback.format_exception(error))


@everywhere
async def test_a_farm_takes_no_more_of_an_endless_source_than_it_can_hold(backend):
    async def take_some():
        with b.reader:
            assert [await b.reader.receive() for _ in range(500)] == [x * x for x in range(500)]
            await TIMEOUT(0.3)

    a, b, numbers = Channel(), Channel(), itertools.count()
    pool = farm(square, a.reader, b.writer, workers=2, backend=backend)
    await PAR(emit(numbers, a.writer), pool, take_some())
    assert next(numbers) <= 500 + 2 * 256 + 2


@on_real_processors
async def test_a_slow_job_holds_up_only_its_own_worker(backend):
    def job(number):
        if number == 1500:
            block_until(path)
        return number

    async def take():
        got = [await b.reader.receive() for _ in range(1999)]
        path.touch()
        assert sorted(got) == [*range(1500), *range(1501, 2000)]
        assert await collect(b.reader) == [1500]

    with tempfile.TemporaryDirectory() as folder:
        path, a, b = Path(folder, "go"), Channel(), Channel()
        pool = farm(job, a.reader, b.writer, workers=2, ordered=False, backend=backend)
        await PAR(emit(range(2000), a.writer), pool, take())


# Copies


@everywhere
@pytest.mark.parametrize("ready", [False, True])
async def test_a_producer_may_reuse_its_job(backend, ready):
    async def sweep():
        with a.writer:
            settings = {}
            for settings["n"] in range(200):
                if ready:  # the farm is waiting, so the sender goes on first
                    await trio.lowlevel.checkpoint()
                    await trio.lowlevel.checkpoint()
                await a.writer.send(settings)

    a, b = Channel(), Channel()
    pool = farm(lambda settings: settings["n"], a.reader, b.writer, workers=2, backend=backend)
    assert (await PAR(sweep(), pool, collect(b.reader)))[2] == list(range(200))


@everywhere
async def test_a_function_may_reuse_its_result(backend):
    def fill(n, row=[0]):  # noqa: B006
        row[0] = n
        return row

    assert await farmed(fill, range(200), workers=2, backend=backend) == [[n] for n in range(200)]


@everywhere
async def test_jobs_that_share_an_object_each_have_a_copy(backend):
    options = {"scale": 10}
    jobs = [(n, options) for n in range(200)]
    got = await farmed(lambda job: job[0] * job[1].pop("scale"), jobs, workers=2, backend=backend)
    assert got == list(range(0, 2000, 10))


@everywhere
async def test_a_job_that_changes_its_argument_leaves_the_producer_s_alone(backend):
    def smallest(row):
        row.sort()
        return row.pop(0)

    rows = [[n + 1, n] for n in range(50)]
    assert await farmed(smallest, rows, workers=2, backend=backend) == list(range(50))
    assert rows == [[n + 1, n] for n in range(50)]


# Functions


async def square_later(x):
    await trio.lowlevel.checkpoint()
    return x * x


@everywhere
@pytest.mark.parametrize("wrapped", [False, True])
async def test_an_async_function_is_awaited(backend, wrapped):
    function = (lambda x: square_later(x)) if wrapped else square_later
    assert await farmed(function, range(50), workers=2, backend=backend) == SQUARES[:50]


@across_links
async def test_a_plain_function_may_run_a_loop_of_its_own(backend):
    def both(x):
        return trio.run(square_later, x), asyncio.run(asyncio.sleep(0, x))

    assert await farmed(both, [2, 3], workers=2, backend=backend) == [(4, 2), (9, 3)]


@on_real_processors
async def test_a_plain_function_may_handle_signals(backend):
    def interrupted(x):
        heard = []
        signal.signal(signal.SIGTERM, lambda *_: heard.append(x))
        signal.raise_signal(signal.SIGTERM)
        return heard

    assert await farmed(interrupted, [1, 2, 3], workers=2, backend=backend) == [[1], [2], [3]]


# Failures


async def until_it_fails(function, jobs, backend):
    async def take():
        async for result in b.reader:
            got.append(result)

    a, b, got = Channel(), Channel(), []
    pool = farm(function, a.reader, b.writer, workers=2, backend=backend)
    error = await failure(PAR(emit(jobs, a.writer), pool, take()))
    return got, error, "".join(traceback.format_exception(error))


@everywhere
async def test_an_error_names_its_job_and_follows_the_earlier_results(backend):
    jobs = [{"id": f"row-{n}", "count": n % 150} for n in range(1, 400)]
    got, error, text = await until_it_fails(lambda row: 1 / row["count"], jobs, backend)
    assert type(error) is ZeroDivisionError
    assert "job 149" in text
    assert "row-150" in text
    assert got == [1 / n for n in range(1, 150)]


@on("processes")
@pytest.mark.parametrize("size", [1, 30_000], ids=["small results", "large results"])
async def test_a_crash_names_its_job_and_follows_the_earlier_results(backend, size):
    def job(n):
        return os._exit(7) if n == 1234 else [n, bytes(size)]

    got, error, text = await until_it_fails(job, range(1000, 2000), backend)
    assert type(error) is ProcessorLost
    assert "status 7" in text
    assert "job 234, counting from 0, was 1234" in text
    assert [n for n, _ in got] == list(range(1000, 1234))


@on("processes")
async def test_the_first_failure_is_raised_though_a_later_one_comes_sooner(backend):
    def job(n):
        if n == 0:
            block_until(path)
            time.sleep(0.1)
        path.touch()
        raise ValueError(n)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "go")
        got, error, _ = await until_it_fails(job, range(2), backend)
    assert (got, error.args) == ([], (0,))


@everywhere
async def test_a_job_that_cannot_be_copied_is_named(backend):
    got, error, text = await until_it_fails(square, [1, 2, threading.Lock(), 4], backend)
    assert (got, type(error)) == ([1, 4], TypeError)
    assert "job 2" in text


@everywhere
async def test_a_result_that_cannot_be_copied_is_named(backend):
    got, error, text = await until_it_fails(lambda n: n or threading.Lock(), [1, 2, 0, 4], backend)
    assert (got, type(error)) == ([1, 2], TypeError)
    assert "job 2" in text


# What it holds


async def read_ahead(function, jobs, **options):
    """The most jobs that were taken and not yet delivered, if the consumer is slow at first."""

    def counted():
        for number, job in enumerate(jobs):
            ahead.append(number - len(got))
            yield job

    async def take():
        await trio.sleep(0.5)
        async for _ in b.reader:
            got.append(None)

    a, b, ahead, got = Channel(), Channel(), [], []
    await PAR(emit(counted(), a.writer), farm(function, a.reader, b.writer, **options), take())
    return max(ahead)


@on("simulated")
@pytest.mark.parametrize("window", [1, 7])
async def test_a_window_bounds_the_jobs_for_each_worker(backend, window):
    assert await read_ahead(square, range(200), workers=3, window=window) <= 3 * window + 1


@on("processes")
@pytest.mark.parametrize("large", ["jobs", "results"])
async def test_it_holds_about_64_megabytes(backend, large):
    function, job = (len, bytes(4_000_000)) if large == "jobs" else (bytes, 4_000_000)
    assert 2 <= await read_ahead(function, [job] * 60, workers=2) <= 20


@on("local", "processes", "mpi")
@pytest.mark.parametrize("ordered", [True, False])
async def test_it_holds_no_more_when_results_grow(backend, ordered):
    def job(n):
        if n < 1000:
            return n, b""
        Path(folder, str(n)).touch()
        return n, bytes(2_000_000)

    async def take():
        async for n, data in b.reader:
            got.append(n)
            if data:
                taken.append(n)
                await trio.sleep(0.4 if len(taken) == 1 else 0)
                held.append(len(os.listdir(folder)) - len(taken))

    a, b, got, taken, held = Channel(), Channel(), [], [], []
    with tempfile.TemporaryDirectory() as folder:
        pool = farm(job, a.reader, b.writer, workers=2, ordered=ordered, backend=backend)
        await PAR(emit(range(1090), a.writer), pool, take())
    assert (got if ordered else sorted(got)) == list(range(1090))
    assert max(held) * 2 <= 80  # megabytes


@on("processes")
async def test_a_larger_window_lets_quick_jobs_pass_a_slow_one(backend):
    def job(n):
        if n == 1500:
            path.touch()
        return block_until(path) if n == 0 else None

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "go")
        assert len(await farmed(job, range(2000), workers=2, window=1000)) == 2000


@pytest.mark.parametrize("option", ["window", "workers", "grace"])
async def test_an_option_may_not_be_negative(option):
    assert option in str(await failure(farmed(square, [], **{option: -1})))
