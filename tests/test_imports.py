"""import-linter holds the layers. It does not see a circle through a package's own __init__."""

from graphlib import TopologicalSorter

import grimp


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("graphexp", "graphexp_service", "graphexp_worker", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    in_order = list(TopologicalSorter(imports).static_order())  # Raises with the circle, if any.
    assert in_order.index("graphexp.errors") < in_order.index("graphexp_service.core.backend")
