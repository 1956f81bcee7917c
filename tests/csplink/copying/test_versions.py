"""What newer Pythons do differently. Each test runs with this file as `__main__`."""

import builtins
import collections.abc
import functools
import importlib
import sys
import types
import typing
import warnings
from collections.abc import Mapping, Sequence

import jobs
import pytest
from places import on

from csplink import PLACED_PAR, PROCESSOR
from csplink._copying.modules import importable

in_a_script = on("simulated", "processes", "mpi", as_script=True)
DONE = getattr(builtins, "sentinel", lambda _: object())("DONE")


def since(minor):
    return pytest.mark.skipif(sys.version_info < (3, minor), reason=f"needs Python 3.{minor}")


async def call(function, *args):
    return function(*args)


async def far(backend, function, *args):
    return (await PLACED_PAR(PROCESSOR(call, function, *args), backend=backend))[0]


def defined(source, **names):
    """The globals of *source*, which this Python alone may be able to compile."""
    space = {"__name__": "__main__", **names}
    exec(source, space)
    return space


def test_every_loaded_standard_module_is_importable():
    for name in "collections.abc", "os.path", "importlib.machinery", "xml.parsers.expat.errors":
        importlib.import_module(name)
    standard = [name for name in sys.modules if name.split(".")[0] in sys.stdlib_module_names]
    assert [name for name in standard if not importable(name)] == []


@in_a_script
async def test_abstract_collections_are_the_real_ones(backend):
    def look(thing: Mapping[str, int]):
        return isinstance(thing, Sequence), isinstance(thing, collections.abc.Hashable)

    assert await far(backend, look, [7]) == (True, False)


@in_a_script
async def test_a_sentinel_keeps_its_identity(backend):
    assert await far(backend, lambda x: (x is DONE, x, DONE), DONE) == (True, DONE, DONE)


@functools.singledispatch
def describe(thing) -> str:
    """Its kind."""
    return "thing"


@describe.register
def _(things: Sequence):
    return [describe(one) for one in things]


class Shape:
    def scaled(self, factor, by=0):
        return factor * 2 + by

    doubled = functools.partialmethod(scaled, 2, by=1)

    @functools.cache  # noqa: B019
    def area(self, scale: int) -> float:
        return Shape.area.__name__, scale

    @functools.singledispatchmethod
    def meet(self, other):
        return "anything"

    @meet.register
    def _(self, other: int):
        return "a number"


describe.register(Shape, lambda _: "shape")


@functools.wraps(describe)
def logged(thing):
    return describe(thing)


@in_a_script
async def test_a_dispatcher_keeps_its_cases(backend):
    def use():
        return describe([1, (Shape(),)]), describe.__doc__, typing.get_type_hints(describe)

    assert await far(backend, use) == (["thing", ["shape"]], "Its kind.", {"return": str})
    assert await far(backend, describe, Shape()) == "shape"
    assert await far(backend, lambda: logged.dispatch(Shape)(0)) == "shape"


@in_a_script
async def test_wrapped_methods_work_and_keep_their_annotations(backend):
    def use(shape):
        hints = typing.get_type_hints(Shape.area)
        return shape.doubled(), shape.meet(1), shape.meet(""), shape.area(3), hints

    hints = {"scale": int, "return": float}
    assert await far(backend, use, Shape()) == (5, "a number", "anything", ("area", 3), hints)


@in_a_script
async def test_a_copy_passes_its_annotations_to_a_wrapper(backend):
    def inner(x: int) -> str: ...

    def wrap():
        return functools.wraps(inner)(lambda: None).__annotations__

    assert await far(backend, wrap) == {"x": int, "return": str}


@since(12)
@in_a_script
async def test_type_parameters_are_kept(backend):
    first = defined("def first[T: int](items: 'list[T]') -> 'T': ...")["first"]

    def look():
        (parameter,) = first.__type_params__
        hints = typing.get_type_hints(first, localns={"T": parameter})
        return parameter.__bound__, hints["return"] is parameter

    assert await far(backend, look) == (int, True)


@since(14)
@on("processes", "mpi", as_script=True)  # simulated processors share the class
async def test_only_the_annotation_that_cannot_be_resolved_becomes_text(backend):
    space = defined("def f(a: int, b: Missing): ...\nclass C:\n a: int\n b: Missing")
    f, kind = space["f"], space["C"]
    expected = {"a": int, "b": "Missing"}
    assert await far(backend, lambda: (f.__annotations__, kind.__annotations__)) == (expected,) * 2


@since(15)
@in_a_script
async def test_lazy_imports_are_resolved(backend):
    source = "lazy import colorsys\nlazy from fractions import Fraction\n"
    job = defined(source + "def job(): return colorsys.__name__, str(Fraction(1, 2))")["job"]
    assert await far(backend, job) == ("colorsys", "1/2")


@in_a_script
async def test_an_error_in_a_copied_module_arrives_when_warnings_are_errors(backend):
    plugin = sys.modules["copied_plugin"] = types.ModuleType("copied_plugin")
    exec(compile("def inverse(n):\n    return 1 / n\n", "nowhere.py", "exec"), vars(plugin))
    with warnings.catch_warnings(), pytest.RaisesGroup(ZeroDivisionError):
        warnings.simplefilter("error")
        await far(backend, plugin.inverse, 0)


if __name__ == "__main__":
    jobs.serve()
