"""What sites say about a whole processor."""

from collections.abc import Mapping

import attrs

from .._copying.definitions import Token
from .._diagnosis.snapshot import Snapshot
from .._links.frames import Notice
from .._tracing.events import Message
from .inherited.forwarding import OutputSettings
from .inherited.settings import InheritedSettings

Counts = dict[tuple[int, int], tuple[int, int]]  # frames sent and received, by peer and route


@attrs.frozen
class Assignment(Notice):
    """Host: run this."""

    names: Mapping[int, str]  # of every site
    process: str
    blueprints: bytes
    buffers: bytes  # apart, since they may hold the ends that the blueprints make
    call: bytes
    tracing: bool
    known: Mapping[int, frozenset[Token]]  # the definitions in each site's call
    claims: frozenset[bytes]  # those that the caller is inside
    wants_main_thread: bool
    settings: tuple[InheritedSettings, OutputSettings] | None = None


@attrs.frozen
class Cancel(Notice):
    """Host: cancel the job. Each processor passes it on to its peers.

    Locally, all are cancelled at one moment. So none may see the close of an end, which another's
    cancellation has caused, before it has heard of its own.
    """

    because: str | None = None  # the failure that caused it, which then breaks the job's streams


class Abandon(Notice):
    """Host: we have taken our channels back. It overtakes the frames that are yet to be handled."""


@attrs.frozen
class Suspect(Notice):
    """To the buffer server, in place of `Cancel`: it goes on, but see `Downlink.suspect`."""

    cancel: Cancel


class Describe(Notice):
    """Host: answer with a `Description`."""


@attrs.frozen
class StreamCounts(Notice):
    """Worker: `Link.progress` of each stream, by route. One that is left out is in doubt."""

    streams: Mapping[int, int]


class Started(StreamCounts):
    """Worker: the job is about to run. Until now it has done nothing to any channel."""


@attrs.frozen
class Closed(Notice):
    """Worker: a handle that we were given is closed."""

    route: int
    handle: int
    how: str


class Loading(Notice):
    """Worker: we are about to import the job, so wait for us."""


@attrs.frozen
class Noticed(Notice):
    """Worker: whether what now runs knows that it is cancelled, and so is to be waited for."""

    knows: bool = True


class Reporting(Notice):
    """Worker: the job has ended. The time that its `Report` takes is not part of its grace."""


@attrs.frozen
class Output(Notice):
    """Worker: a log record, a warning or some text."""

    kind: str
    data: bytes


@attrs.frozen
class Quiescent(Notice):
    """Worker: only a frame can wake us."""

    counts: Counts


@attrs.frozen
class Description(Notice):
    """Worker: what our processes wait for."""

    snapshots: list[Snapshot]


@attrs.frozen
class Forget(Notice):
    """Any site, to a lender: we have let go of these loans."""

    loans: list[tuple[int, int, int]]  # the route, its messages that came, and its open clones
    final: bool  # since the placement is ending, and not because they are unused


@attrs.frozen
class Lingering(Notice):
    """Worker: the job has ended, but others may need our loans. We report after `Finish`."""

    error: bytes | None


@attrs.frozen
class Finish(Notice):
    """Host: every job has ended, so give back your loans."""

    lost: list[int]  # sites that will never give back theirs


@attrs.frozen
class Report(Notice):
    """Worker: how the job ended. With neither a value nor an error, it was cancelled."""

    value: bytes | None
    error: bytes | None
    leftovers: bytes | None  # of each of its channels, by route
    messages: list[Message]  # for the caller's traces
    estate: bytes | None = None  # if the caller may get ends from us


@attrs.frozen
class Gone(Notice):
    """Worker, to its peers: it has finished. If it is *lost*, the backend says this for it."""

    lost: bool
