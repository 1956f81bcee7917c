"""Numbers that a program or a spreadsheet has computed stand for their simple fractions."""

import json

import openpyxl
import pytest
from helpers import python


def solved(path, *options):
    done = python("-m", "knapsack", "solve", str(path), "--json", *options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("weight", "value"), [(40 / 60, 30), (0.666666666666667, 30), (0.6666666667, 20)]
)
def test_three_thirds_of_a_workbook_fit_and_a_real_excess_does_not(tmp_path, weight, value):
    book = openpyxl.Workbook()
    for row in ["name", "value", "weight"], *([name, 10, weight] for name in "abc"):
        book.active.append(row)
    book.save(tmp_path / "talks.xlsx")
    assert solved(tmp_path / "talks.xlsx", "--capacity", "2")["value"] == value


def test_floats_that_python_has_written_fit(tmp_path):
    instance = {"values": [1 / 3, 1], "weights": [10 / 60, 50 / 60], "capacity": 1}
    (tmp_path / "hours.json").write_text(json.dumps(instance))
    answer = solved(tmp_path / "hours.json")
    assert (answer["selected"], answer["weight"]) == ([0, 1], 1)
    assert answer["value"] == pytest.approx(4 / 3, rel=1e-15)
