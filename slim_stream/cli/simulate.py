"""``slim-stream simulate``."""

from pathlib import Path
from typing import Any

import click

from slim_stream.cli.console import progress_bar, say
from slim_stream.settings import parse_duration


@click.command(context_settings={"show_default": True})
@click.argument("folder", type=Path, metavar="DIR")
@click.option(
    "--shape",
    type=click.Choice(["fleet", "checkins"]),
    default="fleet",
    help="Dense vehicles or sparse check-ins.",
)
@click.option("--entities", type=int, default=100, help="Entities on each side.")
@click.option("--records", type=int, help="Mean records of an entity on one side.")
@click.option("--days", type=float, help="Length of the period.")
@click.option("--overlap", type=float, default=0.5, help="Share of entities on both sides.")
@click.option(
    "--new-ids-every", type=parse_duration, metavar="DURATION", help="Right ids last this long."
)
@click.option(
    "--swap-ids-every", type=parse_duration, metavar="DURATION", help="Right ids change movers."
)
@click.option("--seed", type=int, default=0)
@click.option("--format", "suffix", type=click.Choice(["csv", "parquet"]), default="csv")
def simulate(folder: Path, suffix: str, **shape: Any) -> None:
    """Write two simulated services' records, and the true pairs, into DIR."""
    with progress_bar() as show:
        from slim_stream import reading, simulation

        show("simulating", 0)
        world = simulation.simulate(**shape)
        folder.mkdir(parents=True, exist_ok=True)
        show("writing", 0.5)
        reading.write_records(world.left, folder / f"left.{suffix}")
        reading.write_records(world.right, folder / f"right.{suffix}")
        reading.write_links(world.truth, folder / "truth.csv")
    say(
        f"wrote {len(world.left):,} left and {len(world.right):,} right records, and "
        f"{len(world.truth):,} true pairs, to {folder}"
    )
