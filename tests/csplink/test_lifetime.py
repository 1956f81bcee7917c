"""A processor lives and ends as a Python program does."""

import asyncio
import decimal
import signal
import threading
import time

import pytest
import sniffio
import trio
from places import on_real_processors

from csplink import PLACED_PAR, PROCESSOR
from csplink._placement.main_thread import outside_trio


async def plainly(function):
    return await outside_trio(function)


plainly.wants_main_thread = True


@on_real_processors
async def test_a_plain_function_has_the_main_thread_and_no_event_loop(backend):
    def job():
        try:
            library = sniffio.current_async_library()
        except sniffio.AsyncLibraryNotFoundError:
            library = None
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
        trio.run(trio.sleep, 0)
        time.sleep(0.35)  # the watchdog looks meanwhile
        name = threading.current_thread().name
        return library, asyncio.run(asyncio.sleep(0, 7)), decimal.getcontext().prec, name

    with decimal.localcontext(prec=5):
        results = await PLACED_PAR(PROCESSOR(plainly, job), backend=backend)
    assert results == [(None, 7, 5, "MainThread")]


async def test_a_plain_function_is_abandoned_when_cancelled():
    release = threading.Event()
    with trio.move_on_after(0.01) as scope:
        await outside_trio(release.wait)
    release.set()
    assert scope.cancelled_caught


async def test_a_plain_function_raises_its_own_error():
    with pytest.raises(ZeroDivisionError):
        await outside_trio(lambda: 1 / 0)
