"""Verdicts as users send them, and a world in which one link has a close rival."""

import json
from dataclasses import replace

import polars as pl

TIMED = {"method": "likelihood", "pairing": "timed"}


def message(left, right, verdict, **period):
    return json.dumps({"left": left, "right": right, "verdict": verdict, **period}).encode()


def twinned(world):
    """A third of the first true right entity's records come from a second device, "twin"."""
    moved = (pl.col("entity") == world.truth["right"][0]) & (pl.int_range(pl.len()) % 3 == 0)
    ids = pl.when(moved).then(pl.lit("twin")).otherwise("entity")
    return replace(world, right=world.right.with_columns(entity=ids))
