"""python -m benchmarks.paper --data DIR"""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from benchmarks.paper import environment

_LIBRARIES = ("gensim", "matplotlib", "numba", "sklearn")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.paper",
        description="Run the paper's experiments. docs/experiments.md describes each.",
    )
    add, names = parser.add_argument, {"nargs": "+", "default": [], "metavar": "NAME"}
    add("--data", type=Path, required=True, metavar="DIR", help="holds a folder per data set")
    add("--out", type=Path, default=Path("build/paper"), metavar="DIR", help="default: build/paper")
    add(
        "--only",
        **names,
        help="of table, size, observed, causes, readings, fixed-points, pruning, cores",
    )
    add("--datasets", **names, help="of yelpchi, yelpzip, cora, citeseer, pubmed, blogcatalog, ppi")
    add("--quick", action="store_true", help="few targets and points, written to OUT/quick")
    add("--seed", type=int, default=0, help="default: 0")
    add("--no-venv", action="store_true", help="use this Python, and do not set up .venv-paper")
    given = parser.parse_args()
    if not given.data.is_dir():
        parser.error(f"--data {given.data} is no folder; docs/experiments.md gives its layout")
    if not 0 <= given.seed < 2**32:
        parser.error("--seed must be from 0 to 4294967295")
    if not (given.no_venv or environment.is_active()):
        environment.restart_inside(sys.argv[1:])
    if missing := [name for name in _LIBRARIES if find_spec(name) is None]:
        sys.exit(
            f"This Python lacks {', '.join(missing)}. Leave out --no-venv, or install them: "
            "pip install -e . -r benchmarks/paper/requirements.txt"
        )

    from benchmarks.paper.run import run
    from graphexp.errors import GraphExpError

    try:
        run(given.data, given.out, given.only, given.datasets, seed=given.seed, quick=given.quick)
    except (GraphExpError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
