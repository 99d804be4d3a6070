"""The paper's measure of error, and its baseline."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr, xlogy

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.fitting import generator
from adhmm_sklearn.estimator.parameters import parameters_of, within_masks
from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.model.parameters import Channel


class RelativeEntropy(NamedTuple):
    """The error of the transition and of the emission probabilities, in nats."""

    transition: float
    emission: float


def averaged_relative_entropy(
    truth: ActivityDrivenHMM, estimate: ActivityDrivenHMM
) -> RelativeEntropy:
    """Compute ``sum(p log(p / q))`` over states and outcomes, averaged over the curves' rows.

    Parameters
    ----------
    truth, estimate : ActivityDrivenHMM
        Fitted or set by hand, with the same states in the same order. They give p and q. Their
        curves may differ, if they have one period or either model is constant.

    Returns
    -------
    RelativeEntropy
    """
    ours, theirs = parameters_of(truth), parameters_of(estimate)
    shapes = [(each.period, each.n_states, each.n_symbols) for each in (ours, theirs)]
    if shapes[0][1:] != shapes[1][1:] or len({ours.period, theirs.period} - {1}) > 1:
        raise ValueError(
            f"truth and estimate have (period, states, symbols) = {shapes[0]} and {shapes[1]}. "
            "Fit the estimate with the truth's period, n_components and n_symbols."
        )
    return RelativeEntropy(*map(_divergence, ours.channels.values(), theirs.channels.values()))


def random_baseline(
    truth: ActivityDrivenHMM, n_draws: int = 1000, random_state: Any = None
) -> RelativeEntropy:
    """Average the error of rates drawn uniformly from all that the masks and curves allow.

    Parameters
    ----------
    truth : ActivityDrivenHMM
    n_draws : int
    random_state : int or generator, optional

    Returns
    -------
    RelativeEntropy
    """
    rng, draws = generator(random_state), range(check_count("n_draws", n_draws))

    def drawn(channel: Channel) -> Channel:
        # Exponentials over their sum are uniform on the simplex; one more stands for no event.
        sizes = rng.exponential(size=len(channel.rates))
        totals = channel.pattern.totals(sizes)
        return channel.with_chances(totals / (totals + rng.exponential(size=len(totals))), sizes)

    channels = within_masks(truth, parameters_of(truth)).channels.values()
    return RelativeEntropy(
        *(float(np.mean([_divergence(each, drawn(each)) for _ in draws])) for each in channels)
    )


def _divergence(truth: Channel, other: Channel) -> float:
    pattern, rates = truth.pattern, other.rates
    if other.pattern is not pattern:
        rates = pattern.gather(other.pattern.matrix(rates, as_sparse=True))
    if truth.destinations or other.destinations:
        return _divergence_of_moves(truth, other, rates)
    by_rates = np.where(truth.live, pattern.totals(rel_entr(truth.rates, rates)), 0)
    by_curve = rel_entr(truth.activity * truth.totals, other.activity * truth.totals)
    by_nulls = rel_entr(truth.null_probs, other.null_probs)
    return float(truth.activity.mean(axis=0) @ by_rates + (by_curve + by_nulls).mean(axis=0).sum())


def _divergence_of_moves(truth: Channel, other: Channel, other_rates: np.ndarray) -> float:
    """Split ``log(p / q)`` of a move into the parts of its rate, its origin and its destination."""
    period = max(len(truth.activity), len(other.activity))
    truth, other = (c.at_phases(np.arange(period) % len(c.activity)) for c in (truth, other))
    exposure, leaving = truth.exposure(truth.activity), truth.activity * truth.totals
    by_rates = exposure @ np.where(exposure > 0, rel_entr(truth.rates, other_rates), 0)
    by_origins = xlogy(leaving, truth.departure) - xlogy(leaving, other.departure)
    by_destinations = truth.arrivals(leaving) * np.log(truth.appeal / other.appeal)
    by_nulls = rel_entr(truth.null_probs, other.null_probs)
    return float(by_rates + (by_origins + by_destinations + by_nulls).sum()) / period
