"""runs.csv: a row for each run, written as it ends."""

import csv
import io
from pathlib import Path
from typing import Any

import attrs

from .._problem.errors import InputError
from .measure import FORMAT, Outcome, Run

_COLUMNS = list(dict.fromkeys(["format", *attrs.fields_dict(Run), *attrs.fields_dict(Outcome)]))


def _build(kind: Any, row: dict[str, str]) -> Any:
    return kind(**{field.name: field.type(row[field.name]) for field in attrs.fields(kind)})


class Store:
    """Rows of other plans and formats are kept, so a folder can be used with several."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.outcomes: dict[Run, Outcome] = {}
        data = path.read_bytes() if path.exists() else b""
        whole = data[: data.rfind(b"\n") + 1]  # an interruption may have cut the last row short
        header = ",".join(_COLUMNS).encode()
        if not (whole.startswith(header) or header.startswith(data)):
            raise InputError(f"{path} is not a file of runs; choose another --output folder")
        reader = csv.DictReader(io.StringIO(whole.decode(errors="replace"), newline=None))
        try:
            for row in reader:
                if (version := row["format"]) not in map(str, range(1, FORMAT + 1)):
                    raise ValueError(f"its format is {version!r}; this version reads 1 to {FORMAT}")
                self.outcomes[_build(Run, row)] = _build(Outcome, row)
        except (ValueError, TypeError, csv.Error) as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None
        with path.open("ab") as file:
            file.truncate(len(whole))
            file.write(b"" if whole else header + b"\n")

    def add(self, run: Run, outcome: Outcome) -> None:
        with self.path.open("a", newline="", encoding="utf-8") as file:
            row = attrs.asdict(run) | attrs.asdict(outcome)
            csv.DictWriter(file, _COLUMNS, lineterminator="\n").writerow(row)
        self.outcomes[run] = outcome
