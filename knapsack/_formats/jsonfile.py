"""JSON. Each list of items becomes a table, and is read by the rules of any other."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import attrs

from . import capacity, headings
from .capacity import Stated
from .grid import Header
from .jsonshapes import PLURALS, Found, Object, Search, flat
from .listing import Account, Listing, Rows, Source, quoted
from .numerals import POINT
from .table import Dialect, read_table

_COMMENTS = r"(\s+|//.*|/\*(?s:.*?)\*/)*+"  # JSON has none, but a file with one is still not CSV
START = re.compile(r'\s*(\{|\[\s*([\[\]{"\d-]|$))|' + _COMMENTS + r'\[?\s*\{\s*"')
_SPACE = re.compile(r"\s*")
_THREE_PLACES = re.compile(r"\b(?=[1-9]\d{0,2}\.\d{3}\b)")
_CHUNK = 5000  # items that are spelled together
_SHOWN = 6  # of many lists or limits, enough for a refusal
_LETTERS = "c", "w"  # that stand for the capacity


def _documents(text: str, source: Source) -> Iterator[Any]:
    """A number is kept as its bytes, which are exact and small."""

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
        yield document


def _text(entry: Any) -> str:
    if type(entry) is bytes:
        return entry.decode()
    if type(entry) in (list, dict):
        return "a list"
    return entry if type(entry) is str else "" if entry is None else json.dumps(entry)


def _cells(entries: list[Any], mark: str | None) -> list[str]:
    """A number gets the decimal *mark*, and 1.200 becomes 01.200, which cannot mean 1200."""
    numbers = b" ".join([entry for entry in entries if type(entry) is bytes]).decode()
    spelled = iter(_THREE_PLACES.sub("0", numbers).replace(POINT, mark or POINT).split())
    return [next(spelled) if type(entry) is bytes else _text(entry) for entry in entries]


def _rows(columns: list[list[Any]], mark: str | None) -> Rows:
    for start in range(0, len(columns[0]), _CHUNK):
        texts = (_cells(column[start : start + _CHUNK], mark) for column in columns)
        yield from enumerate(map(list, zip(*texts, strict=True)), start + 1)


def _unit(settings: Object, role: str) -> str:
    """What a key such as "weight_unit" says, as in the brackets of a heading."""
    keys = (key for key in settings if headings.words_of(key) in ([role, "unit"], [role, "units"]))
    return "".join(f" ({settings[key]})" for key in keys if type(settings[key]) is str)


def _opened(node: Any) -> Any:
    """With each list of objects as an object, so that its first few are seen as settings."""
    if type(node) is list and dict in map(type, node[:1]):
        node = {str(at): part for at, part in enumerate(node[:_SHOWN], 1)}
    return {key: _opened(part) for key, part in node.items()} if type(node) is dict else node


def _limits(settings: Object, source: Source) -> list[Stated]:
    """Every key that may limit the choice. A letter is the capacity only if nothing else is."""
    limits: list[Stated] = []
    letters: list[Stated] = []
    amounts: list[Stated] = []
    for path, entry in (every := dict(flat(_opened(settings)))).items():
        outer, _, key = path.rpartition(".")
        first, *more = (entry or [None]) if type(entry) is list else [entry]
        label = "capacity" if path.lower() in (*_LETTERS, *PLURALS[:2]) else path
        (text,) = _cells([first], source.decimal)
        answer = headings.names(key, "value") and key.lower().startswith("max")  # "max_profit"
        plural = " limit" * (path.partition(".")[0].lower() in PLURALS)
        if answer or not (found := [*capacity.amounts_in((0, [label + plural, text]), source)]):
            continue
        if not found[0].limit:
            if type(entry) is not list and not headings.names(key, "value"):
                amounts.append(attrs.evolve(found[0], line=None, origin=f"the key {quoted(path)}"))
            continue
        if more and source.capacity is None:
            raise capacity.several(source, None)
        unit = every.get(f"{outer}.unit")
        label += f" ({unit})" if type(unit) is str else _unit(settings, "capacity")
        stated = Stated(text, label, None, f"the key {quoted(path)}", headings.is_capacity(label))
        (letters if path.lower() in _LETTERS else limits).append(stated)
    if len(limits) == 1 and headings.is_capacity(inner := limits[0].label.rpartition(".")[2]):
        limits = [attrs.evolve(limits[0], label=inner, sure=True)]  # as in "knapsack.capacity"
    return (limits or letters) + amounts


def _read(found: Found, source: Source) -> Listing:
    columns, header = list(found.table.values()), list(found.table)
    settings = dict(chain.from_iterable(map(dict.items, reversed(found.settings))))
    for role in headings.ROLES:
        for at in headings.candidates(header, role, source):
            header[at] += _unit(settings, role)
    limits = [limit for one in found.settings for limit in _limits(one, source)]
    rows = chain([(0, header)], _rows(columns, source.decimal))
    listing = read_table(
        rows, Header(2, True, 0, 0), Dialect(Account("JSON"), POINT), source, limits
    )
    names = found.table.get(listing.account.columns.get("name", ""), ())
    if listing.names and len(names) == len(listing.names):  # as they are written, spaces and all
        listing = attrs.evolve(listing, names=list(map(_text, names)))
    titles = (entry for key, entry in settings.items() if key.lower() in ("name", "title"))
    return attrs.evolve(listing, title=_text(next(titles, None)) or None)


def _lists(document: Any, source: Source) -> list[Found]:
    """If none has a value and a weight, the nearest to one, whose refusal will say what to do."""
    if found := Search(source, 2).lists_in(document):
        return found
    if document == [] or (type(document) is dict and document.get("items") in ([], {})):
        return [Found({"value": [], "weight": []}, [], [document or {}])]
    if found := Search(source, 1).lists_in(document) or Search(source, 0).lists_in(document):
        return [max(found, key=lambda one: max(map(len, one.table.values())))]
    cause = 'expected "items" with a "value" and a "weight" each, or "values" and "weights"'
    raise source.error(None, cause)


def _chosen(every: list[Found], source: Source) -> list[Found]:
    """Several lists are several instances only if each has a capacity that no other shares."""
    paths = [".".join(one.path) or "." for one in every]
    if source.sheet is not None:
        if source.sheet not in paths:
            among = ", ".join(map(quoted, paths[:_SHOWN]))
            raise source.error(None, f"--sheet {quoted(source.sheet)} is not among {among}")
        return [every[paths.index(source.sheet)]]
    shares = Counter(id(settings) for one in every for settings in one.settings)
    own = ([settings for settings in one.settings if shares[id(settings)] == 1] for one in every)
    if len(every) == 1 or all(
        any(k.limit for one in some for k in _limits(one, source)) for some in own
    ):
        return every
    readings = {f"--sheet {shlex.quote(path)}": "read only that list" for path in paths[:_SHOWN]}
    cause = f"there are {len(every)} lists of items, and not a capacity for each"
    raise source.doubt(None, f"{cause} (if they share one, join them)", readings)


def read_json(text: str, source: Source) -> list[Listing]:
    source = attrs.evolve(source, place="item")
    try:
        documents = list(_documents(text, attrs.evolve(source, place="line")))
        if all(type(one) is list and dict in map(type, one[:1]) for one in documents):
            documents = [list(chain.from_iterable(documents))]
        every = _lists(documents[0] if len(documents) == 1 else documents, source)
        apart = len(documents) == len({one.path[0] for one in every if one.path}) == len(every) > 1
        return [_read(found, source) for found in (every if apart else _chosen(every, source))]
    except RecursionError:
        raise source.error(None, "the JSON is nested too deeply") from None
