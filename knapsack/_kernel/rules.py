"""From a rule's name to its `Search`."""

import attrs

from .auto.tuning import Tuning
from .paper.tree import TreeSearch
from .search import Items, Search

PAPER_RULES = tuple(f"{node}{variable}" for node in ("dfn", "bun") for variable in "1234")
RULES = ("auto", *PAPER_RULES)
#: For each node rule, its tie-breaks; the default first.
TIES = {"dfn": ("bun", "bln"), "bun": ("dfn", "bln")}
VARIABLE_TIES = ("contrast", "first")


@attrs.frozen
class Rule:
    name: str
    ties_by_lower: bool = False  # BLN
    order: int = 3  # BLV's k
    tuning: Tuning = Tuning()  # noqa: RUF009
    first_of_ties: bool = False  # in variable rule 1

    def search(self, items: Items, memory: int, links: int) -> Search:
        """An empty pool for a processor with so many *links*, within about *memory* bytes."""
        if self.name == "auto":
            from .auto.search import AutoSearch  # only now: every new processor pays for it

            return AutoSearch(items, memory, self.tuning)
        best_first, variable_rule = self.name.startswith("bun"), int(self.name[-1])
        options = self.ties_by_lower, self.first_of_ties, self.order
        return TreeSearch(items, best_first, variable_rule, *options, memory, links)
