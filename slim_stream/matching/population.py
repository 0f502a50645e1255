"""In a large population, global figures are rounded, so that a new record moves few scores."""

import math

LEAST_ENTITIES, LEAST_A_SIDE = 8000, 500
_STEP = math.log(1.01)
# A count enters a score by its log, so 4% moves that less than 1% of a length does.
_COUNT_STEPS = 4


def is_large(lefts: int, rights: int) -> bool:
    return lefts + rights >= LEAST_ENTITIES and min(lefts, rights) >= LEAST_A_SIDE


def steady(value: float, steps: int = 1) -> float:
    """To a grid of so many percent."""
    return math.exp(steps * _STEP * round(math.log(value) / (steps * _STEP)))


def steady_counts(lefts: int, rights: int) -> tuple[int, int]:
    if not is_large(lefts, rights):
        return lefts, rights
    return round(steady(lefts, _COUNT_STEPS)), round(steady(rights, _COUNT_STEPS))
