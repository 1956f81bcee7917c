"""Randomness and real clocks give no false pass, and do not stand in the way of a true one."""

import random
import re

import pytest
from explored_source import indent, listing, load

import csplink

HEAD = """
import datetime, logging, os, secrets, statistics, tempfile, uuid
from os import urandom
LOG = logging.getLogger("timed")
LASTING = random.Random(1)
"""


@pytest.fixture(autouse=True)
def _random_state():
    state = random.getstate()
    yield
    random.setstate(state)


def network(setup, step, head=""):
    if "np." in setup + step + head:
        pytest.importorskip("numpy")
        head = f"import numpy as np, numpy.random\n{head}"
    body = [setup, "c = Channel()", "async def process():", *indent([step])]
    body += ["    await c.writer.send(0)", "await PAR(process(), c.reader.receive())"]
    return "\n".join([HEAD, head, "async def main():", *indent(body), ""])


def place(source, text):
    """The line that ends with *text*, as a verdict names it."""
    line = next(one for one in listing(source).splitlines() if one.endswith(text))
    return re.escape(f".py:{line.split()[0]} ")


@pytest.mark.parametrize("reduce", [True, False])
@pytest.mark.parametrize(
    ("setup", "step", "head"),
    [
        ("", "random.random()", ""),
        ("", "random.choice('ab')", ""),
        ("random.seed()", "random.randrange(2)", ""),
        ("source = random.Random()", "source.gauss(0, 1)", ""),
        ("", "LASTING.random()", ""),
        ("import copy", "copy.copy(LASTING).random()", ""),
        ("", "random.SystemRandom().random()", ""),
        ("", "secrets.token_hex()", ""),
        ("", "urandom(1)", ""),
        ("", "uuid.uuid4()", ""),
        ("", "statistics.NormalDist().samples(1)", ""),
        ("", "np.random.rand()", ""),
        ("", "np.random.default_rng().random()", ""),
        ("seed = None", "np.random.RandomState(seed).rand()", ""),
        ("", "SOURCE.random()", "SOURCE = np.random.default_rng(1)"),
    ],
)
def test_an_uncontrolled_draw_is_named(setup, step, head, reduce):
    source = network(setup, step, head)
    with pytest.raises(csplink.Incomplete, match=place(source, step) + r".*csplink\.choose"):
        csplink.explore(load(source), reduce=reduce)


@pytest.mark.parametrize(
    ("setup", "step"),
    [
        ("random.seed(1)", "random.random()"),
        ("LASTING.seed(2)", "LASTING.shuffle([1, 2])"),
        ("source = random.Random(1)", "source.random()"),
        ("source = random.Random()\nsource.seed(1)", "source.random()"),
        ("", "if c is None: random.random()"),
        ("np.random.seed(1)", "np.random.rand()"),
        ("source = np.random.default_rng(1)", "source.random()"),
        ("source = np.random.RandomState(1)", "source.rand()"),
    ],
)
def test_a_generator_that_main_seeds_is_ordinary_state(setup, step):
    main = load(network(setup, step))
    for _ in range(2):
        assert "reference" not in str(csplink.explore(main))


def test_an_endless_network_that_seeds_each_round_is_proved():
    step = "while True:\n    random.seed(1)\n    await SKIP\n    random.random()\n    await SKIP"
    source = network("", step).replace(", c.reader.receive()", "")
    assert csplink.explore(load(source), endless=True).assumptions == ()


@pytest.mark.parametrize(
    "step",
    [
        "start = time.perf_counter()\nawait SKIP\nprint(f'{time.perf_counter() - start:.1f} s')",
        "start = time.time()\nawait SKIP\ntook = round(time.time() - start)\nLOG.info('%s', took)",
        "await SKIP\nprint(datetime.datetime.now().isoformat(), time.strftime('%X'))",
    ],
)
def test_an_endless_network_that_only_shows_the_time_is_proved(step):
    source = "\n".join([HEAD, "async def main():", "    while True:", *indent([step], 2)])
    assert csplink.explore(load(source), endless=True, max_steps=200).states < 5


@pytest.mark.parametrize(
    ("step", "reading"),
    [
        ("start = time.time()\nawait SKIP\nassert time.time() - start < 60", "start = time.time()"),
        ("assert datetime.datetime.now().year > 2000", "> 2000"),
        ("def now():\n    return time.monotonic()\nif now() < 0: return", "time.monotonic()"),
        ("box = types.SimpleNamespace()\nbox.t = time.time()\nassert box.t > 0", "time.time()"),
    ],
)
def test_a_real_clock_that_decides_is_named(step, reading):
    source = network("", step)
    with pytest.raises(csplink.Incomplete, match=place(source, reading) + "it reads a real clock"):
        csplink.explore(load(source))


def test_a_time_that_is_only_kept_is_an_assumption():
    source = network("times = []", "times.append(time.time())")
    assert re.search(place(source, "time.time())") + "is taken", str(csplink.explore(load(source))))
