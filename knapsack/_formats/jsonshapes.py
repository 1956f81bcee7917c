"""Finding the lists of items in a JSON document.

A list of items has one of these shapes, with keys that name a value and a weight:

    objects   [{"value": 6, "weight": 1}, ...]    or by name  {"Tent": {"value": 6, ...}, ...}
    rows      [["value", "weight"], [6, 1], ...]  or by name  {"Tent": [6, 1], ...}
    columns   {"value": [6, ...], ...}            or by name  {"value": {"Tent": 6, ...}, ...}

Every such list is found, however deep, so that none is passed over.
"""

from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import chain, islice, repeat
from typing import Any

import attrs

from .._problem.errors import ONE_KNAPSACK
from . import headings
from .headings import ROLES
from .listing import Source, quoted
from .numerals import is_number

Table = dict[str, list[Any]]
Object = dict[str, Any]
PLURALS = "capacities", "budgets", "limits", "knapsacks", "constraints"
_NESTED = frozenset((list, dict))
_MOST_KEYS = 200  # that are looked at as headings


@attrs.define
class Found:
    table: Table
    path: list[str] = attrs.Factory(list)  # the keys that lead to it
    settings: list[Object] = attrs.Factory(list)  # the rest of each object round it, nearest first


def flat(node: Object, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The entries of inner objects too, under keys such as "size.weight"."""
    for key, entry in node.items():
        if type(entry) is dict:
            yield from flat(entry, f"{prefix}{key}.")
        else:
            yield prefix + key, entry


def _inside(node: Any) -> Any:
    return node.values() if type(node) is dict else node


def _kinds_in(nodes: list[Any]) -> set[type]:
    inside = dict.values if set(map(type, nodes)) == {dict} else _inside  # the first is quicker
    return set(map(type, chain.from_iterable(map(inside, nodes))))


def _keys(objects: Iterable[Object]) -> Object:
    return dict.fromkeys(chain.from_iterable(objects))


def _merged(node: Any) -> Any:
    """[{"Tent": {...}}, {"Rope": {...}}] as one object."""
    if type(node) is list and node[1:] and all(type(one) is dict and len(one) == 1 for one in node):
        whole = dict(chain.from_iterable(map(dict.items, node)))
        return whole if len(whole) == len(node) else node
    return node


def _with_names(table: Table, names: Object) -> Table:
    own = headings.has_name(list(table)) or all(map(str.isdecimal, names))
    return table if own else table | {"name": list(names)}


class Search:
    def __init__(self, source: Source, roles: int) -> None:
        """A list's keys must name so many *roles*, of the value and the weight."""
        self._source, self._roles = source, roles
        self._named = cache(partial(headings.roles_named, source=source))

    def lists_in(self, node: Any, header: Any = None, listed: bool = False) -> list[Found]:
        """*header* is what the key "columns" holds beside this node, which may be *listed*."""
        if type(node) not in _NESTED:
            return []
        node = _merged(node)
        found, holders, is_object = [], set(), type(node) is dict
        if _kinds_in([part for part in _inside(node) if type(part) in _NESTED]) & _NESTED:
            for key, part in node.items() if is_object else enumerate(node, 1):
                for one in self.lists_in(part, is_object and node.get("columns"), not is_object):
                    one.path.insert(0, str(key))
                    found.append(one)
                    holders.add(key)
        # What holds a list of items is no item, unless its neighbours are: then both are lists.
        if not is_object:
            free = [part for at, part in enumerate(node, 1) if at not in holders]
            if (table := self._from_items(free, header)) and holders:
                table = self._from_items(node, header)
            return [*found, Found(table)] if table else found
        rest = {key: part for key, part in node.items() if key not in holders}
        kinds: list[type] = [list, dict]
        if listed:  # it may be an item, with fields such as "tags"; or else it has columns
            kinds = [list] * self._are_headings(k for k, x in rest.items() if type(x) is list)
        for kind in () if found and (self._source.by_number or self._roles < 2) else kinds:
            group = {key: part for key, part in rest.items() if type(part) is kind}
            for key in [key for key in islice(group, _MOST_KEYS) if _is_limit(key, group[key])]:
                del group[key]
            if group and (table := self._from_keyed(group, node)):
                kits = (k for k in node if k in holders and type(node[k]) is kind is dict)
                if more := {key: node[key] for key in kits if self._are_headings(node[key])}:
                    table = self._from_keyed(group | more, node) or table
                found.append(Found(table))
                rest = {key: part for key, part in rest.items() if key not in group}
        for one in found:
            one.settings.append(rest)
        return found

    def _are_headings(self, keys: Iterable[str]) -> bool:
        return self._named(tuple(islice(keys, _MOST_KEYS))) >= self._roles

    def _from_items(self, items: list[Any], header: Any = None) -> Table | None:
        if objects := [item for item in items if type(item) is dict]:
            if dict in _kinds_in(objects):
                objects = [dict(flat(item)) for item in objects]
            if not self._are_headings(keys := _keys(objects)):
                return None
            self._check_each((type(item) is dict for item in items), "it is not an object")
            if len(keys) > max(map(len, objects)) + _MOST_KEYS:
                raise self._source.error(None, f"the items have {len(keys):,} different keys")
            return {key: list(map(dict.get, objects, repeat(key))) for key in keys}
        if not items or type(items[0]) is not list:
            return None
        if not _is_header(header) and _is_header(items[0]):
            header, *items = items
        elif not _is_header(header):
            header = [f"entry {at}" for at, _ in enumerate(items[0], 1)]
        if not self._are_headings(header):
            return None
        whole = (type(item) is list and len(item) == len(header) for item in items)
        self._check_each(whole, f"it is not a list of {len(header)} entries")
        return {key: [item[at] for item in items] for at, key in enumerate(header)}

    def _check_each(self, passed: Iterable[bool], cause: str) -> None:
        if odd := next((at for at, good in enumerate(passed, 1) if not good), None):
            raise self._source.error(odd, f"{cause}, as the other items are")

    def _from_keyed(self, group: Object, node: Object) -> Table | None:
        """Its parts are all lists, or all objects. Its keys are the headings, or items' names."""
        parts = list(group.values())
        by_name = type(parts[0]) is dict
        outer, inner = self._fit(group), self._fit(_keys(parts[:_MOST_KEYS]) if by_name else ())
        if outer == inner and outer[0] == 2:
            cause = "its outer keys could be the headings, and so could its inner ones"
            raise self._source.error(None, f"{cause}; use --value-column and --weight-column")
        # Numbers in options count an item's entries. Otherwise a tie is refused either way.
        by_number = self._source.by_number and outer[0] < 2
        if outer < inner or by_number or (outer == inner and len(parts) > len(parts[0])):
            group = self._with_nulls(group, node)
            table = self._from_items(list(group.values()))
            return table and _with_names(table, group)
        if not self._are_headings(group):
            return None
        if not by_name:
            return self._from_columns(group)
        index = _keys(parts)
        return _with_names({key: [*map(one.get, index)] for key, one in group.items()}, index)

    def _with_nulls(self, items: Object, node: Object) -> Object:
        """A null among the *items* of this *node* is an item that lacks its numbers."""
        first = next(iter(items.values()))
        blank: Any = ["null"] * len(first)
        if type(first) is dict:
            blank = {
                key: "null" for key, _ in islice(flat(first), _MOST_KEYS) if self._named((key,))
            }
        nulls = {key for key, part in node.items() if part is None and not _is_limit(key, part)}
        return {key: items.get(key, blank) for key in node if key in items or key in nulls}

    def _fit(self, keys: Iterable[str]) -> list[int]:
        """How like headings the keys are. Items too may be called "Price gun" or "Weight belt"."""
        first, source = list(islice(keys, _MOST_KEYS)), self._source
        if source.by_number:
            source = attrs.evolve(source, value_column=None, weight_column=None)
        tests = headings.is_plain, headings.is_called
        plain = [sum(any(test(key, role) for key in first) for role in ROLES) for test in tests]
        return [headings.roles_named(first, source), *plain]

    def _from_columns(self, lists: Table) -> Table:
        """A list of another length is no column, and is an error if its key says that it is."""
        lists = {k: one[0] if [*map(type, one[:2])] == [list] else one for k, one in lists.items()}
        if any(headings.names(k, "weight") and list in map(type, x[:1]) for k, x in lists.items()):
            raise self._source.error(None, f"the items have several weights; {ONE_KNAPSACK}")
        needed = [key for key in lists if self._named((key,)) or headings.counts_items(key)]
        first = (needed or [*lists])[0]
        for key in needed:
            if len(lists[key]) != len(lists[first]):
                counts = (f"{len(lists[one])} in {quoted(one)}" for one in (first, key))
                raise self._source.error(None, f"there are {' but '.join(counts)}")
        return {key: one for key, one in lists.items() if len(one) == len(lists[first])}


def _is_header(row: Any) -> bool:
    words = type(row) is list and all(type(cell) is str and not is_number(cell) for cell in row)
    return words and len(set(row)) == len(row) > 0


def _is_limit(key: str, part: Any) -> bool:
    """An item too may be called "Budget", but it has a value."""
    if key.lower() in PLURALS:
        return True
    fields = islice(part, _MOST_KEYS) if type(part) is dict else ()
    return headings.is_capacity(key, True) and not any(headings.names(k, "value") for k in fields)
