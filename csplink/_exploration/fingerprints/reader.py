"""The names that the rest of the checker uses."""

from .library import Library, Restart
from .traversal import AGAIN, NAMED, VARIABLE, Held, Traversal, bits

__all__ = ["AGAIN", "NAMED", "VARIABLE", "Held", "Library", "Restart", "Traversal", "bits"]
