import csv
import json
import os
import re
import shlex
import subprocess
from contextlib import suppress
from decimal import Decimal

import pytest
from helpers import (
    KILL,
    ROOT,
    SHARED,
    WINDOWS,
    children,
    command,
    cpu_seconds,
    eventually,
    press_ctrl_c,
    python,
    start,
)
from marks import needs_mpi, needs_shared, not_on_windows, sees_processes
from oracles import endless_instance, plain_dp

from knapsack._command.main import main
from knapsack._formats.benchmark import write_counted

#: The command, which then prints the most bytes of memory that it held.
MEASURED = """
import atexit, ctypes, pathlib, re, sys, knapsack.__main__

@atexit.register
def print_peak():
    if sys.platform == "win32":
        counters = (ctypes.c_uint64 * 9)()
        assert ctypes.windll.psapi.GetProcessMemoryInfo(ctypes.c_void_p(-1), counters, 72)
        print(counters[1])
    elif sys.platform == "linux":  # where getrusage would count the parent's peak too
        status = pathlib.Path("/proc/self/status").read_text()
        print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status)[1]))
    else:
        import resource
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

knapsack.__main__.main()
"""
#: The command, which makes a file once its progress shows that the search is under way.
WATCHED = """
import contextlib, pathlib, sys, knapsack.__main__, knapsack._command.terminal as terminal

def show(now, flag=pathlib.Path(sys.argv.pop(1))):
    if now.value and now.seconds > 1:
        flag.touch()

terminal.live_progress = lambda: contextlib.nullcontext(show)
knapsack.__main__.main()
"""


def megabytes(measured):
    return int(measured.stdout.split()[-1]) / 2**20


def knapsack(*args, **options):
    return python("-m", "knapsack", *args, encoding="utf-8", **options)


def printed(*args, **options):
    """The very bytes."""
    args = command("-m", "knapsack", *args)
    return subprocess.run(args, capture_output=True, check=True, timeout=60, **options).stdout


@pytest.fixture
def here(monkeypatch, capfd):
    """Runs the command in this interpreter. It returns the status, the output and the errors."""

    def run(*args):
        monkeypatch.setattr("sys.argv", ["knapsack", *map(str, args)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capfd.readouterr()

    return run


@pytest.fixture
def endless(tmp_path):
    path = tmp_path / "endless.kp"
    path.write_text(write_counted(*endless_instance()))
    return path


def test_the_version_names_the_kind_of_kernel():
    assert re.fullmatch(
        r"knapsack \S+ \(kernel: (compiled|interpreted)\)\n", knapsack("--version").stdout
    )


def test_the_demo_prints_what_the_readme_shows():
    done = knapsack("demo")
    first, second = re.findall(r"optimal: (value [\d,]+)", done.stdout)
    assert (done.returncode, first) == (0, second)
    assert re.search(r"(?s)T1 +[\d,]+ +[\d,]+.*Speed-up: \d", done.stdout)
    assert len(re.findall(r"^  T\d [#+.]{64} +\d+%$", done.stdout, re.M)) == 4
    assert re.search(r"(?s)Messages: \d+ request.*8 stop.*Simulated speed-up.*1\.94", done.stdout)
    assert done.stdout[done.stdout.index("The paper's ring") :] in (ROOT / "README.md").read_text(
        "utf-8"
    )


def test_generate_pipes_into_solve():
    text = knapsack("generate", "-n", 30, "--seed", 5, "--pattern", "increasing").stdout
    _, capacity, *numbers = map(int, text.split())
    answer = json.loads(
        knapsack("solve", "-", "--json", "--rule", "bun2", "--processors", 2, input=text).stdout
    )
    assert (answer["status"], answer["value"]) == (
        "optimal",
        plain_dp(numbers[::2], numbers[1::2], capacity),
    )
    assert answer.keys() >= {"weight", "bound", "selected", "nodes", "seconds"}
    assert sum(processor["nodes"] for processor in answer["processors"]) == answer["nodes"]


def test_decimals_are_printed_whole():
    text = "value,weight\n123456789012345.678,0.1\n0.001,0.2"
    done = knapsack("solve", "--capacity", "0,3", "--json", input=text)
    assert json.loads(done.stdout, parse_float=Decimal)["value"] == Decimal("123456789012345.679")


def test_simulated_time_is_labelled():
    assert " s simulated" in knapsack("solve", "--backend", "simulated", input="1 1\n1 1").stdout


def test_names_stay_text(tmp_path):
    names = ["=1+1", " @x", "[red]a[/]", "\x1b[2J", "\u202eevil", "Café"]
    text = json.dumps(
        {"capacity": 9, "items": [{"name": n, "value": 1, "weight": 1} for n in names]}
    )
    shown = knapsack("solve", "--csv", tmp_path / "out.csv", input=text).stdout
    assert all(name in shown for name in ["[red]a[/]", r"\x1b[2J", r"\u202eevil"])
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=1+1", "' @x", *names[2:]]
    assert json.loads(knapsack("solve", "--json", input=text).stdout)["names"] == names


@pytest.mark.parametrize("name", ["Café", "日本", "two\nlines"])
def test_csv_has_the_same_bytes_on_every_system(tmp_path, name):
    text = json.dumps({"capacity": 9, "items": [{"name": name, "value": 2, "weight": 1}]}).encode()
    piped = printed("solve", "--csv", "-", input=text)
    printed("solve", "--csv", tmp_path / "out.csv", input=text)
    assert (tmp_path / "out.csv").read_bytes() == b"\xef\xbb\xbf" + piped
    assert name.encode() in piped
    assert piped.count(b"\r") == piped.count(b"\r\n") == 2


def test_other_output_ends_its_lines_with_a_line_feed(tmp_path):
    instance = printed("generate", "-n", 20)
    options = "--backend", "simulated", "--processors", 2, "--trace", tmp_path / "t.mmd"
    answer = printed("solve", *options, input=instance)
    for output in (instance, answer, (tmp_path / "t.mmd").read_bytes()):
        assert (b"\n" in output, b"\r" in output) == (True, False)


def test_an_encoding_that_was_asked_for_is_used():
    asked = {**os.environ, "PYTHONIOENCODING": "cp850"}
    text = "name,value,weight\nCafé,1,1".encode()
    assert "Café".encode("cp850") in printed("solve", "--capacity", 1, input=text, env=asked)


def test_a_file_name_is_no_pattern(tmp_path):
    (tmp_path / "in[1].kp").write_text("1 1\n7 1\n")
    (tmp_path / "in1.kp").write_text("1 1\n8 1\n")
    assert json.loads(printed("solve", "in[1].kp", "--json", cwd=tmp_path))["value"] == 7


@pytest.mark.parametrize("items", [3, 50_000])
def test_a_reader_that_has_had_enough_causes_no_message(monkeypatch, items):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with start("-m", "knapsack", "generate", "-n", items) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(30)) == ("", 1)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["missing.kp"], "missing.kp: No such file"),
        (["."], "Is a directory"),
        (["in.kp", "--capacity", "1,000"], "write 1000 or 1"),
        (["in.kp", "--capacity", "-3"], "--capacity is negative"),
        (["in.kp", "--topology", "hypercube", "--processors", 3], "power of two"),
        (["in.kp", "--processors", "many"], "--processors"),
        (["in.kp", "--csv", "./in.kp"], "would be overwritten"),
        (["in.kp", "--encoding", "rot13"], "not a text encoding"),
    ],
)
def test_bad_input_exits_with_2_and_changes_nothing(tmp_path, monkeypatch, here, args, message):
    (tmp_path / "in.kp").write_text("1 1\n1 1\n")
    monkeypatch.chdir(tmp_path)
    status, output, errors = here("solve", *args)
    assert (status, output) == (2, "")
    assert message in errors
    assert (tmp_path / "in.kp").read_text() == "1 1\n1 1\n"


@pytest.mark.parametrize(
    ("args", "message"), [(["missing.kp"], "No such file"), (["--backend", "mpi"], "mpi")]
)
def test_bad_input_shows_no_traceback(args, message):
    done = knapsack("solve", *args, input="1 1\n1 1\n")
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


@needs_shared
@pytest.mark.parametrize("folder", ["inputs", "cases/files", "cases/sheets", "cases/lists"])
def test_the_sample_inputs_give_their_expected_answers(folder, here):
    with (SHARED / folder / "expected.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            path = SHARED / folder / row["file"]
            status, output, errors = here("solve", path, *shlex.split(row["options"]), "--json")
            if row["value"].startswith("error"):
                assert status == 2
                assert all(part in errors for part in row["value"][7:].split(", "))
            elif not (row["value"].endswith("or error") and status == 2):
                values = [str(json.loads(line)["value"]) for line in output.splitlines()]
                assert values in [one.split() for one in row["value"].split(" or ")], row["file"]


def test_it_says_what_it_read_and_which_rows_it_chose():
    text = "Item,Value,Weight (g),Qty,Rank\nCafé,5,200,4,1\nTotal,6,300,,\nRope,1,100,9,2\n"
    options = "--capacity", "0.9 kg", "--quantity-column", "Qty"
    done = knapsack("solve", *options, "--json", input=text)
    answer = json.loads(done.stdout)
    assert (answer["value"], answer["counts"], answer["lines"]) == (21, [4, 1], [2, 4])
    assert answer["read"]["units"] == {"weight": "g"}
    assert "capacity 900 g from --capacity" in done.stderr
    assert "left out line 3 as a total; the numbers in 'Rank'" in done.stderr
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    rows = knapsack("solve", *options, "--csv", "-", input=text, env=ascii_only).stdout.splitlines()
    assert rows[:2] == ["instance,position,name,value,weight,count,line", "1,0,Café,5,200,4,2"]


@pytest.mark.parametrize(
    ("limit", "piped"), [("1 GB", False), ("20,000,000 rows", False), ("20,000,000 rows", True)]
)
def test_a_file_past_the_limits_is_refused_in_little_memory(tmp_path, limit, piped):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.write(b"value,weight\n" + b"1,1\n" * 20_000_001)
        file.truncate((1 << 30) + 1 if "GB" in limit else None)
    given = {"input": path.read_text()} if piped else {}
    done = python("-c", MEASURED, "solve", "-" if piped else path, "--capacity", 1, **given)
    path.unlink()
    assert (done.returncode, limit in done.stderr) == (2, True)
    assert megabytes(done) < 300


@not_on_windows("it has no pseudo-terminals; test_console.py has its console")
def test_progress_shows_on_a_terminal(endless):
    ours, theirs = os.openpty()
    args = command(
        "-m", "knapsack", "solve", endless, "--rule", "dfn3", "--time-limit", 0.7, "--json"
    )
    done = subprocess.run(
        args,
        stdout=subprocess.PIPE,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm", "COLUMNS": "200"},
        timeout=60,
    )
    os.close(theirs)
    shown = b""
    with open(ours, "rb", 0) as terminal, suppress(OSError):
        while chunk := terminal.read(9999):
            shown += chunk
    assert re.search(rb"best \d+  bound \d+  gap \S+%  [\d,]+ nodes/s", shown)
    assert json.loads(done.stdout)["status"] == "time_limit"


def at_work(path, *options):
    flag = path.with_name("at work")
    process = start("-c", WATCHED, flag, "solve", path, *options, "--json", "--time-limit", 60)
    eventually(flag.exists)
    return process


def assert_cut_short(output, status):
    answer, (_, weights, capacity) = json.loads(output), endless_instance()
    assert answer["status"] == status
    assert (
        0
        < sum(weights[j] for j in answer["selected"])
        == answer["value"]
        < answer["bound"]
        <= capacity
    )


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--rule", "dfn3", "--processors", 2],
        ["--rule", "bun2", "--processors", 4, "--backend", "simulated"],
    ],
)
def test_ctrl_c_prints_the_best_so_far(endless, options):
    with at_work(endless, *options) as process:
        press_ctrl_c(process)
        output, errors = process.communicate(timeout=5)
    assert (process.returncode, errors.splitlines()[1:]) == (130, [])
    assert_cut_short(output, "interrupted")


@sees_processes
def test_a_killed_worker_fails_the_run_but_not_the_answer(endless):
    with at_work(endless, "--rule", "dfn3", "--processors", 2) as process:
        (parent,) = [process.pid] if WINDOWS else eventually(lambda: children(process.pid))
        (worker,) = eventually(lambda: children(parent))
        eventually(lambda: cpu_seconds(worker) > (2 if WINDOWS else 0.2))  # it has started
        os.kill(worker, KILL)
        output, errors = process.communicate(timeout=2)
    assert process.returncode == 1
    ending = f"exited with status {KILL} .*" if WINDOWS else "was killed by SIGKILL"
    assert re.fullmatch(rf".*read.*\n.* error: processor T1 \(pid \d+\) {ending}\n", errors)
    assert_cut_short(output, "failed")


@pytest.mark.parametrize("rule", ["bun3", "auto", "dfn3"])
def test_the_memory_limit_is_kept(endless, rule):
    def peak(seconds):
        options = ["--rule", rule, "--memory-limit", "30M", "--time-limit", seconds]
        return megabytes(python("-c", MEASURED, "solve", endless, *options))

    assert peak(1.5) - peak(0) < (3 if rule == "dfn3" else 33)


@needs_mpi
def test_mpi_gives_one_answer_from_every_transputer(endless):
    args = "solve", endless, "--backend", "mpi", "--rule", "dfn3", "--json", "--time-limit", 0.8
    for more, count in (([], 3), (["--processors", 4], 4)):
        done = knapsack(*args, *more, ranks=3)
        assert_cut_short(done.stdout, "time_limit")
        answer = json.loads(done.stdout)
        assert (done.returncode, len(answer["processors"])) == (0, count)
        assert answer["seconds"] < 0.8 + 0.5


@needs_mpi
def test_mpi_prints_an_error_once():
    assert knapsack("solve", "missing.kp", "--backend", "mpi", ranks=3).stderr.count("error") == 1
