"""Simulated records for `benchmarks.scale`, drawn by the event, so that a billion steps are quick.

States lie on a ring, and all have the same total rates. The times of moves and sightings then do
not depend on the path, and the path is a running sum of hops.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

PERIOD = 144
_ANGLES = 2 * np.pi * np.arange(PERIOD) / PERIOD
MOVING, HEARD = 0.55 - 0.45 * np.cos(2 * _ANGLES), 0.55 - 0.45 * np.cos(_ANGLES)
CURVES = {"transition_activity": MOVING, "emission_activity": HEARD, "period": PERIOD}


def compact(n_sequences, span, n_states, gap, *, stay=None, reach=None, noise=0.0, seed=0):
    """Draw X in the compact form.

    On average a sighting comes every `gap` steps, and a move of 1 to `reach` places every `stay`
    steps. A share `noise` of the sightings name the next state.
    """
    rng, n_steps = np.random.default_rng(seed), n_sequences * span
    moves, heard = _times(rng, n_steps, MOVING, stay or 3 * gap), _times(rng, n_steps, HEARD, gap)
    hops = rng.integers(reach or n_states - 1, size=len(moves)) + 1
    states = np.cumsum(np.append(rng.integers(n_states), hops))[moves.searchsorted(heard)]
    edges = np.sort(np.concatenate([heard, heard + 1, np.arange(n_sequences + 1) * span]))
    durations = np.diff(edges)
    times, durations = edges[:-1][durations > 0], durations[durations > 0]
    symbols = np.zeros(len(times), np.int32)
    symbols[times.searchsorted(heard)] = (states + (rng.random(len(heard)) < noise)) % n_states + 1
    sequences = seed * n_sequences + times // span
    return pd.DataFrame(
        {"symbol": symbols, "time": times, "sequence": sequences, "duration": durations}
    )


def copy_of_block(seed):
    """Give the same dense records for every seed, under labels of their own."""
    return _block().assign(sequence=lambda X: X["sequence"] + 50 * seed)


def ring_mask(n_states, reach):
    """Allow the moves that `compact` makes."""
    rows = np.repeat(np.arange(n_states), reach)
    columns = (rows + np.tile(np.arange(reach), n_states) + 1) % n_states
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)))


def event_log(X):
    """Write X's sightings as a log with steps of ten minutes."""
    seen = X[X["symbol"] > 0]
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(10 * seen["time"], "min")
    return pd.DataFrame({"subject": seen["sequence"], "time": times, "place": seen["symbol"]})


@cache
def _block():
    return compact(50, 10_000, 3, gap=2.5, noise=0.1)


def _times(rng, n_steps, curve, mean_gap):
    """Draw steps at the peak rate, and thin them by the curve."""
    peak = 1 / (mean_gap * curve.mean())
    times = np.cumsum(rng.geometric(peak, int(1.05 * peak * n_steps) + 1000)) - 1
    return times[(times < n_steps) & (rng.random(len(times)) < curve[times % PERIOD])]
