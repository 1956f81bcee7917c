"""Writing the messages on the links to a file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import csplink

from .._problem.errors import InputError


@contextmanager
def recording(path: str | os.PathLike[str] | None) -> Iterator[None]:
    """A Mermaid sequence diagram if *path* ends in .mmd or .md, or else Chrome's JSON."""
    if path is None:
        yield
        return
    file = Path(path)
    try:
        file.open("a").close()  # find out now, and not after the solve
    except OSError as error:
        raise InputError(f"cannot write the trace to {file}: {error.strerror}") from None
    with csplink.Trace(lambda m: m.sender.processor != m.receiver.processor) as trace:
        yield
    if file.suffix not in (".mmd", ".md"):
        text = trace.to_chrome()
    elif file.suffix == ".md":
        text = f"```mermaid\n{trace.to_mermaid_sequence(by_processor=True)}```\n"
    else:
        text = trace.to_mermaid_sequence(by_processor=True)
    file.write_text(text, encoding="utf-8", newline="\n")
