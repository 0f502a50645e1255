"""A guess by name is checked against the values, and each remedy works as it is printed."""

import json

import polars as pl
import pytest

import slim_stream
from slim_stream.reading.records import describe_file
from slim_stream.settings import Settings

MOMENT = pl.from_epoch("time", "ms")
ROW_NUMBER = pl.int_range(pl.len())


def lines(objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def same(records, fleet):
    return sorted(records.rows()) == sorted(fleet.rows())


def test_an_id_that_numbers_the_rows_yields_to_one_that_repeats(read, fleet):
    text = fleet.rename({"entity": "track_id"}).with_columns(id=ROW_NUMBER).write_csv()
    assert read(text).equals(fleet)
    assert "id is new on every row, so track_id is taken" in read.said
    assert read(text, columns="entity=id")["entity"].n_unique() == 24


@pytest.mark.parametrize(("real", "false"), [("Number plate", "id"), ("device", "uid")])
def test_an_id_that_is_new_on_every_row_stops_with_the_choice(read, fleet, real, false):
    text = fleet.rename({"entity": real}).with_columns(ROW_NUMBER.alias(false)).write_csv()
    message = read.refusal(text)
    assert f"{false} is new on every row" in message
    assert read.as_advised(text, message).equals(fleet)
    assert read.as_advised(text, message, 1)["entity"].n_unique() == 24


def test_a_file_that_is_one_track_can_be_named_for_itself(read, fleet):
    path = read.save(fleet.drop("entity").write_csv(), "van9.csv")
    assert set(read.as_advised(path, read.refusal(path))["entity"]) == {"van9"}


def test_a_counter_in_each_poll_is_not_taken_for_the_vehicle(read, fleet):
    text = lines(
        {"id": (n + n // 3) % 3, "bus": {"vehicle_id": entity}, "ts": t, "lat": lat, "lon": lon}
        for n, (entity, t, lat, lon) in enumerate(fleet.rows())
    )
    assert read.as_advised(text, read.refusal(text)).equals(fleet)


def test_polls_in_a_folder_keep_their_ids(read, fleet, tmp_path):
    for n, poll in enumerate(fleet.rename({"entity": "id"}).iter_slices(3)):
        read.save(poll.write_csv(), f"poll{n}.csv")
    assert read(tmp_path).equals(fleet)


@pytest.mark.parametrize("number", ["id", "OBJECTID"])
def test_row_numbers_in_a_folder_yield_to_the_file_name(read, fleet, tmp_path, number):
    for (name,), track in fleet.group_by("entity"):
        read.save(
            track.drop("entity").with_columns(ROW_NUMBER.alias(number)).write_csv(), f"{name}.csv"
        )
    assert same(read(tmp_path), fleet)


def test_files_that_mix_entities_are_not_taken_for_them(read, fleet, tmp_path):
    for n, day in enumerate(fleet.rename({"entity": "who"}).iter_slices(12)):
        read.save(day.write_csv(), f"day{n}.csv")
    message = read.refusal(tmp_path)
    assert read.as_advised(tmp_path, message).equals(fleet)
    assert set(read.as_advised(tmp_path, message, 1)["entity"]) == {"day0", "day1"}


def test_seconds_of_the_minute_are_not_1970(read, fleet):
    seconds = fleet.with_columns(timestamp=MOMENT.dt.second())
    assert read(seconds.rename({"time": "epoch"}).write_csv()).equals(fleet)
    assert "timestamp holds no dates" in read.said

    text = seconds.rename({"time": "heard"}).write_csv()
    for settings in ({}, {"left_columns": "time=timestamp"}):
        message = read.refusal(text, **settings)
        assert "0 to 59" in message
        assert read.as_advised(text, message).equals(fleet)
    assert read.as_advised(text, message, 1)["time"][0] == 20_000


@pytest.mark.parametrize("kind", [pl.String, pl.Int64, pl.Float64])
def test_hhmmss_is_joined_to_its_date(read, fleet, kind):
    early = fleet.with_columns(pl.col("time") - 21 * 3_600_000)  # so a zero leads
    clock, date = MOMENT.dt.strftime("%H%M%S").cast(kind), MOMENT.dt.strftime("%Y%m%d").cast(int)
    split = early.with_columns(time=clock, date=date)
    assert read(split).equals(early)
    text = split.rename({"date": "ymd"}).write_csv()
    assert read.as_advised(text, read.refusal(text)).equals(early)
    assert "HHMMSS" in read.refusal(split.drop("date"))


def test_digits_that_do_not_show_their_form_are_a_choice(read):
    text = "id,date,time,lat,lon\na,2023-11-14,600,1,2\n"
    message = read.refusal(text)
    assert read.as_advised(text, message)["time"][0] == 1_699_941_600_000
    assert read.as_advised(text, message, 1)["time"][0] == 1_699_920_360_000
    nmea = "id,date,time,lat,lon\na,141123,221320.50,1,2\n"
    assert read.as_advised(nmea, read.refusal(nmea))["time"][0] == 1_700_000_000_500


def test_seconds_from_the_start_of_a_run_are_read_with_a_notice(read, fleet):
    assert read(fleet.with_columns(time=ROW_NUMBER * 30))["time"][3] == 90_000
    assert "seconds into 1970" in read.said


def test_the_time_beside_the_position_beats_the_envelopes(read, fleet):
    def wrapped(name):
        return lines(
            {"timestamp": t + 90_000, "body": {"uid": entity, name: t, "lat": lat, "lon": lon}}
            for entity, t, lat, lon in fleet.rows()
        )

    assert read(wrapped("ts")).equals(fleet)
    assert "timestamp is not beside the position" in read.said
    assert read.as_advised(wrapped("seen"), read.refusal(wrapped("seen"))).equals(fleet)


@pytest.mark.parametrize(("fix", "envelope"), [("gps_time", "timestamp"), ("at", "created_at")])
def test_two_times_that_differ_are_a_choice(read, fleet, fix, envelope):
    def with_lag(ms):
        return fleet.with_columns((pl.col("time") + ms).alias(envelope)).rename({"time": fix})

    assert read(with_lag(0)).equals(fleet)
    late = with_lag(90_000)
    message = read.refusal(late)
    assert read.as_advised(late, message).equals(fleet)
    assert read.as_advised(late, message, 1)["time"].equals(late[envelope])


def test_a_time_of_arrival_beside_the_fix_changes_nothing(read, fleet):
    assert read(fleet.rename({"entity": "id"}).with_columns(received=pl.col("time") + 5000)).equals(
        fleet
    )


def test_unusual_names_are_suggested_by_their_values(read, fleet):
    text = fleet.rename({"entity": "Call, sign", "time": "heard at"}).write_csv()
    assert read.as_advised(text, read.refusal(text)).equals(fleet)


def test_the_list_for_a_file_with_no_header_is_suggested_by_its_values(read, fleet):
    fleet = fleet.with_columns(pl.col("lon") + 100)
    table = fleet.select(
        "lon", "lat", ROW_NUMBER, "entity", date=MOMENT.dt.date(), time=MOMENT.dt.time()
    )
    text = table.write_csv(include_header=False)
    assert read.as_advised(text, read.refusal(text)).equals(fleet)


def test_a_remedy_keeps_what_was_given_and_spares_the_other_side(read, fleet):
    left = fleet.rename({"entity": "who", "time": "when"})
    message = read.refusal(left, left_columns="entity=who")
    assert message.endswith("--left-columns entity=who,time=when")
    with pytest.raises(slim_stream.SlimError, match="--right-columns entity=who,time=when"):
        slim_stream.link(fleet, left)


def test_unpadded_clocks(read):
    cells = "2024-1-2 7:0:9", "2024-01-02 07:00:09", "2024/1/2 7:0:9", "2 Jan 2024 7:0:9 am"
    assert read.times(*cells) == [1_704_178_809_000] * 4


@pytest.mark.parametrize("flag", [pl.lit(True), pl.lit("high"), ROW_NUMBER % 2], ids=str)
def test_an_accuracy_that_is_no_length_is_not_used(read, fleet, flag):
    assert read(fleet.rename({"entity": "mmsi"}).with_columns(accuracy=flag)).equals(fleet)
    assert "accuracy holds no lengths" in read.said


def test_a_column_can_be_ignored(read, fleet):
    text = fleet.with_columns(accuracy=-1).write_csv()
    assert read.as_advised(text, read.refusal(text)).equals(fleet)
    assert read(text, left_fields="accuracy_m=_").equals(fleet)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("visible", True, False), ("Valid", 1, 0), ("status", "A", "V"), ("is_outlier", "no", "yes")],
)
def test_rows_marked_invalid_are_pointed_out_and_can_be_left_out(read, fleet, name, good, bad):
    marked = fleet.with_columns(pl.lit(good).alias(name))
    marked = pl.concat([marked, marked.head(2).with_columns(pl.lit(bad).alias(name), lat=1.0)])
    for source in (marked, marked.write_csv()):
        assert len(read.paired(source)) == 26
        assert read.as_advised(source, read.notices[-1]).equals(fleet)
        assert "left out 2 rows" in read.said


def test_conditions_on_rows(read, fleet):
    table = fleet.with_columns(hdop=ROW_NUMBER)
    assert read(table, skip_where="hdop>=6,entity!=VAN1").equals(fleet[[1, 4]])
    assert read(table, skip_where="absent=1").equals(fleet)
    assert "no column 'absent'" in read.said
    assert "no column 'absent'" in read.refusal(table, left_skip_where="absent=1")
    assert "COLUMN=VALUE" in read.refusal(table, skip_where="hdop>high")
    assert "every row" in read.refusal(table, skip_where="hdop>-1")


def test_going_on_when_most_rows_have_no_position(read, fleet):
    table = pl.concat([fleet, *[fleet.select("entity", "time")] * 2], how="diagonal")
    assert read.refusal(table).endswith("--allow-bad-rows")
    assert read(table, allow_bad_rows=True).equals(fleet)
    assert "48 missing_field" in read.said
    assert "--allow-bad-rows" not in read.refusal(table[24:], allow_bad_rows=True)


def test_field_names_are_column_names(read, fleet):
    nested = fleet.select(a=pl.struct(who="entity"), b="time", at=pl.concat_list("lon", "lat"))
    assert read(nested, left_fields="entity=a.who,time=b,lat=at.1,lon=at.0").equals(fleet)
    assert read(fleet.rename({"entity": "id"}), left_fields="entity=plate").equals(fleet)
    assert "no column 'plate'" in read.said


def test_a_description_gives_settings_that_read_the_file_alike(read, fleet):
    table = fleet.select("lat", "lon", id=ROW_NUMBER, tid="entity", t=MOMENT + pl.duration(hours=2))
    path = read.save(table.write_csv() + "91,0,99,van0,2023-11-14T22:00:00\n")
    found = describe_file(path, "right", Settings(timezone="+02:00"))
    assert found.records.equals(fleet)
    assert (found.fields["entity"].column, found.fields["time"].how) == (
        "tid",
        "dates and times with no zone, in +02:00",
    )
    assert [(why, each.count, each.row) for why, each in found.refused.items()] == [
        ("bad_coordinates", 1, 26)
    ]
    assert found.settings == {
        "right_columns": "entity=tid,time=t,lat=lat,lon=lon",
        "right_timezone": "+02:00",
    }
    assert read(path, "right", **found.settings).equals(fleet)


@pytest.mark.parametrize("name", ["date", "time_utc", "fix.ts"])
def test_a_receivers_clock_is_the_last_resort(read, fleet, name):
    assert read(fleet.rename({"time": "rxtime"})).equals(fleet)
    both = fleet.with_columns(rxtime=pl.col("time") + 5000).rename({"time": name})
    assert read(both).equals(fleet)


def test_the_time_of_a_poll_is_not_taken_for_the_fixes(read, fleet):
    polls = fleet.with_columns(timestamp=pl.col("time").max().over(ROW_NUMBER // 3) + 5000)
    polls = polls.rename({"time": "last_seen"})
    assert read.as_advised(polls, read.refusal(polls)).equals(fleet)


def test_any_slightly_earlier_time_is_pointed_out(read, fleet):
    table = fleet.with_columns(timestamp=pl.col("time") + 5000).rename({"time": "taken"})
    read.paired(table)
    assert read.as_advised(table, read.notices[0]).equals(fleet)


@pytest.mark.parametrize("part", [MOMENT.dt.second(), MOMENT.dt.time()], ids=["second", "clock"])
def test_a_date_that_has_its_time_needs_no_other(read, fleet, part):
    assert read(fleet.with_columns(date=MOMENT, time=part).write_csv()).equals(fleet)


def test_a_uid_of_the_message_and_an_unnamed_index(read, fleet):
    table = fleet.with_columns(uid=ROW_NUMBER).to_pandas().set_index("entity").rename_axis(None)
    assert read.as_advised(table, read.refusal(table)).equals(fleet)
