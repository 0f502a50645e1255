"""The changes to SLIM's scales that ``tune`` tries, one kind after another."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from slim_stream.diagnostics.sample import Profile
from slim_stream.settings import LinkageSettings

Changes = list[dict[str, Any]]

_WINDOWS_S = (10, 60, 300, 900, 3600, 6 * 3600, 86_400)
_LEVEL_0_KM = 9200  # a cell's width, which halves with each level
_CELLS_A_RUNAWAY = 14  # as in the paper's settings
_WINDOWS_A_QUERY = _QUERIES_A_HORIZON = 48
_AFFORDABLE_RECORDS = 2e8  # to be walked if every pair is scored


def searches(
    sides: list[Profile], profiled_window_s: float
) -> list[Callable[[LinkageSettings], Changes]]:
    """Each gives the changes to try on the best settings so far."""

    def windows(settings: LinkageSettings) -> Changes:
        span_s = min(side.mean_span_windows for side in sides) * profiled_window_s
        gap_s = min(span_s * side.entities / side.records for side in sides)
        fitting = [each for each in _WINDOWS_S if gap_s / 30 <= each <= max(10, span_s / 3)]
        return [_scaled(each, settings.max_speed) for each in fitting]

    def speeds(settings: LinkageSettings) -> Changes:
        seen = np.concatenate([side.speeds_kmh for side in sides])
        top_kmh = float(f"{1.5 * np.quantile(seen, 0.99):.2g}") if len(seen) else 0
        if not 0 < top_kmh < settings.max_speed / 2:
            return []
        return [{"max_speed": top_kmh} | _scaled(settings.window, top_kmh)]

    def levels(settings: LinkageSettings) -> Changes:
        return [{"level": _level(settings.level + by)} for by in (-2, 2)]

    def candidates(settings: LinkageSettings) -> Changes:
        left, right = sides
        walked = left.records * right.entities + right.records * left.entities
        changes: Changes = [{"signature_level": _level(settings.level + by)} for by in (0, 2)]
        return changes + [{"candidates": "all"}] * (walked <= _AFFORDABLE_RECORDS)

    return [windows, speeds, candidates, levels]


def _scaled(window_s: float, speed_kmh: float) -> dict[str, Any]:
    """The paper's proportions, at another window."""
    cell_km = speed_kmh * window_s / 3600 / _CELLS_A_RUNAWAY
    level, step_s = _level(math.log2(_LEVEL_0_KM / cell_km)), window_s * _WINDOWS_A_QUERY
    return {
        "window": float(window_s),
        "level": level,
        "signature_level": _level(level + 4),
        "signature_step": float(step_s),
        "signature_horizon": float(step_s * _QUERIES_A_HORIZON),
    }


def _level(wanted: float) -> int:
    return min(24, max(1, round(wanted)))
