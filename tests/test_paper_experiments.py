import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from benchmarks.paper import slim
from benchmarks.paper.__main__ import main
from benchmarks.paper.outcome import NO_EDGE, Outcome, hit_precision
from benchmarks.paper.sampling import NOBODY, as_source, draw
from slim_stream.batch.linkage import link_records
from slim_stream.simulation import simulate


@pytest.fixture(scope="module")
def source():
    return as_source(simulate("fleet", entities=40, records=600, days=3).left)


def test_a_sample_has_the_overlap_and_inclusion_asked_for(source):
    sample = draw(source, 20, (1, 0.25), overlap=0.3)
    assert sample.shape == (20, 20)
    assert np.count_nonzero(sample.partners != NOBODY) == 6
    assert len(sample.right) / len(sample.left) == pytest.approx(0.25, rel=0.3)
    on_the_left = set(map(tuple, sample.left.tolist()))
    for entity, time_ms, place in sample.right.tolist():
        partner = sample.partners[entity]
        assert partner == NOBODY or (partner, time_ms, place) in on_the_left


@pytest.mark.parametrize("candidates", ["all", "lsh"])
def test_the_experiments_score_as_the_package_does(source, candidates):
    sample = draw(source, 24)
    settings = slim.paper_but(candidates=candidates, signature_horizon=sample.span_s)
    chosen = slim.sharing_a_bucket(slim.band_hashes(sample, settings), None) | (candidates == "all")
    scored = slim.score(sample, settings).among(chosen)
    records = sample.both_sides()
    linkage = link_records(
        records, {key: f"{key:020}" for key in records.entity.tolist()}, settings
    )
    graph, scores = linkage.graph, linkage.decision.scores
    assert scored.scores[graph.left, graph.right][scores > 0] == pytest.approx(scores[scores > 0])
    assert np.count_nonzero(scored.scores > NO_EDGE) == np.count_nonzero(scores > 0) > 0
    assert scored.comparisons.sum() == linkage.work["comparisons"]
    assert np.array_equal(slim.score(sample, settings, candidates=chosen).scores, scored.scores)


def test_fewer_buckets_only_add_candidates(source):
    bands = slim.band_hashes(draw(source, 24), slim.PAPER)
    few, whole = (slim.sharing_a_bucket(bands, count) for count in (16, None))
    assert few[whole].all() and few.sum() > whole.sum()


def test_hit_precision_counts_ranks_from_zero_and_shares_ties():
    scores = np.array([[9, 5, 1, NO_EDGE, 7], [1, 4, 1, NO_EDGE, 7]])
    hits = [1, 1 - 1 / 40, 1 - 0.5 / 40, 0, 0]
    assert hit_precision(scores, np.array([0, 1, 0, 0, NOBODY])) == pytest.approx(np.mean(hits))


def test_measures_count_the_true_pairs_that_were_never_matched():
    measures = Outcome([3, 2, 1], [True, True, False], 4, "none", 0).measures()
    expected = {"precision": 2 / 3, "recall": 1 / 2, "f1": 4 / 7, "best_f1": 2 / 3}
    assert measures == pytest.approx(expected | {"hit_precision": 0})


def test_the_command_measures_once_and_then_only_draws(tmp_path):
    only = ["--only", "lsh", "--out", str(tmp_path)]
    assert CliRunner().invoke(main, ["--simulated", *only]).exit_code == 0
    assert pl.read_csv(tmp_path / "lsh.csv")["f1"].max() > 0.8
    (tmp_path / "lsh.png").unlink()
    assert CliRunner().invoke(main, [str(tmp_path / "no-data"), *only]).exit_code == 0
    assert (tmp_path / "lsh.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_data_set_is_one_line(tmp_path):
    result = CliRunner().invoke(main, [str(tmp_path), "--out", str(tmp_path)])
    assert result.exit_code == 1
    (line,) = result.output.strip().splitlines()
    assert "cabspotting.parquet" in line and "benchmarks/paper/README.md" in line
