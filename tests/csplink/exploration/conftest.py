import pytest

from csplink._exploration.runs import audit


@pytest.fixture(autouse=True)
def _no_audit(request, monkeypatch):
    """The audit would hide the faults of the other parts."""
    if not request.node.get_closest_marker("audited"):
        monkeypatch.setattr(audit, "RUNS", 0)
