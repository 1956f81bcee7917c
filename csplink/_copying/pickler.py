"""The pickler. It is imported late, since cloudpickle is."""

import dataclasses
import enum
import functools
import linecache
import marshal
import operator
import pickle
import random
import sys
import types
import typing
import zlib
from collections.abc import Callable, Container
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
from cloudpickle.cloudpickle import _dynamic_class_reduce, _should_pickle_by_reference

from .._core.marks import PACKAGE
from . import (
    attributes,
    buffers,
    classes,
    definitions,
    exceptions,
    files,
    finalisers,
    hints,
    owners,
    sharing,
    subclassing,
    wrappers,
)
from .assignments import Assignment, SentGlobals
from .definitions import Invocation, Registry, Token
from .modules import importable, in_script, scripts
from .variables import (
    CACHED,
    Space,
    globals_used,
    is_state,
    is_wrapper,
    names_attribute,
    own_globals,
    refuse_unknown_globals,
)


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """After `dumps`, `met` holds the definitions that the pickle names or contains."""

    #: The definitions to name by their tokens. With None, all are.
    known: Container[Token] | None = ()
    #: Whether a function shares its globals with the receiver's others from the same module.
    joins = False
    #: The globals that have gone before, if this is a message or a part of one.
    sent: SentGlobals | None = None
    #: Says whether a value can be copied. Without it, exceptions go without their causes.
    survives: Callable[[object], bool] | None = None
    #: Whether every exception must arrive, at the price of some fields. Causes always must.
    lenient = False
    #: Has the first say on each object, as `reducer_override` does.
    special: Callable[[object], Any] | None = None

    def __init__(self, registry: Registry, write: Any = None, **options: Any) -> None:
        self._pieces: list[bytes] = []
        super().__init__(SimpleNamespace(write=write or self._pieces.append))
        for name, value in options.items():
            setattr(self, name, value)
        self._registry = registry
        self._ordinary: type | None = None  # the last class to need nothing of us: more may follow
        self._causes: set[int] = set()
        self._hints: set[int] = set()
        self._afresh: set[int] = set()
        self._cells: dict[int, tuple[object, object]] = {}  # each, and the empty one sent for it
        self._reached: dict[
            int, object
        ] = {}  # the globals that its definitions use, and their arrays
        self._views: dict[int, object] = {}  # for some of those, the array that each is a part of
        self.met: dict[Token, Any] = {}
        self.shared: list[object] = []  # locks, generators and the like
        self.owners: list[object] = []  # whose finalisers a copy must not run
        self.copied: list[Any] = []  # the functions, classes and modules that it contains
        self.joined: list[FunctionType] = []  # those that will share a copy of one of our modules

    def dumps(self, value: object) -> bytes:
        self.met.clear()
        self.joined.clear()
        try:
            self.dump(value)
            return b"".join(self._pieces)
        finally:
            self._pieces.clear()
            self.clear_memo()
            self.globals_ref.clear()
            self._causes.clear()
            self._hints.clear()
            self._afresh.clear()
            self._cells.clear()
            if self._reached:
                self._reached, self._views = {}, {}

    def reducer_override(self, thing: Any) -> Any:
        if self.special is not None and (made := self.special(thing)) is not NotImplemented:
            return made
        if (kind := type(thing)) is self._ordinary:
            return NotImplemented
        if kind is FunctionType or kind is CACHED or issubclass(kind, type):
            return self._definition(thing)
        if issubclass(kind, BaseException):
            return self._exception(thing)
        if (reducer := _REDUCERS.get(id(kind))) is not None:
            return reducer(self, thing)
        if issubclass(kind, _BOUND):
            return self._bound(thing)
        if (reducer := _REDUCERS_BY_MODULE.get(kind.__module__)) is not None:
            return reducer(self, thing)
        if kind.__module__ in sharing.MODULES and sharing.is_primitive(thing):
            self.shared.append(thing)
            return NotImplemented
        if issubclass(kind, functools.partialmethod):
            return wrappers.reduce_partial_method(thing)
        if kind.__name__ in hints.NAMED and kind.__module__ in hints.MODULES:
            return self._hint(thing)
        if (numpy := sys.modules.get("numpy")) is not None:
            if issubclass(kind, getattr(numpy, "ndarray", ())):
                made = buffers.reduce_array(thing, numpy)
                if made is NotImplemented and id(thing) in self._views:
                    return buffers.reduce_part(thing, self._views[id(thing)])
                return made
            if kind.__name__ == "RandomState":
                return self._generator(thing)
            bits = sys.modules.get("numpy.random.bit_generator")  # each of its generators has one
            if bits is not None and issubclass(kind, getattr(bits, "BitGenerator", ())):
                self.shared.append(thing)
                return NotImplemented
        if attributes.may_be_dropped(kind) and kind not in self.dispatch_table:
            return attributes.reduce(thing)
        if not hasattr(kind, "__del__"):
            self._ordinary = kind
        elif self.copied or type(self) is Probe or self.joins:  # or no variable can have led here
            self.owners += [thing] if finalisers.is_owner(thing) else []
        return NotImplemented

    def keep_views(self, used: list[tuple[Space, str]]) -> None:
        """Arrays in these globals, and earlier ones, are to overlap as the originals do."""
        if used and hasattr(numpy := sys.modules.get("numpy"), "ndarray"):
            values = {id(space[name]): space[name] for space, name in used}
            new = (one for key, one in values.items() if key not in self._reached)
            arrays = {id(array): array for one in new for array in buffers.arrays_in(one, numpy)}
            self._reached |= values | arrays
            if arrays:
                self._views = buffers.overlapping(self._reached.values(), numpy)

    def _bound(self, thing: Any) -> Any:
        if isinstance(thing, files.KINDS):
            return files.reduce(thing)
        if isinstance(thing, buffers.KINDS):
            return buffers.reduce_plain(thing)
        if (made := self._generator(thing)) is NotImplemented:
            self.shared.append(thing)
        return made

    def _definition(self, thing: Any) -> Any:
        token, name = self._registry.tokens.get(thing), thing.__module__
        module = sys.modules.get(name) if isinstance(name, str) else None
        if token is None:
            at_top = getattr(module, thing.__name__, None) is thing
            if at_top and _by_name(name):
                return NotImplemented if type(thing) is CACHED else super().reducer_override(thing)
            if at_top or (self._is_copied(thing) if isinstance(thing, type) else in_script(thing)):
                token = self._registry.token(thing)
        if id(thing) in self._afresh:
            return self._in_full(thing, None)
        if token is not None:
            self.met[token] = thing
            if self.known is None or token in self.known:
                return definitions.known, (token,)
        return self._in_full(thing, token)

    def _is_copied(self, kind: type) -> bool:
        made = self._taken_apart(kind)
        return made is not NotImplemented and len(made) > 2

    def _is_there(self, kind: type) -> bool:
        return self._registry.tokens.get(kind) in (self.known or ()) or not self._is_copied(kind)

    def _taken_apart(self, thing: Any) -> Any:
        """cloudpickle takes any module that is loaded to be importable."""
        name = thing.__module__
        stranded = isinstance(name, str) and name in sys.modules and not importable(name)
        if isinstance(thing, type):
            return _dynamic_class_reduce(thing) if stranded else super().reducer_override(thing)
        if not stranded and _should_pickle_by_reference(thing):
            return NotImplemented
        if wrappers.is_dispatcher(thing):
            return wrappers.reduce(thing)
        parameters = getattr(thing, "__type_params__", ())
        if sys.version_info >= (3, 14):
            if thing.__name__ == "__annotate__":
                return hints.reduce_annotate(thing)
            thing = hints.settled_function(thing)
        make, args, (own, slots), *rest = self._dynamic_function_reduce(thing)
        if args[4]:  # cloudpickle gives each function cells of its own, which undoes `nonlocal`
            pairs = zip(thing.__closure__, args[4], strict=True)
            args = *args[:4], tuple(self._cells.setdefault(id(two[0]), two)[1] for two in pairs)
        if parameters:
            slots["__type_params__"] = parameters
        if sys.version_info >= (3, 14) and thing.__annotations__:
            slots["__annotate__"] = hints.annotate(slots.pop("__annotations__"))
        return make, args, (wrappers.attributes(own), slots), *rest

    def _in_full(self, thing: Any, token: Token | None) -> Any:
        made = wrappers.reduce(thing) if type(thing) is CACHED else self._taken_apart(thing)
        if made is NotImplemented or len(made) < 6:
            return made
        make, args, state, _, _, setter = made
        if self.joins and "numpy" in sys.modules and id(thing) not in self._reached:
            self.keep_views(globals_used(thing, _is_copied_space, methods=True))
        if type(thing) is FunctionType and not wrappers.is_dispatcher(thing):
            self.copied.append(thing)
            args = args[0], self._globals_for(thing, args[1], state[1]), *args[2:]
            if names_attribute(thing.__code__, "__subclasses__"):
                kept = {"<subclasses>": list(classes.script_subclasses())}
                state[1]["__globals__"] = kept | state[1]["__globals__"]
            ways = (names_attribute(thing.__code__, way) for way in _WAYS_TO_THE_SCRIPT)
            if thing.__globals__.get("__name__") == "__main__" and any(ways):
                state[1]["__globals__"][definitions.ALL_NAMES] = set(thing.__globals__)
            setter, state = definitions.fill_function, (setter, state)
        elif isinstance(thing, type):
            self.copied.append(thing)
            args = *args[:-2], None, args[-1]  # cloudpickle would find the class, and rewrite it
            state[0].update(classes.repeated(thing, self._is_there))
            if sys.version_info >= (3, 14):
                hints.settle_class(thing, state[0])
            state = classes.in_order(thing, state[0]), state[1]
            if issubclass(thing, enum.Enum):
                members = thing.__members__
                args[3].update(classes.members_of(thing))
                state = {k: v for k, v in state[0].items() if k not in members}, state[1]
                fields = {name: _own_fields(member) for name, member in members.items()}
                values = [(value, one._name_) for value, one in thing._value2member_map_.items()]
                setter, state = definitions.fill_enum, (setter, state, fields, values)
            else:
                args[3]["__qualname__"] = thing.__qualname__
                if "__slots__" in vars(thing) and not issubclass(thing, tuple):
                    args[3]["__slots__"] = vars(thing)["__slots__"]
                early, made = (
                    classes.methods_first(thing, token, state[0]),
                    (make, args, state, setter),
                )
                make, args, state, setter = subclassing.with_hooks(thing, self._registry, made)
                setter, state = classes.fill, (early, setter, state)
            if bases := classes.virtual_bases(thing):
                setter, state = classes.register, (bases, setter, state)
        if token is None:
            return make, args, state, None, None, setter
        how = token, setter, state
        return definitions.outline, (token, make, args), how, None, None, definitions.fill

    def _globals_for(self, function: FunctionType, private: Any, slots: dict[str, Any]) -> Any:
        """What its copy is to have for globals. This sets the values that it takes, in *slots*."""
        space = function.__globals__
        name = space.get("__name__", "")
        imported = _by_name(name) and getattr(sys.modules[name], "__dict__", None) is space
        if imported and is_wrapper(function):  # it works with the rest of its module
            slots["__globals__"] = {}
            return Invocation(vars, sys.modules[name])
        if not imported and names_attribute(function.__code__, "globals"):
            refuse_unknown_globals(function)
            slots["__globals__"] |= own_globals(function)
        for value in slots["__globals__"].values():
            if type(value) is object:
                self._registry.keep(value)
        in_message = self.sent is not None and not self.joins
        home = self._home_of(function) if self.joins or (in_message and not imported) else None
        if home is None or (in_message and home in self._registry.foreign):
            # A processor cannot assign to the script's globals, so its lambda has copies of ours.
            # The functions that it calls must see the same ones.
            if in_message and any(map(is_state, slots["__globals__"].values())):
                used = globals_used(function, lambda its: its is space)
                calls = (space[name] for _, name in used if type(space[name]) is FunctionType)
                self._afresh.update(id(one) for one in calls if one.__globals__ is space)
            return private
        if home not in self._registry.foreign:
            self.joined.append(function)
            own = own_globals(function)
            slots["__globals__"] = {} if in_message else own  # a message assigns them first
            default = functools.partial(self._default, home, space, own)
            if function.__defaults__:
                slots["__defaults__"] = tuple(map(default, function.__defaults__))
            if keywords := function.__kwdefaults__:
                slots["__kwdefaults__"] = {key: default(value) for key, value in keywords.items()}
        return Invocation(definitions.globals_of, home, private)

    def _default(self, home: Token, space: Any, own: dict[str, Any], value: object) -> object:
        """One that is also a global is the receiver's copy of that, if it has not changed."""
        if self.sent is not None and is_state(value):
            for name in own:
                if own[name] is value and self.sent.version(space, name) is None:
                    sent = Assignment(home, name, value, id(value), None)
                    return Invocation(definitions.original, sent)
        return value

    def _home_of(self, function: FunctionType) -> Token | None:
        module = sys.modules.get(function.__globals__.get("__name__", ""))
        if isinstance(module, ModuleType) and vars(module) is function.__globals__:
            return self._registry.keep(module)
        token = self._registry.lasting_tokens.get(id(function.__globals__))
        if token is None and any(space is function.__globals__ for space in scripts()):
            return self._registry.keep(function.__globals__)
        return token

    def _exception(self, error: BaseException) -> Any:
        lenient = self.lenient or id(error) in self._causes
        parts = error.exceptions if lenient and isinstance(error, BaseExceptionGroup) else ()
        self._causes.update(map(id, (error.__cause__, error.__context__, *parts)))
        if type(error) in self.dispatch_table:
            return NotImplemented
        survives = self.survives if lenient else None
        return exceptions.reduce(error, self._registry, survives, bool(self.survives))

    def _module(self, module: ModuleType) -> Any:
        name = module.__name__
        copied = (
            id(vars(module)) in self._registry.lasting_tokens
            and sys.modules.get(name) is not module
        )
        if not copied and (name == "__main__" or name not in sys.modules or importable(name)):
            return NotImplemented
        self.copied.append(module)
        names = {key: value for key, value in vars(module).items() if not key.startswith("__")}
        args = self._registry.keep(module), {"__name__": name}
        return definitions.module, args, names, None, None, definitions.fill_module

    def _object(self, thing: object) -> Any:
        """A script's or a library's ``DONE = object()`` is compared by identity."""
        if (place := owners.place_of(thing)) is not None and _by_name(place[0]):
            return owners.owned, place
        registry = self._registry
        homes = (vars(x) if isinstance(x, ModuleType) else x for x in registry.lasting.values())
        names = (home.values() for home in (*scripts(), *homes) if isinstance(home, dict))
        if id(thing) in registry.lasting_tokens or any(x is thing for xs in names for x in xs):
            return definitions.sentinel, (registry.keep(thing),)
        return NotImplemented

    def _code(self, code: CodeType) -> Any:
        """cloudpickle leaves out the file's name, which tracebacks need."""
        entry: Any = linecache.cache.get(code.co_filename, ())
        if type(entry) is not tuple or len(entry) not in (0, 1, 4):
            raise TypeError("this Python's linecache.cache has a form that csplink does not know")
        return definitions.code, (marshal.dumps(code), entry if entry[1:2] == (None,) else None)

    def _hint(self, hint: Any) -> Any:
        name = hint.__module__
        if getattr(sys.modules.get(name), hint.__name__, None) is hint and _by_name(name):
            return NotImplemented
        within_itself = id(hint) in self._hints  # or pickle would have remembered it
        self._hints.add(id(hint))
        return hints.reduce(hint, self._registry, within_itself)

    def _generator(self, generator: object) -> Any:
        """The global ones, which objects such as scipy's distributions refer to."""
        place = owners.place_of(generator)
        if place is not None and place[0] == type(generator).__module__:
            return owners.owned, place
        return NotImplemented

    def _method(self, method: Any) -> Any:
        if type(method.__self__) is ModuleType and type(method) is not MethodType:
            return NotImplemented  # a built-in function
        name, place = getattr(method, "__name__", ""), owners.place_of(method.__self__, method)
        if place is not None and _by_name(place[0]):
            there = Invocation(owners.owned, *place)
            if getattr(method.__self__, name, None) == method:
                return getattr, (there, name)
            if type(method) is MethodType:
                return MethodType, (method.__func__, there)
        if type(method) is not MethodType:
            return NotImplemented
        owner = method.__self__ if isinstance(method.__self__, type) else type(method.__self__)
        found = getattr(owner, name, None)
        ordinary = getattr(found, "__func__", found) is method.__func__
        if self.known is None and ordinary:  # in other pickles, its class may be unfinished yet
            return getattr, (method.__self__, name)
        return NotImplemented

    def _cached_property(self, thing: functools.cached_property[Any]) -> Any:
        return functools.cached_property, (thing.func,), {"attrname": thing.attrname}


class Probe(Pickler):
    """Goes through one value, but not into the script's definitions, and keeps only a checksum."""

    def __init__(self, registry: Registry) -> None:
        super().__init__(registry, write=self._add)
        self.checksum = 0

    def _add(self, piece: Any) -> None:
        self.checksum = zlib.crc32(pickle.PickleBuffer(piece).raw(), self.checksum)

    def special(self, thing: object) -> Any:
        if thing is int or (type(thing) is FunctionType and _by_name(thing.__module__)):
            return NotImplemented  # a library's closure is a part of the value that has it
        if issubclass(type(thing), (FunctionType, CACHED, type, ModuleType)):
            return int, (id(thing),)
        return skip_ours(thing)


def skip_ours(thing: object) -> Any:
    """For a pickle that nobody will load. Channels and their ends need a placement's help."""
    module = str(type(thing).__module__)
    ours = module.startswith(f"{PACKAGE}.") and type(thing) is not Invocation
    return (int, ()) if ours else NotImplemented


_WAYS_TO_THE_SCRIPT = "modules", "import_module", "__import__", "__main__"
#: What is bound to something outside itself, or is meant to differ from one processor to the next.
_BOUND = (*files.KINDS, *buffers.KINDS, random.Random)
_REDUCERS: dict[int, Callable[[Pickler, Any], Any]] = {
    id(ModuleType): Pickler._module,
    id(object): Pickler._object,
    id(CodeType): Pickler._code,
    **{id(kind): Pickler._method for kind in owners.METHODS},
    id(typing.ForwardRef): lambda _, reference: hints.reduce_reference(reference),
    id(typing.ParamSpecArgs): lambda _, args: (getattr, (args.__origin__, "args")),
    id(typing.ParamSpecKwargs): lambda _, kwargs: (getattr, (kwargs.__origin__, "kwargs")),
    id(functools.cached_property): Pickler._cached_property,
}
#: For types that it would be slow to import.
_REDUCERS_BY_MODULE: dict[str, Callable[[Pickler, Any], Any]] = {
    "multiprocessing.connection": lambda _, thing: (
        files.reduce(thing) if hasattr(thing, "fileno") else NotImplemented
    ),
}
if sys.version_info >= (3, 15):
    _REDUCERS[id(types.LazyImportType)] = lambda _, lazy: (operator.getitem, ([lazy.resolve()], 0))
if type(dataclasses.MISSING).__module__ == "dataclasses":  # later, it is an ordinary sentinel
    _REDUCERS[id(type(dataclasses.MISSING))] = lambda *_: (getattr, (dataclasses, "MISSING"))


def _by_name(module: str) -> bool:
    return importable(module) and module not in cloudpickle.list_registry_pickle_by_value()


def _is_copied_space(space: Space) -> bool:
    return not _by_name(space.get("__name__", ""))


def _own_fields(member: enum.Enum) -> dict[str, Any]:
    """What an enum's ``__init__`` has set."""
    return {name: value for name, value in vars(member).items() if name[0] + name[-1] != "__"}
