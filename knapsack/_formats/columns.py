"""Which column is the value, the weight, the name and the quantity. None is chosen over a rival."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice, product

import attrs

from .._problem.errors import ONE_KNAPSACK, InputError
from . import headings, units
from .headings import (
    ROLES,
    asked_for,
    candidates,
    is_called,
    is_plain,
    is_unknown,
    measure_of,
    words_of,
)
from .listing import UNCALCULATED, Source, as_shown, quoted
from .numerals import is_number

Pair = tuple[int, int]  # the columns of the value and the weight
_READINGS = 8  # that a refusal offers


@attrs.frozen
class Columns:
    numbers: dict[str, int]  # by role: the value, the weight, and any quantity
    name: int | None = None
    header: Sequence[str] = ()
    line: int | None = None  # the header's
    left: int = 0  # the first that is in use
    units: dict[str, list[int]] = attrs.Factory(dict)  # by the role whose units they have
    spare: Sequence[int] = ()  # the other columns that have numbers
    capacity: int | None = None  # the one that states it


def option(role: str, at: int, header: Sequence[str]) -> str:
    """To be pasted into a command. A heading that would need escapes is given by number."""
    heading = header[at]
    plain = re.fullmatch(r"(?![-\d])[^'\"\\]{1,40}", heading) and heading.isprintable()
    unique = [other.casefold() for other in header].count(heading.casefold()) == 1
    return f"--{role}-column " + (f"'{heading}'" if plain and unique else str(at + 1))


def readings(pairs: Iterable[Pair], header: Sequence[str], row: Sequence[str]) -> dict[str, str]:
    """The options for each pair, and what they would make of this *row*."""
    return {
        f"{option('value', v, header)} {option('weight', w, header)}": (
            f"an item is worth {quoted(row[v])} and weighs {quoted(row[w])}"
        )
        for v, w in islice(pairs, _READINGS)
    }


def _pairs(values: Iterable[int], weights: Iterable[int]) -> list[Pair]:
    return [(v, w) for v, w in product(values, weights) if v != w]


def _has_numbers(heading: str, cells: Sequence[str]) -> bool:
    """Under a heading such as "Price", they may have any label."""
    named = any(headings.names(heading, role) for role in ROLES)
    return UNCALCULATED in cells or any(is_number(cell, named) for cell in cells)


def _has_amounts(cells: Sequence[str]) -> bool:
    """Not just flags or percentages."""
    return any(cell not in ("", "0", "1") and "%" not in cell for cell in cells)


@attrs.frozen
class _Table:
    header: Sequence[str]
    samples: Sequence[Sequence[str]]
    line: int | None
    source: Source

    def asked(self, role: str) -> int | None:
        if (name := asked_for(role, self.source)) is None:
            return None
        found = candidates(self.header, role, self.source)
        if not found and (role, name) == ("quantity", "none"):
            return None
        if not found:
            among = ", ".join(map(quoted, self.header[:12]))
            cause = f"no column {quoted(name)} among {among}; name one with --{role}-column"
            raise self.source.error(self.line, cause)
        if len(found) > 1:
            ways = {option(role, at, self.header): "" for at in found[:_READINGS]}
            raise self.source.doubt(self.line, f"several columns are called {quoted(name)}", ways)
        return found[0]

    def refusal(self, cause: str, pairs: Sequence[Pair]) -> InputError:
        if not pairs:
            return self.source.error(self.line, cause)
        row = [next(filter(None, cells), "") for cells in self.samples]
        return self.source.doubt(self.line, cause, readings(pairs, self.header, row))

    def is_rate_of(self, pair: Pair, other: int) -> bool:
        """Whether the value is the *other* column over the weight, to some scale, in each row."""
        rows = zip(*(self.samples[at] for at in (*pair, other)), strict=True)
        plain = re.compile(r"\D{0,3}([1-9]\d{0,15}(\.\d+)?|0\.\d{0,9}[1-9]\d*|\d+e-0\d\d)\D*")
        found = ([plain.fullmatch(cell.replace(",", "")) for cell in row] for row in rows)
        ratios = [
            float(v[1]) * float(w[1]) / (float(x[1]) or 1) for v, w, x in found if v and w and x
        ]
        return len(ratios) > 2 and max(ratios) < 1.05 * min(ratios)

    def _named(self, role: str, free: list[int], taken: Collection[int]) -> list[int]:
        """Columns with a word for the role. One with no numbers counts only for want of others."""
        found = [at for at in candidates(self.header, role, self.source) if at not in taken]
        plain = [at for at in found if is_plain(self.header[at], role)]
        return [at for at in found if at in free] or (plain if free[1:] else found[:1])

    def _refuse_split(self, at: int, other: int) -> None:
        """One weight in two columns, such as whole pounds and the ounces that are left."""
        first, second = (  # with any units from the row below the header
            self.header[k] + "".join(f" ({c})" for c in self.samples[k][:1] if units.is_known(c))
            for k in (at, other)
        )
        large, small = measure_of(first, "weight"), measure_of(second, "weight")
        alike = words_of(second) in ([], words_of(first)) or units.is_known(second)
        if alike and large.converts_to(small) and large.size > small.size:
            whole = [cell for cell in self.samples[at] if cell.isdecimal() and cell.strip("0")]
            rests = [as_shown(cell).partition(".")[0] for cell in self.samples[other]]
            less = [float(x) < large.size / small.size for x in rests if x.isdecimal()]
            if whole and 2 * sum(less) > len(less):
                cause = f"the weight seems to be split over {quoted(first)} and {quoted(second)}"
                remedy = f"join them in one column, as in '2 {large} 10 {small}'"
                raise self.source.error(self.line, f"{cause}; {remedy}")

    def two(self, asked: dict[str, int], numeric: list[int]) -> Pair:
        """The value and the weight."""
        if asked.keys() >= {*ROLES}:
            return asked["value"], asked["weight"]
        header, samples, taken = self.header, self.samples, asked.values()
        free = [at for at in numeric if at not in taken]
        values, weights = ([asked[r]] if r in asked else self._named(r, free, taken) for r in ROLES)
        for at, other in product(() if "weight" in asked else weights[:12], free[:50]):
            self._refuse_split(at, other)
        pairs = _pairs(values, weights)
        called = [
            (v, w)
            for v, w in pairs
            if is_called(header[v], "value") and is_called(header[w], "weight")
        ]
        if len(called) == 1 and not self.source.value_per_weight:
            return self._alone(called[0], asked, free)
        if len(pairs) == 1:  # only a plain synonym stands against a column that we do not know
            unknown = [k for k in free if is_unknown(header[k]) and _has_amounts(samples[k])]
            if "value" not in asked:
                loose = not is_plain(header[pairs[0][0]], "value")
                values += [at for at in unknown if loose or self.is_rate_of(pairs[0], at)]
            if "weight" not in asked and not is_plain(header[pairs[0][1]], "weight"):
                weights += unknown
            pairs = _pairs(values, weights)
        if not pairs:
            raise self._lacking(values, weights, free, asked)

        causes = []
        for role, rivals in zip(ROLES, map(set, zip(*pairs, strict=True)), strict=True):
            if len(rivals) > 1 or (role not in asked and headings.is_mixed(header[min(rivals)])):
                which = " and ".join(quoted(header[at]) for at in sorted(rivals)[:12])
                causes.append(f"{which} could {'each ' * (len(rivals) > 1)}be the {role}")
        if not causes:
            return self._alone(pairs[0], asked, free)
        if sum(headings.is_physical(header[at]) for at in weights) > 1:
            causes[-1] += f" (if each is a limit, note that {ONE_KNAPSACK})"
        raise self.refusal("; ".join(causes), pairs if asked else self._either_way(pairs))

    def _alone(self, pair: Pair, asked: Collection[str], free: list[int]) -> Pair:
        """A heading may span the next column, if that has amounts but no heading of its own."""
        for role, at in zip(ROLES, pair, strict=True):
            if role not in asked and at + 1 in free and not self.header[at + 1]:
                rows = zip(self.samples[at], self.samples[at + 1], strict=True)
                cells = [cell for own, cell in rows if is_number(own) and is_number(cell)]
                if cells[1:] and _has_amounts(cells):
                    cause = f"{quoted(self.header[at])} may also head column {at + 2}"
                    other = (at + 1, pair[1]) if role == "value" else (pair[0], at + 1)
                    raise self.refusal(f"{cause} (if both count, join them)", [pair, other])
        return pair

    def _either_way(self, pairs: list[Pair]) -> list[Pair]:
        """A lone pair of loose headings may be the other way round."""
        if len(pairs) != 1:
            return pairs
        value, weight = (self.header[at] for at in pairs[0])  # "Valor" and "Worth" may be prices
        sure = is_called(value, "value") or is_plain(weight, "weight")
        return pairs if sure else [pairs[0], pairs[0][::-1]]

    def _lacking(
        self, values: list[int], weights: list[int], free: list[int], asked: Collection[str]
    ) -> InputError:
        """No pair of headings will do, so any column of numbers is offered."""
        found = dict(zip(ROLES, (values, weights), strict=True))
        missing = [r for r in ROLES if not found[r]] or [r for r in ROLES if r not in asked]
        likely = [at for at in free if not headings.is_index(self.header[at])]
        pairs: list[Pair] = []
        for others in likely[:12], free[:12]:
            pairs = pairs or _pairs(*(others if r in missing else found[r] for r in ROLES))
        if not pairs and free and is_number(self.header[free[0]]):
            remedy = "add one such as 'name,value,weight', and write a score as 8, not 8/10"
            return self.source.error(self.line, f"no header, and one number to a row; {remedy}")
        if not asked:  # a lone column may be both, as in filling a disc with files
            pairs = self._either_way(pairs) or [(at, at) for at in free[:1]]
        among = ", ".join(map(quoted, self.header[:12]))
        return self.refusal(f"no {' or '.join(missing)} column among {among}", pairs)

    def owners(self, at: int, chosen: dict[str, int]) -> list[str]:
        """The roles whose units are in this column of text."""
        header, cells = self.header, [*filter(None, self.samples[at])]
        words, measures = words_of(header[at]), {units.measure_of(cell) for cell in cells}
        beside = [role for role in chosen if chosen[role] == at - 1]
        letters = all(len(cell) == 1 for cell in cells) and set(cells) - {*"g$€£¥"}  # as S, M and L
        understood = 2 * sum(map(units.is_known, cells)) >= len(cells) > 0 and not letters
        if not (
            headings.UNIT_WORDS.intersection(words[-1:] + words[:1]) or (beside and understood)
        ):
            return []
        others = set(words) - headings.UNIT_WORDS - {"of", "measure"}
        if named := [k for k, h in enumerate(header) if k != at and others & set(words_of(h))]:
            return [role for role in chosen if chosen[role] in named]
        weight = header[chosen["weight"]]
        has_unit = measure_of(weight, "weight").dimension not in (None, units.MONEY)
        if beside == ["value"] and (any(m.is_rate for m in measures) or "scale" in words):
            return beside
        if "currency" in words or any(m.dimension == units.MONEY for m in measures):
            return ["value"] if has_unit or headings.is_physical(weight) else ["value", "weight"]
        pieces = {m.name for m in measures} == {"piece"}
        counted = beside == ["quantity"] or (
            at and not beside and headings.counts_items(header[at - 1])
        )
        if counted and not (pieces or has_unit or len(measures) < 2):
            cause = f"{quoted(header[at])} may be the weight's, or that of the column before it"
            raise self.source.error(self.line, f"{cause}; put that one's name in its heading")
        return ["quantity"] if pieces or counted else ["weight"]


def choose(
    header: Sequence[str],
    samples: Sequence[Sequence[str]],
    line: int | None,
    source: Source,
    hidden: Collection[int] = (),
) -> Columns:
    """*samples* has the first cells of each column."""
    table = _Table(header, samples, line, source)
    roles = (*ROLES, "name", "quantity")
    asked = {role: at for role in roles if (at := table.asked(role)) is not None}
    numeric = [at for at, cells in enumerate(samples) if _has_numbers(header[at], cells)]
    limits = [at for at in numeric if at not in asked.values() and headings.is_capacity(header[at])]
    stating = next((at for at in limits if len({*samples[at]} - {""}) == 1), None)
    pair = table.two(asked, [at for at in numeric if at != stating])
    chosen = dict(zip(ROLES, pair, strict=True))
    if unseen := [header[at] for role, at in chosen.items() if at in hidden and role not in asked]:
        shown = [at for at in numeric if at not in hidden and not headings.is_index(header[at])]
        others = _pairs(*(shown if at in hidden else [at] for at in pair))
        raise table.refusal(f"the column {quoted(unseen[0])} is hidden", [*others[:5], pair])
    if "quantity" in asked:
        chosen["quantity"] = asked["quantity"]

    rest = [at for at in range(len(header)) if at not in (*chosen.values(), asked.get("name"))]
    names = (
        [asked["name"]] if "name" in asked else [k for k in rest if headings.has_name([header[k]])]
    )
    names.sort(key=lambda at: (at in numeric, not is_plain(header[at], "name")))
    owned: dict[str, list[int]] = {}
    for at in rest:
        if at not in (*numeric, *names[:1]) and (header[at] or any(samples[at])):
            owners = table.owners(at, chosen)
            names += [at] * (not owners and at < pair[0])
            for role in chosen.keys() & owners:
                owned.setdefault(role, []).append(at)
    name = next(iter(names), None)
    if stating is None and source.capacity is None:
        stating = next(
            (at for at in limits if at in rest and not headings.names(header[at], "weight")), None
        )
    spare = [at for at in rest if at in numeric and at not in (name, stating)]
    left = next((at for at, cells in enumerate(samples) if header[at] or any(cells)), 0)
    return Columns(chosen, name, header, line, left, owned, spare, stating)
