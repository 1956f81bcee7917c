"""Telling a spreadsheet's total rows from its items: by their label and their numbers together."""

import enum
import re
import statistics
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import accumulate, product
from operator import add, mul

from .headings import WORDS, words_of
from .listing import Numbers, Source


class Label(enum.IntEnum):
    ITEM = 0
    EXTREME = 1  # "Max", which is also a name
    UNNAMED = 2  # among rows that have names
    LIKE_TOTAL = 3  # "Total so far", or "Total Recall"
    AVERAGE = 4
    TOTAL = 5  # also "Total weight"
    FORMULA = 6  # over the rows above


_TOTALS = (
    "total totals sum subtotal summe gesamt gesamtsumme gesamtergebnis zwischensumme insgesamt"
    " totaal totale somme suma razem итого 合計 小計 総計 合计 总计"
)
_WORDS = {
    word: label
    for label, words in (
        (Label.TOTAL, _TOTALS),
        (Label.AVERAGE, "average avg mean median durchschnitt mittelwert moyenne 平均"),
        (Label.EXTREME, "min max minimum maximum count"),
    )
    for word in words.split()
}
_OF_WHAT = WORDS | set(
    """of all the in and chosen selected selection taken packed picked used spent included
    knapsack bag solution""".split()  # noqa: SIM905
)
_NO_SUM = "a total, but is not the sum"
_LETTERS = re.compile(r"[^\W\d_]+")


def label_of(text: str) -> Label:
    words = [word for word in words_of(text) if word not in ("grand", "sub")]
    if Label.TOTAL in map(_WORDS.get, words):
        words = [word for word in words if word not in _OF_WHAT]
    if len(text) >= 40 or not words or text[:1].isdigit():
        return Label.ITEM
    if len(words) == 1:
        return _WORDS.get(words[0], Label.ITEM)
    return Label.LIKE_TOTAL if Label.TOTAL in map(_WORDS.get, (words[0], words[-1])) else Label.ITEM


def labelled(texts: Sequence[str]) -> dict[int, Label]:
    """The labels of those of many names that have one."""
    joined = "\n".join(texts).casefold()
    if not any(word in joined for word in _WORDS):  # far quicker than finding the words
        return {}
    present = set(_LETTERS.findall(joined)) & {*_WORDS, "grandtotal"}
    if not present:
        return {}
    suspect = re.compile("|".join(present), re.IGNORECASE).search
    return {at: kind for at, text in enumerate(texts) if suspect(text) and (kind := label_of(text))}


class Column:
    """The values or the weights, as whole numbers. *blanks* are the rows that have no number."""

    def __init__(
        self, cells: Numbers, blanks: set[int], labels: Mapping[int, Label], counts: Numbers | None
    ) -> None:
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
    def __init__(self, columns: Sequence[Column], labels: Mapping[int, Label]) -> None:
        self.columns, self.labels, self.count = columns, labels, len(columns[0].numbers)
        self.marked = [at for at in sorted(labels) if labels[at] >= Label.UNNAMED]
        self.before = {at: k for k, at in enumerate(self.marked)}  # how many marked rows
        self.left_out: dict[int, str] = {}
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
        ways = (min, max) if label == Label.EXTREME else (statistics.mean, statistics.median)
        for rows in filter(None, (above, above[last:], others if label == Label.AVERAGE else [])):
            for way in ways:
                true = [
                    (c.numbers[at], way(Fraction(c.numbers[r]) for r in rows))
                    for _, c in self._present(at)
                ]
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


def total_rows(
    columns: Sequence[Column],
    labels: Mapping[int, Label],
    lines: Sequence[int],
    source: Source,
    doubt: str,
    picks: Sequence[Sequence[int]],
) -> dict[int, str]:
    """The rows that are not items, each with what it is."""
    if source.total_row is False or not lines:
        return {}
    judge, statistics_left = _Judge(columns, labels), 20  # each costs a pass over the rows
    chosen = _of_chosen_rows(columns, picks)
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
            remedy = (
                "leave it out with --total-row" if last or label is Label.TOTAL else "delete it"
            )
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
