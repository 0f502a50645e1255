"""``slim-stream inspect``."""

import asyncio
import re
import shlex
import time

import click

from slim_stream.cli import logs
from slim_stream.cli.console import printable
from slim_stream.cli.options import flag, with_settings
from slim_stream.errors import SlimError
from slim_stream.settings import (
    SIDES,
    ConnectionSettings,
    FileSettings,
    RegistrySettings,
    Settings,
    Side,
)


@click.command()
@click.argument("file", required=False)
@click.option("--topic", help="A topic on --broker, in place of a file.")
@click.option(
    "--side", type=click.Choice(SIDES), help="Whose settings to use and print.  [default: left]"
)
@with_settings(ConnectionSettings, RegistrySettings, FileSettings)
def inspect(file: str | None, topic: str | None, side: Side | None, settings: Settings) -> None:
    """Show how a file or a topic is read, what is refused and why, and settings that read it."""
    if bool(file) == bool(topic):
        raise SlimError("give either a file, or --broker HOST:PORT and --topic NAME")
    side = side or ("right" if topic == settings.records_topic("right") else "left")
    if topic:
        _inspect_topic(topic, side, settings)
    else:
        _inspect_file(file or "", side, settings)


def _inspect_file(file: str, side: Side, settings: Settings) -> None:
    import polars as pl

    from slim_stream.reading.records import describe_file

    found = describe_file(file, side, settings)
    first = found.records.head(1).cast({"time": pl.Datetime("ms", "UTC")}).to_dicts()
    lines = [
        f"sampled {found.rows:,} rows: {len(found.records):,} records of "
        f"{found.records['entity'].n_unique():,} entities"
    ]
    for field, read in found.fields.items():
        example = f", such as {first[0][field]}" if first else ""
        lines.append(f"  {field}: from {read.column} ({read.how}){example}")
    lines += [
        f"refused {each.count:,} as {reason}, first at {each.where}: {each.remedy}"
        for reason, each in found.refused.items()
    ]
    _show(lines + [f"note: {each}" for each in found.notices if not each.startswith("took ")])
    if not first:
        raise SlimError(f"no record of {file} can be read; the refusals above give the remedy")
    words = [
        word
        for name, value in found.settings.items()
        for word in ([flag(name)] if value is True else [flag(name), str(value)])
    ]
    _show([f"settings: {shlex.join(words)}"])


def _inspect_topic(topic: str, side: Side, settings: Settings) -> None:
    if not settings.broker:
        raise SlimError("say where the topic is, with --broker HOST:PORT")
    if not re.fullmatch(r"[\w.-]{1,249}", topic, re.ASCII):
        raise SlimError("a topic's name has only letters, digits and ._-; correct --topic")
    logs.quiet_kafka()
    from slim_stream.client.sampling import sample_topic
    from slim_stream.reading.inspection import describe_topic

    sample = asyncio.run(sample_topic(topic, settings))
    if topic != settings.records_topic(side):
        settings = settings.model_copy(update={f"{side}_topic": topic})
    lines, is_read = describe_topic(sample, side, settings, int(time.time() * 1000))
    _show(lines)
    if not is_read:
        raise SlimError(f"no record of {topic} can be read; the refusals above give the remedy")


def _show(lines: list[str]) -> None:
    for line in lines:
        click.echo(printable(line))
