"""pytest rewrites the asserts of a test module. That changes no verdict and no count of states."""

import types

import pytest
from explored_hiding import ENDLESS, MERGING
from explored_source import fails_and_replays, indent, load

import csplink

WITH_A_HOOK = types.SimpleNamespace(getini=lambda name: name == "enable_assertion_pass_hook")


def checking(body):
    lines = "\n".join(indent([body], 2))
    return f"""
LIMIT = 3
async def source(out):
    while True:
        await out.send(csplink.choose(1, 2))
async def sink(c, bad):
    box = types.SimpleNamespace(seen={{1, 2}})
    while True:
{lines}
async def main(bad):
    c = Channel()
    await PAR(source(c.writer), sink(c.reader, bad))
"""


#: Each fails if ``bad`` is 2, and holds if it is 9.
ASSERTS = [
    "m = await c.receive()\nassert m != bad",
    "assert await c.receive() != bad",
    "assert (await c.receive()) % LIMIT + 0 * abs(await c.receive()) != bad",
    "m = await c.receive()\nassert m.real and await c.receive() != bad",
    "m = await c.receive()\nassert m > LIMIT or (m and await c.receive() != bad)",
    "assert (m := await c.receive()) and await c.receive()\nassert m != bad",
    "m = await c.receive()\nassert await c.receive() != bad, f'after {m}'",
    "m = await c.receive()\nassert m != bad, await c.receive()",
    "m = await c.receive()\nassert all(one != bad for one in [m, await c.receive()])",
    "m = await c.receive()\nbox.seen.remove(m)\nassert m not in box.seen and m != bad\n"
    "box.seen.add(m)",
    "m = await c.receive()\ntry:\n    assert m == 1 and box is None\nexcept AssertionError:\n"
    "    assert await c.receive() != bad",
]


def states(source, bad, **how):
    return csplink.explore(load(source, **how), bad, endless=True, time_limit=20).states


@pytest.mark.parametrize("body", ASSERTS)
def test_each_form_of_assert(body):
    source = checking(body)
    assert states(source, 9, rewritten=True) == states(source, 9)
    assert states(source, 9, rewritten=True, config=WITH_A_HOOK) == states(source, 9)
    fails_and_replays(AssertionError, load(source, rewritten=True), 2, endless=True)


@pytest.mark.parametrize("place", [*ENDLESS][::4] + [*MERGING][::4])
def test_networks_that_hide_their_state(place):
    source = ENDLESS.get(place) or MERGING[place][0]
    assert states(source, 6, rewritten=True) == states(source, 6)


@pytest.mark.parametrize("config", [None, WITH_A_HOOK])
def test_a_variable_that_only_a_message_or_a_later_line_reads_is_live(config):
    for reads in "assert False, m", "assert bad\n    raise AssertionError(m)":
        body = f"m = await c.receive()\nawait c.receive()\ntry:\n    {reads}\n"
        body += "except AssertionError as error:\n    assert str(error)[0] != bad"
        for bad in "12":
            main = load(checking(body), rewritten=True, config=config)
            fails_and_replays(AssertionError, main, bad, endless=True)
