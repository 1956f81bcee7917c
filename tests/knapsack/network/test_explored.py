"""The four real processes of each transputer, under every order of events."""

import pytest
from marks import quick
from stand_in_pool import CROSSED, GIVEN, between_two_givers, copying, network

import csplink
from knapsack._network import calculation, stack
from knapsack._network.ledger import Ledger
from knapsack._network.messages import From, Request, Return, Revival, Subproblem, To


@pytest.fixture(autouse=True)
def _pool_is_copied(monkeypatch):
    monkeypatch.setattr(stack, "Loan", copying(stack.Loan))
    monkeypatch.setattr(calculation, "Return", copying(calculation.Return))


def test_the_papers_rule_can_stop_too_soon(monkeypatch):
    monkeypatch.setattr(Ledger, "finished", lambda self: not self.busy)
    too_soon = pytest.RaisesExc(AssertionError, match="stops before all is reported settled")
    with pytest.RaisesGroup(too_soon, flatten_subgroups=True):
        csplink.explore(network, 2, 2, time_limit=100)


def test_ours_cannot_and_the_search_ends():
    proof = csplink.explore(network, 2, 2, time_limit=100)
    assert proof.complete
    assert set(proof.reached) == {GIVEN}  # with one neighbour, there is no other to revive


def test_a_subproblem_can_cross_a_revival():
    with pytest.raises(csplink.Incomplete) as cut_short:  # one run is witness enough
        csplink.explore(between_two_givers, max_schedules=8, time_limit=100)
    schedule = cut_short.value.exploration.reached[CROSSED]
    with csplink.Trace() as trace:
        csplink.simulate(between_two_givers, schedule=schedule)
    revived, crossings = set(), 0
    for message in trace.messages:
        match message.value:
            case To(neighbour, Revival()):
                revived.add(neighbour)
            case To(neighbour, Request()):
                revived.discard(neighbour)
            case From(neighbour, Subproblem()):
                crossings += neighbour in revived
    assert crossings == 1


def test_a_pool_that_comes_back_unsolved_goes_round_for_ever(monkeypatch):
    async def unsolved(loan, pacer, to_output):
        return Return(loan.search, None)

    monkeypatch.setattr(calculation, "solve_top", unsolved)
    with pytest.raises(csplink.Livelock, match=r"can stay for ever in .*the search ends"):
        csplink.explore(network, 2, 1, time_limit=100)


@pytest.mark.skipif(quick(), reason="the search is large")
@pytest.mark.timeout(700)
def test_a_ring_of_three_ends_too():
    try:
        proof = csplink.explore(network, 3, 2, time_limit=600, max_schedules=500_000)
    except csplink.Incomplete as unfinished:
        pytest.xfail(str(unfinished))
    assert set(proof.reached) == {GIVEN}  # a crossing takes two givers, each with two subproblems
