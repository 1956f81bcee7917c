"""A column of number cells, read in bulk.

Cells that differ only in their digits are of one *kind*, which is parsed once. The decimal mark
is the one that suits every kind in the column, and units are converted kind by kind.
"""

import re
from array import array
from collections.abc import Collection, Sequence
from contextlib import suppress

import attrs

from .._problem.numbers import MOST_DIGITS, UNLIMITED
from .listing import NOT_CALCULATED, UNCALCULATED, Source, quoted, whole_numbers
from .numerals import COMMA, POINT, POINT_SIGNS, Numeral, TooLarge, parse
from .units import MONEY, Measure, measure_of

_SHAPE = str.maketrans("0123456789\1", "99999999990")
_LEADING_ZERO = re.compile(r"0(?<![0-9.,']0)")  # 0,123 has no separator of thousands
_PLAIN = str.maketrans("", "", "0123456789.,\0")
has_digit = re.compile(r"\d").search
_ONLY_DIGITS = bytes(code for code in range(256) if code not in b"0123456789\0")
_REGULAR = re.compile(r"[^09]*[09.,' \xa0\u202f]{1,40}[^09]*")
_MOST_FAULTS = 1000
_REWRITTEN = {
    ":": "'1h 30m' or '1min 30s' for 1:30",
    "/": "'0.5' for 1/2, or '8' for a score of 8/10",
}
MISSING = re.compile(r"(?i)|#?n[./]?a\.?|nan|null|none|tb[cd]|unknown|[-?\u2013\u2014]+")
_ENDLESS = re.compile(r"(?i)\+?inf(inity|inite)?|\u221e|unlimited")


def _digits(joined: str) -> bytes:
    return joined.encode(errors="replace").translate(None, _ONLY_DIGITS)


def all_have_digits(texts: Sequence[str]) -> bool:
    quickly = b"\0\0" not in _digits("\0".join(("", *texts, "")))  # it knows only ASCII's
    return quickly or all(map(has_digit, texts))


@attrs.frozen
class Kind:
    text: str  # its first cell
    numeral: Numeral | None
    unit: str = ""  # from a column of units
    fault: str = ""


class Cells:
    def __init__(self, what: str, source: Source, lines: Sequence[int]) -> None:
        self.what, self.source, self.lines = what, source, lines
        self.used: dict[int, int] = {}  # the kinds in use, each with its first line, in that order
        self.digits: array[int] | list[int] = array("q")
        self.kinds = array("I")
        self.known: list[Kind] = []
        self._regular: dict[object, int] = {}  # by shape, and unit if there is a column of them
        self._irregular: dict[object, int] = {}
        self._faults = 0

    def extend(self, texts: list[str], units: Sequence[str] = ()) -> None:
        joined = "\0".join(texts)
        if joined.count("\0") >= len(texts):  # JSON and workbooks can hold any character
            joined = "\0".join(text.replace("\0", "?") for text in texts)
        if joined.translate(_PLAIN):
            marked = _LEADING_ZERO.sub("\1", joined)
        else:  # the same, but quicker
            marked = f"\0{joined}".replace("\0" + "0", "\0\1")[1:]
        shapes = marked.translate(_SHAPE).split("\0")
        keys: Sequence[object] = list(zip(shapes, units, strict=True)) if units else shapes
        kinds = list(map(self._regular.get, keys))
        digits = _digits(joined).split(b"\0")
        if None in kinds:
            for at in [at for at, kind in enumerate(kinds) if kind is None]:
                kinds[at] = self._regular.get(keys[at])
                if kinds[at] is None:
                    unit = units[at] if units else ""
                    kinds[at], number = self._learn(texts[at], shapes[at], unit, keys[at])
                    digits[at] = b"%d" % number
        numbers = list(map(int, digits))
        packed = whole_numbers(numbers) if isinstance(self.digits, array) else numbers
        if isinstance(packed, list) and isinstance(self.digits, array):
            self.digits = self.digits.tolist()
        self.digits.extend(packed)
        self.kinds.fromlist(kinds)  # type: ignore[arg-type]
        if self._faults > _MOST_FAULTS:
            self.use(())
            raise self.source.error(self.lines[-1], f"the {self.what}s have too many labels")

    def _learn(self, text: str, shape: str, unit: str, shape_key: object) -> tuple[int, int]:
        """Return the cell's kind, and its digits."""
        numeral, fault = None, f"no {self.what}: it is blank"
        if self.what == "quantity" and _ENDLESS.fullmatch(text.strip()):
            text = str(UNLIMITED)
        if text.strip():
            try:
                numeral, fault = parse(text), f"{self.what} is not a number: {quoted(text)}"
            except TooLarge:
                limit = f"more than {MOST_DIGITS} digits before or after the point"
                fault = f"the {self.what} has {limit}: {quoted(text)}"
        if UNCALCULATED in text + unit:
            numeral, fault = None, f"the {self.what} is {NOT_CALCULATED}"
        key: object = fault
        if numeral is not None:
            key, fault = (
                (*numeral.powers.items(), numeral.measure, numeral.measure.formatted, unit),
                "",
            )
        if key not in self._irregular:
            self._irregular[key] = len(self.known)
            self.known.append(Kind(text.strip(), numeral, unit, fault))
            self._faults += numeral is None or bool(numeral.measure.unknown)
        if numeral is None:
            return self._irregular[key], 0
        # Not if it has a sign, an exponent, other scripts' digits, or a digit in its unit.
        odd = re.search(r"[-(\u2212\uff0d\uff08]|[^\D0-9]", text)
        if not odd and _REGULAR.fullmatch(shape) and re.search("[09]", shape):
            self._regular[shape_key] = self._irregular[key]
        return self._irregular[key], numeral.digits

    def blanks(self) -> list[int]:
        blank = {at for at, kind in enumerate(self.known) if MISSING.fullmatch(kind.text)}
        return [at for at, kind in enumerate(self.kinds) if kind in blank] if blank else []

    def use(self, without: Collection[int]) -> None:
        """All rows but those *without*. Each must have a number."""
        firsts, kinds = [], self.kinds
        for kind in range(len(self.known)):
            with suppress(ValueError):
                at = kinds.index(kind)
                while at in without:
                    at = kinds.index(kind, at + 1)
                firsts.append((at, kind))
        self.used = {kind: self.lines[at] for at, kind in sorted(firsts)}
        for kind, line in self.used.items():
            if fault := self.known[kind].fault:
                ways = {f"--skip-rows {line}": f"leave out this {self.source.place}"}
                if self.what != "quantity" and MISSING.fullmatch(self.known[kind].text):
                    ways = {"--skip-incomplete": "leave out all such rows"}
                if self.what == "capacity" or NOT_CALCULATED in fault:
                    raise self.source.error(line, fault)
                if has_digit(self.known[kind].text):  # an item, which skipping would lose
                    like = next((_REWRITTEN[c] for c in self.known[kind].text if c in ":/"), None)
                    remedy = f"write one number, and then any unit, as in {like or repr('67 oz')}"
                    raise self.source.error(line, f"{fault}; {remedy}")
                raise self.source.doubt(line, fault, ways)

    def marks(self) -> str:
        """The decimal marks that suit all its cells."""
        marks, other = self.source.decimal or POINT + COMMA, "--decimal"
        for kind, line in self.used.items():
            numeral, text = self.known[kind].numeral, self.known[kind].text
            suited = "".join(mark for mark in marks if not numeral or mark in numeral.powers)
            if not suited:
                cause = f"the decimal mark in {quoted(text)} is not that of {other}"
                raise self.source.error(line, cause)
            if suited != marks:
                marks, other = suited, f"{self.source.place} {line}"
        return marks

    def assume(self, usual: str | None, heading: Measure | None) -> str:
        """The mark where both suit. *usual* is the one that the format's own syntax implies.

        Even so, a table's "1.200" is refused as money, or beside a number such as "850".
        """
        kinds = [self.known[kind] for kind in self.used]
        hundreds = any(re.fullmatch(r"\D*\d{3}\D*", kind.text) for kind in kinds)
        for kind, line in zip(kinds, self.used.values(), strict=True):
            numeral, text = kind.numeral, kind.text
            if numeral is None or len(set(numeral.powers.values())) < 2:
                continue
            labels = (numeral.measure, measure_of(kind.unit), heading or Measure())
            money = any(m.dimension == MONEY for m in labels) and all(m.scale == 1 for m in labels)
            if COMMA in text:
                sure = usual is not None or (money and text.startswith(POINT_SIGNS))
            else:
                sure = usual is not None and (heading is None or not (money or hundreds))
            if not sure:
                marks = {"point": POINT, "comma": COMMA}.items()
                ways = {f"--decimal {name}": f"it is {numeral.spelled(m)}" for name, m in marks}
                raise self.source.doubt(line, f"{quoted(text)} is ambiguous", ways)
        return POINT
