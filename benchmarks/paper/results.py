"""Runs kept on disk, so that tables and plots can be made again without measuring."""

import json
from dataclasses import asdict
from pathlib import Path

import polars as pl

from benchmarks.paper.experiments import Run
from benchmarks.paper.outcome import Outcome


def save(runs: list[Run], path: Path) -> None:
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps([asdict(run) for run in runs]))
    unfinished.replace(path)


def table(path: Path) -> pl.DataFrame:
    """A row a run: its facts, and its measures under the threshold."""
    runs = json.loads(path.read_text())
    rows = [run["facts"] | Outcome(**run["outcome"]).measures() for run in runs]
    return pl.DataFrame(rows, infer_schema_length=None)
