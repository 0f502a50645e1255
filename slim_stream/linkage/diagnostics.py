"""Where the data contradicts the settings. Each shard calls ``survey``, and one ``diagnose``."""

import math

import numpy as np

from slim_stream.linkage import clock
from slim_stream.linkage.records import Arrays, Floats, Ints, Mask, unpack_places
from slim_stream.linkage.survey import Profile, profiles, survey
from slim_stream.messages import Notice
from slim_stream.settings import SIDES, LinkageSettings, format_duration

__all__ = ["corrected_offset_s", "diagnose", "is_thin", "needed_speed_kmh", "survey"]

_STRAYS = 0.01  # the share of records that may be anywhere, at any time or speed
_LEAST_FAST_MOVES = 5
_SPEED_HEADROOM = 1.2
_AIRLINER_KMH = 1300
_MOST_JUMPS = 0.25  # of all moves: more than this is how the entities travel

_SQUARE_DEGREES = 0.25
_SQUARES_ROUND = round(360 / _SQUARE_DEGREES)
_SWAP_GAIN = 5

_ENOUGH_SHARED_WINDOWS = 20
_ENOUGH_OCCUPANCY = 0.25  # a history this full is not thin, only short
_ENOUGH_MEETINGS = 3  # an entity, at rare sites
_CHANCE_MEETINGS = 0.3  # a shared window


def diagnose(parts: list[Arrays], settings: LinkageSettings) -> list[Notice]:
    left, right = sides = profiles(parts)
    notices: list[Notice | None] = []
    if left and right:
        apart = [_apart_in_space(left, right), _apart_in_time(left, right)]
        notices += [*apart, _clock_offset(parts, settings)]
        if settings.method == "slim" and not any(apart) and is_thin(parts, settings):
            message = (
                "the data is too thin for slim: an entity's two histories share too few windows "
                "to tell it from others; use --method likelihood"
            )
            notices.append(Notice(code="thin_data", message=message))
    if settings.method == "slim":
        notices.append(_outrun(sides, settings.max_speed))
    return [notice for notice in notices if notice]


def corrected_offset_s(parts: list[Arrays], settings: LinkageSettings) -> float | None:
    """The right offset that would align the clocks, if the one in force does not."""
    offset_ms = clock.find_offset(parts)
    return None if offset_ms is None else settings.right_offset + offset_ms / 1000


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


def is_thin(parts: list[Arrays], settings: LinkageSettings) -> bool:
    """Whether a true pair would share few windows, by chance or by recording the same events."""
    left, right = profiles(parts)
    if not left or not right:
        return False
    span = max(left.mean_span_windows, right.mean_span_windows)
    shared_windows = left.mean_windows * right.mean_windows / span
    if shared_windows >= _ENOUGH_SHARED_WINDOWS:
        return False
    if all(s.mean_windows >= _ENOUGH_OCCUPANCY * s.mean_span_windows for s in (left, right)):
        return False
    within_ms = round(settings.window * 500)
    meetings = clock.count_meetings(parts, left.records + right.records, within_ms)
    needed = _ENOUGH_MEETINGS + _CHANCE_MEETINGS * shared_windows
    return meetings < needed * min(left.entities, right.entities)


def _fast(side: Profile, max_speed_kmh: float) -> Mask:
    """Which moves outrun the speed; none if they are so few, or so wild, as to be bad fixes."""
    fast = side.speeds_kmh > max_speed_kmh
    jumps = np.count_nonzero(side.speeds_kmh[fast] > _AIRLINER_KMH)
    are_jumps = 2 * jumps > fast.sum() and jumps < _MOST_JUMPS * len(fast)
    return fast & (not are_jumps and fast.sum() >= max(_LEAST_FAST_MOVES, _STRAYS * len(fast)))


def _outrun(sides: list[Profile | None], max_speed_kmh: float) -> Notice | None:
    needed_kmh = needed_speed_kmh(sides, max_speed_kmh)
    if needed_kmh is None:
        return None
    shares = " and ".join(
        f"{fast.mean():.0%} of the {name} side's"
        for name, side in zip(SIDES, sides, strict=True)
        if side and (fast := _fast(side, max_speed_kmh)).any()
    )
    message = (
        f"entities outrun --max-speed {max_speed_kmh:g} km/h in {shares} moves, "
        f"so true pairs are penalised as alibis; pass --max-speed {needed_kmh:g}"
    )
    return Notice(code="max_speed", message=message)


def _clock_offset(parts: list[Arrays], settings: LinkageSettings) -> Notice | None:
    corrected_s = corrected_offset_s(parts, settings)
    if corrected_s is None:
        return None
    error_s = corrected_s - settings.right_offset
    message = (
        f"the right side's clock is {format_duration(abs(error_s))} "
        f"{'behind' if error_s > 0 else 'ahead of'} the left's; "
        f"correct this offset with --right-offset {format_duration(corrected_s)}"
    )
    return Notice(code="clock_offset", message=message)


def _apart_in_time(left: Profile, right: Profile) -> Notice | None:
    (left_start, left_end), (right_start, right_end) = (
        np.quantile(side.times_ms, [_STRAYS, 1 - _STRAYS], method="nearest")
        for side in (left, right)
    )
    gap_s = max(right_start - left_end, left_start - right_end) / 1000
    if gap_s <= clock.MIN_OFFSET_MS / 1000:
        return None
    early, late = SIDES if right_start > left_end else SIDES[::-1]
    gap = f"{gap_s / 86_400:,.0f} days" if gap_s > 2 * 86_400 else f"{gap_s / 3600:.1f} hours"
    message = (
        f"the sides do not overlap in time: the {late} starts about {gap} after the {early} ends; "
        "check each side's period, time zone and time format, or pass --right-offset"
    )
    return Notice(code="no_time_overlap", message=message)


def _apart_in_space(left: Profile, right: Profile) -> Notice | None:
    ours = _squares(*unpack_places(left.places))
    lat, lon = unpack_places(right.places)
    overlap, swapped = _overlap(ours, _squares(lat, lon)), _overlap(ours, _squares(lon, lat))
    if swapped > max(0.5, _SWAP_GAIN * overlap):
        message = (
            "latitude and longitude look swapped on one side: the sides overlap in space only once "
            "they are exchanged; name them with --left-columns or --right-columns "
            "(in a service, --left-fields or --right-fields)"
        )
        return Notice(code="swapped_coordinates", message=message)
    if overlap > _STRAYS:
        return None
    message = (
        "the sides do not overlap in space: hardly a record is within 25 km of the other side's; "
        "check that both cover one region, in degrees of latitude and longitude"
    )
    return Notice(code="no_space_overlap", message=message)


def _squares(lat: Floats, lon: Floats) -> Ints:
    row, column = (np.floor(degrees / _SQUARE_DEGREES).astype(np.int64) for degrees in (lat, lon))
    return row * _SQUARES_ROUND + column % _SQUARES_ROUND


def _overlap(ours: Ints, theirs: Ints) -> float:
    """The share of one side's places in or beside a square of the other's, whichever is more."""
    steps = np.add.outer(np.array([-1, 0, 1]) * _SQUARES_ROUND, [-1, 0, 1]).ravel()
    return max(
        float(np.isin(some, np.add.outer(np.unique(others), steps)).mean())
        for some, others in ((ours, theirs), (theirs, ours))
    )
