"""S2 cells: which cell holds a place, and how far apart two cells are.

A cell is ``face << 60 | i << 30 | j``, with i and j those of its lowest leaf cell. This is S2's
grid without its Hilbert numbering, which nothing here needs.
"""

import math

import numpy as np

from slim_stream.geo.places import EARTH_RADIUS_KM, lat_lon
from slim_stream.geo.records import PLACE, Records
from slim_stream.tables.arrays import Ints, Rows
from slim_stream.tables.compiled import kernel

LEAF_LEVEL = 30
_LEAVES = 1 << LEAF_LEVEL
_TOUCHING_KM = 1e-6

Vector = tuple[float, float, float]


def level_mask(level: int) -> int:
    """``cell & level_mask(level)`` is the cell's ancestor at that level."""
    kept = _LEAVES - (1 << LEAF_LEVEL - level)
    return 7 << 60 | kept << 30 | kept


def leaf_cells(records: Records) -> Ints:
    cells = np.empty(len(records), np.int64)
    _leaf_cells(records.rows, cells)
    return cells


def outline(cell: int, level: int) -> list[tuple[float, float]]:
    """The corners in degrees."""
    import s2sphere

    leaf = s2sphere.CellId.from_face_ij(cell >> 60, cell >> 30 & _LEAVES - 1, cell & _LEAVES - 1)
    shape = s2sphere.Cell(leaf.parent(level))
    corners = (s2sphere.LatLng.from_point(shape.get_vertex(k)) for k in range(4))
    return [(round(c.lat().degrees, 6), round(c.lng().degrees, 6)) for c in corners]


@kernel
def unit_vector(lat: float, lon: float) -> Vector:
    phi, theta = math.radians(lat), math.radians(lon)
    return math.cos(theta) * math.cos(phi), math.sin(theta) * math.cos(phi), math.sin(phi)


@kernel
def leaf_cell(x: float, y: float, z: float) -> int:
    """The leaf cell in a direction from the Earth's centre."""
    if abs(x) > abs(y) and abs(x) > abs(z):
        face, u, v = (0, y / x, z / x) if x > 0 else (3, z / x, y / x)
    elif abs(y) > abs(z):
        face, u, v = (1, -x / y, z / y) if y > 0 else (4, z / y, -x / y)
    else:
        face, u, v = (2, -x / z, -y / z) if z > 0 else (5, -y / z, -x / z)
    return face << 60 | _grid_index(u) << 30 | _grid_index(v)


@kernel
def _grid_index(u: float) -> int:
    half = 0.5 * math.sqrt(1 + 3 * abs(u))
    return max(0, min(_LEAVES - 1, int(_LEAVES * (half if u >= 0 else 1 - half))))


@kernel
def _leaf_cells(records: Rows, cells: Ints) -> None:
    for i in range(len(records)):
        cells[i] = leaf_cell(*unit_vector(*lat_lon(records[i, PLACE])))


@kernel
def _face_coordinate(index: int) -> float:
    s = index / _LEAVES
    return (4 * s * s - 1) / 3 if s >= 0.5 else (1 - 4 * (1 - s) * (1 - s)) / 3


@kernel
def _corner(cell: int, i_offset: int, j_offset: int) -> Vector:
    face = cell >> 60
    u = _face_coordinate((cell >> 30 & _LEAVES - 1) + i_offset)
    v = _face_coordinate((cell & _LEAVES - 1) + j_offset)
    if face < 3:
        x, y, z = (1.0, u, v) if face == 0 else (-u, 1.0, v) if face == 1 else (-u, -v, 1.0)
    else:
        x, y, z = (-1.0, -v, -u) if face == 3 else (v, -1.0, -u) if face == 4 else (v, u, -1.0)
    scale = 1 / math.sqrt(1 + u * u + v * v)
    return x * scale, y * scale, z * scale


@kernel
def _corners(cell: int, size: int) -> tuple[Vector, Vector, Vector, Vector]:
    none = size - size  # not a literal, so that _corner is compiled once
    return (
        _corner(cell, none, none),
        _corner(cell, size, none),
        _corner(cell, size, size),
        _corner(cell, none, size),
    )


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _chord2_to_edge(point: Vector, a: Vector, b: Vector) -> float:
    """The squared chord from a point to an arc, less its end ``b``, which starts the next arc."""
    normal = _cross(a, (b[0] - a[0], b[1] - a[1], b[2] - a[2]))
    along = _cross(normal, point)
    if _dot(along, a) < 0 < _dot(along, b):
        sine2 = min(1.0, _dot(normal, point) ** 2 / _dot(normal, normal))
        return 2 * sine2 / (1 + math.sqrt(1 - sine2))
    gap = (point[0] - a[0], point[1] - a[1], point[2] - a[2])
    return _dot(gap, gap)


@kernel
def cell_distance_km(a: int, b: int, level: int) -> float:
    """The paper's d: the least great-circle distance between the areas of two cells of a level."""
    size = 1 << LEAF_LEVEL - level
    first, second = _corners(a, size), _corners(b, size)
    least = 4.0
    for i in range(4):
        for j in range(4):
            least = min(least, _chord2_to_edge(first[i], second[j], second[j + 1 & 3]))
            least = min(least, _chord2_to_edge(second[i], first[j], first[j + 1 & 3]))
    distance = 2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(least) / 2))
    return distance if distance > _TOUCHING_KM else 0.0
