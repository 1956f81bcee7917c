"""Compiles the search kernel. Without a C compiler the same source runs interpreted."""

import os

from Cython.Build import cythonize
from setuptools import Extension, setup

MODULES = ["order", "tree", "merging", "cardinality", "frontier", "sweeps"]
DIRECTIVES = {
    "language_level": 3,
    "infer_types": True,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
}

extensions = cythonize(
    [Extension(f"knapsack._kernel.{name}", [f"knapsack/_kernel/{name}.py"]) for name in MODULES],
    compiler_directives=DIRECTIVES,
    build_dir="build/cython",
)
for extension in extensions:
    extension.optional = True
    extension.extra_compile_args = ["-O2", "-g0"]  # as fast as -O3, and far quicker to build

setup(ext_modules=extensions, options={"build_ext": {"parallel": os.cpu_count()}})
