"""Units, currencies and scales such as "thousands", in cells and in headings."""

from __future__ import annotations

import re
import unicodedata
from fractions import Fraction

import attrs

MONEY, PERCENT, UNKNOWN = "money", "percent", "unknown"


@attrs.frozen
class Measure:
    """What one of a column's numbers counts. With no dimension, only a scale is known."""

    dimension: str | None = None
    name: str = ""  # for money and unknown units, also what tells two apart
    size: Fraction = Fraction(1)  # in the dimension's base unit
    scale: int = 1

    def __bool__(self) -> bool:
        return self.dimension is not None or self.scale != 1

    def __str__(self) -> str:
        scale = {1: "", 10**3: "thousand", 10**6: "million", 10**9: "billion"}[self.scale]
        return f"{scale} {self.name}".strip() or "no unit"

    @property
    def factor(self) -> Fraction:
        return self.size * self.scale

    def converts_to(self, other: Measure) -> bool:
        if self.dimension != other.dimension:
            return False
        if self.dimension == MONEY:
            return not set(_CODES.get(self.name, [self.name])).isdisjoint(
                _CODES.get(other.name, [other.name])
            )
        return self.dimension != UNKNOWN or self.name == other.name


#: Each dimension's units, with their sizes and spellings. Every size is a finite decimal.
_TABLE = {
    "mass": {
        "1": "g gr gram gramme gramm",
        "0.001": "mg milligram",
        "1000": "kg kilo kilogram kilogramme kilogramm",
        "1e6": "t tonne",
        "28.349523125": "oz ounce",
        "453.59237": "lb pound",
    },
    "time": {
        "1": "s sec second",
        "0.001": "ms millisecond",
        "60": "min minute minuten",
        "3600": "h hr hour stunden",
        "86400": "d day",
        "604800": "week wk",
    },
    "data size": {
        "1": "byte",
        **{
            f"1e{3 * k}": f"{p[0]}B {p}byte"
            for k, p in enumerate(["kilo", "Mega", "Giga", "Tera"], 1)
        },
        **{str(1024**k): f"{p}iB" for k, p in enumerate("KMGT", 1)},
    },
    "volume": {
        "1": "ml cc cm3 millilitre milliliter",
        "10": "cl",
        "100": "dl",
        "1000": "l litre liter",
        "1e6": "m3 cbm",
    },
    "length": {
        "1": "mm millimetre millimeter",
        "10": "cm centimetre centimeter",
        "1000": "m metre meter",
        "1e6": "km kilometre kilometer",
        "25.4": "inch inche",
        "304.8": "ft foot feet",
        "914.4": "yd yard",
        "1609344": "mi mile",
    },
    PERCENT: {"1": "% percent pct percentage prozent"},
}
_UNITS = {
    spelling.lower(): Measure(dimension, spellings.split()[0], Fraction(size))
    for dimension, units in _TABLE.items()
    for size, spellings in units.items()
    for spelling in spellings.split()
}
BASES = {unit.dimension: unit for unit in _UNITS.values() if unit.size == 1}
_SCALES = {
    word: 10**power
    for power, words in (
        (3, "k thousand 000 000s tsd tausend"),
        (6, "million mn mio mln mil 000000"),
        (9, "billion bn mrd"),
    )
    for word in words.split()
}
#: The currencies that a sign or a word may stand for.
_CODES = {
    sign: codes.split()
    for signs, codes in {
        "$ dollar": "USD CAD AUD NZD SGD HKD MXN",
        "US$": "USD",
        "CA$ C$": "CAD",
        "AU$ A$": "AUD",
        "R$": "BRL",
        "€ euro": "EUR",
        "£": "GBP",
        "¥": "JPY CNY",
        "円 yen": "JPY",
        "元": "CNY",
        "₹": "INR",
        "zł": "PLN",
        "Kč": "CZK",
        "kr": "SEK NOK DKK",
        "Fr": "CHF",
        "₩": "KRW",
        "₽": "RUB",
        "₺": "TRY",
        "₪": "ILS",
        "฿": "THB",
        "₫": "VND",
    }.items()
    for sign in signs.split()
}
_MONEY = {name.lower(): name for sign, codes in _CODES.items() for name in (sign, *codes)}
_COUNTED = frozenset(["point", "pt", "pc", "piece", "unit", "vote"])
_TOKEN = re.compile(r"[A-Z]{0,2}[$€£¥₹₩₽₺₪฿₫]|[円元%]|[^\W\d_]+3?|\d+s?")


def _tokens(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text[:200]).replace("\\", "¥")
    text = re.sub(r"(?<!\d)1[,.' ]?(?=000)|(?<=000)[,.' ](?=000)|(?<=000)'(?=s)", "", text)
    text = re.sub(
        r"\b([kKM]|T)(EUR|USD|GBP|CHF)\b", lambda m: f"{m[1].replace('T', 'k')} {m[2]}", text
    )
    return _TOKEN.findall(text)


def _word(token: str, money: bool) -> Measure | None:
    if token == "M" or (money and token in ("m", "MM", "mm")):
        return Measure(scale=10**6)
    if token == "B":
        return Measure(scale=10**9) if money else _UNITS["byte"]
    if re.fullmatch("[KMGT]b(it)?s?", token):  # bits, or a careless spelling of bytes
        return Measure(UNKNOWN, token)
    if re.fullmatch(r"[A-Z]{1,2}\$", token) and token not in _CODES:
        return Measure(MONEY, token)
    for word in (token.lower(), token.lower().removesuffix("s")):
        if word in _UNITS:
            return _UNITS[word]
        if word in _MONEY and token != "try":
            return Measure(MONEY, _MONEY[word])
        if word in _SCALES:
            return Measure(scale=_SCALES[word])
        if word in _COUNTED:
            return Measure(UNKNOWN, word)
    return None


def _combined(tokens: list[str]) -> tuple[Measure | None, list[str]]:
    """The measure that the tokens name together, or None if they clash; and the other tokens."""
    money = any((found := _word(token, False)) and found.dimension == MONEY for token in tokens)
    measure, others = Measure(), []
    for token in tokens:
        if (found := _word(token, money)) is None:
            others.append(token)
        elif found.dimension is None and measure.scale == 1:
            measure = attrs.evolve(measure, scale=found.scale)
        elif found.dimension and not measure.dimension:
            measure = attrs.evolve(found, scale=measure.scale)
        elif not (found.converts_to(measure) and found.size == measure.size):
            return None, others
    return measure, others


def of_label(text: str) -> Measure | None:
    """What is written beside a number, as in "5 kg" or "$5k". None if it is not understood."""
    if re.search(r"[^\w\s.$€£¥₹₩₽₺₪฿₫%\\]", text):
        return None
    measure, others = _combined(["inch"] if text.strip(" .") == "in" else _tokens(text))
    return None if others or (text.strip() and not measure) else measure


def of_note(text: str) -> Measure:
    """What brackets or a column of units say. Whatever is not understood is a unit of its own."""
    text = text.strip(" ()[]")
    measure, others = _combined(["inch"] if text == "in" else _tokens(text))
    others = [token for token in others if token.lower() not in ("in", "of", "x")]
    changed = {"fl", "fluid", "sq", "square", "cu", "cubic", "troy", "per"} & {
        *map(str.lower, others)
    }
    if (
        measure is None
        or changed
        or "/" in text
        or any(map(str.isdigit, others))
        or (others and not measure)
    ):
        year = measure and all(re.fullmatch(r"(19|20)\d\d|\D+", token) for token in others)
        if not (measure and year and not changed and "/" not in text):
            return Measure(UNKNOWN, " ".join(text.casefold().split()))
    return measure


_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")


def spaced(heading: str) -> str:
    """With "weightKg" and "weight_kg" as two words."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", unicodedata.normalize("NFKC", heading[:200]))


def of_heading(heading: str) -> Measure:
    """The unit in a heading's brackets, or in its last words."""
    tokens = _tokens(_BRACKETS.sub(" ", spaced(heading)))
    known = len(tokens)
    while known and (_word(tokens[known - 1], True) or tokens[known - 1].lower() in ("in", "of")):
        known -= 1
    tail = [token for token in tokens[known:] if token.lower().removesuffix("s") not in _COUNTED]
    if not known and len(tokens) == 1 and len(tokens[0]) == 1 and tokens[0].isalpha():
        tail = []  # a column called "m" or "t"
    signs = [token for token in tokens[:known] if not token.isalnum()]
    notes = " ".join(filter(None, (a or b for a, b in _BRACKETS.findall(heading[:200]))))
    return of_note(" ".join([*signs, *tail, notes]).strip().removeprefix("in "))


_RATE = re.compile(r"(?i)(?:\bper\b|\bpro\b|\bje\b|/)\s*(?P<count>\d*)\s*(?P<unit>[^\W\d_]+3?)")
_EACH = ("item", "unit", "each", "piece", "pc", "copy", "ea", "stück", "stk")


@attrs.frozen
class Rate:
    per: Measure  # no measure: per one of the weight, whatever its unit
    count: int = 1


def rate_in(text: str, other_words: frozenset[str]) -> Rate | None:
    """Whether a value's heading makes it a rate. *other_words* may follow a slash harmlessly."""
    text = spaced(text)
    if "%" in text or re.search(r"(?i)\b(percent|percentage|pct|prozent)\b", text):
        return Rate(Measure(), 100)
    for match in _RATE.finditer(text):
        word = match["unit"].lower()
        if word.removesuffix("s") in _EACH:
            if not re.match(r"(?i)\W*(of )?(weight|cost|mass)", text[match.end() :]):
                continue
            return Rate(Measure())
        if match[0][0] != "/" or word not in other_words:
            return Rate(
                _word(match["unit"], False) or Measure(UNKNOWN, word), int(match["count"] or 1)
            )
    if re.search(r"(?i)/\s*[$€£]|\bper\s*[$€£]|\b(ratio|density|rate)\b", text):
        return Rate(Measure())
    return None
