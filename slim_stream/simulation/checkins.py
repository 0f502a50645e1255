"""People who check in now and then on two services, in cities round the world."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from slim_stream.simulation.sightings import Points, Sightings, displace, scatter

DEFAULT_DAYS = 26.0
ID_PREFIXES = ("user-", "acct-")

_Ints = NDArray[np.int64]

_DEFAULT_RECORDS = 12
_LEFT, _RIGHT = 1, 2  # a bit for each service that sees a visit
_HABITS = 8
_STAY_S = 2700  # visits closer in time than this are to one place
_FLIGHT_S = 20 * 3600
_POSITION_ERROR_KM = (0.01, 0.035)
# Check-ins in each local hour, from midnight.
_RHYTHM = np.array(
    [3, 2, 1, 0.5, 0.5, 1, 2, 4, 7, 7, 7, 8, 11, 11, 9, 8, 9, 10, 12, 13, 11, 9, 7, 5]
)
# Peopled land: south, north, west, east, and share of the cities.
_REGIONS = np.array(
    [
        (31, 43, -98, -81, 0.22),
        (35, 47, -121, -105, 0.08),
        (45, 52, 0, 28, 0.2),
        (37, 40.5, 28, 42, 0.08),
        (-25, -8, -57, -42, 0.12),
        (12, 28, 75, 80, 0.06),
        (24, 37, 104, 118, 0.1),
        (13, 20, 99, 106, 0.08),
        (-28, 5, 18, 32, 0.03),
        (-36, -26, 140, 150, 0.03),
    ]
)


@dataclass(frozen=True)
class _Cities:
    """City ``c`` owns ``venue_count[c]`` venues from ``first_venue[c]``, most popular first."""

    share: NDArray[np.float64]
    centre: Points
    radius_km: NDArray[np.float64]
    first_venue: _Ints
    venue_count: _Ints
    venues: Points

    def draw(self, rng: np.random.Generator, count: int) -> _Ints:
        return rng.choice(len(self.share), count, p=self.share)

    def draw_venues(self, rng: np.random.Generator, city: _Ints, skew: float) -> Points:
        """A venue in each given city. The top share x of venues gets x ** (1 / skew) of draws."""
        rank = (self.venue_count[city] * rng.random(city.shape) ** skew).astype(np.int64)
        return self.venues[self.first_venue[city] + rank]


def observe(
    rng: np.random.Generator,
    is_seen: NDArray[np.bool_],
    records: int | None,
    start_s: int,
    span_s: int,
) -> list[Sightings]:
    """Each side's sightings of the people marked in its row of ``is_seen``."""
    people = is_seen.shape[1]
    cities = _cities(rng, people)
    home_city = cities.draw(rng, people)
    person, services = _visits(rng, is_seen, records or _DEFAULT_RECORDS)
    local_start_s = (start_s + cities.centre.real[home_city] * 240) % 86_400
    time_s = _times(rng, local_start_s, person, span_s)

    # One sort of packed integers puts each person's visits in time order.
    packed = np.sort((person * span_s + time_s) << 2 | services)
    time_s, services = (packed >> 2) % span_s, packed & 3
    city, is_in_flight = _travel(rng, cities, home_city, person, time_s, span_s)
    position = _places(rng, cities, home_city, person, city)
    moves_on = (np.diff(time_s, prepend=0) >= _STAY_S) | (np.diff(person, prepend=-1) > 0)
    moves_on |= np.diff(city, prepend=-1) != 0
    position = position[np.flatnonzero(moves_on)[moves_on.cumsum() - 1]]

    sides = []
    for service, error_km in zip((_LEFT, _RIGHT), _POSITION_ERROR_KM, strict=True):
        seen = np.flatnonzero((services & service > 0) & ~is_in_flight)
        # The right service hears of a visit some minutes later, or earlier near the very end.
        delay_s = (20 + rng.exponential(240, len(seen))).astype(np.int64) * (service == _RIGHT)
        seen_s = time_s[seen] + np.where(time_s[seen] + delay_s < span_s, delay_s, -delay_s)
        where = displace(position[seen], error_km * scatter(rng, len(seen)))
        sides.append(Sightings(person[seen], start_s + seen_s % span_s, where))
    return sides


def _cities(rng: np.random.Generator, people: int) -> _Cities:
    """Zipf-sized cities. A larger population has both more of them and larger ones."""
    count = max(round(people**0.65 / 6), 1)
    share = 1 / (np.arange(count) + 3.0)
    share /= share.sum()
    *_, region_shares = _REGIONS.T
    south, north, west, east, _ = rng.choice(_REGIONS, count, p=region_shares).T
    centre = np.asarray(rng.uniform(west, east) + 1j * rng.uniform(south, north))
    radius_km = np.minimum(1.5 * (share * people) ** 0.2, 10)

    venue_count = (40 + 2 * share * people).astype(np.int64)
    first_venue = venue_count.cumsum() - venue_count
    city = np.repeat(np.arange(count), venue_count)
    # Venues line up in neighbourhoods, each round one of the city's leading venues.
    spread_km = radius_km[city] * rng.uniform(0.1, 1, len(city)) * scatter(rng, len(city))
    leader = first_venue[city] + rng.integers(venue_count[city] // 20)
    venues = displace(centre[city], spread_km[leader] + 0.3 * scatter(rng, len(city)))
    return _Cities(share, centre, radius_km, first_venue, venue_count, venues)


def _visits(
    rng: np.random.Generator, is_seen: NDArray[np.bool_], records: int
) -> tuple[_Ints, _Ints]:
    """Whose each visit is, in order of person, and which services see it."""
    people = is_seen.shape[1]
    least = max(min(records // 2, 6), 1)  # the paper's set holds nobody with under six records
    activity = rng.gamma(2, 1 / 2, people) * rng.gamma(4, 1 / 4, is_seen.shape)
    left, right = (least + rng.poisson((records - least) * activity)) * is_seen
    both = rng.binomial(np.minimum(left, right), rng.beta(2, 3, people))
    counts = np.stack([left - both, right - both, both], axis=1)
    services = np.tile([_LEFT, _RIGHT, _LEFT | _RIGHT], people)
    return np.repeat(np.arange(people), counts.sum(1)), np.repeat(services, counts.ravel())


def _times(
    rng: np.random.Generator, local_start_s: NDArray[np.float64], person: _Ints, span_s: int
) -> _Ints:
    """Seconds from the start, drawn by inverting the cumulative daily rhythm."""
    hour_s = np.arange(span_s // 3600 + 27) * 3600
    cumulative = np.append(0, np.resize(_RHYTHM, len(hour_s) - 1).cumsum())
    first, last = (np.interp(local_start_s + s, hour_s, cumulative) for s in (0, span_s - 1))
    local_s = np.interp(rng.uniform(first[person], last[person]), cumulative, hour_s)
    return (local_s - local_start_s[person]).astype(np.int64)


def _travel(
    rng: np.random.Generator,
    cities: _Cities,
    home_city: _Ints,
    person: _Ints,
    time_s: _Ints,
    span_s: int,
) -> tuple[_Ints, NDArray[np.bool_]]:
    """The city of each visit, and whether it falls in a flight. Some people take one trip."""
    people = len(home_city)
    leaves_s = rng.uniform(0, max(span_s, 200 * 86_400), people)
    away_s = rng.uniform(2, 6, people) * 86_400
    since_s = time_s - leaves_s[person]
    until_s = away_s[person] - since_s
    is_away = (since_s > 0) & (until_s > 0)
    city = np.where(is_away, cities.draw(rng, people)[person], home_city[person])
    return city, is_away & (np.minimum(since_s, until_s) < _FLIGHT_S)


def _places(
    rng: np.random.Generator, cities: _Cities, home_city: _Ints, person: _Ints, city: _Ints
) -> Points:
    """A visit is to the home, to one of a few habitual venues, or to any venue by popularity."""
    people = len(home_city)
    haunts = cities.draw_venues(rng, np.repeat(home_city[:, None], _HABITS, axis=1), skew=1.6)
    homes = displace(cities.centre[home_city], cities.radius_km[home_city] * scatter(rng, people))
    haunts[np.arange(people), rng.integers(_HABITS, size=people)] = homes
    position = haunts[person, (_HABITS * rng.random(len(person)) ** 2).astype(np.int64)]
    explores = rng.random(len(person)) < rng.beta(3, 3, people)[person]
    explores |= city != home_city[person]
    position[explores] = cities.draw_venues(rng, city[explores], skew=2.2)
    return position
