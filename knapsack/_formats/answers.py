"""An answer as JSON or CSV, and the account of what was read."""

import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import attrs

from .._solver.result import Result
from .listing import ALONG_ROWS, Listing, listed, quoted


def numeral(number: object) -> str:
    """All of its digits, with no exponent."""
    return format(number, "f") if isinstance(number, Decimal) else str(number)


def as_json(result: Result, listing: Listing) -> str:
    fields = attrs.asdict(result, recurse=False)
    fields["processors"] = list(map(attrs.asdict, result.processors))
    fields["capacity"] = listing.capacity
    fields["read"] = attrs.asdict(listing.account)
    if listing.lines is not None:
        fields["lines"] = [listing.lines[position] for position in result.selected]
    if listing.names is not None:
        fields["names"] = [listing.names[position] for position in result.selected]
    if listing.title is not None:
        fields["instance"] = listing.title
    texts = (numeral(x) if isinstance(x, Decimal) else json.dumps(x) for x in fields.values())
    return "{" + ", ".join(map('"{}": {}'.format, fields, texts)) + "}"


def _as_text(cell: str) -> str:
    """A spreadsheet takes a cell that begins with an apostrophe as text, not a formula."""
    return "'" + cell if re.match(r"[\t\r]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]", cell) else cell


def extra_columns(result: Result, listing: Listing) -> dict[str, Sequence[int]]:
    """For each chosen item: how many, and its line if rows were left out among the items."""
    extra: dict[str, Sequence[int]] = {} if listing.quantities is None else {"count": result.counts}
    if lines := listing.lines:
        gaps = (row["line"] for row in listing.account.rows_left_out)
        if any(lines[0] < gap < lines[-1] for gap in gaps):
            extra["line"] = [lines[position] for position in result.selected]
    return extra


def as_csv_rows(result: Result, listing: Listing, number: int, more: bool) -> Iterator[list[str]]:
    """With the header for the first instance. If there are *more*, all have the same columns."""
    extra = extra_columns(result, listing)
    if more:
        extra.pop("line", None)
    if number == 1:
        yield ["instance", "position", "name", "value", "weight", *extra]
    for at, position in enumerate(result.selected):
        yield [
            _as_text(listing.title or str(number)),
            str(position),
            _as_text(listing.names[position] if listing.names else ""),
            numeral(listing.values[position]),
            numeral(listing.weights[position]),
            *(str(column[at]) for column in extra.values()),
        ]


def account_lines(listing: Listing) -> list[str]:
    account, units = listing.account, listing.account.units
    parts = [f"{role} {quoted(heading)}" for role, heading in account.columns.items()]
    if account.layout is not None:
        hint = " (if not, use --layout)" * account.layout_guessed
        parts = [f"laid out as {account.layout!r}{hint}"]
    parts += [f"{role}s in {unit}" for role, unit in units.items()]
    unit = f" {units['weight']}" if "weight" in units else ""
    count = f"{account.items:,} item{'s' * (account.items != 1)} from {account.format}"
    limit = f"capacity {numeral(listing.capacity)}{unit} from {account.capacity_from}"
    first = f"{count}, {', '.join(parts)}; {limit}"
    place = {"sheet": "row", "JSON": "item"}.get(account.format.split()[0], "line")
    place = "column" if account.format.endswith(ALONG_ROWS) else place
    rows = [f"{place} {row['line']} as {row['as']}" for row in account.rows_left_out]
    columns = [f"the numbers in {quoted(heading)}" for heading in account.columns_left_out]
    sheets = [f"the hidden sheet {quoted(name)}" for name in account.hidden_sheets_left_out]
    left = "; ".join(listed(things) for things in (rows, columns, sheets) if things)
    return [first, *([f"left out {left}"] if left else [])]
