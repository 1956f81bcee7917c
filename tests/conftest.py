"""Property tests are seeded and quick. For more: pytest --hypothesis-profile long --timeout 0."""

import places
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=100,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=7000, derandomize=False
)
settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def _jobs():
    """The tests of a file share their MPI job, and its idle ranks do not slow the next file."""
    yield
    places.close_jobs()
