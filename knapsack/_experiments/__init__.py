"""The paper's experiments (4.2), and some beyond it.

`plan` lists the runs, and `workers` `measure` them into a `store`. `report` turns the rows
into `tables`, `verdicts`, the `fit` to the paper and `plots`, which `rendering` writes out.
"""
