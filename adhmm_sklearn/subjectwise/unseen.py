"""Time at places where a subject was never seen, which is given to "other" (Good-Turing).

The share of sightings at places that were seen once estimates the share of time at places that were
not seen at all. Pseudo-counts cannot bring that about, because "other" is by its nature never seen,
and EM would take that for evidence. So moves are diverted there after the fit, until the expected
time matches the estimate.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.model.parameters import Channel
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.counts import sighting_numbers
from adhmm_sklearn.subjectwise.records import Record

# Added to counts that may be zero, so that their ratios are defined.
_NOTHING = 1e-12


def good_turing(record: Record, places: np.ndarray, explained: np.ndarray | bool = False) -> float:
    """Estimate the share of time outside `places`, of which the last is "other".

    A stay is one sighting. A place that was seen once does not count if it is `explained`, of shape
    (n_places,): it would have had a state even without that sighting.
    """
    seen_at, sightings = record.seen_among(places), sighting_numbers(record)
    firsts = np.diff(sightings, prepend=-1) > 0
    counts = np.bincount(seen_at[firsts], minlength=len(places))
    # One more sighting is assumed at the main place, so that the known places keep some time.
    counts[counts[:-1].argmax() if len(places) > 1 else 0] += 1
    is_outside = (counts == 1) & ~np.array(explained)
    is_outside[-1] = True
    share = is_outside[seen_at].sum() / max(len(seen_at), 1)
    return float(share * firsts.sum() / (firsts.sum() + 1))


def reserve_time(model: ActivityDrivenHMM, data: PreparedSequences, share: float) -> None:
    """Change a fitted model's rates, so that it expects a `share` of the silence at "other"."""
    parameters = parameters_of(model)
    moves = parameters.transition

    def log_odds(long_run: float) -> float:
        rates = moves.pattern.gather(_diverted(model, moves, long_run))
        counts = data.expect(parameters._replace(transition=replace(moves, rates=rates)))
        silent = counts.emission.null_counts.sum(axis=0)
        return float(logit((silent[-1] + _NOTHING) / (silent.sum() + 2 * _NOTHING)))

    was_seen = (data.sequences.symbols == parameters.n_symbols).any()
    if was_seen and log_odds(0) >= logit(share):
        return
    long_run = share / (1 - share)
    for _ in range(constants.MATCHING_STEPS):  # the odds between sightings follow those
        long_run *= np.exp(logit(share) - log_odds(long_run))
    _divert(model, moves, long_run)


def share_of_moves(model: ActivityDrivenHMM, weights: np.ndarray) -> float:
    """Give the share of moves that go to "other", over origins weighted by (n_places - 1,)."""
    rates = model.transition_rates_[:-1]
    shares = rates[:, -1] / np.maximum(rates.sum(axis=1), _NOTHING)
    return float(np.average(shares, weights=weights + _NOTHING))


def reserve_moves(model: ActivityDrivenHMM, weights: np.ndarray, share: float) -> None:
    """Change a fitted model's rates, so that `share_of_moves` is at least a `share`."""
    if (present := share_of_moves(model, weights)) < share:
        odds = (share - present) / max(1 - share, _NOTHING)
        _divert(model, parameters_of(model).transition, odds)


def _divert(model: ActivityDrivenHMM, moves: Channel, odds: float) -> None:
    """Set a model's rates to those of its channel of `moves`, once that is `_diverted`."""
    # A channel's rates hold at the means of any covariates, and the model's at their zeros.
    scales = model.transition_rates_.sum(axis=1) / np.maximum(moves.totals, 1e-300)
    model.transition_rates_ = _diverted(model, moves, odds) * scales[:, None]


def _diverted(model: ActivityDrivenHMM, moves: Channel, odds: float) -> np.ndarray:
    """Divert moves to the last state, and give the rates, of shape (n_states, n_states).

    That adds about `odds` to the long-run odds of being there. Small odds take a share of each move
    and add no moves. Large ones also cut short the stays elsewhere, which no share could do.
    """
    factor = (np.sqrt(1 + 4 * odds) - 1) / 2
    diverted, totals = moves.pattern.matrix(moves.rates) / (1 + factor), moves.totals[:-1]
    highest = constants.HIGHEST_CHANCE * moves.bounds
    if effects := moves.effects:  # the bound holds where the covariates raise the chance most
        least, mean, most = model.covariate_summary_[effects.columns].T[:, :, None]
        highest /= np.exp(
            np.maximum(*(effects.coef * (x - mean) for x in (least, most))).sum(axis=0)
        )
    room = np.maximum(totals, highest[:-1]) - totals / (1 + factor)
    diverted[:-1, -1] += np.minimum(factor * totals, room)
    return diverted
