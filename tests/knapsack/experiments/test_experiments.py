import csv
import itertools
import re

import attrs
import pytest
from helpers import eventually, press_ctrl_c, python, start
from oracles import plain_dp

from knapsack import InputError, solve
from knapsack._experiments import fit, paper, report, tables, verdicts
from knapsack._experiments.measure import Outcome, Run, measure
from knapsack._experiments.plan import PARTS, QUICK, Plan
from knapsack._experiments.preface import Origin
from knapsack._experiments.rendering import Table, as_html
from knapsack._experiments.results import Estimate, Results, ratio
from knapsack._experiments.store import Store
from knapsack._network import costs

RUN = Run("rules", 40, "random", 0.6, 200, 1, "dfn3", 1000)


def outcome(seconds, status="optimal"):
    return Outcome(status, seconds, 1, 10, 10, 1, 1, 1)


def test_a_lone_run_is_charged_n_steps_a_bound_whatever_the_slices():
    found = measure(RUN)
    assert found.value == plain_dp(*RUN.instance.generate())
    # Each node but the root was bounded, at n steps, and each was picked, at one.
    steps = (found.nodes - 1) * RUN.n + found.nodes
    assert found.seconds == pytest.approx(steps * costs.SECONDS_PER_STEP)
    node_by_node = solve(*RUN.instance.generate(), rule="dfn3", backend="simulated")
    assert (node_by_node.seconds, node_by_node.nodes) == (pytest.approx(found.seconds), found.nodes)


def test_a_simulated_run_repeats():
    ring = attrs.evolve(RUN, processors=4)
    assert measure(ring) == measure(ring)


def test_real_time_finds_the_same_optimum():
    ring = attrs.evolve(RUN, processors=4)
    assert (
        measure(attrs.evolve(ring, backend="processes", processors=2)).value == measure(RUN).value
    )


def test_a_run_past_its_budget_is_cut_off():
    assert measure(attrs.evolve(RUN, node_budget=8, processors=4)).status == "cut_off"


def test_a_run_that_was_cut_off_is_in_no_average():
    rows = {
        attrs.evolve(RUN, seed=seed, processors=count): found
        for seed, pair in enumerate(
            [(outcome(6), outcome(1)), (outcome(4), outcome(99, "cut_off"))]
        )
        for count, found in zip((1, 4), pair, strict=True)
    }
    one, four = (Results(rows).where(processors=count) for count in (1, 4))
    assert (tables.mean(one), tables.mean(four), ratio([one], [four]).mean) == (
        5,
        1,
        pytest.approx(6),
    )
    table = next(block for block in tables.speed_ups(Results(rows)) if isinstance(block, Table))
    assert table.rows[2][:2] == ["DFN3", "+6.00 [1 cut] (1.81)"]


@pytest.mark.parametrize(
    ("backend", "top", "bottom", "finding"),
    [
        ("simulated", 100, 1, "giving away the top explains it"),
        ("simulated", 100, 100, "is not shown to explain it"),
        ("simulated", 2, 1, "far too mild"),
        ("simulated", 0.5, 0.5, "does not explain it"),
        ("processes", 100, 1, "only simulated time can tell"),
    ],
)
def test_the_puzzles_finding_follows_the_data(backend, top, bottom, finding):
    rows = {}
    for seed in range(6):
        lone = attrs.evolve(RUN, part="puzzle", n=600, seed=seed, backend=backend)
        rows[lone] = outcome(1)
        for share, seconds in (("top", top), ("bottom", bottom)):
            rows[attrs.evolve(lone, processors=4, share=share)] = outcome(seconds)
    assert finding in tables.puzzle(Results(rows))[-1]


def test_an_instance_that_needs_no_branching_is_no_slow_down():
    lone = attrs.evolve(RUN, part="puzzle", n=600)
    rows = {lone: Outcome("optimal", 1, 1, 1, 1, 0, 0, 1), attrs.evolve(lone, seed=2): outcome(200)}
    for run, share in itertools.product(list(rows), ["top", "bottom"]):
        rows[attrs.evolve(run, processors=4, share=share)] = outcome(100)
    assert "worst speed-up is 2.00" in tables.puzzle(Results(rows))[-1]


def test_an_estimate_has_its_spread():
    estimate = Estimate.of([1, 4] * 50)
    assert estimate.mean == pytest.approx(2)
    # The standard error of the logs' mean is ln 2 / 10.
    assert (estimate.low, estimate.high) == pytest.approx((2**0.804, 2**1.196), rel=0.02)


def invented(seconds):
    plan = Plan(QUICK, "simulated", 0)
    return Results({run: outcome(seconds(run) * (1 + run.seed % 7)) for run in plan.runs(PARTS)})


def as_the_paper_claims(run):
    variable = {"1": 9, "2": 2, "3": 2, "4": 9}[run.rule[-1]]
    favoured = {"increasing": "2", "decreasing": "3"}.get(run.pattern) == run.rule[-1]
    return variable / (1 + favoured) * (1 if run.rule.startswith("dfn") else 2 + run.wp)


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        (as_the_paper_claims, ["reproduced"] * 5),
        (lambda run: 1 + (run.rule.startswith("bun") * (run.seed % 3 - 1)) / 2, ["unclear"]),
        (lambda run: 1, ["not reproduced"] * 5),
        (
            lambda run: 1 + (run.rule.startswith("bun") and run.processors == 1),
            ["partly reproduced"],
        ),
    ],
)
def test_verdicts_follow_the_data(seconds, expected):
    summary = verdicts.verdicts(invented(seconds))[1]
    assert [row[-1] for row in summary.rows][: len(expected)] == expected


def test_the_fit_to_the_paper_follows_the_data():
    rows = {}
    for at, n in enumerate(paper.SIZES[:5]):
        for seed, (rule, factor) in itertools.product(range(20), [("dfn2", 1), ("bun2", 4)]):
            lone = attrs.evolve(RUN, n=n, rule=rule, seed=seed)
            seconds = paper.SECONDS[1][rule][at] * (0.9 + seed % 2 / 5) * factor
            gain = paper.SPEED_UP[rule][at] * (0.9 + seed // 10 / 5) * factor
            rows[lone] = outcome(seconds)
            rows[attrs.evolve(lone, processors=4)] = outcome(seconds / gain)
    assert fit.compare(Results(rows))[-1].rows[1] == ["rule 2", "2.00", *["5 of 10"] * 3]


def test_the_report_is_one_page_with_every_plot(tmp_path):
    text = report.write(invented(as_the_paper_claims), Origin("knapsack experiment", 0), tmp_path)
    plots = {
        "time",
        "speed-up",
        "patterns-1",
        "wp",
        "ties",
        "order",
        "scaling",
        "puzzle",
        "timeline",
    }
    assert {path.stem for path in tmp_path.glob("*.png")} == plots
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("src=") == page.count('src="data:image/png') == len(plots)
    assert "simulated" in text
    assert all(f">{term}" in page for term in ["DFN<", "BUN<", *(f"rule {k}" for k in "1234")])
    captions = re.findall("<figcaption>(.*?)<", page)
    assert all(re.match(r"\d.* processors?.*, simulated time", caption) for caption in captions)


def test_the_report_escapes_html():
    assert "<b>" not in as_html("<b>", ["<b>", Table(["<b>"], [["<b>"]])])


VERSION_1 = (
    "format,part,n,pattern,wp,maximum,seed,rule,node_budget,backend,processors,topology,share,"
    "tie_break,order,seconds_per_work,status,seconds,value,nodes,work,messages,subproblems,peak\n"
    "1,rules,40,random,0.6,200,1,dfn3,1000,simulated,1,ring,top,default,3,8.6e-05,"
    "optimal,0.25,1,10,10,1,1,1\n"
)


def test_version_1_opens_without_its_half_written_row(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(VERSION_1 + "1,rules,40,ran")
    store = Store(path)
    assert store.outcomes == {attrs.evolve(RUN, seconds_per_work=8.6e-5, format=1): outcome(0.25)}


def test_new_runs_are_added_after_the_whole_rows_of_version_1(tmp_path):
    (path := tmp_path / "runs.csv").write_text(VERSION_1 + "1,rules,40,ran")
    store = Store(path)
    store.add(attrs.evolve(RUN, seconds_per_work=8.6e-5), outcome(0.1))  # another cost model
    assert Store(path).outcomes == store.outcomes
    assert len(store.outcomes) == 2
    assert path.read_text().startswith(VERSION_1 + "2,rules,40")


@pytest.mark.parametrize(
    "text", ["my,own,file", VERSION_1.replace("\n1,", "\n3,"), VERSION_1 + "1,x\n"]
)
def test_a_file_that_is_not_ours_is_left_alone(tmp_path, text):
    (path := tmp_path / "runs.csv").write_text(text)
    with pytest.raises(InputError):
        Store(path)
    assert path.read_text() == text


def test_it_carries_on_after_ctrl_c_and_needs_no_matplotlib(tmp_path):
    program = (
        "import sys; sys.modules['matplotlib'] = None; import knapsack.__main__ as m; m.main()"
    )
    args = (
        "-c",
        program,
        "experiment",
        "-o",
        tmp_path,
        "--only",
        "rules",
        "--instances",
        1,
        "--node-budget",
        8,
    )
    runs = tmp_path / "runs.csv"
    with start(*args) as process:
        eventually(lambda: runs.exists() and runs.read_text().count("\n") > 3)
        press_ctrl_c(process)
        _, errors = process.communicate(timeout=10)
    assert process.returncode == 130
    assert "Traceback" not in errors
    kept = runs.read_text()
    done = python(*args)
    assert runs.read_text().startswith(kept)
    assert len(list(csv.DictReader(runs.read_text().splitlines()))) == 6 * 8 * 2
    assert all(
        text in done.stdout for text in ["Table 1", "(0.630)", "cut]", "pip install matplotlib"]
    )
