"""The results as Markdown, against their targets."""

from collections.abc import Callable

METHODS = ("slim", "likelihood")


def _verdict(text: str, met: bool) -> str:
    return text if met else f"{text} **missed**"


def _rate(least: float) -> Callable[[dict], str]:
    def cell(r: dict) -> str:
        ratio = r["rate"] / r["baseline_rate"]
        return _verdict(
            f"**{ratio:.1f}** ({r['rate']:,.0f} / {r['baseline_rate']:,.0f} a second)",
            ratio >= least,
        )

    return cell


def _at_most(most: float, ours: str, baseline: str, form: str = ".2f") -> Callable[[dict], str]:
    def cell(r: dict) -> str:
        ratio = r[ours] / r[baseline]
        return _verdict(f"**{ratio:{form}}** ({r[ours]:.2f} / {r[baseline]:.2f} s)", ratio <= most)

    return cell


def _growth(r: dict) -> str:
    time, memory = r["large_s"] / r["small_s"], r["large_gib"] / r["small_gib"]
    text = f"**{time:.1f}** ({r['large_s']:.0f} s), **{memory:.1f}** ({r['large_gib']:.1f} GiB)"
    return _verdict(text, time <= 13 and memory <= 11)


def _comparisons(r: dict) -> str:
    fewer, kept = r["all"] / r["made"], r["f1"] / r["all_f1"]
    return _verdict(
        f"**{fewer:,.0f}**, keeping **{kept:.1%}** (F1 {r['f1']:.3f})",
        fewer >= 1000 and kept >= 0.98,
    )


def _memory(r: dict) -> str:
    return _verdict(f"**{r['peak_gib']:.2f}** GiB", r["peak_gib"] < 1.5)


# Measurement, what it is, its baseline, its target, and its cell.
ROWS: list[tuple[str, str, str, str, Callable[[dict], str]]] = [
    (
        "cabs",
        "cab-paper, full topic to settled",
        "a counting Faust agent",
        "5 times its rate",
        _rate(5),
    ),
    ("check-ins", "30,000 check-in entities a side, likewise", "the same", "2 times", _rate(2)),
    (
        "latency",
        "record to published link at half the top rate, 95th percentile",
        "the match interval",
        "at most 2",
        _at_most(2, "p95_s", "interval_s"),
    ),
    (
        "last-percent",
        "CPU for the last 1% of cab-paper",
        "the first 99%",
        "at most 3%",
        _at_most(0.03, "last_cpu_s", "first_cpu_s", ".1%"),
    ),
    (
        "same-hour",
        "CPU for an hour on 20 days of history",
        "on 2 days",
        "at most 1.5",
        _at_most(1.5, "on_20_days_cpu_s", "on_2_days_cpu_s"),
    ),
    (
        "link",
        "`link` on cab-paper, whole process",
        "polars counting windows",
        "at most 6",
        _at_most(6, "link_s", "polars_s", ".1f"),
    ),
    (
        "growth",
        "`link` on 300,000 check-in entities a side: time, memory",
        "30,000",
        "at most 13, 11",
        _growth,
    ),
    (
        "comparisons",
        "times fewer comparisons at 30,000 a side",
        "all pairs",
        "1,000, keeping 98% of F1",
        _comparisons,
    ),
    (
        "cabs",
        "restart with the data folder intact",
        "the ingest",
        "at most 0.1",
        _at_most(0.1, "restart_s", "seconds", ".3f"),
    ),
    ("cabs", "a worker's peak memory on cab-paper", "", "under 1.5 GiB", _memory),
]


def targets(results: dict[str, dict[str, dict]]) -> str:
    lines = [["what", "baseline", "target", *(f"`{method}`" for method in METHODS)]]
    for key, *described, cell in ROWS:
        found = (results.get(method, {}).get(key) for method in METHODS)
        lines.append([*described, *(cell(each) if each else "not run" for each in found)])
    return markdown(lines)


def profile(results: dict[str, dict[str, dict]]) -> str:
    runs = {
        f"{key}, `{method}`": results[method][key]
        for key in ("cabs", "check-ins")
        for method in METHODS
        if key in results.get(method, {})
    }
    stages = ("intake", "history", "buckets", "ranking", "sharing", "scoring", "match")
    lines = [["", *runs]]
    lines += [
        [f"{stage} step, s", *(f"{r['stage_s'][stage]:.1f}" for r in runs.values())]
        for stage in stages
    ]
    lines.append(
        [
            "reading, commits, start-up and waiting, s",
            *(f"{r['seconds'] - sum(r['stage_s'].values()):.1f}" for r in runs.values()),
        ]
    )
    for title, key, form in (
        ("launch to settled, s", "seconds", ".1f"),
        ("CPU, s", "cpu_s", ".1f"),
        ("peak memory, GiB", "peak_gib", ".2f"),
        ("stored state, GiB", "state_gib", ".2f"),
        ("F1 on the links topic", "f1", ".3f"),
    ):
        lines.append([title, *(f"{r[key]:{form}}" for r in runs.values())])
    return markdown(lines)


def markdown(lines: list[list[str]]) -> str:
    lines = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
