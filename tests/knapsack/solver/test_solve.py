import asyncio
import json
import subprocess

import attrs
import pytest
import trio
from helpers import WINDOWS
from hypothesis import given
from hypothesis import strategies as st
from marks import examples
from oracles import (
    assert_solves,
    awkward_instances,
    best_subset_sum,
    endless_instance,
    enumerate_best,
    family_instance,
    plain_dp,
)

from knapsack import InputError, solve, solve_async
from knapsack._kernel.auto.tuning import Tuning
from knapsack._kernel.rules import RULES, Rule
from knapsack._solver.api import solve_with
from knapsack._solver.options import Options

MEDIUM = family_instance("strong", 24, 1000, 4)


@pytest.mark.parametrize("rule", RULES)
@examples(0.4)
@given(
    awkward_instances(),
    st.sampled_from([1, 4]),
    st.booleans(),
    st.integers(1, 4),
    st.sampled_from(["top", "bottom"]),
)
def test_every_rule_agrees_with_enumeration(rule, instance, processors, by_lower, order, share):
    options = {
        "order": order,
        "share": share,
        "tie_break": "bln" if by_lower and rule != "auto" else None,
    }
    result = solve(*instance, rule=rule, processors=processors, backend="local", **options)
    assert_solves(result, *instance, enumerate_best(*instance))
    assert len(result.processors) == processors
    assert sum(processor.nodes for processor in result.processors) == result.nodes


@pytest.mark.parametrize(("topology", "processors"), [("ring", 2), ("torus", 4)])
def test_os_processes_find_the_optimum_together(topology, processors):
    result = solve(*MEDIUM, rule="dfn3", processors=processors, topology=topology)
    assert_solves(result, *MEDIUM, plain_dp(*MEDIUM))
    assert all(processor.messages for processor in result.processors)


def test_a_simulated_run_repeats():
    first, again = (
        solve(*MEDIUM, rule="dfn2", processors=4, backend="simulated", seed=3) for _ in "ab"
    )
    assert first == again
    assert all(processor.nodes for processor in first.processors)


def test_a_simulated_run_says_that_it_is_simulated():
    result = solve(*MEDIUM, rule="dfn2", processors=4, backend="simulated", seed=3)
    assert result.simulated


@examples(0.3)
@given(st.sampled_from(RULES), st.sampled_from([1, 2, 4]), st.floats(0, 0.3), st.integers(0, 99))
def test_a_search_that_is_cut_short_has_a_valid_bound(rule, processors, limit, seed):
    instance = family_instance("strong", 18, 100, seed)
    options = {"processors": processors, "backend": "simulated", "seed": seed}
    result = solve(*instance, rule=rule, time_limit=limit, **options)
    assert 0 < result.value <= plain_dp(*instance) <= result.bound
    assert result.status == ("optimal" if result.value == result.bound else "time_limit")


@pytest.mark.parametrize(
    ("rule", "processors", "backend"),
    [
        ("dfn1", 1, "local"),
        ("bun1", 4, "local"),
        ("dfn4", 2, "processes"),
        ("bun4", 4, "simulated"),
        ("auto", 2, "processes"),
        ("dfn3", 8, "processes"),
    ],
)
def test_a_time_limit_is_kept_at_10000_items(rule, processors, backend):
    instance = endless_instance(10_000 if rule != "auto" else 80)
    result = solve(*instance, rule=rule, processors=processors, backend=backend, time_limit=0.4)
    assert result.status == "time_limit"
    assert result.value < result.bound == instance[2]
    cold_starts = 0.3 * (processors - 1) * (WINDOWS and backend == "processes")
    assert result.simulated or result.seconds < 0.4 + 0.5 + cold_starts


def test_progress_narrows():
    seen = []
    options = Options.checked(rule="dfn3", processors=2, backend="local", time_limit=0.7)
    result = solve_with(*endless_instance(), options, seen.append)
    assert len(seen) >= 2
    assert seen[0].value <= seen[-1].value <= result.value <= result.bound <= seen[-1].bound
    assert 0 < seen[0].nodes < seen[-1].nodes <= result.nodes


def test_an_easy_instance_starts_no_process(monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    assert len(solve(*MEDIUM).processors) == 1


def test_a_hard_one_brings_in_other_cores_and_keeps_its_work():
    instance = endless_instance(42)
    rule = Rule("auto", tuning=Tuning(share_after=0, least_deal=0))
    result = solve_with(*instance, attrs.evolve(Options.checked(), rule=rule, spread_to=2))
    assert_solves(result, *instance, best_subset_sum(*instance[1:]))
    assert len(result.processors) == 2


def test_with_no_room_even_to_go_depth_first_it_stops():
    options = attrs.evolve(Options.checked(processors=1), memory=3000)
    result = solve_with(*endless_instance(), options)
    assert (result.status, result.bound) == ("memory_limit", endless_instance()[2])


@pytest.mark.parametrize("backend", ["local", "simulated"])
async def test_the_async_form_solves(backend):
    assert (await solve_async(*MEDIUM, backend=backend)).value == plain_dp(*MEDIUM)


@pytest.mark.parametrize("backend", ["local", "simulated"])
async def test_the_async_form_can_be_cancelled(backend):
    with trio.move_on_after(0.1) as scope:
        await solve_async(*endless_instance(), rule="dfn3", backend=backend)
    assert scope.cancelled_caught


async def test_the_blocking_form_is_refused_inside_trio():
    with pytest.raises(RuntimeError, match="solve_async"):
        solve(*MEDIUM)


def test_it_works_inside_a_notebooks_event_loop():
    async def cell():
        return solve(*MEDIUM)

    assert asyncio.run(cell()).status == "optimal"


def test_a_trace_shows_request_and_revival_across_os_processes(tmp_path):
    options = {"rule": "dfn3", "processors": 3, "time_limit": 10 if WINDOWS else 2}
    solve(*endless_instance(), trace=tmp_path / "t.json", **options)
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    received = [e["args"] for e in events if e.get("cat") == "receive"]
    assert {"Request", "Revival", "Subproblem"} <= {
        a["message"].partition("(")[0] for a in received
    }
    assert {"T1-T2", "T0-T1", "T1-T0"} <= {args["channel"] for args in received}


def test_a_simulated_trace_is_written_as_a_sequence_diagram(tmp_path):
    options = {"rule": "dfn3", "processors": 3, "time_limit": 10 if WINDOWS else 2}
    solve(*MEDIUM, trace=tmp_path / "t.mmd", backend="simulated", **options)
    assert "T1-T2 ! Revival()" in (tmp_path / "t.mmd").read_text()


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "dfn5"},
        {"processors": 0},
        {"processors": 2.5},
        {"topology": "star"},
        {"backend": "gpu"},
        {"time_limit": -1},
        {"time_limit": float("nan")},
        {"time_limit": "1"},
        {"memory_limit": 200},
        {"memory_limit": "lots"},
        {"share": "middle"},
        {"tie_break": "bln"},
        {"rule": "dfn3", "tie_break": "dfn"},
        {"order": 0},
        {"trace": "no/such/folder/t.json"},
    ],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        solve([1], [1], 1, **options)
