"""No module imports itself through others, not even inside a function."""

from graphlib import TopologicalSorter

import grimp


def test_there_is_no_import_cycle():
    graph = grimp.build_graph("vi_heston", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # A cycle raises an error that names its modules.
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("vi_heston.problem.axes") < order.index("vi_heston.engines.fem.solve")
