"""Hints for the mistakes that newcomers make."""

from __future__ import annotations

from typing import NoReturn

from trio import lowlevel


def require_trio(what: str) -> None:
    if not lowlevel.in_trio_task():
        raise RuntimeError(
            f"{what} needs trio, and cannot be awaited under asyncio or straight from a notebook"
            " cell. Put it in an async def main() and call csplink.run(main); from asyncio, await"
            " asyncio.to_thread(csplink.run, main); in Jupyter, first run %autoawait trio"
        ) from None


def hint_at(kind: type, names: str, hint: str) -> None:
    """Make each of *names* an attribute that is missing with *hint*, in which {} is the name.

    A ``__getattr__`` would slow down every other attribute.
    """
    for name in names.split():

        def missing(self: object, name: str = name) -> NoReturn:
            raise AttributeError(f"{self} has no {name}; {hint.format(name)}", name="", obj=None)

        setattr(kind, name, property(missing))
