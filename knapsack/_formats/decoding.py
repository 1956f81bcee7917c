"""From a file's bytes to its text."""

import re
from collections.abc import Iterator

from .listing import Source

LOCKED = "this workbook has a password; save a copy without one"
_END_OF_FILE = "\x1a"  # DOS programs end a file with it


def _encoding(data: bytes, source: Source) -> str:
    import chardet

    # A list has too few letters to tell today's code pages from those of DOS and old Macs.
    found = chardet.detect(
        data.removesuffix(_END_OF_FILE.encode()),
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        max_bytes=len(data) + 1,
        prefer_superset=True,
        compat_names=False,
    )
    if (encoding := found["encoding"]) is None:
        cause = f"this is a binary file ({found['mime_type']}), not text"
        raise source.error(None, f"{cause}; save the item list as CSV or .xlsx")
    if not (encoding.startswith("utf") or data.isascii()):
        source.notice(None, f"read as {encoding}; if names or units look wrong, use --encoding")
    return encoding


def decode(data: bytes, source: Source) -> tuple[str, str]:
    """Return the text, with every kind of line ending as a newline, and its encoding."""
    if data.startswith(b"\xd0\xcf") and "EncryptedPackage".encode("utf-16-le") in data:
        raise source.error(None, LOCKED)
    encoding = source.encoding or _encoding(data, source)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "ignore").count("\n") + 1
        raise source.error(line, f"this is not {encoding}; give the right --encoding") from None
    except (LookupError, ValueError):
        raise source.error(None, f"--encoding {encoding} is not a text encoding") from None
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE)
    if "\r" in text:
        text = text.replace("\r\r\n", "\r\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\u2028", "\n").replace("\x85", "\n"), encoding


def lines_of(text: str) -> Iterator[str]:
    """One at a time, with their ends, since all the lines of a large file take much memory."""
    return map(re.Match.group, re.finditer(r".*\n|.+", text))
