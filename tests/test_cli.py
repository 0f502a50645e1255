import csv
import io
import json
import subprocess
import sys

import pandas as pd
import polars as pl
import pytest

import slim_stream
from slim_stream.settings import format_duration, load_settings, parse_duration
from tests.support.workers import environment, run


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    assert run("simulate", folder, "--entities", 20, "--records", 400).returncode == 0
    return folder


@pytest.fixture(scope="module")
def files(example):
    return example / "left.csv", example / "right.csv"


def test_link_writes_only_csv_best_first_and_evaluate_reads_it(example, files):
    result = run("link", *files, "--report", example / "report.html")
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert list(rows[0])[:3] == ["left", "right", "score"]
    assert [float(r["score"]) for r in rows] == sorted(
        (float(r["score"]) for r in rows), reverse=True
    )
    assert rows[0]["left"] in (example / "report.html").read_text()
    (example / "links.csv").write_text(result.stdout)
    assert "F1 1.000" in run("evaluate", example / "links.csv", example / "truth.csv").stdout


def test_a_saved_model_explains_a_link_as_the_learned_one_scored_it(example, files):
    likelihood = ["link", *files, "--method", "likelihood"]
    best = next(
        csv.DictReader(io.StringIO(run(*likelihood, "--save-model", example / "model").stdout))
    )
    told = json.loads(
        run(*likelihood, "--model", example / "model", "--explain", best["left"]).stdout
    )
    assert told["link"]["right"] == best["right"]
    assert told["link"]["evidence"]["score"] == pytest.approx(float(best["score"]), rel=1e-6)
    assert told["rivals"]


def test_the_function_takes_paths_and_tables(files):
    expected = slim_stream.link(*files)
    assert len(expected) == 10
    assert slim_stream.link(pd.read_csv(files[0]), pl.read_csv(files[1]).to_arrow()).equals(
        expected
    )
    with pytest.raises(slim_stream.SlimError, match="max_speed"):
        slim_stream.link(*files, max_sped=3)


@pytest.mark.parametrize("method", ["slim", "likelihood"])
def test_too_few_records_give_no_links_and_no_error(files, method):
    few = pl.read_csv(files[0]).head(3)
    assert slim_stream.link(few, files[1], method=method).is_empty()
    assert slim_stream.link(few, few, method=method).is_empty()


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["link", "nowhere.csv", "RIGHT"], "nowhere.csv"),
        (["link", "LEFT", "RIGHT", "--window", "soon"], "--window"),
        (["link", "LEFT", "RIGHT", "--threshold", "nan"], "--threshold"),
        (["link", "LEFT", "RIGHT", "--levle", "3"], "--level"),
        (["link", "LEFT", "RIGHT", "-o", "LEFT"], "is an input"),
        (["link", "LEFT", "RIGHT", "--config", "LEFT"], "TOML"),
        (["link", "LEFT", "RIGHT", "--method", "likelihood", "--model", "LEFT"], "--save-model"),
        (["link", "LEFT"], "RIGHT"),
        (["replay", "LEFT", "RIGHT"], "--broker"),
        (["watch", "--url", "nonsense"], "--url"),
        (["watch", "--broker", "nonsense"], "HOST:PORT"),
    ],
)
def test_a_mistake_is_one_line(files, words, named):
    result = run(*({"LEFT": files[0], "RIGHT": files[1]}.get(word, word) for word in words))
    assert result.returncode != 0
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert named in result.stderr


def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    config = tmp_path / "slim.toml"
    config.write_text('level = 10\nwindow = "1h"\nmax-speed = 50\n[left_fields]\nentity = "id"\n')
    monkeypatch.setenv("SLIM_LEVEL", "11")
    monkeypatch.setenv("SLIM_WINDOW", "2h")
    settings = load_settings({"level": "13", "window": None}, config)
    assert (settings.level, settings.window, settings.max_speed) == (13, 7200, 50)
    assert (settings.left_fields, settings.method) == ({"entity": "id"}, "slim")


@pytest.mark.parametrize("text", ["0s", "0.25s", "90s", "15m", "-15h", "30d"])
def test_durations_read_back(text):
    assert format_duration(parse_duration(text)) == text


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path, pytestconfig):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, pytestconfig.rootpath], check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        site,
        wheel,
    ]
    subprocess.run(install, check=True, capture_output=True)
    demo = [sys.executable, "-m", "slim_stream", "demo", "--port", "0", "--duration", "3"]
    result = subprocess.run(
        demo, cwd=site, env=environment(), capture_output=True, text=True, timeout=240
    )
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.split()[-1]) >= 0.95  # the final F1
    assert list(site.rglob("*.nbi")), "the kernels were compiled from the installed copy"
    assert list(site.rglob("*.html"))
