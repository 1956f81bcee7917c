"""One simulated run, traced: when each processor was busy, and the subproblems passed."""

from collections import Counter

import attrs

import csplink

from .._network.messages import Subproblem
from .measure import Run, measure


@attrs.frozen
class Timeline:
    share: str
    seconds: float
    busy: list[list[tuple[float, float]]]  # for each processor, starts and lengths
    transfers: list[tuple[float, int, int]]  # when, from and to
    messages: Counter[str]  # on the links, by kind


def ring_of_four(seed: int, share: str = "top") -> Run:
    return Run("timeline", 80, "random", 0.6, 200, seed, "dfn3", 10**5, processors=4, share=share)


def record(seed: int, share: str) -> Timeline:
    run = ring_of_four(seed, share)
    with csplink.Trace(lambda m: m.sender.processor != m.receiver.processor) as trace:
        outcome = measure(run)
    busy: list[list[tuple[float, float]]] = [[] for _ in range(run.processors)]
    for work in trace.work:
        busy[int(work.process.processor[1:])].append((work.start, work.end - work.start))
    transfers = [
        (m.time, int(m.sender.processor[1:]), int(m.receiver.processor[1:]))
        for m in trace.messages
        if isinstance(m.value, Subproblem)
    ]
    messages = Counter(type(m.value).__name__.lower() for m in trace.messages)
    return Timeline(share, outcome.seconds, busy, transfers, messages)
