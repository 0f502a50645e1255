"""``slim-stream evaluate``."""

from pathlib import Path

import click

from slim_stream.cli.console import say


def accuracy_line(found: set[tuple[str, str]], truth: set[tuple[str, str]]) -> str:
    correct = len(found & truth)
    return (
        f"links {len(found)}  true pairs {len(truth)}  correct {correct}  "
        f"precision {correct / max(1, len(found)):.3f}  recall {correct / max(1, len(truth)):.3f}  "
        f"F1 {2 * correct / max(1, len(found) + len(truth)):.3f}"
    )


@click.command()
@click.argument("links", type=Path)
@click.argument("truth", type=Path)
def evaluate(links: Path, truth: Path) -> None:
    """Precision, recall and F1 of a file of links against a file of true pairs."""
    from slim_stream.reading import read_pairs
    from slim_stream.reading.sources import check_one_pipe

    check_one_pipe(links, truth)
    click.echo(accuracy_line(read_pairs(links, say), read_pairs(truth, say)))
