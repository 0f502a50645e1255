"""How finely each side tells the time, and so the clock on which the two are compared."""

import numpy as np

from slim_stream.geo.records import (
    Records,
    split_sides,
)
from slim_stream.methods.likelihood.fixes import (
    Clock,
)
from slim_stream.methods.likelihood.sample import run_gaps_ms

_HOUR_MS, _DAY_MS = 3_600_000, 86_400_000
_TICKS_MS = (_DAY_MS, 6 * _HOUR_MS, _HOUR_MS, 1_800_000, 900_000, 600_000, 300_000, 60_000)
_ON_TICK, _LEAST_TIES = 0.9, 0.01


def find_clock(runs: Records, offset_ms: int) -> Clock:
    """Shifts that add ``offset_ms`` to the right side and start the coarser side's ticks at 0."""
    tick_ms, phase_ms = max(_tick(rows) for rows in split_sides(runs))
    # A date lags its day's events by some hours, which is no offset: only whole ticks count.
    return Clock(-phase_ms, int(offset_ms / tick_ms) * tick_ms - phase_ms, tick_ms)


def _tick(runs: Records) -> tuple[int, int]:
    """The longest tick that nearly all times fall on, and its phase: local midnight, for dates.

    A device that reports every ten minutes has exact times. Times that were cut short show it by
    putting one entity in two places at once.
    """
    gaps_ms = run_gaps_ms(runs)
    if not len(gaps_ms):
        return 1, 0
    for tick_ms in _TICKS_MS if np.mean(gaps_ms == 0) >= _LEAST_TIES else (_DAY_MS,):
        phases_ms, counts = np.unique(runs.time % tick_ms, return_counts=True)
        if tick_ms == _DAY_MS:  # daylight saving moves midnight by an hour
            an_hour_on = (np.roll(phases_ms, -1) - phases_ms) % _DAY_MS == _HOUR_MS
            counts = counts + np.roll(counts, -1) * an_hour_on
        if counts.max() >= _ON_TICK * len(runs):
            return tick_ms, int(phases_ms[counts.argmax()])
    return 1, 0
