"""What a method is given to decide on, and what it decides."""

from dataclasses import dataclass, field

import numpy as np

from slim_stream.linkage.records import Floats, Ints, Mask, Rows
from slim_stream.messages import Matching, Notice


@dataclass(frozen=True)
class Graph:
    """Scored candidate pairs, sorted by (left, right).

    Entities are numbered in the order of their ids, so a tie broken by position is broken by id.
    """

    left: Ints
    right: Ints
    sums: Rows  # a row an edge: the method's integer evidence, never all zero
    left_sizes: Ints  # rows in the track of every entity that takes part, with an edge or not
    right_sizes: Ints


@dataclass(frozen=True)
class Decision:
    scores: Floats  # an edge
    probabilities: Floats | None  # an edge
    matched: Ints  # edges of the one-to-one matching, best first
    linked: Mask  # which of the matched edges are links
    matching: Matching  # threshold, components and expectations; the histogram is added later
    notices: list[Notice] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)  # what ``explain`` needs of it


@dataclass(frozen=True)
class Terms:
    """A pair's score as a sum of terms, in time order."""

    times_ms: Ints
    weights: Floats
    kinds: np.ndarray  # of str; "alibi" marks a move that one entity could not have made
    distances_km: Floats  # NaN where there is none
    cells: Rows | None = None  # (left cell, right cell, level) behind each term
