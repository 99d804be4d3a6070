"""Which places get a symbol of their own."""

from numbers import Integral
from typing import Any

import numpy as np

from adhmm_sklearn.events.labels import label_array

MAX_PLACES = 100_000


def choose_places(
    names: list[Any], counts: np.ndarray, max_places: Any, min_count: Any
) -> np.ndarray:
    """List the commonest places in their labels' order, and then "other"."""
    if not isinstance(max_places, Integral) or not 1 <= int(max_places) <= MAX_PLACES:
        raise ValueError(
            f"max_places must be a whole number from 1 to {MAX_PLACES:,}; got {max_places!r}."
        )
    if not isinstance(min_count, Integral) or min_count < 1:
        raise ValueError(f"min_count must be a whole number from 1 up; got {min_count!r}.")
    commonest = np.argsort(-counts, kind="stable")[: int(max_places)]
    kept = [names[i] for i in np.sort(commonest[counts[commonest] >= min_count])]
    other = "other"
    while other in names:
        other = f"({other})"
    return label_array([*kept, other])


def symbols_of(names: list[Any], places: np.ndarray) -> np.ndarray:
    """Give each name its symbol, which is the last if the name is not among the places."""
    symbols = {place: symbol for symbol, place in enumerate(places[:-1], 1)}
    return np.array([symbols.get(name, len(places)) for name in names])
