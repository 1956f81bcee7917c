"""When the dearer methods start to pay. A unit of work takes a few nanoseconds."""

import attrs


@attrs.frozen
class Pace:
    stretch: int = 1 << 15  # states between two yields
    join_growth: float = 1.3  # of the work done, from one join to the next


@attrs.frozen
class Tuning:
    pair_after: float = 2  # passes over the items
    count_after: float = 40
    lists_after: float = 2000  # about what the lists spend in Python on taking each item
    lists_after_work: int = 1_000_000  # and at least so much work
    least_share: float = 1 / 32  # of the work, for a core that is behind
    fits: tuple[int, ...] = (24, 32, 38, 42, 44, 46)  # the numbers of items in heuristic searches
    widths: tuple[int, ...] = (12_000, 80_000, 400_000)  # and of states
    share_after: int = 30_000_000  # work; with less, the lists are finished before help has come
    least_deal: int = 3_000_000
    least_turn: int = 50_000  # of the core beside the lists; a shorter one is mostly overhead
    block: int = 32
    pace: Pace = attrs.Factory(Pace)
    most_states: int = 1 << 60  # in one of the two lists, however much memory there is
    most_core_states: int = 1 << 60
    surrogate_turns: int = 64  # after which a surrogate problem is given up
    surrogate_turn: int = 16  # passes
    residues_after: float = 600  # passes
    residues_after_work: int = 10_000_000  # and so much work; what ends sooner, it would only delay
    residues_share: float = 3  # of work, for each unit of the other methods'
    residues_work: int = 500_000_000  # after which that search is given up
    most_residues: int = 1 << 15  # in its tables
