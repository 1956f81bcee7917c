"""Without a C compiler the same source runs as Python, which gives no attribute a default."""

import os
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, SUPPORT, python
from marks import quick


@pytest.fixture
def uncompiled(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(ROOT / "knapsack", tmp_path / "knapsack", ignore=compiled)
    there = {
        "cwd": tmp_path,
        "env": {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, (tmp_path, ROOT)))},
    }
    assert "kernel: interpreted" in python("-m", "knapsack", "--version", **there).stdout
    return there


def test_the_kernel_passes_its_tests_uncompiled(uncompiled):
    tests = [Path(__file__).with_name(name) for name in ("test_tree.py", "test_auto.py")]
    options = ["-qx", "-W", "ignore:the search kernel", "-k", "not family and not simulated"]
    options += ["--hypothesis-profile", "brief" if quick() else "quick"]
    done = python("-m", "pytest", *options, *tests, **uncompiled)
    assert done.returncode == 0, done.stdout


def test_both_kernels_give_the_same_answers_and_counts(uncompiled):
    sizes = [*range(1, 19), 31, 32, 33, 64, 65] if quick() else range(1, 71)
    script = SUPPORT / "kernel_counts.py"
    ours, theirs = (python(script, *sizes, **there) for there in ({}, uncompiled))
    assert len(ours.stdout.splitlines()) == len(sizes) * 2 * 10, ours.stderr
    assert ours.stdout.splitlines() == theirs.stdout.splitlines()
