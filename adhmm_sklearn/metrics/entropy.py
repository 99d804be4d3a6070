"""The paper's measure of error, and its baseline."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr, xlogy

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.parameters import parameters_of, within_masks
from adhmm_sklearn.estimator.settings import check_count, generator
from adhmm_sklearn.model.parameters import Channel, Parameters


class RelativeEntropy(NamedTuple):
    """How far a model is from the true one, in nats. It is 0 if they are the same.

    `averaged_relative_entropy` and `random_baseline` return it.

    Attributes
    ----------
    transition : float
        The error of the transition probabilities.
    emission : float
        The error of the emission probabilities.

    Examples
    --------
    Both models have one place, so they can differ only in the chance of a sighting. The error is
    ``0.5 * log(0.5 / 0.2) + 0.5 * log(0.5 / 0.8)``.

    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> from adhmm_sklearn.metrics import averaged_relative_entropy
    >>> truth = ActivityDrivenHMM(prior_strength=0).fit([1, 0])
    >>> estimate = ActivityDrivenHMM(prior_strength=0).fit([1, 0, 0, 0, 0])
    >>> error = averaged_relative_entropy(truth, estimate)
    >>> error.transition, round(error.emission, 3)
    (0.0, 0.223)
    """

    transition: float
    emission: float


def averaged_relative_entropy(
    truth: ActivityDrivenHMM, estimate: ActivityDrivenHMM
) -> RelativeEntropy:
    """Measure how far an estimated model is from the true one, as the paper does.

    With the true probabilities p and the estimated ones q, this is the sum of ``p * log(p / q)``
    over all states and outcomes, averaged over the rows of the curves.

    Parameters
    ----------
    truth, estimate : ActivityDrivenHMM
        Models that were fitted or set by hand, with the same states in the same order. Their curves
        may differ, provided that they have the same period or that one model's are constant.

    Returns
    -------
    RelativeEntropy
        The errors of the transitions and of the emissions.

    Examples
    --------
    The estimate has the true moves, but takes a chance of a sighting of 1/2 for 1/4. Each of the
    two states then adds ``log(2) / 2 + log(2 / 3) / 2`` to the error of the emissions.

    >>> import numpy as np
    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> from adhmm_sklearn.metrics import averaged_relative_entropy
    >>> truth, estimate = ActivityDrivenHMM(), ActivityDrivenHMM()
    >>> truth.startprob_ = estimate.startprob_ = [0.5, 0.5]
    >>> truth.transition_rates_ = estimate.transition_rates_ = [[0, 0.1], [0.1, 0]]
    >>> truth.emission_rates_, estimate.emission_rates_ = np.eye(2) / 2, np.eye(2) / 4
    >>> error = averaged_relative_entropy(truth, estimate)
    >>> round(error.transition, 3), round(error.emission, 3)
    (0.0, 0.288)
    """
    ours, theirs = _without_covariates(truth), _without_covariates(estimate)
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
    """Measure the error of guessing the rates at random, which a fit should beat by far.

    The rates are drawn uniformly from all that the true model's masks and curves allow.

    Parameters
    ----------
    truth : ActivityDrivenHMM
        The true model, fitted or set by hand.
    n_draws : int, default=1000
        The number of guesses.
    random_state : int or generator, optional
        The seed for the guesses.

    Returns
    -------
    RelativeEntropy
        The mean of `averaged_relative_entropy` over the guesses.

    Examples
    --------
    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> from adhmm_sklearn.metrics import averaged_relative_entropy, random_baseline
    >>> truth = ActivityDrivenHMM()
    >>> truth.startprob_, truth.transition_rates_ = [0.5, 0.5], [[0, 0.1], [0.1, 0]]
    >>> truth.emission_rates_ = [[0.5, 0], [0, 0.5]]
    >>> X, _ = truth.sample(5000, random_state=0)
    >>> error = averaged_relative_entropy(truth, ActivityDrivenHMM().fit(X))
    >>> error.transition < random_baseline(truth, random_state=0).transition / 10
    True
    """
    rng, draws = generator(random_state), range(check_count("n_draws", n_draws))

    def drawn(channel: Channel) -> Channel:
        # Exponentials over their sum are uniform on the simplex; one more stands for no event.
        sizes = rng.exponential(size=len(channel.rates))
        totals = channel.pattern.totals(sizes)
        return channel.with_chances(totals / (totals + rng.exponential(size=len(totals))), sizes)

    channels = within_masks(truth, _without_covariates(truth)).channels.values()
    return RelativeEntropy(
        *(float(np.mean([_divergence(each, drawn(each)) for _ in draws])) for each in channels)
    )


def _without_covariates(model: ActivityDrivenHMM) -> Parameters:
    if (parameters := parameters_of(model)).covariates:
        raise ValueError(
            "The paper's measure of error does not cover covariates. Compare transmat_at and "
            "emissionprob_at, at values of your choice."
        )
    return parameters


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
