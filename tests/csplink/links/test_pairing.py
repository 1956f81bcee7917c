"""Drawn networks with shared ends, ALTs on both sides, timeouts, closes and a placement."""

import cloudpickle
import drawn_networks
import pytest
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
from hypothesis import example, given, reject
from marks import conclusive, examples
from places import backends, run

import csplink
from csplink._links import downlink, frames, pairing, uplink
from csplink.testing import schedules

cloudpickle.register_pickle_by_value(drawn_networks)  # or each processor imports Hypothesis

BOTH_WAYS = [[("alt", [(OUT, 0), (IN, 1)], None)], [("alt", [(IN, 0), (OUT, 1)], None)]]


def holds_in_simulation(network, latency, schedule):
    outcome = csplink.simulate(play, network, "processes", latency=latency, schedule=schedule)
    check_messages(network, outcome)
    check_progress(network, outcome)


@examples(0.6)
@given(networks() | crowds(), latencies(), schedules())
def test_nothing_is_lost_doubled_reordered_or_left_waiting(network, latency, schedule):
    holds_in_simulation(network, latency(), schedule)


@conclusive(0.05)
@example(Network([{}, {}], BOTH_WAYS, [1, 2]))
@given(networks(processes=3, length=2, channels=2, polls=False))
def test_no_outcome_that_the_local_network_lacks(network):
    async def main():
        local.add(await play(network, "local"))

    local = set()
    try:
        csplink.explore(main, max_schedules=50, early_timers=False)
    except csplink.Incomplete:
        reject()
    assert {csplink.simulate(play, network, "processes", seed=seed) for seed in range(8)} <= local


@backends("processes", "mpi")
@examples(0.06)
@given(network=networks(length=8) | crowds())
def test_nothing_is_lost_doubled_or_reordered_on_real_processors(backend, network):
    check_messages(network, run(backend, play, network, backend, 0.0003, 0.05, True))


def a_cancelled_send_does_not_wait_for_the_answer(patch):
    def retract(self, wait, raiser):
        honest(self, wait, raiser)
        self._returned(self._by_wait[wait, wait.sides[0]])

    honest = uplink.Uplink.retract
    patch.setattr(uplink.Uplink, "retract", retract)


def a_try_without_a_partner_is_kept(patch):
    patch.setattr("csplink._links.broker.ChannelBroker._give_back", lambda _: None)


def a_stream_sends_one_more_than_fits(patch):
    def hear(self, frame):
        honest(
            self, frame._replace(total=frame.total + 1) if type(frame) is frames.Taken else frame
        )

    honest = uplink.Uplink.handle
    patch.setattr(uplink.Uplink, "handle", hear)


def a_guest_s_close_is_not_counted(patch):
    patch.setattr(downlink.Downlink, "release", lambda *_: None)


def bids_are_never_called(patch):
    patch.setattr(downlink._Answering, "call", lambda self: setattr(self, "called", 0.0) or 0)


def a_call_s_time_never_grows(patch):
    honest = pairing.Pairing._ours
    patch.setattr(pairing.Pairing, "_ours", lambda self, wait, *_: honest(self, wait))


ONE_SHARED_BUFFER = [{"shared": True, "buffer": 1}, {"shared": True}]


def crowd(kinds, *alts):
    """Each process has a processor, and does its ALT four times."""
    return Network(kinds, [[alt] * 4 for alt in alts], list(range(len(alts))))


#: For each bug, a latency and a network of the kind that is drawn. Some schedule shows the bug.
PLANTED = {
    a_cancelled_send_does_not_wait_for_the_answer: (
        2,
        crowd(
            ONE_SHARED_BUFFER,
            ("alt", [(IN, 0), (IN, 1)], 3),
            ("pri", [(IN, 0), (OUT, 1)], None),
            ("alt", [(OUT, 0), (OUT, 1)], 3),
            ("pri", [(OUT, 0), (IN, 1)], 1),
        ),
    ),
    a_try_without_a_partner_is_kept: (
        0,
        crowd(
            ONE_SHARED_BUFFER,
            ("pri", [(OUT, 0), (OUT, 1)], None),
            ("alt", [(IN, 0), (IN, 1)], None),
            ("pri", [(OUT, 0), (IN, 1)], 3),
            ("alt", [(IN, 0), (OUT, 1)], None),
        ),
    ),
    a_stream_sends_one_more_than_fits: (
        0.5,
        Network([{"buffer": 2}], [[("do", (IN, 0))], [("do", (OUT, 0))] * 5], [0, 1]),
    ),
    a_guest_s_close_is_not_counted: (
        1,
        Network([{"shared": True}], [[("close", (IN, 0))], [("do", (OUT, 0))]], [1, 2]),
    ),
    a_call_s_time_never_grows: (
        lambda *way: 0 if way == ("host", "P0") else 1,
        Network(
            [{"shared": True}, {"shared": True}],
            [[("alt", [(OUT, 0), (OUT, 1)], None)], [("alt", [(IN, 0), (IN, 1)], None)]],
            [1, 2],
            nested=True,
        ),
    ),
    bids_are_never_called: (
        0,
        crowd([{}, {}], ("alt", [(IN, 0), (IN, 1)], None), ("alt", [(OUT, 0), (OUT, 1)], None)),
    ),
}


@pytest.mark.parametrize("plant", PLANTED)
def test_a_planted_bug_is_found(plant, monkeypatch):
    latency, network = PLANTED[plant]

    def check():
        for seed in range(10):
            holds_in_simulation(network, latency, f"v1:;seed={seed}@0")

    check()
    plant(monkeypatch)
    with pytest.raises((AssertionError, ExceptionGroup, csplink.ProcessorLost, csplink.Livelock)):
        check()
