"""Where a test runs, and for how long."""

import functools
import os
import sys
from importlib.util import find_spec

import pytest
from helpers import MPIEXEC, SHARED, WINDOWS
from hypothesis import settings

needs_shared = pytest.mark.skipif(not (SHARED / "instances").is_dir(), reason="no benchmark files")
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")) and not os.environ.get("CSPLINK_REQUIRE_MPI"),
    reason="MPI is not installed",
)
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
sees_processes = pytest.mark.skipif(
    sys.platform not in ("linux", "win32"), reason="cannot list a process's children"
)


def not_on_windows(reason):
    return pytest.mark.skipif(WINDOWS, reason=reason)


needs_warm_process = not_on_windows("processors start cold: there is no warm process")


def quick():
    """False under the long profile, which adds the slowest cases of each kind."""
    return settings.default.derandomize


def if_long(*cases):
    """For `parametrize`: slow cases of a kind that has a quick one too."""
    return [] if quick() else list(cases)


def examples(factor):
    """So many times the profile's number of examples."""
    return settings(max_examples=max(int(settings.default.max_examples * factor), 1))


def conclusive(factor):
    """`examples`, for a test that rejects the cases it cannot decide: so many must be decided.

    Hypothesis alone gives up quietly, and passes, when it has rejected too many.
    """

    def decorate(test):
        wanted, check = examples(factor), test.hypothesis.inner_test
        decided = 0

        @functools.wraps(check)
        def counted(*args, **kwargs):
            nonlocal decided
            check(*args, **kwargs)
            decided += 1

        test.hypothesis.inner_test = counted
        test = wanted(test)

        def enough():
            test()
            assert decided >= wanted.max_examples, f"only {decided} cases were decided"

        return enough

    return decorate
