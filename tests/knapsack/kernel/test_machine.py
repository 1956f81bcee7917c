"""The C in machine.pxd, with and without 128-bit integers, against Python's integers."""

import ctypes
import itertools
import random
import shutil
import subprocess

import pytest
from helpers import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="compiles C with GCC")

FLAGS = {
    "native": [],
    # Strict C has no __int128.
    "portable": ["-DKNAPSACK_NO_INT128", "-std=c99", "-pedantic-errors"],
}
EXPORTS = """
typedef long long i64;
i64 call_exceeds(i64 a, i64 b, i64 c, i64 d) { return exceeds(a, b, c, d); }
i64 call_scaled(i64 a, i64 b, i64 c) { return scaled(a, b, c); }
"""
I64 = range(-(2**63), 2**63)
NEAR_POWERS = {s * 2**k + d for s in (1, -1) for k in (0, 31, 32, 62, 63) for d in (-1, 0, 1)}
EDGES = sorted(number for number in NEAR_POWERS if number in I64)


@pytest.fixture(scope="module", params=FLAGS)
def machine(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("machine")
    code = (ROOT / "knapsack/_kernel/machine.pxd").read_text().split('"""')[1]
    (folder / "machine.c").write_text(f"#include <limits.h>\n{code}{EXPORTS}")
    build = ["gcc", "-shared", "-fPIC", "-O2", *FLAGS[request.param], "machine.c", "-o", "m.so"]
    subprocess.run(build, cwd=folder, check=True, timeout=60)
    library = ctypes.CDLL(str(folder / "m.so"))
    for function, count in ((library.call_exceeds, 4), (library.call_scaled, 3)):
        function.argtypes, function.restype = [ctypes.c_int64] * count, ctypes.c_int64
    return library


def triples():
    """The edges of the digits, then numbers of every length and either sign."""
    yield from itertools.product(EDGES, repeat=3)
    draw = random.Random(0)
    for _ in range(30_000):
        yield [draw.choice((1, -1)) * draw.getrandbits(draw.randint(1, 63)) for _ in range(3)]


def test_products_are_compared_exactly(machine):
    for a, b, c in triples():
        nearest = a * b // (c or 1)
        for d in (a, b, nearest - 1, nearest, nearest + 1):
            if d in I64:
                assert machine.call_exceeds(a, b, c, d) == (a * b > c * d), (a, b, c, d)


def test_a_quotient_is_rounded_down(machine):
    for a, b, c in triples():
        for divisor in (abs(c), abs(b)):  # the second leaves no remainder
            if divisor and divisor in I64 and a * b // divisor in I64:
                assert machine.call_scaled(a, b, divisor) == a * b // divisor, (a, b, divisor)
