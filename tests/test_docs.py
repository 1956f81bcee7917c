"""Every Python and sh block in the docs runs, and prints what the text block after it says."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, python
from marks import not_on_windows

import csplink
import csplink.components

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
MARKS = {"python": [], "sh": [not_on_windows("it is written for a POSIX shell")]}
BLOCKS = [
    pytest.param(*block, id=f"{page.name}-{number}", marks=MARKS[block[0]])
    for page in PAGES
    for number, block in enumerate(BLOCK.findall(page.read_text(encoding="utf-8")))
]


@pytest.mark.parametrize(("language", "code", "output"), BLOCKS)
def test_block(tmp_path, language, code, output):
    (tmp_path / "app.py").write_text(code, encoding="utf-8")
    runner = [sys.executable] if language == "python" else ["bash", "-eo", "pipefail"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {**os.environ, "PATH": path, "PYTHONIOENCODING": "utf-8"}
    options = {"cwd": tmp_path, "env": env, "timeout": 60}
    done = subprocess.run([*runner, "app.py"], capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stderr
    assert not output or done.stdout.replace(f"{tmp_path}{os.sep}", "") == output


def readme_blocks():
    return re.findall(r"^```py\w*\n(.*?)^```", PAGES[0].read_text("utf-8"), re.M | re.S)


def test_the_readme_proves_its_network_and_then_finds_a_race(tmp_path):
    program, racy, report, *_ = readme_blocks()
    program = program.replace("csplink.run(main)", "print(csplink.explore(main))")
    (tmp_path / "app.py").write_text(program, encoding="utf-8")
    *runs, verdict = python("app.py", cwd=tmp_path).stdout.splitlines()
    assert {*runs} == {"6"}
    assert verdict.endswith("that is all of them")
    program = re.sub(r"async def client.*\n(    .*\n)+", racy, program)
    (tmp_path / "app.py").write_text(program, encoding="utf-8")
    assert python("app.py", cwd=tmp_path).stderr.replace(f"{tmp_path}{os.sep}", "").endswith(report)


def test_the_readme_places_its_network_and_then_breaks_it(tmp_path):
    program, _, _, placed, broken, report = readme_blocks()
    program = re.sub(r"    await PAR\(counter.*\n", placed, program)
    (tmp_path / "app.py").write_text(program, encoding="utf-8")
    assert "PLACED_PAR" in program
    assert python("app.py", cwd=tmp_path).stdout == "6\n"
    program = re.sub(r"    print\(.*\n", lambda line: line[0] + broken, program)
    (tmp_path / "app.py").write_text(program, encoding="utf-8")
    assert python("app.py", cwd=tmp_path).stderr.replace(f"{tmp_path}{os.sep}", "").endswith(report)


def test_the_notebook_cells(tmp_path):
    page = (ROOT / "docs/embedding.md").read_text("utf-8")
    cells = re.findall(r"^```ipython\n(.*?)^```", page, re.M | re.S)
    script = (
        "import sys; from IPython.core.interactiveshell import InteractiveShell\n"
        "shell = InteractiveShell.instance()\n"
        "for cell in sys.argv[1:]: shell.run_cell(cell).raise_error()"
    )
    done = python("-c", script, *cells, env={**os.environ, "IPYTHONDIR": str(tmp_path)})
    assert done.stdout == "[None, 'hello']\n", done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / file
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub("[',?]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    names = [*csplink.__all__, *csplink.components.__all__]
    assert [name for name in names if not re.search(rf"`[^`]*\b{name}\b", reference)] == []
