"""`explore`: a search of the states of an unchanged network. docs/soundness.md has the argument.

| Part | Job | Modules |
|---|---|---|
| Fingerprints | what a process can still use | `reader`, with `kinds`, `bytecode` and `mentions` |
| Tables | each step, from one real run of it | `filling`, with `steps`, `heap` and `calls` |
| Rules and search | the events of a state, and which to try | `plain`, which needs no trio |
| Reference search | every order of the real steps | `reference` |
| Audit | seeded runs after a pass | `audit` |

`checker` drives them, and `replay` turns a failure into a schedule for `simulate`.
"""
