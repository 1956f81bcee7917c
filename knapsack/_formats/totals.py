"""Telling a spreadsheet's total rows from its items: by their label and their numbers together."""

import enum
import re
import statistics
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import accumulate, product
from operator import add, mul

from .headings import WORDS, Columns, counts_items, words_of
from .listing import Numbers, Source
from .numerals import is_number


class Label(enum.IntEnum):
    ITEM = 0
    EXTREME = 1  # "Max", which is also a name
    UNNAMED = 2  # among rows that have names
    LIKE_TOTAL = 3  # "Total so far", or "Total Recall"
    AVERAGE = 4
    TOTAL = 5  # also "Total weight"
    FORMULA = 6  # over the rows above


ByRow = dict[int, Label]
Kinds = dict[int, str]  # of the rows that are left out
_TOTALS = (
    "total totals sum subtotal summe gesamt gesamtsumme gesamtergebnis zwischensumme insgesamt"
    " totaal totale somme suma razem итого 合計 小計 総計 合计 总计"
)
_AVERAGES = "average avg mean median durchschnitt mittelwert moyenne 平均"
_WORDS = dict.fromkeys(_TOTALS.split(), Label.TOTAL)
_WORDS |= dict.fromkeys(_AVERAGES.split(), Label.AVERAGE)
_WORDS |= dict.fromkeys(["min", "max", "minimum", "maximum", "count"], Label.EXTREME)
_CHOSEN = "chosen selected selection taken packed picked used spent included knapsack bag solution"
_OF_WHAT = WORDS | {"of", "all", "the", "in", "and", *_CHOSEN.split()}
_NO_SUM = "a total, but is not the sum"


def label_of(text: str) -> Label:
    words = [word for word in words_of(text) if word not in ("grand", "sub")]
    if Label.TOTAL in map(_WORDS.get, words):
        words = [word for word in words if word not in _OF_WHAT]
    if len(text) >= 40 or not words or text[:1].isdigit():
        return Label.ITEM
    if len(words) == 1:
        return _WORDS.get(words[0], Label.ITEM)
    return Label.LIKE_TOTAL if Label.TOTAL in map(_WORDS.get, (words[0], words[-1])) else Label.ITEM


def _labelled(texts: Sequence[str]) -> ByRow:
    """The labels of those of many names that have one."""
    joined = "\n".join(texts).casefold()
    if not (present := [word for word in _WORDS if word in joined]):  # quicker than finding words
        return {}
    suspect = re.compile(rf"(?i)(?<![a-z])(grand)?({'|'.join(present)})(?![a-z])").search
    return {at: kind for at, text in enumerate(texts) if suspect(text) and (kind := label_of(text))}


class Labels:
    """What the rows say of themselves, in any format."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._any_name = columns, False
        self.expected = bool(columns.header) or columns.name is not None  # not in bare numbers
        self.rows: ByRow = {}
        self.picks: list[list[int]] = []  # the spare columns that may say which rows are chosen
        counted = any(counts_items(columns.header[at]) for at in columns.spare)
        #: What to do, if a total may be of more than we see.
        self.doubt = "say by what it is weighted with --quantity-column" * counted

    def add(self, start: int, names: list[str], text: Callable[[int], list[str]]) -> None:
        """With no *names*, the first column has the labels, even in place of a number."""
        columns, self._last = self._columns, (start, text)
        found = _labelled(names or text(columns.left)) if self.expected else {}
        self._any_name |= any(names) and columns.line is not None  # in JSON, names are optional
        if self._any_name and not all(names):
            rows = zip(*map(text, range(len(columns.header))), strict=True)
            for at, row in ((at, row) for at, row in enumerate(rows) if not names[at]):
                first = next((cell for cell in row if cell and not is_number(cell)), "")
                found[at] = max(label_of(first), Label.UNNAMED)
        self.rows |= {start + at: label for at, label in found.items()}

    def finish(self) -> ByRow:
        """The last row may have its label before its name, or with no names in any column."""
        (start, text), columns = self._last, self._columns
        for at in {*range(len(columns.header))} - {*columns.numbers.values()}:
            *above, last = cells = text(at)
            says = (at == columns.left or columns.name is None) and last not in above
            unnamed = at == columns.name and not last and len(above) > 0 and all(above)
            if unnamed or (says and label_of(last) is Label.TOTAL):
                self.rows.setdefault(start + len(above), Label.UNNAMED if unnamed else Label.TOTAL)
            if not start and len(set((pick := [*map(_times, cells)])[:-1])) > 1:
                self.picks.append(pick)
        return self.rows


def _times(cell: str) -> int:
    """How often a cell in a column such as "Take" says that its row is taken."""
    if cell.isdecimal() and len(cell) < 9:
        return int(cell)
    return bool(re.fullmatch(r"(?i)x|y|yes|true|1[.,]0+", cell))


class Column:
    """The values or the weights, as whole numbers. *blanks* are the rows that have no number."""

    def __init__(self, cells: Numbers, blanks: set[int], labels: ByRow, counts: Numbers | None):
        column = cells.column()
        self.numbers, self.one, self.blanks = column.numerators, column.common, blanks
        self.sums: list[list[int]] = []  # of the rows with no label: plain, and times the *counts*
        if labels:
            kept = [x * (labels.get(at, 0) < Label.UNNAMED) for at, x in enumerate(self.numbers)]
            ways = [kept] if counts is None else [kept, [*map(mul, kept, map(int, counts))]]
            self.sums = [list(accumulate(way, initial=0)) for way in ways]


def _near(pairs: Sequence[tuple[int, int]]) -> bool:
    """A spreadsheet adds up more digits than it shows, so a total may be a little off."""
    parts = 10 if any(shown == true for shown, true in pairs) else 50
    return bool(pairs) and all(abs(shown - true) * parts <= abs(shown) for shown, true in pairs)


class _Judge:
    def __init__(self, columns: Sequence[Column], labels: ByRow) -> None:
        self.columns, self.labels, self.count = columns, labels, len(columns[0].numbers)
        self.marked = [at for at in sorted(labels) if labels[at] >= Label.UNNAMED]
        self.before = {at: k for k, at in enumerate(self.marked)}  # how many marked rows
        self.left_out: Kinds = {}
        self.section = 0  # where the rows since the last total start
        # Marked rows that are items after all: their count and sums, now and before the section.
        self.kept, self.kept_earlier = [0] * (len(columns) + 1), [0] * (len(columns) + 1)

    def _present(self, at: int) -> list[tuple[int, Column]]:
        return [(k, column) for k, column in enumerate(self.columns, 1) if at not in column.blanks]

    def is_sum(self, at: int, label: Label) -> bool:
        since = [a - b for a, b in zip(self.kept, self.kept_earlier, strict=True)]
        spans = [(0, at, self.kept), (self.section, at, since)]
        if label >= Label.LIKE_TOTAL:  # a pivot table has its totals on top
            following = self.marked[self.before[at] + 1 :][:1] or [self.count]
            spans += [(0, self.count, [0] * len(since)), (at + 1, following[0], [0] * len(since))]
        least = 2 if label == Label.UNNAMED else 1
        present = self._present(at)
        for (start, stop, more), way in product(spans, range(len(self.columns[0].sums))):
            sums = [c.sums[way][stop] - c.sums[way][start] + more[k] for k, c in present]
            shown = [c.numbers[at] for _, c in present]
            if stop - start >= least and _near([*zip(shown, sums, strict=True)]):
                return True
        return label == Label.TOTAL and not present

    def is_statistic(self, at: int, label: Label) -> bool:
        above = [row for row in range(at) if row not in self.left_out]
        last = next((k for k in range(len(above) - 1, 0, -1) if above[k] - above[k - 1] > 1), 0)
        others = [row for row in range(self.count) if self.labels.get(row, 0) < Label.UNNAMED]
        present = [column.numbers for _, column in self._present(at)]
        ways = (min, max) if label == Label.EXTREME else (statistics.mean, statistics.median)
        for rows in filter(None, (above, above[last:], others if label == Label.AVERAGE else [])):
            for way in ways:
                true = [(x[at], way(Fraction(x[row]) for row in rows)) for x in present]
                if true and len(rows) > 1 and all(self._rounds_to(*pair) for pair in true):
                    return True
        return False

    @staticmethod
    def _rounds_to(shown: int, true: Fraction) -> bool:
        last_place = 10 ** (len(str(shown)) - len(str(shown).rstrip("0"))) if shown else 1
        rounding = min(Fraction(last_place, 2), abs(true) / 5)
        return abs(shown - true) <= max(rounding, abs(true) / 200)


def _of_chosen_rows(columns: Sequence[Column], picks: Sequence[Sequence[int]]) -> set[int]:
    """The last rows that add up those above, each so many times as one of the *picks* says."""
    found, count = set(), len(columns[0].numbers)
    for pick, at in product(picks, range(max(count - 5, 2), count)):
        chosen = sum(pick[:at])
        if chosen > 1 and pick[at] in (0, chosen) and any(c.numbers[at] for c in columns):
            sums = [sum(map(mul, pick[:at], c.numbers)) for c in columns]
            found |= {at} if sums == [c.numbers[at] for c in columns] else set()
    return found


def total_rows(columns: list[Column], said: Labels, lines: Sequence[int], source: Source) -> Kinds:
    """The rows that are not items, each with what it is."""
    if source.total_row is False:
        return {}
    labels, doubt = said.rows, said.doubt
    judge, statistics_left = _Judge(columns, labels), 20  # each costs a pass over the rows
    chosen = _of_chosen_rows(columns, said.picks)
    owed = bool(source.total_row)  # a row to leave out, on the user's word
    for at, label in sorted({**labels, **dict.fromkeys(chosen, Label.FORMULA)}.items()):
        last, kind = at == judge.count - 1, ""
        after_total = at > 0 and at - 1 in judge.left_out
        if label in (Label.AVERAGE, Label.EXTREME):
            likely = label == Label.AVERAGE or after_total or at > judge.count - 6
            due = likely and statistics_left > 0
            items = at - len(judge.left_out)
            counts = all(c.numbers[at] == items * c.one for c in columns)
            statistics_left -= due
            if due and ((counts and after_total) or judge.is_statistic(at, label)):
                kind = "a statistic"
        elif label is Label.FORMULA or judge.is_sum(at, label):
            kind = "a total"
        elif label is Label.TOTAL and source.total_row:
            kind, owed = "a total", False
        if kind:
            judge.left_out[at], judge.section, judge.kept_earlier = kind, at + 1, [*judge.kept]
            continue
        if last and source.total_row:
            owed = True
            break
        unsure = doubt and label in (Label.LIKE_TOTAL, Label.TOTAL)
        largest = last and at > 1 and all(c.numbers[at] > max(c.numbers[:at]) for c in columns)
        total = label is Label.TOTAL or (largest and label in (Label.UNNAMED, Label.LIKE_TOTAL))
        if unsure or total or (label is Label.AVERAGE and (last or after_total)):
            what = "an average, but is not that" if label == Label.AVERAGE else _NO_SUM
            by_option = last or label is Label.TOTAL
            remedy = "leave it out with --total-row" if by_option else "delete it"
            remedy += f", {doubt}" if unsure else ""
            cause = f"this looks like {what} of the rows above"
            raise source.error(lines[at], f"{cause}; {remedy}, or keep it with --no-total-row")
        if label >= Label.AVERAGE or (after_total and label == Label.EXTREME):
            source.notice(lines[at], "kept as an item, since it does not follow from other rows")
        if label >= Label.UNNAMED:
            judge.kept = [*map(add, judge.kept, [1, *(c.numbers[at] for c in columns)])]
    left_out, end = judge.left_out, len(lines) - 1
    if owed:
        return left_out | {end: "a total"}
    if end not in left_out and labels.get(end) != Label.TOTAL:
        sums = not left_out and all(2 * c.numbers[end] == sum(c.numbers) for c in columns)
        if (sums and end > 1) or labels.get(end) == Label.UNNAMED:
            source.notice(lines[end], "kept as an item; if it is a total, use --total-row")
    return left_out
