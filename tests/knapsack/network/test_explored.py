"""The four real processes of each transputer, under every order of events."""

import pytest
from stand_in_pool import copying, network

import csplink
from knapsack._network import calculation, stack
from knapsack._network.ledger import Ledger


@pytest.fixture(autouse=True)
def _pool_is_copied(monkeypatch):
    monkeypatch.setattr(stack, "Loan", copying(stack.Loan))
    monkeypatch.setattr(calculation, "Return", copying(calculation.Return))


def test_the_papers_rule_can_stop_too_soon(monkeypatch):
    monkeypatch.setattr(Ledger, "finished", lambda self: not self.busy)
    too_soon = pytest.RaisesExc(AssertionError, match="stops before all is reported settled")
    with pytest.RaisesGroup(too_soon, flatten_subgroups=True):
        csplink.explore(network, 2, 2, time_limit=100)


def test_ours_cannot():
    assert csplink.explore(network, 2, 2, time_limit=100).complete
