"""functools' wrappers, whose caches and locks cannot be pickled. Each is made afresh."""

import functools
from collections.abc import Callable
from typing import Any

from .definitions import Invocation
from .variables import CACHED

_DISPATCHER: Any = functools.singledispatch(lambda _: None)
_PARTIAL_METHOD: Any = functools.partialmethod
#: What the two kinds of wrapper keep in their attributes for themselves.
_DISPATCH = {name for name in vars(_DISPATCHER) if not name.startswith("__")}
_OWN = {*_DISPATCH, "cache_parameters"}
_COPIED = functools.WRAPPER_ASSIGNMENTS


def is_dispatcher(function: object) -> bool:
    return getattr(function, "__code__", None) is _DISPATCHER.__code__


def reduce(wrapper: Any) -> Any:
    """Of a cached function or a dispatcher. What it wraps may be unfinished as it is made."""
    state = {name: value for name, value in vars(wrapper).items() if name not in _OWN}
    if type(wrapper) is CACHED:
        args = wrapper.__wrapped__, wrapper.cache_parameters()
        return _cached, args, (state, {}), None, None, _fill
    state |= {name: getattr(wrapper, name) for name in _COPIED}
    cases = dict(wrapper.registry)
    return functools.singledispatch, (wrapper.__wrapped__,), (state, cases), None, None, _fill


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _fill(wrapper: Any, state: tuple[dict[str, Any], dict[type, Any]]) -> None:
    for name, value in state[0].items():
        setattr(wrapper, name, value)
    for kind, function in state[1].items():
        wrapper.register(kind, function)


def attributes(own: dict[str, Any]) -> dict[str, Any]:
    """A function's. One that wraps a dispatcher has been given the dispatcher's too."""
    inner = own.get("__wrapped__")
    while type(inner) is type(_DISPATCHER) and not is_dispatcher(inner):
        inner = vars(inner).get("__wrapped__")
    if not is_dispatcher(inner):
        return own
    return own | {name: Invocation(getattr, inner, name) for name in _DISPATCH & own.keys()}


def reduce_partial_method(method: functools.partialmethod[Any]) -> Any:
    return _partial_method, (type(method), method.func), vars(method)


def _partial_method(kind: Any, function: object) -> Any:
    return _PARTIAL_METHOD.__new__(kind, function)
