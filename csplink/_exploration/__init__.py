"""`explore`: a search of the states of an unchanged network.

A Python program cannot be copied or wound back, so the search runs `main` again and again, and
each run is a `walk` through one `graph` of states. Two things keep that graph small.

*Recognition* merges states. `reader` turns all that a process can still use into a fingerprint,
with `bytecode` to say what is dead and `kinds` to open each object, and `memory` joins those into a
state. What cannot be read is equal to nothing.

*Reduction* runs a step without branching if it is *safe*: if it commutes with all that other
processes could do first. Which steps are safe is assumed, and checked at every step. When one of
those assumptions fails, the search adds to its `lessons` and begins again. A search that ends with
none broken is sound. Take the shortest run that breaks one. Up to its last step they all hold, so
the search has come to the same states of each process; and each check is of a kind that does not
depend on the order in which processes got there.
"""
