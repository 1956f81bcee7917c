"""If something that we rely on without a promise changes, the user is told.

Each test makes one such change in a new interpreter. docs/architecture.md lists the reliances.
"""

import sys

import pytest
from helpers import python
from marks import not_on_windows

PRELUDE = """
import os, sys, threading, warnings
import attrs, trio
from trio import lowlevel

def leave(message, *_):
    print(message, file=sys.stderr, flush=True)
    os._exit(0)

def with_field(name, value):
    honest = lowlevel.current_statistics
    def statistics():
        real = honest()
        fields = attrs.asdict(real.io_statistics) | {name: value}
        return attrs.evolve(real, io_statistics=attrs.make_class("IO", list(fields))(**fields))
    lowlevel.current_statistics = statistics

def rename_in_trio(old, new):
    global trio
    import importlib.machinery as machinery
    def get_code(self, name):
        text = self.get_source(name)
        text = text.replace(old, new) if name.startswith("trio") else text
        return compile(text, self.path, "exec")
    machinery.SourceFileLoader.get_code = get_code
    for name in [name for name in sys.modules if name.partition(".")[0] == "trio"]:
        del sys.modules[name]
    import trio
    del machinery.SourceFileLoader.get_code

def bystander():
    threading.Thread(target=threading.Event().wait, daemon=True).start()

async def stuck():
    await csplink.Channel().reader.receive()

async def placed(function=trio.sleep, argument=0):
    await csplink.PLACED_PAR(csplink.PROCESSOR(function, argument))
"""


def told(change, program):
    done = python("-c", f"{PRELUDE}\n{change}\nimport csplink\n{program}")
    return done.stderr


WARNS = "warnings.showwarning = leave; csplink.run(stuck)"
CHANGES = {
    "waiting_for_idle": "rename_in_trio('waiting_for_idle', 'idle_tasks')",
    "io_statistics": "with_field('polls_made', 7)",
    "getrefcount": "bystander(); sys.getrefcount = lambda _: 2",
    "_current_frames": "bystander(); del sys._current_frames",
    "_work": "rename_in_trio('_work', '_serve')",
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_run_warns_that_it_cannot_detect_deadlock(name):
    text = told(CHANGES[name], WARNS)
    assert "csplink cannot detect deadlock with trio" in text
    assert name in text


@pytest.mark.parametrize("name", ["waiting_for_idle", "io_statistics"])
def test_a_simulation_says_that_it_cannot_go_on(name):
    text = told(CHANGES[name], "csplink.simulate(stuck)")
    assert "RuntimeError: csplink cannot simulate with trio" in text
    assert name in text


@pytest.mark.parametrize(
    "change",
    [
        "trio._core._run._MAX_TIMEOUT = 5.0",
        "with_field('polls_made', 0)",
        "bystander(); honest = sys.getrefcount; sys.getrefcount = lambda x: honest(x) + 3",
    ],
)
def test_deadlock_is_still_found_after_a_harmless_change(change):
    assert "csplink.Deadlock: no process can move" in told(change, "csplink.run(stuck)")


def test_a_simulation_notices_that_its_gates_are_passed_by():
    change = "rename_in_trio('task._next_send_fn = task.coro.send', 'task._next_send_fn = (task"
    change += ".coro.close.__self__.send)')"
    assert "Task.coro cannot be replaced" in told(change, "csplink.simulate(stuck)")


def test_a_status_warns_that_it_cannot_name_cycles():
    program = """
async def one(out, source):
    await out.send(0)
async def main():
    a, b = csplink.Channel(), csplink.Channel()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(one, a.writer, b.reader, name="one")
        nursery.start_soon(one, b.writer, a.reader, name="other")
        await trio.sleep(1)
        csplink.status()
warnings.showwarning = leave
csplink.simulate(main)
"""
    text = told("rename_in_trio('_cancel_status', '_cancel_state')", program)
    assert "csplink cannot name cycles" in text


@pytest.mark.parametrize(
    "name",
    [
        "cloudpickle.cloudpickle._dynamic_class_reduce",
        "cloudpickle.cloudpickle._should_pickle_by_reference",
        "cloudpickle.cloudpickle.Pickler._dynamic_function_reduce",
        "subprocess._args_from_interpreter_flags",
        "sys._xoptions",
    ],
)
def test_placement_names_a_private_name_that_has_gone(name):
    change = f"import {name.partition('.')[0]}; del {name}"
    assert name.rpartition(".")[2] in told(change, "csplink.run(placed, stuck)")


def test_copying_refuses_a_linecache_of_another_form():
    change = "import linecache; linecache.cache['<string>'] = (0, None)"
    program = "try: csplink.run(placed, stuck)\nexcept Exception as error: leave(repr(error))"
    assert "linecache.cache has a form" in told(change, program)


@pytest.mark.parametrize("name", ["atexit._run_exitfuncs", "threading._threading_atexits"])
def test_a_rank_s_ending_names_a_private_name_that_has_gone(name):
    program = f"from csplink._placement.backends.mpi.ending import *\ndel {name}\nend_program()"
    assert name.rpartition(".")[2] in told("import atexit", program)


@not_on_windows("starts an interpreter with an option")
@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs context-aware warnings")
def test_filters_of_the_context_reach_a_processor():
    program = f"""{PRELUDE}
import csplink
async def job(_):
    warnings.warn("careful")
with warnings.catch_warnings():
    warnings.simplefilter("error")
    try:
        csplink.run(placed, job)
    except* UserWarning:
        print("raised")
with warnings.catch_warnings(record=True) as caught:
    csplink.run(placed, job)
print(*(one.message for one in caught))
"""
    done = python("-X", "context_aware_warnings=1", "-c", program)
    assert done.stdout == "raised\ncareful (on processor P0)\n", done.stderr
