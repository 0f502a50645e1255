"""Small worlds with known answers: how individuals move, and what each side sees of them."""

import numpy as np

from slim_stream.batch.linkage import link_records
from slim_stream.geo.places import pack_places
from slim_stream.geo.records import Records, entity_keys
from slim_stream.settings import LinkageSettings

HOUR_S, DAY_S, START_S = 3600, 86_400, 1_700_006_400
KM_A_DEGREE = 111.2


def travel(rng, records, days, speed_kmh, area_km):
    """Times and positions (km, as complex numbers) along legs between random waypoints."""
    legs = int(days * 24 * speed_kmh / area_km * 3) + 9
    stops = area_km * (rng.random(legs) + 1j * rng.random(legs))
    arrivals_s = np.append(0, np.abs(np.diff(stops)).cumsum()) / speed_kmh * HOUR_S
    times_s = np.sort(rng.integers(0, days * DAY_S, records))
    return times_s, np.interp(times_s, arrivals_s, stops)


def drive(rng, records=300):
    return travel(rng, records, days=2, speed_kmh=20, area_km=15)


def check_in(rng, records=50):
    """Visits to a few of a town's venues, on any days of a year."""
    venues = 20 * np.random.default_rng(0).random((2000, 2)) @ [1, 1j]
    haunts = rng.choice(venues, 6)
    return np.sort(rng.integers(0, 365 * DAY_S, records)), rng.choice(haunts, records)


def rows(side, number, times_s, places_km, accuracy_m=None):
    places = pack_places(
        places_km.imag / KM_A_DEGREE,
        places_km.real / KM_A_DEGREE,
        None if accuracy_m is None else np.zeros(len(times_s)) + accuracy_m,
    )
    key = entity_keys(side, [str(number)])[0]
    times_ms = np.rint((START_S + times_s) * 1000).astype(np.int64)
    return Records(entity=key, time=times_ms, place=places)


def world(life, entities=30, common=15, shared=False, right=lambda rng, *seen: seen):
    """Both sides' rows. Individual i is "i" on each side that sees it; ``right`` distorts."""
    rng, parts = np.random.default_rng(1), []
    for number in range(2 * entities - common):
        times_s, places_km = life(rng)
        on_left = rng.random(len(times_s)) < 0.5
        on_right = rng.random(len(times_s)) < 0.5 if shared else ~on_left
        if number < entities:
            parts.append(rows(0, number, times_s[on_left], places_km[on_left]))
        if number >= entities - common:
            parts.append(rows(1, number, *right(rng, times_s[on_right], places_km[on_right])))
    return parts


def link(parts, **settings):
    names = [str(number) for number in range(1000)]
    ids = {
        key: str(n) for side in (0, 1) for n, key in enumerate(entity_keys(side, names).tolist())
    }
    records = Records.stack(parts)
    return link_records(records, ids, LinkageSettings(**{"method": "likelihood"} | settings))


def right_and_wrong(linkage):
    links = linkage.columns()
    right = sum(a == b for a, b in zip(links["left"], links["right"], strict=True))
    return right, len(links["left"]) - right


def wandering_error(rng, count, size_km, memory):
    """Each error keeps most of the one before, over about ``memory`` fixes."""
    noise = rng.normal(0, size_km, (count + memory, 2)) @ [1, 1j]
    return np.convolve(noise, np.ones(memory) / np.sqrt(memory), "valid")[:count]


def sensors(seconds, every_s, disagree, entities=30, common=15, area_km=6):
    """Both sides follow whole trips, which start at any time of two hours."""
    rng, parts = np.random.default_rng(2), []
    for number in range(2 * entities - common):
        legs = travel(rng, 20_000, days=1, speed_kmh=25, area_km=area_km)
        start_s = rng.integers(HOUR_S, 3 * HOUR_S)
        times_s = start_s + np.arange(0, seconds, every_s)
        if number < entities:
            parts.append(rows(0, number, times_s, np.interp(times_s, *legs)))
        if number >= entities - common:
            times_s = times_s + every_s / 2
            parts.append(rows(1, number, *disagree(rng, times_s, np.interp(times_s, *legs))))
    return parts


def drifting(rng, times_s, places_km):
    return times_s, places_km + wandering_error(rng, len(times_s), 0.02, memory=60)


def at_a_default_place(rng, times_s, places_km):
    return times_s, np.where(rng.random(len(times_s)) < 0.2, 900 + 700j, places_km)
