"""Geometry, coordinate systems, and the tables of the geospatial libraries."""

import sys
import warnings

import geopandas as gpd
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import shapely
from polars.testing import assert_frame_equal

from slim_stream.reading import systems

UTM = "EPSG:32632"


def close(records, fleet):
    assert_frame_equal(records, fleet, abs_tol=1e-7, rel_tol=0)


@pytest.fixture
def points(fleet):
    table = pd.DataFrame(
        {"user_id": fleet["entity"], "t": pd.to_datetime(fleet["time"], unit="ms", utc=True)}
    )
    return gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(fleet["lon"], fleet["lat"]), crs=4326
    )


def with_cells(fleet, spell, name="where"):
    cells = [spell(shapely.Point(lon, lat)) for _, _, lat, lon in fleet.rows()]
    return fleet.select("entity", "time", pl.Series(name, cells))


@pytest.mark.parametrize(
    "spell",
    [
        shapely.to_wkt,
        lambda p: f"SRID=4326;point z({p.x} {p.y} 12)",
        lambda p: shapely.MultiPoint([p]).wkt,
        lambda p: p.wkt.replace(" ", "\u00a0"),
        lambda p: p.wkb_hex,
        lambda p: shapely.to_wkb(shapely.set_srid(p, 4326), True, byte_order=0, include_srid=True),
        shapely.to_geojson,
        lambda p: f"{p.y},{p.x}",
        lambda p: f"({p.y}°, {p.x}°)",
        lambda p: f"{p.x} E {p.y} N",
    ],
)
def test_a_point_in_one_cell(read, fleet, spell):
    table = with_cells(fleet, spell)
    for source in (table, table.write_csv(), table.write_csv(separator=";")):
        assert read(source).equals(fleet)
    assert read(table, columns="lat=where,lon=where").equals(fleet)
    assert read(table.write_csv(include_header=False), columns="id,time,point").equals(fleet)


def test_the_order_of_two_numbers(read, fleet):
    listed = with_cells(fleet, lambda p: f"[{p.x}, {p.y}]")
    assert read.as_advised(listed, read.refusal(listed), 1).equals(fleet)
    assert read(listed.rename({"where": "lng_lat"})).equals(fleet)
    bare = with_cells(fleet, lambda p: f"{p.x},{p.y}")
    read.paired(bare)
    assert read.as_advised(bare, read.notices[0]).equals(fleet)
    east = fleet.with_columns(pl.col("lon") + 100)
    assert read(with_cells(east, lambda p: [p.x, p.y], "coordinates")).equals(east)


def test_cells_that_are_no_point_are_bad_rows(read, fleet):
    others = ["POINT EMPTY", "POINT (1", "LINESTRING (0 1, 2 3)", "MULTIPOINT (" * 9999, None]
    table = with_cells(fleet, shapely.to_wkt)
    assert read(pl.concat([table, table.head(5).with_columns(where=pl.Series(others))])).equals(
        fleet
    )
    assert "4 bad_coordinates (rows 25, 26, 27, 28), 1 missing_field" in read.said


def test_two_columns_of_points_are_a_choice(read, fleet):
    table = with_cells(fleet, shapely.to_wkt).with_columns(home=pl.lit("POINT (1 2)"))
    assert read.as_advised(table, read.refusal(table)).equals(fleet)


@pytest.mark.parametrize("trip", ["[[9.5, 48.1], [9.6, 48.2]]", "LINESTRING (9 48, 9 49)"])
def test_a_trip_in_one_cell_is_refused_by_name(read, fleet, trip):
    assert "polyline" in read.refusal(with_cells(fleet, lambda _: trip).write_csv())


@pytest.mark.parametrize("crs", [4326, UTM])
def test_declared_geometry_in_any_container(read, fleet, points, tmp_path, crs):
    points = points.to_crs(crs)
    points.to_parquet(tmp_path / "wkb", write_covering_bbox=True)
    points.to_parquet(tmp_path / "native", geometry_encoding="geoarrow")
    points.to_feather(tmp_path / "feather")
    points.to_file(tmp_path / "layer.gpkg")
    arrows = [
        pa.table(points.to_arrow(geometry_encoding=encoding, interleaved=interleaved))
        for encoding, interleaved in (("WKB", True), ("geoarrow", True), ("geoarrow", False))
    ]
    with_axes = points.assign(x=points.geometry.x, y=points.geometry.y)
    for source in (points, with_axes, *arrows, *tmp_path.iterdir()):
        close(read(source), fleet)
    close(read(points, crs="EPSG:3857"), fleet)  # meant for the other side


def test_movingpandas_and_trackintel(read, fleet, points):
    with warnings.catch_warnings(action="ignore"):
        import movingpandas
        import trackintel

        local = points.assign(t=points["t"].dt.tz_convert("Asia/Tokyo"))
        tracks = movingpandas.TrajectoryCollection(
            local.rename(columns={"user_id": "van"}), "van", t="t"
        )
        fixes = trackintel.Positionfixes(points.rename(columns={"t": "tracked_at"}))
    assert read(tracks).sort("time").equals(fleet)
    assert read(tracks.trajectories[1]).equals(fleet.filter(entity="van1"))
    assert read(fixes.rename_axis("id")).equals(fleet)


def test_a_zone_that_is_an_odd_offset_and_an_unnamed_index(read, fleet, tmp_path, capfd):
    frame = fleet.to_pandas()
    frame["time"] = pd.to_datetime(frame["time"], unit="ms", utc=True).dt.tz_convert("+05:45")
    frame.to_parquet(tmp_path / "parquet")
    frame.to_feather(tmp_path / "arrow")
    indexed = frame.set_index("time").rename_axis(None)
    for source in (frame, indexed, pa.table(frame), *tmp_path.iterdir()):
        assert read(source).equals(fleet)
    assert not capfd.readouterr().err


def test_projected_columns(read, fleet, points):
    projected = points.to_crs(UTM).geometry
    table = fleet.select("entity", "time", x=projected.x.to_numpy(), y=projected.y.to_numpy())
    close(read.paired(table, left_crs=UTM), fleet)
    assert read.refusal(table).endswith(f"--left-crs the code of their system, such as {UTM}")
    close(read(table, crs=UTM), fleet)
    assert read(fleet, crs=UTM).equals(fleet)
    assert "degrees already" in read.said
    assert "no system" in read.refusal(table, crs="EPSG:0")
    marked = pl.Series([f"SRID=32632;POINT({x} {y})" for *_, x, y in table.rows()])
    close(read(fleet.select("entity", "time", geom=marked)), fleet)


def test_scaled_integers(read, fleet):
    scaled = fleet.with_columns((pl.col("lat", "lon") * 1e7).round().cast(int))
    assert read(scaled.rename({"lat": "latitudeE7", "lon": "lng_e7"}), crs="E7").equals(fleet)
    assert read(scaled.rename({"lat": "latE7", "lon": "lonE7"}).write_csv()).equals(fleet)
    assert read.as_advised(scaled, read.refusal(scaled)).equals(fleet)


@pytest.mark.parametrize("names", [("N/S", "E/W"), ("a", "b"), ("lat_dir", "lon_dir")])
def test_hemisphere_columns(read, fleet, names):
    ns, ew = pl.lit("S").alias(names[0]), pl.lit("West").alias(names[1])
    text = fleet.select("entity", "time", "lat", ns, "lon", ew).write_csv()
    assert read(text).equals(fleet.with_columns(-pl.col("lat", "lon")))
    assert read(text, columns="ns=_,ew=_").equals(fleet)


def test_a_heading_is_no_hemisphere(read, fleet):
    assert read(fleet.with_columns(heading=pl.Series(["W", "N", "E"] * 8))).equals(fleet)
    assert read(fleet.with_columns(heading=pl.Series(["W", "E", "E"] * 8))).equals(fleet)


def test_degrees_and_minutes_run_together(read):
    text = "id,time,lat,ns,lon,ew\na,1700000000,4807.5,N,01130.0,W\n"
    assert read.as_advised(text, read.refusal(text)).row(0)[2:] == (48.125, -11.5)


def test_swapped_columns(read, fleet):
    east = fleet.with_columns(pl.col("lon") + 100)
    swapped = east.rename({"lat": "lon", "lon": "lat"})
    assert read.as_advised(swapped, read.refusal(swapped)).equals(east)


def test_longitudes_from_0_to_360(read, fleet):
    assert read(fleet.with_columns(pl.col("lon") + 170))["lon"][:3].to_list() == [
        179.5,
        -179.5,
        -178.5,
    ]
    assert "0 to 360" in read.said
    unavailable = fleet.head(4).with_columns(lon=181.0)  # as AIS marks it
    assert read(pl.concat([fleet, unavailable])).equals(fleet)


def gpx(tracks):
    body = ""
    for (name,), track in tracks.group_by("entity", maintain_order=True):
        body += f"<trk><name>{name}</name><trkseg>"
        for _, ms, lat, lon in track.rows():
            time = pd.Timestamp(ms, unit="ms", tz="+01:00").isoformat()
            body += f'<trkpt lat="{lat}" lon="{lon}"><time>{time}</time></trkpt>'
        body += "</trkseg></trk>"
    return f'<?xml version="1.0"?>\n<gpx version="1.1" creator="test">{body}</gpx>'


def test_gpx(read, fleet, tmp_path):
    assert read(gpx(fleet)).sort("time").equals(fleet)
    assert read(gpx(fleet).encode("utf-16")).sort("time").equals(fleet)
    for (name,), track in fleet.group_by("entity"):
        read.save(gpx(track.with_columns(entity=pl.lit("Morning ride"))), f"rides/{name}.gpx")
    assert read(tmp_path / "rides").sort("time").equals(fleet)
    assert "not sound GPX" in read.refusal(gpx(fleet)[:-300])


def test_a_geopackage_with_several_layers(read, fleet, points, tmp_path):
    path = tmp_path / "city.gpkg"
    points.to_file(path, layer="van fixes")
    points.set_geometry(points.to_crs(UTM).buffer(9)).to_file(path, layer="zones")
    assert read(path).equals(fleet)
    points.head(2).to_file(path, layer="stops")
    assert read.as_advised(path, read.refusal(path)).equals(fleet)


def test_the_extra_is_named_where_it_is_needed(read, fleet, points, monkeypatch):
    systems._transformer.cache_clear()
    for name in ("pyogrio", "pyproj"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "[geo]" in read.refusal(gpx(fleet))
    assert "[geo]" in read.refusal(fleet, left_crs=UTM)
    assert read(points).equals(fleet)


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ('<?xml version="1.0"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"/>', "KML; convert"),
        ('2024-01-01T00:00:00Z\t*   \t{"_type":"location"}\n', "OwnTracks Recorder"),
        (b"\x00\x00\x27\x0a" + bytes(96), "shapefile"),
    ],
)
def test_forms_that_are_not_read_are_named(read, text, form):
    assert form in read.refusal(text)


def test_hemispheres_after_both_coordinates(read, fleet):
    table = fleet.with_columns(a=pl.lit("S"), b=pl.lit("E"))
    assert read(table).equals(fleet.with_columns(-pl.col("lat")))


def test_a_json_list_of_coordinates_names_its_paths(read, fleet):
    text = with_cells(fleet, lambda p: [p.x, p.y], "coordinates").write_ndjson()
    assert read.as_advised(text, read.refusal(text), 1).equals(fleet)
    whole = '{"entity": "a", "time": 1700000000, "position": [9, 48]}'
    assert read.as_advised(whole, read.refusal(whole)).row(0)[2:] == (48, 9)


def test_a_curve_among_points_costs_only_its_own_row(read):
    shapes = ["0101000000" + "000000000000f03f" * 2] * 30 + ["0108000000" + "00" * 20]
    rows = "".join(f"a,{1_700_000_000 + at},{shape}\n" for at, shape in enumerate(shapes))
    assert read("entity,time,geom\n" + rows)["lat"].to_list() == [1.0] * 30
    assert "1 bad_coordinates" in read.said
