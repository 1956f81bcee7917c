"""`watched`, under the pytest-trio that runs these tests."""

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from csplink import PAR, PLACED_PAR, PROCESSOR, Channel, Deadlock
from csplink.testing import watched


def deadlocks(test):
    report = pytest.RaisesGroup(Deadlock, flatten_subgroups=True, allow_unwrapped=True)
    return pytest.mark.xfail(raises=report, strict=True)(test)


@pytest.fixture
async def served(nursery):
    async def server():
        await c.reader.receive()
        await Channel("never").reader.receive()

    c = Channel("requests")
    nursery.start_soon(server)
    return c.writer


@deadlocks
@watched
async def test_a_deadlock_fails_the_test():
    await Channel().reader.receive()


@deadlocks
@watched
async def test_with_a_clock_that_stands_still(mock_clock):
    await PLACED_PAR(PROCESSOR(Channel().reader.receive))


async def test_the_report_has_the_fixtures_processes_and_not_the_runners(served, autojump_clock):
    @watched
    async def test():
        await trio.sleep(1e6)
        await PAR(served.send(1), trio.sleep(1))
        await served.send(2)

    with pytest.raises(Deadlock) as caught:
        await test()
    assert trio.current_time() == 1e6 + 1
    lines = str(caught.value).splitlines()[1:]
    assert sorted(line.partition(",")[0] for line in lines if " waits " in line) == [
        "  server waits to receive from channel 'never'",
        "  test waits to send on channel 'requests'",
    ]
    assert caught.value.schedule is caught.value.trace is None


@watched
async def test_a_wait_for_a_thread_is_no_deadlock_and_moves_no_clock(autojump_clock):
    import time

    await trio.to_thread.run_sync(time.sleep, 0.05)
    assert trio.current_time() == 0


@deadlocks
@settings(max_examples=3)
@given(st.integers(1, 2))
@watched
async def test_under_hypothesis(autojump_clock, size):
    c = Channel(buffer=size)
    for number in range(3):
        await c.writer.send(number)


@deadlocks
@watched
@given(st.just(0))
async def test_over_hypothesis(autojump_clock, number):
    await Channel().writer.send(number)


def test_a_plain_function_is_refused():
    with pytest.raises(TypeError, match="async def"):
        watched(lambda: None)
