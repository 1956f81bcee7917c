"""From a rule's name to its `Search`."""

from __future__ import annotations

import attrs

from .auto import AutoSearch, Tuning
from .search import Items, Search
from .tree import TreeSearch

PAPER_RULES = tuple(f"{node}{variable}" for node in ("dfn", "bun") for variable in "1234")
RULES = ("auto", *PAPER_RULES)
#: For each node rule, its tie-breaks; the default first.
TIES = {"dfn": ("bun", "bln"), "bun": ("dfn", "bln")}


@attrs.frozen
class Rule:
    name: str
    ties_by_lower: bool = False  # BLN
    order: int = 3  # BLV's k
    tuning: Tuning = Tuning()  # noqa: RUF009

    def search(self, items: Items, memory: int, links: int) -> Search:
        """An empty pool for a processor with so many *links*, within about *memory* bytes."""
        if self.name == "auto":
            return AutoSearch(items, memory, self.tuning)
        best_first, variable_rule = self.name.startswith("bun"), int(self.name[-1])
        by_lower, order = self.ties_by_lower, self.order
        return TreeSearch(items, best_first, variable_rule, by_lower, order, memory, links)
