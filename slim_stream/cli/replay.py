"""``slim-stream replay``."""

import asyncio
from pathlib import Path

import click

from slim_stream.cli import logs
from slim_stream.cli.console import progress_bar, say
from slim_stream.cli.options import require_one_target, url_option, with_settings
from slim_stream.settings import ConnectionSettings, FileSettings, Settings


@click.command()
@click.argument("left", type=Path)
@click.argument("right", type=Path)
@url_option
@click.option(
    "--speed",
    type=click.FloatRange(0, min_open=True),
    metavar="X",
    help="Times real time; by default, as fast as possible.",
)
@with_settings(ConnectionSettings, FileSettings)
def replay(
    left: Path, right: Path, url: str | None, speed: float | None, settings: Settings
) -> None:
    """Send two files in time order, one JSON record per Kafka message, as live services would."""
    require_one_target(url, settings)
    logs.quiet_kafka()
    with progress_bar() as show:
        from slim_stream.client.replay import http_sender, kafka_sender, send_in_order
        from slim_stream.reading import read_sides

        async def run() -> int:
            async with http_sender(url, settings) if url else kafka_sender(settings) as send:
                return await send_in_order(
                    frames, send, settings, speed, lambda done: show("sending", done)
                )

        show("reading", 0)
        lefts, rights = read_sides(left, right, settings, say)
        frames = lefts, rights
        rejected = asyncio.run(run())
    refusals = f"; the service rejected {rejected:,}" if rejected else ""
    say(f"sent {len(frames[0]):,} left and {len(frames[1]):,} right records{refusals}")
