import runpy

import pytest
from helpers import ROOT, python
from marks import needs_mpi

import csplink

EXAMPLES = ROOT / "examples"
PRIMES = [n for n in range(2, 100) if all(n % d for d in range(2, n))]
EXPECTED = {
    "automaton.py": ["................#................\n", ".........#.#.#.#.#.#.#.#.........\n"],
    "santa.py": ["reindeer [0, 1, 2, 3, 4, 5, 6, 7, 8]", "consults with elves [1"],
    "bounded_buffer.py": [f"{list(range(10))}, never more than 3 at once"],
    "commstime.py": ["counted to 1999"],
    "farm.py": ["17984 primes, 1 worker(s)"],
    "find_a_race.py": ["Found: the balance is 1", "Replayed: the balance is 1", "all of them"],
    "philosophers.py": ["cycle: fork[0] -> philosopher[0] -> fork[1]", "that is all of them"],
    "sieve.py": [" ".join(map(str, PRIMES))],
    "starvation.py": [
        "can stay for ever in eventually('drives south')",
        "that is all of them",
        "Some run still has: a convoy",
    ],
    "supervised_pool.py": ["2: 4, 3: 'crashed', 4: 16, 5: 25, 6: 'timed out', 7: 49, 8: 64}"],
    "sort_pump.py": ["[4, 5, 7, 8, 9, 9, 15, 26, 31, 35]"],
}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(name):
    done = python(EXAMPLES / name)
    assert (done.returncode, done.stderr) == (0, "")
    for text in EXPECTED[name]:
        assert text in done.stdout


@needs_mpi
def test_the_farm_runs_on_mpi_and_speaks_once():
    done = python(EXAMPLES / "farm.py", "mpi", ranks=3)
    assert [line.rpartition(",")[0] for line in done.stdout.splitlines()] == [
        "17984 primes, 1 worker(s)",
        "17984 primes, 2 worker(s)",
    ], done.stderr


def test_explore_finds_the_philosophers_deadlock_and_clears_the_cure():
    table = runpy.run_path(EXAMPLES / "philosophers.py")["table"]
    with pytest.raises(csplink.Deadlock, match="cycle"):
        csplink.explore(table, 3, False, endless=True, time_limit=30)
    assert csplink.explore(table, 3, True, endless=True, time_limit=30).complete
