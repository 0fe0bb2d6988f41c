"""The paper's own table: for each network and method, the mean distance and the mean size."""

from benchmarks.paper.methods import METHODS

# In the order of METHODS, which is the paper's. It has no exact search. PPI has no row, since
# the paper's protein network is another one.
_ROWS = {
    "yelpchi": (
        (0.058, 5.300, 0.053, 0.036, 0.022, 0.0012, 0.0012, 0.0006),
        (5.0, None, 3.9, 3.9, 5.0, 5.0, 5.0, 6.5),
    ),
    "yelpzip": (
        (0.084, 6.036, 0.040, 0.025, 0.010, 0.0014, 0.0013, 0.0008),
        (5.0, None, 4.2, 4.2, 5.0, 5.0, 5.0, 6.1),
    ),
    "cora": (
        (0.527, 1.321, 0.362, 0.181, 0.594, 0.137, 0.132, 0.084),
        (4.8, None, 3.6, 3.6, 4.8, 4.8, 4.9, 6.4),
    ),
    "citeseer": (
        (0.305, 1.221, 0.243, 0.108, 0.340, 0.077, 0.075, 0.048),
        (4.4, None, 2.9, 2.9, 4.4, 4.4, 4.4, 5.7),
    ),
    "pubmed": (
        (0.842, 0.910, 0.718, 0.577, 0.893, 0.188, 0.185, 0.098),
        (5.0, None, 3.1, 3.1, 5.0, 5.0, 5.0, 7.1),
    ),
    "blogcatalog": (
        (7.887, None, 7.899, 8.054, 7.867, 6.621, 6.702, 6.343),
        (5.0, None, 4.8, 4.8, 5.0, 5.0, 5.0, 7.9),
    ),
}

PUBLISHED = {
    name: dict(zip(METHODS[:-1], zip(*columns, strict=True), strict=True))
    for name, columns in _ROWS.items()
}
