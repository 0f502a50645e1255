import json

from tests.support.kafka import folded_links, produce_world
from tests.support.partners import batch_spells, spells
from tests.support.workers import Worker, run
from tests.support.worlds import fleet

TIMED = ["--method", "likelihood", "--pairing", "timed"]


def test_timed_links_on_kafka_through_a_kill(tmp_path, kafka, name, flags):
    world, model = fleet(12, 600, 2, new_ids_every=4 * 3600), tmp_path / "model.npz"
    for side in ("left", "right"):
        getattr(world, side).write_parquet(tmp_path / f"{side}.parquet")
    sides = tmp_path / "left.parquet", tmp_path / "right.parquet"
    assert run("link", *sides, *TIMED, "--save-model", model).returncode == 0
    expected, own = batch_spells(*sides, model=model), [*flags, *TIMED, "--model", model]

    with Worker(tmp_path / "a", *own) as first, Worker(tmp_path / "b", *own) as second:
        produce_world(kafka, name, world, slice(2000, 4000))
        first.settle()
        produce_world(kafka, name, world, slice(4000, None))
        first.kill()
        produce_world(kafka, name, world, slice(2000))
        assert second.settle()["pairing"] == "timed"
        assert spells(second.links()) == expected
        left, right, since, *_ = expected[0]
        view = second.get(f"/v1/entities/right/{right}?at={since.isoformat()}")
        assert view["link"]["left"] == left

    assert spells(folded_links(kafka.address, f"{name}.links")) == expected
    assert (
        spells(map(json.loads, run("watch", "--once", *flags[:4]).stdout.splitlines())) == expected
    )
