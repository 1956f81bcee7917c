"""The capacity: where a file may state it, and how it relates to the weights' unit."""

import re
from fractions import Fraction

import attrs

from .._problem.errors import ONE_KNAPSACK, InputError
from . import units
from .conversion import Measured, as_decimal
from .headings import words_of
from .listing import Exact, Row, Source, quoted
from .numerals import COMMA, POINT, TooLarge, is_number, parse
from .units import Measure

_SURE = ("capacity", "budget", "kapazität", "capacité", "容量")
_LIKELY = re.compile(
    r"((max|maximum|total|knapsack|bag|weight) )*(capacity|budget|limit|cap)( limit)?"
    r"|(max|maximum)( total)? (weight|cost|size|volume|load)|(cost|size|time|volume) limit"
)


@attrs.frozen
class Stated:
    text: str
    label: str  # which may have its unit
    line: int | None
    origin: str


@attrs.frozen
class Amount:
    number: Fraction
    measure: Measure
    stated: Stated


def is_label(text: str, sure: bool = False) -> bool:
    """Unless *sure*, also "Max weight" and the like, which below a table may be a statistic."""
    words = " ".join(w for w in words_of(text) if w != "in" and not units.of_label(w))
    return words in _SURE or (not sure and _LIKELY.fullmatch(words) is not None)


def in_row(row: Row, source: Source, sure: bool = False) -> Stated | None:
    """A row such as "Capacity, 6.9, kg", or a line such as "Budget: $100"."""
    line, cells = row[0], [cell.strip() for cell in row[1] if cell.strip()]
    if len(cells) == 1:
        cells = [part.strip(" *#") for part in re.split("[:=]", cells[0], maxsplit=1)]
    if not 2 <= len(cells) <= 50 or not is_number(cells[1]) or not is_label(cells[0], sure):
        return None
    if len(cells) == 2 or (len(cells) == 3 and units.of_label(cells[2])):
        label = cells[0] + "".join(f" ({unit})" for unit in cells[2:])
        return Stated(cells[1], label, line, f"{source.place} {line}")
    if not sure and all(map(is_number, cells[1:])) and source.capacity is None:
        raise several(source, line)
    return None


def several(source: Source, line: int | None) -> InputError:
    cause = "there are several capacities, so this seems to have several knapsacks or constraints"
    return source.error(line, f"{cause}; {ONE_KNAPSACK}")


def from_option(source: Source) -> Amount | None:
    if (text := source.capacity) is None:
        return None
    try:
        numeral = parse(text)
    except TooLarge:
        raise InputError(f"--capacity has too many digits: {text[:40]}") from None
    if numeral is None:
        if re.fullmatch(r"\W*\d[\d.]*([,; ]+\d[\d.]*)+\W*", text):
            raise InputError(f"--capacity has several numbers, but {ONE_KNAPSACK}")
        raise InputError(f"--capacity is not a number, with a unit that we know: {quoted(text)}")
    if len(set(numeral.powers.values())) > 1 and source.decimal is None and COMMA in text:
        both = f"{numeral.spelled(POINT)} or {numeral.spelled(COMMA)}"
        raise InputError(f"--capacity {text} is ambiguous; write {both}")
    if numeral.digits < 0:
        raise InputError(f"--capacity is negative: {text}")
    mark = source.decimal or POINT
    number = numeral.under(mark if mark in numeral.powers else next(iter(numeral.powers)))
    return Amount(Fraction(number), numeral.measure, Stated(text, "", None, "--capacity"))


def _measure(amount: Amount, weights: Measured, source: Source) -> Measure:
    """What the capacity is counted in, as something that the weights convert to."""
    own, given, line = weights.distinct(), amount.measure, amount.stated.line
    theirs = weights.heading if weights.heading.converts_to(own[0]) and weights.heading else own[0]
    if not own[-1] and units.of_heading(amount.stated.label).scale != 1:
        cause = f"the capacity is in {given}, but nothing says whether the weights are"
        raise source.error(line, f"{cause}; use --capacity")
    if given.dimension is None:
        if len({measure.size for measure in own}) > 1 and theirs is not weights.heading:
            names = " and ".join(map(str, own[:3]))
            cause = f"the weights have several units ({names}), so the capacity needs one"
            raise source.error(line, f"{cause}; write it as in --capacity '5 {own[-1].name}'")
        return attrs.evolve(theirs, scale=given.scale if given else weights.heading.scale)
    if own[0].dimension is None:
        if amount.stated.origin == "--capacity" and given.dimension != units.MONEY:
            cause = f"the capacity is in {given}, but the weights have no unit"
            raise source.error(None, f"{cause}; give --capacity as a bare number in theirs")
        source.notice(line, f"the weights have no unit, and are taken to be in {given.name} too")
        return Measure(scale=given.scale)
    if not given.converts_to(own[0]):
        cause = f"the capacity is in {given}, but the weights are in {own[0]}"
        raise source.error(line, f"{cause}; give all in one unit, or use --capacity")
    return given


def in_one_unit(amount: Amount, weights: Measured, source: Source) -> tuple[Exact, Measure]:
    """The capacity, and the unit for it and the weights."""
    measure = _measure(amount, weights, source)
    size = amount.number * measure.factor
    unit = weights.unit([measure], size)
    capacity = as_decimal(size / unit.factor)
    assert capacity is not None
    return (int(capacity) if capacity == int(capacity) else capacity), unit
