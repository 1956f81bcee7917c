"""Labels: the text that goes with a number, such as a unit, a currency, a scale or a rate.

No word of a label is dropped. One that we do not know stays in its `Measure`, which then
converts to nothing but itself.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from fractions import Fraction

import attrs

MONEY, PERCENT, COUNTED = "money", "percent", "counted"
DAYS, WEEKS = "days", "weeks"  # not time: a day may have 8 hours, and a week 5 days
FORMATTED = "formatted"  # the word by which a workbook's cell sets that field


@attrs.frozen
class Measure:
    """What one of a column's numbers counts."""

    dimension: str | None = None
    name: str = ""
    size: Fraction = Fraction(1)  # in the dimension's base unit
    scale: int = 1
    unknown: tuple[str, ...] = ()
    per: Measure | None = None  # if it is empty, per one of the weight, whatever its unit
    formatted: bool = attrs.field(default=False, eq=False)  # its unit or scale is not on show

    def __bool__(self) -> bool:
        return self != Measure()

    def __str__(self) -> str:
        scale = {1: "", 10**3: "thousand", 10**6: "million", 10**9: "billion"}.get(self.scale)
        words = [str(self.scale) if scale is None else scale, self.name, *self.unknown]
        return " ".join(filter(None, [*words, f"per {self.per}" * bool(self.per)])) or "no unit"

    @property
    def factor(self) -> Fraction:
        return self.size * self.scale / (self.per.factor if self.per else 1)

    @property
    def has_unit(self) -> bool:
        """Whether it is more than a scale."""
        return bool(attrs.evolve(self, scale=1))

    @property
    def is_rate(self) -> bool:
        return self.per is not None or self.dimension == PERCENT

    def converts_to(self, other: Measure) -> bool:
        if self.dimension != other.dimension or (self.per is None) != (other.per is None):
            return False
        if not (self.per is None or other.per is None or self.per.converts_to(other.per)):
            return False
        ours, theirs = ({word.removesuffix("s") for word in m.unknown} for m in (self, other))
        if ours != theirs or (ours and (self.size, self.scale) != (other.size, other.scale)):
            return False
        ours, theirs = ({*_CODES.get(m.name, [m.name])} for m in (self, other))
        return self.dimension not in (MONEY, COUNTED) or not ours.isdisjoint(theirs)

    def within(self, outer: Measure) -> Measure | None:
        """A cell's label with its column's. What both say counts once. None if they clash."""
        plain, around = (Measure(m.dimension, m.name, m.size) for m in (self, outer))
        rescaled = self.formatted and not plain and outer.dimension not in (None, MONEY, COUNTED)
        if (
            (outer.scale != 1 and self.scale not in (1, outer.scale))
            or (outer.scale == 1 and rescaled)  # grams shown as kg, or kg shown in thousands?
            or (plain and around and not plain.converts_to(around))
            or (plain and around and plain.size != around.size and outer.scale != 1)
            or (self.per and outer.per and not self.per.converts_to(outer.per))
        ):
            return None
        vaguer = outer.dimension == MONEY and len(self.name) < 3  # as $ is than USD
        return attrs.evolve(
            plain if plain and not vaguer else around,
            scale=max(self.scale, outer.scale),
            unknown=tuple(dict.fromkeys(outer.unknown + self.unknown)),
            per=outer.per if self.per is None or (outer.per and not self.per) else self.per,
            formatted=self.formatted,
        )


#: Each dimension's units: a size, which is a finite decimal, and then the spellings.
_TABLE = {
    "mass": """1 g gr gram gramme gramm, 0.001 mg milligram, 1e6 t tonne, 28.349523125 oz ounce,
        1000 kg kilo kilogram kilogramme kilogramm, 453.59237 lb pound""",
    "time": """1 s sec second, 0.001 ms millisecond, 60 min minute minuten,
        3600 h hr hour stunden""",
    DAYS: "1 d day",
    WEEKS: "1 week wk",
    "data size": """1 byte, 1e3 kB kilobyte, 1e6 MB megabyte, 1e9 GB gigabyte, 1e12 TB terabyte,
        1024 KiB, 1048576 MiB, 1073741824 GiB, 1099511627776 TiB""",
    "volume": "1 ml cc cm3 millilitre milliliter, 10 cl, 100 dl, 1000 l litre liter, 1e6 m3 cbm",
    "length": """1 mm millimetre millimeter, 10 cm centimetre centimeter, 1000 m metre meter,
        1e6 km kilometre kilometer, 25.4 inch inche, 304.8 ft foot feet, 914.4 yd yard,
        1609344 mi mile""",
    PERCENT: "1 % percent pct percentage prozent",
    COUNTED: "1 piece pc unit item copy copie stück stk, 1 point pt, 1 vote",
}
_UNITS = {
    spelling.lower(): Measure(dimension, spellings[0], Fraction(size))
    for dimension, units in _TABLE.items()
    for size, *spellings in map(str.split, units.split(","))
    for spelling in spellings
}
BASES = {unit.dimension: unit for unit in _UNITS.values() if unit.size == 1}
del BASES[COUNTED]  # they do not convert
_SCALES = dict.fromkeys(["k", "thousand", "000", "tsd", "tausend"], 10**3)
_SCALES |= dict.fromkeys(["million", "mn", "mio", "mln", "000000"], 10**6)
_SCALES |= dict.fromkeys(["billion", "bn", "mrd"], 10**9)
#: A sign or a word, and the currencies that it may stand for.
_SIGNS = """$ USD CAD AUD NZD SGD HKD MXN, dollar USD CAD AUD NZD SGD HKD MXN, US$ USD, CA$ CAD,
    C$ CAD, AU$ AUD, A$ AUD, R$ BRL, € EUR, euro EUR, £ GBP, ¥ JPY CNY, 円 JPY, yen JPY, 元 CNY,
    ₹ INR, zł PLN, Kč CZK, kr SEK NOK DKK, Fr CHF, ₩ KRW, ₽ RUB, ₺ TRY, ₪ ILS, ฿ THB, ₫ VND"""
_CODES = {sign: codes for sign, *codes in map(str.split, _SIGNS.split(","))}
_MONEY = {name.lower(): name for sign, codes in _CODES.items() for name in (sign, *codes)}
PER, RATIO = ("per", "pro", "je", "/"), ("ratio", "density", "rate")
_IDLE = ("in", "en", "of", "each", "ea", FORMATTED)
_TOKEN = re.compile(r"[A-Z]{0,2}\$|[円元]|\bc?m[23]|[^\W\d_]+|\d+s?|[^\s.,;:()\[\]'_*-]")


def tokens_of(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text[:200]).replace("\\", "¥").replace("\u2019", "'")
    text = re.sub(r"(?:\bx|\xd7)? ?(?<!\d)1[,.' ]?(?=000)", " ", text)
    text = re.sub(r"(?<=000)[,.' ](?=000)|(?<=000)'(?=s)", "", text)
    text = re.sub(r"\b([kKM])(?=\$|(EUR|USD|GBP|CHF)\b)", r"\1 ", text)
    return _TOKEN.findall(re.sub(r"\bT(?=€|(EUR|USD|GBP|CHF)\b)", "k ", text))


def known(token: str, money: bool = False) -> Measure | None:
    """What one word means, alone or beside a currency."""
    if token == "M" or (money and token in ("m", "MM", "mm")):
        return Measure(scale=10**6)
    if token == "B":
        return Measure(scale=10**9) if money else _UNITS["byte"]
    if re.fullmatch("[KMGT]b(it)?s?", token):  # bits, or a careless spelling of bytes
        return None
    if re.fullmatch(r"[A-Z]{1,2}\$", token):
        return Measure(MONEY, token)
    for word in (token.lower(), token.lower().removesuffix("s")):
        if word in _UNITS:
            return _UNITS[word]
        if word in _MONEY and token != "try":
            return Measure(MONEY, _MONEY[word])
        if word in _SCALES:
            return Measure(scale=_SCALES[word])
    return None


def _combined(tokens: list[str]) -> Measure:
    money = any((found := known(token)) and found.dimension == MONEY for token in tokens)
    measure = Measure()
    for token in tokens:
        found = known(token, money)
        twice = found and 1 not in (found.scale, measure.scale)
        second = found and found.dimension and measure.dimension and found.size != measure.size
        if not found or twice or second or not (merged := found.within(measure)):
            word = token if re.fullmatch(".b", token) else token.lower()  # Mb is not mb
            merged = attrs.evolve(measure, unknown=(*measure.unknown, word))
        measure = merged
    return measure


@functools.lru_cache(256)
def measure_of(label: str) -> Measure:
    everything = ["inch"] if label.strip(" .()[]") == "in" else tokens_of(label)
    tokens = [token for token in everything if token.lower() not in _IDLE + RATIO]
    per = Measure() if any(token.lower() in RATIO for token in everything) else None
    if (at := next((k for k, t in enumerate(tokens) if t.lower() in PER), None)) is not None:
        tokens, below, count = tokens[:at], tokens[at + 1 :], 1
        if below[1:] and (scale := known(below[0])) and not scale.has_unit:
            count, below = scale.scale, below[1:]
        elif below[1:] and re.fullmatch("[1-9][0-9]*", below[0]):
            count, below = int(below[0]), below[1:]
        unit = _combined(below[:1])
        if "".join(below).isdigit():  # as in "Score /10"
            tokens += ["/", *below[:1]]
        elif unit and (unit.name, count) != ("piece", 1):
            per = attrs.evolve(unit, scale=unit.scale * count)
        tokens += below[1:]
    return attrs.evolve(_combined(tokens), per=per, formatted=FORMATTED in everything)


def as_time(measure: Measure) -> Measure:
    """Beside a time, m is minutes."""
    return _UNITS["min"] if measure == _UNITS["m"] else measure


def is_known(label: str) -> bool:
    measure = measure_of(label)
    return bool(measure) and not measure.unknown and not (measure.per and measure.per.unknown)
