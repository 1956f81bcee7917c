"""JSON: an instance, a list of items, a list of instances, or several of those in a row.

An instance is ``{"capacity": 9, "items": [{"name": ..., "value": ..., "weight": ...}]}``
or ``{"capacity": 9, "values": [...], "weights": [...], "names": [...]}``.
"""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import attrs

from .._problem.errors import ONE_KNAPSACK
from . import capacity, headings
from .capacity import Stated
from .items import Items
from .listing import Account, Listing, Source, quoted
from .numerals import POINT

_SPACE = re.compile(r"\s*")


class _Numeral(str):
    """A JSON number, as it was written."""


def is_json(text: str) -> bool:
    return re.match(r'\s*(\{|\[\s*[\[\]{"\d-]|\[\s*$)', text) is not None


def _documents(text: str, source: Source) -> Iterator[Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise source.error(None, f"an object has the key {quoted(key)} twice")
            found[key] = value
        return found

    decoder = json.JSONDecoder(
        parse_float=_Numeral,
        parse_int=_Numeral,
        parse_constant=str,
        object_pairs_hook=without_repeats,
    )
    at = 0
    while (space := _SPACE.match(text, at)) and space.end() < len(text):
        try:
            document, at = decoder.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            raise source.error(error.lineno, f"broken JSON: {error.msg}") from None
        except RecursionError:
            raise source.error(None, "the JSON is nested too deeply") from None
        yield document


def _text(entry: Any) -> str:
    """As a cell. A number gets a spelling that needs no decimal mark."""
    if type(entry) is _Numeral:
        whole, _, rest = entry.lower().partition(".")
        places, _, power = rest.partition("e")
        return f"{whole}{places}e{int(power[:20] or 0) - len(places)}" if rest else entry
    if not isinstance(entry, str):
        return "" if entry is None else f"a {type(entry).__name__}"
    return entry


def _field(document: dict[str, Any], *names: str) -> Any:
    return next((value for key, value in document.items() if key.strip().lower() in names), None)


def _columns(document: dict[str, Any], source: Source) -> dict[str, list[Any]]:
    items = _field(document, "items")
    if not isinstance(items, list) or not any(isinstance(item, dict) for item in items):
        lists = {key: value for key, value in document.items() if isinstance(value, list)}
        if list(lists.values()) == [[]]:
            return {"value": [], "weight": []}
        if len(lists) < 2:
            cause = 'expected "items" with a "value" and a "weight" each, or "values" and "weights"'
            raise source.error(None, cause)
        return lists
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            raise source.error(None, f'item {number} is not an object with "value" and "weight"')
    keys = dict.fromkeys(key for item in items for key in item)
    return {key: [item.get(key) for item in items] for key in keys}


def _capacity(document: dict[str, Any], source: Source) -> Stated | None:
    inner = [value for value in document.values() if isinstance(value, dict)]
    for level in (document, *inner):
        found = {
            key: value
            for key, value in level.items()
            if value is not None and not isinstance(value, dict)
            if capacity.is_label(key)
            or key.lower() in ("c", "w", "capacities", "knapsacks", "budgets")
            if not (isinstance(value, list) and len(key) == 1)
        }
        found = {key: found[key] for key in found if key.strip().lower() == "capacity"} or found
        for key, value in found.items():
            value = value[0] if isinstance(value, list) and len(value) == 1 else value
            if isinstance(value, list) or len(set(map(str, found.values()))) > 1:
                if source.capacity is None:
                    raise capacity.several(source, None)
                return None
            label = key + _unit(level, "capacity")
            return Stated(_text(value), label, None, f"the key {key!r}")
    return None


def _unit(document: dict[str, Any], role: str) -> str:
    """A key such as "weight_unit", in the brackets of a heading."""
    keys = (key for key in document if headings.words_of(key) in ([role, "unit"], [role, "units"]))
    return "".join(f" ({document[key]})" for key in keys if isinstance(document[key], str))


def _instance(document: Any, source: Source) -> Listing:
    if not isinstance(document, dict):
        raise source.error(None, 'expected an object with "capacity" and "items"')
    source = attrs.evolve(source, place="item")
    stated, table = _capacity(document, source), _columns(document, source)
    keys, lists = list(table), list(table.values())
    samples = [[entry if isinstance(entry, str) else "" for entry in one[:50]] for one in lists]
    columns = headings.choose(keys, samples, None, source)
    values = lists[columns.numbers["value"]]
    if any(isinstance(entry, list | dict) for entry in lists[columns.numbers["weight"]][:50]):
        raise source.error(None, f"the items seem to have several weights; {ONE_KNAPSACK}")
    named = {} if columns.name is None else {"name": columns.name}
    used = [*columns.numbers.values(), *chain(*columns.units.values())]
    for at in (*used, *named.values()):
        if len(lists[at]) != len(values):
            first = f"{len(values)} in {quoted(keys[columns.numbers['value']])}"
            cause = f"there are {first} but {len(lists[at])} in {quoted(keys[at])}"
            raise source.error(None, cause)
    account = Account("JSON", columns={r: keys[at] for r, at in (columns.numbers | named).items()})
    account.columns_left_out = [keys[at] for at in columns.spare]
    items = Items(source, account, POINT)
    items.headings = {
        role: keys[at] + _unit(document, role) for role, at in columns.numbers.items()
    }
    texts = {at: list(map(_text, lists[at])) for at in used}
    items.add(range(1, len(values) + 1), columns, texts.__getitem__)
    if columns.name is not None:
        items.names = [str(name) if isinstance(name, str) else "" for name in lists[columns.name]]
    title = _field(document, "name", "title")
    items.stated, items.title = stated, str(title) if isinstance(title, str) else None
    return items.finish()


def _is_item(entry: Any, source: Source) -> bool:
    keys = [k for k, v in entry.items() if not isinstance(v, list)] if type(entry) is dict else []
    return headings.roles_named(keys, source) == 2


def read_json(text: str, source: Source) -> list[Listing]:
    entries = [e for d in _documents(text, source) for e in (d if isinstance(d, list) else [d])]
    if not entries or any(_is_item(entry, source) for entry in entries[:100]):
        entries = [{"items": entries}]
    return [_instance(entry, source) for entry in entries]
