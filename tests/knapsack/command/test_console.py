"""The command in a console of Windows, read back from the screen."""

import json
import re
import subprocess

import pytest
from helpers import WINDOWS, python
from oracles import endless_instance

from knapsack._formats.benchmark import write_counted

pytestmark = pytest.mark.skipif(not WINDOWS, reason="only Windows has such a console")

#: Runs the command on this console, and prints what the top of the screen held as time went on.
ONLOOKER = """
import ctypes, io, json, msvcrt, subprocess, sys, time

def screen(console):
    handle = ctypes.c_void_p(msvcrt.get_osfhandle(console.fileno()))
    text, count = ctypes.create_unicode_buffer(2001), ctypes.c_ulong()
    read = ctypes.windll.kernel32.ReadConsoleOutputCharacterW
    assert read(handle, text, 2000, 0, ctypes.byref(count))
    return text.value

with io.FileIO("CONOUT$", "r+") as console:
    command = [sys.executable, "-m", "knapsack", *sys.argv[1:]]
    process = subprocess.Popen(command, stdout=console, stderr=console)
    seen = []
    while process.poll() is None:
        seen.append(screen(console))
        time.sleep(0.1)
    print(json.dumps([*seen, screen(console)]))
"""


def screens(*args):
    done = python("-c", ONLOOKER, *args, input="", creationflags=subprocess.CREATE_NO_WINDOW)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("options", [[], ["--csv", "-"]])
def test_names_outside_the_code_page_are_shown(tmp_path, options):
    (path := tmp_path / "in.csv").write_text("name,value,weight\nŁódź Ωж,1,1", "utf-8")
    assert "Łódź Ωж" in screens("solve", path, "--capacity", 1, *options)[-1]


def test_progress_is_shown_and_then_cleared(tmp_path):
    (path := tmp_path / "endless.kp").write_text(write_counted(*endless_instance()))
    *during, last = screens("solve", path, "--rule", "dfn3", "--time-limit", 2)
    assert any(re.search(r"best \d+  bound \d+", screen) for screen in during)
    assert ("time_limit" in last, "nodes/s" in last) == (True, False)
