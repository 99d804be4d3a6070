"""How much less likely a long move is than a short one."""

from collections.abc import Iterable

import numpy as np

from adhmm_sklearn.events.place_table import PlaceTable
from adhmm_sklearn.subjectwise.record import Record

# However far apart two places are, a move between them keeps this weight.
_FLOOR = 1e-4
_POWERS = np.arange(0, 6.01, 0.25)
_MAX_PLACES = 300


def nearness(distances: np.ndarray, power: float) -> np.ndarray:
    """Weigh moves by a power of their length, in units of the usual distance to a neighbour.

    A move to or from a place with no coordinates gets its row's mean weight.
    """
    known = ~np.isnan(distances) & ~np.eye(len(distances), dtype=bool)
    nearest = np.where(known & (distances > 0), distances, np.inf).min(axis=1)
    if not power or np.isinf(nearest).all():
        return np.ones_like(distances)
    unit = np.median(nearest[np.isfinite(nearest)])
    weights = np.where(known, np.maximum(distances / unit, 1) ** -power + _FLOOR, 0)
    mean = weights.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.where(known, weights, np.where(mean > 0, mean, 1))


def fit_power(records: Iterable[Record], table: PlaceTable) -> float:
    """Find the power that best explains where subjects were seen next, among their own places."""
    if not table.positions:
        return 0.0
    log_likelihoods = np.zeros(len(_POWERS))
    for record in records:
        origins, destinations, gaps = record.successions
        seen = np.bincount(record.seen.places, minlength=len(record.places))
        kept = np.sort(np.argsort(-seen, kind="stable")[: min(np.count_nonzero(seen), _MAX_PLACES)])
        moved = (origins != destinations) & np.isin(origins, kept) & np.isin(destinations, kept)
        if len(kept) < 3 or not moved.any():
            continue
        # A long gap may hold several moves, which would make moves look longer than they are.
        moved &= gaps <= np.quantile(gaps[moved], 0.25)
        i, j = kept.searchsorted(origins[moved]), kept.searchsorted(destinations[moved])
        distances = table.distances(record.places[kept])
        appeal = (1 + seen[kept]) * (1 - np.eye(len(kept)))
        for k, power in enumerate(_POWERS):
            weights = appeal * nearness(distances, power)
            log_likelihoods[k] += np.log(weights[i, j] / weights.sum(axis=1)[i]).sum()
    return float(_POWERS[log_likelihoods.round(9).argmax()])
