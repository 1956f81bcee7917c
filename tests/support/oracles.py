"""Slow, plain solvers that share no code with the product, and instances to try them on."""

import math
import random
from fractions import Fraction

import numpy
from hypothesis import strategies as st


def enumerate_best(values, weights, capacity):
    sums = [(0, 0)]
    for value, weight in zip(values, weights, strict=True):
        sums += [(v + value, w + weight) for v, w in sums]
    return max(v for v, w in sums if w <= capacity)


def plain_dp(values, weights, capacity):
    """The best value at every reachable weight."""
    best = {0: 0}
    for value, weight in zip(values, weights, strict=True):
        for w, v in list(best.items()):
            if w + weight <= capacity and best.get(w + weight, -math.inf) < v + value:
                best[w + weight] = v + value
    return max(best.values())


def best_subset_sum(amounts, capacity):
    """By meeting in the middle."""
    halves = [numpy.zeros(1, numpy.int64)] * 2
    for at, amount in enumerate(amounts):
        halves[at % 2] = numpy.concatenate([halves[at % 2], halves[at % 2] + amount])
    left, right = numpy.sort(halves[0][halves[0] <= capacity]), numpy.sort(halves[1])
    return int((left + right[numpy.searchsorted(right, capacity - left, "right") - 1]).max())


def lp_bound(values, weights, capacity, fixed):
    """Dantzig's bound with *fixed* variables, rounded down; -1 if they do not fit."""
    value = sum(values[j] for j, x in fixed.items() if x)
    room = capacity - sum(weights[j] for j, x in fixed.items() if x)
    if room < 0:
        return -1
    for j in sorted(
        set(range(len(values))) - set(fixed), key=lambda j: Fraction(weights[j], values[j])
    ):
        part = min(Fraction(room, weights[j]), 1)
        value, room = value + part * values[j], room - part * weights[j]
    return math.floor(value)


def assert_solves(result, values, weights, capacity, optimum):
    assert (result.status, result.value, result.bound) == ("optimal", optimum, optimum)
    assert result.selected == sorted(set(result.selected))
    assert sum(values[j] for j in result.selected) == optimum
    assert sum(weights[j] for j in result.selected) == result.weight <= capacity


@st.composite
def awkward_instances(draw, most=9):
    """With no items, capacity 0, all or nothing fitting, zeros, equal ratios and huge numbers."""
    number = draw(
        st.sampled_from([st.integers(0, 4), st.integers(0, 60), st.integers(10**12 - 9, 10**12)])
    )
    weights = draw(st.lists(number | st.integers(0, 9), max_size=most))
    ratio = draw(st.none() | st.integers(1, 3))
    values = [
        draw(number) if ratio is None else ratio * w + draw(st.integers(0, 1)) for w in weights
    ]
    edges = st.sampled_from(
        [0, sum(weights), max(min(weights, default=0) - 1, 0), sum(weights) // 2]
    )
    return values, weights, draw(edges | st.integers(0, sum(weights)))


def _spanner(base):
    def items(chance, top, n):
        spanners = [tuple(-(-2 * x // 10) for x in base(chance, top, 1)[0]) for _ in range(2)]
        picks = [(chance.randint(1, 10), chance.choice(spanners)) for _ in range(n)]
        return [(k * value, k * weight) for k, (value, weight) in picks]

    return items


def _by_weight(pair):
    return lambda chance, top, n: [pair(chance.randint(1, top), top, chance) for _ in range(n)]


_uncorrelated = _by_weight(lambda w, top, chance: (chance.randint(1, top), w))
_weak = _by_weight(lambda w, top, chance: (max(w + chance.randint(-top // 10, top // 10), 1), w))
_strong = _by_weight(lambda w, top, _: (w + top // 10, w))

#: The 13 families of Kellerer, Pferschy and Pisinger, and subset sum on even weights.
FAMILIES = {
    "uncorrelated": _uncorrelated,
    "weak": _weak,
    "strong": _strong,
    "inverse strong": _by_weight(lambda v, top, _: (v, v + top // 10)),
    "almost strong": _by_weight(lambda w, top, chance: (w + top // 10 + chance.randint(-1, 1), w)),
    "subset sum": _by_weight(lambda w, top, _: (w, w)),
    "similar weights": _by_weight(lambda v, top, chance: (v, 10 * top + chance.randint(0, 10))),
    "spanner uncorrelated": _spanner(_uncorrelated),
    "spanner weak": _spanner(_weak),
    "spanner strong": _spanner(_strong),
    "multiple strong": _by_weight(lambda w, top, _: (w + (3 if w % 6 == 0 else 2) * top // 10, w)),
    "profit ceiling": _by_weight(lambda w, top, _: (3 * -(-w // 3), w)),
    "circle": _by_weight(
        lambda w, top, _: (2 * math.isqrt(4 * top**2 - (w - 2 * top) ** 2) // 3, w)
    ),
    "even subset sum": _by_weight(lambda w, top, _: (2 * w, 2 * w)),
}


def family_instance(family, n, top, seed, share=0.5):
    items = FAMILIES[family](random.Random(seed), top, n)
    values, weights = [v for v, _ in items], [w for _, w in items]
    return values, weights, int(share * sum(weights)) | (family == "even subset sum")


def endless_instance(n=80):
    """Subset sum with no common divisor and no exact fit: no rule proves it in a test's time."""
    chance, unit = random.Random(n), 10**6 + 3  # each weight is just over a multiple of it
    weights = [
        unit * chance.randrange(4 * 10**5, 4 * 10**6) + chance.randint(1, 3) for _ in range(n)
    ]
    return weights, weights, sum(weights) // (2 * unit) * unit + unit // 2
