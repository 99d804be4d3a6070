"""Which places keep a symbol, and with it a state, of their own."""

from collections.abc import Container
from typing import Any

import numpy as np

from adhmm_sklearn.io.labels import label_array

MAX_PLACES = 100_000


def rank_places(steps_won: np.ndarray, max_places: int, min_count: int) -> np.ndarray:
    """Index the places that are kept, from the one that won most steps down."""
    ranked = np.argsort(-steps_won, kind="stable")[:max_places]
    return ranked[steps_won[ranked] >= min_count]


def choose_places(
    names: list[Any], steps_won: np.ndarray, max_places: int, min_count: int
) -> np.ndarray:
    """List the places that are kept in their labels' order, and then "other"."""
    kept = [names[i] for i in np.sort(rank_places(steps_won, max_places, min_count))]
    return label_array([*kept, unused_label("other", names)])


def unused_label(label: str, names: Container[Any]) -> str:
    """Put a label in brackets until no real place has that name."""
    while label in names:
        label = f"({label})"
    return label


def symbols_of(names: list[Any], places: np.ndarray) -> np.ndarray:
    """Give each name its symbol, which is the last if the name is not among the places."""
    symbols = {place: symbol for symbol, place in enumerate(places[:-1], 1)}
    return np.array([symbols.get(name, len(places)) for name in names], dtype=np.int64)
