"""Claims that something good happens. Only `explore` acts on them."""

from collections.abc import Hashable

from .hooks import Effect, announce


class eventually:
    """``with eventually(label):`` claims that a process which enters the block leaves it.

    It may leave by any way, an error or a cancellation included. `explore` raises `Livelock` or
    `Deadlock` if it can stay inside in a fair run, and its report gives the *label*. Elsewhere the
    block does nothing.

    Attributes:
        label: What a report calls the block.

    Raises:
        TypeError: if it is given a condition in place of a label.
    """

    __slots__ = ("label",)

    def __init__(self, label: object = None) -> None:
        if callable(label) or type(label) is bool:
            raise TypeError(
                f"eventually takes a label, not the condition {label!r}; write"
                " `with eventually('label'):` round the code that waits for it"
            )
        self.label = label

    def __enter__(self) -> None:
        announce(Effect.ENTER, self)

    def __exit__(self, *exc_info: object) -> None:
        announce(Effect.LEAVE, self)


def reached(label: Hashable) -> None:
    """Mark that a run has come here, for `Exploration.reached`. Elsewhere it does nothing."""
    announce(Effect.REACH, label)
