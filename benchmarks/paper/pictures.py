"""The curves as pictures."""

from pathlib import Path

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from benchmarks.paper import methods
from benchmarks.paper.data import TITLES

# Okabe and Ito's colours. Baselines are broken lines, and Random has the colour of its model.
_STYLES = {
    methods.EMBEDDING: ("#CC79A7", ":", "x"),
    methods.LIME: ("#777777", ":", "+"),
    methods.RANDOM_L: ("#E69F00", "--", "v"),
    methods.GE_L: ("#E69F00", "-", "s"),
    methods.RANDOM_G: ("#56B4E9", "--", "^"),
    methods.GE_G_1: ("#56B4E9", "-", "o"),
    methods.GE_G_3: ("#0072B2", "-", "D"),
    methods.COMB: ("#009E73", "-", "P"),
    methods.EXACT: ("#000000", "-", "*"),
}


def by_size(rows: pl.DataFrame, path: Path) -> None:
    figure, panels = _faithfulness(rows, "size", "Most nodes in a tree")
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(path)


def by_observed_share(rows: pl.DataFrame, path: Path) -> None:
    figure, panels = _faithfulness(rows, "observed_share", "Observed nodes")
    for axes in panels:
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.savefig(path)


def by_pruning_rate(rows: pl.DataFrame, path: Path) -> None:
    figure, panels = _panels(2)
    figure.suptitle("GE-G with a beam of 1 on YelpChi")
    lossless, lossy = rows.filter(pruning_rate=0), rows.filter(pl.col("pruning_rate") > 0)
    labels = {"seconds": "Seconds for all targets", "mean_distance": "Mean distance"}
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        axes.plot(lossy["pruning_rate"], lossy[column], "o-", color="#D55E00", label="--prune")
        axes.axhline(
            lossless[column][0], color="#0072B2", linestyle="--", label="default, lossless"
        )
        axes.set(xlabel="Pruning rate", ylabel=label, ylim=(0, 1.15 * rows[column].max()))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _legend(figure, panels)
    figure.savefig(path)


def by_cores(rows: pl.DataFrame, path: Path) -> None:
    figure, panels = _panels(2)
    figure.suptitle("Searches on YelpChi")
    labels = {"seconds": "Seconds for all targets", "speed_up": "Speed-up"}
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        _lines(axes, rows, "threads", column)
        axes.set(xlabel="Threads", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    ends = [1, rows["threads"].max()]
    panels[0].set_ylim(bottom=0)
    panels[1].plot(ends, ends, ":", color="#777777", label="linear")
    _legend(figure, panels)
    figure.savefig(path)


def _faithfulness(rows: pl.DataFrame, column: str, label: str) -> tuple[Figure, list[Axes]]:
    groups = rows.partition_by("dataset")
    figure, panels = _panels(len(groups))
    for axes, group in zip(panels, groups, strict=True):
        _lines(axes, group, column, "mean_distance")
        title = TITLES[group["dataset"][0]]
        axes.set(title=title, xlabel=label, ylabel="Mean distance", yscale="log")
    _legend(figure, panels)
    return figure, panels


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    across, down = min(count, 3), (count + 2) // 3
    figure = Figure(figsize=(3.5 * across + 1.5, 3.4 * down), dpi=100, layout="constrained")
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
    return figure, panels


def _lines(axes: Axes, rows: pl.DataFrame, x: str, y: str) -> None:
    for group in rows.partition_by("method"):
        colour, line, marker = _STYLES[method := group["method"][0]]
        axes.plot(group[x], group[y], line, color=colour, marker=marker, ms=4.5, label=method)


def _legend(figure: Figure, panels: list[Axes]) -> None:
    lines = {line.get_label(): line for axes in panels for line in axes.get_lines()}
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
