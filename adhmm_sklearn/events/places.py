"""Which places get a symbol of their own."""

from typing import Any

import numpy as np

from adhmm_sklearn.io.labels import label_array

MAX_PLACES = 100_000


def choose_places(
    names: list[Any], counts: np.ndarray, max_places: int, min_count: int
) -> np.ndarray:
    """List the commonest places in their labels' order, and then "other"."""
    commonest = np.argsort(-counts, kind="stable")[:max_places]
    kept = [names[i] for i in np.sort(commonest[counts[commonest] >= min_count])]
    other = "other"
    while other in names:
        other = f"({other})"
    return label_array([*kept, other])


def symbols_of(names: list[Any], places: np.ndarray) -> np.ndarray:
    """Give each name its symbol, which is the last if the name is not among the places."""
    symbols = {place: symbol for symbol, place in enumerate(places[:-1], 1)}
    return np.array([symbols.get(name, len(places)) for name in names])
