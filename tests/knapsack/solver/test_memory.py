import ctypes
import mmap

import pytest
from helpers import WINDOWS

from knapsack._solver.memory import memory_each


@pytest.mark.skipif(not WINDOWS, reason="asks Windows")
def test_a_limit_is_cut_to_three_quarters_of_the_machine():
    performance = (ctypes.c_uint64 * 13)()
    assert ctypes.windll.psapi.GetPerformanceInfo(performance, ctypes.sizeof(performance))
    physical = performance[4] * mmap.PAGESIZE
    assert memory_each("900T", 1) == pytest.approx(physical * 3 / 4, rel=0.01)
