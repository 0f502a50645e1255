"""Vehicles that work shifts in one metropolitan area, each side sampling them at its own times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from slim_stream.simulation.sightings import Points, Sightings, displace, scatter

DEFAULT_DAYS = 2.0
ID_PREFIXES = ("cab-", "app-")

_CENTRE = 2.35 + 48.86j
_RADIUS_KM = 22.0
_AIRPORT_KM, _DEPOT_KM = 14 + 15j, -4 - 6j
_DISTRICTS = 14
_REPORT_INTERVAL_S = 180  # the mean, unless a number of records is asked for
_RESTING_REPORT_RATE = 0.1
_GPS_ERROR_KM = (0.008, 0.02)
_TRIPS_PER_SHIFT = 28
_WARM_UP_S = 3 * 3600


@dataclass(frozen=True)
class _Route:
    """Straight legs between waypoints. ``reporting_s`` is a clock that runs slowly off duty."""

    time_s: NDArray[np.float64]
    reporting_s: NDArray[np.float64]
    offset_km: Points


def observe(
    rng: np.random.Generator,
    is_seen: NDArray[np.bool_],
    records: int | None,
    start_s: int,
    span_s: int,
) -> list[Sightings]:
    """Each side's sightings of the vehicles marked in its row of ``is_seen``."""
    mean_records = records or max(span_s / _REPORT_INTERVAL_S, 1)
    districts = np.append(0, _within_area(7 * scatter(rng, _DISTRICTS - 1)))
    seen: list[list[tuple[np.ndarray, ...]]] = [[], []]
    for vehicle in range(is_seen.shape[1]):
        route = _route(rng, districts, span_s)
        for side in np.flatnonzero(is_seen[:, vehicle]):
            count = max(round(mean_records * rng.uniform(0.7, 1.3)), 1)
            time_s = _report_times(rng, route, count, span_s)
            offset_km = np.interp(time_s, route.time_s, route.offset_km)
            offset_km = offset_km + _GPS_ERROR_KM[side] * scatter(rng, len(time_s))
            seen[side].append(
                (np.full(len(time_s), vehicle), start_s + time_s, displace(_CENTRE, offset_km))
            )
    return [Sightings(*map(np.concatenate, zip(*side, strict=True))) for side in seen]


def _route(rng: np.random.Generator, districts: Points, span_s: int) -> _Route:
    """Trips of two legs along a street grid, each followed by a wait."""
    trips = (span_s + _WARM_UP_S) // 600 + 2
    stops, wait_s, is_rest = _stops(rng, districts, trips + 1)
    origin, destination = stops[:-1], stops[1:]
    grid = np.exp(1j * rng.choice([0.0, 0.5, 1.0], trips))
    corner = origin + ((destination - origin) / grid).real * grid
    legs_km = np.abs([corner - origin, destination - corner])
    # Longer trips use faster roads.
    speed_kmh = np.clip((16 + 1.6 * legs_km.sum(0)) * rng.lognormal(0, 0.25, (2, trips)), 8, 95)

    duration_s = np.vstack([legs_km / speed_kmh * 3600, wait_s[1:]]).T
    rate = np.ones_like(duration_s)
    *_, while_waiting = rate.T
    while_waiting[is_rest[1:]] = _RESTING_REPORT_RATE
    return _Route(
        time_s=np.append(0, duration_s.cumsum()) - rng.uniform(0, _WARM_UP_S),
        reporting_s=np.append(0, (duration_s * rate).cumsum()),
        offset_km=np.append(stops[0], np.stack([corner, destination, destination], axis=1)),
    )


def _stops(
    rng: np.random.Generator, districts: Points, count: int
) -> tuple[Points, NDArray[np.float64], NDArray[np.bool_]]:
    """Where a vehicle stops, for how long, and whether the stop ends a shift."""
    demand = 1 / np.arange(1, len(districts) + 1) ** 1.2
    taste = rng.dirichlet(20 * demand / demand.sum())
    # Half of all fares stay in the district where the last one ended.
    district = rng.choice(districts, count, p=taste)[np.cumsum(rng.random(count) < 0.5) % count]
    stops = _within_area(district + 1.8 * scatter(rng, count))
    wait_s = 60 + rng.exponential(360, count)

    at_airport = rng.random(count) < 0.07
    stops[at_airport] = _AIRPORT_KM + 0.15 * scatter(rng, at_airport.sum())
    wait_s[at_airport] += rng.uniform(600, 3000, at_airport.sum())

    first_rest = rng.integers(_TRIPS_PER_SHIFT // 2, _TRIPS_PER_SHIFT * 3 // 2)
    is_rest = np.zeros(count, np.bool_)
    is_rest[first_rest::_TRIPS_PER_SHIFT] = True
    base = _DEPOT_KM if rng.random() < 0.6 else _within_area(9 * scatter(rng, 1))
    stops[is_rest] = base + 0.04 * scatter(rng, is_rest.sum())
    wait_s[is_rest] = rng.uniform(4, 11, is_rest.sum()) * 3600
    return stops, wait_s, is_rest


def _within_area(offset_km: Points) -> Points:
    return offset_km / np.maximum(np.abs(offset_km) / _RADIUS_KM, 1)


def _report_times(
    rng: np.random.Generator, route: _Route, count: int, span_s: int
) -> NDArray[np.int64]:
    """Distinct seconds at uneven gaps, with an outage now and then."""
    gaps = rng.gamma(4, size=count + 1) * np.where(rng.random(count + 1) < 0.01, 15, 1)
    first, last = np.interp([0, span_s], route.time_s, route.reporting_s)
    reporting_s = first + (last - first) * gaps.cumsum()[:-1] / gaps.sum()
    return np.unique(np.interp(reporting_s, route.reporting_s, route.time_s).astype(np.int64))
