import polars as pl
import pytest

from slim_stream.errors import SlimError
from slim_stream.simulation import simulate

SHAPES = ["fleet", "checkins"]


def km(lat, lon, other_lat, other_lon):
    east = (lon - other_lon) * lat.radians().cos()
    return 111.195 * ((lat - other_lat) ** 2 + east**2).sqrt()


def meetings(world, pairs, within_ms):
    """Each left record with its partner's record that is nearest in time, and how far that is."""
    left = world.left.join(pairs, left_on="entity", right_on="left").sort("time")
    right = world.right.rename({"entity": "right"})
    met = left.join_asof(
        right,
        on="time",
        by="right",
        strategy="nearest",
        tolerance=within_ms,
        check_sortedness=False,
    )
    return met.select(km(*map(pl.col, ("lat", "lon", "lat_right", "lon_right")))).to_series()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("entities", "days"), [(1, 0.001), (3, 0.1), (40, 2), (4, 90)])
@pytest.mark.parametrize("overlap", [0, 0.5, 1])
def test_sizes_schema_and_order(shape, entities, days, overlap):
    start_s = 1_600_000_000
    world = simulate(shape, entities=entities, days=days, overlap=overlap, start_s=start_s)
    assert len(world.truth) == int(entities * overlap + 0.5)
    for side, records in (("left", world.left), ("right", world.right)):
        assert records.schema == {
            "entity": pl.String,
            "time": pl.Int64,
            "lat": pl.Float64,
            "lon": pl.Float64,
        }
        assert records["entity"].n_unique() == entities
        assert records["time"].is_sorted()
        assert (records["time"] / 1000 - start_s).is_between(0, days * 86_400).all()
        assert world.truth[side].is_unique().all()
        assert set(world.truth[side]) <= set(records["entity"])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_seed_decides_everything(shape):
    first, again, other = (simulate(shape, entities=5, seed=seed) for seed in (1, 1, 2))
    assert first.left.equals(again.left)
    assert first.right.equals(again.right)
    assert first.truth.equals(again.truth)
    assert not first.left.equals(other.left)


@pytest.mark.parametrize("shape", SHAPES)
def test_record_counts_and_ids(shape):
    world = simulate(shape, entities=400, records=30, overlap=1)
    assert len(world.left) / 400 == pytest.approx(30, rel=0.1)
    assert (
        abs(world.truth.select(pl.corr(pl.col("left").rank(), pl.col("right").rank())).item())
        < 0.15
    )
    assert world.left.join(world.right, on=["time", "lat", "lon"]).is_empty()


def test_vehicles_move_plausibly_within_one_area():
    world = simulate("fleet", entities=30, days=3)
    lat, lon, time = map(pl.col, ("lat", "lon", "time"))
    step_km = km(lat, lon, lat.shift(), lon.shift()).over("entity")
    allowed_km = 120 * time.diff().over("entity") / 3_600_000 + 0.1
    assert world.left.filter(step_km > allowed_km).is_empty()
    assert 30 < world.left.select(km(lat.max(), lon.mean(), lat.min(), lon.mean())).item() < 50

    strangers = world.truth.with_columns(pl.col("right").shift())
    assert meetings(world, world.truth, 60_000).median() < 0.3
    assert meetings(world, strangers, 60_000).median() > 3


def test_check_ins_have_the_papers_shape():
    world = simulate("checkins", entities=3000)
    counts = world.left.group_by("entity").len()["len"]
    assert counts.mean() == pytest.approx(12, rel=0.05)
    assert counts.max() > 40
    assert world.left["lon"].max() - world.left["lon"].min() > 180

    local_hour = (pl.col("time") / 3_600_000 + pl.col("lon") / 15) % 24
    assert world.left.select(local_hour.is_between(1, 6).mean()).item() < 0.06

    strangers = world.truth.with_columns(pl.col("right").shift())
    assert 0.15 < (meetings(world, world.truth, 1_800_000) < 0.2).sum() / (1500 * 12) < 0.5
    assert (meetings(world, strangers, 1_800_000) < 0.2).sum() < 10


@pytest.mark.parametrize(
    "wrong",
    [{"entities": 0}, {"records": 0}, {"days": 0}, {"overlap": 1.5}, {"seed": -1}, {"shape": "x"}],
)
def test_a_bad_size_names_its_flag(wrong):
    with pytest.raises(SlimError, match=f"--{next(iter(wrong))}"):
        simulate(**{"shape": "fleet", "entities": 3} | wrong)
