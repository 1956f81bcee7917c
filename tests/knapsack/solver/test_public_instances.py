"""The public benchmark files, where they are beside the checkout."""

import csv
from decimal import Decimal

import pytest
from helpers import SHARED
from marks import needs_shared, quick

from knapsack import solve
from knapsack._formats.listing import Source
from knapsack._formats.reading import read
from knapsack._kernel.rules import RULES

pytestmark = needs_shared
FOLDER = SHARED / "instances"


def check(wanted, count, **options):
    with (FOLDER / "optima.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if wanted(row["file"])]
    assert len(rows) == count
    for row in rows:
        (listing,) = read((FOLDER / row["file"]).read_bytes(), Source(row["file"], pytest.fail))
        result = solve(listing.values, listing.weights, listing.capacity, **options)
        assert (result.status, result.value) == ("optimal", Decimal(row["optimum"])), row["file"]


@pytest.mark.parametrize("processors", [1, 4])
@pytest.mark.parametrize("rule", RULES)
def test_the_small_files(rule, processors):
    """Best first takes millions of nodes on f8, so it is left to the long profile."""
    skipped = quick() and rule.startswith("bun")
    options = {"rule": rule, "processors": processors, "backend": "local"}
    check(lambda file: "/f" in file and not (skipped and "/f8" in file), 10 - skipped, **options)


@pytest.mark.parametrize("processors", [1, 4])
@pytest.mark.parametrize("rule", ["dfn2", "dfn3"])
def test_up_to_1000_items(rule, processors):
    names = [f"knapPI_{kind}_{n}_" for kind in (1, 2) for n in (100, 200, 500, 1000)]
    options = {"rule": rule, "processors": processors, "backend": "local"}
    check(lambda file: any(name in file for name in names), 8, **options)


def test_auto_solves_every_file():
    check(lambda file: True, 107)
