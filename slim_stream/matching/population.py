"""In a large population, global figures are rounded, so that a new record moves few scores."""

import math

LEAST_ENTITIES, LEAST_A_SIDE = 8000, 500
_STEP = math.log(1.01)


def is_large(lefts: int, rights: int) -> bool:
    return lefts + rights >= LEAST_ENTITIES and min(lefts, rights) >= LEAST_A_SIDE


def steady(value: float) -> float:
    """To a grid of 1%."""
    return math.exp(_STEP * round(math.log(value) / _STEP))


def steady_counts(lefts: int, rights: int) -> tuple[int, int]:
    if not is_large(lefts, rights):
        return lefts, rights
    return round(steady(lefts)), round(steady(rights))
