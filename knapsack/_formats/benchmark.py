"""Files of bare numbers: the public sets' layouts, which docs/input.md lists, and --layout."""

import re
import shlex
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import dropwhile, islice
from typing import Self

import attrs

from .._problem.errors import ONE_KNAPSACK, InputError
from .._problem.numbers import MOST_ITEMS
from .capacity import Stated, option
from .columns import Columns
from .decoding import lines_of
from .headings import SEVERAL, names
from .items import Items
from .listing import Account, Listing, Row, Rows, Source, quoted
from .numerals import POINT

PISINGER = re.compile(r'\s*(?:.*\n\s*)?"?n[ \t]+\d+[ \t,;"]*\n\s*"?c[ \t]+\S')
_COUNTED = re.compile(r"(?:\s|#.*\n)*+[0-9][.0-9]*(?:[ \t]+[-+.0-9]\S*)?[ \t]*(?:\n|$)")
_WORD = re.compile(r"(?m)^[^#\n]*[^\W\deE]")  # outside a comment, and no exponent
_IF_A_LIST = "; if this is a bare list of items, use --layout '/value weight' or '/weight value'"
_SKIPPED = ("id", "x", "_", "skip", "optimum")
_LINES = "values", "weights"  # in --layout, where the items run along rows
_ORDERS = "value weight", "weight value"
_BARE, _CHUNK = "bare numbers", 50_000


@attrs.frozen
class _Layout:
    header: list[str]
    item: list[str]
    trailer: list[str]

    @classmethod
    def parse(cls, text: str) -> Self:
        parts = [part.replace(",", " ").split() for part in text.lower().split("/")]
        example = "such as 'n capacity/weight value'"
        if len(parts) not in (2, 3):
            raise InputError(f"--layout is the header's fields, a slash, and an item's, {example}")
        layout = cls(parts[0], parts[1], parts[2] if parts[2:] else [])
        outer, inner = ("n", "capacity"), ("value", "weight", "name", "quantity")
        for fields, known in (layout.header + layout.trailer, outer), (layout.item, inner):
            for field in fields:
                if field not in (*known, *_SKIPPED) or (field in known and fields.count(field) > 1):
                    choices = ", ".join((*known, "id", "_"))
                    raise InputError(f"--layout cannot have {field!r} there; it takes {choices}")
        if not {"value", "weight"} <= set(layout.item):
            raise InputError(f"an item in --layout needs a value and a weight, {example}")
        return layout

    def __str__(self) -> str:
        return "/".join(map(" ".join, (self.header, self.item, *filter(None, [self.trailer]))))


def _rows(text: str) -> Rows:
    lines = enumerate(map(str.split, lines_of(text)), 1)
    return ((line, fields) for line, fields in lines if fields and fields[0][0] != "#")


def _comments(text: str) -> list[str]:
    return re.findall(r"(?m)^[ \t]*#(.*)", text[:5000])


def _words(comment: str) -> list[str]:
    return re.findall(r"[^\W\d]\w*", comment)


def _speaks_of_weight_first(text: str) -> bool:
    words = (word.removesuffix("_i") for word in _words(" ".join(_comments(text))))
    return any(names(word, "value") for word in dropwhile(lambda w: not names(w, "weight"), words))


def _order(text: str) -> str | None:
    """Of an item's two numbers, if a comment such as "# each line: weight value" gives it."""
    for comment in _comments(text):
        words = _words(re.sub(r"\(.*?\)", "", comment).rpartition(":")[2])  # without units
        orders = [one for one in _ORDERS if all(map(names, words, one.split()))]
        if len(words) == 2 and len(orders) == 1:
            return orders[0]
    return None


def is_counted(text: str) -> bool:
    """Whether it starts with n or the capacity, rather than with a title or a commented header."""
    if not _COUNTED.match(text) or _WORD.search(text[:5000]):
        return False
    first = next(_rows(text))[1]
    return len(first) == 1 or not _order(text) or str(_Outline.of(_rows(text)).count - 1) in first


def _doubt(source: Source, line: int | None, cause: str, layouts: Iterable[str]) -> InputError:
    return source.doubt(line, cause, {f"--layout {shlex.quote(one)}": "" for one in layouts})


def _count(line: int, text: str, source: Source, hint: str) -> int:
    if not text.isdecimal():
        raise source.error(line, f"{quoted(text)} is not a number of items{hint}")
    if len(text) > 20 or int(text) > MOST_ITEMS:
        cause = f"{quoted(text)} items announced, but the limit is {MOST_ITEMS:,}"
        raise source.error(line, cause + hint)
    return int(text)


def _items(rows: Rows, layout: _Layout, source: Source, kind: str) -> Items:
    fields = layout.item
    roles = {r: at for at, r in enumerate(fields) if r in ("value", "weight", "quantity")}
    name = fields.index("name") if "name" in fields else None
    items = Items(source, Account(kind, layout=str(layout)), POINT, Columns(roles, name))
    rows = source.unskipped(rows, items.account) if source.skip_rows else rows
    while chunk := list(islice(rows, _CHUNK)):
        for line, row in chunk:
            if len(row) != len(fields):
                found = f"expected {' '.join(fields)!r}, but found {quoted(' '.join(row))}"
                raise source.error(line, found + "; see --layout" * (kind == _BARE))
        columns = list(map(list, zip(*(row for _, row in chunk), strict=True)))
        items.add([line for line, _ in chunk], columns.__getitem__)
    return items


@attrs.frozen
class _Outline:
    count: int  # of rows
    first: list[Row]
    last: list[Row]

    @classmethod
    def of(cls, rows: Rows) -> Self:
        first = list(islice(rows, 8))
        ends = deque(enumerate(rows, len(first) + 1), 8)
        return cls(ends[-1][0] if ends else len(first), first, [*first, *(r for _, r in ends)][-8:])

    def ends_in_solution(self, above: int, n: str, width: int) -> bool:
        """Whether a last line of 0s and 1s follows *above* lines of header and *n* items."""
        fields = self.last[-1][1]
        fits = str(len(fields)) == n and set(fields) <= {"0", "1"} and self.count > above
        return fits and (len(fields) != width or self.count == above + width + 1)


def _read(rows: Rows, outline: _Outline, layout: _Layout, source: Source, kind: str) -> Listing:
    found: dict[str, tuple[int, str]] = {}
    used = []
    for fields, end in (layout.header, outline.first), (layout.trailer[::-1], outline.last[::-1]):
        todo, lines = list(fields), 0
        while todo:
            line, row = end[lines] if lines < len(end) else (0, [])
            if not row or len(row) > len(todo):
                cause = f"expected {' '.join(todo)!r}, but found {quoted(' '.join(row))}"
                raise source.error(line, cause)
            for text in row if fields is layout.header else row[::-1]:
                found[todo.pop(0)] = line, text
            lines += 1
        used.append(lines)
    count = max(outline.count - sum(used), 0)
    if "n" in found and not layout.trailer:
        count -= outline.ends_in_solution(used[0], found["n"][1], len(layout.item))
    hint = _IF_A_LIST * (source.layout is None and len(outline.first[0][1]) == 2)
    n = _count(*found["n"], source, hint) if "n" in found else count
    items = _items(islice(rows, used[0], used[0] + count), layout, source, kind)
    if n != count:
        raise source.error(found["n"][0], f"{n} items announced, {count} found{hint}")
    if count < outline.count - sum(used):
        items.account.leave_out(outline.last[-1][0], "a solution")
    if "capacity" in found:
        line, text = found["capacity"]
        items.stated = Stated(text, "", line, f"line {line}")
    return items.finish()


def read_layout(text: str, source: Source) -> Listing:
    if set(_LINES) <= set(fields := re.findall(r"\w+", (source.layout or "").lower())):
        return _read_across(_Outline.of(_rows(text)), [sorted(_LINES, key=fields.index)], source)
    layout = _Layout.parse(source.layout or "")
    if source.value_column or source.weight_column or source.quantity_column or source.name_column:
        raise InputError("--layout names the fields itself, so it does not go with --...-column")
    widest = max((len(fields) for _, fields in islice(_rows(text), 20)), default=0)
    if widest < len(layout.item) or re.search(r"\d[,;] ", text[:1000]):
        text = text.replace(";" if ";" in text[:1000] else ",", " ")
    if not (outline := _Outline.of(_rows(text))).count:
        raise source.error(None, "no items")
    return _read(_rows(text), outline, layout, source, _BARE)


def _read_across(outline: _Outline, orders: Sequence[Sequence[str]], source: Source) -> Listing:
    """A line of values and one of weights. Of two *orders*, one is ruled out if nothing fits."""
    long = sorted(sorted(outline.first, key=lambda row: len(row[1]))[-2:])
    others = [(row[0], text) for row in outline.first if row not in long for text in row[1]]
    if len(long) < 2 or len(long[0][1]) != len(long[1][1]) or len(others) > 3:
        raise source.error(None, f"expected two equally long lines and a capacity; {SEVERAL}")
    count = len(long[0][1])
    n = next((one for one in others if one[1] == str(count)), None)
    limits = [Stated(text, "", line, f"line {line}") for line, text in others]
    if n is not None:
        del limits[others.index(n)]

    def read(order: Sequence[str]) -> Listing:
        roles = {role.removesuffix("s"): at for at, role in enumerate(order)}
        account = Account(_BARE, layout="/".join(order), layout_guessed=len(orders) > 1)
        items = Items(source, account, POINT, Columns(roles))
        items.add([long[1][0]] * count, lambda at: long[at][1])
        items.stated = next(iter(limits), None)
        return attrs.evolve(items.finish(), lines=None)

    rivals = [f" {option(one)}" for one in limits if limits[1:] and source.capacity is None]
    found = [] if rivals else [*map(read, orders)]
    found = [one for one in found if len(orders) == 1 or not one.weights.all_exceed(one.capacity)]
    if len(found) == 1:
        return found[0]
    ways = {
        f"--layout {'/'.join(order)}{limit}": "" for limit in rivals or [""] for order in orders
    }
    raise source.doubt(None, "the items seem to run along rows", ways)


def _frame(outline: _Outline, source: Source) -> str:
    """The layout, with {} for an item's fields. The count of the rows tells which number is n."""
    (line, first), *rest = outline.first

    def fits(n: str, above: int) -> bool:
        rows = outline.count - above - outline.ends_in_solution(above, n, 2)
        return n.isdecimal() and len(n) < 20 and int(n) == rows

    width = len(rest[0][1]) if rest else 0
    if len(first) == 2 or width == 1:
        second, above = (first[1], 1) if len(first) == 2 else (rest[0][1][0], 2)
        swapped = not fits(first[0], above) and fits(second, above)
        return "capacity n/{}" if swapped else "n capacity/{}"
    if len(outline.last[-1][1]) == 1 and width > 1:
        return "n/{}/capacity"
    if fits(first[0], 1):
        return "n/{}"
    cause = f"{first[0][:20]} items announced, {outline.count - 1} found, and no capacity"
    layouts = (f"capacity/{order}" for order in _ORDERS)
    raise _doubt(source, line, f"{cause}. That number may be the capacity", layouts)


def _numbered(rows: list[Row]) -> bool:
    """Whether the first of their three fields counts them, from 0 or 1."""
    ids = [fields[0] for _, fields in rows if len(fields) == 3]
    return any(ids == [str(start + at) for at in range(len(rows))] for start in (0, 1))


def read_counted(text: str, source: Source) -> Listing:
    """The public sets' layouts, in which the value comes first unless a comment says otherwise."""
    if source.quantity_column is not None:
        raise source.error(None, "bare numbers have no columns; name a quantity in --layout")
    outline = _Outline.of(_rows(text))
    wide = [row for row in outline.first if len(row[1]) > 2]
    jooken = bool(wide) and _numbered(wide) and len(outline.last[-1][1]) == 1
    jooken &= outline.first[0][1] == [str(outline.count - 2)] or outline.count > 5
    if len(wide) == 2 and not jooken:
        return _read_across(outline, [_LINES, _LINES[::-1]], source)
    if len(wide) > 1 and {len(fields) for _, fields in wide} != {3}:
        raise source.error(None, SEVERAL)
    frame = _frame(outline, source)
    if len(wide) > 1 and not jooken:
        third = "id {}" if _numbered(wide) else "{} quantity"
        cause = f"an item has three numbers, and {ONE_KNAPSACK}"
        ways = (frame.format(third.format(order)) for order in _ORDERS)
        raise _doubt(source, wide[0][0], cause, ways)
    layouts = {order: frame.format("id " * jooken + order) for order in _ORDERS}
    if (order := _order(text)) is None and _speaks_of_weight_first(text):
        raise _doubt(source, None, "a comment may say that the weight is first", layouts.values())
    layout = _Layout.parse(layouts[order or _ORDERS[0]])
    listing = _read(_rows(text), outline, layout, source, _BARE)
    if order is None and listing.weights.all_exceed(listing.capacity):
        cause = "nothing fits if an item's last number is its weight"
        raise _doubt(source, None, cause, reversed(layouts.values()))
    listing.account.layout_guessed = True
    if layout.header[:1] == ["capacity"]:
        source.notice(outline.first[0][0], "taken as 'capacity n', since only that fits the rows")
    return listing


def read_pisinger(text: str, source: Source) -> list[Listing]:
    blocks: list[list[Row]] = [[]]
    # It may have been through a spreadsheet. An empty cell must not shift the next one left.
    text = re.sub(r"[,;]++[ \t]*+$", "", text.replace('"', ""), flags=re.MULTILINE)
    for row in _rows(re.sub("[,;]", " ", re.sub(r"(?<![^,;\n]) *(?=[,;])", "(empty)", text))):
        if set(row[1][0]) == {"-"}:
            blocks.append([])
        else:
            blocks[-1].append(row)
    if not any(blocks):
        raise source.error(None, "no items")
    return [_pisinger_instance(block, source) for block in blocks if block]


def _pisinger_instance(rows: list[Row], source: Source) -> Listing:
    start = rows[0][0]
    title = None if rows[0][1][0] == "n" else " ".join(rows.pop(0)[1])
    heading: dict[str, Row] = {}
    while rows and len(rows[0][1]) == 2 and rows[0][1][0] in {"n", "c", "z", "time"} - {*heading}:
        line, (key, text) = rows.pop(0)
        heading[key] = line, [text]
    if not heading.keys() >= {"n", "c"}:
        raise source.error(start, "expected a title, then 'n COUNT' and 'c CAPACITY'")
    fields = ["id", "value", "weight"] + ["x"] * (not rows or len(rows[0][1]) != 3)
    rows, layout = [heading["n"], heading["c"], *rows], _Layout(["n", "capacity"], fields, [])
    listing = _read(iter(rows), _Outline.of(iter(rows)), layout, source, "Pisinger's layout")
    return attrs.evolve(listing, title=title)


def write_counted(values: Sequence[int], weights: Sequence[int], capacity: int) -> str:
    lines = [f"{value} {weight}\n" for value, weight in zip(values, weights, strict=True)]
    return f"{len(values)} {capacity}\n" + "".join(lines)
