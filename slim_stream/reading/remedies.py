"""What to try when one reason accounts for many of a file's rows."""

import polars as pl

from slim_stream.limits import MAX_ACCURACY_M, MAX_ID_BYTES
from slim_stream.reading.choosing import Plan
from slim_stream.reading.columns import IGNORED, plain
from slim_stream.reading.options import Options
from slim_stream.reading.systems import MINUTES


def remedy_for(reason: str, bad: pl.DataFrame, plan: Plan, options: Options) -> str:
    columns = options.flag("columns")
    times = f"say how times are written with {options.flag('time_format')}, or check {columns}"
    remedy = {
        "undecodable": "quote cells that hold the separator, give every column a name, "
        f"or check {options.flag('encoding')}",
        "missing_field": f"name columns that are filled in with {columns}",
        "bad_id": f"ids are text or whole numbers of at most {MAX_ID_BYTES} bytes, not rounded "
        f"by a spreadsheet; check {columns}",
        "bad_time": times,
        "future_time": times,
        "null_island": f"0,0 means no fix; check {columns}",
        "bad_accuracy": f"accuracy is 0 to {MAX_ACCURACY_M:,} metres; "
        f"to ignore it, give {options.columns_with(accuracy_m=IGNORED)}",
    }.get(reason)
    return remedy or _for_coordinates(bad, plan, options)


def _for_coordinates(bad: pl.DataFrame, plan: Plan, options: Options) -> str:
    places = bad.select(pl.col("lat", "lon").abs()).filter(pl.all_horizontal(pl.all().is_finite()))
    lat, lon, crs = places["lat"], places["lon"], options.flag("crs")

    def mostly(holds: pl.Series) -> bool:
        return holds.sum() > 0.9 * len(holds)

    if len(places) * 2 < len(bad):
        if "point" in plan.columns:
            return "each must be one point; export a row for each point, with its time"
        return f"they must be numbers; check {options.flag('columns')}" + f" and {crs}" * bool(
            plan.crs
        )
    if mostly((lat <= 180) & (lon <= 90)):
        if "lat" in plan.columns:
            swapped = {"lat": plan.word("lon"), "lon": plan.word("lat")}
        else:
            field = next(name for name in ("latlon", "lonlat", "point") if name in plan.columns)
            swapped = {"lonlat" if field == "latlon" else "latlon": plan.word(field)}
        return (
            "they must be degrees; if lat and lon are swapped, "
            f"give {options.columns_with(**swapped)}"
        )
    if mostly((lat <= 90) & (lon <= 360)):
        return "longitudes must run from -180 to 180 or from 0 to 360, not both; export them so"
    if mostly((lat <= 9000) & (lon <= 18_000) & (lat % 100 < 60) & (lon % 100 < 60)):
        if mostly(lat > 100):
            return f"if they are degrees and minutes run together, give {crs} {MINUTES}"
        return f"they must be degrees; check {options.flag('columns')}"
    is_named_axis = not plain(plan.columns.get("lat", "")).count("lat")
    if mostly((lat % 1 == 0) & (lon % 1 == 0)) and not (is_named_axis and mostly(lat < 2e7)):
        digits = 6 if (lat <= 9e7).all() and (lon <= 1.8e8).all() else 7
        return f"if they are degrees times 10^{digits}, give {crs} E{digits}" + (
            ", or E7 for 10^7" * (digits == 6)
        )
    return f"they are not degrees; give {crs} the code of their system, such as EPSG:32632"
