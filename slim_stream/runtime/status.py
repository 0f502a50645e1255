"""The status route's answer."""

from slim_stream.messages import Notice, Status
from slim_stream.settings import Settings
from slim_stream.stages.report import Report, by_side


def status_of(
    report: Report, settings: Settings, lag: int, current: bool, trouble: str | None
) -> Status:
    """``current``: the lag is known, and this worker's links are those of the report."""
    troubles = [Notice(code="not_ready", message=trouble)] if trouble else []
    return Status(
        settled=current and not lag and not report.needs_closing(settings),
        ready=trouble is None,
        mode="kafka" if settings.broker else "embedded",
        name=settings.name,
        method=settings.method,
        match_interval_s=settings.match_interval,
        lag=lag,
        accepted=by_side(report.accepted),
        refused=report.refused,
        records=by_side(report.records),
        entities=by_side(report.entities),
        candidates=report.candidates,
        hot_buckets=report.hot_buckets,
        links=report.links,
        threshold=report.matching.threshold,
        matching=report.matching,
        watermark=None if report.watermark_ms is None else report.watermark_ms / 1000,
        matched_at=report.matched_at,
        warnings=troubles + report.data_notices + report.match_notices,
        recent_refusals=report.recent_refusals,
    )
