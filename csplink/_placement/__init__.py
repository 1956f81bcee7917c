"""PLACED PAR over processors that share no memory.

A *site* is one party to a PLACED PAR: the caller, which is the `host`, or a `worker` that runs
one processor. Sites speak the link protocol of `_links`. A backend only starts workers and carries
frames between them in order: `processes`, `mpi` or `simulated`.

- A *route* says which sites have ends of one channel, and which of them is its home.
- The *keeper* is a hidden site that is the home of shared buffers. It runs no user's code, so it
  can answer while all the others compute.
- A site is *still* when none of its tasks can move until a frame arrives. If all are still and no
  frame is on its way, the network is deadlocked.
"""
