"""Telling totals from items, in time that grows as the rows do.

A row is left out if it is labelled as a total and is exactly the sum or mean of two or more rows,
or if it is a formula over them. Any other row that looks like a total is refused.
"""

import enum
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, repeat
from operator import mul

from .columns import Columns
from .headings import WORDS, has_name, words_of
from .listing import Source, listed
from .numerals import is_number


class Label(enum.IntEnum):
    ITEM = 0
    FOOTER = 1  # "Max" or "Tax", which may follow a total but may also be an item
    DOUBTFUL = 2  # "Packed", a row with no name, or one whose numbers alone look like a total
    LIKE_TOTAL = 3  # "Total so far", or "Total Recall"
    AVERAGE = 4
    TOTAL = 5  # also "Total weight"
    FORMULA = 6  # over other rows


_TOTALS = (
    "total totals sum subtotal subtotals summe gesamt gesamtsumme gesamtergebnis zwischensumme"
    " insgesamt totaal totale totalt totaux somme suma soma summa razem celkem итого всего"
    " 合計 小計 総計 合计 总计"
)
_AVERAGES = "average averages avg mean median durchschnitt mittelwert moyenne 平均"
_OUTCOMES = "chosen selected selection taken packed picked used spent included solution result"
_OUTCOMES += " remaining balance overall all"
_FOOTERS = "min max minimum maximum count tax vat shipping discount contingency"
_WORDS = dict.fromkeys(_OUTCOMES.split(), Label.DOUBTFUL)
_WORDS |= dict.fromkeys(_TOTALS.split(), Label.TOTAL)
_WORDS |= dict.fromkeys(_AVERAGES.split(), Label.AVERAGE)
_WORDS |= dict.fromkeys(_FOOTERS.split(), Label.FOOTER)
_SEARCHED = 10_000  # rows, in a table that may have subtotals with no label
_OF_WHAT = WORDS | {"grand", "sub", "of", "the", "in", "and", "per"}


def label_of(text: str) -> Label:
    labels = [_WORDS.get(word, Label.ITEM) for word in words_of(text) if word not in _OF_WHAT]
    if all(labels):
        return max(labels, default=Label.ITEM)
    return Label.LIKE_TOTAL if Label.TOTAL in (labels[0], labels[-1]) else Label.ITEM


def _labelled(texts: Sequence[str]) -> dict[int, Label]:
    """The labels of those of many names that have one."""
    joined = "\n".join(texts).casefold()
    if not (present := [word for word in _WORDS if word in joined]):  # quicker than finding words
        return {}
    suspect = re.compile(rf"(?i)({'|'.join(present)})(?![a-z])").search
    return {at: kind for at, text in enumerate(texts) if suspect(text) and (kind := label_of(text))}


def _times(cell: str) -> int:
    """How often a cell in a column such as "Take" says that its row is taken."""
    if cell.isdecimal() and len(cell) < 9:
        return int(cell)
    return bool(re.fullmatch(r"(?i)x|y|yes|true|1[.,]0+", cell))


class Labels:
    """What the rows say of themselves, in any format."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._any_name = columns, False
        self.expected = bool(columns.header) or columns.name is not None  # not in bare numbers
        self.rows: dict[int, Label] = {}
        self.picks: list[list[int]] = []  # in a short table, what each column would mark as taken

    def add(self, start: int, names: list[str], text: Callable[[int], list[str]]) -> None:
        """A label is in the name. "Total" may also be in any other column of text."""
        if not self.expected:
            return
        columns, every = self._columns, range(len(self._columns.header))
        others = [at for at in every if at not in columns.numbers.values()]
        found = _labelled(names or text(columns.left))
        if wordy := [k for k in found if names and len(words_of(names[k])) > 3]:
            # A total has few other cells, unlike a ticket called "Total is wrong at checkout".
            texts = [text(at) for at in others if at not in (*columns.spare, columns.name)]
            for k in wordy:
                if found[k] is Label.LIKE_TOTAL and sum(bool(cells[k]) for cells in texts) > 2:
                    del found[k]
        for at in {columns.left, *({*others} - {*columns.spare})} - {columns.name}:
            found |= {k: label for k, label in _labelled(text(at)).items() if label is Label.TOTAL}
        self._any_name |= any(names) and bool(columns.line)  # in JSON, names are optional
        if columns.name is not None and self._any_name and not all(names):
            needed = has_name([columns.header[columns.name]])  # unlike a category
            for at, row in enumerate(zip(*map(text, every), strict=True)):
                if not names[at]:
                    words = [label_of(cell) for cell in row if cell and not is_number(cell)]
                    bare = columns.name == columns.left and not words
                    found[at] = max([Label.DOUBTFUL if needed or bare else Label.ITEM, *words])
        self.rows |= {start + at: label for at, label in found.items() if label}
        self.picks = [] if start else [[*map(_times, text(at))] for at in others[:50]]


def _exact(
    columns: Sequence[Sequence[int]],
    blanks: Sequence[set[int]],
    totals: dict[int, Label],
    starts: Sequence[int],
    counts: Iterable[int],
) -> Iterator[int]:
    """Those of the *totals* that are the sum or mean of two or more of the other rows.

    These are the whole table, or run down to the next total, or up to one of the *starts*.
    Each is taken as often as *counts* says.
    """
    end = len(columns[0])
    taken = [count * (at not in totals) for at, count in zip(range(end), counts, strict=False)]
    count = [*accumulate(map(bool, taken), initial=0)]
    sums = [[*accumulate(map(mul, taken, column), initial=0)] for column in columns]
    start_with = [{above[at]: at for at in starts} for above in sums]  # by the sum above it
    grand = count[end] > 1 and any(  # it shows that a subtotal of one row is no item
        all(column[at] == above[end] for column, above in zip(columns, sums, strict=True))
        for at in totals
    )
    for before, at, after in zip([-1, *totals], totals, [*totals, end][1:], strict=False):
        shown = {k: column[at] for k, column in enumerate(columns) if at not in blanks[k]}
        firsts = [start_with[k].get(sums[k][at] - number, 0) for k, number in shown.items()]
        for first, stop in (0, end), (at, after), *((one, at) for one in (0, before + 1, *firsts)):
            rows = count[stop] - count[first]
            times = rows if totals[at] is Label.AVERAGE else 1
            if rows >= (1 if grand else 2) and all(
                x * times == sums[k][stop] - sums[k][first] for k, x in shown.items()
            ):
                yield at


def _unlabelled(columns: Sequence[Sequence[int]], said: Labels) -> list[int]:
    """Rows whose numbers alone look like totals.

    From the top, or from the bottom, each is the sum of the rows since the last such row. Or it
    is the last row, and the sum of all the others, or of those that a column marks.
    """
    values, weights = columns
    rows = range(len(values) * (len(values) <= _SEARCHED))
    plain = [at for at in rows if said.rows.get(at, 0) < Label.LIKE_TOTAL]
    found = []
    for order in plain, plain[::-1]:
        value = weight = count = 0
        for at in order:
            # Small or equal numbers are too often the sum of two rows by chance.
            least = 2 if value != weight and max(value, weight) > 20 else 3
            if count >= least and values[at] == value > 0 and weights[at] == weight > 0:
                found.append(at)
                value = weight = count = 0
            else:
                value, weight, count = value + values[at], weight + weights[at], count + 1
    marked = (pick[:-1] for pick in said.picks if sum(map(bool, pick[:-1])) > 1)
    sums = [[sum(map(mul, pick, column)) for column in columns] for pick in marked]
    sums += [] if rows else [[sum(column) - column[-1] for column in columns]]
    last = [values[-1], weights[-1]]
    return found + [len(values) - 1] * (last in sums and min(last) > 0)


def total_rows(
    columns: Sequence[Sequence[int]],
    blanks: Sequence[set[int]],
    counts: Sequence[int] | None,
    said: Labels,
    lines: Sequence[int],
    source: Source,
) -> list[int]:
    """The rows that are no items. *columns* has the values and the weights as whole numbers."""
    if source.total_row is False:
        return []
    end, labels = len(lines) - 1, dict(said.rows)
    for at in _unlabelled(columns, said):
        labels[at] = max(labels.get(at, Label.ITEM), Label.DOUBTFUL)
    labels = {at: labels[at] for at in sorted(labels) if lines[at] not in source.keep_rows}
    if not labels:
        return [end] if source.total_row else []
    totals = {at: label for at, label in labels.items() if label >= Label.LIKE_TOTAL}
    starts = [at for at in range(1, end) if at - 1 in totals or lines[at] > lines[at - 1] + 1]
    exact = {*_exact(columns, blanks, totals, starts, repeat(1))}
    exact.update(_exact(columns, blanks, totals, starts, counts) if counts else ())
    plain = [[x for at, x in enumerate(column) if at not in labels] or [0] for column in columns]
    extremes = [(min(column), max(column)) for column in plain]
    left_out: list[int] = []
    doubts: list[int] = []
    for at, label in labels.items():
        shown = {k: column[at] for k, column in enumerate(columns) if at not in blanks[k]}
        after_total = at - 1 in left_out[-1:] + doubts[-1:]
        extreme = at > 1 and all(number in extremes[k] for k, number in shown.items())
        if at in exact or label is Label.FORMULA or (label >= Label.AVERAGE and not shown):
            left_out.append(at)
        elif label > Label.FOOTER or after_total or extreme:
            doubts.append(at)

    plainly = [at for at in doubts if labels[at] >= Label.AVERAGE]
    if source.total_row:
        told = {*plainly, end} if end in doubts or not plainly else {*plainly}
        left_out, doubts, plainly = [*{*left_out, *told}], [k for k in doubts if k not in told], []
    if not doubts:
        return left_out

    def rows(option: str, which: Sequence[int]) -> str:
        return f"--{option}-rows {','.join(str(lines[at]) for at in which)}"

    flag_will_do = source.total_row is None and {*doubts} <= {*plainly, end}
    ways = {"--total-row" if flag_will_do else rows("skip", doubts): "no item: leave it out"}
    if plainly and (rest := sorted({*doubts} - {*plainly})):
        ways[f"{rows('skip', plainly)} {rows('keep', rest)}"] = "some of each"
    ways[rows("keep", doubts) if left_out else "--no-total-row"] = "an item: keep it"
    cause = "this looks like a total, but is not both labelled as one and the exact sum or mean"
    cause += " of two or more rows"
    if doubts[1:]:
        cause += f" (likewise {source.place} {listed([str(lines[at]) for at in doubts[1:]])})"
    raise source.doubt(lines[doubts[0]], cause, ways)
