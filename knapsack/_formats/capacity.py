"""The capacity: where a file may state it, and how it relates to the weights' unit."""

import re
import shlex
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import attrs

from .._problem.errors import ONE_KNAPSACK, InputError
from . import units
from .conversion import Measured, as_scale, by_calendar, clash, not_known
from .headings import is_capacity, is_reference, measure_of, words_of
from .listing import UNCALCULATED, Exact, Row, Source, as_shown, quoted
from .numerals import COMMA, POINT, POINT_SIGNS, TooLarge, is_number, parse
from .units import Measure

MAXIMA = frozenset({"max", "maximum", "limit"})
_LIMITS = MAXIMA | {"cap", "capacity", "budget", "most", "slots", "squad"}
_PARTS = {"already", "spent", "used", "committed", "reserved", "reserve", "allocated", "tare"}
_PARTS |= {"remaining", "left", "available", "free", "balance", "net", "rest", "contingency"}
_ENDS_IN_MONEY = re.compile(r"(?<=[^\W\d]) (?=[$£€¥₹] ?\d|\d[\d.,]* ?€$)")


@attrs.frozen
class Stated:
    text: str
    label: str  # which may have its unit
    line: int | None
    origin: str
    sure: bool = True  # that it is the capacity, and not just some limit
    limit: bool = True  # by its label; otherwise it is just an amount
    skip: bool = False  # its row would be read as an item


@attrs.frozen
class Amount:
    number: Fraction
    measure: Measure
    stated: Stated


def _labelled_number(row: Row) -> list[str]:
    cells = [cell.strip() for cell in row[1] if cell.strip()]
    if cells[2:] and cells[-2] in ("<=", "≤"):  # a constraint, as laid out for a sheet's solver
        return [f"limit on {cells[0]}", cells[-1]]
    if len(cells) == 1 or any(cell[-1] in ":=" for cell in cells[1:]):  # a line split at spaces
        return [part.strip(" *#") for part in re.split("[:=]", " ".join(cells), maxsplit=1)]
    return cells


def in_row(row: Row, source: Source, sure: bool = False) -> Stated | None:
    """A row such as "Capacity, 6.9, kg", or a line such as "Budget: $100"."""
    line, cells = row[0], _labelled_number(row)
    if not 2 <= len(cells) <= 50 or not is_capacity(cells[0], sure):
        return None
    if not (cells[1] == UNCALCULATED or is_number(cells[1], any_label=is_capacity(cells[0], True))):
        return None
    if len(cells) == 2 or (len(cells) == 3 and not is_number(cells[2])):
        label = cells[0] + "".join(f" ({unit})" for unit in cells[2:])
        return Stated(cells[1], label, line, f"{source.place} {line}")
    if not sure and all(map(is_number, cells[1:])) and source.capacity is None:
        raise several(source, line)
    return None


def limit_in(row: Row, source: Source, words: frozenset[str] = _LIMITS) -> Stated | None:
    """The capacity, or any other limit, such as "Max players, 11", in a row that is no item."""
    line, cells = row[0], _labelled_number(row)
    if stated := in_row(row, source):
        return stated
    one = cells[1:] and is_number(cells[1], True) and not any(map(is_number, cells[2:]))
    if one and words.intersection(words_of(cells[0])):
        return Stated(cells[1], cells[0], line, f"{source.place} {line}", sure=False)
    return None


def amounts_in(row: Row, source: Source) -> Iterator[Stated]:
    """The limit in a row that is no item, or else each labelled amount, whatever its language."""
    if stated := limit_in(row, source):
        yield stated
        return
    cells = _labelled_number((row[0], row[1][:50]))
    parts = [part for cell in cells for part in _ENDS_IN_MONEY.split(cell.strip(), maxsplit=1)]
    for label, text in pairwise(parts):
        if is_number(text, True) and not is_number(label) and not is_reference(label, text):
            yield Stated(text, label, row[0], f"{source.place} {row[0]}", sure=False, limit=False)


def _may_change(amount: Stated, limit: Stated) -> bool:
    """If it has the limit's kind of unit, or is called a part of it. "Nights, 3" is neither."""
    own, limits = (
        units.measure_of(re.sub(r"\d[\d.,]*(e-?\d+)?", " ", one.text)).dimension
        or measure_of(one.label, "capacity").dimension
        for one in (amount, limit)
    )
    alike = own is not None and (own == limits or (not limits and own in ("mass", units.MONEY)))
    part = _PARTS.intersection(words_of(amount.label)) and not (own and limits and own != limits)
    return amount.text != limit.text and bool(alike or part or (own == units.PERCENT and limits))


def only_one(stated: Sequence[Stated], source: Source, bare: bool = False) -> Stated | None:
    """The file's capacity. A second limit or amount is refused, unless --capacity overrides all."""
    every = list({(one.text, one.label): one for one in reversed(stated)}.values())[::-1]
    distinct = [one for one in every if one.limit]
    amounts = [one for one in every if not one.limit and all(_may_change(one, k) for k in distinct)]
    if amounts and source.capacity is None:
        rows = ",".join(str(one.line) for one in stated if one.skip)
        skip = f" --skip-rows {rows}" * bool(rows)
        offers = [*distinct, *(one for one in amounts if not (distinct and "%" in one.text))][:8]
        ways = {option(one, bare) + skip: f"{quoted(one.label)} ({one.origin})" for one in offers}
        cause = "no capacity, unless it is one of the file's amounts"
        if distinct:
            cause = f"{quoted(amounts[0].label)} may be the limit, or change it"
            cause += " (if so, give what is left as --capacity)"
        raise source.doubt(None, cause, ways)
    found = " and ".join(f"{quoted(one.label)} ({one.origin})" for one in distinct[:4])
    if source.capacity is not None:
        if distinct[1:] or not all(one.sure for one in distinct):
            source.notice(None, f"--capacity is the only limit, in place of {found}")
        return None
    if len({one.origin for one in distinct}) < len(distinct):
        raise several(source, distinct[1].line)
    if distinct[1:]:
        ways = {option(one, bare): f"only {quoted(one.label)}" for one in distinct[:4]}
        raise source.doubt(distinct[1].line, f"{found} are each a limit, but {ONE_KNAPSACK}", ways)
    if distinct and not distinct[0].sure:
        cause = f"no capacity, unless it is {found}"
        raise source.doubt(None, cause, {option(distinct[0], bare): "it is"})
    return next(iter(distinct), None)


def option(stated: Stated, bare: bool = False) -> str:
    """The option that gives this capacity. If the weights are *bare*, it can have no unit."""
    text = as_shown(stated.text).replace(f" {units.FORMATTED}", "")
    unit, text = measure_of(stated.label, "capacity"), re.sub(r" \(\D{8,}\)$", "", text)  # a remark
    if (unit.dimension or unit.scale > 1) and not unit.unknown and re.fullmatch(r"[\d.,]+", text):
        text += f" {unit}"
    if parts := re.fullmatch(r"([\d.,]+) ?(\D+)", text):
        own = units.measure_of(parts[2])
        if own.scale == 1 and own.dimension != units.MONEY and bare:
            text = parts[1]
        elif own.dimension and own.unknown:  # as in "30 dev-days"
            text = f"{parts[1]} {attrs.evolve(own, unknown=())}"
    return f"--capacity {shlex.quote(text)}"


def several(source: Source, line: int | None) -> InputError:
    cause = "there are several capacities, so this seems to have several knapsacks or constraints"
    return source.error(line, f"{cause}; {ONE_KNAPSACK}")


def from_option(source: Source, mark: str | None, grouped: bool = False) -> Amount | None:
    """*mark* is the file's decimal mark, if known. If *grouped*, it has points between digits."""
    if (text := source.capacity) is None:
        return None
    try:
        numeral = parse(text)
    except TooLarge:
        raise InputError(f"--capacity has too many digits: {text[:40]}") from None
    if numeral is None:
        if re.fullmatch(r"\W*\d[\d.]*([,; ]+\d[\d.]*)+\W*", text):
            raise InputError(f"--capacity has several numbers, but {ONE_KNAPSACK}")
        raise InputError(f"--capacity is not a number, or one with a unit: {quoted(text)}")
    if mark is None and text.startswith(POINT_SIGNS) and numeral.measure.scale == 1:
        mark = POINT
    # In a command, a point may be decimal whatever the file does.
    habit = mark == COMMA and POINT in text and not (grouped or source.decimal)
    if len(set(numeral.powers.values())) > 1 and (habit or (mark is None and COMMA in text)):
        both = (numeral.spelled(one) for one in (POINT, COMMA))
        ways = " or ".join(way + "0" * bool(re.search(r"\.\d{3}$", way)) for way in both)
        raise InputError(f"--capacity {text} is ambiguous; write {ways}")
    if numeral.digits < 0:
        raise InputError(f"--capacity is negative: {text}")
    mark = mark or POINT
    number = numeral.under(mark if mark in numeral.powers else next(iter(numeral.powers)))
    return Amount(Fraction(number), numeral.measure, Stated(text, "", None, "--capacity"))


def _implied(amount: Amount, weights: Measured, source: Source) -> Measure:
    """For a capacity with no unit: the one in which all the weights are seen to be."""
    own, heading, given = weights.distinct(), weights.heading, amount.measure
    hidden = any(measure.formatted and measure.scale == 1 for measure in weights.measures.values())
    resized = heading.dimension is not None and heading.size != own[0].size
    if not heading.dimension and len({measure.size for measure in own}) > 1:
        cause = f"have several units ({' and '.join(map(str, own[:3]))})"
    elif hidden and not heading.dimension:
        cause = "have no single unit on show"
        own = [units.measure_of("h")] if own[0].dimension == "time" else own
    elif not given and any(measure.scale != heading.scale for measure in own):
        cause = f"have a scale of their own ({own[-1]})"
    elif own[0].unknown and (given or (heading and (resized or heading.unknown != own[0].unknown))):
        cause = f"have the unit {own[0]}{not_known(own[0])}"
    else:
        theirs = heading if heading and heading.converts_to(own[0]) else own[0]
        return attrs.evolve(theirs, scale=given.scale if given else heading.scale)
    number = format(Decimal(amount.number.numerator * given.scale) / amount.number.denominator, "f")
    number += "0" * bool(re.search(r"\.\d{3}$", number))  # or its point could group thousands
    likely = filter(None, [*own[::-1][:3], attrs.evolve(own[0], scale=1)])
    ways = {f"--capacity {shlex.quote(f'{number} {unit}')}": "" for unit in likely}
    raise source.doubt(amount.stated.line, f"the weights {cause}, so the capacity needs one", ways)


def _measure(amount: Amount, weights: Measured, source: Source) -> Measure:
    """What the capacity is counted in, as something that the weights convert to."""
    own, given, line = weights.distinct(), by_calendar(amount.measure, source), amount.stated.line
    if not own[-1] and (given.unknown or measure_of(amount.stated.label, "capacity").scale != 1):
        cause = f"the capacity is in {given}, but nothing says whether the weights are"
        raise source.error(line, f"{cause}; give --capacity as a bare number in their unit")
    if not given.has_unit:
        return _implied(amount, weights, source)
    if not own[0].has_unit and not given.unknown:
        if amount.stated.origin == "--capacity" and given.dimension != units.MONEY:
            cause = f"the capacity is in {given}, but the weights have no unit"
            raise source.error(None, f"{cause}; give --capacity as a bare number in theirs")
        source.notice(line, f"the weights have no unit, and are taken to be in {given.name} too")
        return Measure(scale=given.scale)
    if not given.converts_to(own[0]):
        cause = f"the capacity is in {given}, but the weights are in {own[0]}"
        remedy = f"write it as in --capacity {quoted(f'5 {own[0]}')}"
        raise clash(source, line, cause, remedy, given, own[0])
    return given


def in_one_unit(amount: Amount, weights: Measured, source: Source) -> tuple[Exact, Measure]:
    """The capacity, and the unit for it and the weights."""
    measure = _measure(amount, weights, source)
    size = amount.number * measure.factor
    unit = weights.unit([measure], size)
    digits, power = as_scale(size / unit.factor) or (0, 0)  # the unit was chosen to have one
    return (Decimal(f"{digits}e{power}") if power else digits), unit
