"""Fails if modules of `bridge` import each other in a circle.

import-linter compares only siblings, so it misses a circle through a package's `__init__.py`.
"""

import graphlib
import sys

import grimp

graph = grimp.build_graph("bridge", cache_dir=None)
try:
    graphlib.TopologicalSorter(
        {each: graph.find_modules_that_directly_import(each) for each in graph.modules}
    ).prepare()
except graphlib.CycleError as error:
    sys.exit(f"These modules import each other in a circle: {' -> '.join(error.args[1])}")
