"""Columns, rows and limits that are in doubt, and the advice that settles each."""

import re
import shlex

import pytest
from loading import instance, items

from knapsack import InputError

PLAIN = "name,value,weight\na,60,10\nb,100,25\n"
TWO = [(60, 10), (100, 25)]


def offered(text):
    with pytest.raises(InputError) as refusal:
        instance(text)
    return [
        shlex.split(way) for way in re.findall(r"(?m)^  (--.*?)(?:   .*)?$", str(refusal.value))
    ]


def test_a_heading_over_two_units_is_one_split_weight():
    with pytest.raises(InputError, match="split over"):
        items("name,Weight,,Value\n,kg,g,\na,2,300,7\nb,1,50,9")


@pytest.mark.parametrize("header", ["name,value,,weight", "name,Cost,,Benefit"])
def test_numbers_with_no_heading_rival_the_column_before(header):
    text = header + "\na,60,4,10\nb,100,7,25"
    with pytest.raises(InputError, match="may also head column 3"):
        items(text)
    assert items(text, value_column="2", weight_column="4") == TWO


@pytest.mark.parametrize("more", [(",1", ",0"), (",,4", ",,7"), (",85", ",")])
def test_flags_and_numbers_at_the_side_are_no_rivals(more):
    header = "name,value,weight" + "," * more[0].count(",")
    assert items(f"{header}\na,60,10{more[0]}\nb,100,25{more[1]}") == TWO


@pytest.mark.parametrize("status", ["Done", "cancelled", "Won't do"])
def test_closed_rows_among_open_ones_need_an_option(status):
    text = f"name,Status,value,weight\na,Open,60,10\nb,{status},100,25\nTotal,,160,35"
    assert offered(text) == [["--commented-rows", "skip"], ["--commented-rows", "keep"]]
    assert items(text, commented_rows="skip") == TWO[:1]
    assert items(text, commented_rows="keep") == TWO
    assert items(text.replace("Open", status)) == TWO


@pytest.mark.parametrize("unit", ["", " points", " kg", " crates", " €"])
@pytest.mark.parametrize("form", ["Team capacity: 30{}\n", "Max load,20{0}\nCapacity,30{0}\n"])
@pytest.mark.parametrize("in_heading", [False, True])
def test_every_offered_capacity_is_accepted(unit, form, in_heading):
    table = PLAIN.replace("weight", f"weight ({unit.strip()})") if unit and in_heading else PLAIN
    text = form.format(unit) + table.replace("weight", "cost" if "€" in unit else "weight")
    assert [instance(text, given)[2] for _, given in offered(text)] in ([30], [20, 30])


def test_the_right_side_of_a_constraint_is_offered():
    text = ",a,b\nValue,60,100\nCost,10,25\n\nTotal cost,0,<=,30"
    assert offered(text) == [["--capacity", "30"]]


def test_a_reserve_with_a_note_may_change_the_budget():
    text = "name,cost,value,note\na,10,60,\nb,25,100,\n\nBudget,30,,\nReserve,5%,,hold back"
    assert offered(text) == [["--capacity", "30", "--skip-rows", "6"]]
    with pytest.raises(InputError, match="give what is left"):
        instance(text)


@pytest.mark.parametrize(("cell", "advice"), [("2:15", "1h 30m"), ("3/4", "0.5")])
def test_a_clock_time_or_fraction_is_told_how_to_be_written(cell, advice):
    with pytest.raises(InputError, match=advice):
        items(f"{PLAIN}c,5,{cell}")


@pytest.mark.parametrize("label", ["Capital available", "Available funds", "Max credits"])
def test_more_names_for_the_capacity(label):
    assert instance(f"{label},30\n{PLAIN}")[2] == 30


def test_only_a_grand_total_settles_a_subtotal_of_one_row():
    text = PLAIN + "North total,160,35\nc,7,3\nSouth total,7,3\n"
    assert items(text + "Grand total,167,38") == [*TWO, (7, 3)]
    with pytest.raises(InputError, match="looks like a total"):
        items(text)
