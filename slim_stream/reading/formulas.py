"""Keep ids that a spreadsheet would run as formulas as text, reversibly.

A leading apostrophe does it. An id that already has apostrophes before such a character gets
one more, so exactly one can always be taken off again.
"""

import polars as pl

_FORMULA = r"('*[=+\-@\t\r\n])"


def escape_formulas(ids: pl.Expr) -> pl.Expr:
    return ids.str.replace(f"^{_FORMULA}", "'${1}")


def unescape_formulas(ids: pl.Expr) -> pl.Expr:
    return ids.str.replace(f"^'{_FORMULA}", "${1}")
