"""Standard errors of the rates, from the observed information.

The E-step gives the exact gradient of the log-likelihood (Fisher's identity). Central differences
of it give the information, along the directions in which the parameters are free to move.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.learning.rate_solver import best_totals
from adhmm_sklearn.model.parameters import Channel, Parameters
from adhmm_sklearn.model.statistics import Counts, Statistics

MAX_FREE_RATES = 5_000
# With fewer expected events than this, the data cannot tell a rate from its bound.
_FEWEST_EVENTS = 0.5
# A direction is flat if it keeps less than this share of the information that seeing every state
# would give. The differences are accurate to about a hundredth of it.
_FLAT = 1e-6
_STEP = 1e-4


class Errors(NamedTuple):
    """By entry of a channel: the standard error, or NaN, and the status that says why."""

    values: np.ndarray
    status: np.ndarray


def standard_errors(
    records: PreparedSequences, parameters: Parameters, fitted: str, tied: bool, n_threads: int = 1
) -> tuple[Errors, Errors]:
    """Give the errors of both channels. `fitted` has the letters of the parameters that were."""
    startprob, transition, emission = parameters
    statistics = records.expect(parameters, n_threads)
    statuses = [
        np.where((statistics.starts >= _FEWEST_EVENTS) & ("s" in fitted), "ok", "fixed"),
        _status(transition, statistics.transition, "t" in fitted, False),
        _status(emission, statistics.emission, "e" in fitted, tied),
    ]
    status = np.concatenate(statuses).astype(object)
    free = np.flatnonzero(status == "ok")
    if len(free) > MAX_FREE_RATES:
        raise ValueError(
            f"standard_errors takes two passes for each free rate and handles at most "
            f"{MAX_FREE_RATES:,}, but this model has {len(free):,}. Forbid moves with "
            "transition_mask, or use fewer states."
        )

    values = np.concatenate([startprob, transition.rates, emission.rates])
    events = np.concatenate(
        [statistics.starts, statistics.transition.events, statistics.emission.events]
    )
    # In these units, seeing every state would give each parameter an information of about 1.
    units = values[free] / np.sqrt(events[free])
    directions = units[:, None] * _free_directions(parameters, statuses, units, tied)

    def gradient(shift: np.ndarray) -> np.ndarray:
        shifted = values.copy()
        shifted[free] += shift
        start, moves, sightings = np.split(shifted, np.cumsum([len(s) for s in statuses])[:-1])
        moved = Parameters(
            start, replace(transition, rates=moves), replace(emission, rates=sightings)
        )
        return _gradient(moved, records.expect(moved, n_threads))[free]

    changes = [gradient(-_STEP * way) - gradient(_STEP * way) for way in directions.T]
    information = np.reshape(changes, directions.T.shape) @ directions / (2 * _STEP)
    strengths, axes = np.linalg.eigh((information + information.T) / 2)
    axes = directions @ axes

    # Away from the likelihood's own maximum, as under a prior, a flat ridge looks as curved as
    # the gradient is steep across it. Curvature must exceed that clearly to count.
    slopes = np.abs(_gradient(parameters, statistics)[free])
    slopes[free < parameters.n_states] = 0
    noise = _FLAT + 3 * (slopes / values[free]) @ axes**2
    flat = strengths <= noise
    variances = (axes[:, ~flat] ** 2 / strengths[~flat]).sum(axis=1)
    doubts = (axes[:, flat] ** 2 / noise[flat]).sum(axis=1)
    status[free[(doubts > 0.1 * variances) | (variances == 0)]] = "not identified"

    errors = np.full(len(values), np.nan)
    errors[free] = np.sqrt(variances)
    errors[status != "ok"] = np.nan
    cuts = np.cumsum([len(each) for each in statuses])[:-1]
    _, moves, sightings = map(Errors, np.split(errors, cuts), np.split(status, cuts))
    return moves, sightings


def _status(channel: Channel, counts: Counts, fitted: bool, tied: bool) -> np.ndarray:
    rows = channel.pattern.rows
    exposure = (counts.idle * channel.activity).sum(axis=0)
    visited = channel.live & (exposure + counts.busy.sum(axis=0) >= _FEWEST_EVENTS)
    highest = np.maximum(channel.totals, best_totals(channel, counts, tied)) * channel.peaks
    full = (highest > 1 - 1e-6) | ((exposure.sum() if tied else exposure) < _FEWEST_EVENTS)
    full = np.full_like(full, (full & channel.live).any()) if tied else full
    return np.select(
        [
            np.full(len(rows), not fitted),
            ~visited[rows],
            full[rows] | (counts.events < _FEWEST_EVENTS),
        ],
        ["fixed", "not identified", "at bound"],
        "ok",
    )


def _free_directions(
    parameters: Parameters, statuses: list[np.ndarray], units: np.ndarray, tied: bool
) -> np.ndarray:
    """Give an orthonormal basis of the changes that keep the start's sum, and a tie."""
    n_starts, n_moves, n_sightings = (int(np.sum(status == "ok")) for status in statuses)
    blocks = [_keeping(units[None, :n_starts]), np.eye(n_moves), np.eye(n_sightings)]
    if tied:
        states = parameters.emission.pattern.rows[statuses[2] == "ok"]
        totals = (np.unique(states)[:, None] == states) * units[n_starts + n_moves :]
        blocks[2] = _keeping(np.diff(totals, axis=0))
    return block_diag(*blocks)


def _keeping(sums: np.ndarray) -> np.ndarray:
    return null_space(sums) if sums.size else np.eye(sums.shape[1])


def _gradient(parameters: Parameters, statistics: Statistics) -> np.ndarray:
    def ratio(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return np.divide(counts, probabilities, out=np.zeros_like(counts), where=probabilities > 0)

    def of(channel: Channel, counts: Counts) -> np.ndarray:
        cost = (channel.activity * ratio(counts.idle, channel.idling)).sum(axis=0)
        return ratio(counts.events, channel.rates) - cost[channel.pattern.rows]

    return np.concatenate(
        [
            ratio(statistics.starts, parameters.startprob),
            of(parameters.transition, statistics.transition),
            of(parameters.emission, statistics.emission),
        ]
    )
