"""The commands and their options."""

import os
import re
import sys
import warnings
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .._formats.benchmark import write_counted
from .._formats.listing import Lines, Source
from .._kernel.order import COMPILED
from .._problem.errors import InputError
from .._problem.generator import Recipe
from .._solver.options import Options
from . import solve as solve_command
from .terminal import is_closed_pipe, prepare_streams, tell

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


def _choice(option: str, given: str | None, *more: str) -> str | None:
    if given not in (None, "keep", "skip", *more):
        raise InputError(f"{option} must be {' or '.join(('keep', 'skip', *more))}, not {given!r}")
    return given


def _length(option: str, given: str | None) -> Fraction | None:
    if given is not None and not (
        re.fullmatch(r"[0-9]{1,2}(\.[0-9]{1,9})?", given) and float(given)
    ):
        raise InputError(f"{option} must be a number such as 5 or 7.5, not {given!r}")
    return None if given is None else Fraction(given)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(
            f"knapsack {version('csplink')} (kernel: {'compiled' if COMPILED else 'interpreted'})"
        )
        raise typer.Exit


@app.callback()
def knapsack(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_version, is_eager=True, help="Show the version and the kernel."
        ),
    ] = False,
) -> None:
    """An exact 0-1 knapsack solver on a network of CSP processes."""


@app.command()
def demo() -> None:
    """Solve an instance on real cores, and show the paper's ring of four, simulated."""
    from . import demo as demo_command

    raise typer.Exit(demo_command.run())


@app.command()
def solve(
    file: Annotated[
        str, typer.Argument(help="A benchmark, JSON, CSV or workbook file; - for standard input.")
    ] = "-",
    capacity: Annotated[
        str | None, _option("W", "If the file has none; such as 9 or '5 kg'.")
    ] = None,
    rule: Annotated[str, _option("RULE", "auto, or the paper's dfn1..dfn4, bun1..bun4.")] = "auto",
    processors: Annotated[int | None, _option("P", "How many, this process included.")] = None,
    topology: Annotated[str, _option("NAME", "ring, mesh, torus or hypercube.")] = "ring",
    backend: Annotated[str, _option("NAME", "local, processes, mpi or simulated.")] = "processes",
    seed: Annotated[int, _option("N", "The schedule of a simulated run.")] = 0,
    time_limit: Annotated[float | None, _option("SECONDS", "Then give the best so far.")] = None,
    memory_limit: Annotated[str | None, _option("SIZE", "For the search, such as 500M.")] = None,
    share: Annotated[str, _option("END", "Give neighbours the top or the bottom.")] = "bottom",
    tie_break: Annotated[
        str | None, _option("RULE", "bun or bln for DFN; dfn or bln for BUN.")
    ] = None,
    variable_ties: Annotated[
        str, _option("RULE", "contrast or first: which of the tied variables rule 1 takes.")
    ] = "contrast",
    order: Annotated[int, _option("K", "The order of BLV, in dfn4 and bun4.")] = 3,
    as_json: Annotated[bool, typer.Option("--json", help="Print one object an instance.")] = False,
    csv: Annotated[
        Path | None, _option("FILE", "Write the chosen items; - to print them.", "--csv")
    ] = None,
    trace: Annotated[Path | None, _option("FILE", "Write the messages: .json or .mmd.")] = None,
    value_column: Annotated[str | None, _option("COLUMN", "A heading, or a number from 1.")] = None,
    weight_column: Annotated[str | None, _option("COLUMN", "Likewise.")] = None,
    name_column: Annotated[str | None, _option("COLUMN", "Likewise.")] = None,
    quantity_column: Annotated[
        str | None, _option("COLUMN", "Likewise: how many of each item may be taken; or none.")
    ] = None,
    value_per_weight: Annotated[
        bool, typer.Option("--value-per-weight", help="The value is a rate, or a percentage.")
    ] = False,
    layout: Annotated[
        str | None, _option("FIELDS", "Of bare numbers, such as 'n capacity/weight value'.")
    ] = None,
    sheet: Annotated[
        str | None, _option("NAME", "Or its number from 1; or a JSON list's key.")
    ] = None,
    skip_incomplete: Annotated[
        bool, typer.Option("--skip-incomplete", help="Leave out rows with no value or weight.")
    ] = False,
    decimal: Annotated[str | None, _option("MARK", "point or comma.")] = None,
    encoding: Annotated[str | None, _option("NAME", "Such as cp1250 or shift_jis.")] = None,
    total_row: Annotated[
        bool | None,
        typer.Option("--total-row/--no-total-row", help="Leave out doubtful totals, or keep all."),
    ] = None,
    skip_rows: Annotated[
        list[str] | None, _option("LINES", "Leave these out, such as 3,7-9,20-.")
    ] = None,
    keep_rows: Annotated[list[str] | None, _option("LINES", "These are items.")] = None,
    hidden_rows: Annotated[str | None, _option("WHAT", "keep or skip.")] = None,
    commented_rows: Annotated[str | None, _option("WHAT", "keep or skip; also Done rows.")] = None,
    ragged_rows: Annotated[
        str | None, _option("WHAT", "keep, skip, or close up empty cells.")
    ] = None,
    hours_per_day: Annotated[str | None, _option("N", "To convert days.")] = None,
    days_per_week: Annotated[str | None, _option("N", "To convert weeks.")] = None,
) -> None:
    """Solve each instance in FILE."""
    options = Options.checked(  # first, since under MPI only rank 0 goes on from here
        rule=rule,
        processors=processors,
        topology=topology,
        backend=backend,
        seed=seed,
        time_limit=time_limit,
        memory_limit=memory_limit,
        share=share,
        tie_break=tie_break,
        order=order,
        variable_ties=variable_ties,
    )
    if decimal not in _MARKS:
        raise InputError(f"--decimal must be point or comma, not {decimal!r}")
    if file == "-" and sys.stdin is not None and sys.stdin.isatty():
        raise InputError("give a FILE to solve, or pipe one in")
    name, notify = "standard input" if file == "-" else file, partial(tell, "note")
    source = Source(
        name,
        notify,
        encoding=encoding,
        decimal=_MARKS[decimal],
        value_column=value_column,
        weight_column=weight_column,
        name_column=name_column,
        total_row=total_row,
        quantity_column=quantity_column,
        layout=layout,
        value_per_weight=value_per_weight,
        capacity=capacity,
        sheet=sheet,
        skip_incomplete=skip_incomplete,
        skip_rows=Lines.parse(",".join(skip_rows or ())),
        keep_rows=Lines.parse(",".join(keep_rows or ())),
        hidden_rows=_choice("--hidden-rows", hidden_rows),
        commented_rows=_choice("--commented-rows", commented_rows),
        ragged_rows=_choice("--ragged-rows", ragged_rows, "close"),
        hours_per_day=_length("--hours-per-day", hours_per_day),
        days_per_week=_length("--days-per-week", days_per_week),
    )
    raise typer.Exit(solve_command.run(file, source, options, as_json, csv, trace))


@app.command()
def generate(
    items: Annotated[int, _option("N", "How many.", "--items", "-n")] = 100,
    seed: Annotated[int, _option("N", "The same seed gives the same instance.")] = 0,
    wp: Annotated[float, _option("SHARE", "Capacity over total weight, within 0.05.")] = 0.6,
    pattern: Annotated[str, _option("NAME", "Weights: random, increasing, decreasing.")] = "random",
    f_min: Annotated[int, _option("N", "The least value per weight.")] = 10,
    f_max: Annotated[int, _option("N", "The greatest.")] = 200,
    b_min: Annotated[int, _option("N", "The least weight.")] = 10,
    b_max: Annotated[int, _option("N", "The greatest.")] = 200,
) -> None:
    """Print a random instance, made as in section 4.1 of the paper."""
    recipe = Recipe(items, seed, wp, pattern, f_min, f_max, b_min, b_max)
    print(write_counted(*recipe.generate()), end="", flush=True)


@app.command()
def experiment(
    output: Annotated[Path, _option("FOLDER", "Made, or carried on.", "--output", "-o")] = Path(
        "results"
    ),
    full: Annotated[
        bool, typer.Option("--full", help="Many more instances, and larger ones.")
    ] = False,
    backend: Annotated[
        str, _option("NAME", "simulated, or processes for real time.")
    ] = "simulated",
    only: Annotated[
        list[str] | None,
        _option("PART", "rules, patterns, ties, order, scaling or puzzle; may be repeated."),
    ] = None,
    instances: Annotated[int | None, _option("N", "For each setting.")] = None,
    node_budget: Annotated[int | None, _option("N", "A run is cut off past this.")] = None,
    seed: Annotated[int, _option("N", "Another seed gives other instances.")] = 0,
) -> None:
    """Repeat the paper's experiments, and write tables, plots and a report."""
    from . import experiment as command

    raise typer.Exit(command.run(output, full, backend, only or [], instances, node_budget, seed))


def main() -> None:
    prepare_streams()
    warnings.showwarning = lambda message, *_args, **_more: tell("warning", message)
    try:
        # Expanded as a pattern, the name "items[1].csv" would open items1.csv.
        app(prog_name="knapsack", windows_expand_args=False)
    except InputError as error:
        tell("error", error)
        sys.exit(2)
    except (OSError, MemoryError) as error:
        if is_closed_pipe(error):  # the reader has had enough; what is left must not be flushed
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        else:
            tell("error", str(error) or "out of memory")
        sys.exit(1)
