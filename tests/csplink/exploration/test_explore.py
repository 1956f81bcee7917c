import pytest
from explored_source import fails_and_replays

import csplink
from csplink import ALT, PAR, Channel


async def pairs(count):
    channels = [Channel() for _ in range(count)]
    await PAR(*(c.writer.send(1) for c in channels), *(c.reader.receive() for c in channels))


def test_independent_steps_are_tried_in_one_order():
    assert csplink.explore(pairs, 6) == csplink.Exploration(1, complete=True)
    # Either arrives first, and then either goes on first.
    assert csplink.explore(pairs, 1, reduce=False).schedules == 4


def test_a_budget_that_ran_out_is_no_pass():
    with pytest.raises(csplink.Incomplete, match=r"10 schedules .* no pass") as caught:
        csplink.explore(pairs, 3, reduce=False, max_schedules=10)
    assert not caught.value.exploration.complete


async def assumes_an_order():
    channels = [Channel(f"c{number}") for number in range(3)]

    async def merge():
        assert [(await ALT(*(c.reader for c in channels)))[0] for _ in channels] != [2, 0, 1]

    await PAR(merge(), *(c.writer.send(None) for c in channels))


def test_a_failure_replays_from_its_text():
    fails_and_replays(AssertionError, assumes_an_order)


@pytest.mark.audited
def test_a_network_that_does_not_repeat_itself_is_refused(tmp_path):
    async def main():
        (tmp_path / str(count := 3 + len([*tmp_path.iterdir()]))).touch()
        c = Channel(shared=True, buffer=100)
        await PAR(*(c.writer.send(1) for _ in range(count)))

    with pytest.raises(csplink.Incomplete, match="behaved differently"):
        csplink.explore(main)
