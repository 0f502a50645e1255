"""Every scenario. A description is a row's label in docs/accuracy.md."""

from dataclasses import replace
from functools import partial

from benchmarks.scenarios import faults
from benchmarks.scenarios.identities import Expiring, Rotating
from benchmarks.scenarios.recipes import Accounts, Derived, Scenario, Service, Stored
from benchmarks.scenarios.splitting import DAY, HOUR, Split

_cabs = partial(Split, "cabspotting", 265)
_CABS_10000, _CABS_2000, _CABS_400 = (_cabs(share, share) for share in (0.5, 0.1, 0.02))
_FOURSQUARE = Split("foursquare", 2600, 0.5, 0.5)
_GOWALLA = Split("gowalla", 1450, 0.5, 0.5)
_MONDAY_9AM = 54  # in San Francisco, as hours from Cabspotting's first record


def _first_days(days: int, split: Split) -> Split:
    return replace(split, hours=(0, 24 * days))


_TWO_SOURCES = [
    Stored("timetable", "Austin bus trips: live positions against the timetable"),
    Stored("icebergs", "Antarctic icebergs: an ice centre's reports against satellites"),
    Accounts(
        "cross-service",
        "Foursquare against Twitter, with clocks 15 hours apart",
        "cross-foursquare",
        "cross-twitter",
    ),
]

_FAULTS = [
    Derived(
        "two-sensors",
        "Cabs tracked each second for 15 minutes, with drifting errors of 2 m and 20 m",
        _cabs(1, 1, independent=True, hours=(_MONDAY_9AM, _MONDAY_9AM + 2.25), stay_s=900),
        left=Service(faults.Tracker(2)),
        right=Service(faults.Tracker(20)),
    ),
    Derived(
        "bursts-1000",
        "Cabs heard in half-hour sessions, 10% of the time on each side",
        _CABS_10000,
        left=Service(faults.Bursts(0.1)),
        right=Service(faults.Bursts(0.1)),
    ),
    Derived(
        "bursts-300",
        "Cabs heard in half-hour sessions, 3% of the time on each side",
        _CABS_10000,
        left=Service(faults.Bursts(0.03)),
        right=Service(faults.Bursts(0.03)),
    ),
    Derived(
        "fallback",
        "Cabs, 400 records each; 10% of the right side is at one distant default place",
        _CABS_400,
        right=Service(faults.DefaultPlace(0.1, lat=39.83, lon=-98.58)),
    ),
    Derived(
        "glitches",
        "Cabs, 400 records each; 5% of left and 10% of right fixes are misplaced",
        _CABS_400,
        left=Service(faults.Glitches(0.05)),
        right=Service(faults.Glitches(0.1)),
    ),
    Derived(
        "masts",
        "Cabs, 2,000 fixes each against 100 records that give one of 300 phone masts",
        _cabs(0.1, 0.005),
        right=Service(faults.Masts(300)),
    ),
    Derived(
        "late-2h",
        "Cabs, 400 records each; the right side's times are two hours late",
        _CABS_400,
        right=Service(faults.WrongClock(2 * HOUR)),
    ),
    Derived(
        "cab-noisy",
        "Cabs, 2,000 records each against 200 with 300 m of error",
        _cabs(0.1, 0.01),
        right=Service(faults.Noise(300)),
    ),
]

_SPLITS = [
    Derived(
        "cab-paper",
        "Cabs in the paper's setting: 10,000 records each, drawn independently",
        replace(_CABS_10000, independent=True),
    ),
    Derived("cab-2000", "Cabs, 2,000 records each", _CABS_2000),
    Derived("cab-400", "Cabs, 400 records each", _CABS_400),
    Derived("cab-100", "Cabs, 100 records each", _cabs(0.005, 0.005)),
    Derived(
        "cab-week-660",
        "Cabs for a week, 660 records each, drawn independently",
        _first_days(7, _cabs(0.106, 0.104, independent=True)),
    ),
    Derived(
        "cab-week-20",
        "Cabs for a week, 660 records each against 20, drawn independently",
        _first_days(7, _cabs(0.106, 0.0032, independent=True)),
    ),
    Derived(
        "first-4h",
        "Four hours of cab-2000, as a new service would have",
        replace(_CABS_2000, hours=(_MONDAY_9AM, _MONDAY_9AM + 4)),
    ),
    Derived("cab-all", "Cabs, 2,000 records each, all in common", replace(_CABS_2000, common=1)),
    Derived("few-common", "Cabs, 400 records each, 2% in common", replace(_CABS_400, common=0.02)),
    Derived("tdrive-700", "Beijing taxis, 700 records each", Split("tdrive", 370, 0.5, 0.5)),
    Derived("tdrive-70", "Beijing taxis, 70 records each", Split("tdrive", 370, 0.05, 0.05)),
    Derived(
        "foursquare-paper",
        "Foursquare, half of a person's check-ins, drawn independently",
        replace(_FOURSQUARE, independent=True),
    ),
    Derived("foursquare", "Foursquare, half of a person's check-ins", _FOURSQUARE),
    Derived(
        "gowalla-paper",
        "Gowalla, half of a person's check-ins, drawn independently",
        replace(_GOWALLA, independent=True),
    ),
    Derived("gowalla", "Gowalla, half of a person's check-ins", _GOWALLA),
    Derived("cab-none", "Cabs, 2,000 records each, none in common", replace(_CABS_2000, common=0)),
    Derived(
        "foursquare-none",
        "Foursquare, 1,900 people a side, none in common",
        replace(_FOURSQUARE, movers=1900, common=0),
    ),
    Derived(
        "gowalla-none",
        "Gowalla, 1,100 people a side, none in common",
        replace(_GOWALLA, movers=1100, common=0),
    ),
]

_CHANGING_IDS = [
    Stored("bus-duties", "Austin buses against the timetabled trips that they ran", timed=True),
    Derived(
        "daily-ids",
        "Cabs whose right id lasts a day",
        _CABS_2000,
        right=Service(ids=Expiring(DAY)),
        timed=True,
    ),
    Derived(
        "trip-ids",
        "Two days of cabs whose right id lasts an hour",
        _first_days(2, _CABS_10000),
        right=Service(ids=Expiring(HOUR)),
        timed=True,
    ),
    Derived(
        "both-change",
        "Ten days of cabs whose left id lasts three days, and right id one",
        _first_days(10, _CABS_2000),
        left=Service(ids=Expiring(3 * DAY)),
        right=Service(ids=Expiring(DAY)),
        timed=True,
    ),
    Derived(
        "drivers",
        "Twelve days of cabs against drivers, who change cab every second day",
        _first_days(12, _CABS_2000),
        right=Service(ids=Rotating(2 * DAY)),
        timed=True,
    ),
    Derived("timed-steady", "Cabs, 400 records each, whose ids last", _CABS_400, timed=True),
    Derived(
        "timed-none",
        "Ten days of cabs whose right id lasts a day, none in common",
        _first_days(10, replace(_CABS_2000, movers=250, common=0)),
        right=Service(ids=Expiring(DAY)),
        timed=True,
    ),
]

SCENARIOS: dict[str, Scenario] = {
    scenario.name: scenario for scenario in [*_TWO_SOURCES, *_FAULTS, *_SPLITS, *_CHANGING_IDS]
}
