"""The search itself, in exact integers. It knows no channels, files or terminals.

`paper` and `auto` each offer a `Search`. The modules that import `cython` are compiled at install.
Compiled, they check no array bounds, and their integers are 64 bits wide: totals of values and of
weights stay below 2**62, and products go through `machine`.
"""
