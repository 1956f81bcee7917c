"""Running one test in several places: on each backend, and in the simulator."""

import contextlib
import functools
import importlib
import inspect

import cloudpickle
import jobs
import pytest
from marks import needs_mpi

import csplink

#: Each place, and the backend that a test is given there.
BACKENDS = {
    "local": "local",
    "simulated_local": "local",
    "simulated": "processes",
    "processes": "processes",
    "mpi": "mpi",
}
RANKS = 3
SEEDS = range(3)
_jobs = {}


def _job(place, script=jobs.__file__):
    ranks = RANKS if place == "mpi" else None
    return _jobs.setdefault((script, ranks), jobs.Job(script, ranks))


def close_jobs():
    with contextlib.ExitStack() as stack:
        while _jobs:
            stack.callback(_jobs.popitem()[1].close)


def backends(*names):
    """Parametrise a test's `backend`. "mpi" is skipped where MPI is not installed."""
    cases = [pytest.param(name, marks=[needs_mpi] if name == "mpi" else []) for name in names]
    return pytest.mark.parametrize("backend", cases)


def run(backend, main, *args):
    """`csplink.run`, on rank 0 of an MPI job if *backend* needs one. Then all must pickle."""
    if backend == "mpi":
        return _job("mpi").call(csplink.run, main, *args)
    return csplink.run(main, *args)


def _play(body, place, arguments):
    main = functools.partial(body, backend=BACKENDS[place], **arguments)
    if place.startswith("simulated"):
        for seed in SEEDS:
            csplink.simulate(main, seed=seed)
    else:
        csplink.run(main)


def _play_by_name(module, name, place, arguments):
    _play(inspect.unwrap(getattr(importlib.import_module(module), name)), place, arguments)


def on(*places, as_script=False):
    """Make `async def test_x(backend, ...)` a test for each place.

    With *as_script* its file is run as `__main__`, and must then call `jobs.serve`.
    """

    def decorate(body):
        # Otherwise each new processor imports the test's file, and pytest with it, which is slow.
        cloudpickle.register_pickle_by_value(inspect.getmodule(body))

        @backends(*places)
        @functools.wraps(body)
        def test(backend, **arguments):
            place = backend
            if as_script:
                job, module = _job(place, inspect.getfile(body)), "__main__"
            elif place == "mpi":
                job, module = _job(place), body.__module__
            else:
                return _play(body, place, arguments)
            try:
                return job.call(_play_by_name, module, body.__name__, place, arguments)
            except BaseException:
                job.kill()  # so that what a failure left behind fails no other test
                raise

        return test

    return decorate


everywhere = on(*BACKENDS)
across_links = on("simulated", "processes", "mpi")
on_real_processors = on("processes", "mpi")
