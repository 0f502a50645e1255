"""Run both methods on every scenario, and rewrite the table in docs/accuracy.md.

python -m benchmarks.accuracy FOLDER, where FOLDER holds scenarios.py and data/.
"""

import argparse
import logging
import re
import runpy
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

import numpy as np
import polars as pl

import slim_stream

PAGE = Path(__file__).parent.parent / "docs" / "accuracy.md"
TABLE = re.compile(r"(<!-- accuracy:start -->\n).*(<!-- accuracy:end -->)", re.DOTALL)
METHODS = ("slim", "likelihood")
CONFIDENT = 0.9
UNCALIBRATED = "cross-service"  # left out of the pooled calibration


@dataclass(frozen=True)
class Run:
    correct: np.ndarray  # a link
    probabilities: np.ndarray
    true_pairs: int

    @property
    def f1(self) -> float:
        return 2 * self.correct.sum() / max(1, len(self.correct) + self.true_pairs)


Results = dict[str, dict[str, list[Run]]]  # by scenario and method, a run a seed


def run_link(folder: Path, method: str) -> Run:
    links = slim_stream.link(folder / "left.parquet", folder / "right.parquet", method=method)
    truth = set(pl.read_csv(folder / "truth.csv", infer_schema=False).iter_rows())
    correct = [pair in truth for pair in links.select("left", "right").iter_rows()]
    return Run(np.array(correct, bool), links["probability"].to_numpy(), len(truth))


def measure(shared: Path, names: list[str], methods: list[str], seeds: list[int]) -> Results:
    script = runpy.run_path(str(shared / "scenarios.py"))
    if unknown := set(names) - set(script["SCENARIOS"]):
        sys.exit(f"there is no scenario {min(unknown)}; use {', '.join(script['SCENARIOS'])}")
    results: Results = defaultdict(lambda: defaultdict(list))
    for name in names or script["SCENARIOS"]:
        for seed in seeds:
            with tempfile.TemporaryDirectory() as scratch:
                script["make"](script["SCENARIOS"][name], Path(scratch), seed)
                for method in methods:
                    run = run_link(Path(scratch), method)
                    results[name][method].append(run)
                    print(f"{name}, seed {seed}, {method}: {f1_cell([run])}", file=sys.stderr)
    return results


def f1_cell(runs: list[Run]) -> str:
    if runs and not runs[0].true_pairs:
        return ", ".join(str(len(run.correct)) for run in runs) + " false links"
    return ", ".join(f"{run.f1:.2f}" for run in runs) or "not run"


def precision_cell(runs: list[Run]) -> str:
    correct = [link for run in runs for link in run.correct.tolist()]
    return f"{mean(correct):.2f}" if correct else ""


def probability_cell(runs: list[Run]) -> str:
    probabilities = [link for run in runs for link in run.probabilities.tolist()]
    return f"{mean(probabilities):.2f}" if probabilities else ""


def table(results: Results, seeds: list[int]) -> str:
    lines = [
        "| scenario | `slim` F1 | precision | `likelihood` F1 | precision | mean probability |",
        "| --- | --- | --- | --- | --- | --- |",
    ]
    for name, runs in results.items():
        cells = [cell(runs[method]) for method in METHODS for cell in (f1_cell, precision_cell)]
        lines.append(f"| {' | '.join([name, *cells, probability_cell(runs['likelihood'])])} |")
    lines += ["", f"F1 is for seeds {', '.join(map(str, seeds))}; the other columns pool them."]
    confident = [
        link
        for name, runs in results.items()
        if name != UNCALIBRATED
        for run in runs["likelihood"]
        for link in run.correct[run.probabilities > CONFIDENT].tolist()
    ]
    if confident:
        lines.append(
            f"Of the {len(confident):,} links with a probability above {CONFIDENT} outside "
            f"{UNCALIBRATED}, {mean(confident):.1%} are right."
        )
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds scenarios.py and data/")
    parser.add_argument("--scenarios", nargs="+", default=[], metavar="NAME")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    if not (options.folder / "scenarios.py").is_file() or not (options.folder / "data").is_dir():
        sys.exit(
            f"{options.folder} does not hold scenarios.py and data/, which are not part of this "
            "repository; docs/accuracy.md says where the data comes from"
        )
    logging.getLogger("slim_stream").setLevel(logging.ERROR)  # thin scenarios warn by design
    results = measure(options.folder, options.scenarios, options.methods, options.seeds)
    text = table(results, options.seeds)
    print(text, end="")
    if not options.scenarios and set(options.methods) == set(METHODS):  # a part only prints
        page = PAGE.read_text(encoding="utf-8")
        PAGE.write_text(TABLE.sub(lambda old: old[1] + text + old[2], page), encoding="utf-8")


if __name__ == "__main__":
    main()
