"""Repeat the experiments of the SLIM paper's section 5, and plot them."""

import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from benchmarks.paper import data, experiments, plots, results
from slim_stream.errors import SlimError

OUT = Path(__file__).parents[1] / "out"
EXPERIMENTS = {
    "levels": (experiments.level_and_window, plots.level_and_window),
    "workload": (experiments.workload, plots.workload),
    "lsh": (experiments.lsh, plots.lsh),
    "ablation": (experiments.ablation, plots.ablation),
    "rivals": (experiments.rivals, plots.rivals),
}
FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(help=__doc__)
@click.argument("data_dir", required=False, type=FOLDER)
@click.option("--simulated", is_flag=True, help="Use small simulated data instead of DATA_DIR.")
@click.option("--only", multiple=True, type=click.Choice(EXPERIMENTS), help="Run just this one.")
@click.option("--fresh", is_flag=True, help="Measure again what is already kept.")
@click.option("--out", type=FOLDER, help="Where results are kept.  [default: in benchmarks/out]")
@click.option("--plots", "plots_dir", type=FOLDER, help="Where plots go.  [default: with results]")
def main(
    data_dir: Path | None,
    simulated: bool,
    only: tuple[str, ...],
    fresh: bool,
    out: Path | None,
    plots_dir: Path | None,
) -> None:
    if simulated == (data_dir is not None):
        raise click.UsageError("give either DATA_DIR or --simulated")
    load = cache(partial(data.read, data_dir) if data_dir else data.simulated)
    out = out or OUT / ("paper-simulated" if simulated else "paper")
    plots_dir = plots_dir or out
    for folder in (out, plots_dir):
        folder.mkdir(parents=True, exist_ok=True)
    for name in only or EXPERIMENTS:
        experiment, plot = EXPERIMENTS[name]
        kept = out / f"{name}.json"
        if kept.exists() and not fresh:
            click.echo(f"{name}: using the runs in {kept}; --fresh measures them again")
        else:
            results.save(measure(name, experiment, load), kept)
        table = results.table(kept)
        table.write_csv(out / f"{name}.csv", float_precision=3)
        plot(table).savefig(plots_dir / f"{name}.png")
        click.echo(f"{name}: wrote {out / name}.csv and {plots_dir / name}.png")


def measure(
    name: str,
    experiment: Callable[[data.Data], Iterator[experiments.Run]],
    load: Callable[[], data.Data],
) -> list[experiments.Run]:
    started = time.process_time()
    columns = SpinnerColumn(), TextColumn(name + ": {task.completed} runs"), TimeElapsedColumn()
    try:
        with (
            threadpool_limits(1),  # idle BLAS threads spin, which would count as CPU time
            Progress(*columns, console=Console(stderr=True), transient=True) as progress,
        ):
            runs = list(progress.track(experiment(load())))
    except SlimError as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"{name}: {len(runs)} runs in {time.process_time() - started:.0f} CPU seconds")
    return runs


if __name__ == "__main__":
    main()
