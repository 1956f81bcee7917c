"""Which column, or JSON key, holds the value, the weight, the name, the quantity and the units."""

import re
import unicodedata
from collections.abc import Sequence

import attrs

from .._problem.errors import ONE_KNAPSACK
from . import units
from .listing import NOT_CALCULATED, UNCALCULATED, Source, quoted
from .numerals import is_number

Samples = Sequence[Sequence[str]]


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SURE = {
    "value": _words(
        "value values profit profits benefit worth utility gain reward revenue val v p"
        " wert nutzen gewinn valeur valor valore waarde wartość ценность 価値 价值 利益"
    ),
    "weight": _words(
        "weight weights cost costs size sizes mass volume wt w"
        " gewicht kosten poids coût peso coste waga вес 重さ 重量 コスト"
    ),
    "name": _words(
        "name names item items label title product project article object"
        " artikel bezeichnung gegenstand nom nombre nome naam nazwa название 名前 名称 品名 品目"
    ),
}
_LIKELY = {
    "value": _words("price score points return npv savings preis prix precio цена 価格"),
    "weight": _words("effort hours minutes duration investment capex outlay spend"),
    "name": _words("description id sku"),
}
_FILLER = _words("item in kg g lb lbs oz t l ml mb gb h usd eur gbp jpy chf")
_COUNTS = _words(
    "quantity quantities qty count counts copies amount pieces piece pcs units stock available"
    " anzahl menge stück 数量"
)
_UNIT_WORDS = _words("unit units uom currency scale einheit währung")

_PHYSICAL = _words("weight mass size volume gewicht")
_OTHER = {"value": "weight", "weight": "value"}
_PRICE = re.compile(r"(?i)\b(price|costs?|preis|kosten|prix|precio|coût|coste)\b")
_INDEX = re.compile(r"(?i)\W*|\W*(id|no|nr|number|index|rank|year|row|take|chosen|selected)\W*")

_NUMBER_WORDS = frozenset().union(*(k[r] for k in (_SURE, _LIKELY) for r in ("value", "weight")))
WORDS = _NUMBER_WORDS | _SURE["name"] | _COUNTS | _UNIT_WORDS
#: They say which number it is, and nothing of its unit.
_ASIDE = _words("net gross total approx est estimated estimate max limit capacity budget cap")
_ASIDE |= _words("on hand ordered needed required left") | _NUMBER_WORDS | _COUNTS
SEVERAL = "this seems to have several constraints or knapsacks;"
SEVERAL += f" {ONE_KNAPSACK}. If each line is an item, see --layout"
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_PER_WEIGHT = re.compile(rf"(?i)(\bper |\bpro |/) *(unit )?(of )?({'|'.join(_SURE['weight'])})\b")
#: Scales, known or not, that are heeded even in a column's name or in a title.
SCALE = r"(?i:(?:lakh|crore|cent|hundred|dozen|thousand|tausend|[bm]il(?:l[aeio]\w*)?)s?\b|'?000)"
_YEAR = re.compile(r"\b(FY)?(?!2000)(19|20)\d\d([/-]\d+)?\b")


def words_of(heading: str) -> list[str]:
    """Its words, in lower case, without any unit in brackets."""
    text = _BRACKETS.sub(" ", unicodedata.normalize("NFKC", heading[:200]))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold())


def _after_the_name(tokens: list[str]) -> list[str]:
    """All that follows a word such as "cost", or else the first word if a label comes later."""
    name = next((at for at, token in enumerate(tokens) if token.casefold() in _NUMBER_WORDS), None)
    for at, token in enumerate(tokens[:name]):
        if re.fullmatch(SCALE, token):
            return tokens[at:]
        unit = units.known(token) if at or len(token) > 1 or not token.isalpha() else None
        if name is None and (unit or token.lower() in ("in", *units.PER, *units.RATIO)):
            return tokens[min(at, 1) :]
        early = unit and unit.dimension in (None, units.MONEY, units.PERCENT)
        if early or token.lower() in ("per", *units.RATIO):  # as in "% profit"
            return tokens
    return [] if name is None else tokens[name:]


def measure_of(heading: str, role: str) -> units.Measure:
    """The label in a heading: what is in brackets, and what follows the column's name."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", unicodedata.normalize("NFKC", heading[:200]))
    text = _YEAR.sub(" ", _PER_WEIGHT.sub(" ratio ", text) if role == "value" else text)
    outside = re.sub(r"(?<=[^\W\d]{3}) ?\d\d?\s*$", "", _BRACKETS.sub(" ", text))  # "weight 2"
    notes = [units.tokens_of(a or b) for a, b in _BRACKETS.findall(text)]
    measure = units.Measure()
    for number, tokens in enumerate([_after_the_name(units.tokens_of(outside)), *notes]):
        kept: list[str] = []
        for token in tokens:
            unit, rate = units.known(token), any(t.lower() in units.PER for t in kept[-2:])
            if unit and (number or rate or unit.dimension != units.COUNTED):
                kept.append(token)
            elif unit or token.casefold() in _ASIDE:
                kept = kept[:-1] if kept[-1:] == ["/"] else kept  # as in "Value/Profit"
            else:
                kept.append(token)
        part = units.measure_of(" ".join(kept))
        both = part.within(measure)
        if both is None or (part.dimension and measure.dimension and part.size != measure.size):
            both = attrs.evolve(measure, unknown=(*measure.unknown, *kept))
        measure = both
    return measure


def _fit(heading: str, role: str) -> int:
    """3 for a plain synonym, with or without a unit; 2 for something like one; 1 for a rate."""
    words, rate = words_of(heading), role == "value" and measure_of(heading, role).is_rate
    if "per" in words and (rate or words[-1] in ("item", "unit", "piece")):
        words = words[: words.index("per")]
    elif rate and "/" in heading:
        words = words_of(heading.partition("/")[0]) or words
    plain = [word for word in words if word not in _FILLER] or words
    roles = {r for r in ("value", "weight") for word in plain if word in _SURE[r]}
    if not rate and ("per" in words or "ratio" in words or roles - {role}):
        return 0
    if role != "name" and plain[1:] and plain[-1] in _UNIT_WORDS:
        return 0
    known = _SURE[role] | _LIKELY[role]
    if len(plain) == 1 and plain[0] in _SURE[role]:
        fit = 3 if len(plain[0]) > 1 else 2
    else:
        fit = 2 * (len(plain) <= 3 and any(word in known and len(word) > 1 for word in plain))
    return min(fit, 1) if rate else fit


@attrs.frozen
class Columns:
    numbers: dict[str, int]  # by role: the value, the weight, and any quantity
    name: int | None = None
    header: Sequence[str] = ()
    line: int | None = None  # the header's
    left: int = 0  # the first that is in use
    units: dict[str, list[int]] = attrs.Factory(dict)  # by the role whose units they have
    spare: Sequence[int] = ()  # the other columns that have numbers
    price: int | None = None  # on which a budget is more likely to be spent than on the weight


def _asked_for(role: str, source: Source) -> str | None:
    asked: str | None = getattr(source, f"{role}_column")
    return asked


def _candidates(headings: Sequence[str], role: str, source: Source) -> dict[int, int]:
    asked = _asked_for(role, source)
    if asked is None:
        fits = {at: fit for at, heading in enumerate(headings) if (fit := _fit(heading, role))}
        rates = {at: 3 for at, fit in fits.items() if fit == 1}
        return rates or fits if source.value_per_weight else fits
    if asked.isdecimal() and len(asked) < 6 and 1 <= int(asked) <= len(headings):
        return {int(asked) - 1: 3}
    for same in (lambda text: text.strip().casefold(), words_of):
        if found := [at for at, h in enumerate(headings) if same(h) and same(h) == same(asked)]:
            return dict.fromkeys(found, 3)
    return {}


def roles_named(headings: Sequence[str], source: Source) -> int:
    """How many of the value and the weight have a column of their own here."""
    value, weight = (_candidates(headings, role, source) for role in ("value", "weight"))
    both_asked = source.value_column is not None and source.weight_column is not None
    return min(bool(value) + bool(weight), len(value | weight) + both_asked)


def no_header(first: Sequence[str], below: Sequence[Sequence[str]]) -> str:
    """What to say of a table that starts with numbers."""
    widths = {len(cells) for cells in (first, *below)}
    if len(widths) > 1 and max(widths) > 3 and all(map(is_number, filter(None, first))):
        return f"no header; {SEVERAL}"
    if len(widths) > 1 or (len(first) == 2 and (str(len(below)) in first or len(below) >= 50)):
        return "no header; add one, or say what the first line and the others hold with --layout"
    return "no header; add one, or use --value-column and --weight-column with numbers from 1"


def options(role: str, columns: Sequence[int], headings: Sequence[str]) -> str:
    """To be pasted into a command. A heading that would need escapes is given by number."""
    plain = re.compile(r"(?![-\d])[^'\"\\]{1,40}").fullmatch
    safe = {h for h in headings[:200] if plain(h) and h.isprintable() and headings.count(h) == 1}
    names = (f"'{headings[at]}'" if headings[at] in safe else at + 1 for at in columns[:4])
    return " or ".join(f"--{role}-column {name}" for name in names)


def _pick(
    role: str, fits: dict[int, int], headings: Sequence[str], line: int | None, source: Source
) -> int | None:
    asked, option = _asked_for(role, source), f"--{role}-column"
    best = [at for at, fit in fits.items() if fit == max(fits.values())]
    several = f". If each is a limit, note that {ONE_KNAPSACK}" * (role == "weight" and not asked)
    if not best and (role != "name" or asked is not None):
        missing = f"no {role} column" if asked is None else f"no column {quoted(asked)}"
        among = ", ".join(quoted(heading) for heading in headings[:12])
        numbered = [h for h in headings if re.fullmatch(r"(?i)(w|weight|cost|size)\W?\d+", h)]
        several *= len(numbered) > 1
        raise source.error(line, f"{missing} among {among}; name one with {option}{several}")
    if len(best) > 1 and role != "name":
        rivals = " and ".join(quoted(headings[at]) for at in best[:2])
        cause = f"{rivals} could each be the {role}"
        raise source.error(line, f"{cause}; choose with {options(role, best, headings)}{several}")
    guessed = best and role != "name" and asked is None and fits[best[0]] > 1
    if guessed and (len(fits) > 1 or fits[best[0]] < 3):
        taken = f"took {quoted(headings[best[0]])} as the {role}"
        source.notice(line, f"{taken}; if it is not, use {option}")
    return best[0] if best else None


def has_name(headings: Sequence[str]) -> bool:
    return any(_fit(heading, "name") for heading in headings)


def counts_items(heading: str) -> bool:
    return not _COUNTS.isdisjoint(words_of(heading))


def _owners(
    at: int, headings: Sequence[str], cells: list[str], chosen: dict[str, int]
) -> list[str] | None:
    """The roles whose units are in this column of text. None if there is no telling."""
    words, measures = words_of(headings[at]), {units.measure_of(cell) for cell in cells}
    beside = [role for role in chosen if chosen[role] == at - 1 and role != "name"]
    letters = all(len(cell) == 1 for cell in cells) and set(cells) - {*"g$€£¥"}  # as S, M and L
    understood = 2 * sum(map(units.is_known, cells)) >= len(cells) > 0 and not letters
    if not (_UNIT_WORDS.intersection(words[-1:] + words[:1]) or (beside and understood)):
        return []
    others = set(words) - _UNIT_WORDS - {"of", "measure"}
    named = [k for k, h in enumerate(headings) if k != at and others & set(words_of(h))]
    if named:
        return [role for role in chosen if chosen[role] in named and role != "name"]
    weight = headings[chosen["weight"]]
    has_unit = measure_of(weight, "weight").dimension not in (None, units.MONEY)
    if beside == ["value"] and (any(m.is_rate for m in measures) or "scale" in words):
        return beside
    if "currency" in words or any(m.dimension == units.MONEY for m in measures):
        physical = _PHYSICAL.intersection(words_of(weight))
        return ["value"] if has_unit or physical else ["value", "weight"]
    pieces = {m.name for m in measures} == {"piece"}
    if pieces or beside == ["quantity"] or (at and not beside and counts_items(headings[at - 1])):
        return ["quantity"] if pieces or has_unit or len(measures) < 2 else None
    return ["weight"]


def _is_money(heading: str, cells: Sequence[str]) -> bool:
    labels = [re.sub(r"[-+.,\d]+(e-?\d+)?", " ", cell) for cell in cells[:5]]
    measures = [measure_of(heading, "weight"), *map(units.measure_of, labels)]
    return any(measure.dimension == units.MONEY for measure in measures)


def _rivals(role: str, columns: Columns, money: list[int]) -> list[int]:
    """The spare columns that are as likely as a guess, such as "Duration" or "Risk score"."""
    at, header = columns.numbers[role], columns.header
    words = set(words_of(header[at])) - _FILLER - _UNIT_WORDS - {"per"}
    if words & _SURE[role] or at in money:
        return []
    vague = words - _ASIDE and measure_of(header[at], role).dimension is None
    free = {k for k in columns.spare if not counts_items(header[k])}
    free -= {k for k in free if _INDEX.fullmatch(header[k])}
    return [k for k in sorted(free) if vague or (k in money and not _fit(header[k], _OTHER[role]))]


def _checked(columns: Columns, samples: Samples, source: Source) -> Columns:
    """Refuse a guess that has an equal rival, and note any column that a budget may be for."""
    header, spare, weight = columns.header, columns.spare, columns.numbers["weight"]
    used = [*spare, columns.numbers["value"], weight]
    money = [at for at in used if _is_money(header[at], samples[at])]
    for role in [role for role in _OTHER if _asked_for(role, source) is None]:
        at, others = columns.numbers[role], [k for k in spare if _fit(header[k], role)]
        if others and UNCALCULATED in samples[at]:
            cause = f"{quoted(header[at])} is {NOT_CALCULATED}"
            raise source.error(columns.line, f"{cause}, or use {options(role, others, header)}")
        if rivals := _rivals(role, columns, money):
            _pick(role, dict.fromkeys([at, *rivals], 2), header, columns.line, source)
    priced = [at for at in used if at in money or _PRICE.search(header[at])]
    if not priced or weight in priced or source.weight_column is not None:
        return columns
    physical = _PHYSICAL.intersection(words_of(header[weight]))
    return attrs.evolve(columns, price=priced[0] if physical or priced[0] in spare else None)


def choose(headings: Sequence[str], samples: Samples, line: int | None, source: Source) -> Columns:
    """Pick the columns. *samples* has the first cells of each."""
    numeric = [UNCALCULATED in cells or any(map(is_number, cells)) for cells in samples]
    roles = ["value", "weight", "name"] + ["quantity"] * (source.quantity_column is not None)
    chosen: dict[str, int] = {}
    for role in sorted(roles, key=lambda role: _asked_for(role, source) is None):
        fits = _candidates(headings, role, source)
        if _asked_for(role, source) is None or role not in _OTHER:  # one may be value and weight
            fits = {at: fit for at, fit in fits.items() if at not in chosen.values()}
        if role != "name" and len(fits) > 1:
            fits = {at: fit for at, fit in fits.items() if numeric[at]} or fits
        if (best := _pick(role, fits, headings, line, source)) is not None:
            chosen[role] = best
    spare = [at for at in range(len(headings)) if at not in chosen.values()]
    for at in spare if "quantity" not in chosen else ():
        if numeric[at] and counts_items(headings[at]):
            unused = f"{quoted(headings[at])} is not used: each row is one item"
            source.notice(line, f"{unused}, unless you name it with --quantity-column")
    owned: dict[str, list[int]] = {}
    names = []
    for at in [k for k in spare if not numeric[k] and (headings[k] or any(samples[k]))]:
        if (owners := _owners(at, headings, [*filter(None, samples[at])], chosen)) is None:
            cause = f"{quoted(headings[at])} may be the weight's, or that of the column before it"
            raise source.error(line, f"{cause}; put that one's name in its heading")
        if not owners and at < chosen["value"]:
            names.append(at)
        for role in chosen.keys() & owners:
            owned.setdefault(role, []).append(at)
    name = chosen.pop("name", min(names, default=None))
    left = next((at for at, cells in enumerate(samples) if headings[at] or any(cells)), 0)
    spare = [at for at in spare if numeric[at]]
    return _checked(Columns(chosen, name, headings, line, left, owned, spare), samples, source)
