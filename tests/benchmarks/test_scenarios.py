"""The accuracy benchmark's scenarios, scoring and tables, on small made-up data."""

from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks import accuracy, inputs
from benchmarks.scenarios import SCENARIOS, DataFolder, Problem, UnusableDataError, faults, judge
from benchmarks.scenarios.identities import Expiring, Rotating
from benchmarks.scenarios.recipes import Accounts, Derived, Service, Stored
from benchmarks.scenarios.splitting import HOUR, Split

START = 1_700_000_000
WALKERS, STEPS = 20, 600
HALVES = Split("walkers", 8, 0.5, 0.5)
DEGREE_M = 111_195


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Each walker heads east for ten hours along a latitude of its own, which identifies it."""
    walker, step = np.divmod(np.arange(WALKERS * STEPS), STEPS)
    records = pl.DataFrame(
        {
            "entity": [f"w{number}" for number in walker],
            "time": START + 60 * step,
            "lat": 50 + walker / 100,
            "lon": 8 + step / 10_000,
        }
    )
    folder = tmp_path_factory.mktemp("public") / "data"
    folder.mkdir()
    pl.concat([records, records.head(50)]).write_parquet(folder / "walkers.parquet")
    return DataFolder(folder)


def build(data, split=HALVES, seed=0, **more):
    return Derived("walk", "Walkers", split, **more).build(data, seed)


def pairs_by_latitude(problem):
    left, right = (side.select("entity", "lat").unique() for side in (problem.left, problem.right))
    return set(left.join(right, on="lat").drop("lat").rows())


def with_fault(data, fault):
    feed = data.movements("walkers")
    return feed, fault.apply(feed, np.random.default_rng(1))


@pytest.mark.parametrize(("common", "pairs"), [(0, 0), (0.5, 4), (1, 8)])
def test_the_truth_is_the_movers_on_both_sides(data, common, pairs):
    problem = build(data, replace(HALVES, common=common))
    assert problem.left["entity"].n_unique() == problem.right["entity"].n_unique() == 8
    assert problem.truth.height == pairs
    assert set(problem.truth.rows()) == pairs_by_latitude(problem)


def test_neither_ids_nor_columns_give_the_answer_away(data):
    problem = build(data, replace(HALVES, common=1))
    assert problem.left.columns == problem.right.columns == ["entity", "time", "lat", "lon"]
    assert sum(left[1:] == right[1:] for left, right in problem.truth.rows()) < 4


@pytest.mark.parametrize(("independent", "both"), [(False, 0), (True, 0.1)])
def test_sides_keep_their_shares_and_overlap_only_if_independent(data, independent, both):
    problem = build(data, Split("walkers", WALKERS, 0.5, 0.2, common=1, independent=independent))
    shared = problem.left.join(problem.right, on=["time", "lat"])
    shares = [frame.height / (WALKERS * STEPS) for frame in (problem.left, problem.right, shared)]
    assert shares == pytest.approx([0.5, 0.2, both], rel=0.1)


def test_a_seed_fixes_the_sample(data):
    assert_frame_equal(build(data, seed=4).right, build(DataFolder(data.path), seed=4).right)
    assert not build(data, seed=4).right.equals(build(data, seed=5).right)


def test_a_stay_is_short_within_the_period_and_alike_on_both_sides(data):
    split = Split("walkers", 8, 1, 1, common=1, independent=True, hours=(2, 4), stay_s=900)
    problem = build(data, split)
    left, right = (
        side.group_by("lat").agg(first=pl.min("time"), last=pl.max("time")).sort("lat")
        for side in (problem.left, problem.right)
    )
    assert_frame_equal(left, right)
    assert (left["last"] - left["first"]).is_between(840, 900).all()
    assert START + 2 * HOUR <= left["first"].min() < left["first"].max()
    assert left["last"].max() <= START + 4 * HOUR


def test_noise_is_as_large_east_as_north(data):
    before, after = with_fault(data, faults.Noise(300))
    north, east = ((after[axis] - before[axis]).std() * DEGREE_M for axis in ("lat", "lon"))
    assert (north, east * np.cos(np.radians(50))) == pytest.approx((300, 300), rel=0.05)


def test_bursts_keep_whole_sessions(data):
    before, after = with_fault(data, faults.Bursts(0.3))
    assert after.height / before.height == pytest.approx(0.3, abs=0.08)
    assert (after["time"].diff() == 60).mean() > 0.95


@pytest.mark.parametrize("fault", [faults.DefaultPlace(0.1, 1, 2), faults.Glitches(0.1)])
def test_bad_fixes_replace_their_share_of_places(data, fault):
    before, after = with_fault(data, fault)
    assert (after["lon"] != before["lon"]).mean() == pytest.approx(0.1, abs=0.02)
    assert_frame_equal(after.drop("lat", "lon"), before.drop("lat", "lon"))


def test_masts_give_few_places_near_the_true_ones(data):
    before, after = with_fault(data, faults.Masts(40))
    assert 20 < after.select("lat", "lon").n_unique() <= 40
    assert (after["lat"] - before["lat"]).abs().median() * DEGREE_M < 1000


def test_a_tracker_reports_each_second_with_an_error_that_persists(data):
    feed = data.movements("walkers").filter(mover=0)
    track = faults.Tracker(20).apply(feed, np.random.default_rng(1))
    assert track["time"].to_list() == list(range(START, feed["time"].max() + 1))
    error_m = (track["lat"] - 50) * DEGREE_M
    assert 12 < error_m.std() < 22
    assert error_m.diff().abs().max() < 2


def test_a_fault_on_one_side_leaves_the_rest_alone(data):
    plain, late = build(data), build(data, right=Service(faults.WrongClock(7)))
    assert_frame_equal(late.left, plain.left)
    assert_frame_equal(late.right, plain.right.with_columns(pl.col("time") + 7))


@pytest.mark.parametrize("ids", [Expiring(HOUR), Rotating(2 * HOUR)])
def test_changing_ids_have_a_truth_that_names_the_right_mover_at_each_time(data, ids):
    problem = build(data, right=Service(ids=ids), timed=True)
    ends = pl.col("since", "until").str.to_datetime(time_zone="UTC").dt.epoch("s")
    covered = (
        problem.truth.with_columns(ends)
        .join(problem.right, left_on="right", right_on="entity")
        .filter(pl.col("time").is_between("since", "until"))
    )
    latitudes = problem.left.select("entity", "lat").unique()
    assert set(covered.select("left", "lat").rows()) <= set(latitudes.rows())
    assert covered.height > 0.9 * problem.right.join(latitudes, on="lat").height
    assert problem.truth.height > 3 * problem.truth["left"].n_unique()
    perfect = judge(problem, problem.truth)
    assert (perfect.f1, perfect.true_claims) == (1, covered.height)


def test_lasting_ids_are_scored_by_pair():
    truth = pl.DataFrame({"left": list("abc"), "right": list("xyz")})
    links = pl.DataFrame({"left": list("ab"), "right": list("xz"), "probability": [0.9, 0.5]})
    outcome = judge(Problem(pl.DataFrame(), pl.DataFrame(), truth), links)
    figures = outcome.precision, outcome.recall, outcome.f1, outcome.mean_probability
    assert figures == pytest.approx((1 / 2, 1 / 3, 0.4, 0.7))


def second(number):
    return datetime.fromtimestamp(number, UTC)


@pytest.mark.parametrize(
    ("links", "f1"),
    [
        ({"left": ["a", "b"], "since": [None, second(4)], "until": [second(3), None]}, 1),
        ({"left": ["a", "b"], "since": [None, second(6)], "until": [second(5), None]}, 0.8),
        ({"left": ["b"], "since": ["1970-01-01T00:00:04.500Z"], "until": [None]}, 2 / 3),
        ({"left": ["a"]}, 0.4),
    ],
)
def test_changing_ids_are_scored_by_record(links, f1):
    at = "1970-01-01T00:00:0{}Z".format
    truth = pl.DataFrame(
        {"left": ["a", "b"], "right": "x", "since": [at(0), at(4)], "until": [at(3), at(9)]}
    )
    problem = Problem(pl.DataFrame(), pl.DataFrame({"entity": "x", "time": range(10)}), truth)
    claimed = pl.DataFrame(links).with_columns(right=pl.lit("x"))
    assert judge(problem, claimed).f1 == pytest.approx(f1)
    assert judge(problem, claimed.clear()).f1 == 0


def test_accounts_pair_equal_entities_that_have_enough_records(data, tmp_path):
    records = data.records("walkers")
    records.filter(pl.col("entity").is_in(["w1", "w2", "w3"])).write_parquet(tmp_path / "a.parquet")
    few = records.filter(entity="w3").head(5)
    pl.concat([records.filter(entity="w2"), few]).write_parquet(tmp_path / "b.parquet")
    problem = Accounts("apps", "Two apps", "a", "b").build(DataFolder(tmp_path), 0)
    assert problem.truth.height == problem.right["entity"].n_unique() == 1
    assert set(problem.truth.rows()) == pairs_by_latitude(problem)


def test_unusable_data_is_named(data, tmp_path):
    with pytest.raises(UnusableDataError, match="has 20 entities"):
        build(data, replace(HALVES, movers=30))
    pl.DataFrame({"id": [1]}).write_parquet(tmp_path / "walkers.parquet")
    with pytest.raises(UnusableDataError, match="with the columns entity, time"):
        build(DataFolder(tmp_path))


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_says_which_file_it_lacks(name, tmp_path):
    with pytest.raises(UnusableDataError, match=r"has no \S+\.parquet$"):
        SCENARIOS[name].build(DataFolder(tmp_path), 0)


def test_the_headlines_are_scenarios():
    assert set(SCENARIOS) >= accuracy.HEADLINES


def test_inputs_take_the_data_folder_or_its_parent(data, tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "SCENARIOS", {"walk": Derived("walk", "Walkers", HALVES)})
    for folder in (data.path, data.path.parent):
        monkeypatch.setattr(inputs, "OUT", tmp_path / folder.name)
        assert inputs.cabs("walk", folder).truth() == pairs_by_latitude(build(data))


@pytest.fixture
def pages(data, tmp_path, monkeypatch):
    """A benchmark of three scenarios in ``tmp_path``, with a linker that goes by latitude."""

    def link(left, right, method):
        found = sorted(pairs_by_latitude(SimpleNamespace(left=left, right=right)))
        links = pl.DataFrame(found, {"left": pl.String, "right": pl.String}, orient="row")
        return links.head(2) if method == "slim" else links.with_columns(probability=0.95)

    data.records("walkers").write_parquet(tmp_path / "walkers.parquet")
    build(data).write(tmp_path / "two-sources" / "icebergs")
    scenarios = [
        Derived("cab-400", "Halves", HALVES),
        Derived("cab-none", "Strangers", replace(HALVES, common=0)),
        Stored("icebergs", "Ice"),
    ]
    monkeypatch.setattr(accuracy, "SCENARIOS", {s.name: s for s in scenarios})
    monkeypatch.setattr(accuracy.slim_stream, "link", link)
    monkeypatch.setattr(accuracy, "ROOT", tmp_path)
    (tmp_path / "docs").mkdir()
    pages = tmp_path / "docs" / "accuracy.md", tmp_path / "README.md"
    for page in pages:
        page.write_text(f"above\n{accuracy.START}stale\n{accuracy.END}\nbelow\n")
    return pages


def test_a_full_run_rewrites_both_pages_with_real_sources_first(pages, tmp_path, capsys):
    accuracy.main([str(tmp_path)])
    docs, readme = (page.read_text() for page in pages)
    for text in (docs, readme):
        assert text.startswith("above\n") and text.endswith("\nbelow\n") and "stale" not in text
        assert text.index("Ice") < text.index("Halves")
    assert "| cab-400 | Halves | 0.67 | 1.00 | 1.00 | 1.00 | 0.95 |" in docs
    assert "| cab-none | Strangers | 0, 0, 0 | 0, 0, 0 |" in docs
    assert "| Halves | a split of one feed | 0.67 | 1.00 |" in readme
    assert capsys.readouterr().err.count("icebergs, seed") == len(accuracy.METHODS)


@pytest.mark.parametrize("flags", ["--scenarios cab-400", "--methods slim", "--seeds 7"])
def test_a_partial_run_only_prints(pages, tmp_path, capsys, flags):
    accuracy.main([str(tmp_path), *flags.split()])
    assert "| cab-400 | Halves | 0.67 |" in capsys.readouterr().out
    assert all("stale" in page.read_text() for page in pages)


def test_missing_data_skips_its_scenarios_and_leaves_the_pages(pages, tmp_path, capsys):
    (tmp_path / "walkers.parquet").unlink()
    accuracy.main([str(tmp_path)])
    printed = capsys.readouterr()
    assert f"cab-400 skipped: {tmp_path} has no walkers.parquet\n" in printed.err
    assert "| icebergs |" in printed.out
    assert all("stale" in page.read_text() for page in pages)
