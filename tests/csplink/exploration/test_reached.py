"""`Exploration.reached` has just the labels that some run reaches, each with such a run."""

import itertools

import pytest
import trio

from csplink import (
    ALT,
    PAR,
    PLACED_PAR,
    PRI_ALT,
    PROCESSOR,
    SKIP,
    TIMEOUT,
    Channel,
    Incomplete,
    choose,
    explore,
    reached,
    simulate,
)

tables_only = pytest.mark.parametrize("search", [True], ids=["tables"], indirect=True)


@pytest.fixture(params=[True, False], ids=["tables", "reference"])
def search(request):
    def search(main, *args, **options):
        return explore(main, *args, reduce=request.param, time_limit=60, **options)

    return search


@pytest.fixture
def outcomes(search):
    """All that *main* can return. The schedule of each must make `simulate` return it."""

    def outcomes(main, *args, **options):
        async def marked():
            reached(await main(*args))

        found = search(marked, **options).reached
        for label, schedule in found.items():
            assert simulate(main, *args, schedule=schedule) == label
        return set(found)

    return outcomes


def test_a_mark_that_no_run_comes_to_is_absent(search):
    async def main():
        reached("start")
        if choose(1, 2) == 3:
            reached("three")

    assert set(search(main).reached) == {"start"}


def test_each_choice_has_its_schedule(outcomes):
    async def main():
        first = choose(*"ab")
        await SKIP
        return first, choose(0, 1, None)

    assert outcomes(main) == set(itertools.product("ab", (0, 1, None)))


async def arrivals(names, placed):
    c = Channel("c", shared=True)

    async def listen():
        return tuple([await c.reader.receive() for _ in names])

    if placed:
        senders = PLACED_PAR(*(PROCESSOR(c.writer.send, name) for name in names))
    else:
        senders = PAR(*map(c.writer.send, names))
    return (await PAR(listen(), senders))[0]


@pytest.mark.parametrize(("names", "placed"), [("abc", False), ("ab", True)])
@tables_only
def test_each_order_of_arrival_has_its_schedule(outcomes, names, placed):
    assert outcomes(arrivals, names, placed) == set(itertools.permutations(names))


@tables_only
def test_a_mark_on_a_processor_counts(search):
    async def pick(*sources):
        first, _ = await ALT(*sources)
        reached(first)
        await sources[1 - first].receive()
        return first

    async def main():
        a, b = Channel("a"), Channel("b")
        picker = PLACED_PAR(PROCESSOR(pick, a.reader, b.reader))
        return (await PAR(picker, a.writer.send(0), b.writer.send(0)))[0][0]

    found = search(main).reached
    assert {label: simulate(main, schedule=found[label]) for label in found} == {0: 0, 1: 1}


@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize(("early", "labels"), [(None, {0, 1}), (True, {0, 1}), (False, {0})])
@tables_only
def test_a_timeout_wins_only_if_timers_may_be_early(outcomes, placed, early, labels):
    async def main():
        c = Channel("c")

        async def listen():
            winner, _ = await ALT(c.reader, TIMEOUT(1))
            if winner:
                await c.reader.receive()
            return winner

        sender = PLACED_PAR(PROCESSOR(c.writer.send, 0)) if placed else c.writer.send(0)
        return (await PAR(listen(), sender))[0]

    assert outcomes(main, early_timers=early) == labels


@tables_only
def test_the_reduction_keeps_a_mark_that_needs_one_process_to_lag_far_behind(outcomes):
    async def main():
        rare, common = Channel("rare"), Channel("common")

        async def flood():
            for _ in range(8):
                await common.writer.send(0)

        async def listen():
            return [(await PRI_ALT(rare.reader, common.reader))[0] for _ in range(9)].index(0)

        return (await PAR(listen(), rare.writer.send(0), flood()))[0]

    assert outcomes(main) == set(range(9))


@tables_only
def test_the_reduction_keeps_the_rarest_lost_update(outcomes):
    """Ben-Ari's puzzle: two processes that each add one, three times, can leave a total of two."""

    async def main():
        total = [0]

        async def add():
            for _ in range(3):
                seen = total[0]
                await SKIP
                total[0] = seen + 1
                await SKIP

        await PAR(add(), add())
        return total[0]

    assert outcomes(main) == {2, 3, 4, 5, 6}


def test_the_reduction_does_not_put_a_mark_off_for_ever_behind_a_spin(search):
    async def spin():
        while True:
            await SKIP

    async def latecomer():
        for _ in range(3):
            await SKIP
        reached("at last")

    assert set(search(lambda: PAR(spin(), latecomer()), endless=True).reached) == {"at last"}


def test_marks_that_lead_to_the_same_state_are_both_kept(search):
    async def main():
        while True:
            reached(choose("left", "right"))
            await SKIP

    assert set(search(main, endless=True).reached) == {"left", "right"}


def test_a_search_that_is_cut_short_keeps_what_it_has_reached(search):
    async def main():
        for number in itertools.count():
            if number == 2:
                reached("two")
            await trio.lowlevel.checkpoint()

    with pytest.raises(Incomplete) as caught:
        search(main, endless=True, max_steps=50)
    assert set(caught.value.exploration.reached) == {"two"}


@pytest.mark.filterwarnings("ignore:Async generator .* was garbage collected")
def test_a_mark_and_a_choice_in_the_clean_up_of_a_dropped_generator_count(outcomes):
    async def main():
        done, picks = trio.Event(), []

        async def numbers():
            try:
                yield 1
            finally:
                picks.append(choose("a", "b"))
                reached(picks[0])
                done.set()

        async for _ in numbers():
            break
        await done.wait()
        return picks[0]

    assert outcomes(main) == {"a", "b"}


def test_a_label_that_is_another_object_in_each_run_is_refused(search):
    async def main():
        reached(("eats", Channel()))

    with pytest.raises(TypeError, match="not equal from one run to the next"):
        search(main)


@pytest.mark.filterwarnings("ignore:Async generator .* was garbage collected")
def test_two_processes_may_each_drop_a_generator(outcomes):
    async def messages(source):
        while True:
            yield await source.receive()

    async def first(source):
        async for message in messages(source):
            return message
        return None

    async def main():
        a, b = Channel("a"), Channel("b")
        return (*await PAR(first(a.reader), first(b.reader), a.writer.send(1), b.writer.send(2)),)

    assert outcomes(main) == {(1, 2, None, None)}
