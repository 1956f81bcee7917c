"""What an object holds, and whose code can be trusted without being read."""

import collections
import contextvars
import decimal
import functools
import gc
import itertools
import logging
import re
import sys
import sysconfig
import threading
import types
import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from operator import is_
from typing import Any

import attrs
import trio

from ..._core.marks import INCIDENTAL, Role, role_of
from . import raw
from .bytecode import analyse

Parts = Callable[[Any], list[Any]]

#: Modules whose functions depend on their arguments alone, as far as a network can tell.
_PURE = frozenset(
    """abc array attr attrs base64 binascii bisect builtins cmath collections contextlib contextvars
    copy copyreg csplink dataclasses decimal enum fractions functools hashlib heapq hypothesis
    inspect itertools json logging math numbers operator outcome pprint pytest queue random re
    reprlib statistics string struct textwrap traceback trio types typing typing_extensions
    unicodedata warnings weakref zlib""".split()  # noqa: SIM905
)
_IMPURE_BUILTINS = (open, input, eval, exec, globals, __import__)
_STANDARD = sysconfig.get_paths()["stdlib"]
#: What code can add to without learning anything.
LOGS = (list, set, collections.deque)
_HOLDERS = (list, tuple, dict, set, collections.deque, types.CellType, types.GeneratorType)
_LOOKED_AT = 2000  # objects behind a dead variable, before it is read to be safe
IMMUTABLE_TYPE = 1 << 8  # a flag that classes written in Python lack


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether its code keeps no state of its own that a network could read."""
    top = (module or "builtins").partition(".")[0]
    if top not in sys.stdlib_module_names:
        return top.lstrip("_") in _PURE and Role.PROCESSES not in role_of(module or "")
    file = getattr(sys.modules.get(top), "__file__", None) or _STANDARD
    return file.startswith(_STANDARD) or not file.endswith(".py")


def is_own(kind: type) -> bool:
    """Whether it is a class of the user's, whose code and attributes are to be read."""
    return not (kind.__flags__ & IMMUTABLE_TYPE or is_library(kind.__module__))


def is_pure(function: object, module: str | None) -> bool:
    top = (module or "").partition(".")[0].lstrip("_")
    return top in _PURE and not any(function is impure for impure in _IMPURE_BUILTINS)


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


def _logging(_: Logging) -> list[Any]:
    """The handlers that could be read back. One that writes to a stream is output, as print is."""
    loggers: list[Any] = [logging.root, *logging.root.manager.loggerDict.values()]
    found = []
    for logger in (one for one in loggers if isinstance(one, logging.Logger)):
        handlers = [one for one in logger.handlers if not _is_output(one)]
        if handlers or logger.filters or logger.level:
            found += [logger.name, logger.level, logger.propagate, *handlers, *logger.filters]
    return found


def _is_output(handler: Any) -> bool:
    streams = isinstance(handler, logging.StreamHandler | logging.NullHandler)
    return streams and not is_own(type(handler))


#: What Python, attrs and dataclasses keep in a class to describe it.
_DESCRIPTION = re.compile(
    r"__(annot|attrs_|dataclass_|protocol_).*|_abc_impl|__(doc|dict|weakref|module|orig_bases"
    r"|parameters|slotnames|type_params|abstractmethods|firstlineno|static_attributes)__"
)


def _class(kind: type) -> list[Any]:
    members = [item for item in vars(kind).items() if not _DESCRIPTION.fullmatch(item[0])]
    return [kind.__qualname__, *kind.__bases__, *_flat(members)]


def _function(function: Any) -> list[Any]:
    keywords = function.__kwdefaults__ or {}
    return [function.__defaults__, *_flat(keywords.items()), *_flat(vars(function).items())]


def _scope(scope: trio.CancelScope) -> list[Any]:
    deadline = scope.relative_deadline if scope.is_relative else scope.deadline
    return [scope.cancelled_caught, scope.shield, scope.is_relative, scope.cancel_called, deadline]


def _nursery(nursery: Any) -> list[Any]:
    errors = getattr(nursery, "_pending_excs", None) if nursery._closed else nursery._pending_excs
    return [nursery.parent_task, nursery.cancel_scope, nursery._closed, errors]


def _variable(variable: Any) -> list[Any]:
    """What main inherits, or its default. A task's own value is read with the task."""
    try:
        return [variable.name, variable.get()]
    except LookupError:
        return [variable.name]


def _run_variable(variable: Any) -> list[Any]:
    return [variable._default, variable.get(None) if trio.lowlevel.in_trio_run() else None]


def _suspended(generator: Any) -> list[Any]:
    frame = frame_of(generator)
    slots = slots_of(generator, frame.f_code) if frame else None
    return [frame and frame.f_lasti, *(slots or [])]


def _reduced(thing: Any) -> list[Any]:
    """What pickle would save; and what it looks at, if it is an iterator or a view."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = thing.__reduce_ex__(2)
    if isinstance(made, str):
        return [made]
    arguments, state, items, pairs = (list(made) + [None] * 3)[1:5]
    rest = _flat(state.items()) if type(state) is dict else [state]
    found = [*arguments, *rest, *(items or ()), *_flat(pairs or ())]
    own = {id(one): one for one in gc.get_referents(thing) if not isinstance(one, tuple | type)}
    base = [thing.base] if hasattr(thing, "__array_interface__") and hasattr(thing, "base") else []
    # A list that was made only for the pickle has no identity.
    found = [tuple(x) if type(x) is list and id(x) not in own else x for x in found]
    return [*found, *own.values(), *base]


def _cache(function: Any) -> list[Any]:
    """A bounded one lists its keys and results in order of use, and then an index of them."""
    found = gc.get_referents(function)
    if not function.cache_parameters()["maxsize"]:
        return found
    return [one for one in found if not (type(one) is dict and _is_index(one))]


def _is_index(table: dict[Any, Any]) -> bool:
    return all(type(one).__module__ == functools.__name__ for one in table.values())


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


SUSPENDED = (types.CoroutineType, types.GeneratorType, types.AsyncGeneratorType)
_BY_BASE: dict[type, Parts] = {
    object: lambda _: [],
    list: list.copy,
    tuple: lambda thing: list(tuple.__iter__(thing)),
    set: lambda thing: list(set.__iter__(thing)),
    frozenset: lambda thing: list(frozenset.__iter__(thing)),
    dict: lambda thing: _flat(dict.items(thing)),
    collections.OrderedDict: lambda thing: _flat(collections.OrderedDict.items(thing)),
    collections.defaultdict: lambda thing: [thing.default_factory, *_flat(dict.items(thing))],
    collections.deque: lambda thing: [thing.maxlen, *collections.deque.__iter__(thing)],
    functools.partial: lambda thing: [thing.func, thing.args, *_flat(thing.keywords.items())],
    functools.cache(len).__class__: _cache,
    threading.local: lambda local: _flat(local.__dict__.items()),
    type: _class,
    contextvars.ContextVar: _variable,
    contextvars.Token: lambda token: [token.var, token.old_value],
    type(contextvars.Token.MISSING): lambda _: [],
    weakref.ref: lambda ref: [weakref.ref.__call__(ref), ref.__callback__],
    re.Match: lambda match: [match.re, match.string, match.regs],
    **dict.fromkeys(raw.ITERATORS, raw.fields),
    types.CellType: gc.get_referents,
    types.MethodWrapperType: _method_and_receiver,
    types.BuiltinMethodType: _method_and_receiver,
    **dict.fromkeys(SUSPENDED, _suspended),
    **dict.fromkeys(_wrappers(), gc.get_referents),
}


_BY_TYPE: dict[type, Parts] = {
    Global: _global,
    Logging: _logging,
    decimal.Context: lambda context: [repr(context)],
    types.FunctionType: _function,
    trio.CancelScope: _scope,
    trio.Nursery: _nursery,
    trio.lowlevel.RunVar: _run_variable,
}


def _is_python(kind: type) -> bool:
    """Whether its instances have nothing but attributes, beyond what those of its base have."""
    if kind.__flags__ & IMMUTABLE_TYPE or kind.__base__ is None:
        return False
    declared = not {"__slots__", "__dict__", "__weakref__"}.isdisjoint(vars(kind))
    return declared or kind.__basicsize__ == kind.__base__.__basicsize__


def parts_of(kind: type) -> Parts:
    """The function that lists what an instance holds. It raises if that cannot be known."""
    return _parts_of(kind)


@functools.lru_cache(1024)
def _parts_of(kind: Any) -> Parts:
    if kind in _BY_TYPE or issubclass(kind, type):
        return _BY_TYPE.get(kind, _class)
    base = next(one for one in kind.__mro__ if not _is_python(one))
    inner = _BY_BASE.get(base, _reduced)
    if issubclass(base, BaseException):
        inner = lambda error: [*error.args, error.__cause__, error.__context__]  # noqa: E731
    unread = {name for one in kind.__mro__ for name in INCIDENTAL.get(one) or ()}
    slots = [
        slot
        for one in filter(_is_python, kind.__mro__)
        for slot in vars(one).values()
        if isinstance(slot, types.MemberDescriptorType) and slot.__name__ not in unread
    ]
    if not (slots or kind.__dictoffset__):
        return inner

    def parts(thing: Any) -> list[Any]:
        found = inner(thing)
        for slot in slots:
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


def is_value(kind: type) -> bool:
    """Whether it is known to be immutable, and is compared by what it holds."""
    if issubclass(kind, tuple | frozenset | str | int | float):
        return not kind.__dictoffset__
    frozen = kind.__setattr__ is Global.__setattr__ or getattr(
        vars(kind).get("__dataclass_params__"), "frozen", False
    )
    return frozen and kind.__eq__ is not object.__eq__


def cleans_up(thing: Any) -> bool:
    """Whether code of the user's runs when it is dropped."""
    kind = type(thing)
    if kind in SUSPENDED[1:]:
        frame = frame_of(thing)
        return frame is not None and analyse(frame.f_code).cleans_up
    if not is_own(kind):
        return False
    return hasattr(kind, "__del__") or any(ref.__callback__ for ref in weakref.getweakrefs(thing))


def leads_to_clean_up(thing: object) -> bool:
    """Whether dropping it may drop something that `cleans_up`."""
    found = {id(thing): thing}
    for one in (todo := [thing]):
        if cleans_up(one) or len(found) > _LOOKED_AT:
            return True
        if is_own(type(one)) or isinstance(one, _HOLDERS):
            for part in gc.get_referents(one):
                if gc.is_tracked(part) and id(part) not in found and not isinstance(part, type):
                    todo.append(found.setdefault(id(part), part))
    return False


def same(then: Sequence[Any], now: Sequence[Any]) -> bool:
    """Whether two lists of parts are alike. Some parts are made afresh each time."""
    return len(then) == len(now) and (all(map(is_, then, now)) or all(map(_alike, then, now)))


def _alike(then: Any, now: Any) -> bool:
    kind = type(then)
    if then is now or kind is not type(now):
        return then is now
    return same(then, now) if kind is tuple else kind in (int, float, str, bytes) and then == now


def frame_of(thing: Any) -> types.FrameType | None:
    kind = type(thing)
    if kind is types.CoroutineType:
        return thing.cr_frame  # type: ignore[no-any-return]
    return thing.gi_frame if kind is types.GeneratorType else thing.ag_frame  # type: ignore[no-any-return]


def slots_of(thing: Any, code: types.CodeType) -> list[Any] | None:
    """A suspended frame's bound variables, stack and loop positions, if they can be told."""
    referents = gc.get_referents(thing)
    for at in 6, 7, 5, 4, 3:  # they come after its names, its function and its code
        if (
            at < len(referents)
            and referents[at] is code
            and type(referents[at - 1]) is types.FunctionType
        ):
            return [*referents[at + 1 :], tuple(raw.loop_positions(thing))]
    return None
