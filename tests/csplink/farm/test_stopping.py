"""A farm that fails never looks finished, and its jobs clean up."""

import functools
import os
import tempfile
import time
from pathlib import Path

import pytest
import trio
from helpers import block_until, leaves
from places import everywhere, on, on_real_processors

from csplink import PAR, Channel, ProcessorLost
from csplink.components import black_hole, emit, farm


async def count_to(count, out, error=None):
    with out:
        for number in range(count):
            await out.send(number)
        if error:
            raise error


async def apart(function, count, error=None, **options):
    """The results, the farm's errors and the consumer's. No process cancels another."""

    async def errors_of(process):
        try:
            await process
        except BaseException as raised:
            return leaves(raised)
        return []

    async def take():
        async for result in b.reader:
            got.append(result)

    a, b, got = Channel(), Channel(), []
    pool = farm(function, a.reader, b.writer, **{"workers": 2, **options})
    _, *errors = await PAR(*map(errors_of, [count_to(count, a.writer, error), pool, take()]))
    return got, *errors


def fail_at_70(kind, number):
    if number == 70:
        raise kind
    return number


@everywhere
async def test_a_failed_job_breaks_the_output_after_the_earlier_results(backend):
    job = functools.partial(fail_at_70, ValueError)
    got, [error], [echo] = await apart(job, 200, backend=backend)
    assert (got, type(error), type(echo)) == (list(range(70)), ValueError, trio.BrokenResourceError)
    assert "ValueError" in str(echo)


@on("local", "simulated")
@pytest.mark.parametrize("kind", [trio.EndOfChannel, GeneratorExit])
async def test_a_job_s_error_is_never_taken_for_the_end_of_a_stream(backend, kind):
    got, [error], [echo] = await apart(functools.partial(fail_at_70, kind), 200, backend=backend)
    assert (got, type(echo)) == (list(range(70)), trio.BrokenResourceError)
    assert (type(error), type(error.__cause__)) == (RuntimeError, kind)


@on("processes")
@pytest.mark.parametrize("ordered", [True, False])
async def test_a_lost_worker_breaks_the_output(backend, ordered):
    got, [error], [echo] = await apart(
        lambda n: os._exit(1) if n == 70 else n, 200, ordered=ordered
    )
    assert (type(error), type(echo)) == (ProcessorLost, trio.BrokenResourceError)
    assert not ordered or got == list(range(70))


@everywhere
@pytest.mark.parametrize("ordered", [True, False])
async def test_a_broken_input_breaks_the_output_after_all_its_results(backend, ordered):
    got, [error], [echo] = await apart(abs, 100, KeyError(), ordered=ordered, backend=backend)
    assert (got if ordered else sorted(got)) == list(range(100))
    assert type(error) is type(echo) is trio.BrokenResourceError
    assert "KeyError" in str(echo)


@everywhere
@pytest.mark.parametrize("count", [50, 20_000], ids=["the source fails", "a job fails"])
async def test_a_par_raises_only_the_error_itself(backend, count):
    def numbers():
        yield from range(count)
        raise ValueError

    async def publish():
        published.append([result async for result in b.reader])

    a, b, published = Channel(), Channel(), []
    job = functools.partial(fail_at_70, ValueError)
    pool = farm(job, a.reader, b.writer, workers=2, backend=backend)
    with pytest.raises(ExceptionGroup) as caught:
        await PAR(emit(numbers(), a.writer), pool, publish())
    assert {type(error) for error in leaves(caught.value)} == {ValueError}
    assert not published


@everywhere
async def test_a_lone_worker_begins_no_job_after_one_has_failed(backend):
    def job(number):
        if number > 70:
            Path(folder, str(number)).touch()
        return fail_at_70(ValueError, number)

    with tempfile.TemporaryDirectory() as folder:
        got, *_ = await apart(job, 500, workers=1, backend=backend)
        assert (got, os.listdir(folder)) == (list(range(70)), [])


async def test_a_local_farm_is_cancelled_in_the_middle_of_a_batch():
    def job(number):
        if number >= 1000:
            slow.append(number)
            scope.deadline = trio.current_time()
            time.sleep(0.13)

    a, b, slow = Channel(), Channel(), []
    with trio.CancelScope() as scope:
        pool = farm(job, a.reader, b.writer, backend="local")
        await PAR(emit(range(2000), a.writer), pool, black_hole(b.reader))
    assert 1 <= len(slow) <= 2


@everywhere
async def test_an_error_in_a_clean_up_is_raised_beside_the_first(backend):
    async def job(number):
        if number == 0:
            while not os.listdir(folder):
                await trio.sleep(0.01)
            raise ValueError
        try:
            Path(folder, "begun").touch()
            await trio.sleep(60)
        finally:
            raise KeyError

    with tempfile.TemporaryDirectory() as folder:
        _, errors, _ = await apart(job, 2, backend=backend)
    assert [type(error) for error in errors] == [ValueError, KeyError]


def clean_up_slowly(folder, seconds, error, number):
    if number == 0:
        block_until(Path(folder, "lock"))
        raise ValueError
    try:
        Path(folder, "lock").touch()
        time.sleep(30)
    finally:
        time.sleep(seconds)
        Path(folder, "lock").unlink()
        if error:
            raise error


@on_real_processors
@pytest.mark.parametrize("error", [None, KeyError])
async def test_a_job_cleans_up_when_its_sibling_fails(backend, error):
    with tempfile.TemporaryDirectory() as folder:
        job = functools.partial(clean_up_slowly, folder, 0.3, error)
        _, errors, _ = await apart(job, 2, backend=backend)
        assert not os.listdir(folder)
    assert [type(one) for one in errors] == [ValueError, *filter(None, [error])]


@on("processes")
async def test_grace_limits_a_clean_up(backend):
    with tempfile.TemporaryDirectory() as folder:
        _, errors, _ = await apart(
            functools.partial(clean_up_slowly, folder, 30, None), 2, grace=0.4
        )
        assert os.listdir(folder) == ["lock"]
    assert type(errors[0]) is ValueError


@functools.cache
def log_in(folder):
    return open(Path(folder, str(os.getpid())), "w")


@on_real_processors
async def test_what_finished_jobs_wrote_outlives_a_later_failure(backend):
    def job(number):
        print(fail_at_70(ValueError, number), file=log_in(folder))

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        await apart(job, 71, backend=backend)
        written = [int(n) for path in Path(folder).iterdir() for n in path.read_text().split()]
    assert sorted(written) == list(range(70))
