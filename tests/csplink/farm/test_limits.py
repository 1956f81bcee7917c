"""Whatever the sizes of jobs and results, a farm keeps within its bytes and never sticks."""

from unittest import mock

import trio
from hypothesis import given
from hypothesis import strategies as st
from marks import examples

import csplink
from csplink import PAR, Channel
from csplink._farm import limits
from csplink.components import emit, farm

BYTES = 64_000
SIZES = st.sampled_from([0, 300, 2000, 9000, 70_000])


@examples(0.15)
@given(
    stretches=st.lists(st.tuples(st.integers(1, 150), SIZES, SIZES), max_size=4),
    slow=st.sets(st.integers(0, 300), max_size=3),
    workers=st.integers(1, 4),
    ordered=st.booleans(),
    pause=st.sampled_from([0, 1]),
)
def test_results_are_bounded_and_all_arrive(stretches, slow, workers, ordered, pause):
    async def job(order):
        number, _, size = order
        if number in slow:
            await trio.sleep(50)
        held.append(held[-1] + size)
        return number, bytes(size)

    async def take(results):
        async for number, data in results:
            got.append(number)
            held.append(held[-1] - len(data))
            await trio.sleep(pause)

    async def main():
        a, b = Channel(), Channel()
        jobs = ((number, bytes(given), made) for number, (given, made) in enumerate(sizes))
        pool = farm(job, a.reader, b.writer, workers=workers, ordered=ordered, backend="local")
        await PAR(emit(jobs, a.writer), pool, take(b.reader))

    sizes = [(given, made) for count, given, made in stretches for _ in range(count)]
    got, held = [], [0]
    with mock.patch.multiple(limits, _BYTES=BYTES, _ON_THE_WAY=BYTES // 3):
        csplink.simulate(main)
    assert (got if ordered else sorted(got)) == list(range(len(sizes)))
    largest = max((made for _, made in sizes), default=0)
    assert max(held) <= 4 * BYTES // 3 + (workers + 1) * largest
