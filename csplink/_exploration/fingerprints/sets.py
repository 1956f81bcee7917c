"""What decides the order of a set, and an order for its items that depends on none of that."""

import enum
import itertools
import types
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

from .kinds import is_value
from .parts import parts_of
from .trust import is_installed, is_own

BY_ADDRESS = (
    "The order of the set in {} depends on where its items are in memory, and the code can iterate"
    " over it or pop it, so another run may go another way. Use a list or a dict."
)
BY_HASH = (
    "The set in {} was tried in one order. In another run its items may hash differently, as"
    " strings do with PYTHONHASHSEED."
)
_DEPTH = 3  # how deep to look into items when sorting them


class Order(enum.IntEnum):
    VALUES = 0  # the same wherever the items are equal
    HASHES = 1  # the same throughout one search
    ADDRESSES = 2


def order_of(items: Iterable[Any]) -> Order:
    return max(map(_order_of_one, items), default=Order.VALUES)


def _order_of_one(item: Any) -> Order:
    kind: Any = type(item)
    if kind.__hash__ in (int.__hash__, float.__hash__):
        return Order.VALUES
    if kind is types.MethodType:
        return Order.ADDRESSES
    if item is None or (
        isinstance(item, type | types.FunctionType) and is_installed(item.__module__)
    ):
        return Order.HASHES  # it has one address for as long as the interpreter runs
    if kind.__hash__ is object.__hash__:
        return Order.ADDRESSES
    if isinstance(item, tuple | frozenset):
        return order_of(item)
    if not is_own(kind) or isinstance(item, enum.Enum):
        return Order.HASHES
    if hash(item) in (id(item), object.__hash__(item)):
        return Order.ADDRESSES
    return max(order_of(_hashed(item)), Order.HASHES)


def _hashed(item: object) -> Iterator[object]:
    """The attributes that its own ``__hash__`` names."""
    code = getattr(type(item).__hash__, "__code__", None)
    parts = parts_of(type(item))(item)
    for name, value in itertools.pairwise(parts):
        if code and type(name) is str and name in code.co_names and isinstance(value, Hashable):
            yield value


def in_order(items: Iterable[Any], known_as: Callable[[object], object]) -> list[Any]:
    """Sorted by what they are *known as*, or else by what they hold.

    A tie is left as it falls. That can make equal sets look different, but never the reverse.
    """

    def sketch(item: Any, depth: int) -> str:
        kind = type(item)
        if kind in (int, float, str, bytes, bool):
            return repr(item)
        if (known := known_as(item)) is not None or not depth:
            return f"{kind.__name__} {known}"
        try:
            if is_own(kind) or is_value(kind) or kind in (list, dict):
                parts = parts_of(kind)(item)
            else:
                parts = [hash(item)] if _order_of_one(item) < Order.ADDRESSES else []
        except Exception:
            parts = []
        return f"{kind.__name__}({','.join(sketch(part, depth - 1) for part in parts)})"

    return sorted(items, key=lambda item: sketch(item, _DEPTH))
