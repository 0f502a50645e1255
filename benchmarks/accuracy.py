"""Measure both methods on the scenarios, and print the tables.

A full run, with every data set present, also rewrites them in docs/accuracy.md and README.md.
benchmarks/scenarios/datasets.py says what the data folder holds.
"""

import argparse
import logging
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import polars as pl

import slim_stream
from benchmarks.scenarios import (
    SCENARIOS,
    DataFolder,
    Kind,
    Outcome,
    Scenario,
    UnusableDataError,
    judge,
)

ROOT = Path(__file__).parent.parent
START, END = "<!-- accuracy:start -->\n", "<!-- accuracy:end -->"
METHODS = ["slim", "likelihood"]
SEEDS = [0, 1, 2]
CONFIDENT = 0.9
HEADINGS = {
    Kind.REAL: "Two real sources",
    Kind.FAULTY: "Splits with the faults of real feeds added",
    Kind.SPLIT: "Splits of one feed",
}
HEADLINES = {
    "timetable",
    "icebergs",
    "cross-service",
    "two-sensors",
    "fallback",
    "cab-paper",
    "cab-400",
    "cab-100",
    "gowalla",
    "cab-none",
    "bus-duties",
    "daily-ids",
}


@dataclass(frozen=True)
class Result:
    scenario: Scenario
    runs: dict[str, list[Outcome]]  # by method, one a seed

    @property
    def has_true_pairs(self) -> bool:
        return any(run.true_claims for runs in self.runs.values() for run in runs)


def measure(
    scenario: Scenario, data: DataFolder, methods: Sequence[str], seeds: Sequence[int]
) -> Result:
    settings = {"pairing": "timed"} if scenario.timed else {}
    runs: dict[str, list[Outcome]] = {
        method: [] for method in methods if method == "likelihood" or not scenario.timed
    }
    for seed in seeds[:1] if scenario.kind is Kind.REAL else seeds:
        problem = scenario.build(data, seed)
        for method, outcomes in runs.items():
            links = slim_stream.link(problem.left, problem.right, method=method, **settings)
            outcomes.append(judge(problem, links))
            _say(f"{scenario.name}, seed {seed}, {method}: {_headline(scenario, outcomes[-1:])}")
    return Result(scenario, runs)


def page_tables(results: Sequence[Result]) -> str:
    """A section for each kind of scenario, the most real first."""
    lasting = [r for r in results if r.has_true_pairs and not r.scenario.timed]
    sections = [
        _scores(heading, [r for r in lasting if r.scenario.kind is kind])
        for kind, heading in HEADINGS.items()
    ]
    changing = [r for r in results if r.has_true_pairs and r.scenario.timed]
    sections.append(_scores("Ids that change, scored by record", changing))
    sections.append(_false_links([r for r in results if not r.has_true_pairs]))
    return "\n".join(filter(None, sections))


def readme_table(results: Sequence[Result]) -> str:
    chosen = [r for kind in HEADINGS for r in results if r.scenario.kind is kind]
    return _table(
        ["data", "the sides are", *(f"`{method}`" for method in METHODS)],
        (
            [
                r.scenario.description,
                r.scenario.kind.value + (" (one run)" if r.scenario.kind is Kind.REAL else ""),
                *(_headline(r.scenario, r.runs.get(method, [])) for method in METHODS),
            ]
            for r in chosen
            if r.scenario.name in HEADLINES
        ),
    )


def rewrite(page: Path, text: str) -> None:
    before, start, rest = page.read_text(encoding="utf-8").partition(START)
    _, end, after = rest.partition(END)
    if not end:
        sys.exit(f"{page} lacks the markers {START.strip()} and {END}")
    page.write_text(before + start + text + end + after, encoding="utf-8")


def _scores(heading: str, results: Sequence[Result]) -> str:
    if not results:
        return ""
    rows = []
    for result in results:
        slim, likelihood = (result.runs.get(method, []) for method in METHODS)
        rows.append(
            [
                *_label(result.scenario),
                _f1(slim),
                _pooled(slim, "correct"),
                _f1(likelihood),
                _pooled(likelihood, "correct"),
                _pooled(likelihood, "probability"),
            ]
        )
    columns = ["`slim` F1", "precision", "`likelihood` F1", "precision", "mean probability"]
    table = _table(["scenario", "data", *columns], rows)
    return f"### {heading}\n\n{table}{_calibration(results)}"


def _calibration(results: Sequence[Result]) -> str:
    correct = [
        hit
        for result in results
        if not result.scenario.timed
        for run in result.runs.get("likelihood", [])
        for hit in run.claims.filter(pl.col("probability") > CONFIDENT)["correct"]
    ]
    if not correct:
        return ""
    return (
        f"\nOf the {len(correct):,} links with a probability above {CONFIDENT}, "
        f"{fmean(correct):.1%} are right.\n"
    )


def _false_links(results: Sequence[Result]) -> str:
    if not results:
        return ""
    rows = (
        [*_label(r.scenario), *(_counts(r.scenario, r.runs.get(m, [])) for m in METHODS)]
        for r in results
    )
    table = _table(["scenario", "data", *(f"`{m}`, by seed" for m in METHODS)], rows)
    return f"### False links in splits where no pair is true\n\n{table}"


def _label(scenario: Scenario) -> list[str]:
    """Timed scenarios of all kinds share a table, so their rows name the kind."""
    kind = f" ({scenario.kind.value})" if scenario.timed else ""
    return [scenario.name, scenario.description + kind]


def _f1(runs: Sequence[Outcome]) -> str:
    if not runs:
        return ""
    scores = [run.f1 for run in runs]
    mean, low, high = (f"{summary(scores):.2f}" for summary in (fmean, min, max))
    return mean if low == high else f"{mean} ({low} to {high})"


def _pooled(runs: Sequence[Outcome], column: str) -> str:
    values = [value for run in runs for value in run.claims[column]]
    return f"{fmean(values):.2f}" if values else ""


def _counts(scenario: Scenario, runs: Sequence[Outcome]) -> str:
    counts = ", ".join(str(run.claims.height) for run in runs)
    return f"{counts} records" if counts and scenario.timed else counts


def _headline(scenario: Scenario, runs: Sequence[Outcome]) -> str:
    if not runs:
        return ""
    if not any(run.claims.height for run in runs):
        return "no links"
    if any(run.true_claims for run in runs):
        return f"{fmean(run.f1 for run in runs):.2f}"
    return f"{_counts(scenario, runs)} falsely linked"


def _table(columns: list[str], rows: Iterable[list[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy",
        description=__doc__,
        epilog="scenarios:\n"
        + "\n".join(f"  {s.name:17} {s.description} ({s.kind.value})" for s in SCENARIOS.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("--scenarios", nargs="+", choices=list(SCENARIOS), metavar="NAME")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, metavar="SEED")
    options = parser.parse_args(arguments)
    if min(options.seeds) < 0:
        parser.error("a seed cannot be negative")

    data, results = DataFolder(options.folder), []
    for name in dict.fromkeys(options.scenarios or SCENARIOS):
        try:
            results.append(measure(SCENARIOS[name], data, options.methods, options.seeds))
        except UnusableDataError as error:
            _say(f"{name} skipped: {error}")
    if not results:
        sys.exit("nothing was measured; docs/accuracy.md says what the data folder holds")

    tables = page_tables(results)
    print(tables, end="")
    defaults = not options.scenarios and set(options.methods) == set(METHODS)
    if defaults and options.seeds == SEEDS and len(results) == len(SCENARIOS):
        rewrite(ROOT / "docs" / "accuracy.md", tables)
        rewrite(ROOT / "README.md", readme_table(results))
    else:
        _say("not a full run, so the docs are unchanged")


if __name__ == "__main__":
    logging.getLogger("slim_stream").setLevel(logging.ERROR)  # hard scenarios warn by design
    main()
