"""Attributes that a program has set on a container whose own pickling drops them.

Only these classes are known to do so by oversight. Another may leave some out on purpose.
"""

import pickle
from collections import Counter, defaultdict
from typing import Any

_FORGETFUL = Counter.__reduce__, defaultdict.__reduce__


def may_be_dropped(kind: Any) -> bool:
    if kind.__reduce__ in _FORGETFUL:
        return kind.__reduce_ex__ is object.__reduce_ex__
    return getattr(kind.__getstate__, "__module__", None) == "pandas.core.generic"


def reduce(thing: Any) -> Any:
    own = getattr(thing, "__dict__", {})
    if not isinstance(thing, dict):  # pandas keeps its private parts and its accessors there too
        own = {k: v for k, v in own.items() if k[0] != "_" and not hasattr(type(thing), k)}
    if not own:
        return NotImplemented
    made = *thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL), None, None, None
    return *made[:2], (made[2], own), *made[3:5], _fill


def _fill(thing: Any, both: tuple[Any, dict[str, Any]]) -> None:
    state, own = both
    if state is not None:
        thing.__setstate__(state)
    vars(thing).update(own)
