import pytest
from deadlock_suite import DEADLOCKS, DELAYS, check_deadlock, check_no_alarm
from helpers import SUPPORT, needs_mpi, python


@pytest.mark.parametrize("network", DEADLOCKS)
def test_it_is_reported(network):
    check_deadlock(network, "processes")


@pytest.mark.parametrize("delay", DELAYS)
def test_no_false_alarm(delay):
    check_no_alarm(delay, "processes")


@needs_mpi
def test_on_mpi():
    done = python(SUPPORT / "deadlock_suite.py", ranks=3)
    assert (done.returncode, done.stdout) == (0, "held\n"), done.stderr
