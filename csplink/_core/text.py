"""Users' values and names, as text that is safe to show."""

import reprlib
from collections.abc import Sequence


class _Brief(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxstring = self.maxother = 100

    def repr1(self, x: object, level: int) -> str:
        try:
            return super().repr1(x, level)
        except Exception:
            return f"<{type(x).__name__} that cannot be shown>"

    def repr_int(self, x: int, level: int) -> str:
        repr(x)  # raises if it has too many digits, where reprlib would give its address
        return super().repr_int(x, level)

    def repr_instance(self, x: object, level: int) -> str:
        if type(x).__repr__ is object.__repr__:  # an address would differ from run to run
            return f"<{type(x).__name__}>"
        text = repr(x)
        return text if len(text) <= self.maxother else f"{text[:48]}...{text[-49:]}"


brief = _Brief().repr


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def first_few(things: Sequence[object], most: int, between: str = ", ") -> str:
    more = len(things) - most
    return between.join(map(str, things[:most])) + f" and {more:,} more" * (more > 0)


def add_note(error: BaseException, note: str) -> None:
    """`BaseException.add_note`, which a frozen exception would refuse."""
    vars(error)["__notes__"] = [*getattr(error, "__notes__", ()), note]
