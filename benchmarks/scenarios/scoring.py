"""Links against the truth."""

from dataclasses import dataclass

import polars as pl

from benchmarks.scenarios.problem import Problem


@dataclass(frozen=True)
class Outcome:
    """A claim is a link; where ids change, it is a right record with the left id given to it."""

    claims: pl.DataFrame  # correct, probability (null under slim)
    true_claims: int  # how many a perfect answer makes

    @property
    def precision(self) -> float | None:
        return self.claims["correct"].mean()

    @property
    def recall(self) -> float | None:
        return self.claims["correct"].sum() / self.true_claims if self.true_claims else None

    @property
    def f1(self) -> float:
        hits = self.claims["correct"].sum()
        return 2 * hits / (self.claims.height + self.true_claims) if hits else 0.0

    @property
    def mean_probability(self) -> float | None:
        return self.claims["probability"].mean()


def judge(problem: Problem, links: pl.DataFrame) -> Outcome:
    """``links`` has left and right, and may have probability, since and until."""
    if "probability" not in links.columns:
        links = links.with_columns(probability=None)
    links = links.cast({"left": pl.String, "right": pl.String, "probability": pl.Float64})
    truth, key = problem.truth, ["left", "right"]
    if problem.timed:
        links, truth = _by_record(links, problem.right), _by_record(truth, problem.right)
        key = ["left", "record"]
    answers = truth.select(key).unique().with_columns(correct=True)
    claims = links.unique(key, keep="first", maintain_order=True).join(
        answers, on=key, how="left", maintain_order="left"
    )
    return Outcome(claims.select(pl.col("correct").is_not_null(), "probability"), answers.height)


def _by_record(links: pl.DataFrame, right: pl.DataFrame) -> pl.DataFrame:
    """Repeat each link for the right records that it covers. Ends are included, or open if null."""
    records = right.select(
        record=pl.int_range(pl.len()), right="entity", at_ms=1000 * pl.col("time")
    )
    return (
        links.with_columns(since=_end_ms(links, "since"), until=_end_ms(links, "until"))
        .join(records, on="right")
        .filter(
            (pl.col("since") <= pl.col("at_ms")).fill_null(True),
            (pl.col("at_ms") <= pl.col("until")).fill_null(True),
        )
    )


def _end_ms(links: pl.DataFrame, name: str) -> pl.Expr:
    if name not in links.columns or links[name].is_null().all():
        return pl.lit(None, pl.Int64)
    if links.schema[name] == pl.String:
        return pl.col(name).str.to_datetime(time_zone="UTC").dt.epoch("ms")
    return pl.col(name).dt.epoch("ms")
