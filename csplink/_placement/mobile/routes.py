"""What a site's two kinds of loan have in common: their routes, and the counts of their frames."""

import itertools
import struct
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Protocol

from ..._copying.copier import Copier
from ..._links.link import Carrier
from .passports import DIRECTORY

_SITE_BITS = 24  # the low bits of a route say which site has lent it
#: A pickle ends in a full stop. One with loans is followed by their routes, a count and this.
_LADEN = b"!"


class Site(Protocol):
    number: int
    carrier: Carrier
    copier: Copier
    names: Mapping[int, str]


class Routes:
    def __init__(self, site: Site) -> None:
        self.site, self.directory = site, DIRECTORY.get()
        self._serials = itertools.count(1)
        #: Frames by peer, since a loan may have ended on one side only. A link counts what it
        #: has sent until it ends.
        self.sent, self.received = Counter[int](), Counter[int]()
        self.gone: set[int] = set()  # peers

    def new(self) -> int:
        return -(next(self._serials) << _SITE_BITS | self.site.number + 1)

    def is_ours(self, route: int) -> bool:
        return route < 0 and -route % (1 << _SITE_BITS) == self.site.number + 1


def with_routes(data: bytes, routes: Sequence[int]) -> bytes:
    """Append *routes*, so that a receiver can give the loans back even if unpickling fails."""
    return data + struct.pack(f"!{len(routes)}qI", *routes, len(routes)) + _LADEN


def routes_in(data: bytes) -> Sequence[int]:
    if data[-1:] != _LADEN:
        return ()
    (count,) = struct.unpack_from("!I", data, len(data) - 5)
    return struct.unpack_from(f"!{count}q", data, len(data) - 5 - 8 * count)
