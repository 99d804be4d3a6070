"""One subject's expected moves, xi, summed over any groups of its steps.

They follow from the filtered and the smoothed probabilities. Out of step t::

    xi[t, i, j] = filtered[t, i] * a[t, i, j] * smoothed[t + 1, j] / predicted[t + 1, j]

A move's probability a is a rate times a factor of i and one of j. So the sum over a group is one
matrix product, whatever the model's period, and only one group's matrix is held at a time.
"""

from collections.abc import Iterator

import numpy as np

from adhmm_sklearn.estimator import results
from adhmm_sklearn.estimator.parameters import phases_at
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.summaries.posterior import BLOCK_CELLS, Posterior


class Moves:
    """Gives moves by entry of the transition rates, whose states are in `pattern`."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self._parameters = posterior, posterior.parameters
        self.pattern = self._parameters.transition.pattern
        self._phases = phases_at(posterior.times, self._parameters)
        self._filtered = results.filter_rows(posterior.model, self._parameters, posterior.rows)
        # A state that the past all but rules out underflows there, yet the future may require it.
        lost = (self._filtered == 0) & (posterior.state_probs > 1e-12)
        self._underflows = lost.any(axis=1)[:-1] & posterior.continues

    def by_group(self, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield groups with moves out of their steps. A group may come more than once."""
        yield from self._by_products(groups)
        yield from self._in_logs(groups)

    def _by_products(self, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        channel, smoothed = self._parameters.transition, self.posterior.state_probs
        rates = self.pattern.operator(channel.rates)
        size = 1 + BLOCK_CELLS // smoothed.shape[1] // 8
        steps = np.flatnonzero(self.posterior.continues & ~self._underflows)
        steps = steps[np.argsort(groups[steps], kind="stable")]
        for start in range(0, len(steps), size):
            block = steps[start : start + size]
            filtered, phases = self._filtered[block], self._phases[block]
            leaving, appeal = filtered * channel.departure[phases], channel.appeal[phases]
            predicted = filtered * channel.null_probs[phases] + (leaving @ rates) * appeal
            arriving = smoothed[block + 1] * appeal / np.where(predicted > 0, predicted, np.inf)
            names, firsts = np.unique(groups[block], return_index=True)
            for name, first, stop in zip(names, firsts, [*firsts[1:], len(block)], strict=True):
                sums = self.pattern.products(leaving[first:stop], arriving[first:stop])
                yield name, sums * channel.rates

    def _in_logs(self, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Filter again, a step at a time, where the probabilities underflow. Most logs never do."""
        posterior, parameters, targets = self.posterior, self._parameters, self.pattern.columns
        is_silent = posterior.rows.sequences.symbols == SILENCE
        for t in np.flatnonzero(self._underflows).tolist():
            if t == 0 or not posterior.continues[t - 1]:
                predicted = _log(parameters.startprob)
            elif not self._underflows[t - 1]:
                _, predicted = self._log_step(_log(self._filtered[t - 1]), t - 1)
            # A sighting, a stay and a closure only rule states out, which the smoothed ones show.
            silence = parameters.emission.null_probs[self._phases[t]] if is_silent[t] else 1.0
            filtered = predicted + _log(silence * (posterior.state_probs[t] > 0))
            moves, predicted = self._log_step(filtered - filtered.max(), t)
            shares = np.exp(moves - np.where(np.isfinite(predicted), predicted, 0)[targets])
            yield groups[t], shares * posterior.state_probs[t + 1, targets]

    def _log_step(self, filtered: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the chances of the moves out of a step, and of the states at the next."""
        channel, phase = self._parameters.transition, self._phases[t]
        sources, targets = self.pattern.rows, self.pattern.columns
        chances = channel.departure[phase, sources] * channel.rates * channel.appeal[phase, targets]
        moves = filtered[sources] + _log(chances)
        predicted = filtered + _log(channel.null_probs[phase])
        np.logaddexp.at(predicted, targets, moves)
        return moves, predicted


def _log(probs: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probs)
