"""Measurements of one worker on real Kafka, at the default settings."""

import asyncio
import secrets
import subprocess
import sys
import time
import venv
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.feeding import Frames, between, send, size, time_at
from benchmarks.inputs import OUT, Input
from slim_stream.client.replay import json_lines, kafka_sender
from slim_stream.settings import SIDES, Settings
from tests.support.kafka import Kafka, folded_links
from tests.support.workers import Worker

INTERVAL_S = 5
QUIX = "quixstreams==3.28.1"
HOUR_MS, DAY_MS = 3_600_000, 86_400_000


@dataclass(frozen=True)
class Bench:
    kafka: Kafka
    folder: Path
    method: str
    flags: Sequence[object] = ()

    def service(self, interval: str = f"{INTERVAL_S}s") -> tuple[str, Worker]:
        name = f"bench-{secrets.token_hex(4)}"
        flags = ["--broker", self.kafka.address, "--name", name, "--method", self.method]
        return name, Worker(self.folder / name, *flags, *self.flags, interval=interval)


def cpu_s(worker: Worker) -> float:
    return sum(psutil.Process(worker.process.pid).cpu_times()[:2])


def peak_gib(worker: Worker) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 2**20


def ingest(bench: Bench, data: Input) -> dict:
    """From launching a worker on a full topic until it settles; then the same for a restart."""
    frames, (name, worker) = data.frames(), bench.service()
    send(frames, bench.kafka.address, name)
    reader = [sys.executable, "-m", "benchmarks.speed.bulk_read", bench.kafka.address, name]
    started = time.perf_counter()
    subprocess.run([*reader, str(size(frames))], check=True)
    bulk_read_s = time.perf_counter() - started
    started = time.perf_counter()
    with worker:
        slowest_s = _slowest_answer_until_settled(worker)
        seconds, peak, cpu = time.perf_counter() - started, peak_gib(worker), cpu_s(worker)
        stages = {
            s.labels["stage"]: s.value
            for s in worker.samples()
            if s.name == "slim_stage_seconds_total"
        }
        stored = worker.metric("slim_state_bytes")
        worker.stop()
    started = time.perf_counter()
    with worker:
        worker.settle()
        restart_s = time.perf_counter() - started
    links = {(x["left"], x["right"]) for x in folded_links(bench.kafka.address, f"{name}.links")}
    return {
        "slowest_answer_s": slowest_s,
        "rate": size(frames) / seconds,
        "bulk_read_s": bulk_read_s,
        "seconds": seconds,
        "cpu_s": cpu,
        "stage_s": stages,
        "peak_gib": peak,
        "state_gib": stored / 2**30,
        "restart_s": restart_s,
        "f1": data.f1(links),
    }


def scaling(bench: Bench, small: Input, large: Input) -> dict:
    found = {}
    for label, data in (("small", small), ("large", large)):
        name, worker = bench.service()
        send(data.frames(), bench.kafka.address, name)
        started = time.perf_counter()
        with worker:
            worker.settle(3600, pause=1)
            found[f"{label}_s"], found[f"{label}_gib"] = (
                time.perf_counter() - started,
                peak_gib(worker),
            )
            found["state_gib"] = worker.metric("slim_state_bytes") / 2**30
        print(worker.log, file=sys.stderr)
    return found


def _slowest_answer_until_settled(worker: Worker) -> float:
    times, deadline = [], time.monotonic() + 3600
    while time.monotonic() < deadline:
        for path in ("/healthz", "/v1/status"):
            started = time.perf_counter()
            answer = worker.get(path)
            times.append(time.perf_counter() - started)
        if answer and answer["settled"]:
            return max(times)
        time.sleep(0.2)
    raise TimeoutError("the worker did not settle")


def counting_with_quix(bench: Bench, data: Input) -> dict:
    """Quix Streams has an environment of its own, as it pins other versions of our libraries."""
    python = OUT / "quix" / "bin" / "python"
    if not python.exists():
        venv.create(python.parents[1], with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", QUIX], check=True)
    frames, (name, _) = data.frames(), bench.service()
    send(frames, bench.kafka.address, name)
    script, started = Path(__file__).with_name("quix_count.py"), time.perf_counter()
    arguments = bench.kafka.address, name, str(size(frames)), bench.folder / name
    subprocess.run([python, "-P", script, *arguments], check=True, capture_output=True)
    return {"seconds": time.perf_counter() - started}


def latency(bench: Bench, data: Input, rate: float) -> dict:
    """From sending a record until the status, which follows the published links, counts it."""
    frames, (name, worker) = data.frames(), bench.service()
    total = size(frames)
    cuts = np.sort(np.concatenate([frame["time"].to_numpy() for frame in frames]))[:: int(rate / 2)]
    pieces = [between(frames, a, b) for a, b in zip(cuts, [*cuts[1:], np.inf], strict=True)]

    # Written out beforehand, since the sender shares the worker's cores.
    messages = [[json_lines(frame, {}) for frame in piece] for piece in pieces]

    async def feed() -> list[float]:
        async with kafka_sender(Settings(broker=bench.kafka.address, name=name)) as sender:
            due = [time.monotonic() + number / 2 for number in range(len(pieces))]
            for at, piece in zip(due, messages, strict=True):
                await asyncio.sleep(at - time.monotonic())
                for side, lines in zip(SIDES, piece, strict=True):
                    if lines:
                        await sender(side, lines)
        return due  # not when they went, should the sender fall behind

    with worker, ThreadPoolExecutor(1) as pool:
        feeding, seen = pool.submit(asyncio.run, feed()), [(0.0, 0)]
        deadline = time.monotonic() + total / rate + 600
        while seen[-1][1] < total:
            assert time.monotonic() < deadline, "the worker did not catch up"
            time.sleep(0.1)
            seen.append((time.monotonic(), sum(worker.get("/v1/status")["accepted"].values())))
    times, counts = np.array(seen).T
    waits = times[np.searchsorted(counts, np.cumsum([size(p) for p in pieces]))] - feeding.result()
    return {"p95_s": float(np.percentile(waits, 95)), "rate": rate}


def cost_of_parts(bench: Bench, parts: list[Frames]) -> list[float]:
    """The worker's CPU seconds to settle on each part in turn, start-up left out."""
    name, worker = bench.service()
    send(parts[0], bench.kafka.address, name)
    with worker:
        marks = [cpu_s(worker)]
        for number, part in enumerate(parts):
            if number:
                send(part, bench.kafka.address, name)
            worker.settle(1800, pause=1)
            marks.append(cpu_s(worker))
    return np.diff(marks).tolist()


def last_percent(bench: Bench, data: Input) -> dict:
    frames = data.frames()
    cut = time_at(frames, 0.99)
    first, last = cost_of_parts(bench, [between(frames, 0, cut), between(frames, cut, np.inf)])
    return {"first_cpu_s": first, "last_cpu_s": last}


def same_hour(bench: Bench, data: Input) -> dict:
    """The mean over the first three hours after day 20."""
    frames = data.frames()
    now = time_at(frames, 0) + 20 * DAY_MS
    hours = [between(frames, now + n * HOUR_MS, now + (n + 1) * HOUR_MS) for n in range(3)]
    return {
        f"on_{days}_days_cpu_s": float(
            np.mean(cost_of_parts(bench, [between(frames, now - days * DAY_MS, now), *hours])[1:])
        )
        for days in (2, 20)
    }
