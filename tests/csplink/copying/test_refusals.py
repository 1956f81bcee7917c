"""Copies that cannot be right. Each test runs with this file as `__main__`."""

import contextlib
import csv
import ctypes
import functools
import gzip
import io
import logging
import mmap
import multiprocessing
import os
import random
import sys
import tempfile
import threading
import types
import weakref
from multiprocessing.shared_memory import SharedMemory

import jobs
import pytest
import trio
from helpers import new_path
from places import on

from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink.components import collect, emit, farm

try:
    import numpy
except ImportError:
    numpy = None

HELD = None
in_a_script = on("simulated", "processes", "mpi", as_script=True)
needs_numpy = pytest.mark.skipif(numpy is None, reason="needs numpy")


async def call(function, *args):
    return function(*args)


async def far(backend, function, *args, times=1):
    return await PLACED_PAR(*[PROCESSOR(call, function, *args)] * times, backend=backend)


@contextlib.contextmanager
def holding(value):
    global HELD
    HELD = value
    try:
        yield
    finally:
        HELD = None


def job():
    return type(HELD).__name__


async def refused(backend, value, advice, times=1):
    with holding(value), pytest.raises(TypeError, match=f"global 'HELD' of job.*{advice}"):
        await far(backend, job, times=times)


@in_a_script
async def test_an_open_file_is_refused_with_whatever_holds_it(backend):
    with new_path() as path:
        for mode in "w", "w+", "a+", "r+", "r", "rb", "r+b":
            with open(path, mode) as file:
                await refused(backend, file, "open it on the processor")
        with open(path, "a+") as file:
            for holder in [file], file.write, csv.writer(file), logging.StreamHandler(file):
                await refused(backend, holder, "on the processor")
        with gzip.open(path, "wt") as file:
            await refused(backend, file, "open it on the processor")
    for make in tempfile.NamedTemporaryFile, tempfile.SpooledTemporaryFile:
        with make(mode="w+") as file:
            await refused(backend, file, "open it on the processor")
    with (folder := tempfile.TemporaryDirectory()):
        await refused(backend, folder, "send its name")


@in_a_script
async def test_each_kind_of_variable_is_named(backend):
    lock, table = threading.Lock(), weakref.WeakValueDictionary()  # it has a library's closure

    class Store:
        guard = lock

    for function, name in [
        (lambda: lock, "variable 'lock'"),
        (lambda: table, "variable 'table'"),
        (lambda a=1, b=lock, c=2: a, "default of 'b'"),
        (Store, r"variable Store\.guard"),
    ]:
        with pytest.raises(TypeError, match=name):
            await far(backend, function)


@in_a_script
async def test_standard_streams_and_files_in_memory_travel(backend):
    def look(out, errors, text):
        return out is sys.stdout, errors is sys.__stderr__.buffer, text.read()

    given = sys.stdout, sys.__stderr__.buffer, io.StringIO("kept")
    assert await far(backend, look, *given) == [(True, True, "kept")]


@in_a_script
async def test_shared_memory_is_refused_and_private_memory_is_not(backend):
    memory = mmap.mmap(-1, 16)
    cells = (ctypes.c_int * 4).from_buffer(memory)
    raw = multiprocessing.RawArray("i", 4), multiprocessing.RawValue("d")
    for shared in memory, memoryview(memory)[4:], cells, ctypes.c_int.from_buffer(memory), *raw:
        await refused(backend, shared, "writes would be lost")
    assert await far(backend, lambda number: number.value, ctypes.c_int(3)) == [3]


@needs_numpy
@in_a_script
async def test_an_array_over_shared_memory_is_refused(backend):
    block = SharedMemory(create=True, size=16)
    try:
        for memory in block.buf, mmap.mmap(-1, 16), multiprocessing.RawArray("B", 16):
            for array in numpy.ndarray(16, "u1", memory), numpy.frombuffer(memory, "u1"):
                for view in array, array[::2], numpy.ma.masked_array(array):
                    await refused(backend, view, "writes would be lost")
        assert await far(backend, len, array.copy()[::2]) == [8]
    finally:
        block.unlink()
        block.close = lambda: None  # tracebacks may still hold views of it


@needs_numpy
@in_a_script
async def test_a_read_only_memmap_is_mapped_again(backend):
    def look(view):
        numpy.memmap(path, mode="r+")[4] = 99
        return view.tolist(), view.flags.writeable

    with new_path() as path:
        numpy.arange(6, dtype="u1").tofile(path)
        view = numpy.memmap(path, mode="r", offset=1)[1::2]
        assert await far(backend, look, view) == [([2, 99], False)]


@needs_numpy
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says which file is mapped")
@in_a_script
async def test_a_memmap_is_never_of_another_file_by_the_same_name(backend):
    with new_path() as path:
        numpy.arange(3, dtype="u1").tofile(path)
        read_only, writable = (numpy.memmap(path, mode=mode) for mode in ("r", "r+"))
        numpy.zeros(3, "u1").tofile(f"{path}.new")
        os.replace(f"{path}.new", path)
        assert await far(backend, lambda: read_only.tolist()) == [[0, 1, 2]]
        await refused(backend, writable, "writes would be lost")


@in_a_script
async def test_a_global_lock_may_reach_one_processor_only(backend):
    for lock in trio.Lock(), trio.Semaphore(1), trio.CapacityLimiter(2), trio.Event():
        await refused(backend, lock, "two processors.*use a", times=2)
    await refused(backend, types.SimpleNamespace(limit=trio.Lock()), "two processors", times=2)
    with holding(trio.Lock()):
        assert await far(backend, job) + await far(backend, job) == ["Lock", "Lock"]


class Dice(random.Random):
    pass


@in_a_script
async def test_a_global_generator_may_reach_one_processor_only(backend):
    generators = [random.Random(), Dice(1), random.Random().random, {"a": [random.Random()]}]
    if numpy is not None:
        generators += numpy.random.default_rng(), numpy.random.RandomState(1)
    for generator in generators:
        await refused(backend, generator, "same numbers.*seed", times=2)
    with holding(random.Random(4)):
        assert await far(backend, lambda: HELD.random()) == [random.Random(4).random()]


@in_a_script
async def test_a_generator_that_is_an_argument_is_copied(backend):
    draw = functools.partial(lambda generator: generator.random(), random.Random(4))
    assert await far(backend, draw, times=2) == [random.Random(4).random()] * 2


@in_a_script
async def test_a_generator_that_follows_in_a_message_is_refused(backend):
    async def send():
        for message in None, job:  # after the first, each is a link
            for channel in channels:
                await channel.writer.send(message)

    channels = Channel(), Channel()
    readers = (PROCESSOR(collect, channel.reader) for channel in channels)
    with holding(random.Random()), pytest.raises(ExceptionGroup) as caught:
        await PAR(PLACED_PAR(*readers, backend=backend), send())
    assert caught.group_contains(TypeError, match="global 'HELD' of job.*same numbers")


@in_a_script
async def test_a_global_lock_cannot_be_in_two_placements_at_once(backend):
    async def stay(_function, ready):
        await ready.send(None)
        await trio.sleep_forever()

    ready = Channel()
    first = functools.partial(PLACED_PAR, PROCESSOR(stay, job, ready.writer), backend=backend)
    with holding(trio.Lock()):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(first)
            await ready.reader.receive()
            await refused(backend, HELD, "two processors")
            nursery.cancel_scope.cancel()


@on("processes", "mpi", as_script=True)  # simulated processors draw from the generator itself
async def test_a_global_generator_goes_to_a_later_processor_only_if_it_has_moved_on(backend):
    with holding(generator := random.Random()):
        await far(backend, job)
        generator.random()
        await far(backend, job)
    await refused(backend, generator, "same numbers")


@in_a_script
async def test_a_farm_refuses_a_generator_that_comes_with_its_jobs(backend):
    a, b = Channel(), Channel()
    pool = farm(lambda function: function(), a.reader, b.writer, workers=2, backend=backend)
    with holding(random.Random()), pytest.raises(ExceptionGroup) as caught:
        await PAR(emit([job] * 4, a.writer), pool, collect(b.reader))
    assert caught.group_contains(TypeError, match="global 'HELD' of job.*same numbers")


if __name__ == "__main__":
    jobs.serve()
