"""Region records (paper section 2.1): one record copied into several cells, by weight."""

import math

import numpy as np

from slim_stream.geo.cells import leaf_cell, level_mask
from slim_stream.geo.places import EARTH_RADIUS_KM, lat_lon, radius_m
from slim_stream.geo.records import PLACE, Records
from slim_stream.tables.arrays import Ints, Rows
from slim_stream.tables.compiled import kernel
from slim_stream.tables.table import Column, Table, key, value

WHOLE = 64  # the weight of a point record, and the points at which a region's area is sampled
MAX_CELLS = 16  # a region keeps its heaviest cells

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Shares(Table):
    """How much of each record's region lies in each cell."""

    record: Column = key()  # its position
    cell: Column = value()
    weight: Column = value()


_RECORD, _CELL, _WEIGHT = Shares.record, Shares.cell, Shares.weight


def spread(records: Records, level: int) -> Shares:
    parts = []
    for start in range(0, len(records), 10_000):
        batch = records[start : start + 10_000]
        shares = Shares.blank(len(batch) * MAX_CELLS)
        count = _spread(batch.rows, level_mask(level), np.empty(WHOLE, np.int64), shares.rows)
        parts.append(shares[:count].copy())
        parts[-1].record += start
    return Shares.stack(parts)


@kernel
def _cell_near(place: int, north: float, east: float) -> int:
    """The leaf cell at an offset from a place, in radii of its region."""
    lat, lon = lat_lon(place)
    sin_lat, cos_lat = math.sin(math.radians(lat)), math.cos(math.radians(lat))
    sin_lon, cos_lon = math.sin(math.radians(lon)), math.cos(math.radians(lon))
    scale = radius_m(place) / 1000 / EARTH_RADIUS_KM
    outward = cos_lat - north * scale * sin_lat
    return leaf_cell(
        outward * cos_lon - east * scale * sin_lon,
        outward * sin_lon + east * scale * cos_lon,
        sin_lat + north * scale * cos_lat,
    )


@kernel
def _spread(records: Rows, mask: int, cells: Ints, shares: Rows) -> int:
    weights = np.empty_like(cells)
    out = 0
    for i in range(len(records)):
        place = records[i, PLACE]
        cells[0], weights[0], count = _cell_near(place, 0.0, 0.0) & mask, WHOLE, 1
        crosses = False  # most regions are far smaller than a cell: try their bounding box first
        for corner in range(4 if radius_m(place) else 0):
            north, east = (corner & 2) - 1.0, (corner & 1) * 2 - 1.0
            crosses |= _cell_near(place, north, east) & mask != cells[0]
        if crosses:
            weights[0] = 0
            for point in range(WHOLE):  # a sunflower: equal areas, from the centre out
                reach, angle = math.sqrt((point + 0.5) / WHOLE), point * _GOLDEN_ANGLE
                cell = _cell_near(place, reach * math.cos(angle), reach * math.sin(angle)) & mask
                at = 0
                while at < count and cells[at] != cell:
                    at += 1
                if at == count:
                    cells[at], weights[at], count = cell, 0, count + 1
                weights[at] += 1
        for _ in range(min(count, MAX_CELLS)):
            best = 0
            for at in range(count):
                best = at if weights[at] > weights[best] else best
            if weights[best]:
                shares[out, _RECORD], shares[out, _CELL] = i, cells[best]
                shares[out, _WEIGHT] = weights[best]
                weights[best], out = 0, out + 1
    return out
