"""Standard errors of the rates and the coefficients, from the observed information.

The E-step gives the exact gradient of the log-likelihood (Fisher's identity), by eqs. (14) and
(18). Central differences of it give the information, along the directions in which the parameters
are free to move.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.learning.m_step import best_totals
from adhmm_sklearn.learning.terms import (
    FEWEST_EVENTS,
    NEAR_BOUND,
    Coefficients,
    CurveTerms,
    DestinationTerms,
    Learned,
    Terms,
)
from adhmm_sklearn.model.parameters import Channel, Parameters
from adhmm_sklearn.model.statistics import Counts, Statistics

MAX_FREE_RATES = 5_000
# A direction is flat if it keeps less than this share of the information that seeing every state
# would give. The differences are accurate to about a hundredth of it.
_FLAT = 1e-6
_STEP = 1e-4


class Errors(NamedTuple):
    """The standard errors, or NaN, and the statuses that say why."""

    values: np.ndarray
    status: np.ndarray


def standard_errors(
    records: PreparedSequences,
    parameters: Parameters,
    fits_start: bool,
    learned: dict[str, Learned],
    n_threads: int,
) -> tuple[dict[str, Errors], dict[str, Errors]]:
    """Give each channel's errors: of its rates at x = 0, by entry, and of any coefficients."""
    statistics, channels = records.expect(parameters, n_threads), parameters.channels
    is_free = (statistics.starts >= FEWEST_EVENTS) & fits_start
    statuses, coefficients = {"startprob": np.where(is_free, "ok", "fixed")}, {}
    for name, counts in statistics.channels.items():
        statuses[name], full = _status(channels[name], counts, learned[name])
        if channels[name].effects:
            coefficients[name] = Coefficients(channels[name], counts, learned[name], full)
    terms = _terms(parameters, statistics, learned, coefficients)
    cuts = np.cumsum([len(each) for each in statuses.values()])[:-1]

    def by_name(vector: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(statuses, np.split(vector, cuts), strict=True))

    status = np.concatenate([*statuses.values()]).astype(object)
    free = np.flatnonzero(status == "ok")
    ends = np.cumsum([len(free), *(len(each.precisions) for _, each in terms)])
    if ends[-1] > MAX_FREE_RATES:
        raise ValueError(
            f"standard_errors takes two passes for each free {'parameter' if terms else 'rate'} "
            f"and handles at most {MAX_FREE_RATES:,}, but this model has {ends[-1]:,}. Forbid "
            "moves with transition_mask, or use fewer states."
        )

    values = np.concatenate([parameters.startprob, *(c.rates for c in channels.values())])
    events = np.concatenate(
        [statistics.starts, *(c.entry_counts for c in statistics.channels.values())]
    )
    # In these units, seeing every state would give each parameter an information of about 1.
    units = values[free] / np.sqrt(events[free])
    directions = block_diag(
        units[:, None] * _free_directions(parameters, statuses, units, learned["emission"].tied),
        *(np.diag((each.information + each.precisions) ** -0.5) for _, each in terms),
    )

    def gradient(shift: np.ndarray) -> np.ndarray:
        shifted, (of_rates, *of_terms) = values.copy(), np.split(shift, ends[:-1])
        shifted[free] += of_rates
        parts = by_name(shifted)
        changed: dict[str, Any] = {
            name: replace(c, rates=parts[name]) for name, c in channels.items()
        }
        for (name, each), part in zip(terms, of_terms, strict=True):
            changed[name] = each.moved(changed[name], part)
        moved = parameters._replace(startprob=parts["startprob"], **changed)
        counts = records.expect(moved, n_threads)
        by_terms = (each.gradient(changed[name], counts.channels[name]) for name, each in terms)
        return np.concatenate([_gradient(moved, counts)[free], *by_terms])

    changes = [gradient(-_STEP * way) - gradient(_STEP * way) for way in directions.T]
    precisions = np.concatenate([np.zeros(len(free)), *(each.precisions for _, each in terms)])
    information = np.reshape(changes, directions.T.shape) @ directions / (2 * _STEP)
    if precisions.any():
        information += directions.T * precisions @ directions
    information = (information + information.T) / 2

    # Under a prior the likelihood's gradient is not zero, which gives even an unidentified
    # direction a curvature of the gradient's size. Only clearly more than that counts.
    slopes, allowed = _gradient(parameters, statistics)[free], directions[: len(free)]
    if coefficients:
        # What a tie holds back bends nothing, and would hide the trade of a rate with its curve.
        slopes = allowed @ (slopes @ allowed) / units**2
    bends = np.where(free < parameters.n_states, 0, np.abs(slopes)) / values[free]
    strengths, axes = np.linalg.eigh(information)
    of_rates, *of_terms = np.split(directions @ axes, ends[:-1])
    noise = _FLAT + 3 * bends @ of_rates**2
    of_coef = dict(zip(coefficients, of_terms, strict=False))

    rates, owners = {}, cuts.searchsorted(free, "right")
    for number, (name, channel) in enumerate(channels.items(), 1):
        own, own_status = of_rates[owners == number], by_name(status)[name]
        if channel.effects:
            # The delta method, from the rates at the peak to those at x = 0.
            falls = coefficients[name].fall_of_logs(parameters.n_states) @ of_coef[name]
            is_ok, rows = own_status == "ok", channel.pattern.rows
            own = own - channel.rates[is_ok, None] * falls[rows[is_ok]]
        errors, own_status = _errors(own, strengths, noise, own_status)
        rates[name] = Errors(replace(channel, rates=errors).rates_at_zero, own_status)
    if not coefficients:
        return rates, {}

    # Rates that only the prior settles must not cost the coefficients their errors. So for those,
    # the bend counts as information, as it does in the logarithm of a rate that the prior lifts.
    strengths, axes = np.linalg.eigh(information + allowed.T * bends @ allowed)
    _, *of_terms = np.split(directions @ axes, ends[:-1])
    noise = np.maximum(-strengths, _FLAT)
    pairs = zip(coefficients.items(), of_terms, strict=False)
    return rates, {name: _errors(own, strengths, noise, each.status) for (name, each), own in pairs}


def _errors(
    axes: np.ndarray, strengths: np.ndarray, noise: np.ndarray, status: np.ndarray
) -> Errors:
    """Give the errors of what is "ok", which changes by its row of `axes` along each axis.

    `strengths` is the information along each axis, which counts only if it exceeds the `noise`.
    """
    flat = strengths <= noise
    variances = (axes[:, ~flat] ** 2 / strengths[~flat]).sum(axis=1)
    doubts = (axes[:, flat] ** 2 / noise[flat]).sum(axis=1)
    unknown = (doubts > 0.1 * variances) | (variances == 0)
    errors, is_ok = np.full(status.shape, np.nan), status == "ok"
    errors[is_ok] = np.where(unknown, np.nan, np.sqrt(variances))
    return Errors(errors, np.where(is_ok & np.isnan(errors), "not identified", status))


def _terms(
    parameters: Parameters,
    statistics: Statistics,
    learned: dict[str, Learned],
    coefficients: dict[str, Coefficients],
) -> list[tuple[str, Terms]]:
    """List the unknowns besides the rates, by channel, with the coefficients first."""
    terms: list[tuple[str, Terms]] = [*coefficients.items()]
    if not any(each.coef for each in learned.values()):
        return terms
    for name, counts in statistics.channels.items():
        if curves := learned[name].curves:
            terms.append((name, CurveTerms(parameters.channels[name], counts, curves)))
        if destinations := learned[name].destinations:
            terms.append((name, DestinationTerms(counts, destinations)))
    return terms


def _status(channel: Channel, counts: Counts, learned: Learned) -> tuple[np.ndarray, np.ndarray]:
    """Say whether each rate is free, or why not, and whether each state's total is at its bound."""
    rows, tied = channel.pattern.rows, learned.tied
    activity, peaks = channel.activity_in(counts.cells), channel.peaks
    if counts.cells:
        # To hold a rate for a bound that no step comes near would make the effects seem precise.
        peaks = (activity * (counts.event_counts + counts.null_counts > 0)).max(axis=0)
    exposure = (counts.null_counts * activity).sum(axis=0)
    visited = channel.live & (exposure + counts.event_counts.sum(axis=0) >= FEWEST_EVENTS)
    highest = np.maximum(channel.totals, best_totals(channel, counts, tied)) * peaks
    full = (highest > 1 - NEAR_BOUND) | ((exposure.sum() if tied else exposure) < FEWEST_EVENTS)
    full = np.full_like(full, (full & channel.live).any()) if tied else full
    at_bound = full[rows] | (counts.entry_counts < FEWEST_EVENTS)
    conditions = [np.full(len(rows), not learned.rates), ~visited[rows], at_bound]
    full = full & visited if learned.rates else channel.totals * peaks > 1 - NEAR_BOUND
    return np.select(conditions, ["fixed", "not identified", "at bound"], "ok"), full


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
        activity = channel.activity_in(counts.cells)
        cost = (activity * ratio(counts.null_counts, channel.null_prob(activity))).sum(axis=0)
        by_entry = ratio(counts.entry_counts, channel.rates) - cost[channel.pattern.rows]
        if channel.destinations:
            # A rate also enters through its state's total, and through Z.
            rows = channel.pattern.rows
            departures = counts.by_phase(len(channel.activity)).event_counts
            shift = departures.sum(axis=0)[rows] - channel.exposure(departures)
            by_entry += ratio(shift, channel.totals[rows])
        return by_entry

    by_rates = map(of, parameters.channels.values(), statistics.channels.values())
    return np.concatenate([ratio(statistics.starts, parameters.startprob), *by_rates])
