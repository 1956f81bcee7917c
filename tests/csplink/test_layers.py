"""The tools load only when they are used, and nothing hangs on what they are called."""

import ast
import io
import pickle
import re
import shutil
import tokenize

import pytest
from helpers import ROOT, python

import csplink
import csplink.components

LAYER = {
    *("csplink", "csplink._channel", "csplink.components", "csplink._core", "csplink._diagnosis"),
    *(
        f"csplink._core.{name}"
        for name in (
            *("alt", "channel", "ends", "failures", "guards", "hooks", "identity", "marks"),
            *("par", "protocol", "text", "usage"),
        )
    ),
    *(
        f"csplink._diagnosis.{name}"
        for name in "idle interrupts network outside report run snapshot watchdog".split()  # noqa: SIM905
    ),
}
LOCAL = """
import csplink
from csplink.components import collect, emit
async def main():
    c = csplink.Channel()
    await csplink.PAR(emit([1], c.writer), collect(c.reader), csplink.ALT(csplink.TIMEOUT(0.15)))
csplink.run(main)
"""


def loaded_by(program):
    done = python("-c", f"{program}\nimport sys; print(*sys.modules)")
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def lines_of_code(path):
    """Not counting blanks, comments and docstrings."""
    text = path.read_text("utf-8")
    lines = {
        line
        for token in tokenize.generate_tokens(io.StringIO(text).readline)
        if token.type != tokenize.COMMENT and token.string.strip()
        for line in range(token.start[0], token.end[0] + 1)
    }
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Expr) and isinstance(getattr(node.value, "value", None), str):
            lines -= set(range(node.lineno, node.end_lineno + 1))
    return len(lines)


def test_a_local_network_loads_the_layer_alone():
    modules = loaded_by(LOCAL)
    assert {name for name in modules if name.startswith("csplink")} == LAYER
    assert not {"cloudpickle", "multiprocessing", "hypothesis"} & modules


def test_the_layer_is_small():
    paths = [ROOT.joinpath(*name.split(".")) for name in LAYER]
    files = [path / "__init__.py" if path.is_dir() else path.with_suffix(".py") for path in paths]
    assert sum(map(lines_of_code, files)) < 2340


@pytest.mark.parametrize(
    "program",
    [
        "import csplink; csplink.run(csplink.compute, 0)",
        "import knapsack; knapsack.solve([6, 10, 12], [1, 2, 3], 5, processors=1)",
        "import knapsack; knapsack.solve([6, 10, 12], [1, 2, 3], 5)",
    ],
)
def test_one_processor_loads_no_backend(program):
    assert not [name for name in loaded_by(program) if "backends" in name or "pickler" in name]


def test_a_processor_does_not_load_the_checker():
    program = """
import csplink, sys
async def modules():
    return list(sys.modules)
async def main():
    return await csplink.PLACED_PAR(csplink.PROCESSOR(modules))
csplink.explore(csplink.SEQ)
print(*csplink.run(main)[0])
"""
    modules = python("-c", program).stdout
    assert "_placement" in modules
    assert "_exploration" not in modules


@pytest.mark.parametrize("module", [csplink, csplink.components])
def test_every_name_can_be_listed_and_imported(module):
    program = f"""
import {module.__name__} as module
listed = set(dir(module))
from {module.__name__} import *
assert set(module.__all__) <= listed & set(globals())
assert not hasattr(module, "nothing")
"""
    assert python("-c", program).stderr == ""


@pytest.mark.parametrize(
    "name", ["Deadlock", "Livelock", "Incomplete", "ProcessorLost", "UsageError", "ProtocolError"]
)
def test_an_error_unpickles_in_a_new_interpreter_by_its_public_name(name):
    data = pickle.dumps(getattr(csplink, name)("why"))
    done = python("-c", f"import pickle; raise pickle.loads({data!r})")
    assert done.stderr.endswith(f"csplink.{name}: why\n")


REPORTS = """
import csplink
from csplink import PAR, PLACED_PAR, PRI_PAR, PROCESSOR, Barrier, Channel
from csplink.components import farm, identity
async def main():
    a, b, c, d = (Channel(name) for name in "abcd")
    far = PLACED_PAR(PROCESSOR(identity, a.reader, b.writer))
    pool = farm(abs, c.reader, d.writer, workers=1)
    await PAR(far, pool, PRI_PAR(b.reader.receive(), Barrier(2, "e").sync()))
for run in csplink.run, csplink.simulate:
    try:
        run(main)
    except csplink.Deadlock as report:
        print(report)
print(csplink.__file__)
"""


def test_reports_are_the_same_if_the_private_packages_are_renamed(tmp_path):
    copy = tmp_path / "csplink"
    shutil.copytree(ROOT / "csplink", copy, ignore=shutil.ignore_patterns("__pycache__"))
    private = list(copy.glob("_[a-z]*"))
    names = re.compile(rf"\b({'|'.join(path.stem for path in private)})\b")
    for file in copy.rglob("*.py"):
        lines = file.read_text("utf-8").splitlines(keepends=True)
        imports = (re.match(r" *from \.", line) for line in lines)
        text = (
            names.sub(r"_x\1", one) if i else one for i, one in zip(imports, lines, strict=True)
        )
        file.write_text("".join(text), "utf-8")
    for path in private:
        path.rename(copy / f"_x{path.name}")
    *renamed, where = python("-c", REPORTS, cwd=tmp_path).stdout.splitlines()
    assert where == str(copy / "__init__.py")
    assert renamed == python("-c", REPORTS).stdout.splitlines()[:-1]
    assert renamed.count("no process can move:") == 2


def test_a_thread_of_the_users_may_have_any_name():
    program = """
import threading, time, trio, csplink
async def main():
    c, token = csplink.Channel(), trio.lowlevel.current_trio_token()
    def feed():
        time.sleep(0.4)
        trio.from_thread.run(c.writer.send, 42, trio_token=token)
    threading.Thread(target=feed, name="csplink periodic").start()
    print(await c.reader.receive())
csplink.run(main)
"""
    assert python("-c", program).stdout == "42\n"
