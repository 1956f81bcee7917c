"""What an object holds.

An instance is read in two parts: the attributes that classes written in Python have added, and
what is in the C type beneath them. A reader here serves the exact C type that it was written for,
and is checked by `whole`. Any other C type is read by its pickled form and its referents.
"""

import _random
import collections
import contextvars
import decimal
import functools
import gc
import itertools
import logging
import pickle
import re
import struct
import sys
import threading
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import attrs
import trio

from ..._core.marks import INCIDENTAL
from . import errors, raw, whole
from .frames import SUSPENDED, frame_of, slots_of
from .trust import IMMUTABLE_TYPE, is_own

Parts = Callable[[Any], list[Any]]

_MANAGED_DICT = 1 << 4  # the flag of a class whose instances have their dict before their start


def _flat(pairs: Iterable[tuple[Any, Any]]) -> list[Any]:
    return list(itertools.chain.from_iterable(pairs))


@attrs.frozen(eq=False)
class Global:
    """One name in a module, as an object that can change."""

    space: dict[str, Any]
    name: str


def _global(one: Global) -> list[Any]:
    thing = one.space.get(one.name, vars(sys.modules["builtins"]).get(one.name, Global))
    return [thing.__name__ if type(thing) is types.ModuleType else thing]


class Logging:
    """Stands for all loggers, since a record goes up from one to another."""

    @staticmethod
    def loggers() -> list[logging.Logger]:
        known = [logging.root, *logging.root.manager.loggerDict.values()]
        return [one for one in known if isinstance(one, logging.Logger)]


def _logging(_: Logging) -> list[Any]:
    """The handlers that could be read back. One that writes to a stream is output, as print is."""
    found: list[Any] = [logging.root.manager.disable]
    for logger in Logging.loggers():
        if (settings := _logger(logger)) != [0, True, False]:
            found += [logger.name, *settings]
    return found


def _logger(logger: logging.Logger) -> list[Any]:
    handlers = [one for one in logger.handlers if not _is_output(one)]
    return [logger.level, logger.propagate, logger.disabled, *handlers, *logger.filters]


def _is_output(handler: Any) -> bool:
    streams = isinstance(handler, logging.StreamHandler | logging.NullHandler)
    return streams and not is_own(type(handler))


#: What Python, attrs and dataclasses keep in a class to describe it.
_DESCRIPTION = re.compile(
    r"__(annot|attrs_|dataclass_|protocol_).*|_abc_impl|__(dict|weakref|module|orig_bases"
    r"|parameters|slotnames|type_params|abstractmethods|firstlineno|static_attributes)__"
)


def _class(kind: type) -> list[Any]:
    members = [item for item in vars(kind).items() if not _DESCRIPTION.fullmatch(item[0])]
    return [kind.__name__, kind.__qualname__, *kind.__bases__, *_flat(members)]


def _function(function: Any) -> list[Any]:
    names = function.__name__, function.__qualname__, function.__doc__
    keywords = _flat((function.__kwdefaults__ or {}).items())
    return [*names, function.__defaults__, *keywords, *_flat(vars(function).items())]


def _scope(scope: Any) -> list[Any]:
    deadline = scope.relative_deadline if scope.is_relative else scope.deadline
    found = [scope.cancelled_caught, scope.shield, scope.is_relative, scope.cancel_called, deadline]
    return found + errors.why_cancelled(getattr(scope, "_cancel_reason", None))


def _nursery(nursery: Any) -> list[Any]:
    failed = getattr(nursery, "_pending_excs", None) if nursery._closed else nursery._pending_excs
    found = [nursery.parent_task, nursery.cancel_scope, nursery._closed, failed]
    return found + _extra_attributes(nursery)


def _extra_attributes(nursery: trio.Nursery) -> list[Any]:
    """The attributes that the user has set on a nursery."""
    own = trio.Nursery.__init__.__code__.co_names
    return _flat(item for item in vars(nursery).items() if item[0] not in own)


def _variable(variable: Any) -> list[Any]:
    """Its name, its default, and what main inherits. A task's own value is read with the task."""
    return [*gc.get_referents(variable), variable.get(None)]


def _run_variable(variable: Any) -> list[Any]:
    return [variable._default, variable.get(None) if trio.lowlevel.in_trio_run() else None]


def _suspended(generator: Any) -> list[Any]:
    frame = frame_of(generator)
    held = slots_of(generator, frame.f_code) if frame else None
    return [frame and frame.f_lasti, *(held or [])]


def _reduced(base: type, thing: Any) -> list[Any]:
    """What pickle would save; and what it looks at, if it is an iterator or a view."""
    if isinstance(made := whole.pickled_form(base, thing), str):
        return [made]
    arguments, state, items, pairs = (list(made) + [None] * 3)[1:5]
    rest = _flat(state.items()) if type(state) is dict else [state]
    found = [*arguments, *rest, *(items or ()), *_flat(pairs or ())]
    # An iterator such as zip keeps its last result, only to use the tuple again.
    spare = (type, tuple) if hasattr(base, "__next__") else type
    own = {id(one): one for one in gc.get_referents(thing) if not isinstance(one, spare)}
    # A list that was made only for the pickle has no identity.
    found = [tuple(x) if type(x) is list and id(x) not in own else x for x in found]
    return [*found, *own.values(), *_view(thing)]


def _view(array: Any) -> list[Any]:
    """For an array view: its base array, offset, read-only flag and strides."""
    if not hasattr(getattr(array, "base", None), "__array_interface__"):
        return [getattr(array, "base", None)] if hasattr(array, "__array_interface__") else []
    mine, whole_array = array.__array_interface__, array.base.__array_interface__
    return [array.base, mine["data"][0] - whole_array["data"][0], mine["data"][1], mine["strides"]]


def _bit_generator(bits: Any) -> list[Any]:
    return [pickle.dumps(bits.state), getattr(bits.seed_seq, "n_children_spawned", 0)]


def _random_state(legacy: Any) -> list[Any]:
    state = legacy.get_state(legacy=False)
    return [legacy._bit_generator, state["has_gauss"], state["gauss"]]


def _numpy_reader(base: type) -> Parts | None:
    """A reader for numpy's generators that skips their lock, which does not affect draws."""
    if (module := sys.modules.get("numpy.random")) is None or base.__module__[:6] != "numpy.":
        return None
    if base is module.Generator:
        return lambda generator: [generator.bit_generator]
    if base is module.RandomState:
        return _random_state
    return _bit_generator if issubclass(base, module.BitGenerator) else None


def _twister(generator: Any) -> list[Any]:
    state = _random.Random.getstate(generator)
    return [struct.pack(f"{len(state)}I", *state)]


def _cache(function: Any) -> list[Any]:
    """An `lru_cache`'s referents, less the index that a bounded cache keeps of its entries."""
    found = gc.get_referents(function)
    if not function.cache_parameters()["maxsize"]:
        return found
    return [one for one in found if not (type(one) is dict and _is_index(one))]


def _is_index(table: dict[Any, Any]) -> bool:
    return all(type(one).__module__ == functools.__name__ for one in table.values())


def _deque_iterator(iterator: Any) -> list[Any]:
    return [*_reduced(type(iterator), iterator), raw.is_stale(iterator)]


def _method_and_receiver(method: Any) -> list[Any]:
    return [method.__name__, method.__self__]


async def _sample() -> Any:
    yield


async def _coroutine() -> None:
    pass


def _wrappers() -> list[type]:
    """The types of C objects that are nothing but their references."""
    generator = _sample()
    awaitables: list[Any] = [generator.asend(None), generator.aclose(), anext(generator, None)]
    awaitables += (coroutine := _coroutine()), coroutine.__await__()
    kinds = [type(one) for one in awaitables if one is not coroutine]
    for awaitable in awaitables:
        awaitable.close()
    views: list[object] = [{}.keys(), {}.values(), {}.items()]
    return [
        *kinds,
        *(type(view) for view in views),
        types.MappingProxyType,
        property,
        classmethod,
        staticmethod,
    ]


#: These are read often, so `selftest` checks their readers once, on samples.
COMMON: dict[type, Parts] = {
    object: lambda _: [],
    int: lambda number: [int.__int__(number)],
    float: lambda number: [float.__float__(number)],
    str: lambda text: [str.__str__(text)],
    bytes: lambda data: [bytes.__bytes__(data)],
    list: list.copy,
    tuple: lambda thing: list(tuple.__iter__(thing)),
    set: lambda thing: [*set.__iter__(thing), raw.set_layout(thing)],
    frozenset: lambda thing: [*frozenset.__iter__(thing), raw.set_layout(thing)],
    dict: lambda thing: _flat(dict.items(thing)),
    collections.OrderedDict: lambda thing: _flat(collections.OrderedDict.items(thing)),
    collections.defaultdict: lambda thing: [thing.default_factory, *_flat(dict.items(thing))],
    collections.deque: lambda thing: [thing.maxlen, *collections.deque.__iter__(thing)],
}
#: These readers are checked on each object that they read.
_CHECKED: dict[type, Parts] = {
    functools.partial: lambda thing: [thing.func, thing.args, thing.keywords],
    contextvars.Token: lambda token: [token.var, token.old_value, "<Token used" in repr(token)],
    type(contextvars.Token.MISSING): lambda _: [],
    weakref.ref: lambda ref: [weakref.ref.__call__(ref), ref.__callback__],
    re.Match: lambda one: [one.re, one.string, one.regs, one.pos, one.endpos, one.lastindex],
}
#: These give the referents themselves, or all that the type has beside them.
_DERIVED: dict[type, Parts] = {
    functools.cache(len).__class__: _cache,
    contextvars.ContextVar: _variable,
    threading.local: lambda local: _flat(local.__dict__.items()),
    _random.Random: _twister,
    types.CellType: gc.get_referents,
    types.MethodWrapperType: _method_and_receiver,
    types.BuiltinMethodType: _method_and_receiver,
    **{type(way(collections.deque())): _deque_iterator for way in (iter, reversed)},
    **dict.fromkeys(raw.ITERATORS, raw.fields),
    **dict.fromkeys(SUSPENDED, _suspended),
    **dict.fromkeys(_wrappers(), gc.get_referents),
}
#: Readers for these exact types, and not their subclasses.
_BY_TYPE: dict[type, Parts] = {
    Global: _global,
    Logging: _logging,
    decimal.Context: lambda context: [repr(context)],
    types.FunctionType: _function,
    trio.CancelScope: _scope,
    trio.Nursery: _nursery,
    trio.lowlevel.RunVar: _run_variable,
}


def slots(kind: type) -> list[Any]:
    return [one for one in vars(kind).values() if isinstance(one, types.MemberDescriptorType)]


def _is_python(kind: type) -> bool:
    """Whether its instances are larger than those of its base only by what attributes need."""
    if kind.__flags__ & IMMUTABLE_TYPE or (base := kind.__base__) is None:
        return False
    has_dict = kind.__dictoffset__ and not (base.__dictoffset__ or kind.__flags__ & _MANAGED_DICT)
    has_weakrefs = kind.__weakrefoffset__ > 0 and not base.__weakrefoffset__
    words = len(slots(kind)) + bool(has_dict) + has_weakrefs
    return kind.__basicsize__ <= base.__basicsize__ + words * raw.WORD


def layers(kind: Any) -> Iterator[type]:
    """The classes that have added to its instances' layout, as far as the C type."""
    yield kind
    if _is_python(kind):
        yield from layers(kind.__base__)


def parts_of(kind: type) -> Parts:
    """The function that lists what an instance holds. It raises if that cannot be known."""
    return _parts_of(kind)


@functools.lru_cache(1024)
def _parts_of(kind: Any) -> Parts:
    if kind in _BY_TYPE or issubclass(kind, type):
        return _BY_TYPE.get(kind, _class)
    if issubclass(kind, logging.Logger):
        return _logger
    *added, base = layers(kind)
    if issubclass(base, BaseException):
        return errors.reader(base, _with_attributes(kind, added, COMMON[object]))
    if base in _CHECKED:
        return whole.checked(base, _with_attributes(kind, added, _CHECKED[base]))
    known = COMMON.get(base) or _DERIVED.get(base) or _numpy_reader(base)
    return _with_attributes(kind, added, known or functools.partial(_reduced, base))


def _with_attributes(kind: type, added: list[type], inner: Parts) -> Parts:
    unread = {name for one in kind.__mro__ for name in INCIDENTAL.get(one) or ()}
    read = [slot for one in added for slot in slots(one) if slot.__name__ not in unread]
    if not (read or kind.__dictoffset__):
        return inner

    def parts(thing: Any) -> list[Any]:
        found = inner(thing)
        for slot in read:
            try:
                value = slot.__get__(thing)
            except AttributeError:
                continue
            found += slot.__name__, value
        if kind.__dictoffset__:
            items = object.__getattribute__(thing, "__dict__").items()
            found += _flat([item for item in items if item[0] not in unread] if unread else items)
        return found

    return parts
