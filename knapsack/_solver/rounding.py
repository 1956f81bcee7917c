"""An answer that is true of the numbers as given, from searches of rounded ones.

The first search has values rounded up and weights down, so its bound is true. Two things may be
left to settle, and each takes one more search:

- Its selection may not really fit. With the weights rounded up, any selection does.
- The selection may be the best only by grace of rounding. So round its own values down and all the
  others up. That favours every rival, so if none is then worth more, none is in truth.
"""

from collections.abc import Awaitable, Callable, Sequence

import attrs

from .._network.transputer import Summary
from .prepared import Found, Prepared


async def settled(prepared: Prepared, search: Callable[[Prepared], Awaitable[Found]]) -> Found:
    searches = [first := await search(prepared)]
    if not prepared.rounded:
        return first
    if not first.fits:
        searches.append(await search(prepared.rounded_otherwise(heavier=True)))
    best = searches[-1]
    if not best.fits:
        raise AssertionError("the solver chose items that do not fit; this is a bug")
    is_proved = best.value >= first.bound
    if not is_proved and "values" in prepared.rounded and _halt(searches) is None:
        unfavourable = prepared.rounded_otherwise(cheaper=set(best.selected))
        searches.append(rival := await search(unfavourable))
        is_proved = rival.bound <= unfavourable.rounded_value(best.selected)
        if rival.fits and rival.value > best.value:
            best = rival
    status = _halt(searches) or "rounded"
    return best._replace(
        bound=best.value if is_proved else first.bound,
        status="optimal" if is_proved and status != "failed" else status,
        summaries=_added([one.summaries for one in searches]),
    )


def _halt(searches: Sequence[Found]) -> str | None:
    """Why the last search that did not finish ended."""
    return next((one.status for one in reversed(searches) if one.status != "optimal"), None)


def _added(runs: Sequence[Sequence[Summary]]) -> list[Summary]:
    """For each processor, its counts in all the searches."""
    added = []
    for number in range(max(map(len, runs))):
        own = [run[number] for run in runs if number < len(run)]
        nodes, messages = sum(one.nodes for one in own), sum(one.messages for one in own)
        peak = max(one.peak for one in own)
        added.append(attrs.evolve(own[0], nodes=nodes, messages=messages, peak=peak))
    return added
