import attrs
import pytest

from knapsack._command import experiment
from knapsack._experiments import plots, report, verdicts
from knapsack._experiments.measure import Outcome, Run
from knapsack._experiments.outliers import bulk
from knapsack._experiments.plan import QUICK, Plan
from knapsack._experiments.results import Estimate, Results
from knapsack._experiments.store import Store

RUN = Run("rules", 40, "random", 0.6, 200, 1, "dfn3", 1000)
DONE = Outcome("optimal", 1, 1, 10, 10, 1, 1, 1)


def rules(instances, outcome):
    plan = Plan(attrs.evolve(QUICK, instances=instances, large_instances=instances), "simulated", 0)
    return Results({run: outcome(run) for run in plan.runs(["rules"])})


@pytest.mark.parametrize(
    ("values", "logarithmic", "expected"),
    [
        ([1, 2, 3, 4, 500], False, (1, 4)),
        ([1e-6, 1, 2, 3, 4], True, (1, 4)),
        ([1, 10, 100, 1000, 10_000], True, (1, 10_000)),
        ([1, 1, 1, 1, 1.2], False, (1, 1.2)),
        ([3], False, (3, 3)),
    ],
)
def test_only_a_value_far_from_the_rest_is_an_outlier(values, logarithmic, expected):
    assert bulk(values, logarithmic) == expected


def test_an_outlier_is_marked_with_its_value_and_does_not_set_the_scale():
    figure, (panel,) = plots._panels(1, 1)
    panel.plot(range(5), [1, 2, 500, 3, 4])
    panel.axhline(0.5, gid="level")
    assert "Off the scale: 1," in plots._finish(figure, "name", "1 processor", "").caption
    assert panel.get_ylim()[0] < 0.5 < panel.get_ylim()[1] < 10
    assert [text.get_text() for text in panel.texts] == ["500"]


def test_the_advised_number_of_instances_settles_a_finding():
    assert "Try --instances 4." in verdicts.verdicts(rules(1, lambda run: DONE))[-1]
    assert "unclear" not in str(verdicts.verdicts(rules(4, lambda run: DONE))[1])


def test_a_finding_without_finished_runs_asks_for_a_larger_budget():
    results = rules(1, lambda run: attrs.evolve(DONE, status="cut_off"))
    assert "Try --node-budget 1000000." in verdicts.verdicts(results)[-1]


def test_a_ratio_at_the_margin_promises_no_answer():
    assert "so near" in verdicts._remedy(Estimate(1.05, 1, 1.1, 50), Results({RUN: DONE}))


def test_the_command_and_seed_are_those_of_the_reported_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(report.importlib.util, "find_spec", lambda name: None)  # no plots
    monkeypatch.setattr(
        experiment, "measure_all", lambda runs, record: [record(run, DONE) for run in runs]
    )
    Store(tmp_path / "runs.csv").add(attrs.evolve(RUN, format=1), DONE)
    for seed in (7, 8, 7):
        assert experiment.run(tmp_path, False, "simulated", ["order"], 1, 50, seed) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ">knapsack experiment --only order --instances 1 --node-budget 50 --seed 7<" in page
    assert "48 of them were already there" in page
    assert "also has 49 of other settings" in page
