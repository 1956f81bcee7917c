"""The PROTOCOL of a link. In every frame, `route` says which channel it is about.

A `ticket` names one operation of a guest, and `writes` says which side is meant.
"""

from typing import Any, NamedTuple

import attrs

from .._copying.copier import Definitions
from .._core.failures import Failure
from .._core.identity import Sender

#: A message on its way: its sender, whether it is pickled, and its data. It is a plain tuple,
#: since that is pickled fastest, and only `Link.pack` and `Link.unpack` look inside.
Parcel = tuple[Sender, bool, Any]
Rank = tuple[int, str, int, bytes]
Clock = dict[tuple[int, int], int]  # frames sent to a home, by site and route


class Ask(NamedTuple):
    """Guest: send or receive, however long it takes. `Done`, `Returned` or `Close` answers."""

    route: int
    ticket: int
    writes: bool
    claims: frozenset[bytes] | None  # those that the operation is made under
    parcel: Parcel | None  # of a send


class Try(Ask):
    """Guest: like `Ask`, but `Returned` at once if it has no partner. It may replace a `Bid`."""


class AskToHold(Ask):
    """Guest: an extended receive. Keep the sender waiting until `LetGo`."""


class LetGo(NamedTuple):
    """Guest: the extended receive is over."""

    route: int
    ticket: int


class Bid(NamedTuple):
    """Guest: an ALT waits on this side."""

    route: int
    ticket: int
    writes: bool
    claims: frozenset[bytes] | None
    rank: Rank


class Retract(NamedTuple):
    """Guest: cancel an operation or bid. A called bid is removed only if `called` is set."""

    route: int
    ticket: int
    called: bool  # whether this answers the home's `Call`


class Subscribe(NamedTuple):
    """Guest: say `Ready` for this side from now on."""

    route: int
    writes: bool


class Put(NamedTuple):
    """Guest: the next message of a stream, or one that it has credit for."""

    route: int
    parcel: Parcel


class Lease(NamedTuple):
    """Guest: give us `Credit`, or `Lend` us messages, from now on."""

    route: int
    writes: bool
    number: int


class Unlease(Lease):
    """Guest: we will use no more of what this lease has been given."""


class Release(NamedTuple):
    """Guest: no handle on this side is open here any more."""

    route: int
    writes: bool


class Claim(NamedTuple):
    """Guest: queue this claim, and answer with `Grant` in its turn."""

    route: int
    writes: bool
    key: bytes


class Unclaim(Claim):
    """Guest: the claim is over, or was cancelled."""


class Resign(NamedTuple):
    """Guest: the barrier has one party fewer."""

    route: int


class Awake(NamedTuple):
    """Guest: we have seen our cancellation, so any operation not retracted may be completed."""

    route: int


class Done(NamedTuple):
    """Home: the operation has happened."""

    route: int
    ticket: int
    parcel: Parcel | None  # of a receive


class Returned(NamedTuple):
    """Home: the operation has not happened."""

    route: int
    ticket: int
    error: str | None  # if its message could not be copied


class Call(NamedTuple):
    """Home: the bid has a partner. If its ALT has ended, a later one may try in its place."""

    route: int
    ticket: int
    writes: bool


class Ready(NamedTuple):
    """Home: whether this side has a partner. Sent before the answer that changed it."""

    route: int
    writes: bool
    ready: bool


class Taken(NamedTuple):
    """Either: the running total of stream messages, or lent messages, that were received."""

    route: int
    total: int


class Credit(NamedTuple):
    """Home: this many more buffer slots are reserved for this lease."""

    route: int
    lease: int
    places: int


class Lend(NamedTuple):
    """Home: copies of the next messages in the buffer."""

    route: int
    lease: int
    parcels: list[Parcel]


class Recall(Lease):
    """Home: end this lease."""


class Grant(Claim):
    """Home: it is this claim's turn."""


class Close(NamedTuple):
    """Either: this side is closed."""

    route: int
    writes: bool
    held: tuple[int, ...] = ()  # the tickets of sends that have happened, but are not yet `Done`


class Break(NamedTuple):
    """Either: this side is broken. This comes before the close that breaks it."""

    route: int
    writes: bool
    failure: Failure | None


class Drop(NamedTuple):
    """Either: close your copy of this handle."""

    route: int
    handle: int
    how: str


class Lose(NamedTuple):
    """Home: the channel's home is unreachable, so every operation fails with `error`."""

    route: int
    error: Exception


Operation = Ask | Try | AskToHold | Bid
FromGuest = (
    Operation | LetGo | Retract | Subscribe | Put | Release | Claim | Unclaim | Resign | Awake
)
FromHome = Done | Returned | Call | Ready | Taken | Grant | Lose
OfLeases = Lease | Unlease | Credit | Lend | Recall
LinkFrame = FromGuest | FromHome | OfLeases | Close | Break | Drop
WITH_PARCEL = Put, Done, Ask


class Notice:
    """A frame about a whole processor. `_placement.notices` has the other kinds."""


@attrs.frozen
class Define(Notice):
    """Classes and functions that later messages name."""

    definitions: Definitions


@attrs.frozen
class After(Notice):
    """Later frames from this peer depend on the frames counted in `clock`. See `causes`."""

    clock: Clock


Frame = LinkFrame | Notice
