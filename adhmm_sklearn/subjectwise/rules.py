"""Three simple rules for where a subject was, which a model has to beat to be worth its while."""

import numpy as np

from adhmm_sklearn.subjectwise.record import Record

RULES = ("last seen", "nearest", "usual place")
# Sightings vote for the usual place with a Gaussian weight of this width, by time of day.
_HOURS = 1.2


def guesses(record: Record, times: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Guess places at some steps between sightings, of shape (len(times), len(RULES)).

    The guesses are positions in the record's places.
    """
    _, seen, places, _ = record.seen
    after = np.searchsorted(seen, times)
    nearest = after - (times - seen[after - 1] <= seen[after] - times)
    phases, asked = np.unique(times % steps_per_day, return_inverse=True)
    hours = (((phases[:, None] - seen) / steps_per_day + 0.5) % 1 - 0.5) * 24
    # The small constant lets overall popularity decide at hours with no sighting.
    weights = np.exp(-0.5 * (hours / _HOURS) ** 2) + 1e-3
    usual = np.array([np.bincount(places, row).argmax() for row in weights])
    return np.column_stack([places[after - 1], places[nearest], usual[asked]])
