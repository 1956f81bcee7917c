"""`clone` and `split`."""

import pytest
import trio
from helpers import leaves
from hypothesis import given
from hypothesis import strategies as st

import csplink
from csplink import PAR, Channel
from csplink.components import collect, emit, transform


@given(st.permutations(range(4)))
def test_an_end_closes_with_its_last_handle(order):
    async def main():
        c = Channel(shared=True, buffer=9)
        handles = [c.writer, *(c.writer.clone() for _ in range(3))]
        for at in order:
            await handles[at].send(at)
            handles[at].close()
            handles[at].close()
            with pytest.raises(trio.ClosedResourceError):
                await handles[at].send(at)
        return await collect(c.reader)

    assert csplink.run(main) == order


async def test_split_gives_up_its_handle():
    c = Channel(shared=True)
    (only,) = c.reader.split(1)
    with pytest.raises(trio.ClosedResourceError, match="given up by split"):
        await c.reader.receive()
    assert await PAR(c.writer.send(1), only.receive()) == [None, 1]
    assert only.split(0) == []
    with pytest.raises(trio.BrokenResourceError):
        await c.writer.send(2)


def test_only_a_shared_channel_has_clones():
    for attempt in Channel().reader.clone, lambda: Channel().writer.split(2):
        with pytest.raises(csplink.UsageError, match="shared=True"):
            attempt()


async def pool(split):
    jobs, results = Channel(shared=True), Channel(shared=True)
    ends = [end.split(2) if split else [end] * 2 for end in (jobs.reader, results.writer)]
    workers = (transform(abs, *two) for two in zip(*ends, strict=True))
    *_, done = await PAR(emit([-1], jobs.writer), *workers, collect(results.reader))
    assert done == [1]


def test_a_pool_with_split_ends_is_sound():
    assert csplink.explore(pool, True).complete


def test_a_pool_without_split_ends_says_who_closed():
    with pytest.raises(ExceptionGroup) as caught:
        csplink.explore(pool, False)
    assert "closed by transform[" in str(leaves(caught.value)[0])
    assert "end.clone()" in str(leaves(caught.value)[0])


async def test_a_close_from_a_thread_is_refused_before_it_strands_the_reader():
    c = Channel()

    async def closes():
        await trio.testing.wait_all_tasks_blocked()
        with pytest.raises(RuntimeError, match=r"from_thread\.run_sync"):
            await trio.to_thread.run_sync(c.writer.close)
        await c.writer.send(1)

    assert (await PAR(c.reader.receive(), closes()))[0] == 1
