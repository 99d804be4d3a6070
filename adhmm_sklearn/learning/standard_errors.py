"""Standard errors of the rates, from the observed information.

The E-step gives the exact gradient of the log-likelihood (Fisher's identity), by eqs. (14) and
(18). Central differences of it give the information, along the directions in which the parameters
are free to move.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.learning.m_step import best_totals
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
    records: PreparedSequences, parameters: Parameters, fitted: set[str], tied: bool, n_threads: int
) -> dict[str, Errors]:
    """Give each channel's errors. `fitted` names the fields of `parameters` that were fitted."""
    statistics, channels = records.expect(parameters, n_threads), parameters.channels
    is_free = (statistics.starts >= _FEWEST_EVENTS) & ("startprob" in fitted)
    statuses = {"startprob": np.where(is_free, "ok", "fixed")}
    for name, counts in statistics.channels.items():
        statuses[name] = _status(
            channels[name], counts, name in fitted, tied and name == "emission"
        )
    cuts = np.cumsum([len(each) for each in statuses.values()])[:-1]

    def by_name(vector: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(statuses, np.split(vector, cuts), strict=True))

    status = np.concatenate([*statuses.values()]).astype(object)
    free = np.flatnonzero(status == "ok")
    if len(free) > MAX_FREE_RATES:
        raise ValueError(
            f"standard_errors takes two passes for each free rate and handles at most "
            f"{MAX_FREE_RATES:,}, but this model has {len(free):,}. Forbid moves with "
            "transition_mask, or use fewer states."
        )

    values = np.concatenate([parameters.startprob, *(c.rates for c in channels.values())])
    events = np.concatenate(
        [statistics.starts, *(c.entry_counts for c in statistics.channels.values())]
    )
    # In these units, seeing every state would give each parameter an information of about 1.
    units = values[free] / np.sqrt(events[free])
    directions = units[:, None] * _free_directions(parameters, statuses, units, tied)

    def gradient(shift: np.ndarray) -> np.ndarray:
        shifted = values.copy()
        shifted[free] += shift
        parts = by_name(shifted)
        moved = parameters._replace(startprob=parts["startprob"])
        moved = moved.map_channels(lambda name, channel: replace(channel, rates=parts[name]))
        return _gradient(moved, records.expect(moved, n_threads))[free]

    changes = [gradient(-_STEP * way) - gradient(_STEP * way) for way in directions.T]
    information = np.reshape(changes, directions.T.shape) @ directions / (2 * _STEP)
    strengths, axes = np.linalg.eigh((information + information.T) / 2)
    axes = directions @ axes

    # Under a prior the likelihood's gradient is not zero, which gives even an unidentified
    # direction a curvature of the gradient's size. Only clearly more than that counts.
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
    return {name: Errors(by_name(errors)[name], by_name(status)[name]) for name in channels}


def _status(channel: Channel, counts: Counts, fitted: bool, tied: bool) -> np.ndarray:
    """Say whether each rate is free, or why not, of shape (n_entries,)."""
    rows = channel.pattern.rows
    exposure = (counts.null_counts * channel.activity).sum(axis=0)
    visited = channel.live & (exposure + counts.event_counts.sum(axis=0) >= _FEWEST_EVENTS)
    highest = np.maximum(channel.totals, best_totals(channel, counts, tied)) * channel.peaks
    full = (highest > 1 - 1e-6) | ((exposure.sum() if tied else exposure) < _FEWEST_EVENTS)
    full = np.full_like(full, (full & channel.live).any()) if tied else full
    at_bound = full[rows] | (counts.entry_counts < _FEWEST_EVENTS)
    conditions = [np.full(len(rows), not fitted), ~visited[rows], at_bound]
    return np.select(conditions, ["fixed", "not identified", "at bound"], "ok")


def _free_directions(
    parameters: Parameters, statuses: dict[str, np.ndarray], units: np.ndarray, tied: bool
) -> np.ndarray:
    """Give an orthonormal basis of the changes that keep the start's sum, and a tie."""
    sizes = [int(np.sum(status == "ok")) for status in statuses.values()]
    own_units = dict(zip(statuses, np.split(units, np.cumsum(sizes)[:-1]), strict=True))
    blocks = {name: np.eye(len(each)) for name, each in own_units.items()}
    blocks["startprob"] = _null_basis(own_units["startprob"][None])
    if tied:
        states = parameters.emission.pattern.rows[statuses["emission"] == "ok"]
        totals = (np.unique(states)[:, None] == states) * own_units["emission"]
        blocks["emission"] = _null_basis(np.diff(totals, axis=0))
    return block_diag(*blocks.values())


def _null_basis(sums: np.ndarray) -> np.ndarray:
    return null_space(sums) if sums.size else np.eye(sums.shape[1])


def _gradient(parameters: Parameters, statistics: Statistics) -> np.ndarray:
    """Differentiate by the start and each channel's rates, joined in one vector."""

    def ratio(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return np.divide(counts, probabilities, out=np.zeros_like(counts), where=probabilities > 0)

    def of(channel: Channel, counts: Counts) -> np.ndarray:
        cost = (channel.activity * ratio(counts.null_counts, channel.null_probs)).sum(axis=0)
        by_entry = ratio(counts.entry_counts, channel.rates) - cost[channel.pattern.rows]
        if channel.destinations:
            # A rate also enters through its state's total, and through Z.
            rows, departures = channel.pattern.rows, counts.event_counts
            shift = departures.sum(axis=0)[rows] - channel.exposure(departures)
            by_entry += ratio(shift, channel.totals[rows])
        return by_entry

    by_rates = map(of, parameters.channels.values(), statistics.channels.values())
    return np.concatenate([ratio(statistics.starts, parameters.startprob), *by_rates])
