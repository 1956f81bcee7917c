"""``knapsack solve``."""

import csv
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TextIO

from .._formats import answers
from .._formats.listing import Listing, Source
from .._formats.reading import read
from .._formats.size import contents
from .._problem.errors import InputError
from .._problem.numbers import computed
from .._solver.api import solve_with
from .._solver.options import Options
from .._solver.result import Result
from .._solver.tracing import recording
from . import terminal

_EXIT = {"interrupted": 130, "failed": 1}


def _refuse_to_overwrite(file: str, *outputs: Path | None) -> None:
    read_from = os.stat(0 if file == "-" else file)
    for output in outputs:
        if output and output.is_file() and os.path.samestat(output.stat(), read_from):
            raise InputError(f"{output} is the input, and would be overwritten")


@contextmanager
def _csv_stream(path: Path | None) -> Iterator[TextIO | None]:
    if path is None or str(path) == "-":
        yield None if path is None else sys.stdout
        return
    try:  # the byte-order mark tells Excel that it is UTF-8
        stream = path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    with stream:
        yield stream


def _make_room_for_names(listings: Sequence[Listing]) -> None:
    """CSV is data, so where the locale's encoding would spoil a name it is written as UTF-8."""
    try:
        for listing in listings:
            "".join([listing.title or "", *(listing.names or ())]).encode(sys.stdout.encoding)
    except UnicodeError:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")


def _solve(listing: Listing, options: Options) -> Result:
    values, weights = (
        numbers.column().as_computed() for numbers in (listing.values, listing.weights)
    )
    quantities = None if listing.quantities is None else listing.quantities.column()
    capacity = computed(Fraction(listing.capacity)) or listing.capacity
    with terminal.live_progress() as show:
        return solve_with(values, weights, capacity, options, show, quantities)


def run(
    file: str,
    source: Source,
    options: Options,
    as_json: bool,
    csv_path: Path | None,
    trace: Path | None,
) -> int:
    """Solve each instance in the file, and return the exit status."""
    if as_json and str(csv_path) == "-":
        raise InputError("--json and --csv - would both write to standard output")
    listings = read(contents(file, source), source)
    _refuse_to_overwrite(file, csv_path, trace)
    if str(csv_path) == "-":
        _make_room_for_names(listings)
    with recording(trace), _csv_stream(csv_path) as stream:
        for number, listing in enumerate(listings, 1):
            where = source.name if listing.title is None else f"{source.name}, {listing.title}"
            for line in answers.account_lines(listing):
                terminal.tell("read", f"{where}: {line}")
            try:
                result = _solve(listing, options)
            except InputError as error:
                raise source.error(None, str(error)) from None
            if stream is not None:
                rows = answers.as_csv_rows(result, listing, number, len(listings) > 1)
                if stream.isatty():
                    rows = ([terminal.plain(cell) for cell in row] for row in rows)
                csv.writer(stream).writerows(rows)
            if as_json:
                print(answers.as_json(result, listing))
            elif stream is not sys.stdout:
                print(end="\n" * (number > 1))
                terminal.print_result(result, listing)
            sys.stdout.flush()
            if result.error is not None:
                terminal.tell("error", result.error)
            if result.status in _EXIT:
                return _EXIT[result.status]
    return 0
