"""Whether data suits SLIM: entities within the top speed, and enough windows in common."""

import math

import numpy as np

from slim_stream.diagnostics import clock
from slim_stream.diagnostics.sample import Profile, Sample, profiles
from slim_stream.diagnostics.warnings import STRAYS, apart, bad_fix_notices
from slim_stream.messages import Notice
from slim_stream.settings import SIDES
from slim_stream.tables.arrays import Mask

_LEAST_FAST_MOVES = 5
_SPEED_HEADROOM = 1.2
_AIRLINER_KMH = 1300
_MOST_JUMPS = 0.25  # of all moves: more than this is how the entities travel

_ENOUGH_SHARED_WINDOWS = 20
_ENOUGH_OCCUPANCY = 0.25  # a history this full is not thin, only short
_ENOUGH_MEETINGS = 3  # an entity, at rare sites
_CHANCE_MEETINGS = 0.3  # a shared window


def misfits(samples: list[Sample], window_ms: int, max_speed_kmh: float) -> list[Notice]:
    left, right = sides = profiles(samples)
    # Bad fixes make jumps too, which no --max-speed should be raised to cover.
    notices = bad_fix_notices(samples, set_aside=False) or _outrun(sides, max_speed_kmh)
    if left and right and not apart(left, right) and is_thin(samples, window_ms):
        message = (
            "the data is too thin for slim: an entity's two histories share too few windows "
            "to tell it from others; use --method likelihood"
        )
        notices.insert(0, Notice(code="thin_data", message=message))
    return notices


def needed_speed_kmh(sides: list[Profile | None], max_speed_kmh: float) -> float | None:
    """A round speed that covers the entities, if they outrun this one."""
    fast = [
        side.speeds_kmh[at] for side in sides if side and (at := _fast(side, max_speed_kmh)).any()
    ]
    if not fast:
        return None
    needed = _SPEED_HEADROOM * max(float(np.quantile(speeds, 0.95)) for speeds in fast)
    unit = 10 ** math.floor(math.log10(needed) - 1)
    return float(math.ceil(needed / unit) * unit)


def is_thin(samples: list[Sample], window_ms: int) -> bool:
    """Whether a true pair would share few windows, by chance or by recording the same events."""
    left, right = profiles(samples)
    if not left or not right:
        return False
    span = max(left.mean_span_windows, right.mean_span_windows)
    shared_windows = left.mean_windows * right.mean_windows / span
    if shared_windows >= _ENOUGH_SHARED_WINDOWS:
        return False
    if all(s.mean_windows >= _ENOUGH_OCCUPANCY * s.mean_span_windows for s in (left, right)):
        return False
    visits, within_ms = [each.visits for each in samples], round(window_ms / 2)
    meetings = clock.count_meetings(visits, left.records + right.records, within_ms)
    needed = _ENOUGH_MEETINGS + _CHANCE_MEETINGS * shared_windows
    return meetings < needed * min(left.entities, right.entities)


def _fast(side: Profile, max_speed_kmh: float) -> Mask:
    """Which moves outrun the speed; none if they are so few, or so wild, as to be bad fixes."""
    fast = side.speeds_kmh > max_speed_kmh
    jumps = np.count_nonzero(side.speeds_kmh[fast] > _AIRLINER_KMH)
    are_jumps = 2 * jumps > fast.sum() and jumps < _MOST_JUMPS * len(fast)
    return fast & (not are_jumps and fast.sum() >= max(_LEAST_FAST_MOVES, STRAYS * len(fast)))


def _outrun(sides: list[Profile | None], max_speed_kmh: float) -> list[Notice]:
    needed_kmh = needed_speed_kmh(sides, max_speed_kmh)
    if needed_kmh is None:
        return []
    shares = " and ".join(
        f"{fast.mean():.0%} of the {name} side's"
        for name, side in zip(SIDES, sides, strict=True)
        if side and (fast := _fast(side, max_speed_kmh)).any()
    )
    message = (
        f"entities outrun --max-speed {max_speed_kmh:g} km/h in {shares} moves, "
        f"so true pairs are penalised as alibis; pass --max-speed {needed_kmh:g}"
    )
    return [Notice(code="max_speed", message=message)]
