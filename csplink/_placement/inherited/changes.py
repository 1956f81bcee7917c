"""Processors that run on one MPI rank at once share its directory, streams, loggers and so on.

So one that starts beside another sets only what the caller has changed between the two.
The rest stays as the running one has it.
"""

from typing import Any

#: The latest settings of each class. The backend clears it when no processor is running.
IN_FORCE: dict[type, Any] = {}


class Changes:
    """Puts *settings* in force, and tells which of them have to be applied."""

    def __init__(self, settings: Any) -> None:
        self._old, self._new = IN_FORCE.get(type(settings)), settings
        self.alone = self._old is None
        IN_FORCE[type(settings)] = settings

    def __call__(self, field: str, key: str | None = None) -> bool:
        if self.alone:
            return True
        old, new = getattr(self._old, field), getattr(self._new, field)
        return bool(old != new if key is None else old.get(key, ...) != new.get(key, ...))
