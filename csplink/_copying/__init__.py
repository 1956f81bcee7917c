"""Copying values from one processor to another.

A class or function that the receiver cannot import is a *definition*, and is copied too.
Each has a token that names it on every processor, so it crosses a link only once, and a
processor that has it already keeps its own. cloudpickle takes definitions apart.
"""
