"""However a drawn placement ends, its channels are as they would have been on one processor."""

import contextlib
from random import Random

import pytest
import trio
from drawn_stories import draw_story, shrink
from helpers import leaves
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from marks import examples
from places import backends, run
from stories import IN, OUT, REAL, SIMULATED, Kind, Process, Round, Story, play
from story_model import judge

import csplink

randoms = st.randoms(use_true_random=True)


def seeds(factor):
    """`examples`, without shrinking: a smaller seed does not make a smaller story."""
    return settings(examples(factor), phases=[Phase.generate], report_multiple_bugs=False)


def fault_in_simulation(story, backend, **options):
    """The first line of what went wrong, if anything did."""
    try:
        judge(story, csplink.simulate(play, story, backend, SIMULATED, **options), True)
    except Exception as error:
        return repr(leaves(error)[0]).partition("\\n")[0]
    return None


def show(log):
    note("\n".join(f"{e.time:.3f} {e.who} {e.event} {e.detail}" for e in log))


def holds_in_simulation(story, backend, **options):
    if fault := fault_in_simulation(story, backend, **options):
        story = shrink(story, lambda less: fault_in_simulation(less, backend, **options) == fault)
        note(f"csplink.simulate(play, {story}, {backend!r}, SIMULATED, **{options})")
        log = csplink.simulate(play, story, backend, SIMULATED, **options)
        show(log)
        judge(story, log, True)
        pytest.fail(f"{fault}, but not when it was played again")


def holds_on_real_processors(story, backend):
    note(repr(story))
    log = run(backend, play, story, backend, REAL)
    show(log)
    judge(story, log, False)


@seeds(0.5)
@given(randoms)
def test_a_story_holds_on_one_processor(random):
    holds_in_simulation(draw_story(random), "local", seed=random.randrange(1000))


@pytest.mark.parametrize("feature", ["ending", "close", "poll"])
@seeds(0.5)
@given(random=randoms)
def test_a_story_holds_on_simulated_processors(feature, random):
    options = {"latency": random.choice([0, 0.5, 1, 2]), "seed": random.randrange(1000)}
    holds_in_simulation(draw_story(random, [feature]), "processes", **options)


@backends("processes", "mpi")
@seeds(0.05)
@given(random=randoms)
def test_a_story_holds_on_real_processors(backend, random):
    holds_on_real_processors(draw_story(random, ["ending"], simulated=False), backend)


@seeds(0.04)
@given(randoms)
def test_a_story_holds_when_processors_are_killed(random):
    """Not on MPI, where a processor that does not answer aborts the job."""
    story = draw_story(random, ["ending", "compute"], simulated=False)
    holds_on_real_processors(story, "processes")


@pytest.mark.parametrize(
    ("taken", "fault"),
    [([1, 3], "lost"), ([1, 2, 3, 3], "doubled"), ([2, 1, 3], "reordered")],
)
def test_the_model_refuses_a_forged_log(taken, fault):
    prelude = [("nowait", [(OUT, 0, 0)], None)] * 3
    story = Story([Kind(3, False, False)], 2, [Round(prelude, [Process(1, [])], None, None)], OUT)
    log = csplink.simulate(play, story, "local", SIMULATED)
    judge(story, log, True)
    first = next(place for place, entry in enumerate(log) if entry.event == "got")
    begin, got = log[first - 1 : first + 1]
    forged = [(begin, got._replace(detail=((IN, 0, 0), ((0, None), n)))) for n in taken]
    log[first - 1 : first + 5] = [entry for pair in forged for entry in pair]
    with pytest.raises(AssertionError, match=fault):
        judge(story, log, True)


@contextlib.asynccontextmanager
async def plain_receive(reader):
    yield await reader.receive()


@pytest.mark.parametrize(
    ("feature", "kind", "method", "bug", "fault"),
    [
        ("claim", csplink.Writer, "claim", contextlib.nullcontext, "claim"),
        ("sync", csplink.Barrier, "sync", lambda _: trio.sleep(0), "barrier opened early"),
        ("extended", csplink.Reader, "extended", plain_receive, "did not hold its sender"),
        ("close", csplink.Writer, "close", lambda _: None, "open again"),
    ],
    ids=["claim", "sync", "extended", "close"],
)
def test_a_planted_bug_is_found(feature, kind, method, bug, fault, monkeypatch):
    monkeypatch.setattr(kind, method, lambda self: bug(self))
    drawn = (draw_story(Random(seed), [feature]) for seed in range(300))
    assert any(fault in (fault_in_simulation(story, "local") or "") for story in drawn)
