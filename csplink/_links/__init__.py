"""The link protocol: one channel, with ends on several processors.

Each of those processors has its own `State` for the channel, and a `broker`. One of them is
the channel's *home*: it has the buffer, and it alone does the `pairing`. The others are *guests*.
A guest's `uplink` tells the home of its operations, and there a `downlink` queues a proxy for
each. A guest that places processors of its own relays their operations.

- A send or receive is an `Ask`: the home completes it or gives it back, and answers once. A
  cancelled one says `Retract`, and awaits the answer. So it happened for both or neither.
- An ALT can be decided by only one party, so it makes a `Bid` on each link, which binds it to
  nothing. When the home has a partner it says `Call`. The ALT, if it still waits, leaves its
  other guards and makes a `Try`. If the partner has gone by then, the ALT starts again.
  A call that finds its ALT gone passes to a later one.
- Two ALTs are called one after the other, in order of rank. Of any ring of ALTs that offer to
  each other, the pair whose first has the highest rank therefore meets. An ALT rises in rank
  each time it starts again, so it is not starved.
- For `SKIP` and priorities, a guest that uses ALT is told whether each side is `Ready`.
- A buffered channel that is not shared is a *stream*. Its writer counts the room itself and
  says `Put` without asking, and the home says how many messages have been `Taken`.
- A large shared buffer is used in much that way during a burst, by `leases` and `grants`.
  `causes` keeps such operations in order with what follows from them.

`frames` declares all that is said. A backend only has to carry frames in order.
"""

from .._core.marks import Role, declare

declare(__name__, Role.MACHINERY | Role.OPERATIONS)
