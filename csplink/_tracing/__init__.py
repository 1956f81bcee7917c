"""Recording who sent what to whom, and drawing it."""

from .._core.marks import Role, declare

declare(__name__, Role.MACHINERY)
