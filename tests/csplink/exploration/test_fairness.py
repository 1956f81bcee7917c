"""The search for fair cycles, on drawn graphs and tables, against the definition of fairness."""

import itertools
import random
from collections import Counter

import pytest
from drawn_fairness import compare_on_a_graph, compare_on_tables, compare_with_links
from marks import if_long, quick

import csplink
from csplink import PAR, PRI_ALT, SKIP, Channel, choose, eventually
from csplink._exploration.model import duties, fairness, rules


@pytest.mark.parametrize("batch", range(1 if quick() else 30))
@pytest.mark.parametrize(
    ("compare", "count"),
    [(compare_on_a_graph, 1000), (compare_on_tables, 100), (compare_with_links, 100)],
)
def test_it_finds_starvation_just_where_the_oracle_does(compare, count, batch):
    first, count = (0, count) if quick() else (random.getrandbits(48), 10 * count)
    verdicts = Counter(map(compare, range(first, first + count)))
    assert min(verdicts[True], verdicts[False]) > 0.03 * count


def _returns(value):
    return lambda *_: value


def _with_duties(change, honest=fairness.Fairness.__init__):
    def init(self, *args):
        honest(self, *args)
        self._duties = list(map(change, self._duties))

    return fairness.Fairness, "__init__", init


def _strikes_once(self, *args, honest=fairness.Fairness._strike_out):
    honest(self, *args)
    return False


def _gives_up_at_a_strike(self, targets, waived):
    parts = (part for some in self._parts for part in self._graph.cycles(some, targets))
    return (part for part in parts if not self._strike_out(part, targets, waived))


def _shortest_turn(graph, start, usable, _needs, gives, honest=fairness.round_trip):
    return honest(graph, start, usable, _returns(()), gives)


def _no_peeks(self, *args, honest=rules.Rules._lazy_stance):
    (stance := honest(self, *args)).peeks = 0
    return stance


_DRAWS = itertools.count()
IN_THE_SEARCH = {
    "nothing is owed": _with_duties(lambda d: fairness.Duty(frozenset(), d.pays, d.draw, d.inside)),
    "the scheduler picks each outcome": _with_duties(
        lambda d: fairness.Duty(d.debts, d.pays, next(_DRAWS), d.inside)
    ),
    "what is left is not split again": (fairness.Fairness, "_strike_out", _strikes_once),
    "a part with an unfair edge has no fair run": (
        *(fairness.Fairness, "_fair_parts", _gives_up_at_a_strike),
    ),
    "a turn need not be fair": (fairness, "round_trip", _shortest_turn),
}
IN_THE_DUTIES = {
    "a process that has not queued can be passed over": (duties, "_passed_over", _returns(())),
    "a PRI_ALT passes over nobody": (duties, "_may_lose_to", _returns(True)),
    "a timer need never fire": (duties, "_timers", _returns(())),
}
IN_THE_DUTIES |= if_long(  # each takes hundreds of tables to show
    ("the scheduler picks an ALT's guard", (duties, "_draw", lambda event, _: event)),
    ("a rendezvous hides an ALT's pick", (rules.Rules, "_lazy_stance", _no_peeks)),
)


@pytest.mark.parametrize("bug", IN_THE_SEARCH)
def test_a_bug_in_the_search_is_caught(bug, monkeypatch):
    monkeypatch.setattr(*IN_THE_SEARCH[bug])
    with pytest.raises(AssertionError, match="seed"):
        for seed in range(1000):
            compare_on_a_graph(seed)


@pytest.mark.parametrize("bug", IN_THE_DUTIES)
def test_a_bug_in_the_duties_is_caught(bug, monkeypatch):
    monkeypatch.setattr(*IN_THE_DUTIES[bug])
    with pytest.raises(AssertionError, match="seed"):
        for seed in range(1000):
            compare_on_tables(seed)


@pytest.mark.parametrize("reduce", [True, False])
def test_the_scheduler_cannot_hold_a_process_between_its_choice_and_its_send(reduce):
    """If it could, it would have the coin come late just when it is heads."""

    async def toss(out):
        await out.send(choose(True, False))

    async def watch(source):
        index, heads = await PRI_ALT(source, SKIP)
        return await source.receive() if index else not heads

    async def main():
        with eventually():
            goes_on = True
            while goes_on:
                c = Channel()
                _, goes_on = await PAR(toss(c.writer), watch(c.reader))

    assert csplink.explore(main, endless=True, reduce=reduce).complete
