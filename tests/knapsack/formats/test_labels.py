"""However a table is dressed, it is read as the clean one or refused."""

import csv
import io
from fractions import Fraction

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from loading import load
from marks import examples
from workbooks import Shown, excel, open_document

from knapsack import InputError
from knapsack._formats import units

#: What each label truly means, in kinds that can be added up: those that we know, and others.
KINDS = [
    (
        {"g": 1, "kg": 1000, "Kilograms": 1000, "oz": Fraction(45359237, 1600000)},
        {"stone": 6350, "troy oz": 31, "dag": 10, "hundred kg": 10**5},
    ),
    (
        {"€": 1, "EUR": 1, "k€": 1000, "K€": 1000, "M€": 10**6, "€ million": 10**6},
        {"millones €": 10**6, "€ cents": Fraction(1, 100), "mil €": 1000, "€ lakh": 10**5},
    ),
    ({"min": 1, "h": 60}, {"days": 480, "months": 43200, "years": 518400, "man days": 480}),
    ({"ml": 1, "l": 1000, "m3": 10**6, "m³": 10**6}, {"fl oz": 30, "gal": 3785}),
]
HEADINGS = ["Cost ({})", "Cost [{}]", "Cost\uff08{}\uff09", "Cost in {}", "Item cost {}"]
FILES = ["csv", "tsv", excel, open_document]


def written(rows, file):
    if callable(file):
        return file({"Items": rows})
    stream = io.StringIO()
    csv.writer(stream, delimiter="," if file == "csv" else "\t").writerows(rows)
    return stream.getvalue()


@st.composite
def dressed(draw):
    """A file and its options; the values and the weights as shares of the capacity; and whether it
    has to be read."""
    known, others = draw(st.sampled_from(KINDS))
    sizes = known | others if draw(st.booleans()) else known
    label, file = st.sampled_from(list(sizes)), draw(st.sampled_from(FILES))
    place = draw(st.sampled_from(["heading", "cell", "column", *["format"] * 2 * callable(file)]))
    count = draw(st.integers(2, 4))
    labels = [draw(label)] * count
    if place != "heading" and draw(st.booleans()):
        labels = [draw(label) for _ in labels]
    values = [draw(st.integers(1, 99)) for _ in labels]
    numbers = [Fraction(draw(st.integers(1, 999)), 10) for _ in labels]
    # A format may show thousands as ones, if its label or the heading says what they then are.
    plain = any(sizes[one] == 1 and "€" in one.replace("EUR", "€") for one in labels)
    thousands = draw(st.integers(0, 1)) if callable(file) and not plain else 0
    thousands *= place == "format" or (place == "heading" and labels[0] in ("k€", "K€"))

    def cell(number, label):
        if place == "format" or thousands:
            return Shown(float(number * 1000**thousands), label * (place == "format"), thousands)
        return f"{float(number)} {label}" if place == "cell" else float(number)

    heading = draw(st.sampled_from(HEADINGS)).format(labels[0]) if place == "heading" else "Cost"
    rows = [["No.", "Value", heading, *["Cost unit"] * (place == "column")]]
    for at, (value, number, one) in enumerate(zip(values, numbers, labels, strict=True), 1):
        rows.append([at, value, cell(number, one), *[one] * (place == "column")])
    if len(set(labels)) == 1 and draw(st.booleans()):
        rows.append(["Total", sum(values), cell(sum(numbers), labels[0]), *rows[-1][3:]])
    limit, unit = draw(st.integers(1, 99)), draw(label | st.just(labels[0]))
    option = f"{limit} {unit}"
    if draw(st.booleans()):
        rows.insert(0, draw(st.sampled_from([["Capacity", option], [f"Capacity ({unit})", limit]])))
        option = None
    down, right = draw(st.integers(0, 2)), draw(st.integers(0, 2))
    rows = [[]] * down + [[None] * right + row for row in rows]
    shares = [
        n * sizes[one] / (limit * sizes[unit]) for n, one in zip(numbers, labels, strict=True)
    ]
    sure = {*labels, unit} <= known.keys() or len({*labels, unit}) == 1
    return written(rows, file), option, values, shares, sure


def check(drawn):
    data, capacity, values, shares, sure = drawn
    try:
        (listing,), _ = load(data, capacity)
    except InputError:
        if sure:
            raise
        return
    assert list(listing.values) == values
    assert [Fraction(weight) / Fraction(listing.capacity) for weight in listing.weights] == shares


@examples(2)
@given(dressed())
def test_a_dressed_table_is_the_clean_one_or_is_refused(drawn):
    check(drawn)


def test_dropping_the_words_that_we_do_not_know_is_caught(monkeypatch):
    combined = units._combined
    monkeypatch.setattr(units, "_combined", lambda words: combined([*filter(units.known, words)]))
    monkeypatch.setattr(units, "measure_of", units.measure_of.__wrapped__)

    @settings(max_examples=400, phases=[Phase.generate], report_multiple_bugs=False)
    @given(dressed())
    def misread(drawn):
        check((*drawn[:-1], False))

    with pytest.raises(AssertionError):
        misread()
