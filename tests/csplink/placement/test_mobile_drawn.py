"""Drawn networks whose ends travel in messages, with timeouts, closes and unequal latencies."""

import cloudpickle
import drawn_mobile
import drawn_networks
import pytest
from drawn_mobile import play_mobile, ways
from drawn_networks import (
    IN,
    OUT,
    Network,
    check_messages,
    check_progress,
    crowds,
    latencies,
    networks,
    play,
)
from hypothesis import given, reject
from marks import conclusive, examples
from places import backends, run

import csplink
from csplink._links.downlink import Downlink
from csplink._placement.mobile import estate
from csplink.testing import schedules

for module in drawn_networks, drawn_mobile:  # or each processor imports Hypothesis
    cloudpickle.register_pickle_by_value(module)


def holds(network, way, **options):
    outcome = csplink.simulate(play_mobile, network, way, "processes", **options)
    check_messages(network, outcome)
    check_progress(network, outcome)


@examples(0.6)
@given(networks() | crowds(), ways, latencies(), schedules())
def test_nothing_is_lost_doubled_reordered_or_left_waiting(network, way, latency, schedule):
    holds(network, way, latency=latency(), schedule=schedule)


@conclusive(0.02)
@given(networks(processes=3, length=2, channels=2, polls=False), ways)
def test_no_outcome_that_the_local_network_lacks(network, way):
    async def main():
        local.add(await play(network, "local"))

    local = set()
    try:
        csplink.explore(main, max_schedules=50, early_timers=False)
    except csplink.Incomplete:
        reject()
    for seed in range(4):
        assert csplink.simulate(play_mobile, network, way, "processes", seed=seed) in local


@backends("processes", "mpi")
@examples(0.04)
@given(network=networks(length=8) | crowds(), way=ways)
def test_nothing_is_lost_doubled_or_reordered_on_real_processors(backend, network, way):
    check_messages(network, run(backend, play_mobile, network, way, backend, 0.0003, 0.1))


def a_buffer_is_not_bequeathed(patch):
    honest = estate._Bequest
    patch.setattr(estate, "_Bequest", lambda *fields: honest(*fields[:-1], []))


def a_borrowers_close_is_not_heard(patch):
    patch.setattr(Downlink, "handle_drop", lambda *_: None)


@pytest.mark.parametrize(
    ("plant", "first"),
    [(a_buffer_is_not_bequeathed, "do"), (a_borrowers_close_is_not_heard, "close")],
)
def test_a_planted_bug_is_found(plant, first, monkeypatch):
    reads = [("do", (IN, 0))] * (first == "close")
    network = Network([{"buffer": 1}], [[(first, (OUT, 0))], reads], [1, 2])
    holds(network, ("maker", "beside"))
    plant(monkeypatch)
    with pytest.raises(AssertionError):
        holds(network, ("maker", "beside"))
