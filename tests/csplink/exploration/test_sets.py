"""A set's order counts where code can see it, and only there."""

import pytest
from explored_source import fails_and_replays, indent, load

import csplink


def network(setup, *bodies):
    """After *setup*, each body is a process's endless loop."""
    lines = [setup]
    for number, body in enumerate(bodies):
        lines += [f"async def process{number}():", "    while True:", *indent([body], 2)]
    lines.append(f"await PAR({', '.join(f'process{n}()' for n in range(len(bodies)))})")
    head = "class Node:\n    pass\nSEEN = set()\nasync def main():"
    return "\n".join([head, *indent(lines), ""])


def toggling(place, item):
    return f"{place}.add({item})\nawait SKIP\nassert {item} in {place}\n{place}.remove({item})"


def explore(source, **how):
    return csplink.explore(load(source, **how), endless=True, time_limit=20)


PLACES = {
    "seen": "seen = set()",
    "box.seen": "box = Node()\nbox.seen = set()",
    "SEEN": "SEEN.clear()",
}


@pytest.mark.parametrize("place", PLACES)
def test_a_set_that_is_only_tested_costs_what_flags_do(place):
    flags = [f"on[{n}] = 1\nawait SKIP\nassert on[{n}]\non[{n}] = 0\nawait SKIP" for n in (0, 1)]
    expected = explore(network("on = [0, 0]", *flags)).states
    source = network(PLACES[place], *(toggling(place, n) + "\nawait SKIP" for n in (0, 8)))
    assert explore(source).states == explore(source, rewritten=True).states <= expected + 2


@pytest.mark.parametrize("place", PLACES)
def test_a_set_of_objects_that_is_only_tested_is_proved(place):
    setup = f"{PLACES[place]}\na, b = Node(), Node()"
    assert explore(network(setup, toggling(place, "a"), toggling(place, "b"))).complete


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("item", ["Node()", "(1, Node())", "lambda: 0"])
def test_a_set_of_objects_that_is_iterated_is_named(place, item):
    setup = f"{PLACES[place]}\na, b = ({item}), ({item})"
    looks = f"await SKIP\nfor _ in {place}: pass"
    with pytest.raises(csplink.Incomplete, match=r"the set in the variable '(seen|box|SEEN)'"):
        explore(network(setup, toggling(place, "a"), toggling(place, "b"), looks))


def test_a_set_that_waits_for_what_is_to_be_added_is_not_iterated():
    setup = "seen, node = set(), Node()\nasync def get():\n    await SKIP\n    return node"
    assert explore(network(setup, "seen.add(await get())\nassert node in seen")).complete


def test_an_endless_pool_of_numbers_is_proved():
    takes = "await SKIP\nif idle:\n    one = idle.pop()\n    await SKIP\n    idle.add(one)"
    verdict = explore(network("idle = {1, 2, 9}", takes, takes))
    assert verdict.complete and "hash" not in str(verdict)


def test_the_order_of_strings_is_an_assumption_only_if_it_is_seen():
    setup = "names = {'a', 'b'}"
    assert "PYTHONHASHSEED" in str(explore(network(setup, "await SKIP\nprint(*names)")))
    assert "PYTHONHASHSEED" not in str(explore(network(setup, "await SKIP\nassert 'a' in names")))


@pytest.mark.parametrize("bad", [0, 8])
@pytest.mark.parametrize("reduce", [True, False])
def test_the_order_of_a_shared_set_is_seen_by_another_process(bad, reduce):
    source = f"""
async def fill(items, item):
    await SKIP
    items.add(item)
async def look(items, done):
    await done.receive()
    assert [*items][0] != {bad}
async def main():
    items, done = set(), Channel()
    async def both():
        await PAR(fill(items, 0), fill(items, 8))
        await SKIP
        await done.writer.send(None)
    await PAR(both(), look(items, done.reader))
"""
    fails_and_replays(AssertionError, load(source), reduce=reduce)
