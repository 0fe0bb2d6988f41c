"""Results as Markdown tables, ready for docs/experiments.md."""

from collections.abc import Callable, Iterable, Sequence

import polars as pl

from benchmarks.paper.data import TITLES
from benchmarks.paper.methods import METHODS
from benchmarks.paper.published import PUBLISHED


def beside_the_paper(rows: pl.DataFrame) -> str:
    """Each cell is a mean distance, with the mean size in brackets."""
    lines = []
    for group in rows.partition_by("dataset"):
        name, ours = group["dataset"][0], {row["method"]: row for row in group.to_dicts()}
        measured = {key: (row["mean_distance"], row["mean_size"]) for key, row in ours.items()}
        proven = f"{group['proven'].max():.1%}"
        lines.append([f"**{TITLES[name]}**", *_cells(measured, _figure), proven])
        if name in PUBLISHED:
            lines.append(["paper", *_cells(PUBLISHED[name], str), ""])
    return _markdown(["", *METHODS, "Proven"], lines)


def plain(rows: pl.DataFrame) -> str:
    return _markdown(rows.columns, ([_figure(value) for value in row] for row in rows.rows()))


def _cells(
    results: dict[str, tuple[float | None, float | None]], show: Callable[[float], str]
) -> list[str]:
    pairs = (results.get(method, (None, None)) for method in METHODS)
    return [
        "-" if distance is None else show(distance) + (f" [{size:.1f}]" if size else "")
        for distance, size in pairs
    ]


def _figure(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _markdown(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))
