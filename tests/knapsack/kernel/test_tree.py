"""Small cases worked out by hand. Items are numbered from 0, by falling value per weight."""

from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import family_instance, lp_bound, plain_dp

from knapsack._kernel.paper.node import Node
from knapsack._kernel.rules import PAPER_RULES, Rule
from knapsack._kernel.search import Items
from knapsack._problem.instance import Instance
from knapsack._solver.prepared import Prepared

# Figure 1 of the paper: ratios 27, 19, 18, 17, 16, 15, 14.
VALUES, WEIGHTS = [189, 190, 216, 238, 256, 270, 280], [7, 10, 12, 14, 16, 18, 20]


def pool(rule, capacity, values=VALUES, weights=WEIGHTS, **options):
    items = Items(array("q", values), array("q", weights), capacity)
    return Rule(rule, **options).search(items, 1 << 20, links=4)


def after_the_root(*args, **options):
    search = pool(*args, **options)
    search.start()
    return search, search.run(1, ())


def fixing(**variables):
    return Node(tuple(2 * int(name[1:]) + x for name, x in variables.items()), 0)


def branched_on(search):
    (item,) = {node.decisions[0] // 2 for node in search.subproblems()}
    return item


def test_the_pack_skips_what_does_not_fit():
    weights = [5, 3, 10, 4, 6, 2]
    values = [(9 - j) * weight for j, weight in enumerate(weights)]
    assert after_the_root("dfn3", 15, values, weights)[1] == bytes([1, 1, 0, 1, 0, 1])


def test_the_upper_bound_is_dantzigs_rounded_down():
    search = pool("dfn3", 4, [7, 8], [2, 3])
    search.start()
    assert search.bound() == 12  # 7 + 2/3 of 8


def test_rule_2_takes_the_pivot():
    # W = 40 holds items 0 to 2 with 11 to spare, so item 3 is the pivot.
    assert branched_on(after_the_root("dfn2", 40)[0]) == 3


def test_rule_3_takes_the_best_ratio():
    assert branched_on(after_the_root("bun3", 40)[0]) == 0


def test_rule_1_takes_the_item_whose_other_child_is_worst():
    # gU is 782. Without item 0 it is 708, without 1 755, without 2 761; with 4 it is 750,
    # with 5 730, with 6 716.
    search, _ = after_the_root("dfn1", 40)
    assert {node.decisions: node.bound for node in search.subproblems()} == {(0,): 708, (1,): 782}


def test_rule_1_may_take_the_first_of_tied_items():
    assert (
        branched_on(after_the_root("dfn1", 6, [10, 10, 12, 4], [2, 2, 3, 4], first_of_ties=True)[0])
        == 0
    )


def test_the_first_of_tied_items_must_have_a_child_with_the_parent_s_bound():
    search = pool("dfn1", 40, first_of_ties=True)
    search.push(fixing(x0=1, x1=0, x2=1, x3=1))  # 7 to spare: item 4 is the pivot
    search.raise_best(644)
    search.run(1, ())
    assert [node.decisions[-1] for node in search.subproblems()] == [2 * 5]


def test_rule_1_may_force_an_item_in():
    # gU is 28. Without item 0 or 1 it is 24; with item 3, 14.
    assert branched_on(after_the_root("dfn1", 6, [10, 10, 12, 4], [2, 2, 3, 4])[0]) == 3


@pytest.mark.parametrize(
    ("order", "item", "lower"), [(1, 3, 617), (2, 4, 635), (3, 5, 649), (9, 6, 659)]
)
def test_rule_4_takes_the_best_of_k_forced_packs(order, item, lower):
    # The pack is {0, 1, 2} = 595. Forcing in 3, 4, 5 or 6 leaves room for just 0 and 1: 379 more.
    search, solution = after_the_root("dfn4", 40, order=order)
    assert (branched_on(search), search.best) == (item, lower)
    assert [j for j, x in enumerate(solution) if x] == [0, 1, item]


def test_rule_4_falls_back_on_the_pivot():
    search = pool("dfn4", 40)
    search.push(fixing(x0=1, x1=1, x2=1))  # 11 to spare, and no free item fits
    search.run(1, ())
    assert [node.decisions for node in search.subproblems()] == [(1, 3, 5, 6)]


def order_of(search, *nodes):
    for node in nodes:
        search.push(node)
    return [search.give([1], False)[1].decisions for _ in nodes]


@pytest.mark.parametrize("swap", [1, -1])
@pytest.mark.parametrize(
    ("rule", "by_lower", "first", "second"),
    [
        # Without item 3: gU 771, gL 595. With it: gU 779, gL 617. Without item 1: 755, 643.
        ("dfn2", False, fixing(x3=0), fixing(x1=0)),
        ("dfn2", True, fixing(x1=0), fixing(x3=0)),
        ("dfn2", False, fixing(x0=0, x1=0), fixing(x3=1)),  # depth comes before either bound
        ("dfn2", True, fixing(x0=0, x1=0), fixing(x1=0)),
        ("bun2", False, fixing(x3=1), fixing(x0=0, x1=0)),  # and under BUN, gU does
        ("bun2", True, fixing(x3=0), fixing(x1=0)),
        ("bun2", False, fixing(x0=1, x1=1), fixing(x0=1)),  # gU 782 for both
    ],
)
def test_each_node_rule_takes_nodes_in_its_order(rule, by_lower, first, second, swap):
    search = pool(rule, 40, ties_by_lower=by_lower)
    assert order_of(search, *[first, second][::swap]) == [first.decisions, second.decisions]


@pytest.mark.parametrize("swap", [1, -1])
def test_bun_breaks_a_tie_by_depth_or_by_lower_bound(swap):
    # All ratios are 1, so gU is 10. With item 1 the pack is 5 + 5; without 1 and 2, 6 + 3.
    numbers = [6, 5, 5, 3, 3]
    shallow, deep = fixing(x1=1), fixing(x1=0, x2=0)
    for by_lower, first in ((False, deep), (True, shallow)):
        search = pool("bun2", 10, numbers, numbers, ties_by_lower=by_lower)
        assert order_of(search, *[shallow, deep][::swap])[0] == first.decisions


@pytest.mark.parametrize("rule", ["dfn2", "bun2"])
def test_the_bottom_is_the_shallowest(rule):
    search = pool(rule, 40)
    for node in (fixing(x0=1, x1=1), fixing(x0=0), fixing(x0=1, x1=0, x2=1)):
        search.push(node)
    assert search.give([1], True)[1].decisions == (0,)


@given(st.sampled_from(["uncorrelated", "weak", "strong"]), st.integers(0, 999))
def test_rule_1_agrees_with_trying_every_item(family, seed):
    items = Prepared(Instance.checked(*family_instance(family, 9, 50, seed)), False).items
    problem = items.values, items.weights, items.capacity
    search, _ = after_the_root("dfn1", items.capacity, items.values, items.weights)
    children = [
        sorted(lp_bound(*problem, {j: x}) for x in (0, 1)) for j in range(len(items.values))
    ]
    expected = max(range(len(children)), key=lambda j: (children[j][1], -children[j][0]))
    assert branched_on(search) == expected if len(search) else search.best == lp_bound(*problem, {})


def finish(rule, instance, memory):
    search = Rule(rule).search(Prepared(Instance.checked(*instance), False).items, memory, 0)
    search.start()
    while len(search):
        search.run(10**5, ())
    return search


@pytest.mark.parametrize("rule", PAPER_RULES)
def test_the_open_set_is_linear_under_dfn_and_within_memory_under_bun(rule):
    instance = family_instance("strong", 24, 1000, 4)
    roomy, tight = (finish(rule, instance, memory) for memory in (1 << 24, 80 * 40))
    assert roomy.best == tight.best == plain_dp(*instance)
    assert tight.peak <= 40 + 25
    assert roomy.peak <= 25 if rule.startswith("dfn") else roomy.peak > 40 + 25


def test_rules_1_and_4_cost_more_a_node():
    instance = family_instance("weak", 60, 1000, 1)
    searches = [finish(f"dfn{number}", instance, 1 << 20) for number in "1234"]
    one, two, three, four = (search.work / search.nodes for search in searches)
    assert min(one, four) > max(two, three)


@pytest.mark.parametrize("rule", ["dfn1", "dfn2", "dfn3", "dfn4"])
@pytest.mark.parametrize("seed", range(3))
def test_half_a_stack_is_handed_over_with_nothing_lost_or_doubled(rule, seed):
    instance = family_instance("strong", 22, 1000, seed)
    items = Prepared(Instance.checked(*instance), False).items
    pools = [Rule(rule).search(items, 1 << 20, 1) for _ in range(2)]
    pools[0].start()
    most = 0
    while any(pools):
        ours, theirs = pools = pools[::-1]
        ours.run(300, ())
        theirs.raise_best(ours.best)
        if len(ours) > 1 and not theirs:
            before = sorted(node.decisions for node in ours.subproblems() if node.bound > ours.best)
            theirs.push(given := ours.give([1], True)[1])
            after = [*ours.subproblems(), *theirs.subproblems()]
            assert sorted(node.decisions for node in after if node.bound > ours.best) == before
            assert theirs.bound() <= max(given.bound, theirs.best)
            most = max(most, len(given.forks))
    assert max(pool.best for pool in pools) == plain_dp(*instance)
    assert most or rule != "dfn3"
