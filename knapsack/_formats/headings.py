"""What a heading, or a JSON key, says of its column: its role, and its unit."""

import re
import unicodedata
from collections.abc import Sequence

import attrs

from .._problem.errors import ONE_KNAPSACK
from . import units
from .listing import Source

ROLES = ("value", "weight")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SURE = {
    "value": _words(
        "value values profit profits benefit worth utility gain reward revenue val v p"
        " wert nutzen gewinn valeur utilité valor valore waarde wartość ценность 価値 价值 利益"
    ),
    "weight": _words(
        "weight weights cost costs size sizes mass volume wt w"
        " gewicht kosten poids coût peso coste costo custo koszt waga вес 重さ 重量 コスト"
    ),
    "name": _words(
        "name names item items label title product project article object"
        " artikel bezeichnung gegenstand nom nombre nome naam nazwa название 名前 名称 品名 品目"
    ),
}
_LIKELY = {
    "value": _words("price score points return npv savings preis prix precio цена 価格"),
    "weight": _words("effort hours minutes duration investment capex outlay spend"),
    "name": _words("description summary id sku"),
}
#: More words that suggest a role. Unlike those above, what follows them is not taken for a unit.
_HINTS = {
    "value": _words(
        "benefits impact importance usefulness rating votes margin income sales payoff returns"
        " saving enjoyment pts marks want punti puntos votos głosów importância"
        " 満足度 收益 预期收益"
    ),
    "weight": _words(
        "price preis prix precio budget funding salary wage fee expense time days weeks hrs"
        " runtime workload estimate grams aufwand dauer 値段 投资额"
    ),
    "name": _words("task story feature player course"),
}
_FILLER = _words("item in kg g lb lbs oz t l ml mb gb h usd eur gbp jpy chf")
_COUNTS = _words(
    "quantity quantities qty count counts copies amount pieces piece pcs units stock available"
    " inventory multiplicity bound quantité cantidad anzahl menge stück 数量"
)
_MONEY = _words(
    "price cost costs investment capex outlay spend budget funding salary wage fee expense amount"
    " preis kosten prix coût precio coste costo custo koszt 値段 投资额"
)
UNIT_WORDS = _words("unit units uom currency scale einheit währung")

_HOW_MANY = re.compile("n|num|number|max|limit|on hand|(no|num|number) of .*")
_INDEX = _words(
    "id no nr number index rank row code unnamed take chosen selected"
    " date year quarter semester sprint lp 序号"
)
_REFERENCE = _INDEX | _words("n of item items count rows version updated created seed page round")
_CAPACITY = re.compile(
    r"((max|maximum|total|knapsack|bag|weight|available|carrying) )*"
    r"(capacity|budget|limit|cap)( limit| w| c)?"
    r"|(max|maximum)( total)? (weight|cost|size|volume|load|credits)|(cost|size|time|volume) limit"
    r"|(time|capital|funds) available|available (time|capital|funds)"
    r"|(\w+ )?payload|kapazität|capacité|容量"
    r"|maximalgewicht|presupuesto( total)?|orçamento|予算|预算(上限)?"
)

_NUMBER_WORDS = frozenset().union(*(k[r] for k in (_SURE, _LIKELY) for r in ("value", "weight")))
WORDS = _NUMBER_WORDS | _SURE["name"] | _COUNTS | UNIT_WORDS
#: They say which number it is, and nothing of its unit.
_ASIDE = _words("net gross ttc total approx est estimated estimate max limit capacity budget cap")
_ASIDE |= _words("on hand ordered needed required left") | _NUMBER_WORDS | _COUNTS
SEVERAL = "this seems to have several constraints or knapsacks;"
SEVERAL += f" {ONE_KNAPSACK}. If each line is an item, see --layout"
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_PER_WEIGHT = re.compile(rf"(?i)(\bper |\bpro |/) *(unit )?(of )?({'|'.join(_SURE['weight'])})\b")
#: Scales, known or not, that are heeded even in a column's name or in a title.
SCALE = r"(?i:(?:lakh|crore|cent|hundred|dozen|thousand|tausend|[bm]il(?:l[aeio]\w*)?)s?\b|'?000)"
_YEAR = re.compile(r"\b(FY)?(?!2000)(19|20)\d\d([/-]\d+)?\b")


def _normal(heading: str) -> str:
    """Without Jira's wrapping, or a range of scores such as "(1-10)"."""
    text = unicodedata.normalize("NFKC", heading[:200])
    text = re.sub(r"^Custom field \((.*)\)", r"\1", text)
    return re.sub(r"\([01] ?(-|\u2013|to) ?\d+\)", " ", text)


def words_of(heading: str) -> list[str]:
    """Its words, in lower case, without any unit in brackets."""
    text = _BRACKETS.sub(" ", _normal(heading))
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
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", _normal(heading))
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


def _plain_words(heading: str) -> list[str]:
    words = words_of(re.sub(r"(?<=[a-z]{4})(?=\d)", " ", heading))  # as in "weight2"
    if words[-2:-1] == ["per"] and words[-1] in ("item", "unit", "piece"):
        words = words[:-2]
    return [word for word in words if word not in _FILLER] or words


def is_called(heading: str, role: str) -> bool:
    return _plain_words(heading) in ([role], [f"{role}s"])


def is_plain(heading: str, role: str) -> bool:
    """Whether it is just a synonym, with or without a unit."""
    words = [w for w in _plain_words(heading) if w not in ("business", "expected", "estimated")]
    return len(words) == 1 and words[0] in _SURE[role]


def _is_rate(heading: str) -> bool:
    return measure_of(heading, "value").is_rate


def names(heading: str, role: str) -> bool:
    """Whether it has a word for this role."""
    words = _plain_words(heading)
    if role != "name" and words[1:] and words[-1] in UNIT_WORDS:
        return False
    if words[:2] == ["story", "points"] or sorted(words) == ["amount", "requested"]:
        return role == "weight"
    if role != "value" and ("per" in words or "ratio" in words):
        return False
    known = (_SURE[role], _LIKELY[role], _HINTS[role])
    found = any(len(word) > 1 and word in some for word in words for some in known)
    return is_plain(heading, role) or (found and len(words) <= 6)


def is_mixed(heading: str) -> bool:
    """As "Cost savings" and "Risk score" are, which are never taken unasked."""
    words = [word for word in _plain_words(heading) if word != "estimate"]
    roles = {r for r in ROLES for word in words if len(word) > 1 and word in _SURE[r] | _LIKELY[r]}
    harm = not {"risk", "loss", "penalty", "cumulative", "running", "saved"}.isdisjoint(words)
    return harm or (len(roles) > 1 and not _is_rate(heading))


def is_index(heading: str) -> bool:
    words = words_of(heading)
    return not words or not _INDEX.isdisjoint((words[0], words[-1]))


def is_reference(label: str, number: str) -> bool:
    """Whether a labelled number is a date, a year, an id, a count of the items or an answer."""
    words = words_of(label)
    if {"optimum", "optimal"} & {*words} or _REFERENCE.issuperset(words):
        return True
    year = _YEAR.fullmatch(number) and {"year", "fy", "season"} & {*words}
    return bool(year) or words[-1] in ("id", "no", "nr", "number", "code", "version", "phone")


def is_unknown(heading: str) -> bool:
    known = is_index(heading) or counts_items(heading) or _is_rate(heading)
    return not (known or any(names(heading, role) for role in ROLES))


def is_physical(heading: str) -> bool:
    return not _words("weight mass size volume gewicht").isdisjoint(_plain_words(heading))


def is_status(heading: str) -> bool:
    return not _words("status state stage resolution").isdisjoint(words_of(heading))


def is_price(heading: str) -> bool:
    return not _MONEY.isdisjoint(words_of(heading))


def is_capacity(text: str, sure: bool = False) -> bool:
    """Unless *sure*, also "Max weight" and the like, which below a table may be a statistic."""
    words = " ".join(w for w in words_of(text) if w != "in" and not units.is_known(w))
    doubtful = sure and not re.search(
        "[ck]apa[cz]it|budget|capital|funds|. limit|容量|予算|预算", words
    )
    return not doubtful and _CAPACITY.fullmatch(words) is not None


def has_name(headings: Sequence[str]) -> bool:
    return any(names(h, "name") and not any(names(h, role) for role in ROLES) for h in headings)


def counts_items(heading: str) -> bool:
    words = words_of(heading)
    counts = not _COUNTS.isdisjoint(words) or _HOW_MANY.fullmatch(" ".join(words)) is not None
    return counts and not any(names(heading, role) for role in ROLES)


def asked_for(role: str, source: Source) -> str | None:
    asked: str | None = getattr(source, f"{role}_column")
    return asked


def candidates(headings: Sequence[str], role: str, source: Source) -> list[int]:
    """The columns that an option names, or else that have a word for the role."""
    if (asked := asked_for(role, source)) is None:
        found = [at for at, heading in enumerate(headings) if names(heading, role)]
        if role == "weight":
            return [
                at for at in found if not (names(headings[at], "value") and _is_rate(headings[at]))
            ]
        return [at for at in found if _is_rate(headings[at]) == source.value_per_weight] or found
    if asked.isdecimal() and len(asked) < 6 and 1 <= int(asked) <= len(headings):
        return [int(asked) - 1]
    for same in (lambda text: text.strip().casefold(), words_of):
        if found := [at for at, h in enumerate(headings) if same(h) and same(h) == same(asked)]:
            return found
    return []


def roles_named(headings: Sequence[str], source: Source) -> int:
    """How many of the value and the weight have a column of their own here."""
    value, weight = (candidates(headings, role, source) for role in ROLES)
    both_asked = source.value_column is not None and source.weight_column is not None
    return min(bool(value) + bool(weight), len({*value, *weight}) + both_asked)
