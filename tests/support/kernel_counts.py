"""Prints each rule's answer, nodes and work on instances of the sizes that it is given."""

import sys

from oracles import family_instance

from knapsack._kernel.auto.tuning import Tuning
from knapsack._kernel.rules import RULES, Rule
from knapsack._problem.instance import Instance
from knapsack._solver.prepared import Prepared

RULE_SET = [*map(Rule, RULES), Rule("auto", tuning=Tuning(most_core_states=1))]

for n in map(int, sys.argv[1:]):
    for top in 1000, 10**16:
        instance = Instance.checked(*family_instance("uncorrelated", n, top, n))
        for rule in RULE_SET:
            search = rule.search(Prepared(instance, rule.name == "auto").items, 1 << 24, 0)
            search.start()
            while len(search):
                search.run(10**5, ())
            print(n, rule.name, search.best, search.nodes, search.work, search.peak)
