"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress

from .headings import WORDS
from .listing import Source

LOCKED = "this workbook has a password; save a copy without one"
_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook",
    b"%PDF-": "a PDF file",
    b"\x1f\x8b": "a gzip archive",
}
_MARKS = {  # UTF-32's comes first, because it begins like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp932", "gb18030", "cp949", "big5", *(f"cp125{digit}" for digit in range(8))]
_CONTROLS = re.compile("[\x00-\x06\x0e-\x19\x1c-\x1f]")

_KANA = re.compile("[\u3041-\u30ff]")
_IDEOGRAPHS = re.compile("(?<![A-Za-z])[\u4e00-\u9fff]{2}")
_NOT_JAPANESE = re.compile("[\ue000-\uf8ff]|[A-Za-z][\uff61-\uff9f]|[\uff61-\uff9f][a-z]")
# Text in another script, read as Western, has long runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|[A-Za-z][³¹¿¯¥£¾¼][a-z]")

# A word, capitalised at most, in which a vowel comes soon enough.
_RUSSIAN = re.compile("(?!.*[бвгджзклмнпрстфхцчшщ]{5})[А-ЯЁ]?[а-яё]*")  # noqa: RUF001


def _guess(data: bytes) -> str | None:
    """Item lists are too short for statistics alone, so the commonest cases come first."""
    with suppress(UnicodeError):
        text = data.decode("cp932")
        wide_kana = _KANA.search(text)
        kanji = _IDEOGRAPHS.search(text) and re.search(rb"[\x81-\x9f]", data)
        if (wide_kana or kanji) and not _NOT_JAPANESE.search(text):
            return "cp932"
    with suppress(UnicodeError):
        if not _NOT_WESTERN.search(data.decode("cp1252")):
            return "cp1252"
    with suppress(UnicodeError):
        words = re.findall(r"[^\x00-\x7f]+", data.decode("cp1251"))
        if all(_RUSSIAN.fullmatch(word) for word in words):
            return "cp1251"

    import charset_normalizer

    match = charset_normalizer.from_bytes(data, cp_isolation=_CODE_PAGES).best()
    return None if match is None else match.encoding


def _headings_in(data: bytes, page: str) -> int:
    words = re.findall(r"[^\W\d_]+", data[:5000].decode(page, "replace").casefold())
    return sum(not word.isascii() for word in WORDS.intersection(words))


def _encoding(data: bytes, source: Source) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    for encoding, high, low in (("le", start[1::2], start[::2]), ("be", start[::2], start[1::2])):
        if high.count(0) > len(high) / 3 and low.count(0) < len(low) / 20:
            return f"utf-16-{encoding}"
    with suppress(UnicodeError):
        if data.isascii() or data.decode():
            return "utf-8"
    as_utf8 = data.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", as_utf8))
    if 4 * strays <= len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        return "utf-8"  # if there are a few stray bytes, the error will say where
    if _CONTROLS.search(data.decode("latin-1")):
        return "latin-1"  # it is binary, and will be told so
    # The page in which most words are headings that we know; among equals, the likeliest.
    pages = [_guess(data), "cp1252", *_CODE_PAGES]
    if not (guess := max(pages, key=lambda page: _headings_in(data, page) if page else 0)):
        raise source.error(None, "cannot tell its encoding; give one with --encoding")
    source.notice(None, f"read as {guess}; if the names look wrong, use --encoding")
    return guess


def decode(data: bytes, source: Source) -> str:
    """Return the text, with every kind of line ending as a newline."""
    if data.startswith(b"\xd0\xcf") and "EncryptedPackage".encode("utf-16-le") in data:
        raise source.error(None, LOCKED)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise source.error(None, f"this is {kind}, not text; save the item list as CSV")
    encoding = source.encoding or _encoding(data, source)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "ignore").count("\n") + 1
        raise source.error(line, f"this is not {encoding}; give the right --encoding") from None
    except (LookupError, ValueError):
        raise source.error(None, f"--encoding {encoding} is not a text encoding") from None
    if _CONTROLS.search(text):
        raise source.error(None, "this is a binary file, not text; save the item list as CSV")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\r\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\u2028", "\n").replace("\x85", "\n")


def lines_of(text: str) -> Iterator[str]:
    """One at a time, with their ends, since all the lines of a large file take much memory."""
    return map(re.Match.group, re.finditer(r".*\n|.+", text))
