"""Variables that carry data between simulated processors, which real ones would not share.

Most networks change nothing that two processors can reach. So a search at first only *screens*:
after each new step it compares all such objects with what they held before. When one differs,
the search begins again, and from then on each run has a `Ledger`, which follows the user's code
as it runs, and knows what each real processor would have in each variable.
"""

import types
from collections.abc import Callable, Coroutine, Hashable, Iterator, Sequence
from typing import Any

import attrs

from ..._core.hooks import Simulator
from ..._core.marks import incidental
from ..._simulation.links import kept_function
from ..fingerprints.library import Library, Restart
from ..fingerprints.parts import Global
from .ledger import Ledger, Shared
from .slots import Slots, changes, has_slots, is_code, slots_of


class Crossings:
    """What the runs of one search have in common."""

    def __init__(self) -> None:
        self.is_exact = False  # it has stopped screening
        #: By id, each variable and object that outlasts a run, and what it held before the first.
        self.lasting: dict[int, tuple[Shared, Slots]] = {}
        #: The slots of lasting objects that main had changed before the search's first placement.
        self.preset: list[tuple[Shared, Hashable]] | None = None
        self._globals: dict[tuple[int, str], Global] = {}

    def begin(self, library: Library) -> None:
        """Called before each search, once the library has been read."""
        for name, thing in library.things.items():
            if type(thing) is Global:
                thing = self.variable(thing.space, thing.name)
            label = library.labels[name].split("'")
            # The rest are main's arguments, which reach a processor only through some variable.
            if len(label) == 3 and id(thing) not in self.lasting and has_slots(thing):
                self.lasting[id(thing)] = Shared(thing, label[1]), slots_of(thing)

    def variable(self, space: dict[str, Any], name: str) -> Global:
        if (found := self._globals.get((id(space), name))) is None:
            found = self._globals[id(space), name] = Global(space, name)
        return found


@incidental()
@attrs.define(eq=False)
class Watch:
    """Watches one run's shared variables. It wraps the simulator, to see each placement."""

    _crossings: Crossings
    _simulator: Simulator
    _ledger: Ledger | None = None
    _screened: dict[int, tuple[Shared, Slots]] = attrs.Factory(dict)

    def __attrs_post_init__(self) -> None:
        if self._crossings.is_exact:
            self._ledger = Ledger(self._crossings.lasting, self._crossings.variable)

    def place(self, processors: Sequence[Any], places: Sequence[Any]) -> Coroutine[Any, Any, Any]:
        crossings, lasting = self._crossings, self._crossings.lasting
        if crossings.preset is None:
            crossings.preset = [
                (one, key)
                for one, then in lasting.values()
                for key in changes(then, slots_of(one.thing))
            ]
        shared = [*self._closed_over([*filter(None, map(kept_function, processors))])]
        if self._ledger is None:
            made = {id(one.thing): (one, slots_of(one.thing)) for one in shared}
            self._screened = made | self._screened | lasting
        else:
            self._ledger.place(shared, crossings.preset)
        return self._simulator.place(processors, places)

    def _closed_over(self, functions: list[Any]) -> Iterator[Shared]:
        """The run's own objects that *functions* can reach, which a simulation does not copy."""
        todo, seen = [Shared(one, one.__name__) for one in functions], {*self._crossings.lasting}
        for one in todo:
            thing = one.thing
            if id(thing) in seen or not has_slots(thing) or type(thing) is types.ModuleType:
                continue
            seen.add(id(thing))
            yield one
            parts = [type(thing), *slots_of(thing).values()]
            if type(thing) is types.FunctionType:
                parts += thing.__defaults__, thing.__kwdefaults__
                todo += map(Shared, thing.__closure__ or (), thing.__code__.co_freevars)
            elif is_code(thing):  # a class, whose special methods are not among its slots
                parts += *thing.__bases__, *filter(is_code, vars(thing).values())
            todo += [Shared(part, one.variable) for part in parts]

    def step(self, send: Callable[[Any], Any], outcome: Any) -> Any:
        if self._ledger is None:
            return send(outcome)
        with self._ledger.following():
            return send(outcome)

    def check(self, is_new: bool) -> None:
        """Called after each step. One that *is_new* has not been run before."""
        if self._ledger is not None and self._ledger.error is not None:
            raise self._ledger.error
        for one, then in self._screened.values() if is_new else ():
            if changes(then, slots_of(one.thing)):
                self._crossings.is_exact = True
                raise Restart
