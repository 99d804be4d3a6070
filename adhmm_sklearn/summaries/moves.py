"""One subject's expected moves, by entry of its model's transition rates.

They follow from the filtered and the smoothed probabilities. Out of step t::

    xi[t, i, j] = filtered[t, i] * a[t, i, j] * smoothed[t + 1, j] / predicted[t + 1, j]

A move's probability a is a rate times a factor of i and one of j. So the sum over a group is one
matrix product, whatever the model's period, and only one group's matrix is held at a time.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.summaries.posterior import BLOCK_CELLS, Posterior


class Moves:
    """Gives moves by entry of the transition rates, whose states are in `pattern`."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, (self._parameters, self._phases) = posterior, posterior.inference.by_row()
        self.pattern = self._parameters.transition.pattern
        self._filtered = posterior.inference.filter()
        # A state that the past all but rules out underflows there, yet the future may require it.
        lost = (self._filtered == 0) & (posterior.state_probs > 1e-12)
        self._underflows = lost.any(axis=1)[:-1] & posterior.continues

    def by_group(self, groups: np.ndarray, trips: bool) -> Iterator[tuple[int, np.ndarray]]:
        """Yield groups with moves out of their steps. A group may come more than once.

        For `trips`, a move counts only if the subject has been in range before it.
        """
        counted = self._has_been_in_range() if trips else np.broadcast_to(1.0, self._filtered.shape)
        yield from self._by_products(groups, counted)
        yield from self._in_logs(groups, counted)

    def _has_been_in_range(self) -> np.ndarray:
        """Give the chance of that in each state, of shape (n_steps, n_states).

        An away state means "last at this place", except in a sequence that began in it. Given the
        state, what came before does not depend on what follows, so the filter alone tells.
        """
        posterior, channel = self.posterior, self._parameters.transition
        chances, is_away = np.ones(self._filtered.shape), posterior.space.is_away
        for start, stop in pairwise(posterior.rows.sequences.offsets):
            stop = start + np.append(posterior.seen_at[start:stop] >= 0, True).argmax()
            if stop > start:
                filtered, phases = self._filtered[start : stop - 1], self._phases[start : stop - 1]
                predicted = channel.advance(filtered, phases)
                stayed = filtered * channel.null_probs[phases] / np.maximum(predicted, 1e-300)
                chances[start:stop] -= np.cumprod(np.vstack([is_away, stayed]), axis=0)
        return chances

    def _by_products(
        self, groups: np.ndarray, counted: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield moves of shape (n_entries,), for `groups` of shape (n_steps,)."""
        channel, smoothed = self._parameters.transition, self.posterior.state_probs
        size = 1 + BLOCK_CELLS // smoothed.shape[1] // 8
        steps = np.flatnonzero(self.posterior.continues & ~self._underflows)
        steps = steps[np.argsort(groups[steps], kind="stable")]
        for start in range(0, len(steps), size):
            block = steps[start : start + size]
            filtered, phases = self._filtered[block], self._phases[block]
            predicted = channel.advance(filtered, phases)
            ratios = smoothed[block + 1] / np.where(predicted > 0, predicted, np.inf)
            filtered *= counted[block]
            names, firsts = np.unique(groups[block], return_index=True)
            for name, first, stop in zip(names, firsts, [*firsts[1:], len(block)], strict=True):
                own = slice(first, stop)
                yield name, channel.moves_between(filtered[own], ratios[own], phases[own])

    def _in_logs(self, groups: np.ndarray, counted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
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
            shares *= counted[t, self.pattern.rows]
            yield groups[t], shares * posterior.state_probs[t + 1, targets]

    def _log_step(self, filtered: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the chances of the moves out of a step, and of the states at the next.

        All are logarithms, of the shapes (n_states,), (n_entries,) and (n_states,).
        """
        channel, phase = self._parameters.transition, self._phases[t]
        moves = filtered[self.pattern.rows] + _log(channel.chances(phase))
        predicted = filtered + _log(channel.null_probs[phase])
        np.logaddexp.at(predicted, self.pattern.columns, moves)
        return moves, predicted


def _log(probs: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probs)
