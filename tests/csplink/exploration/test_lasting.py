"""What a run leaves in a variable must not change the verdict. The oracle is a new module."""

import collections
import functools
import importlib
import itertools
import logging
import pathlib
import random
import sys

import numpy
import pytest
from explored_source import failure, load, schedule_of
from helpers import python
from marks import if_long

import csplink
from csplink import ALT, PAR, Channel

#: A definition, what marks it, a test for the mark, and what takes the mark away.
HOLDERS = {
    "dict": ("S = {}", "S['a'] = 1", "'a' in S", "S.clear()"),
    "global": ("S = 0", "global S; S = 1", "S", "global S; S = 0"),
    "new global": ("", "global S; S = 1", "defined(lambda: S)", "global S; S = 0"),
    "list": ("S = [0]", "S[0] = 1", "S[0]", "S[:] = [0]"),
    "set": ("S = {0}", "S.add(1)", "1 in S", "S.discard(1)"),
    "set in order": ("S = set()", "S.add(1)", "list(S)", "S.clear()"),
    "deque": ("S = collections.deque(maxlen=2)", "S.append(1)", "len(S)", "S.clear()"),
    "nested": ("S = {'k': ([],)}", "S['k'][0].append(1)", "S['k'][0]", "del S['k'][0][:]"),
    "counter": ("S = collections.Counter()", "S['a'] += 1", "S['a']", "S.clear()"),
    "ordered": ("S = collections.OrderedDict(a=0, b=1)", "S.move_to_end('a')",
                "next(iter(S.values()))", "S.move_to_end('b')"),
    "bytes": ("S = bytearray(1)", "S[0] = 1", "S[0]", "S[0] = 0"),
    "array": ("import numpy; S = numpy.zeros(2)", "S[1] = 1", "S[1]", "S.fill(0)"),
    "text": ("import io; S = io.StringIO()", "S.write('a')", "S.getvalue()", "S.truncate(0)"),
    "attribute": ("S = types.SimpleNamespace()", "S.a = 1", "getattr(S, 'a', 0)", "S.a = 0"),
    "slot": ("class K: __slots__ = ['a']\nS = K()", "S.a = 1", "getattr(S, 'a', 0)", "S.a = 0"),
    "class": ("class S: pass", "S.a = 1", "getattr(S, 'a', 0)", "S.a = 0"),
    "class of": ("class A: a = 0\nclass B: a = 1\nS = A()", "S.__class__ = B", "S.a",
                 "S.__class__ = A"),
    "function": ("def S(): pass", "S.a = 1", "getattr(S, 'a', 0)", "S.a = 0"),
    "default": ("def S(kept=[]): return kept", "S().append(1)", "S()", "S().clear()"),
    "closure": ("def make(a=0):\n def S(new=None):\n  nonlocal a\n  a = a if new is None else new\n"
                "  return a\n return S\nS = make()", "S(1)", "S()", "S(0)"),
    "cache": ("import functools\nS = functools.cache(lambda: [])", "S().append(1)", "S()",
              "S.cache_clear()"),
    "error": ("S = KeyError()", "S.args = (1,)", "S.args", "S.args = ()"),
    "decimal": ("import decimal; S = decimal.Context(prec=5)", "S.prec = 6", "S.prec - 5",
                "S.prec = 5"),
    "logger": ("import logging; S = logging.getLogger('lasting')", "S.setLevel(5)",
               "S.isEnabledFor(5)", "S.setLevel(0)"),
}  # fmt: skip

#: The first run takes the request that marks first, and so hides the race from all later ones.
NETWORK = """
{0}
def defined(read):
    with contextlib.suppress(NameError):
        return read()
def mark():
    {1}
def reset():
    {3}
async def server(opens, uses):
    for _ in range(2):
        if (await {choice}(opens, uses))[0] == 0:
            mark()
        else:
            assert {2}
async def clients(opens, uses):
    {clients}
async def main():
    {start}
    a, b = Channel(), Channel()
    await PAR(server(a.reader, b.reader), clients(a.writer, b.writer))
"""
RACE, IN_TURN = "await PAR(opens.send(0), uses.send(0))", "await opens.send(0); await uses.send(0)"


def network(holder, clients, start="pass"):
    logging.getLogger("lasting").setLevel(0)
    return load(NETWORK.format(*HOLDERS[holder], choice="ALT", clients=clients, start=start))


@pytest.mark.parametrize(
    ("holder", "reduce"), [*((one, True) for one in HOLDERS), ("dict", False), ("closure", False)]
)
def test_an_earlier_run_does_not_hide_a_failure(holder, reduce):
    error = failure(AssertionError, csplink.explore, network(holder, RACE), reduce=reduce)
    failure(AssertionError, csplink.simulate, network(holder, RACE), schedule=schedule_of(error))


@pytest.mark.parametrize("start", ["reset()", *if_long("pass")])
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_network_that_is_right_is_still_proved(holder, start):
    assert csplink.explore(network(holder, IN_TURN, start)).complete


@pytest.mark.audited
def test_a_script_s_failure_names_what_a_replay_must_begin_with():
    source = NETWORK.format(*HOLDERS["dict"], choice="ALT", clients=RACE, start="pass")
    done = python("-c", f"from csplink import *\n{source}\nexplore(main)")
    assert "AssertionError" in done.stderr
    assert "This run began with the variable 'S' as it was when explore was called" in done.stderr


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda name, source: (tmp_path / f"{name}.py").write_text(source)
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.mark.parametrize("start", ["pass", "import late_store"])
def test_a_module_that_a_run_imports_is_put_back_too(write_module, start):
    write_module("late_store", "marks = {}")
    holder = "", "import late_store; late_store.marks[0] = 1", "marks()", "pass"
    source = NETWORK.format(*holder, choice="ALT", clients=RACE, start=start)
    source += "def marks():\n    import late_store\n    return late_store.marks"
    failure(AssertionError, csplink.explore, load(source))


def test_a_tally_in_such_a_module_is_kept(write_module):
    write_module("late_tally", "seen = {}")

    async def main():
        import late_tally

        late_tally.seen[await first_of_two()] = True

    assert csplink.explore(main).complete
    assert sys.modules["late_tally"].seen == {0: True, 1: True}


def test_an_import_that_changes_a_variable_rules_out_a_pass(write_module):
    write_module("late_registry", "known = {}")
    write_module("late_plugin", "import late_registry; late_registry.known['it'] = 1")
    import late_registry

    async def main():
        if not await first_of_two():
            import late_plugin  # noqa: F401
        assert late_registry.known

    with pytest.raises(csplink.Incomplete, match="Only one run imports late_plugin"):
        csplink.explore(main)


def test_an_import_that_reads_a_changing_variable_rules_out_a_pass(write_module):
    write_module("late_settings", "size = 1")
    write_module("late_wiring", "import late_settings; size = late_settings.size")
    import late_settings

    async def main():
        late_settings.size = 1 + await first_of_two()
        import late_wiring

        assert late_wiring.size == 1

    with pytest.raises(csplink.Incomplete, match="Only one run imports late_wiring"):
        csplink.explore(main)


def test_a_module_that_imports_none_of_the_user_s_is_harmless(write_module):
    write_module("late_helper", "import math\ndef root(x): return math.isqrt(x)")
    counts = collections.Counter()

    async def main():
        import late_helper

        counts[late_helper.root(4 * await first_of_two())] += 1

    assert csplink.explore(main).complete
    assert {*counts} == {0, 2}


def test_a_module_is_loaded_once_and_by_its_own_loader(write_module):
    write_module("late_model", "class Bad(Exception): pass\ncalls = []")

    async def main():
        model = importlib.import_module("late_model")
        model.calls.append(await first_of_two())
        if model.calls == [1]:
            raise model.Bad

    finders = sys.meta_path[:]
    error = failure(Exception, csplink.explore, main)
    assert type(error) is sys.modules["late_model"].Bad
    assert type(sys.modules["late_model"].__loader__) is importlib.machinery.SourceFileLoader
    assert sys.meta_path == finders


def test_a_package_keeps_a_submodule_that_it_loads_on_demand():
    source = """
import csplink, numpy
runs = []
async def main():
    runs[:] = [csplink.choose(0, 1)]
    numpy.fft.fft([1])
print(csplink.explore(main).complete, numpy.fft.fft([2]))
"""
    assert python("-c", source).stdout == "True [2.+0.j]\n"


@pytest.mark.parametrize("generator", [random, random.Random(), numpy.random.RandomState()])
def test_a_generator_that_main_seeds_is_ordinary_state(generator):
    async def main():
        generator.seed(1)
        await first_of_two()
        assert generator.random() < 0.5

    assert csplink.explore(main).complete


@pytest.mark.parametrize("result", [list, tuple, lambda names: pathlib.Path(str(names))])
def test_a_cache_keeps_the_entries_that_it_had(result):
    service = functools.lru_cache(lambda name: result([name]))
    first = service("first")

    async def main():
        assert service(await first_of_two()) is not first
        assert service("first") is first

    if result is list:  # which a run could change
        failure(csplink.Incomplete, csplink.explore, main)
    else:
        assert csplink.explore(main).complete
    assert service("first") is first


@pytest.mark.parametrize(
    "make", [random.Random, numpy.random.default_rng, numpy.random.RandomState]
)
def test_a_generator_that_is_seeded_outside_main_gives_no_false_failure(make):
    generator, first = make(1), make(1).random()

    async def main():
        await first_of_two()
        assert generator.random() == first

    with pytest.raises(csplink.Incomplete, match="draws a random number"):
        csplink.explore(main)


def test_a_subclass_from_an_earlier_run_rules_out_a_pass():
    class Base:
        pass

    async def main():
        made = None if await first_of_two() else type("Made", (Base,), {})
        assert Base.__subclasses__(), made

    with pytest.raises((csplink.Incomplete, AssertionError)):  # the collector may have taken it
        csplink.explore(main)


def test_a_failure_that_needs_an_earlier_run_is_blamed_on_the_variable():
    got = []

    async def main():
        c = Channel()
        got.append((await PAR(c.writer.send(1), c.reader.receive()))[1])
        assert got == [1]

    with pytest.raises(csplink.UsageError, match="a run leaves the variable 'got' changed"):
        csplink.explore(main, reduce=False)


def test_what_cannot_be_put_back_rules_out_a_pass():
    ids = itertools.count()

    async def main():
        assert (await first_of_two(), next(ids)) != (1, 0)

    with pytest.raises(csplink.Incomplete, match="changes the variable 'ids', in a way that"):
        csplink.explore(main)


def test_what_cannot_be_put_back_is_not_harmed():
    names = itertools.cycle("ab")

    async def main():
        await first_of_two()
        assert next(names) != next(names)

    failure(csplink.Incomplete, csplink.explore, main)
    assert [*itertools.islice(names, 4)] == [*"abab"]


def test_no_run_begins_with_only_a_part_put_back():
    ids, made = itertools.count(), []

    async def main():
        await first_of_two()
        assert next(ids) == len(made)
        made.append(None)

    with pytest.raises(csplink.Incomplete, match="changes the variable 'ids'"):
        csplink.explore(main)


async def first_of_two():
    a, b = Channel(buffer=1), Channel(buffer=1)
    await PAR(a.writer.send(0), b.writer.send(0))
    return (await ALT(a.reader, b.reader))[0]


def test_a_tally_has_every_outcome_afterwards():
    counts, given, least, most = collections.Counter(), [], 1, 0

    async def main(log):
        nonlocal least, most
        counts[index := await first_of_two()] += 1
        log.append(index)
        least, most = min(least, index), max(most, index)

    assert csplink.explore(main, given).complete
    assert {*counts} == {*given} == {least, most} == {0, 1}


def test_a_log_has_only_the_outcomes_of_a_fresh_start():
    outcomes, total = {"before"}, 0

    async def main():
        nonlocal total
        total += 1 + await first_of_two()
        outcomes.add(total)

    assert csplink.explore(main).complete
    assert outcomes == {"before", 1, 2}
