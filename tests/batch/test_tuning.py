import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from slim_stream.batch import tuning
from slim_stream.cli import cli
from slim_stream.errors import SlimError
from slim_stream.geo.records import Records
from slim_stream.methods.slim.levels import LEVELS, elbow
from slim_stream.settings import LinkageSettings, Settings, load_settings
from slim_stream.simulation import simulate
from tests.support.lives import (
    at_a_default_place,
    drifting,
    drive,
    link,
    right_and_wrong,
    sensors,
    world,
)
from tests.support.sides import simulated, with_slow_right_clock


def test_the_elbow_is_the_deepest_and_a_flat_curve_has_none():
    ratios = np.interp(LEVELS, [4, 5, 8, 12, 18], [0.9, 0.75, 0.74, 0.3, 0.33])
    assert elbow(ratios) == 12
    assert elbow(ratios / 1000) is None


def test_a_fleet_gets_a_city_level_its_speed_and_its_offset():
    records = with_slow_right_clock(simulated("fleet", 30, days=0.5), 7_200_000)
    tuned = tuning.tune(records, Settings(level=5, max_speed=20, right_offset="1h"))
    assert tuned.settings.level == max(curve.elbow for curve in tuned.curves)
    assert 11 <= tuned.settings.level <= 13
    assert 50 < tuned.settings.max_speed < 120
    assert (tuned.settings.right_offset, tuned.settings.method) == (10_800, "slim")
    assert tuned.notices == []


def test_check_ins_get_the_likelihood_method_and_keep_the_rest():
    tuned = tuning.tune(simulated("checkins", 1000), Settings())
    assert tuned.settings == Settings(method="likelihood")


def test_one_entity_a_side_gets_the_method_that_links_it():
    tuned = tuning.tune(simulated("fleet", 1, overlap=1), Settings())
    assert tuned.settings == Settings(method="likelihood")


def test_slim_is_given_the_scales_of_two_dense_sensors():
    parts = sensors(900, 2, drifting, entities=40, common=20, area_km=1.5)
    tuned = tuning.tune(Records.stack(parts).distinct(), LinkageSettings(method="slim"))
    assert tuned.settings.method == "slim"
    assert tuned.settings.window <= 60
    assert right_and_wrong(link(parts, method="slim"))[0] < 10
    right, wrong = right_and_wrong(link(parts, **tuned.settings.model_dump()))
    assert right >= 18
    assert wrong <= 2


def test_a_default_place_is_ignored_and_raises_no_speed():
    parts = world(lambda rng: drive(rng, 800), right=at_a_default_place)
    chosen = tuning.tune(Records.stack(parts).distinct(), Settings()).settings
    assert (chosen.ignore_places, chosen.max_speed) == ("6.294964,8.093525", 120)


@pytest.fixture
def files(tmp_path):
    world = simulate("fleet", entities=10, days=0.5)
    paths = [str(tmp_path / name) for name in ("left.csv", "right.csv")]
    world.left.write_csv(paths[0])
    world.right.with_columns(pl.col("time") + 3_600_000).write_csv(paths[1])
    return paths


def test_the_command_writes_a_config_that_loads(files, tmp_path):
    command = ["tune", *files, "--timezone", "Europe/Paris", "--window", "10m"]
    printed = CliRunner().invoke(cli, command)
    assert "< elbow" in printed.stderr
    config = tmp_path / "slim.toml"
    assert CliRunner().invoke(cli, [*command, "-o", str(config)]).stdout == ""
    assert config.read_text() == printed.stdout
    settings = load_settings({}, config)
    assert (settings.right_offset, settings.window) == (-3600, 600)
    assert settings.timezone == "Europe/Paris"


def test_the_command_refuses_to_overwrite_an_input_or_tune_nothing(files):
    assert "is an input" in str(CliRunner().invoke(cli, ["tune", *files, "-o", files[0]]).exception)
    pl.read_csv(files[1]).head(3).write_csv(files[1])
    with pytest.raises(SlimError, match="six records"):
        CliRunner().invoke(cli, ["tune", *files], catch_exceptions=False)
