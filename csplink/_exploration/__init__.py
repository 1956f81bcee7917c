"""`explore`: a search of the states of an unchanged network. docs/soundness.md has the argument.

| Folder | Job |
|---|---|
| `fingerprints` | what a process can still use |
| `model` | the events of a state, and which to try. It is plain data, and needs no trio |
| `runs` | real runs that are steered: the reference search, the audit, and replays of failures |
| `tables` | each step, from one real run of it |

`checker` drives them. It tries the `strategies` in order, and each search is an `attempt`.
`judging` reads the graph and runs the audit, `starvation` looks for fair cycles, `failures` replays
what was found, and `assumptions` and `advice` have the verdict's sentences.
"""
