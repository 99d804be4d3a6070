"""Longer M-steps, for moves that the sightings hardly show.

In a long silence the E-step expects many moves, but they only echo the present parameters. The
M-step takes them for evidence, and so barely stirs. Here most of the counts that the parameters
predict are taken out. That leaves the gradient as it is, and so the maxima too, and multiplies the
curvature by the share of the counts that is kept.
"""

import numpy as np

from adhmm_sklearn.model.parameters import Channel
from adhmm_sklearn.model.statistics import Counts

# An entry keeps this part of its count at least, so that no step rules a move out.
_LEAST_PART = 0.3


def discount(
    channel: Channel, counts: Counts, kept: float, pseudo_moves: np.ndarray
) -> tuple[Counts, Counts]:
    """Give the counts for how often states are left, and those for where their moves go."""
    odds = (1 - channel.null_probs) / np.maximum(channel.null_probs, 1e-12)
    predicted = counts.null_counts * odds
    # A state that is left far less than predicted keeps more, or its count would be negative.
    shortfall = 1 - counts.event_counts.sum(axis=0) / np.maximum(predicted.sum(axis=0), 1e-300)
    kept_by_state = np.clip(2 * shortfall, kept, 1)
    events = counts.event_counts - (1 - kept_by_state) * predicted
    totals = np.maximum(events.sum(axis=0), 0)[channel.pattern.rows]
    how_often = Counts(totals * channel.shares, events, kept_by_state * counts.null_counts)

    echo, arrivals = (1 - kept) * counts.event_counts, counts.arrival_counts
    if channel.destinations:
        by_entry, arrivals = channel.exposure(echo), arrivals - channel.arrivals(echo)
    else:
        by_entry = echo.sum(axis=0)[channel.pattern.rows]
    least = _LEAST_PART * (kept * counts.entry_counts + pseudo_moves) - pseudo_moves
    moves = np.maximum(counts.entry_counts - by_entry * channel.shares, least)
    return how_often, Counts(moves, kept * counts.event_counts, how_often.null_counts, arrivals)
