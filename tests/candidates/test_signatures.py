from collections import defaultdict

import numpy as np
import pytest
from scipy.special import lambertw

from slim_stream.candidates.signatures import (
    Banding,
    band_count,
    band_hashes,
    lambert_w,
    signatures,
)
from slim_stream.geo.cells import leaf_cells
from slim_stream.geo.records import Records
from slim_stream.settings import LinkageSettings
from tests.support import plain
from tests.support.towns import town


def signatures_of(records, banding):
    table = plain.table(Records, sorted(records))
    return signatures(table, leaf_cells(table), banding)


def test_lambert_w_is_scipys():
    for x in [0, *np.geomspace(1e-12, 1e12, 60)]:
        assert lambert_w(x) == pytest.approx(lambertw(x).real, rel=1e-12)


@pytest.mark.parametrize("length", [2, 48, 2304])
@pytest.mark.parametrize("t", [0.1, 0.6, 0.95])
def test_the_band_count_puts_the_threshold_at_t(length, t):
    b = band_count(length, t)
    assert (1 / b) ** (b / length) == pytest.approx(t)
    settings = LinkageSettings(signature_horizon=length * 43_200, signature_similarity=t)
    assert Banding.of(settings).rows_per_band == plain.rows_per_band(length, t)


def test_the_papers_settings_give_five_rows_a_band():
    assert Banding.of(LinkageSettings()) == Banding(16, 900_000, 48, 5)


def test_a_query_is_at_least_a_window():
    assert Banding.of(LinkageSettings(window="2d")).query_ms == 2 * 86_400_000


def test_the_papers_example_shares_its_first_band():
    """After section 4: twelve windows, four queries, two bands, and one placeholder."""
    places = {"o": (37.7, -122.4), "#": (37.8, -122.3)}
    u = ["o#", "o", "o#", "#", "#", "o", "o", "o", "", "#", "#", ""]
    v = ["o", "o", "#", "#", "o#", "", "", "", "", "o", "o", "#"]
    records = [
        plain.record(entity, window * 900 + second, *places[shape])
        for entity, windows in ((1, u), (2, v))
        for window, shapes in enumerate(windows)
        for second, shape in enumerate(shapes)
    ]
    circle, square = (plain.cell_number(plain.s2_cell(*places[shape], 16)) for shape in "o#")
    banding = Banding(16, 900_000, 3, 2)
    signature = signatures_of(records, banding)
    assert plain.tuples(signature) == [
        *[(1, 0, circle), (1, 1, square), (1, 2, circle), (1, 3, square)],
        *[(2, 0, circle), (2, 1, square), (2, 3, circle)],
    ]
    u_first, u_second, v_first, v_second = band_hashes(signature, banding).hash
    assert u_first == v_first and u_second != v_second


@pytest.mark.parametrize("seed", range(6))
def test_hashes_are_equal_exactly_when_bands_are(seed):
    records, _ = town(seed, people=15, regions=seed % 2)
    banding = Banding(9 + seed, 900_000, 4, 1 + seed % 3)
    hashed, expected = defaultdict(list), defaultdict(list)
    for entity, _, key in band_hashes(signatures_of(records, banding), banding).rows.tolist():
        hashed[key].append(entity)
    for entity, own in plain.by_entity(records).items():
        dominating = plain.signature(own, banding.query_ms, banding.level)
        for band in plain.bands(dominating, banding.rows_per_band):
            expected[band].append(entity)
    assert sorted(hashed.values()) == sorted(expected.values())
    assert max(map(len, expected.values())) > 1
