"""A subproblem of the paper's rules, as it travels."""

import attrs


@attrs.frozen(repr=False)
class Node:
    #: ``2 * item + x`` for each fixed variable, in the order they were fixed.
    decisions: tuple[int, ...]
    bound: int
    #: The depths at which the opposite decision is an open subproblem too, and comes along.
    forks: frozenset[int] = frozenset()

    def __repr__(self) -> str:
        last = [f"x{decision // 2}={decision % 2}" for decision in self.decisions[-4:]]
        fixed = " ".join(["..."] * (len(self.decisions) > 4) + last)
        more = f" and {len(self.forks)} beside it" * bool(self.forks)
        return f"{fixed or 'root'}{more}, gU={self.bound}"
