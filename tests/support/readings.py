"""Following a refusal's advice, as a user would paste it."""

import re
import shlex

import pytest
from loading import load

from knapsack import InputError


def advice(data, capacity=10, **options):
    """For each line of options that the refusal offers, all the options to load the file with."""
    with pytest.raises(InputError) as refusal:
        load(data, capacity, **options)
    lines = [
        shlex.split(line) for line in re.findall(r"(?m)^  (--.*?)(?:   |$)", str(refusal.value))
    ]
    assert lines, refusal.value
    return [{"capacity": capacity} | options | _options(words) for words in lines]


def _options(words):
    flags = {"--total-row": {"total_row": True}, "--no-total-row": {"total_row": False}}
    if words[0] in flags:
        return flags[words[0]]
    return {name[2:].replace("-", "_"): x for name, x in zip(words[::2], words[1::2], strict=True)}


def readings(data, capacity=10, **options):
    """The values and weights under each."""
    found = (load(data, **one)[0][0] for one in advice(data, capacity, **options))
    return [list(zip(one.values, one.weights, strict=True)) for one in found]
