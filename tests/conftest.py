"""Property tests are seeded and quick. For more: pytest --hypothesis-profile long --timeout 0."""

import gc
import signal

import places
import pytest
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "quick",
    max_examples=100,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[phase for phase in Phase if phase is not Phase.explain],  # it traces every line
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=7000, derandomize=False
)
settings.register_profile("brief", settings.get_profile("quick"), max_examples=30)
settings.load_profile("quick")


def pytest_configure():
    # A script's `pytest &` ignores Ctrl-C, and so would every program that a test interrupts.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks pytest's own objects


@pytest.fixture(scope="module", autouse=True)
def _jobs():
    """The tests of a file share their MPI job, and its idle ranks do not slow the next file."""
    yield
    places.close_jobs()
