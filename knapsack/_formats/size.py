"""Getting a file's bytes, after making sure in little memory that it is within the limits."""

import os
import re
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from .._problem.numbers import MOST_ITEMS
from .listing import Source

MOST_BYTES = 1 << 30
_CHUNK = 1 << 22
_BRACKETS = bytes.maketrans(b"]{}", b"[[[")


def _chunks(stream: IO[bytes], start: int) -> Iterator[bytes]:
    """Each ends with a line, unless that is very long."""
    stream.seek(start)
    while chunk := stream.read(_CHUNK):
        yield chunk + stream.readline(_CHUNK)


def _json_items(chunks: Iterator[bytes]) -> int:
    """About as many as it has objects, or as its longest list of plain things has."""
    objects = run = longest = 0
    for chunk in chunks:
        objects += chunk.count(b"{")
        plain = chunk.translate(_BRACKETS)
        longest = max(longest, run + plain.partition(b"[")[0].count(b",") + 1)
        run = plain.rpartition(b"[")[2].count(b",") + run * (b"[" not in plain)
    return max(objects - 1, longest)


def _rows(stream: IO[bytes], start: int) -> int:
    """The lines that are not empty, less the first; or just some number within the limit."""
    if re.match(rb"(\xef\xbb\xbf)?\s*[\[{]", next(_chunks(stream, start), b"")):
        return _json_items(_chunks(stream, start))
    ends = (chunk.count(b"\n") or chunk.count(b"\r") for chunk in _chunks(stream, start))
    if sum(ends) < MOST_ITEMS:
        return 0
    filled = (chunk.translate(None, b"\0 \t").split() for chunk in _chunks(stream, start))
    return sum(map(len, filled)) - 1  # without the zeros, this holds of UTF-16 too


def contents(file: str, source: Source) -> bytes:
    """Of a file, or with "-" of standard input."""
    if file != "-" and os.path.isdir(file):  # Windows would say that permission is denied
        raise source.error(None, "Is a directory")
    try:
        with ExitStack() as stack:
            path = 0 if file == "-" else file
            stream: IO[bytes] = stack.enter_context(open(path, "rb", closefd=path != 0))
            if not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):  # a pipe can be read only once
                pipe = stream
                stream = stack.enter_context(tempfile.SpooledTemporaryFile(16 * _CHUNK))
                while stream.tell() <= MOST_BYTES and (chunk := pipe.read(_CHUNK)):
                    stream.write(chunk)
                stream.seek(0)
            start = stream.tell()
            size = stream.seek(0, os.SEEK_END) - start
            if size > MOST_BYTES:
                raise source.error(None, "the file is larger than 1 GB, which is the limit")
            if size > 2 * MOST_ITEMS and _rows(stream, start) > MOST_ITEMS:
                raise source.error(None, f"the file has more than {MOST_ITEMS:,} rows, the limit")
            stream.seek(start)
            return stream.read()
    except OSError as error:
        raise source.error(None, error.strerror or str(error)) from None
