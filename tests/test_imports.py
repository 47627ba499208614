"""No module imports itself by way of others. import-linter checks only between packages."""

from graphlib import TopologicalSorter

import grimp


def test_the_modules_can_be_put_in_order():
    graph = grimp.build_graph("bulkfit", cache_dir=None)  # with lazy and typing-only imports
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # which raises CycleError
    assert order.index("bulkfit.errors") < order.index("bulkfit.cli")
