"""Why a network does not move.

`watchdog` decides that nothing can, with `outside`'s help. `snapshot` notes what the
processes of one trio loop wait for, `network` joins snapshots, and `report` and `diagram` show
the result. `run` puts these round a program.
`interrupts` sees to its Ctrl-C, and `handlers` to its other signals.
"""

from .._core.marks import Role, declare

declare(__name__, Role.MACHINERY)
