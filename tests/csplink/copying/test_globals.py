"""Functions that arrive in messages share their globals, as they do in a plain loop."""

import random
import sys
import types

import pytest
from helpers import python

from csplink._copying.copier import Copier
from csplink._copying.definitions import Registry
from csplink._farm.batches import Packer

LEDGER = """
import functools
pending = []
def transaction(function):
    @functools.wraps(function)
    def wrapper():
        function()
        return list(pending)
    return wrapper
"""
SCRIPT = """
import collections.abc, functools, random, sys, csplink, ledger
from csplink.components import collect, emit, farm

SCALE, ROWS, RNG, UNSET, COUNT, LIMITS = 1, [], random.Random(1), [], 0, {"top": 1}
SAME_ROWS = ROWS
def call(job):
    ROWS.clear()
    return job(), list(ROWS), UNSET
@ledger.transaction
def post(): ledger.pending.append("row")
def given(value=UNSET): return value is not UNSET
def by_another_name(): SAME_ROWS.append(1)
def count():
    global COUNT
    COUNT += 1
    return COUNT
def scaled(): ROWS.append(SCALE)
TABLE, bound = {"scaled": scaled}, functools.partial(scaled)
class Model:
    def __call__(self): return SCALE
@collections.abc.Sequence.register
class Rope: pass

def jobs():
    global SCALE
    yield from (int, post, given, by_another_name, lambda value=UNSET: value is UNSET)
    yield lambda: isinstance(Rope(), collections.abc.Sequence)
    for SCALE in 1, 2, 3:
        yield from (count, lambda: (count(), COUNT), lambda: RNG.random())
        yield lambda: (scaled(), SCALE, len(ROWS))
        if SCALE > 1:
            yield from (lambda: bound(), bound, scaled)
        if sys.argv[2] == "apart":
            LIMITS["top"] += 1
            yield from (lambda: TABLE["scaled"](), lambda: LIMITS["top"])
            yield from (Model(), lambda: Model()())

async def main():
    a, b = csplink.Channel(), csplink.Channel()
    work = farm(call, a.reader, b.writer, workers=1, backend=sys.argv[1])
    return (await csplink.PAR(emit(jobs(), a.writer), work, collect(b.reader)))[2]
print(*(map(call, jobs()) if sys.argv[1] == "plain" else csplink.run(main)), sep="\\n")
"""


@pytest.mark.parametrize(("backend", "memory"), [("processes", "apart"), ("local", "shared")])
def test_a_farm_gives_a_plain_maps_answers(backend, memory, tmp_path):
    (tmp_path / "ledger.py").write_text(LEDGER)
    (tmp_path / "script.py").write_text(SCRIPT)
    plain, farmed = (python("script.py", how, memory, cwd=tmp_path) for how in ("plain", backend))
    assert (plain.stderr, farmed.stderr) == ("", "")
    assert farmed.stdout.splitlines() == plain.stdout.splitlines()


@pytest.fixture
def script(monkeypatch):
    module = types.ModuleType("a_script")
    monkeypatch.setitem(sys.modules, "a_script", module)
    exec("def scale(): return SCALE\ndef drawing(rng): return lambda: rng.random()", vars(module))
    return module


def test_a_worker_may_be_given_jobs_in_any_order(script):
    farmer, worker, jobs = Copier(), Copier(Registry()), {}
    farmer.stand_beside(int, workers=2)
    for script.SCALE in 1, 2, 3:
        jobs[script.SCALE] = farmer.message(script.scale, 0, lambda new: worker.define(1, new))
    order = [3, 1, 2, 2, 1, 3]
    assert [worker.loads(jobs[scale])() for scale in order] == order


def test_a_generator_that_each_job_would_copy_is_refused(script):
    farmer, rng = Copier(), random.Random(1)
    farmer.stand_beside(int, workers=1)
    farmer.message(script.drawing(rng), 0, id)
    with pytest.raises(TypeError, match=r"'rng' .* two jobs.* make a generator in each job"):
        farmer.message(script.drawing(rng), 0, id)


def test_a_local_lambda_keeps_the_values_with_which_it_was_sent(script):
    script.SCALE = 1
    job = Copier().loads(Copier().message(eval("lambda: SCALE", vars(script)), 0, id))
    script.SCALE = 2
    assert job() == 1


def test_a_plain_job_does_not_see_what_the_job_before_it_brought(script):
    farmer, worker = Packer(), Packer()
    worker._copier.registry = Registry()
    farmer.workers_have(int, 2)
    for script.SCALE in 1, 2:
        job = farmer.pack(script.scale, "a job")
    worker.define(farmer.definitions)
    scale = worker.unpack(job, "a job")
    assert scale() == 2
    worker.unpack(7, "a job")
    assert scale() == 1


BUFFERED = """
import csplink
def scale(): return SCALE
async def send(out, sent):
    global SCALE
    for SCALE in 1, 2, 3:
        await out.send(scale)
    await sent.send(None)
async def call(source, sent):
    await sent.receive()
    return [(await source.receive())() for _ in range(3)]
async def main():
    c, sent = csplink.Channel(buffer=3), csplink.Channel()
    far = csplink.PLACED_PAR(csplink.PROCESSOR(call, c.reader, sent.reader))
    print((await csplink.PAR(far, send(c.writer, sent.writer)))[0])
csplink.run(main)
"""


def test_a_message_that_waits_keeps_its_values_until_it_is_received():
    assert python("-c", BUFFERED).stdout == "[[1, 2, 3]]\n"
