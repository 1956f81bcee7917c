"""What a person sees. Users' text reaches the terminal through `plain` only."""

import errno
import io
import os
import stat
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction

from .._formats.answers import extra_columns, numeral
from .._formats.listing import Listing
from .._solver.result import Result
from .._solver.supervisor import Snapshot

_LISTED = 50  # items, before the list is cut short


def prepare_streams() -> None:
    """No character is an error, and on Windows a pipe or file gets the same bytes as elsewhere.

    Left alone, it would get a code page that lacks most characters, and a CSV row two returns.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if sys.platform == "win32" and not stream.isatty():
                encoding = stream.encoding if os.environ.get("PYTHONIOENCODING") else "utf-8"
                stream.reconfigure(encoding=encoding, newline="\n")
            stream.reconfigure(errors="backslashreplace")


def is_closed_pipe(error: Exception) -> bool:
    """Typer knows EPIPE, but on Windows a write that nobody will read fails with a bare EINVAL."""
    if sys.platform == "win32" and isinstance(error, OSError):
        bare = (error.errno, error.winerror, error.filename) == (errno.EINVAL, None, None)
        return bare and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return False


def plain(text: str) -> str:
    """Spell out whatever could move the cursor, set colours or reorder the line."""
    risky = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1]
        if unicodedata.category(c) in risky
        or "\u202a" <= c <= "\u202e"
        or "\u2066" <= c <= "\u2069"
        else c
        for c in text
    )


def tell(kind: str, message: object) -> None:
    """On one line, but for the options that a refusal offers."""
    text = "\n  --".join(map(plain, str(message).split("\n  --")))
    print(f"knapsack: {kind}: {text}", file=sys.stderr, flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = -1) -> None:
    """Columns are set to the right, except for column *left*."""
    from rich.cells import cell_len

    lines = [[plain(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [
            cell + gap if at == left else gap + cell
            for at, (cell, gap) in enumerate(zip(line, gaps, strict=True))
        ]
        print("  " + "  ".join(cells).rstrip())


def _gap(value: object, bound: object) -> str:
    low, high = Fraction(str(value)), Fraction(str(bound))
    return f"{float(100 * (high - low) / high) if high else 0:.3g}%"


def print_processors(result: Result) -> None:
    rows = (
        (f"T{number}", f"{p.nodes:,}", f"{p.messages:,}")
        for number, p in enumerate(result.processors)
    )
    print_table(("processor", "nodes", "messages"), rows)


def print_result(result: Result, listing: Listing) -> None:
    if listing.title is not None:
        print(plain(listing.title))
    print(f"status    {result.status}")
    print(f"value     {numeral(result.value)}")
    if result.status != "optimal":
        print(f"bound     {numeral(result.bound)} (gap {_gap(result.value, result.bound)})")
    unit = plain(listing.account.units.get("weight", ""))
    print(f"weight    {numeral(result.weight)} of {numeral(listing.capacity)} {unit}".rstrip())
    print(
        f"time      {result.seconds:.3f} s{' simulated' * result.simulated}, {result.nodes:,} nodes"
    )
    print(
        f"selected  {len(result.selected):,} of {len(listing.values):,} items, by position from 0"
    )
    shown, extra = result.selected[:_LISTED], extra_columns(result, listing)
    if (listing.names is not None or extra) and shown:
        columns = {"position": list(map(str, shown))}
        if listing.names is not None:
            columns["name"] = [listing.names[j] for j in shown]
        columns["value"] = [numeral(listing.values[j]) for j in shown]
        columns["weight"] = [numeral(listing.weights[j]) for j in shown]
        columns |= {name: list(map(str, column[:_LISTED])) for name, column in extra.items()}
        rows = zip(*columns.values(), strict=True)
        print_table(list(columns), rows, left=1 if "name" in columns else -1)
    elif shown:
        print("  " + " ".join(map(str, shown)))
    if len(result.selected) > _LISTED:
        print(f"  and {len(result.selected) - _LISTED:,} more; --json and --csv give them all")
    if len(result.processors) > 1:
        print_processors(result)


@contextmanager
def live_progress() -> Iterator[Callable[[Snapshot], None] | None]:
    """One line on standard error that is rewritten as a solve goes on, if that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    live = Live(
        console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    )

    def show(now: Snapshot) -> None:
        live.start()
        line = (
            f"{now.seconds:.0f} s  best {numeral(now.value)}  bound {numeral(now.bound)}"
            f"  gap {_gap(now.value, now.bound)}  {now.nodes / now.seconds:,.0f} nodes/s"
        )
        live.update(Text(line), refresh=True)

    try:
        yield show
    finally:
        live.stop()
