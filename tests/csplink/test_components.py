import pytest
from helpers import leaves
from hypothesis import given
from hypothesis import strategies as st
from marks import examples

import csplink
from csplink import PAR, Channel
from csplink import components as parts
from csplink.testing import schedules


def through(network, inputs, outputs, schedule="v1:"):
    async def main():
        ins, outs = [Channel() for _ in inputs], [Channel() for _ in range(outputs)]
        results = await PAR(
            *(parts.collect(c.reader) for c in outs),
            *(parts.emit(values, c.writer) for values, c in zip(inputs, ins, strict=True)),
            network(*(c.reader for c in ins), *(c.writer for c in outs)),
        )
        return results[:outputs]

    return csplink.simulate(main, schedule=schedule)


numbers = st.lists(st.integers(), max_size=4)


@pytest.mark.parametrize(
    ("part", "outputs"),
    [
        pytest.param(parts.identity, lambda xs: [xs], id="identity"),
        pytest.param(parts.successor, lambda xs: [[x + 1 for x in xs]], id="successor"),
        pytest.param(lambda *ends: parts.prefix(7, *ends), lambda xs: [[7, *xs]], id="prefix"),
        pytest.param(parts.tail, lambda xs: [xs[1:]], id="tail"),
        pytest.param(parts.delta, lambda xs: [xs, xs], id="delta"),
        pytest.param(parts.black_hole, lambda xs: [], id="black_hole"),
    ],
)
@examples(0.5)
@given(xs=numbers, schedule=schedules())
def test_a_part_with_one_input_does_its_job_and_passes_on_the_end(part, outputs, xs, schedule):
    assert through(part, [xs], len(outputs(xs)), schedule) == outputs(xs)


@given(numbers, numbers, schedules())
def test_plus_adds_until_either_input_ends(xs, ys, schedule):
    sums = [x + y for x, y in zip(xs, ys, strict=False)]
    assert through(parts.plus, [xs, ys], 1, schedule) == [sums]


@given(numbers, numbers, schedules())
def test_multiplex_keeps_each_input_s_order(xs, ys, schedule):
    (mixed,) = through(lambda a, b, out: parts.multiplex([a, b], out), [xs, ys], 1, schedule)
    assert [[x for index, x in mixed if index == side] for side in (0, 1)] == [xs, ys]


def test_an_error_in_a_transform_is_raised():
    with pytest.raises(ExceptionGroup) as caught:
        through(lambda *ends: parts.transform(lambda x: 1 / x, *ends), [[0]], 1)
    assert [type(error) for error in leaves(caught.value)] == [ZeroDivisionError]


async def test_transform_awaits_an_async_function_and_emit_takes_an_async_iterable():
    async def numbers():
        yield 2
        yield 3

    async def square(n):
        return n * n

    a, b = Channel(), Channel()
    stages = parts.emit(numbers(), a.writer), parts.transform(square, a.reader, b.writer)
    assert (await PAR(*stages, parts.collect(b.reader)))[2] == [4, 9]
