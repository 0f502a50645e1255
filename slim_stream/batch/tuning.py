"""Settings from unlabelled records. It mends what the warnings name, and then tries the methods."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from slim_stream.batch.linkage import taking_part
from slim_stream.batch.trials import Trial, sample_for_trials
from slim_stream.diagnostics.sample import Sample, profiles, take_sample
from slim_stream.diagnostics.warnings import bad_fixes_in, corrected_offset_s
from slim_stream.geo.places import format_points, parse_points
from slim_stream.geo.records import Records, shifted_right, split_sides
from slim_stream.matching.threshold import RULES
from slim_stream.messages import Notice
from slim_stream.methods import method_of
from slim_stream.methods.slim import Slim, scales
from slim_stream.methods.slim.fitness import needed_speed_kmh
from slim_stream.methods.slim.levels import Curve, level_curve
from slim_stream.settings import LinkageSettings
from slim_stream.tables.arrays import union

_AS_GOOD = 0.98  # in F1 against the likelihood method's links
_WORTH_A_CHANGE = 0.01
_CLEARLY_MORE = 1.2
_FLUKES = 0.05  # the share of the records that timed links may cover by chance
_NEUTRAL = {"threshold": "auto", "min_probability": None, "retention": None, "model": None}


@dataclass(frozen=True)
class Tuning:
    settings: LinkageSettings
    curves: list[Curve]  # left, right
    slim: Trial  # its best
    likelihood: Trial
    timed: Trial | None  # if it was tried
    notices: list[Notice]  # what is still wrong under the chosen settings


def tune(records: Records, given: LinkageSettings) -> Tuning:
    """``records`` are those that take part, with the given offsets already added.

    A method, pairing or window that was given is kept.
    """
    records, settings = _mended(records, given)
    curves = [level_curve(side, settings) for side in split_sides(records)]
    level = max((curve.elbow for curve in curves if curve.elbow), default=settings.level)
    if level != settings.level - 1:  # elbows are good to a level, and only too coarse costs links
        settings = _but(settings, level=level)

    sample = sample_for_trials(records)
    likelihood = Trial.run(sample, _but(settings, method="likelihood", pairing="fixed", **_NEUTRAL))
    slim = Trial.run(sample, _but(likelihood.settings, method="slim"))
    is_free = "method" not in given.model_fields_set and given.min_probability is None
    wants_slim = not is_free and isinstance(method_of(given), Slim)
    is_free &= not given.is_timed
    if wants_slim or (is_free and not likelihood.links_well):
        slim = _best_slim(sample, slim, likelihood, "window" in given.model_fields_set)
    if is_free:
        finds_more = slim.links_well and slim.right > _CLEARLY_MORE * likelihood.right
        nothing_found = not slim.links and not likelihood.links
        wants_slim = finds_more or nothing_found or slim.f1_against(likelihood) >= _AS_GOOD
    best, timed = slim if wants_slim else likelihood, None
    if given.is_timed or (_may_be_timed(given) and (is_free or not wants_slim)):
        timed = Trial.run(sample, _but(likelihood.settings, pairing="timed"))
        to_beat = _CLEARLY_MORE * best.linked_records + _FLUKES * len(sample)
        best = timed if given.is_timed or timed.linked_records > to_beat else best
    settings = _but(best.settings, **{name: getattr(given, name) for name in _NEUTRAL})

    samples = _samples(records, settings)
    notices = method_of(settings).notices(samples)
    return Tuning(settings, curves, slim, likelihood, timed, notices + best.notices)


def _may_be_timed(given: LinkageSettings) -> bool:
    is_open = "pairing" not in given.model_fields_set
    return is_open and given.candidates != "lsh" and given.threshold not in RULES


def _mended(records: Records, settings: LinkageSettings) -> tuple[Records, LinkageSettings]:
    """Without default places, with the clocks aligned, and with a top speed that covers them."""
    defaults = union(*(bad.default_places for bad in bad_fixes_in(_samples(records, settings))))
    if len(defaults):
        every = union(defaults, parse_points(settings.ignore_places))
        settings = _but(settings, ignore_places=format_points(every))
        records = taking_part(records, settings, Counter())
    offset_s = corrected_offset_s(_samples(records, settings), settings.right_offset)
    if offset_s is not None:
        records = shifted_right(records, round(1000 * (offset_s - settings.right_offset)))
        settings = _but(settings, right_offset=offset_s)
    speed_kmh = needed_speed_kmh(profiles(_samples(records, settings)), settings.max_speed)
    return records, _but(settings, max_speed=speed_kmh or settings.max_speed)


def _best_slim(sample: Records, best: Trial, likelihood: Trial, keep_window: bool) -> Trial:
    """The other method's links are the better judge, where it has them."""

    def judge(trial: Trial) -> float:
        return trial.f1_against(likelihood) if likelihood.links_well else trial.own_f1()

    sides = [side for side in profiles(_samples(sample, best.settings)) if side]
    for search in scales.searches(sides, best.settings.window) if len(sides) == 2 else []:
        start = best.settings
        for changes in search(start):
            changed = _but(start, **changes)
            if judge(best) >= _AS_GOOD or changed == start:
                continue
            if not keep_window or changed.window == start.window:
                trial = Trial.run(sample, changed)
                best = trial if judge(trial) > judge(best) + _WORTH_A_CHANGE else best
    return best


def _but(settings: LinkageSettings, **changes: Any) -> LinkageSettings:
    return settings.model_copy(update=changes)


def _samples(records: Records, settings: LinkageSettings) -> list[Sample]:
    left, right = split_sides(records)
    return [take_sample(records, (len(left), len(right)), settings.window_ms)]
