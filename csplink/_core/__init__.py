"""occam on one processor. Nothing here imports from the rest of csplink.

Read `channel` (a buffer and two queues of waits), `ends` (send and receive), `guards` and `alt`,
and then `par`. The rest break streams (`failures`), check messages (`protocol`), name processes
(`identity`), word errors (`usage`, `text`) and mark csplink's own code (`marks`). The public
`Channel` is a `State` with an `InputEnd` and an `OutputEnd` on it. `bursts` lets a process pass
many messages in one wait.

The layers above attach at three seams, none of which a plain program uses: `Hooks` watch, a
`Broker` takes over whole operations, and a `Referee` may refuse a cancellation. Skip them on a
first reading. A *processor* is one trio run, and the core knows of others only by name.
"""

from .marks import Role, declare

declare(__name__, Role.OPERATIONS)
