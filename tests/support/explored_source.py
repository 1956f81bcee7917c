"""Networks given as source text, since the search learns from the lines that they run."""

import ast
import linecache
import re
import sys
import textwrap
import types
import zlib

import pytest
from _pytest.assertion.rewrite import rewrite_asserts
from helpers import leaves

import csplink

IMPORTS = """\
import collections, contextlib, contextvars, hashlib, itertools, random, time, types
import trio
import csplink
from csplink import ALT, PAR, PRI_ALT, SKIP, TIMEOUT, Barrier, Channel, Trace, UsageError
"""


def indent(lines, levels=1):
    return textwrap.indent("\n".join(lines), "    " * levels).splitlines()


def load(source, rewritten=False, config=None):
    """The ``main`` of *source*, in a new module whose lines tracebacks can show.

    Its asserts may be *rewritten*, as pytest with that *config* does to those of a test.
    """
    text = IMPORTS + source
    module = types.ModuleType(f"network_{zlib.crc32(text.encode()):08x}")
    module.__file__ = name = f"{module.__name__}.py"
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    sys.modules[module.__name__] = module
    tree = ast.parse(text)
    if rewritten:
        rewrite_asserts(tree, text.encode(), config=config)
    exec(compile(tree, name, "exec"), vars(module))
    return module.main


def listing(source):
    """With the line numbers that a failure gives."""
    return "\n".join(f"{n:3} {line}" for n, line in enumerate((IMPORTS + source).splitlines(), 1))


def schedule_of(error):
    text = "\n".join([str(error), *getattr(error, "__notes__", ())])
    found = re.search(r"schedule='([^']*)'", text)
    assert found, f"the failure gives no schedule:\n{text}"
    return found[1]


def failure(kind, call, *args, **options):
    """The error that the call must raise: a *kind*, or a group of them."""
    with pytest.raises((kind, ExceptionGroup)) as caught:
        call(*args, **options)
    if not all(isinstance(leaf, kind) for leaf in leaves(caught.value)):
        raise caught.value
    return caught.value


def fails_and_replays(kind, main, *args, **options):
    error = failure(kind, csplink.explore, main, *args, **options)
    failure(kind, csplink.simulate, main, *args, schedule=schedule_of(error), max_steps=10_000)
    return error
