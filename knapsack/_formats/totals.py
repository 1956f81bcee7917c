"""Telling totals from items, in time that grows as the rows do.

A row is left out if it is labelled as a total and is exactly the sum or mean of two or more rows,
or if it is a formula over them. Any other row that looks like a total is refused.
"""

import enum
import re
from collections.abc import Callable, Sequence
from itertools import accumulate
from operator import mul

from .._problem.errors import InputError
from .columns import Columns
from .headings import WORDS, words_of
from .listing import Source, listed
from .numerals import is_number


class Label(enum.IntEnum):
    ITEM = 0
    FOOTER = 1  # "Max" or "Tax", which may follow a total but may also be an item
    UNNAMED = 2  # among rows that have names
    OUTCOME = 3  # "Packed", or a row of which just one number is a formula over others
    LIKE_TOTAL = 4  # "Total so far", or "Total Recall"
    AVERAGE = 5
    TOTAL = 6  # also "Total weight"
    FORMULA = 7  # over the rows above


_TOTALS = (
    "total totals sum subtotal subtotals summe gesamt gesamtsumme gesamtergebnis zwischensumme"
    " insgesamt totaal totale totalt totaux somme suma soma summa razem celkem итого всего"
    " 合計 小計 総計 合计 总计"
)
_AVERAGES = "average averages avg mean median durchschnitt mittelwert moyenne 平均"
_OUTCOMES = "chosen selected selection taken packed picked used spent included solution result"
_OUTCOMES += " remaining balance overall all"
_FOOTERS = "min max minimum maximum count tax vat shipping discount contingency"
_WORDS = dict.fromkeys(_OUTCOMES.split(), Label.OUTCOME)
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
        for at in {columns.left, *({*others} - {*columns.spare})} - {columns.name}:
            found |= {k: label for k, label in _labelled(text(at)).items() if label is Label.TOTAL}
        self._any_name |= any(names) and bool(columns.line)  # in JSON, names are optional
        if self._any_name and not all(names):
            for at, row in enumerate(zip(*map(text, every), strict=True)):
                if not names[at]:
                    words = (label_of(cell) for cell in row if cell and not is_number(cell))
                    found[at] = max([Label.UNNAMED, *words])
        self.rows |= {start + at: label for at, label in found.items()}
        self.picks = [] if start else [[*map(_times, text(at))] for at in others[:50]]


class _Sums:
    """Running sums of the values and the weights, without the rows that are no items."""

    def __init__(self, columns: Sequence[Sequence[int]], labels: dict[int, Label]) -> None:
        self._columns, count = columns, len(columns[0])
        # Each sum starts with a count of rows. Those that look ahead pass over all labelled rows.
        plain = [labels.get(at, 0) < Label.LIKE_TOTAL for at in range(count)]
        self._ahead = [[*accumulate(map(mul, plain, x), initial=0)] for x in (plain, *columns)]
        self._extra = [0] * len(self._ahead)  # by which the items so far differ from those
        self._section = self._zero = [0] * len(self._ahead)
        self._starts: dict[tuple[int, int], list[int]] = {}  # of sections, by a column and its sum

    def _above(self, at: int) -> list[int]:
        return [sums[at] + extra for sums, extra in zip(self._ahead, self._extra, strict=True)]

    def settle(self, at: int, item: bool) -> None:
        """Record whether a labelled row is an item. One that is not starts a section."""
        change = item - (self._ahead[0][at + 1] - self._ahead[0][at])
        row = (1, *(column[at] for column in self._columns))
        self._extra = [extra + change * x for extra, x in zip(self._extra, row, strict=True)]
        if not item:
            self._section = self.start(at + 1)

    def start(self, at: int) -> list[int]:
        """Let a section start at this row, and return the sums above it."""
        above = self._above(at)
        self._starts |= dict.fromkeys(enumerate(above), above)
        return above

    def gives(self, at: int, shown: dict[int, int], until: int | None, mean: bool) -> bool:
        """Whether *shown*, by column from 1, is the sum or mean of some sections above this row.

        With *until*, it may also be that of the rows down to there, or of the whole table.
        """
        above = self._above(at)
        starts = [self._starts.get((k, above[k] - x), self._zero) for k, x in shown.items()]
        spans = [(start, above) for start in (self._zero, self._section, *starts)]
        for first, last in () if until is None else ((at + 1, until), (0, -1)):
            spans.append(
                ([sums[first] for sums in self._ahead], [sums[last] for sums in self._ahead])
            )
        for start, stop in spans:
            rows = stop[0] - start[0]
            times = rows if mean else 1
            if rows > 1 and all(x * times == stop[k] - start[k] for k, x in shown.items()):
                return True
        return False


def _unlabelled(columns: Sequence[Sequence[int]], said: Labels) -> list[int]:
    """Rows whose numbers alone look like totals.

    Either the table falls into groups that each end, or each begin, with their sum; or its last
    row is the sum of all the others, or of those that a column marks.
    """
    values, weights = columns
    rows = range(len(values) * (len(values) <= _SEARCHED))
    plain = [at for at in rows if said.rows.get(at, 0) < Label.LIKE_TOTAL]
    for order in plain, plain[::-1]:
        found, value, weight, count = [], 0, 0, 0
        for at in order:
            # Small or equal numbers are too often the sum of two rows by chance.
            least = 2 if value != weight and max(value, weight) > 20 else 3
            if (
                count >= least
                and (values[at], weights[at]) == (value, weight)
                and min(value, weight) > 0
            ):
                found.append(at)
                value = weight = count = 0
            else:
                value, weight, count = value + values[at], weight + weights[at], count + 1
        if found and not count:
            return found
    marked = (pick[:-1] for pick in said.picks if sum(map(bool, pick[:-1])) > 1)
    sums = [[sum(map(mul, pick, column)) for column in columns] for pick in marked]
    sums += [] if rows else [[sum(column) - column[-1] for column in columns]]
    last = [values[-1], weights[-1]]
    return [len(values) - 1] * (last in sums and min(last) > 0)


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
        labels[at] = max(labels.get(at, Label.ITEM), Label.OUTCOME)
    labels = {at: labels[at] for at in sorted(labels) if lines[at] not in source.keep_rows}
    if not labels:
        return [end] if source.total_row else []
    ways = [columns, *([[[*map(mul, x, counts)] for x in columns]] if counts else [])]
    sums = [_Sums(way, labels) for way in ways]
    plain = [[x for at, x in enumerate(column) if at not in labels] or [0] for column in columns]
    extremes = [(min(column), max(column)) for column in plain]
    totals = [at for at in labels if labels[at] >= Label.LIKE_TOTAL]
    following = dict(zip(totals, [*totals[1:], end + 1], strict=False))
    left_out: list[int] = []
    doubts: list[int] = []
    gaps = [at for at in range(end, 0, -1) if lines[at] > lines[at - 1] + 1]
    for at, label in labels.items():
        while gaps and gaps[-1] <= at:  # as where a row was blank, or skipped
            for way in sums:
                way.start(gaps[-1])
            gaps.pop()
        shown = {k: x[at] for k, x in enumerate(columns, 1) if at not in blanks[k - 1]}
        exact = any(way.gives(at, shown, following.get(at), label is Label.AVERAGE) for way in sums)
        after_total = at - 1 in left_out[-1:] + doubts[-1:]
        suspect = True
        if label is Label.FOOTER:
            extreme = all(x in extremes[k - 1] for k, x in shown.items())
            suspect = after_total or (extreme and at > 1)
        elif label is Label.UNNAMED:
            largest = at > 1 and all(x > extremes[k - 1][1] for k, x in shown.items())
            suspect = bool(shown) and (exact or largest or (at == end > 1 and at - 1 not in labels))
        empty = label >= Label.AVERAGE and not shown
        out = label is Label.FORMULA or empty or (exact and label >= Label.LIKE_TOTAL)
        if out:
            left_out.append(at)
        elif suspect:
            doubts.append(at)
        for way in sums:
            way.settle(at, not (out or label >= Label.AVERAGE or (suspect and exact)))

    plainly = [at for at in doubts if labels[at] >= Label.AVERAGE]
    if source.total_row:
        told = {*plainly, end} if end in doubts or not plainly else {*plainly}
        left_out, doubts, plainly = [*{*left_out, *told}], [k for k in doubts if k not in told], []
    if doubts:
        short = source.total_row is None and {*doubts} <= {*plainly, end}
        raise _refusal(doubts, plainly, short, not left_out, lines, source)
    return left_out


def _refusal(
    doubts: list[int],
    plainly: list[int],
    short: bool,
    alone: bool,
    lines: Sequence[int],
    source: Source,
) -> InputError:
    """*short* if --total-row leaves out just the *doubts*, and *alone* if no others are totals."""

    def rows(option: str, which: Sequence[int]) -> str:
        return f"--{option}-rows {','.join(str(lines[at]) for at in which)}"

    ways = {"--total-row" if short else rows("skip", doubts): "no item: leave it out"}
    if plainly and (rest := sorted({*doubts} - {*plainly})):
        ways[f"{rows('skip', plainly)} {rows('keep', rest)}"] = "some of each"
    ways["--no-total-row" if alone else rows("keep", doubts)] = "an item: keep it"
    cause = "this looks like a total, but is not both labelled as one and the exact sum or mean"
    cause += " of two or more rows"
    if doubts[1:]:
        cause += f" (likewise {source.place} {listed([str(lines[at]) for at in doubts[1:]])})"
    return source.doubt(lines[doubts[0]], cause, ways)
