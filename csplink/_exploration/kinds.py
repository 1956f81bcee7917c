"""What an object holds, and whose code can be trusted without being read."""

import collections
import functools
import gc
import itertools
import sys
import sysconfig
import types
import warnings
from collections.abc import Callable, Iterable, Sequence
from operator import is_
from typing import Any

import trio

from .._core.marks import Role, role_of
from . import raw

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
IMMUTABLE_TYPE = 1 << 8  # a flag that classes written in Python lack


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether its code keeps no state of its own that a network could read."""
    top = (module or "builtins").partition(".")[0]
    if top not in sys.stdlib_module_names:
        return top.lstrip("_") in _PURE and Role.PROCESSES not in role_of(module or "")
    file = getattr(sys.modules.get(top), "__file__", None) or _STANDARD
    return file.startswith(_STANDARD) or not file.endswith(".py")


def is_pure(function: object, module: str | None) -> bool:
    top = (module or "").partition(".")[0].lstrip("_")
    return top in _PURE and not any(function is impure for impure in _IMPURE_BUILTINS)


def _flat(pairs: Iterable[tuple[Any, Any]]) -> list[Any]:
    return list(itertools.chain.from_iterable(pairs))


def _scope(scope: trio.CancelScope) -> list[Any]:
    deadline = scope.relative_deadline if scope.is_relative else scope.deadline
    return [scope.cancel_called, deadline, scope.shield, scope.cancelled_caught]


def _suspended(generator: Any) -> list[Any]:
    frame = frame_of(generator)
    slots = slots_of(generator, frame.f_code) if frame else None
    return [frame and frame.f_lasti, *(slots or [])]


def _reduced(thing: Any) -> list[Any]:
    """What pickle would save. For an iterator, also the collection that it runs over."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = thing.__reduce_ex__(2)
    if isinstance(made, str):
        return [made]
    arguments, state, items, pairs = (list(made) + [None] * 3)[1:5]
    over = gc.get_referents(thing)[:1] if type(thing).__name__.startswith("dict_") else []
    rest = _flat(state.items()) if type(state) is dict else [state]
    own = set(map(id, gc.get_referents(thing)))
    found = [*arguments, *rest, *(items or ()), *_flat(pairs or ()), *over]
    # A list that was made only for the pickle has no identity.
    return [tuple(x) if type(x) is list and id(x) not in own else x for x in found]


def _method_and_receiver(method: Any) -> list[Any]:
    return [method.__name__, method.__self__]


async def _sample() -> Any:
    yield


def _wrappers() -> list[type]:
    """The types of C objects that are nothing but their references."""
    generator = _sample()
    awaitables: list[Any] = [generator.asend(None), generator.aclose(), anext(generator, None)]
    kinds = [type(one) for one in awaitables]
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
    functools.cache(len).__class__: lambda _: [],  # its __dict__ has the function
    **dict.fromkeys(raw.ITERATORS, raw.fields),
    types.CellType: gc.get_referents,
    types.MethodWrapperType: _method_and_receiver,
    types.BuiltinMethodType: _method_and_receiver,
    **dict.fromkeys(SUSPENDED, _suspended),
    **dict.fromkeys(_wrappers(), gc.get_referents),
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
    if kind is trio.CancelScope:
        return _scope
    base = next(one for one in kind.__mro__ if not _is_python(one))
    inner = _BY_BASE.get(base, _reduced)
    if issubclass(base, BaseException):
        inner = lambda error: [*error.args, error.__cause__, error.__context__]  # noqa: E731
    slots = [
        slot
        for one in filter(_is_python, kind.__mro__)
        for slot in vars(one).values()
        if isinstance(slot, types.MemberDescriptorType)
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
            found += _flat(object.__getattribute__(thing, "__dict__").items())
        return found

    return parts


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
    """A suspended frame's bound variables, and then its stack. None if they cannot be told."""
    referents = gc.get_referents(thing)
    for at in 6, 7, 5, 4, 3:  # they come after its names, its function and its code
        if (
            at < len(referents)
            and referents[at] is code
            and type(referents[at - 1]) is types.FunctionType
        ):
            return [*referents[at + 1 :], *raw.loop_positions(thing)]
    return None
