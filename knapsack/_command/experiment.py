"""``knapsack experiment``."""

import sys
from collections.abc import Sequence
from pathlib import Path

import attrs
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

import csplink

from .._experiments import report
from .._experiments.measure import FORMAT, REAL, SIMULATED, Outcome, Run
from .._experiments.plan import FULL, PARTS, QUICK, Plan, Scale
from .._experiments.preface import Origin
from .._experiments.results import Results
from .._experiments.store import Store
from .._experiments.workers import measure_all
from .._problem.errors import InputError
from .._solver.supervisor import first_cause
from .terminal import plain, tell


def _scale(full: bool, instances: int | None, node_budget: int | None) -> Scale:
    scale = FULL if full else QUICK
    for name, number in (("--instances", instances), ("--node-budget", node_budget)):
        if number is not None and number < 1:
            raise InputError(f"{name} must be 1 or more, not {number}")
    if instances is not None:
        counts = dict.fromkeys(("instances", "large_instances", "lone_instances"), instances)
        scale = attrs.evolve(scale, **counts)
    if node_budget is not None:
        budgets = dict.fromkeys(("node_budget", "lone_budget", "scaling_budget"), node_budget)
        scale = attrs.evolve(scale, **budgets)
    return scale


def _command(full: bool, parts: Sequence[str], options: dict[str, object]) -> str:
    """The command that asks for the same runs. It names no folder, since reports get shared."""
    words = ["knapsack experiment", *["--full"] * full]
    words += [f"--only {part}" for part in parts if len(parts) < len(PARTS)]
    words += [f"{name} {value}" for name, value in options.items() if value is not None]
    return " ".join(words)


def _measure(runs: Sequence[Run], store: Store) -> None:
    todo = [run for run in runs if run not in store.outcomes]
    done = len(runs) - len(todo)
    tell("note", f"{len(runs):,} runs, of which {done:,} are already in {store.path}")
    if old := sum(run.format != FORMAT for run in store.outcomes):
        tell("note", f"its {old:,} runs of an earlier cost model are kept, but are in no figure")
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    quiet = not sys.stderr.isatty()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=quiet) as bar:
        task = bar.add_task("runs", total=len(runs), completed=done)

        def record(run: Run, outcome: Outcome) -> None:
            nonlocal done
            store.add(run, outcome)
            done += 1
            bar.update(task, completed=done, description=run.part)
            if quiet and done % max(len(runs) // 20, 1) == 0:
                tell("note", f"{done:,} of {len(runs):,} runs")

        measure_all(todo, record)


def run(
    folder: Path,
    full: bool,
    backend: str,
    only: Sequence[str],
    instances: int | None,
    node_budget: int | None,
    seed: int,
) -> int:
    if backend not in (SIMULATED, REAL):
        raise InputError(f"--backend must be {SIMULATED} or {REAL}, not {backend!r}")
    if unknown := [part for part in only if part not in PARTS]:
        raise InputError(f"--only must be one of {', '.join(PARTS)}, not {unknown[0]!r}")
    plan = Plan(_scale(full, instances, node_budget), backend, seed)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        store = Store(folder / "runs.csv")
    except OSError as error:
        raise InputError(f"cannot use {folder} for the results: {error.strerror}") from None
    parts = [part for part in PARTS if part in only or not only]
    runs = plan.runs(parts)
    options: dict[str, object] = {
        "--backend": None if backend == SIMULATED else backend,
        "--instances": instances,
        "--node-budget": node_budget,
        "--seed": seed,
    }
    reused = len(store.outcomes.keys() & set(runs))
    origin = Origin(_command(full, parts, options), seed, reused, len(store.outcomes) - reused)
    status = 0
    try:
        _measure(runs, store)
    except* KeyboardInterrupt:
        status = 130
    except* (csplink.ProcessorLost, OSError) as failures:
        tell("error", first_cause(failures))
        status = 1
    if status:
        tell("note", "the finished runs are kept; the same command carries on from here")
        return status
    results = Results({run: store.outcomes[run] for run in runs})
    results.check()
    print(report.write(results, origin, folder))
    print(f"The report is {plain(str(folder / 'report.html'))}")
    return 0
