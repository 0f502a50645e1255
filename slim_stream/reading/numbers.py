"""Numbers as people and spreadsheets spell them. What cannot be read becomes null."""

import polars as pl

from slim_stream.reading.table import PADDING

_SEXAGESIMAL = (
    r"^(?<before>[NSEW])? ?(?<sign>[-+])?(?<degrees>[\d.]+) ?[°O]? ?"  # º normalises to o
    r"(?:(?<minutes>[\d.]+) ?['\u2032] ?(?:(?<seconds>[\d.]+) ?(?:\"|['\u2032]{2}) ?)?)?"
    r"(?<after>[NSEW])?$"
)


def uses_decimal_comma(cells: pl.Series) -> bool:
    if cells.dtype != pl.String:
        return False
    sample = cells.drop_nulls().head(1000)
    return sample.str.contains(",", literal=True).sum() > sample.str.contains(r"\.").sum()


def respell(cells: pl.Series, decimal_comma: bool) -> pl.Series:
    """Text with a plain minus sign, a decimal point and no thousands separators.

    ``decimal_comma`` settles a lone separator before three digits, as in 1,234.
    """
    text = _with_plain_signs(cells)
    for separator, point, is_usual in (
        (r"\.", ",", decimal_comma),
        (",", r"\.", not decimal_comma),
        (r"[ '\u2019]", "[.,]", True),
    ):
        group, fraction = rf"{separator}\d{{3}}", rf"{point}\d+"
        rest = f"({group})*({fraction})?" if is_usual else f"(({group})+({fraction})?|{fraction})"
        is_grouped = text.str.contains(rf"^[-+]?[1-9]\d{{0,2}}{group}{rest}$").fill_null(False)
        if is_grouped.any():
            text = text.str.replace_all(separator, "").zip_with(is_grouped, text)
    return text.str.replace(",", ".", literal=True)


def parse_metres(cells: pl.Series, decimal_comma: bool) -> pl.Series:
    """Null where no length is given, and NaN where it cannot be read."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64).fill_nan(None)
    cells = cells.cast(pl.String)
    distinct = cells.drop_nulls().unique()
    text = respell(distinct.str.replace(r"\s?m$", ""), decimal_comma)
    is_absent = text.str.contains(r"(?i)^(nan|#?n/?a|null|none|\\N|-)$").fill_null(True)
    metres = text.cast(pl.Float64, strict=False).fill_null(float("nan")).set(is_absent, None)
    return cells.replace_strict(distinct, metres, default=None, return_dtype=pl.Float64)


def parse_degrees(cells: pl.Series, hemispheres: str) -> pl.Series:
    """Decimal degrees, or degrees, minutes and seconds. ``hemispheres`` is NS or EW."""
    if not cells.dtype.is_numeric():
        cells = cells.cast(pl.String)
    degrees = cells.cast(pl.Float64, strict=False)
    if degrees.null_count() > cells.null_count():
        cells = cells.str.replace(",", ".", literal=True)
        degrees = cells.cast(pl.Float64, strict=False)
    if degrees.null_count() == cells.null_count():
        return degrees
    odd = (degrees.is_null() & cells.is_not_null()).arg_true()
    text = _with_plain_signs(cells.gather(odd))
    spelled = text.cast(pl.Float64, strict=False).fill_null(_sexagesimal(text, hemispheres))
    return degrees.scatter(odd, spelled)


def _with_plain_signs(cells: pl.Series) -> pl.Series:
    """ASCII digits and spaces, and a leading hyphen for each way to write a negative."""
    return (
        cells.str.strip_chars(PADDING)
        .str.normalize("NFKC")
        .str.strip_prefix("'")
        .str.replace(r"^[\u2212\u2013]", "-")
        .str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", "-${1}${2}")
    )


def _sexagesimal(text: pl.Series, hemispheres: str) -> pl.Series:
    side = pl.coalesce("before", "after")
    whole, minutes, seconds = (
        pl.col(name).fill_null("0").cast(pl.Float64, strict=False)
        for name in ("degrees", "minutes", "seconds")
    )
    is_sound = pl.col("degrees").is_not_null() & (minutes < 60) & (seconds < 60)
    is_sound &= side.is_null() | (side.is_in(list(hemispheres)) & pl.col("sign").is_null())
    sign = pl.when(side.eq(hemispheres[1]) | pl.col("sign").eq("-")).then(-1).otherwise(1)
    parts = text.str.to_uppercase().str.extract_groups(_SEXAGESIMAL).struct.unnest()
    degrees = sign * (whole + minutes / 60 + seconds / 3600)
    return parts.select(pl.when(is_sound).then(degrees)).to_series()
