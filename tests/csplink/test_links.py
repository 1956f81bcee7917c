import pytest
from helpers import SUPPORT, examples, needs_mpi, python
from hypothesis import given
from hypothesis import strategies as st
from link_suite import COPYING, REAL, SCENARIOS, cancel_at_will

import csplink
from csplink.testing import schedules


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in COPYING])
def test_local(name):
    csplink.run(SCENARIOS[name], "local")


@pytest.mark.parametrize("name", SCENARIOS)
def test_processes(name):
    csplink.run(SCENARIOS[name], "processes")


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in REAL])
def test_simulated(name):
    for seed in range(3):
        csplink.simulate(SCENARIOS[name], "processes", seed=seed)


@needs_mpi
def test_mpi():
    done = python(SUPPORT / "link_suite.py", ranks=3)
    assert (done.returncode, done.stdout.split()) == (0, list(SCENARIOS)), done.stderr


times = st.sampled_from([0, 0.0005, 0.001, 0.002, 0.003])
patiences, habits = st.lists(times, max_size=12), st.lists(st.tuples(times, times), max_size=12)


@examples(3)
@given(patiences, habits, times, schedules())
def test_cancellation_on_a_simulated_link(patiences, habits, latency, schedule):
    csplink.simulate(
        cancel_at_will, "processes", patiences, habits, latency=latency, schedule=schedule
    )


@examples(0.08)
@given(patiences, habits)
def test_cancellation_on_a_real_link(patiences, habits):
    csplink.run(cancel_at_will, "processes", [60, *patiences * 5], habits * 5)
