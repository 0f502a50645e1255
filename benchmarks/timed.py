"""Timed pairing at full size.

crash   daily-ids through real Kafka, with two workers and a kill -9, against link
hourly  the CPU of an hour's traffic with hourly ids, on 20 days of history and on 2
link    link on daily-ids, against cab-2000 under fixed pairing
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import polars as pl

import slim_stream
from benchmarks import inputs
from benchmarks.behaviour import start_workers
from benchmarks.feeding import between, send, time_at
from benchmarks.scenarios import SCENARIOS, DataFolder, judge
from benchmarks.speed import service
from benchmarks.speed.batch import seconds
from tests.support.kafka import Kafka, folded_links
from tests.support.partners import batch_spells, spells
from tests.support.workers import COMMAND

TIMED = ["--method", "likelihood", "--pairing", "timed"]


def saved_model(data: inputs.Input, folder: Path) -> Path:
    command = [*COMMAND, "link", *data.files, *TIMED, "--save-model", folder / "model.npz"]
    subprocess.run(command, check=True, capture_output=True)
    return folder / "model.npz"


def crash(folder: Path, scenarios: Path) -> None:
    data = inputs.cabs("daily-ids", scenarios)
    problem, frames = SCENARIOS["daily-ids"].build(DataFolder(scenarios), seed=0), data.frames()
    whole = judge(problem, slim_stream.link(*data.files, method="likelihood", pairing="timed")).f1
    model, half = saved_model(data, folder), time_at(frames, 0.5)
    with Kafka(folder / "kafka") as kafka:
        for name, flags in (("learning", []), ("fixed-model", ["--model", model])):
            flags = ["--broker", kafka.address, "--name", name, *TIMED, *flags]
            (folder / name).mkdir()
            with ExitStack() as stack:
                first, second = start_workers(stack, folder / name, 2, *flags)
                send(between(frames, 0, half), kafka.address, name)
                time.sleep(5)
                first.kill()
                send(between(frames, half, float("inf")), kafka.address, name)
                first.start().wait_ready()
                second.settle(900)
            links = folded_links(kafka.address, f"{name}.links")
            f1 = judge(problem, pl.DataFrame(links, infer_schema_length=None)).f1
            print(f"{name}: {len(links):,} links, F1 {f1:.4f}; link's is {whole:.4f}")
            assert abs(f1 - whole) <= 0.01
    assert spells(links) == batch_spells(*data.files, model=model)
    print("with the fixed model, the links are exactly link's")


def hourly(folder: Path, scenarios: Path) -> None:
    """The model is fixed, so that learning does not flatter the short history."""
    data = inputs.simulated("hourly-ids", "fleet", entities=100, days=21, new_ids_every=3600)
    flags = [*TIMED, "--model", saved_model(data, folder)]
    with Kafka(folder / "kafka") as kafka:
        found = service.same_hour(service.Bench(kafka, folder, "likelihood", flags), data)
    short, long = found.values()
    print(f"an hour costs {long:.2f} s on 20 days and {short:.2f} s on 2: {long / short:.2f} times")


def link(folder: Path, scenarios: Path) -> None:
    """Medians of three alternating runs, after one that fills the caches."""
    timed = [*COMMAND, "link", *inputs.cabs("daily-ids", scenarios).files, *TIMED]
    fixed = [*COMMAND, "link", *inputs.cabs("cab-2000", scenarios).files, *TIMED[:2]]
    runs = [(seconds(timed), seconds(fixed)) for _ in range(4)][1:]
    ours, baseline = map(statistics.median, zip(*runs, strict=True))
    print(
        f"daily-ids takes {ours:.1f} s and cab-2000 {baseline:.1f} s: {ours / baseline:.2f} times"
    )


def main() -> None:
    checks = {check.__name__: check for check in (crash, hourly, link)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("check", choices=checks)
    parser.add_argument("folder", type=Path, metavar="DATA_FOLDER")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        checks[options.check](Path(scratch), options.folder)


if __name__ == "__main__":
    main()
