"""Settings from unlabelled records."""

from dataclasses import dataclass

from slim_stream.diagnostics.sample import Sample, profiles, take_sample
from slim_stream.diagnostics.warnings import corrected_offset_s, diagnose
from slim_stream.geo.records import Records, split_sides
from slim_stream.messages import Notice
from slim_stream.methods import method_of
from slim_stream.methods.slim.fitness import is_thin, needed_speed_kmh
from slim_stream.methods.slim.levels import Curve, level_curve
from slim_stream.settings import LinkageSettings


@dataclass(frozen=True)
class Tuning:
    settings: LinkageSettings  # those given, with the level, speed, offset and method chosen
    curves: list[Curve]  # left, right
    is_thin: bool
    notices: list[Notice]  # what is still wrong under the chosen settings


def tune(records: Records, settings: LinkageSettings) -> Tuning:
    """``records`` are those that take part, with the offsets in ``settings`` already added."""
    samples = _samples(records, settings)
    offset_s = corrected_offset_s(samples, settings.right_offset)
    if offset_s is not None:
        records = records.copy()
        split_sides(records)[1].time += round(1000 * (offset_s - settings.right_offset))
        settings = settings.model_copy(update={"right_offset": offset_s})
        samples = _samples(records, settings)
    speed_kmh = needed_speed_kmh(profiles(samples), settings.max_speed)
    settings = settings.model_copy(update={"max_speed": speed_kmh or settings.max_speed})

    curves = [level_curve(side, settings) for side in split_sides(records)]
    level = max((curve.elbow for curve in curves if curve.elbow), default=settings.level)
    if level == settings.level - 1:  # elbows are good to a level, and only too coarse costs links
        level = settings.level
    thin = is_thin(samples, settings.window_ms)
    method = "likelihood" if thin else settings.method
    settings = settings.model_copy(update={"level": level, "method": method})
    notices = diagnose(samples, settings.right_offset) + method_of(settings).warnings(samples)
    return Tuning(settings, curves, thin, notices)


def _samples(records: Records, settings: LinkageSettings) -> list[Sample]:
    left, right = split_sides(records)
    return [take_sample(records, (len(left), len(right)), settings.window_ms)]
