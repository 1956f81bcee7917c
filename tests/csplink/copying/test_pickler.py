"""What must not simply be copied or named. Each test runs with this file as `__main__`."""

import os
import random
import subprocess
import sys
import tempfile
import types
import typing
from random import randint
from random import random as fraction

import cloudpickle
import jobs
import pytest
import typing_extensions
from helpers import new_path
from marks import not_on_windows
from places import on

from csplink import PAR, PLACED_PAR, PROCESSOR, Channel
from csplink.components import collect, emit, transform

try:
    import numpy
    from numpy.random import uniform
except ImportError:
    numpy = None
else:
    numpy.random.seed(0)
random.seed(0)  # on every MPI rank

in_a_script = on("simulated", "processes", "mpi", as_script=True)
needs_numpy = pytest.mark.skipif(numpy is None, reason="needs numpy")

UserId = typing.NewType("UserId", int)
T = typing.TypeVar("T", bound="int")
P = typing.ParamSpec("P")
Ts = typing.TypeVarTuple("Ts")
Rows = typing_extensions.TypeAliasType("Rows", list[T], type_params=(T,))


async def call(function, *args):
    return function(*args)


async def far(backend, function, *args):
    return (await PLACED_PAR(PROCESSOR(call, function, *args), backend=backend))[0]


async def through(backend, function, messages, **options):
    a, b = Channel(**options), Channel()
    placed = PLACED_PAR(PROCESSOR(transform, function, a.reader, b.writer), backend=backend)
    return (await PAR(emit(messages, a.writer), placed, collect(b.reader)))[2]


async def all_differ(backend, draw):
    drawn = await PLACED_PAR(*[PROCESSOR(call, draw)] * 3, backend=backend)
    drawn.append(await far(backend, draw))
    return len(set(drawn)) == 4


@in_a_script
async def test_functions_imported_from_random_draw_different_numbers(backend):
    assert await all_differ(backend, lambda: randint(0, 10**15))
    assert await all_differ(backend, fraction)


@in_a_script
async def test_a_seed_set_in_a_job_reaches_them(backend):
    def draw():
        random.seed(5)
        drawn = randint(0, 10**15), fraction()
        random.seed()
        return drawn

    oracle = random.Random(5)
    assert await far(backend, draw) == (oracle.randint(0, 10**15), oracle.random())


@needs_numpy
@in_a_script
async def test_numpy_draws_from_the_processors_own_stream(backend):
    def draw():
        numpy.random.seed(5)
        return uniform()

    assert await all_differ(backend, uniform)
    assert await far(backend, draw) == numpy.random.RandomState(5).uniform()


@in_a_script
async def test_a_generator_of_the_scripts_is_copied(backend):
    assert await far(backend, random.Random(3).random) == random.Random(3).random()


@in_a_script
async def test_methods_that_a_module_offers_act_on_its_own_objects(backend):
    name = f"owner_{os.urandom(4).hex()}"
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/{name}.py", "w") as file:
            file.write("seen, table, ids = [], {}, iter(range(9))\n")
            file.write("add, next_id = seen.append, ids.__next__\n")
        sys.path.append(folder)
        module = __import__(name)
        module.table["filled"] = "by the caller"

        def use(add, next_id, get):
            add(next_id())
            return module.seen, next(module.ids), get("filled")

        got = await far(backend, use, module.add, module.next_id, module.table.get)
        sys.path.remove(folder)
    assert got == ([0], 1, "by the caller")


@in_a_script
async def test_type_hints_keep_their_identity(backend):
    def check(hint: UserId, *args: P.args) -> Rows[T]:
        return hint, any(hint is x for x in (UserId, T, P, Ts, Rows))

    hints = [UserId, T, P, Ts, Rows]
    assert await through(backend, check, hints) == [(hint, True) for hint in hints]
    assert await far(backend, lambda: (UserId.__supertype__, Rows.__value__)) == (int, list[T])


@in_a_script
async def test_a_new_type_is_a_protocol(backend):
    assert await through(backend, lambda n: UserId(n + 1), [1], protocol=UserId) == [2]


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs the type statement")
@in_a_script
async def test_an_alias_may_be_recursive_and_generic(backend):
    space = {"__name__": "__main__"}
    exec("type Tree[X] = X | list[Tree[X]]\ntype Late = Missing", space)

    def look(tree, _late):
        leaf, branch = typing.get_args(tree.__value__)
        return leaf is tree.__type_params__[0], branch == list[tree[leaf]], tree

    assert await far(backend, look, space["Tree"], space["Late"]) == (True, True, space["Tree"])


@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs lazy annotations")
@in_a_script
async def test_an_annotation_may_use_a_name_that_is_not_defined(backend):
    space = {"__name__": "__main__"}
    exec("class K:\n y: Missing\ndef f(x: Missing): return x, K", space)
    assert (await far(backend, space["f"], 1))[0] == 1
    assert await far(backend, lambda kind: kind.__name__, space["K"]) == "K"


@in_a_script
async def test_placing_leaves_cloudpickles_registry_alone(backend):
    module = sys.modules["plugin"] = types.ModuleType("plugin")
    exec("class K: n = 1\ndef job(): return K.n", vars(module))
    before = cloudpickle.list_registry_pickle_by_value()
    assert await far(backend, module.job) == 1
    assert cloudpickle.list_registry_pickle_by_value() == before


@needs_numpy
@in_a_script
async def test_writes_to_a_memmap_and_its_views_reach_the_file(backend):
    def views(array):
        plain = numpy.asarray(array)
        return [array, array[1], array.T[::-2], plain[2:, 1:3], array[3].view("u1")[:1]]

    def bump(view):
        view += 1
        return type(view)

    with new_path() as path:
        shared = numpy.memmap(path, "i4", "w+", offset=5000, shape=(4, 5))
        expected = numpy.zeros((4, 5), "i4")
        for view in views(expected):
            bump(view)
        assert await through(backend, bump, views(shared)) == list(map(type, views(shared)))
        assert numpy.fromfile(path, "i4", offset=5000).tolist() == expected.ravel().tolist()


@needs_numpy
@in_a_script
async def test_a_memmap_that_is_not_for_writing_leaves_its_file_alone(backend):
    with new_path() as path:
        numpy.arange(3, dtype="u1").tofile(path)
        read_only, private = (numpy.memmap(path, mode=mode) for mode in "rc")
        private[0] = 7
        got = await far(
            backend, lambda: (read_only.flags.writeable, private.tolist(), private.fill(9))
        )
        assert (got, read_only.tolist()) == ((False, [7, 1, 2], None), [0, 1, 2])


@needs_numpy
@not_on_windows("every temporary file has a name")
@in_a_script
async def test_a_memmap_without_a_file_name_is_refused(backend):
    with tempfile.TemporaryFile() as file, pytest.raises(TypeError, match="writes would be lost"):
        await far(backend, len, numpy.memmap(file, mode="w+", shape=3))


SCRIPT = """
import csplink
from csplink.components import collect, emit, transform
DONE, UNUSED, SEEN = object(), object(), []
def note(): SEEN.append(1)
def job(x): return x, x is DONE, x is note and note() or len(SEEN)
async def main():
    a, b = csplink.Channel(), csplink.Channel()
    placed = csplink.PLACED_PAR(csplink.PROCESSOR(transform, job, a.reader, b.writer))
    return await csplink.PAR(emit([DONE, UNUSED, note], a.writer), placed, collect(b.reader))
print("same:", csplink.run(main)[2] == [(DONE, True, 0), (UNUSED, False, 0), (note, False, 1)])
"""
RUNNERS = {
    "cProfile": ["-m", "cProfile", "-o", os.devnull, "script.py"],
    "pdb": ["-m", "pdb", "-c", "continue", "-c", "quit", "script.py"],
    "run_path": ["-c", "import runpy; runpy.run_path('script.py')"],
    "run_module": ["-c", "import runpy; runpy.run_module('script', run_name='__main__')"],
    "coverage": ["-m", "coverage", "run", "script.py"],
}


@pytest.mark.parametrize("runner", RUNNERS)
def test_a_scripts_globals_keep_their_identity_whatever_runs_it(runner, tmp_path):
    if runner == "coverage":
        pytest.importorskip("coverage")
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, *RUNNERS[runner]]
    done = subprocess.run(
        command, cwd=tmp_path, input="", capture_output=True, text=True, timeout=60
    )
    assert "same: True" in done.stdout, done.stderr


if __name__ == "__main__":
    jobs.serve()
