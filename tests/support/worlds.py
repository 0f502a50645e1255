"""Small simulated inputs, and the batch's answer to compare a service with."""

import json

import polars as pl
import pytest

import slim_stream
from slim_stream.simulation import simulate


def fleet(entities=12, records=150, days=2, seed=0, **more):
    return simulate("fleet", entities=entities, records=records, days=days, seed=seed, **more)


def lines(frame):
    """One JSON record for each row."""
    return [json.dumps(row).encode() for row in frame.iter_rows(named=True)]


def without(frame, *entities):
    return frame.filter(~pl.col("entity").is_in(entities))


def batch_links(left, right, **settings):
    table = slim_stream.link(left, right, **settings)
    return {(row["left"], row["right"]): row["score"] for row in table.iter_rows(named=True)}


def assert_same_links(links, expected):
    """``links`` are dicts as on the links topic; ``expected`` comes from ``batch_links``."""
    found = {(link["left"], link["right"]): link["score"] for link in links}
    assert found == pytest.approx(expected, rel=1e-6)
