"""PLACED PAR over processors that share no memory.

A *site* is one party to a PLACED PAR: the caller, which is the `host`, or a `worker` that runs one
processor. `wiring` decides where each channel lives, and the sites then speak the protocol of
`_links` and `notices`, over one of the `backends`. The host looks for deadlock with `quiescence`,
and at the end has its channels back by `restoring`. docs/architecture.md has a glossary.
"""

from .._core.marks import Role, declare

declare(__name__, Role.MACHINERY | Role.PLACING)
