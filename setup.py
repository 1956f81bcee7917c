"""Compiles the search kernel. Without a C compiler the same source runs interpreted."""

import os
import sys

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

MODULES = [
    "order",
    "paper.tree",
    "auto.merging",
    "auto.cardinality",
    "auto.rounding",
    "auto.frontier",
    "auto.sweeps",
]
DIRECTIVES = {
    "language_level": 3,
    "infer_types": True,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
}

SHARED = "knapsack._kernel._cython"  # Cython's own support code, compiled once for all modules

extensions = cythonize(
    [
        Extension(SHARED, ["knapsack/_kernel/_cython.c"]),
        *(
            Extension(f"knapsack._kernel.{m}", [f"knapsack/_kernel/{m.replace('.', '/')}.py"])
            for m in MODULES
        ),
    ],
    shared_utility_qualified_name=SHARED,
    nthreads=os.cpu_count() if sys.platform == "linux" else 0,
    compiler_directives=DIRECTIVES,
    build_dir="build/cython",
)
for extension in extensions:
    extension.optional = True


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type != "msvc":  # which gets /O2 from setuptools
            extension.extra_compile_args = ["-O2", "-g0"]  # as fast as -O3, and quicker to build
        super().build_extension(extension)


setup(
    ext_modules=extensions,
    cmdclass={"build_ext": BuildKernel},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
