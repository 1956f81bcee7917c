# What compiled modules cimport from machine.pxd has the types of machine.py.
from knapsack._kernel.machine import *  # noqa: F403
