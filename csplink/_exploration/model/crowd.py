"""The processes of a state, with a record of what has been learnt about them.

Most events look at their own parties, and at most ask whether anybody else has some *trait*: that
it holds a name, say, or is in a nursery. The event then does the same in any state in which those
that it has read are the same and the answers are too, so `space` need not apply it again.
"""

from collections.abc import Iterable, ValuesView

from .tables import ProcessState

#: The kinds of trait, each a mask that a `ProcessState` has.
HELD, REFS, LOGS, ROLES = range(4)
EVERYONE = -1


def as_traits(mask: int, kind: int) -> int:
    """Name n becomes bit 4n + kind, so that traits of all four kinds fit in one mask."""
    return -1 if mask < 0 else int(f"{mask:b}", 16) << kind


def traits_of(process: ProcessState) -> int:
    masks = process.held, process.refs, process.logs, process.roles
    return sum(map(as_traits, masks, (HELD, REFS, LOGS, ROLES)))


class Crowd:
    __slots__ = ("_by_name", "asked", "read")

    def __init__(self, processes: Iterable[ProcessState]) -> None:
        self._by_name = {process.name: process for process in processes}
        self.read = 0  # the names of those that have been looked at or changed
        self.asked = [0, 0, 0, 0]  # of each kind, the traits that have been looked for

    def __getitem__(self, name: int) -> ProcessState:
        self.read |= 1 << name
        return self._by_name[name]

    def get(self, name: int) -> ProcessState | None:
        self.read |= 1 << name
        return self._by_name.get(name)

    def put(self, process: ProcessState) -> None:
        self.read |= 1 << process.name
        self._by_name[process.name] = process

    def remove(self, name: int) -> None:
        self.read |= 1 << name
        del self._by_name[name]

    def values(self) -> ValuesView[ProcessState]:
        self.read = EVERYONE
        return self._by_name.values()

    def anyone(self, roles: int) -> bool:
        """Whether any process has one of these roles."""
        self.asked[ROLES] |= roles
        return any(one.roles & roles for one in self._by_name.values())

    def having(self, roles: int) -> list[ProcessState]:
        self.asked[ROLES] |= roles
        return [self[name] for name, one in self._by_name.items() if one.roles & roles]

    def uses(self, among: int, but: int, held: bool) -> tuple[int, int]:
        """Of the names *among*, what all *but* some hold or refer to, and what they can add to."""
        self.read |= but
        self.asked[HELD if held else REFS] |= among
        self.asked[LOGS] |= among
        refs = logs = 0
        for name, one in self._by_name.items():
            if not but >> name & 1:
                refs |= one.held if held else one.refs
                logs |= one.logs
        return refs & among, logs & among

    def forget(self) -> bool:
        """Clear the record, and say whether it had anything."""
        had_any = bool(self.read) or any(self.asked)
        self.read, self.asked = 0, [0, 0, 0, 0]
        return had_any

    def outcome(self) -> tuple[ProcessState, ...]:
        """The processes after the event, in order of name. This is not recorded as a read."""
        return tuple(map(self._by_name.__getitem__, sorted(self._by_name)))
