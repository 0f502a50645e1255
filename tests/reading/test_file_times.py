from datetime import datetime

import pytest

from slim_stream.errors import SlimError


def ms(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


MOMENT = ms("2008-05-17T14:05:04Z")


@pytest.mark.parametrize(
    "cell",
    [
        "1211033104",
        "1211033104000",
        "1211033104000999",
        "1211033104000999999",
        "1211033104.0",
        "1211033104,0",
        "1.211033104e9",
        "1,211,033,104",
        "1.211.033.104",
        "1 211 033 104",
        "2008-05-17T14:05:04Z",
        "2008-05-17t14:05:04z",
        "2008-05-17 14:05:04.000999+00",
        "2008-05-17T19:35:04+05:30",
        "2008-05-17T10:05:04-0400",
        "2008-05-17 10:05:04 -0400",
        "2008-05-17 14:05:04 UTC",
        "2008-05-17T16:05:04+02:00[Europe/Paris]",
        "20080517T140504Z",
        "Sat May 17 14:05:04 +0000 2008",
        "Sat, 17 May 2008 14:05:04 GMT",
        "Sat May 17 2008 16:05:04 GMT+0200 (Central European Summer Time)",
    ],
)
def test_instants_ignore_the_zone_setting(read, cell):
    assert read.times(cell, timezone="Asia/Tokyo") == [MOMENT]
    assert read.times("2008-05-17T14:05:04Z", cell, "1211033104") == [MOMENT] * 3
    assert "UTC" not in read.said


@pytest.mark.parametrize(
    "cell",
    [
        "2008-05-17 14:05:04",
        "2008-05-17T14:05:04,000",
        "2008/5/17 14:05:04",
        "17/05/2008 14:05:04",
        "17.05.2008, 14:05:04",
        "17.5.2008 14.05.04",
        "5/17/2008 2:05:04 PM",
        "5/17/08 2:05:04\u202fp.m.",
        "17-May-08 14:05:04",
        "May 17th, 2008 at 2:05:04 pm",
        "20080517140504",
        "39585.586851852",
    ],
)
def test_local_times_are_utc_with_a_notice_or_in_the_zone_given(read, cell):
    assert read.times(cell) == [MOMENT]
    assert "read as UTC; if they are local, give --timezone" in read.said
    for zone in ("asia/shanghai", "+08:00", "UTC+8"):
        assert read.times(cell, timezone=zone) == [MOMENT - 8 * 3_600_000]


def test_fractions_are_floored_to_the_millisecond(read):
    cells = "1211033104.123", "1211033104.1239", "1211033104123999999", "17/5/2008 14:05:04.1239"
    assert read.times(*cells, "2008-05-17T14:05:04.1239Z") == [MOMENT + 123] * 5


def test_midnight_and_noon(read):
    midnight = ms("2008-05-17T00:00Z")
    cells = "5/17/2008 12:00 AM", "5/16/2008 24:00", "5/17/2008", "5/17/2008 12:00 PM"
    assert read.times(*cells) == [midnight] * 3 + [midnight + 43_200_000]
    assert read.times("20080517", "20080517") == [midnight] * 2
    assert "no time of day" in read.said


def test_day_and_month_order_is_settled_by_the_file_or_the_flag(read):
    february, january = ms("2024-02-01T10:00Z"), ms("2024-01-02T10:00Z")
    assert read.times("01/02/2024 10:00", "13/02/2024 10:00")[0] == february
    assert read.times("01/02/2024 10:00", "01/13/2024 10:00")[0] == january
    assert read.times("01/02/2024 10:00", time_format="day-first") == [february]
    assert read.times("01/02/2024 10:00", left_time_format="%m/%d/%Y %H:%M") == [january]
    assert read.times("02/02/2024 10:00") == [february + 86_400_000]


@pytest.mark.parametrize(
    "cells",
    [
        ["01/02/2024 10:00", "03/02/2024 10:00"],
        ["01.02.2024 10:00", "45.13.2024 10:00"],
        ["13/02/2024 10:00", "02/14/2024 10:00"],
    ],
)
def test_an_order_that_the_file_cannot_settle_is_refused(read, cells):
    with pytest.raises(SlimError, match="--time-format day-first"):
        read.times(*cells)


def test_formats(read):
    pattern = "%Hh%M:%S.%f %d~%m~%Y %z"
    assert read.times("16h05:04.250 17~05~2008 +0200", time_format=pattern) == [MOMENT + 250]
    assert read.times("5000", time_format="ms") == [5000]
    assert read.times("39585.5", time_format="s") == [39_585_500]
    assert read.times("1211033104", time_format="%d/%m/%Y %H:%M") == [MOMENT]
    assert "not used" in read.said


@pytest.mark.parametrize(
    ("cell", "settings", "remedy"),
    [
        ("2008-05-17 14:05", {"timezone": "Mars/Olympus"}, "--timezone"),
        ("2008-05-17 14:05", {"left_timezone": "Beijing"}, "--left-timezone"),
        ("2008-05-17 14:05", {"time_format": "YYYY-MM-DD"}, "--time-format"),
        ("2008-05-17 14", {"time_format": "%Y-%m-%d %H"}, "--time-format"),
        ("2008-05-17 14:05 CST", {}, "--time-format"),
        ("14:05:04", {}, "--time-format"),
        ("1.21103E+09", {}, "rounded"),
    ],
)
def test_times_that_cannot_be_read_name_the_remedy(read, cell, settings, remedy):
    with pytest.raises(SlimError, match=remedy):
        read.times(cell, **settings)


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_row_order_settles_the_repeated_hour(read, step):
    clocks = ["00:40", "01:10", "01:40", "01:10", "01:40", "02:10"]
    expected = [ms("2023-11-05T04:40Z") + n * 1_800_000 for n in range(6)]
    rows = [f"{who},2023-11-05 {clock}:00,1,2" for who in "ab" for clock in clocks[::step]]
    records = read("\n".join(["id,time,lat,lon", *rows]), timezone="America/New_York")
    assert records["time"].to_list() == expected[::step] * 2

    rows = [f"{who},2023-11-05 {clock}:00,1,2" for who, clock in enumerate(clocks[::step])]
    records = read("\n".join(["id,time,lat,lon", *rows]), timezone="America/New_York")
    assert records["time"].to_list() == expected[::step]
    assert "repeats" not in read.said


def test_unsettled_and_skipped_hours_are_reported(read):
    cells = "2023-11-05 01:30:00", "2023-03-12 02:30:00", "2023-03-12 03:30:00"
    times = read.times(*cells, timezone="America/New_York")
    assert times == [ms("2023-11-05T05:30Z"), ms("2023-03-12T07:30Z")]
    assert "repeats" in read.said
    assert "1 bad_time (line 3)" in read.said
