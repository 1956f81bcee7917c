"""A base's ``__init_subclass__``, for a class that is copied.

A class is made empty and then filled, since its methods may refer to it. So the hook is held back
while it is made, and called when the whole pickle has been loaded. It is not called at all if all
that it did has been copied too. By the same rule a metaclass's ``__new__`` and ``__init__`` are
passed over; but if they are needed they cannot wait, and see the class empty.
"""

import ast
import copy
import inspect
import linecache
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from types import FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from .definitions import LOADING, Registry, Token
from .modules import importable
from .variables import globals_used

_HOOK = "__init_subclass__"
_MAKERS = "__new__", "__init__"
_IMMUTABLE = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE: a compiled class, whose hook cannot be held back
_HOLDING = threading.RLock()
#: A class statement's keywords, or why they are not known. Python keeps no record of them.
_KEYWORDS: WeakKeyDictionary[type, dict[str, Any] | str] = WeakKeyDictionary()
#: For a copy of a class with a hook, or of a metaclass: the classes that the original had seen.
_SEEN: WeakKeyDictionary[type, set[Token]] = WeakKeyDictionary()


def _module_of(thing: object) -> str:
    return (
        thing.__name__ if isinstance(thing, ModuleType) else str(getattr(thing, "__module__", ""))
    )


def _is_standard(thing: object) -> bool:
    return _module_of(thing).partition(".")[0] in sys.stdlib_module_names


def _is_library(thing: object) -> bool:
    return not _is_standard(thing) and importable(_module_of(thing))


def _owners(kind: type) -> list[type]:
    """*kind* and its bases, where they have a hook. The standard library's need no attributes."""
    found = (base for base in kind.__mro__ if _HOOK in vars(base) and not _is_standard(base))
    return [base for base in found if not base.__flags__ & _IMMUTABLE]


def _hooks(kind: type) -> dict[type, Any]:
    """Those that are called for *kind*, by their classes."""
    found = {base: vars(base)[_HOOK] for base in _owners(kind) if base is not kind}
    return {base: getattr(hook, "__func__", hook) for base, hook in found.items()}


def with_hooks(kind: type, registry: Registry, made: tuple[Any, ...]) -> tuple[Any, ...]:
    """*made* is how to make the class and fill it: a function, its arguments, a state, a setter."""
    make, args, state, setter = made
    meta = type(kind)
    if (makers := _makers(meta)) and not _reaches_out(meta, makers):
        args = partial(_make_once, meta, registry.token(kind)), *args[1:]
    if not _owners(kind) and not _makers(kind):
        return make, args, state, setter
    hooks = _hooks(kind).values()
    reaches_out = _reaches_out(kind, hooks)
    served = _descendants(kind) if _HOOK in vars(kind) else []
    if _makers(kind):
        served += (one for one in _descendants(object) if kind in type(one).__mro__)
    seen = set(map(registry.token, served))
    keywords = _keywords(kind) if any(map(_takes_keywords, hooks)) else {}
    return _make, (make, args), (setter, state, seen, keywords, reaches_out), _fill


def _reaches_out(kind: type, hooks: Iterable[Any]) -> bool:
    """Each processor has its own libraries, so what a hook did to one has not been copied."""
    reached = [space[name] for hook in hooks for space, name in globals_used(hook, bool)]
    return any(map(_is_library, [*kind.__mro__, *reached]))


def _makers(meta: type) -> list[Any]:
    """The methods with which it makes a class, if it is a metaclass that is copied."""
    copied = [one for one in meta.__mro__ if type in one.__mro__ and not importable(one.__module__)]
    return [getattr(one, name) for one in copied for name in _MAKERS if name in vars(one)]


def _make_once(meta: Any, token: Token, *parts: Any) -> Any:
    """A metaclass that is still being loaded has not been filled, and has seen every class."""
    if meta in _SEEN and token not in _SEEN[meta]:
        return meta(*parts)
    standard: Any = next(filter(_is_standard, meta.__mro__))
    return standard.__new__(meta, *parts)


def _descendants(kind: type) -> list[type]:
    children: list[type] = type.__subclasses__(kind)
    return [one for child in children for one in (child, *_descendants(child))]


def _takes_keywords(hook: Any) -> bool:
    return type(hook) is not FunctionType or len(inspect.signature(hook).parameters) > 1


def _keywords(kind: type) -> dict[str, Any] | str:
    if kind not in _KEYWORDS:
        found = [statement.keywords for statement in _statements(kind)]
        given = [[one for one in each if one.arg != "metaclass"] for each in found] or [[]]
        try:
            if len({tuple(map(ast.unparse, each)) for each in given}) > 1:
                raise ValueError
            _KEYWORDS[kind] = {one.arg or "": _value(one, kind) for one in given[0]}
        except ValueError:
            _KEYWORDS[kind] = ", ".join(ast.unparse(one) for each in given for one in each)
    return _KEYWORDS[kind]


def _statements(kind: type) -> list[ast.ClassDef]:
    """Those that may have made it. One that `type` made has none, nor has one without a source."""
    methods = (one for one in vars(kind).values() if type(one) is FunctionType)
    files = {one.__code__.co_filename for one in methods if one.__module__ == kind.__module__}
    files.add(vars(sys.modules.get(kind.__module__, sys)).get("__file__") or "")
    found: list[ast.ClassDef] = []
    for file in files:
        with suppress(SyntaxError):
            nodes = ast.walk(ast.parse("".join(linecache.getlines(file))))
            found += (x for x in nodes if isinstance(x, ast.ClassDef) and x.name == kind.__name__)
    line = vars(kind).get("__firstlineno__")  # from Python 3.13
    return [x for x in found if line in (x.lineno, *(d.lineno for d in x.decorator_list))] or found


def _value(keyword: ast.keyword, kind: type) -> object:
    """Raises ValueError unless it is a literal, or names a class or a function of the module."""
    if keyword.arg is None:
        raise ValueError
    if isinstance(name := keyword.value, ast.Name) and "<locals>" not in kind.__qualname__:
        value = getattr(sys.modules.get(kind.__module__), name.id, None)
        if getattr(value, "__name__", None) == name.id:
            return value
    return ast.literal_eval(keyword.value)


def _make(make: Callable[..., type], args: tuple[Any, ...]) -> type:
    """Make the class without calling a hook. Python has no way to ask for that."""
    bases = [getattr(base, "__origin__", base) for base in args[2]]
    owners = {owner for base in bases if isinstance(base, type) for owner in _owners(base)}
    thread = threading.get_ident()

    def hold_back(owner: type, hook: Any) -> None:
        def stand_in(kind: type, /, **keywords: Any) -> None:
            if threading.get_ident() != thread:
                hook.__get__(None, kind)(**keywords)
            else:  # on to the standard library's
                getattr(super(owner, kind), _HOOK)()

        type.__setattr__(owner, _HOOK, classmethod(stand_in))
        undo.callback(type.__setattr__, owner, _HOOK, hook)

    with _HOLDING, ExitStack() as undo:
        for owner in owners:
            hold_back(owner, vars(owner)[_HOOK])
        return make(*args)


def _fill(kind: type, how: tuple[Any, ...]) -> None:
    setter, state, _SEEN[kind], keywords, reaches_out = how
    setter(kind, state)
    _KEYWORDS[kind], loading = keywords, LOADING.get()
    token = loading.registry.tokens[kind]

    def call_hook() -> None:
        hooks = _hooks(kind)
        if hooks and (reaches_out or any(token not in _SEEN.get(base, ()) for base in hooks)):
            _call_hook(kind, keywords, state[0])
            setter(kind, state)

    loading.afterwards[token] = call_hook


def _call_hook(kind: type, keywords: dict[str, Any] | str, attributes: dict[str, Any]) -> None:
    advice = "define the class in a module that processors can import"
    if isinstance(keywords, str):
        raise TypeError(f"the keywords of class {kind.__name__} ({keywords}) are lost; {advice}")
    for name, value in attributes.items():  # the original's hook has added to these already
        if type(value) in (list, dict, set) and not name.startswith(("__", "_abc_")):
            setattr(kind, name, copy.copy(value))
    try:
        getattr(super(kind, kind), _HOOK)(**keywords)
    except Exception as error:
        raise TypeError(
            f"{_HOOK} fails for the copy of class {kind.__name__} ({error!r}); {advice}"
        ) from error
