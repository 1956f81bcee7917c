"""Type hints and sentinels that pickle would only name, and annotations that are evaluated late."""

import functools
import sys
import typing
from contextlib import suppress
from typing import Any

from .definitions import LOADING, Registry, Token

#: Classes whose instances a program defines, and the modules that have them.
NAMED = frozenset({"NewType", "TypeVar", "ParamSpec", "TypeVarTuple", "TypeAliasType", "sentinel"})
MODULES = "typing", "typing_extensions", "builtins"
_STARS = {"TypeVar": "", "TypeVarTuple": "*", "ParamSpec": "**"}
_UNFILLED: dict[int, list[object]] = {}  # where each new alias will look for its value


def _part(hint: object, name: str, otherwise: object = None) -> Any:
    try:
        return getattr(hint, name, otherwise)
    except NameError:  # it is evaluated only now, and uses a name from TYPE_CHECKING
        return otherwise


def reduce(hint: Any, registry: Registry, within_itself: bool) -> Any:
    kind, token = type(hint), registry.keep(hint)
    args: tuple[object, ...] = ()
    options: dict[str, object] = {}
    if kind.__name__ == "NewType":
        args = (hint.__supertype__,)
    elif kind.__name__ == "sentinel":
        options = {} if repr(hint) == hint.__name__ else {"repr": repr(hint)}
    elif kind.__name__ == "TypeAliasType":
        value, parameters = _part(hint, "__value__", Any), hint.__type_params__
        if kind.__module__ == "typing":
            own = {_STARS[type(p).__name__] + p.__name__: registry.keep(p) for p in parameters}
            return _alias, (token, hint.__module__, hint.__name__, own), [value], None, None, _fill
        args, options = (value,), {"type_params": parameters}
    elif not within_itself:  # as in `class Node[T: Node]`
        args = _part(hint, "__constraints__", ())
        for name in "bound", "covariant", "contravariant", "infer_variance":
            if (value := _part(hint, f"__{name}__")) and value is not type(None):
                options[name] = value
        if sys.version_info >= (3, 13) and hint.has_default():
            options["default"] = _part(hint, "__default__", Any)
        elif sys.version_info < (3, 12):
            options.pop("infer_variance", None)  # typing_extensions has added it
    return _hint, (token, hint.__module__, kind, (hint.__name__, *args), options)


def _hint(token: Token, module: str, kind: Any, args: Any, options: dict[str, Any]) -> Any:
    registry = LOADING.get().registry
    if token not in registry.lasting:
        registry.keep(hint := kind(*args, **options), token)
        with suppress(AttributeError):
            hint.__module__ = module
    return registry.lasting[token]


def _alias(token: Token, module: str, name: str, parameters: dict[str, Token]) -> Any:
    """Only a `type` statement makes an alias before its value, which may refer to it."""
    registry = LOADING.get().registry
    if token not in registry.lasting:
        space: dict[str, Any] = {"__name__": module, "__value__": []}
        brackets = f"[{', '.join(parameters)}]" if parameters else ""
        exec(f"type {name}{brackets} = __value__[0]", space)
        registry.keep(alias := space[name], token)
        _UNFILLED[id(alias)] = space["__value__"]
        for parameter, its_token in zip(alias.__type_params__, parameters.values(), strict=True):
            if its_token not in registry.lasting:
                registry.keep(parameter, its_token)
    return registry.lasting[token]


def _fill(alias: object, value: list[object]) -> None:
    _UNFILLED.pop(id(alias), []).extend(value)


if sys.version_info >= (3, 14):
    from collections.abc import Callable
    from types import FunctionType

    from annotationlib import (
        Format,
        ForwardRef,
        annotations_to_string,
        call_annotate_function,
        get_annotations,
    )

    def _evaluated(get: Callable[..., Any], thing: object) -> Any:
        """An annotation that cannot be evaluated, as with a name from TYPE_CHECKING, is text."""
        with suppress(Exception):
            return get(thing, format=Format.VALUE)
        texts, values = get(thing, format=Format.STRING), {}
        with suppress(Exception):
            values = get(thing, format=Format.FORWARDREF)
        return texts | {name: one for name, one in values.items() if type(one) is not ForwardRef}

    def settled_function(function: FunctionType) -> FunctionType:
        """A twin whose annotations can be read, as cloudpickle will."""
        twin = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        for name in "name", "qualname", "module", "doc", "defaults", "kwdefaults", "dict":
            setattr(twin, f"__{name}__", getattr(function, f"__{name}__"))
        twin.__annotations__ = _evaluated(get_annotations, function)
        return twin

    def settle_class(kind: type, attributes: dict[str, Any]) -> None:
        """cloudpickle drops annotations that nobody has read yet."""
        for name in "__annotate__", "__annotate_func__", "__annotations_cache__":
            attributes.pop(name, None)
        if annotations := _evaluated(get_annotations, kind):
            attributes["__annotations__"] = annotations

    def reduce_annotate(function: FunctionType) -> Any:
        """A wrapper keeps one of these, whose closure may hold a class's whole namespace."""
        return functools.partial, (_constant, _evaluated(call_annotate_function, function))

    def annotate(annotations: dict[str, Any]) -> Callable[[int], dict[str, Any]]:
        """An ``__annotate__`` for a copy, since that is what `functools.wraps` passes on."""
        return functools.partial(_constant, annotations)

    def _constant(annotations: dict[str, Any], form: int) -> dict[str, Any]:
        return annotations_to_string(annotations) if form == Format.STRING else dict(annotations)


def reduce_reference(reference: typing.ForwardRef) -> Any:
    """Without the namespaces in which it would be evaluated."""
    make = functools.partial(type(reference), module=reference.__forward_module__)
    return make, (reference.__forward_arg__,)
