"""A subproblem of the paper's rules, as it travels."""

import attrs


@attrs.frozen(repr=False)
class Node:
    #: ``2 * item + x`` for each fixed variable, in the order they were fixed.
    decisions: tuple[int, ...]
    bound: int

    def __repr__(self) -> str:
        last = [f"x{decision // 2}={decision % 2}" for decision in self.decisions[-4:]]
        fixed = " ".join(["..."] * (len(self.decisions) > 4) + last)
        return f"{fixed or 'root'}, gU={self.bound}"
