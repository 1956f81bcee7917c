"""The checker proper, on plain data. Nothing here imports trio or the rest of csplink.

`tables` is what is known of each process, and `world` applies one event to one state. `rules` says
which events a state has, `reduction` which of them are enough, and `search` visits the states.
"""
