"""Telling which kind of file this is."""

import re

from .._problem.errors import ONE_KNAPSACK
from . import benchmark, capacity, delimited, jsonfile, workbook
from .decoding import decode
from .listing import Listing, Source
from .numerals import POINT

_MINIZINC = re.compile(r"^[ \t]*[A-Za-z]\w*\s*=\s*(?:array\dd\s*\(|\[)[^;=]*(?:;|\Z)", re.MULTILINE)


def read(data: bytes, source: Source) -> list[Listing]:
    """Return the instances in a file.

    Raises:
        InputError: naming the file, the line, the cause, and any option that settles it.
    """
    capacity.from_option(source, POINT)  # so that a mistake in it shows before a long read
    if data.startswith(b"PK\x03\x04"):
        return workbook.read_workbook(data, source)
    text, encoding = decode(data, source)
    del data
    listings = _read_text(text, source)
    for listing in listings:
        listing.account.encoding = encoding
    return listings


def _read_text(text: str, source: Source) -> list[Listing]:
    if text.lstrip(" \n")[:3] == "```":  # it was copied from a page or a chat
        text = re.sub(r"(?m)^ *```\w*[ ,;\t]*$", "", text)
    if not text or text.isspace():
        raise source.error(None, "the file is empty")
    if source.layout is None and jsonfile.START.match(text):
        return jsonfile.read_json(text, source)
    if source.sheet is not None:
        raise source.error(None, "--sheet is for workbooks and JSON, and this is other text")
    if source.layout is not None:
        return [benchmark.read_layout(text, source)]
    if _MINIZINC.search(text[:5000]) and ";" in text:
        cause = f"this seems to be MiniZinc data, which is not read; {ONE_KNAPSACK}"
        raise source.error(None, f"{cause}, from a list with a row for each item")
    if source.value_column is None and source.weight_column is None:
        if benchmark.PISINGER.match(text[:2000]):
            return benchmark.read_pisinger(text, source)
        if benchmark.is_counted(text):
            return [benchmark.read_counted(text, source)]
    return [delimited.read_delimited(text, source)]
