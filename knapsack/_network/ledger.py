"""What the root knows of the network, and the rule by which it stops."""

from collections.abc import Sequence

from .messages import Busy, Idle, Progress, Report, Tally
from .topology import ROOT, Position


def blank_tally(position: Position) -> Tally:
    return Tally(dict.fromkeys(position.neighbours, 0), dict.fromkeys(position.neighbours, 0))


class Ledger:
    def __init__(self, positions: Sequence[Position], bound: int) -> None:
        #: Each transputer's latest figures. All but the root begin idle.
        self.latest: list[Idle | Progress] = [
            Idle(position.number, blank_tally(position), 0, 0) for position in positions
        ]
        self.latest[ROOT] = Progress(ROOT, blank_tally(positions[ROOT]), 0, 0, bound)
        self.busy = {ROOT}
        #: No solution is worth more. It is as of the last time that the books balanced.
        self.bound = bound

    def enter(self, report: Report) -> None:
        if isinstance(report, Idle):
            self.busy.discard(report.origin)
        else:
            self.busy.add(report.origin)
        if not isinstance(report, Busy):
            self.latest[report.origin] = report
            if self.balanced():
                bounds = (r.best if isinstance(r, Idle) else r.bound for r in self.latest)
                self.bound = min(self.bound, max(bounds))

    def balanced(self) -> bool:
        """Whether both ends of every link agree on how many subproblems have crossed it.

        Reports are made at different times. When they agree, none was made before a
        subproblem arrived that another counts as gone, so together they miss nothing.
        """
        return all(
            count == self.latest[neighbour].tally.received[report.origin]
            for report in self.latest
            for neighbour, count in report.tally.sent.items()
        )

    def finished(self) -> bool:
        return not self.busy and self.balanced()
