"""``slim-stream evaluate``."""

from pathlib import Path

import click

from slim_stream.cli.console import say


def accuracy_line(found: set[tuple[str, str]], truth: set[tuple[str, str]]) -> str:
    counts = len(found), len(truth), len(found & truth)
    return "links {}  true pairs {}  correct {}  ".format(*counts) + _shares(*counts)


def _shares(found: float, true: float, correct: float) -> str:
    return (
        f"precision {correct / (found or 1):.3f}  recall {correct / (true or 1):.3f}  "
        f"F1 {2 * correct / (found + true or 1):.3f}"
    )


@click.command()
@click.argument("links", type=Path)
@click.argument("truth", type=Path)
def evaluate(links: Path, truth: Path) -> None:
    """Precision, recall and F1 of a file of links against a file of true pairs.

    If the truth has since and until, a second line counts hours in place of pairs.
    """
    from slim_stream.batch.evaluation import shared_hours
    from slim_stream.reading import read_links
    from slim_stream.reading.sources import check_one_pipe

    check_one_pipe(links, truth)
    found, true = read_links(links, say), read_links(truth, say)
    click.echo(accuracy_line(*(set(each["left", "right"].iter_rows()) for each in (found, true))))
    if true["since"].count() or true["until"].count():
        hours = shared_hours(found, true)
        click.echo(
            "hours linked {:.1f}  true {:.1f}  correct {:.1f}  ".format(*hours) + _shares(*hours)
        )
