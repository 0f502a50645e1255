"""``slim-stream tune``."""

import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from slim_stream.cli.console import progress_bar, say
from slim_stream.cli.options import with_settings
from slim_stream.errors import SlimError
from slim_stream.settings import SIDES, FileSettings, LinkageSettings, Settings, format_duration

if TYPE_CHECKING:
    from slim_stream.batch.trials import Trial
    from slim_stream.batch.tuning import Tuning

_BAR_WIDTH = 20


@click.command()
@click.argument("left", type=Path)
@click.argument("right", type=Path)
@click.option("-o", "--output", type=Path, metavar="FILE", help="Write the config file here.")
@with_settings(LinkageSettings, FileSettings, "left_fields", "right_fields")
def tune(left: Path, right: Path, output: Path | None, settings: Settings) -> None:
    """Try both methods without labels, and write the settings that do best as TOML for --config."""
    if output and output.resolve() in (left.resolve(), right.resolve()):
        raise SlimError(f"{output} is an input; write the config to another file")
    with progress_bar() as show:
        from slim_stream.batch import tuning
        from slim_stream.batch.linkage import taking_part
        from slim_stream.batch.sources import load_sources
        from slim_stream.geo.records import split_sides

        show("reading", 0)
        records = taking_part(load_sources(left, right, settings, say)[0], settings, Counter())
        for source, side in zip((left, right), split_sides(records), strict=True):
            if not len(side):
                raise SlimError(f"{source} has no entity with six records or more; tune needs some")
        show("tuning", 0.5)
        tuned = tuning.tune(records, settings)
    for line in _chart(tuned):
        say(line)
    for notice in tuned.notices:
        say(f"warning: {notice.message}")
    config = _config(tuned, settings)
    if output:
        output.write_text(config, encoding="utf-8")
        say(f"wrote {output}; pass it as --config {output}")
    else:
        click.echo(config, nl=False)


def _chart(tuned: "Tuning") -> list[str]:
    from slim_stream.methods.slim.levels import LEVELS

    top = max(curve.ratios.max() for curve in tuned.curves) or 1
    rows = [["level", *SIDES]]
    for at, level in enumerate(LEVELS):
        bars = [
            f"{curve.ratios[at]:.3f} {'#' * round(_BAR_WIDTH * curve.ratios[at] / top)}"
            + " < elbow" * (curve.elbow == level)
            for curve in tuned.curves
        ]
        rows.append([str(level), *bars])
    lines = [f"{level:>5}  {left:{_BAR_WIDTH + 16}}{right}" for level, left, right in rows]
    return ["pair similarity over self similarity", *lines]


def _outcome(trial: "Trial") -> str:
    return f"{len(trial.links):,} links and expects {trial.right:,.0f} to be right"


def _config(tuned: "Tuning", given: Settings) -> str:
    """The chosen settings with their reasons, then the given ones that they rest on."""
    chosen = tuned.settings
    elbows = " and ".join(
        f"{curve.elbow or 'none'} on the {side}"
        for side, curve in zip(SIDES, tuned.curves, strict=True)
    )
    entries: dict[str, tuple[object, str]] = {
        "method": (
            chosen.method,
            f"On a sample, slim made {_outcome(tuned.slim)}, "
            f"and likelihood {_outcome(tuned.likelihood)}.",
        ),
        "window": (format_duration(chosen.window), "The level is chosen for this window."),
        "level": (chosen.level, f"Elbows of pair over self similarity: {elbows}."),
        "max_speed": (chosen.max_speed, "In km/h. Entities keep within it."),
        "right_offset": (
            format_duration(chosen.right_offset),
            "Added to the right side's times. The data shows no need to change it."
            if chosen.right_offset == given.right_offset
            else "Added to the right side's times. It aligns the sides' visits to rare places.",
        ),
    }
    if tuned.timed and chosen.is_timed:
        entries["pairing"] = (
            chosen.pairing,
            f"On the sample, one partner at a time linked {tuned.timed.linked_records:,.0f} "
            f"records, and one for good {tuned.likelihood.linked_records:,.0f}.",
        )
    if chosen.ignore_places != given.ignore_places:
        entries["ignore_places"] = (
            chosen.ignore_places,
            "Default places, written for want of a fix.",
        )
    values, defaults = chosen.model_dump(mode="json"), Settings().model_dump(mode="json")
    for name in (*LinkageSettings.model_fields, *FileSettings.model_fields):
        if values[name] != defaults[name]:
            as_given = getattr(chosen, name) == getattr(given, name)
            entries.setdefault(name, (values[name], "As given." if as_given else "It did best."))
    for name in ("left_fields", "right_fields"):
        if values[name]:
            entries[name] = (",".join(map("=".join, values[name].items())), "As given.")
    blocks = [
        f"# {reason}\n{name} = {json.dumps(value, ensure_ascii=False)}\n"
        for name, (value, reason) in entries.items()
    ]
    return "\n".join(["# Written by slim-stream tune. Use it with --config.\n", *blocks])
