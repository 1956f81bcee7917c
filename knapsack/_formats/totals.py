"""Telling a spreadsheet's total rows from its items: by their label and their numbers together."""

import enum
import re
import statistics
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import accumulate

from .headings import words_of
from .listing import Source


class Label(enum.IntEnum):
    ITEM = 0
    EXTREME = 1  # "Max", which is also a name
    UNNAMED = 2  # among rows that have names
    LIKE_TOTAL = 3  # "Total weight", or "Total Recall"
    AVERAGE = 4
    TOTAL = 5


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
_LETTERS = re.compile(r"[^\W\d_]+")


def label_of(text: str) -> Label:
    words = [word for word in words_of(text) if word not in ("grand", "sub")]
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
    return {
        at: label for at, text in enumerate(texts) if suspect(text) and (label := label_of(text))
    }


class _Column:
    """Its cells as whole numbers of some unit, with 0 for those of rows that have a label."""

    def __init__(self, numbers: Sequence[int], labels: Mapping[int, Label]) -> None:
        self.numbers = numbers
        kept = (0 if labels.get(at, 0) >= Label.UNNAMED else x for at, x in enumerate(numbers))
        self.sums = list(accumulate(kept, initial=0))


def _near(pairs: Sequence[tuple[int, int]]) -> bool:
    """A spreadsheet adds up more digits than it shows, so a total may be a little off."""
    parts = 10 if any(shown == true for shown, true in pairs) else 50
    return bool(pairs) and all(abs(shown - true) * parts <= abs(shown) for shown, true in pairs)


class _Judge:
    def __init__(
        self,
        columns: Sequence[Sequence[int]],
        blanks: Sequence[set[int]],
        labels: Mapping[int, Label],
    ) -> None:
        self.columns = [_Column(numbers, labels) for numbers in columns]
        self.blanks, self.labels, self.count = blanks, labels, len(columns[0])
        self.marked = [at for at in sorted(labels) if labels[at] >= Label.UNNAMED]
        self.before = {at: k for k, at in enumerate(self.marked)}  # how many marked rows
        self.left_out: dict[int, str] = {}
        self.section = 0  # where the rows since the last total start
        # Marked rows that are items after all: their count and sums, now and before the section.
        self.kept, self.kept_earlier = [0] * (len(columns) + 1), [0] * (len(columns) + 1)

    def _present(self, at: int) -> list[tuple[int, _Column]]:
        return [
            (k, column) for k, column in enumerate(self.columns, 1) if at not in self.blanks[k - 1]
        ]

    def is_sum(self, at: int, label: Label) -> bool:
        since = [a - b for a, b in zip(self.kept, self.kept_earlier, strict=True)]
        spans = [(0, at, self.kept), (self.section, at, since)]
        if label >= Label.LIKE_TOTAL:  # a pivot table has its totals on top
            following = self.marked[self.before[at] + 1 :][:1] or [self.count]
            spans += [(0, self.count, [0] * len(since)), (at + 1, following[0], [0] * len(since))]
        least = 2 if label == Label.UNNAMED else 1
        return any(
            stop - start >= least
            and _near(
                [
                    (c.numbers[at], c.sums[stop] - c.sums[start] + more[k])
                    for k, c in self._present(at)
                ]
            )
            for start, stop, more in spans
        )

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
        return abs(shown - true) <= max(
            min(Fraction(last_place, 2), abs(true) / 5), abs(true) / 200
        )


def total_rows(
    columns: Sequence[Sequence[int]],
    units: Sequence[int],
    blanks: Sequence[set[int]],
    labels: Mapping[int, Label],
    lines: Sequence[int],
    source: Source,
) -> dict[int, str]:
    """The rows that are not items, each with what it is.

    *columns* are the values and the weights in whole numbers, *units* what 1 is in each,
    and *blanks* the rows that have no number there.
    """
    last = len(lines) - 1
    if source.total_row is False or last < 0:
        return {}
    forced = {last: "a total"} if source.total_row else {}
    left_out = _by_labels(columns, units, blanks, labels, lines, source) if labels else {}
    if not (forced or last in left_out or labels.get(last) == Label.TOTAL):
        sums = last > 1 and not left_out and all(2 * c[last] == sum(c) for c in columns)
        if sums or labels.get(last) == Label.UNNAMED:
            source.notice(lines[last], "kept as an item; if it is a total, use --total-row")
    return left_out | forced


def _by_labels(
    columns: Sequence[Sequence[int]],
    units: Sequence[int],
    blanks: Sequence[set[int]],
    labels: Mapping[int, Label],
    lines: Sequence[int],
    source: Source,
) -> dict[int, str]:
    judge, statistics_left = _Judge(columns, blanks, labels), 20  # each costs a pass over the rows
    for at, label in sorted(labels.items()):
        last, kind = at == judge.count - 1, ""
        after_total = at > 0 and at - 1 in judge.left_out
        if label in (Label.AVERAGE, Label.EXTREME):
            due = statistics_left > 0 and (
                label == Label.AVERAGE or after_total or at > judge.count - 6
            )
            items = at - len(judge.left_out)
            counts = all(c[at] == items * unit for c, unit in zip(columns, units, strict=True))
            statistics_left -= due
            if due and ((counts and after_total) or judge.is_statistic(at, label)):
                kind = "a statistic"
        elif judge.is_sum(at, label):
            kind = "a total"
        if kind:
            judge.left_out[at], judge.section, judge.kept_earlier = kind, at + 1, [*judge.kept]
            continue
        if last and source.total_row:
            break
        if label >= Label.AVERAGE and (last or after_total):
            what = (
                "a total, but is not the sum"
                if label == Label.TOTAL
                else "an average, but is not that"
            )
            raise source.error(
                lines[at],
                f"this looks like {what} of the rows above;"
                f" {'leave it out with --total-row' if last else 'delete it'},"
                " or keep it with --no-total-row",
            )
        if label >= Label.AVERAGE or (after_total and label == Label.EXTREME):
            source.notice(
                lines[at], "kept as an item, since its numbers do not follow from other rows"
            )
        if label >= Label.UNNAMED:
            judge.kept = [
                a + b for a, b in zip(judge.kept, [1, *(c[at] for c in columns)], strict=True)
            ]
    return judge.left_out
