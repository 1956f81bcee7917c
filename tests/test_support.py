"""The means by which other tests run can themselves fail."""

import os

import jobs
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from marks import conclusive, needs_mpi
from places import run

import csplink


async def divide(a, b):
    return a / b


@needs_mpi
def test_an_error_under_mpi_comes_with_its_traceback():
    with pytest.raises(ZeroDivisionError, match="return a / b"):
        run("mpi", divide, 1, 0)


def test_a_job_that_dies_fails_one_call_and_is_replaced():
    job = jobs.Job(jobs.__file__, ranks=None)
    with pytest.raises(AssertionError, match="died"):
        job.call(os._exit, 1)
    assert job.call(csplink.run, csplink.PAR) == []
    job.close()


def test_a_property_with_too_few_decided_cases_fails():
    @conclusive(0.2)
    @given(st.integers(0, 30))
    def check(number):
        assume(number < 3)

    with pytest.raises(AssertionError, match="only 3 cases"):
        check()
