"""``slim-stream demo``."""

import asyncio
import socket
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import click

from slim_stream.cli.console import say
from slim_stream.cli.evaluate import accuracy_line
from slim_stream.cli.options import with_settings
from slim_stream.cli.serve import address, stop_signal
from slim_stream.settings import Settings, Side

if TYPE_CHECKING:
    from slim_stream.runtime.service import Service
    from slim_stream.simulation import Simulation

_VEHICLES, _DAYS = 60, 3
_FEED_S = 40  # how long the days take, unless the demo is shorter


@click.command()
@click.option(
    "--duration",
    type=click.FloatRange(0, min_open=True),
    default=60,
    show_default=True,
    metavar="SECONDS",
    help="How long to run; inf runs until Ctrl-C.",
)
@with_settings("port", "method")
def demo(duration: float, settings: Settings) -> None:
    """Run the embedded service on two simulated fleets, and print links as they appear."""
    from slim_stream.web.server import bind

    with tempfile.TemporaryDirectory() as folder:
        own = Settings(
            port=settings.port,
            method=settings.method,
            api_token=settings.api_token,
            data_dir=Path(folder),
            match_interval=1,
        )
        asyncio.run(_demo(own, bind(own), duration))


async def _demo(settings: Settings, listener: socket.socket, duration_s: float) -> None:
    from slim_stream.runtime.embedded import EmbeddedService
    from slim_stream.simulation import simulate
    from slim_stream.web.server import serving

    world, service = simulate("fleet", entities=_VEHICLES, days=_DAYS), EmbeddedService(settings)
    truth = set(world.truth.iter_rows())
    async with service.running() as failure, serving(service, listener):
        say(
            f"Two services see {_VEHICLES} vehicles each, under unrelated ids; "
            f"{len(truth)} are the same."
        )
        click.echo(f"dashboard: {address(listener)}/")
        say("The first run compiles the kernels, which takes some seconds.")
        printing = asyncio.create_task(_print_links(service, truth))
        feeding = asyncio.create_task(_feed(service, world, duration_s))
        done, _ = await asyncio.wait(
            [feeding, failure, stop_signal()], return_when=asyncio.FIRST_COMPLETED
        )
        printing.cancel()
        feeding.cancel()
        for finished in done:
            finished.result()
    click.echo(f"final: {accuracy_line(_pairs(service), truth)}")


async def _feed(service: "Service", world: "Simulation", duration_s: float) -> None:
    """Ends after the duration, but never before the links have settled."""
    from slim_stream.client.replay import send_in_order

    async def send(side: Side, lines: list[bytes]) -> int:
        return (await service.submit(side, b"\n".join(lines))).rejected

    speed = _DAYS * 86_400 / min(_FEED_S, 0.7 * duration_s)
    sending = send_in_order(
        (world.left, world.right), send, service.settings, speed, lambda done: None
    )
    await asyncio.gather(sending, asyncio.sleep(min(duration_s, 1e9)))
    while not (await service.status()).settled:
        await asyncio.sleep(0.1)


async def _print_links(service: "Service", truth: set[tuple[str, str]]) -> None:
    position = 0
    while True:
        await service.feed.wait_past(position)
        changes = [each for each in service.feed.since(position) or [] if each.kind != "updated"]
        position = service.feed.position
        for change in changes:
            link = change.link
            verdict = "right" if (link.left, link.right) in truth else "wrong"
            click.echo(
                f"{change.kind:8} {link.left} <-> {link.right}  score "
                f"{link.score:7.1f}  ({verdict} pair)"
            )
        if changes:
            click.echo(f"so far: {accuracy_line(_pairs(service), truth)}")


def _pairs(service: "Service") -> set[tuple[str, str]]:
    return {(link.left, link.right) for link in service.feed.links.values()}
