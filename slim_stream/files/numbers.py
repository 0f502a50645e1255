"""Numbers as people and spreadsheets spell them. What cannot be read becomes null."""

import polars as pl

_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"
_SPACED = r"^[-+]?\d{1,3}(?:[ '\u2019\u00a0\u202f]\d{3})+(?:[.,]\d+)?$"
_SEXAGESIMAL = (
    r"^(?<before>[NSEW])? ?(?<sign>[-+])?(?<degrees>[\d.]+) ?[°º]? ?"
    r"(?:(?<minutes>[\d.]+) ?['\u2032] ?(?:(?<seconds>[\d.]+) ?(?:\"|\u2033|'') ?)?)?"
    r"(?<after>[NSEW])?$"
)


def unpad(cells: pl.Series) -> pl.Series:
    """Text without the blanks round it; null if nothing is left."""
    cells = cells.str.strip_chars(_PADDING)
    return cells.replace("", None) if (cells == "").any() else cells


def uses_decimal_comma(cells: pl.Series) -> bool:
    if cells.dtype != pl.String:
        return False
    sample = cells.drop_nulls().head(1000)
    return sample.str.contains(",", literal=True).sum() > sample.str.contains(r"\.").sum()


def respell(cells: pl.Series, decimal_comma: bool) -> pl.Series:
    """Text with a plain minus sign, a decimal point and no thousands separators.

    ``decimal_comma`` settles a lone separator before three digits, as in 1,234.
    """
    cell = pl.col("cell")
    dots, commas = (
        rf"^[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})(?:(?:{group}\d{{3}})+(?:{point}\d+)?|{point}\d+{lone})$"
        for group, point, lone in (
            (r"\.", ",", "|" * decimal_comma),
            (",", r"\.", "|" * (not decimal_comma)),
        )
    )
    return (
        unpad(cells)
        .str.strip_prefix("'")
        .str.replace(r"^[\u2212\u2013]", "-")
        .to_frame("cell")
        .select(
            pl.when(cell.str.contains(dots))
            .then(cell.str.replace_all(".", "", literal=True))
            .when(cell.str.contains(commas))
            .then(cell.str.replace_all(",", "", literal=True))
            .when(cell.str.contains(_SPACED))
            .then(cell.str.replace_all(r"[^-\d.,]", ""))
            .otherwise(cell)
            .str.replace(",", ".", literal=True)
        )
        .to_series()
    )


def parse_metres(cells: pl.Series, decimal_comma: bool) -> pl.Series:
    """Null where no length is given, and NaN where it cannot be read."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64).fill_nan(None)
    text = respell(cells.cast(pl.String).str.replace(r" ?m$", ""), decimal_comma)
    is_absent = text.str.contains(r"(?i)^(nan|#?n/?a|null|none|\\N|-)$").fill_null(True)
    return text.cast(pl.Float64, strict=False).fill_null(float("nan")).set(is_absent, None)


def parse_degrees(cells: pl.Series, hemispheres: str) -> pl.Series:
    """Decimal degrees, or degrees, minutes and seconds. ``hemispheres`` is NS or EW."""
    if not cells.dtype.is_numeric():
        cells = cells.cast(pl.String)
    degrees = cells.cast(pl.Float64, strict=False)
    if degrees.null_count() == cells.null_count():
        return degrees
    odd = (degrees.is_null() & cells.is_not_null()).arg_true()
    text = respell(cells.gather(odd), decimal_comma=True)
    side = pl.coalesce("before", "after")
    whole, minutes, seconds = (
        pl.col(name).fill_null("0").cast(pl.Float64, strict=False)
        for name in ("degrees", "minutes", "seconds")
    )
    is_sound = pl.col("degrees").is_not_null() & (minutes < 60) & (seconds < 60)
    is_sound &= side.is_null() | (side.is_in(list(hemispheres)) & pl.col("sign").is_null())
    sign = pl.when(side.eq(hemispheres[1]) | pl.col("sign").eq("-")).then(-1).otherwise(1)
    parts = text.str.to_uppercase().str.extract_groups(_SEXAGESIMAL).struct.unnest()
    spelled = parts.select(pl.when(is_sound).then(sign * (whole + minutes / 60 + seconds / 3600)))
    return degrees.scatter(odd, text.cast(pl.Float64, strict=False).fill_null(spelled.to_series()))
