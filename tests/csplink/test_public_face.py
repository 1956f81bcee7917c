"""What editors, `help`, `dir` and installers see."""

import ast
import inspect
import re
import tomllib
from importlib.metadata import version
from typing import Protocol, TypedDict

import pytest
from helpers import ROOT, python
from packaging.requirements import Requirement

import csplink
import csplink.components
import csplink.testing
import knapsack
from csplink import Channel

MODULES = csplink, csplink.components, csplink.testing, knapsack
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}


def undocumented_members(kind):
    """A field cannot have a docstring, so its class's must describe it."""
    for owner in kind.__mro__:
        if not owner.__module__.startswith(("csplink", "knapsack")):
            continue
        for name, member in vars(owner).items():
            if name.startswith("_") or (isinstance(member, property) and is_hint(member)):
                continue
            if inspect.isroutine(member) or isinstance(member, property):
                if not inspect.getdoc(getattr(kind, name)):
                    yield name
            elif not re.search(rf"`{name}`|\b{name}:", kind.__doc__):
                yield name


def is_hint(member):
    return member.fget.__name__ == "missing"


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_and_member_is_documented(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    if inspect.isclass(thing):
        assert not list(undocumented_members(thing))


def test_no_signature_has_the_starred_annotation_that_jedi_cannot_parse():
    for path in (ROOT / "csplink").rglob("*.py"):
        if re.search(r"\*\w+: \*", text := path.read_text("utf-8")):
            arguments = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.arg))
            assert not any(isinstance(one.annotation, ast.Starred) for one in arguments), path


def test_the_version_is_the_installed_one_and_the_commands():
    assert csplink.__version__ == version("csplink")
    assert python("-m", "knapsack", "--version").stdout.split()[1] == csplink.__version__


def test_the_version_is_not_looked_up_on_import():
    program = "import importlib.metadata as m, trio; del m.version; import csplink"
    assert python("-c", program).stderr == ""


@pytest.mark.parametrize(("platform", "wanted"), [("win32", False), ("linux", True)])
def test_mpich_is_asked_for_only_where_it_has_a_wheel(platform, wanted):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    asked = map(Requirement, project["optional-dependencies"]["mpi"])
    [mpich] = [one for one in asked if one.name == "mpich"]
    assert mpich.marker.evaluate({"sys_platform": platform}) is wanted


def test_a_channel_lists_only_what_works():
    assert [name for name in dir(Channel) if name[0] != "_"] == ["name"]
    assert [name for name in dir(Channel()) if name[0] != "_"] == ["name", "reader", "writer"]
    with pytest.raises(AttributeError, match="no attribute 'raeder'"):
        _ = Channel().raeder


class Row(TypedDict):
    size: int


class Sized(Protocol):
    size: int


@pytest.mark.parametrize("protocol", [Row, Sized, list[Row], (int, Row)])
def test_a_class_that_cannot_be_tested_is_refused_as_a_protocol(protocol):
    with pytest.raises(TypeError, match="cannot be a channel's protocol"):
        Channel(protocol=protocol)


def test_the_diagram_does_not_import_the_report():
    assert "from .report" not in (ROOT / "csplink/_diagnosis/diagram.py").read_text("utf-8")
