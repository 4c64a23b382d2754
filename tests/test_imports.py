"""`lint-imports` checks the layers between packages, and this the modules within them."""

import graphlib

import grimp
import pytest


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("dxtreme", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # It names any circle.
    assert order.index("dxtreme.inference.estimate") < order.index("dxtreme.families")
