"""What a reader needs before the figures: where they came from, and what the words mean."""

import attrs

from .._network import costs
from .rendering import Block, Code, Heading, Table
from .results import Results


@attrs.frozen
class Origin:
    """A report has only the runs that its command asks for, whatever else runs.csv holds."""

    command: str
    seed: int
    reused: int = 0  # of the report's runs, those that were already stored
    unused: int = 0  # stored runs of other settings, or of an earlier cost model


_PROBLEM = (
    "The 0-1 knapsack problem is to choose, from n items, the most valuable set that fits a"
    " capacity. Branch and bound splits a subproblem (a node) into two children, one with an item"
    " and one without, and drops any that cannot beat the best set so far. The upper bound takes"
    " the undecided items by value for weight until one, the pivot, fits only in part. The lower"
    " bound, the pack, takes each that fits. A rule's letters say which subproblem is next, and its"
    " digit which item to branch on: DFN3 is DFN with rule 3."
)
_TERMS = (
    ("DFN", "depth first: takes the deepest subproblem"),
    ("BUN", "best upper bound: takes the subproblem whose upper bound is highest"),
    (
        "rule 1",
        "branches on the item that gives a child the highest upper bound; of ties, the first",
    ),
    ("rule 2", "branches on the pivot"),
    ("rule 3", "branches on the undecided item with the best value for weight"),
    ("rule 4, or BLV", "forces in each of k items that the pack skips, and branches on the best"),
    ("order k", "how many items rule 4 tries: all, except where k is shown"),
    ("DFN-BUN, BUN-DFN", "the first rule, with its ties broken by the second; the defaults"),
    ("DFN-BLN, BUN-BLN", "ties go to the higher lower bound"),
    ("Wp", "the capacity's share of the total weight"),
    (
        "weight pattern",
        "whether weights are random, increase or decrease as value for weight falls",
    ),
    (
        "top, bottom",
        "what a processor gives an idle neighbour: under DFN, its deepest or shallowest",
    ),
    ("speed-up", "the time on one processor over the time on several"),
    ("cut off", "stopped at its budget of nodes; such a run is in no average"),
)


def introduction(results: Results, origin: Origin) -> list[Block]:
    instances = len({run.instance for run in results.rows})
    clock = "Our times are real, and include the start of the OS processes."
    if results.simulated:
        clock = (
            f"All our times are simulated: {costs.SECONDS_PER_STEP * 1e6:g} microseconds an item"
            f" for each bound, and links of 20 Mbit/s with {costs.LINK_SECONDS * 1e6:g}"
            " microseconds a message."
        )
    source = f"The instances were drawn with seed {origin.seed}. runs.csv has every run."
    if origin.reused:
        source += f" {origin.reused:,} of them were already there, and were not measured again."
    if origin.unused:
        source += (
            f" It also has {origin.unused:,} of other settings or of an earlier cost model,"
            " which are not in this report."
        )
    return [
        "This repeats the experiments of a paper that solved knapsacks on one transputer and on a"
        " ring of four. Its instances are not published, so only orderings and ranges can be"
        f" compared. There are {len(results.rows):,} runs on {instances:,} instances, and"
        f" {results.cut_off:,} were cut off. {clock}",
        f"{source} To repeat the report:",
        Code(origin.command),
        Heading("The rules, and other terms"),
        _PROBLEM,
        Table(["term", "meaning"], _TERMS, labels=2),
    ]
