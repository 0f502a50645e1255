"""A figure for each experiment's table."""

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.paper.data import CAB, CHECKINS

LABELS = {
    "alibi_pairs": "entity pairs with an alibi",
    "best_f1": "F1 at the best threshold",
    "buckets": "buckets a band",
    "comparisons": "bin comparisons",
    "cpu_s": "CPU seconds",
    "f1": "F1",
    "hit_precision": "hit precision at 40",
    "inclusion": "inclusion probability",
    "level": "S2 level",
    "precision": "precision",
    "recall": "recall",
    "records": "records an entity",
    "relative_f1": "F1 relative to all pairs",
    "speed_up": "times fewer comparisons",
    "window_min": "window, minutes",
}
LOGARITHMIC = {"buckets", "comparisons", "cpu_s", "records", "speed_up", "window_min"}
SHARES = {"best_f1", "f1", "precision", "recall", "relative_f1"}
MARKERS = "os^Dv"


def level_and_window(table: pl.DataFrame) -> Figure:
    measures = ["precision", "recall", "alibi_pairs", "comparisons"]
    return _row_for_each_data_set(table, "level", measures, "window_min", "{} min")


def workload(table: pl.DataFrame) -> Figure:
    measures = ["f1", "best_f1", "cpu_s"]
    return _row_for_each_data_set(table, "inclusion", measures, "overlap", "overlap {}")


def lsh(table: pl.DataFrame) -> Figure:
    figure, grid = _panels(2, 4)
    for row, name in zip(grid, (CAB, CHECKINS), strict=True):
        runs = table.filter(data=name)
        every = runs.filter(sweep="none").row(0, named=True)
        runs = runs.drop_nulls("buckets").with_columns(
            relative_f1=pl.col("f1") / every["f1"],
            speed_up=every["comparisons"] / pl.col("comparisons"),
        )
        for at, y in enumerate(("relative_f1", "speed_up")):
            _lines(row[at], runs.filter(sweep="signature"), "level", y, "step", "step {}", name)
            _lines(row[2 + at], runs.filter(sweep="buckets"), "buckets", y, "t", "t = {}", name)
    grid[0][1].legend()
    grid[0][3].legend()
    return figure


def ablation(table: pl.DataFrame) -> Figure:
    figure, (row,) = _panels(1, 4)
    for at, y in enumerate(("f1", "best_f1")):
        _lines(row[at], table.filter(window_min=15), "level", y, "variant", "{}", "15 minutes")
        _lines(row[2 + at], table.filter(level=12), "window_min", y, "variant", "{}", "level 12")
    _legend_above(figure, row[0])
    return figure


def rivals(table: pl.DataFrame) -> Figure:
    figure, grid = _panels(2, 3)
    tuned = pl.col("tuned") != ""
    for row, chosen, title in zip(grid, (~tuned, tuned), ("untuned", "tuned"), strict=True):
        for axes, y in zip(row, ("hit_precision", "f1", "cpu_s"), strict=True):
            _lines(axes, table.filter(chosen), "records", y, "method", "{}", title)
        row[0].set_ylim(0, 0.55)
    _legend_above(figure, grid[0][0])
    return figure


def _row_for_each_data_set(
    table: pl.DataFrame, x: str, measures: list[str], series: str, legend: str
) -> Figure:
    figure, grid = _panels(2, len(measures))
    for row, name in zip(grid, (CAB, CHECKINS), strict=True):
        for axes, y in zip(row, measures, strict=True):
            _lines(axes, table.filter(data=name), x, y, series, legend, name)
    _legend_above(figure, grid[0][0])
    return figure


def _legend_above(figure: Figure, axes: Axes) -> None:
    figure.legend(handles=axes.get_lines(), loc="outside upper center", ncols=len(MARKERS))


def _panels(rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
    figure = Figure(figsize=(3.1 * columns, 2.7 * rows), dpi=80, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def _lines(
    axes: Axes, table: pl.DataFrame, x: str, y: str, series: str, legend: str, title: str
) -> None:
    for marker, line in zip(MARKERS, table.partition_by(series), strict=False):
        points, label = line.sort(x), legend.format(line[series][0])
        axes.plot(points[x], points[y], marker=marker, fillstyle="none", label=label)
    axes.set(xlabel=LABELS[x], ylabel=LABELS[y], title=title)
    if x in LOGARITHMIC:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    ticks = table[x].unique().sort().to_list()
    names = [f"$2^{{{n.bit_length() - 1}}}$" if x == "buckets" else f"{n:g}" for n in ticks]
    axes.set_xticks(ticks, names)
    if y in LOGARITHMIC and table[y].max() > 20 * table[y].min():
        axes.set_yscale("log")
    elif y in SHARES:
        axes.set_ylim(0, max(1.05, axes.get_ylim()[1]))
    else:
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    axes.grid(alpha=0.3)
