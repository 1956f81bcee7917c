"""PLACED PAR over processors that share no memory.

The link protocol (`_links`) runs between sites (`site`): the caller's `host`, and a
`worker` for each processor. A backend only starts workers and carries frames
between them in order: `processes`, `mpi` or `simulated`.
"""
