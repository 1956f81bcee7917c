"""JSON, in the shapes that docs/input.md lists, as columns. A number is kept as its bytes."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import attrs

from .._problem.errors import ONE_KNAPSACK
from . import capacity, headings
from .capacity import Stated
from .columns import choose
from .items import Items
from .listing import Account, Listing, Source, quoted
from .numerals import POINT

_COMMENTS = r"(\s+|//.*|/\*(?s:.*?)\*/)*+"  # JSON has none, but a file with one is still not CSV
START = re.compile(r'\s*(\{|\[\s*([\[\]{"\d-]|$))|' + _COMMENTS + r'\[?\s*\{\s*"')
_SPACE = re.compile(r"\s*")
_CHUNK = 5000  # items that are converted together
Table = dict[str, list[Any]]


def _documents(text: str, source: Source) -> Iterator[Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise source.error(None, f"an object has the key {quoted(key)} twice")
        return found

    numbers: dict[str, Any] = dict.fromkeys(["parse_float", "parse_int"], str.encode)
    decoder = json.JSONDecoder(parse_constant=str, object_pairs_hook=without_repeats, **numbers)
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
    if type(entry) is bytes:
        whole, _, rest = entry.decode().lower().partition(".")
        places, _, power = rest.partition("e")
        return f"{whole}{places}e{int(power[:20] or 0) - len(places)}" if rest else whole
    return entry if type(entry) is str else "" if entry is None else f"a {type(entry).__name__}"


def _name(entry: Any) -> str:
    if type(entry) is str:
        return entry
    return entry.decode() if type(entry) is bytes else "true" * (entry is True)


def _field(document: dict[str, Any], *names: str) -> Any:
    return next((value for key, value in document.items() if key.strip().lower() in names), None)


def _from_rows(rows: list[Any], source: Source, keys: Any = None) -> Table:
    """*keys* head items that are lists, unless their first does."""
    kind = type(rows[0])
    if odd := next((at for at, row in enumerate(rows, 1) if type(row) is not kind), None):
        raise source.error(None, f'item {odd} is not an object with "value" and "weight"')
    if kind is dict:
        keys = dict.fromkeys(chain.from_iterable(rows))
        return {key: list(map(dict.get, rows, repeat(key))) for key in keys}
    if not isinstance(keys, list) and all(type(cell) is str for cell in rows[0]):
        keys, *rows = rows
    keys = keys if isinstance(keys, list) else range(1, len(rows[0]) + 1)
    if odd := next((at for at, row in enumerate(rows, 1) if len(row) != len(keys)), None):
        raise source.error(odd, f"it has {len(rows[odd - 1])} entries, and not {len(keys)}")
    return {str(key): [row[at] for row in rows] for at, key in enumerate(keys)}


def _parts(entry: Any) -> list[Any]:
    """The first of them."""
    parts = entry.values() if type(entry) is dict else entry if type(entry) is list else ()
    return list(islice(parts, 100))


def _holds_rows(entry: Any) -> bool:
    return any(type(part) in (dict, list) for part in _parts(entry))


def _columns(document: dict[str, Any], source: Source) -> Table:
    """Whatever its shape, each key with a list that has an entry for each item."""
    lists = {key: one for key, one in document.items() if type(one) in (list, dict)}
    if list(lists.values()) in ([[]], [{}]):
        return {"value": [], "weight": []}
    items, by_column = _field(lists, "items"), headings.roles_named(list(lists)[:200], source) == 2
    holders = [one for one in lists.values() if _holds_rows(one)]
    if not _holds_rows(items) and not by_column:
        named = [one for one in holders if _is_item(_parts(one)[0], source)] or holders
        items = named[0] if len(named) == 1 else None
        items = lists if lists and all(_is_item(one, source) for one in lists.values()) else items
    if _holds_rows(items) and type(items) is list:
        return _from_rows(items, source, _field(document, "columns"))
    if _holds_rows(items):
        wraps = any(type(one) is list and _holds_rows(one) for one in _parts(items))
        if wraps or headings.roles_named(list(items)[:200], source) == 2:
            return _columns(items, source)
        return _from_rows(list(items.values()), source) | _names(items, _parts(items)[0])
    if len(lists) < 2:
        cause = 'expected "items" with a "value" and a "weight" each, or "values" and "weights"'
        raise source.error(None, cause)
    if all(type(one) is dict for one in lists.values()):  # as pandas writes its columns
        index = dict.fromkeys(chain.from_iterable(lists.values()))
        return {key: [*map(one.get, index)] for key, one in lists.items()} | _names(index, lists)
    plain = ((key, one) for key, one in lists.items() if type(one) is list)
    return {key: one[0] if [*map(type, one[:2])] == [list] else one for key, one in plain}


def _names(index: dict[str, Any], keys: Any) -> Table:
    has_own = type(keys) is dict and headings.has_name(list(keys))
    return {} if has_own or all(map(str.isdecimal, index)) else {"name": list(index)}


def _capacity(document: dict[str, Any], source: Source) -> Stated | None:
    inner = [one for one in document.values() if isinstance(one, dict) and len(one) < 100][:100]
    for level in (document, *inner):
        found = {
            key: value
            for key, value in level.items()
            if value is not None and not isinstance(value, dict)
            if headings.is_capacity(key)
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
    samples = [list(map(_name, one[:50])) for one in lists]
    columns = choose(keys, samples, None, source)
    values = lists[columns.numbers["value"]]
    if any(isinstance(entry, list | dict) for entry in lists[columns.numbers["weight"]][:50]):
        raise source.error(None, f"the items seem to have several weights; {ONE_KNAPSACK}")
    for at in (*columns.numbers.values(), *chain(*columns.units.values()), columns.name):
        if at is not None and len(lists[at]) != len(values):
            first = f"{len(values)} in {quoted(keys[columns.numbers['value']])}"
            cause = f"there are {first} but {len(lists[at])} in {quoted(keys[at])}"
            raise source.error(None, cause)
    lists = [one if len(one) == len(values) else [None] * len(values) for one in lists]
    items, spell = Items(source, Account("JSON"), POINT, columns), list[Any]([_name] * len(lists))
    for role, at in columns.numbers.items():
        items.headings[role] += _unit(document, role)
        spell[at] = bytes.decode if set(map(type, lists[at])) == {bytes} else _text
        if spell[at] is bytes.decode:
            items.cells[role].source = attrs.evolve(source, decimal=POINT)

    def texts(rows: slice, at: int) -> list[str]:
        return list(map(spell[at], lists[at][rows]))

    for rows in (slice(start, start + _CHUNK) for start in range(0, len(values), _CHUNK)):
        items.add(range(1, len(values) + 1)[rows], partial(texts, rows))
    items.stated = stated
    return attrs.evolve(items.finish(), title=_name(_field(document, "name", "title")) or None)


def _is_item(entry: Any, source: Source) -> bool:
    pairs = islice(entry.items(), 200) if type(entry) is dict else ()
    keys = [key for key, value in pairs if type(value) not in (list, dict)]
    return headings.roles_named(keys, source) == 2


def read_json(text: str, source: Source) -> list[Listing]:
    entries = [e for d in _documents(text, source) for e in (d if isinstance(d, list) else [d])]
    if not entries or any(type(one) is list or _is_item(one, source) for one in entries[:100]):
        entries = [{"items": entries}]
    return [_instance(entry, source) for entry in entries]
