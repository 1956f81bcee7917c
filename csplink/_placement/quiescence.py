"""The host's part in finding a deadlock that spans processors. See `_diagnosis.watchdog`."""

from collections.abc import Callable, Iterator

import trio

from .._core.channel import Side
from .._core.marks import incidental
from .._diagnosis.snapshot import Snapshot, lineage
from .._diagnosis.watchdog import Participant
from .notices import Counts, Describe, Description, Quiescent
from .site import Site
from .wiring import BUFFER_SERVER, HOST_SITE, Wiring
from .worker import Worker

_DESCRIBING = 10.0  # seconds, after which a report does without a processor


class Exiting(Participant):
    """Processors that have reported, and whose threads and exit handlers are still at work."""

    def sides(self) -> tuple[()]:
        return ()

    def all_quiescent(self) -> bool:
        return False


@incidental()
class Quiescence(Participant):
    def __init__(
        self,
        host: Site,
        wiring: Wiring,
        unfinished: Callable[[], set[int]],
        give_up: Callable[[], None],
    ) -> None:
        self._give_up = give_up
        self._host, self._wiring, self._unfinished = host, wiring, unfinished
        #: Processors on our own trio loop, which are quiescent whenever we are.
        self.nearby: dict[int, Worker] = {}
        self._counts: dict[int, Counts] = {}  # what each processor last said
        self._descriptions: dict[int, list[Snapshot]] = {}
        self._described = trio.lowlevel.ParkingLot()
        self._task = trio.lowlevel.current_task()

    def handle(self, source: int, notice: Quiescent | Description) -> None:
        if isinstance(notice, Quiescent):
            self._counts[source] = notice.counts
        else:
            self._descriptions[source] = notice.snapshots
            self._described.unpark_all()

    def forget(self, site: int) -> None:
        """It has been cancelled, so what it last said no longer holds."""
        self._counts.pop(site, None)

    def give_up(self) -> None:
        self._give_up()

    def all_quiescent(self) -> bool:
        here, running = {HOST_SITE: self._host, **self.nearby}, {HOST_SITE, *self._unfinished()}
        counts = {at: here[at].counts() if at in here else self._counts.get(at) for at in running}
        return all(
            mine is not None
            and all(
                (counts.get(peer) or {}).get((site, route)) == (received, sent)
                for (peer, route), (sent, received) in mine.items()
            )
            for site, mine in counts.items()
        )

    async def snapshots(self) -> list[Snapshot]:
        asked = sorted(self._unfinished() - set(self.nearby) - {BUFFER_SERVER})
        for site in asked:
            self._host.carrier.transmit(site, Describe())
        with trio.move_on_after(_DESCRIBING):
            while self._unfinished().intersection(asked) - set(self._descriptions):
                await self._described.park()
        found = [snapshot for site in asked for snapshot in self._descriptions.pop(site, [])]
        for snapshot in found:
            for waiter in snapshot.waiters:
                waiter.ancestors.extend(lineage(self._task))
        return found

    def sides(self) -> Iterator[Side]:
        yield from (side for state in self._wiring.routes for side in state.sides)
        yield from self._host.loans.sides()
