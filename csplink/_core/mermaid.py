"""Users' text in a Mermaid diagram, and diagrams that Mermaid will agree to draw."""

import re
from bisect import bisect_left
from collections.abc import Callable

MAX_TEXT = 50_000  # Mermaid's default maxTextSize, in UTF-16 code units
MAX_EDGES = 500  # its default maxEdges, for flowcharts
_MAX_LABEL = 1_000  # characters, so that one arrow with all its labels always fits


def escaped(text: str) -> str:
    """Write everything that Mermaid or HTML could act on as a character code."""
    if len(text) > _MAX_LABEL:
        text = f"{text[:_MAX_LABEL]}... ({len(text) - _MAX_LABEL:,} more characters)"
    coded = "".join(c if c.isalnum() or c in " .,=-+/()" else f"#{ord(c)};" for c in text)
    return re.sub(r"(?i)(?<=direction) ", "#32;", coded) or " "  # a keyword even inside quotes


def fitted(draw: Callable[[int], str], most: int) -> str:
    """The fullest diagram that is short enough. ``draw(n)`` shows the last *n* of its parts."""

    def too_long(text: str) -> bool:
        return len(text.encode("utf-16-le")) > 2 * MAX_TEXT

    most = min(most, MAX_TEXT // 10)  # no part takes fewer than ten characters
    if not too_long(whole := draw(most)):
        return whole
    return draw(bisect_left(range(1, most), True, key=lambda kept: too_long(draw(kept))))


def left_out(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)} left out"
