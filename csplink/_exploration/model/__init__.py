"""The checker proper, on plain data. Nothing here imports trio or the rest of csplink.

| Module | Job |
|---|---|
| `tables` | what is known of each process |
| `world`, `guards`, `crowd` | apply one event to one state |
| `rules` | which events a state has |
| `reduction`, `commuting` | which of them are enough, and a check of that |
| `space` | packs states, and remembers what those three have worked out |
| `search`, `graph` | visit the states, and keep them |
| `duties`, `fairness` | what fairness asks of each edge, and the cycles that give it |
"""
