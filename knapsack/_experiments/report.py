"""Putting the tables, verdicts and plots together, and writing them to the folder."""

import importlib.util
from pathlib import Path

from . import fit, tables, timeline
from .preface import Origin, introduction
from .rendering import Block, Figure, Heading, as_html, as_text
from .results import Results
from .verdicts import verdicts

TITLE = "Parallel branch and bound for the 0-1 knapsack, after Kajita, Watanabe and Onaga"
NO_PLOTS = "For the plots, run pip install matplotlib and then this command again."

#: Each section's part of the plan, and the function of that name in `tables` and `plots`.
_SECTIONS = (
    ("rules", "times"),
    ("rules", "speed_ups"),
    ("patterns", "patterns"),
    ("ties", "ties"),
    ("order", "orders"),
    ("scaling", "scaling"),
    ("puzzle", "puzzle"),
)


def write(results: Results, origin: Origin, folder: Path) -> str:
    """Write report.html, tables.txt and the plots, and return the text."""
    plots = None
    if importlib.util.find_spec("matplotlib") is not None:
        plots = importlib.import_module(".plots", __package__)
    blocks: list[Block] = [*introduction(results, origin), *verdicts(results)]
    for part, name in _SECTIONS:
        if some := results.where(part=part):
            blocks += getattr(tables, name)(some)
            blocks += getattr(plots, name)(some) if plots else []
            blocks += fit.compare(some) if name == "speed_ups" else []
    text = as_text(blocks + [NO_PLOTS] * (plots is None))
    if plots is None:
        blocks.append(NO_PLOTS)
    else:
        runs = [timeline.record(origin.seed, share) for share in ("top", "bottom")]
        blocks += [Heading("A picture of one simulated run"), plots.timelines(runs)]
    for block in blocks:
        if isinstance(block, Figure):
            (folder / f"{block.name}.png").write_bytes(block.png)
    for name, content in (("tables.txt", text), ("report.html", as_html(TITLE, blocks))):
        (folder / name).write_text(content, encoding="utf-8", newline="\n")
    return text
