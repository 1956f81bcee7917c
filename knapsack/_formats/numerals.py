"""Numbers as people write them: "1,200" is 1200 with a decimal point, or 1.2 with a comma."""

import re
from decimal import Decimal, InvalidOperation

import attrs

from .._problem.numbers import MOST_DIGITS, within_limits
from . import units

POINT, COMMA = ".", ","
POINT_SIGNS = "$", "£", "¥", "₹"  # before a number, they imply a decimal point
SCALE_ONLY = re.compile(r"\D*(?<!\.)000(,?000)?\D*")  # "£000" is a unit, not a zero

_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
_PLAIN |= dict.fromkeys(map(ord, "\xa0\u2009\u202f\u3000"), ord(" "))
_PLAIN |= {0x2212: ord("-"), 0x2019: ord("'"), 0xFFE5: ord("¥"), ord("\\"): ord("¥")}
_DRESSED = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[^-+\d\s.,()]{1,4}+\.?)?? ?(?P<inner>[-+]?)"
    r"(?P<digits>[0-9.,][0-9.,' ]*+(?:[eE][-+]?[0-9]+)?) ?(?P<after>[^-+\d\s].{0,60})?"
)
_TWO_UNITS = re.compile(r"([0-9]{1,9}) ?([a-zA-Z]+)\.? ?([0-9]{1,2}) ?([a-zA-Z]+)\.?")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{group}' ])(?:\d{{2,3}}(?P=by))*\d{{3}}"
    return re.compile(rf"(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {POINT: _grammar(POINT, COMMA), COMMA: _grammar(COMMA, POINT)}


class TooLarge(ValueError):
    pass


@attrs.frozen
class Numeral:
    digits: int  # all of them, as a whole number with its sign
    powers: dict[str, int]  # of ten, under each decimal mark that suits it
    measure: units.Measure

    def under(self, mark: str) -> Decimal:
        return Decimal(f"{self.digits}e{self.powers[mark]}")

    def spelled(self, mark: str) -> str:
        text = format(self.under(mark), "f")
        return text.rstrip("0").rstrip(".") if "." in text else text


def _is_money(text: str) -> bool:
    return units.measure_of(text).dimension == units.MONEY


def _measure(before: str, after: str) -> units.Measure | None:
    """None if more of a number follows, as in "5 ft 3" or "1/2"."""
    if not before or _is_money(before):
        measure = units.measure_of(f"{before} {after}")
    else:  # it may be a currency that we do not know, as in "R5m"
        measure = units.measure_of("M" if after == "m" else after)
        measure = attrs.evolve(measure, unknown=(before.rstrip(".").lower(), *measure.unknown))
    more = re.match(r"/ ?\d", after) or any(word[:1].isdigit() for word in measure.unknown)
    return None if more else measure


def _in_two_units(count: str, large: str, rest: str, small: str) -> Numeral | None:
    """Such as "4 lb 3 oz" or "1h 30m", in the smaller unit."""
    first, second = units.measure_of(large), units.measure_of(small)
    second = units.as_time(second) if first.dimension == "time" else second
    times = first.size / second.size
    if not first.converts_to(second) or times.denominator > 1 or times <= max(int(rest), 1):
        return None
    digits = int(count) * int(times) + int(rest)
    return Numeral(digits, {POINT: 0, COMMA: 0}, attrs.evolve(second, formatted=True))


def parse(text: str) -> Numeral | None:
    """Raises TooLarge for a number with too many digits."""
    if len(text) > 4 * MOST_DIGITS:
        if re.fullmatch(r"[-+\d\s.,]*", text):
            raise TooLarge
        return None
    text = text.translate(_PLAIN).strip()
    if (match := _TWO_UNITS.fullmatch(text)) and (both := _in_two_units(*match.groups())):
        return both
    # An accountant's minus and zero: $(6.00) and $-.
    if text.endswith(")") and (match := re.fullmatch(r"([^(\d]{0,5}?) *\( *(.*?) *\)", text)):
        text = f"-{match[1]}{match[2]}"
    elif text.strip(" -") != text and _is_money(text.strip(" -")):
        text = text.strip(" -") + "0"
    match = _DRESSED.fullmatch(text)
    if not match or (match["sign"] and match["inner"]):
        return None
    if SCALE_ONLY.fullmatch(text) and not text.isdecimal():
        return None
    measure = _measure(match["before"] or "", match["after"] or "")
    digits, powers, whole = match["digits"].strip(), {}, 0
    for mark, grammar in _GRAMMARS.items():
        if measure is not None and grammar.fullmatch(digits):
            plain = re.sub(rf"[^{mark}0-9eE+-]", "", digits).replace(mark, POINT)
            try:
                number = Decimal(plain)
            except InvalidOperation:
                raise TooLarge from None
            if not within_limits(number):
                raise TooLarge
            whole = int(re.sub(r"\D|[eE].*", "", re.split("[eE]", plain)[0]))
            powers[mark] = max(min(int(number.as_tuple().exponent), MOST_DIGITS), -MOST_DIGITS)
    if measure is None or not powers:
        return None
    return Numeral(-whole if "-" in match["sign"] + match["inner"] else whole, powers, measure)


def is_number(text: str, any_label: bool = False) -> bool:
    """Unless *any_label*, not "3 tents", which may be a name or a heading."""
    if text.isdecimal():
        return True
    try:
        numeral = parse(text)
    except TooLarge:
        return True
    return numeral is not None and (any_label or not numeral.measure.unknown)


def without_mark(number: Decimal) -> str:
    """A spelling that means the same under either decimal mark, such as 125e-001."""
    sign, digits, power = number.as_tuple()
    return "-" * sign + "".join(map(str, digits)) + f"e{power:04}" * bool(power)
