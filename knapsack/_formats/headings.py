"""Which column, or JSON key, holds the value, the weight, the name, the quantity and the units."""

import re
import unicodedata
from collections.abc import Sequence

import attrs

from .._problem.errors import ONE_KNAPSACK
from . import units
from .listing import Source, quoted
from .numerals import is_number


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
    "value": _words("price score points return preis prix precio цена 価格"),
    "weight": _words("effort hours minutes duration"),
    "name": _words("description id sku"),
}
_FILLER = _words("item in kg g lb lbs oz t l ml mb gb h usd eur gbp jpy chf")
_COUNTS = _words(
    "quantity quantities qty count counts copies amount pieces piece pcs units stock available"
    " anzahl menge stück 数量"
)
_UNIT_WORDS = _words("unit units uom currency einheit währung")


def words_of(heading: str) -> list[str]:
    """Its words, in lower case, without any unit in brackets."""
    text = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", unicodedata.normalize("NFKC", heading[:200]))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold())


def names_weight(word: str) -> bool:
    return word in _SURE["weight"]


def rate_of(heading: str) -> units.Rate | None:
    return units.rate_in(heading, _SURE["value"] | _LIKELY["value"])


def _fit(heading: str, role: str) -> int:
    """3 for a plain synonym, with or without a unit; 2 for something like one; 1 for a rate."""
    words, rate = words_of(heading), role == "value" and rate_of(heading)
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
    name: int | None
    units: dict[str, int]  # by the role whose units it has
    spare: list[int]  # the other columns that have numbers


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
    return min(bool(value) + bool(weight), len(value | weight))


def no_header(first: Sequence[str], below: Sequence[Sequence[str]]) -> str:
    """What to say of a table that starts with numbers."""
    widths = {len(cells) for cells in (first, *below)}
    if len(widths) > 1 and max(widths) > 3 and all(map(is_number, filter(None, first))):
        several = (
            "this seems to have several constraints or knapsacks, or items that run along rows"
        )
        return f"no header; {several}; {ONE_KNAPSACK}. If each line is an item, see --layout"
    if len(widths) > 1 or (len(first) == 2 and (str(len(below)) in first or len(below) >= 50)):
        return "no header; add one, or say what the first line and the others hold with --layout"
    return "no header; add one, or use --value-column and --weight-column with numbers from 1"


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
        raise source.error(
            line, f"{rivals} could each be the {role}; choose with {option}{several}"
        )
    guessed = best and role != "name" and asked is None and fits[best[0]] > 1
    if guessed and (len(fits) > 1 or fits[best[0]] < 3):
        taken = f"took {quoted(headings[best[0]])} as the {role}"
        source.notice(line, f"{taken}; if it is not, use {option}")
    return best[0] if best else None


def _unit_columns(
    headings: Sequence[str],
    samples: Sequence[Sequence[str]],
    texts: list[int],
    chosen: dict[str, int],
) -> dict[str, int]:
    """Which of the columns of *texts* give the units of the value and of the weight."""
    found: dict[str, int] = {}
    for at in texts:
        words, cells = words_of(headings[at]), [cell for cell in samples[at] if cell]
        dimensions = {units.of_note(cell).dimension for cell in cells}
        understood = bool(cells) and all(map(units.of_label, cells))
        beside = [role for role in ("value", "weight") if chosen[role] == at - 1]
        single_letters = all(len(cell) == 1 for cell in cells) and set(cells) - {*"g$€£¥"}
        if not (
            _UNIT_WORDS.intersection(words[-1:] + words[:1])
            or (beside and understood and not single_letters)
        ):
            continue
        others = set(words) - _UNIT_WORDS - {"of", "measure"}
        roles = [r for r in ("value", "weight") if others & set(words_of(headings[chosen[r]]))]
        if not roles and any(others & set(words_of(h)) for k, h in enumerate(headings) if k != at):
            continue  # they are another column's
        if not roles and (units.MONEY in dimensions or "currency" in words):
            weight = headings[chosen["weight"]]
            named = {"weight", "mass", "size", "volume", "gewicht"} & set(words_of(weight))
            physical = named or units.of_heading(weight).dimension not in (None, units.MONEY)
            roles = ["value"] if physical else ["value", "weight"]
        for role in roles or ["weight"]:
            if role not in found or role in beside:
                found[role] = at
    return found


def choose(
    headings: Sequence[str], samples: Sequence[Sequence[str]], line: int | None, source: Source
) -> Columns:
    """Pick the columns. *samples* has the first cells of each."""
    numeric = [any(map(is_number, cells)) for cells in samples]
    roles = ["value", "weight", "name"] + ["quantity"] * (source.quantity_column is not None)
    chosen: dict[str, int] = {}
    for role in sorted(roles, key=lambda role: _asked_for(role, source) is None):
        fits = _candidates(headings, role, source)
        fits = {at: fit for at, fit in fits.items() if at not in chosen.values()}
        if role != "name" and len(fits) > 1:
            fits = {at: fit for at, fit in fits.items() if numeric[at]} or fits
        if (best := _pick(role, fits, headings, line, source)) is not None:
            chosen[role] = best
    spare = [at for at in range(len(headings)) if at not in chosen.values()]
    for at in spare if "quantity" not in chosen else ():
        if numeric[at] and _COUNTS.intersection(words_of(headings[at])):
            unused = f"{quoted(headings[at])} is not used: each row is one item"
            source.notice(line, f"{unused}, unless you name it with --quantity-column")
    texts = [at for at in spare if not numeric[at]]
    unit_columns = _unit_columns(headings, samples, texts, chosen)
    names = (at for at in texts if at < chosen["value"] and at not in unit_columns.values())
    name = chosen.pop("name", next(names, None))
    return Columns(chosen, name, unit_columns, [at for at in spare if numeric[at]])
