"""A seeded run of faults against three workers on real Kafka, which must end on ``link``'s links.

python -m benchmarks.faults [--scenarios DIR] [--faults 20] [--seed 0] [--method slim]
"""

import argparse
import random
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from benchmarks import inputs
from benchmarks.feeding import Frames, between, send, size, time_at
from slim_stream.model_file import write_model
from slim_stream.one_shot import link_sources
from slim_stream.settings import Settings
from tests.support.kafka import Kafka, Latency, folded_links
from tests.support.workers import Worker, until
from tests.support.worlds import assert_same_links, batch_links

NAME = "faults"
LATENCY_S = 0.15


class Rig:
    def __init__(
        self, kafka: Kafka, proxy: Latency, workers: list[Worker], chance: random.Random
    ) -> None:
        self.kafka, self.proxy, self.workers, self.chance = kafka, proxy, workers, chance

    def kill_the_matcher(self) -> None:
        def matchers() -> list[Worker]:
            ready = (w for w in self.workers if w.request("GET", "/readyz")[0] == 200)
            return [w for w in ready if w.log.rpartition("assigned shards ")[2].startswith("[0")]

        self._replace(until(matchers, "a matcher", 300)[0])

    def kill_a_worker(self) -> None:
        self._replace(self.chance.choice(self.workers))

    def wipe_a_folder(self) -> None:
        worker = self.chance.choice(self.workers)
        worker.kill()
        shutil.rmtree(worker.folder, ignore_errors=True)
        worker.start()

    def restart_the_broker(self) -> None:
        self.kafka.kill()
        self.kafka.start()

    def slow_the_broker_and_kill(self) -> None:
        self.proxy.delay_s = LATENCY_S
        time.sleep(self.chance.uniform(2, 5))
        self.kill_a_worker()

    def stop_a_worker(self) -> None:
        worker = self.chance.choice(self.workers)
        assert worker.stop() == 0, worker.log
        worker.start()

    def _replace(self, worker: Worker) -> None:
        worker.kill()
        worker.start()


FAULTS = [
    Rig.kill_the_matcher,
    Rig.wipe_a_folder,
    Rig.restart_the_broker,
    Rig.slow_the_broker_and_kill,
    Rig.kill_a_worker,
    Rig.stop_a_worker,
]


def run(
    frames: Frames,
    folder: Path,
    faults: int,
    seed: int,
    method: str = "slim",
    say: Callable[[str], None] = print,
) -> None:
    """Raises AssertionError unless every record is counted once and the links are the batch's."""
    chance, settings = random.Random(seed), {"method": method}
    if method == "likelihood":
        settings["model"] = folder / "model.npz"
        write_model(
            link_sources(*frames, Settings(method=method), say).scorer.model, settings["model"]
        )
    expected = batch_links(*frames, **settings)
    plan = [FAULTS[number % len(FAULTS)] for number in range(faults)]
    chance.shuffle(plan)
    cuts = [time_at(frames, part / (faults + 1)) for part in range(faults + 2)]
    with ExitStack() as stack:
        kafka = stack.enter_context(Kafka(folder / "kafka"))
        proxy = stack.enter_context(Latency(kafka))
        flags = ["--broker", kafka.proxied, "--name", NAME, "--session-timeout", "6s"]
        flags += [word for name, value in settings.items() for word in (f"--{name}", value)]
        workers = [Worker(folder / f"worker-{n}", *flags, interval="0.5s") for n in range(3)]
        for worker in workers:
            stack.callback(worker.kill)
            worker.start()
        rig = Rig(kafka, proxy, workers, chance)
        for number, fault in enumerate([*plan, None]):
            # Most faults strike a round in progress; some strike the recovery from the last one.
            if chance.random() < 0.75 or fault in (None, Rig.restart_the_broker):
                for worker in workers:
                    worker.wait_ready(300)
            proxy.delay_s *= number % 2
            send(between(frames, cuts[number], cuts[number + 1]), kafka.address, NAME)
            if fault:
                time.sleep(chance.uniform(0.2, 2))
                say(f"fault {number + 1}: {fault.__name__.replace('_', ' ')}")
                fault(rig)
        proxy.delay_s = 0
        for worker in workers:
            assert sum(worker.settle(600)["accepted"].values()) == size(frames)
            assert_same_links(worker.links(), expected)
        for isolation in ("read_uncommitted", "read_committed"):
            assert_same_links(folded_links(kafka.address, f"{NAME}.links", isolation), expected)
    say(
        f"after {faults} faults: {len(expected)} links, equal to link's; "
        f"{size(frames):,} records counted once"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=Path, help="folder with scenarios.py and data/")
    parser.add_argument("--faults", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", choices=["slim", "likelihood"], default="slim")
    options = parser.parse_args()
    frames = inputs.cabs("cab-2000", options.scenarios).frames()
    folder = Path(tempfile.mkdtemp(prefix="slim-faults-"))
    print(f"logs and state, kept if the run fails: {folder}", flush=True)
    run(
        frames,
        folder,
        options.faults,
        options.seed,
        options.method,
        lambda line: print(line, flush=True),
    )
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
