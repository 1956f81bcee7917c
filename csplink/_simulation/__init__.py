"""Running an unchanged network in virtual time, with every choice under control."""

from .._core.marks import Role, declare

declare(__name__, Role.MACHINERY)
