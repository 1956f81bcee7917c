"""Excel and OpenDocument workbooks. Each sheet with a table of items is an instance."""

import io
import warnings
import zipfile
from itertools import islice

import attrs

from .._problem.errors import InputError
from .._problem.numbers import MOST_ITEMS
from . import capacity, sheets
from .decoding import LOCKED
from .grid import best_header, is_data
from .listing import Account, Hidden, Listing, Rows, Source, as_shown, quoted
from .sheets import Sheet
from .size import MOST_BYTES
from .table import TITLE_ROWS, Dialect, read_table

_EXTRA = 'pip install ".[workbooks]" in the csplink checkout, or save the item list as CSV'


def _sheets(data: bytes, source: Source) -> list[Sheet]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names, manifest = archive.namelist(), "META-INF/manifest.xml"
    if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
        raise source.error(None, "unpacked, the file is larger than 1 GB, which is the limit")
    if manifest in names and b"encryption-data" in archive.read(manifest):
        raise source.error(None, LOCKED)
    ods = "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
    if not ods and "xl/workbook.xml" not in names:
        raise source.error(None, "this is a zip archive, not text; save the item list as CSV")
    try:
        return sheets.open_document(data) if ods else sheets.excel(data, archive)
    except ImportError:
        raise source.error(None, f"this is a workbook; to read it, {_EXTRA}") from None


def _asked_for(every: list[Sheet], source: Source) -> list[Sheet]:
    """A hidden one is read only by its name."""
    shown = [sheet for sheet in every if not sheet.hidden]
    if source.sheet is None:
        return shown
    named = [sheet for sheet in every if sheet.name.casefold() == source.sheet.casefold()]
    named += [sheet for number, sheet in enumerate(shown, 1) if str(number) == source.sheet]
    if not named:
        among = ", ".join(quoted(sheet.name) for sheet in shown)
        raise source.error(None, f"--sheet {quoted(source.sheet)} is not among {among}")
    return named[:1]


def _filled(sheet: Sheet, hidden: Hidden) -> Rows:
    return (row for row in sheet.rows(hidden) if any(map(str.strip, row[1])))


def _read(data: bytes, source: Source) -> list[Listing]:
    every, found, stated = _sheets(data, source), [], []
    for sheet in (wanted := _asked_for(every, source)):
        here = attrs.evolve(source, name=f"{source.name}, sheet {quoted(sheet.name)}", place="row")
        first = list(islice(_filled(sheet, hidden := Hidden()), TITLE_ROWS))
        if best := best_header(first, source):
            found.append((sheet, best, here))
        for row in first if best is None or best.named < 2 else ():
            skipped = row[0] in hidden.rows and source.hidden_rows == "skip"
            for one in () if skipped else capacity.amounts_in(row, here):
                origin = f"sheet {sheet.name!r}, row {row[0]}"
                if one.limit or not is_data(row[1]):
                    stated.append(attrs.evolve(one, line=None, origin=origin))
    if not found:
        raise source.error(None, "no items; expected a header with a value and a weight column")
    chosen = [one for one in found if one[1].named == 2] or [max(found, key=lambda o: o[1].named)]
    if others := [s.name for s in wanted if s not in [one[0] for one in chosen]]:
        source.notice(None, f"no items were taken from the sheets {', '.join(map(quoted, others))}")
    listings, unseen = [], [s.name for s in every if s.hidden and source.sheet is None]
    for sheet, best, here in chosen:
        account = Account(f"sheet {sheet.name!r}", hidden_sheets_left_out=unseen)
        dialect = Dialect(account, hidden=Hidden())
        try:
            listing = read_table(_filled(sheet, dialect.hidden), best, dialect, here, stated)
        except InputError as error:
            hint = " (--sheet reads just one)" * (len(chosen) > 1)
            raise InputError(str(error).replace(here.name, here.name + hint, 1)) from None
        names = listing.names and list(map(as_shown, listing.names))
        title = sheet.name if len(chosen) > 1 else None
        listings.append(attrs.evolve(listing, names=names, title=title))
    return listings


def read_workbook(data: bytes, source: Source) -> list[Listing]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that we have no use for
            return _read(data, source)
    except (InputError, MemoryError):
        raise
    except sheets.TooManyRows:
        raise source.error(None, f"a sheet has more than {MOST_ITEMS:,} rows, the limit") from None
    except Exception as error:  # the libraries raise all sorts
        cause = f"this workbook or zip archive is damaged ({error}); save the item list as CSV"
        raise source.error(None, cause) from None
