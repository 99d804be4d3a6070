"""Flows: the expected moves between places, by hour, date or subject."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.parameters import parameters_of, phases_at
from adhmm_sklearn.events.clock import HOUR, Clock
from adhmm_sklearn.summaries.left_out import LeftOut
from adhmm_sklearn.summaries.posterior import BLOCK_CELLS, Posterior
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Totals, add_up, pack

# The paths that stand in at steps where the filtered probabilities have underflowed.
_N_STAND_INS = 1_000


class Moves:
    """One subject's moves, from its filtered and its smoothed probabilities.

    The chance of a move from i to j out of step t is::

        xi[t, i, j] = filtered[t, i] * a[t, i, j] * smoothed[t + 1, j] / predicted[t + 1, j]

    A move's probability a is a rate times a factor of i and one of j, so the sum of xi over any
    steps is one matrix product, whatever the model's period.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.parameters = posterior, parameters_of(posterior.model)
        self.filtered = posterior.model.filter_proba(posterior.X)
        self.n_labels = len(posterior.space.labels)

    def totals(self, request: Request) -> Totals:
        """Sum the moves within each group of steps that the request names."""
        posterior, pattern = self.posterior, self.parameters.transition.pattern
        groups, label = _groups(posterior, request.by), posterior.space.label_of_state
        origins, destinations = label[pattern.rows], label[pattern.columns]
        is_move = origins != destinations  # from one away state to another is none
        pairs = pack(origins, [destinations], self.n_labels)

        keys, amounts, total = [np.empty(0, np.int64)], [np.empty(0)], 0.0
        for group, moves in self._by_group(
            np.flatnonzero(posterior.continues & ~self._lost), groups
        ):
            moves *= is_move
            total += float(moves.sum())
            kept = np.flatnonzero(moves > NEGLIGIBLE)
            keys.append(group * self.n_labels**2 + pairs[kept])
            amounts.append(moves[kept])
        if self._lost.any():
            for drawn in self._drawn(self._lost, groups, _N_STAND_INS, 0):
                keys.append(drawn)
                amounts.append(np.full(len(drawn), 1 / _N_STAND_INS))
                total += len(drawn) / _N_STAND_INS

        n_paths = request.n_paths if request.interval else 0
        paths = self._drawn(posterior.continues, groups, n_paths, request.seed)
        cells = np.concatenate(keys), np.concatenate(amounts)
        return Totals.of_subject(posterior.space.labels, 2, *cells, total, paths)

    @cached_property
    def _lost(self) -> np.ndarray:
        """The steps left in a state that the past alone all but rules out. Most logs have none."""
        unforeseen = (self.filtered[:-1] == 0) & (self.posterior.state_probs[:-1] > 1e-12)
        return unforeseen.any(axis=1) & self.posterior.continues

    def _by_group(self, steps: np.ndarray, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield groups with the moves out of their steps, by entry of the transition rates."""
        channel, size = self.parameters.transition, 1 + BLOCK_CELLS // self.parameters.n_states // 8
        rates = channel.pattern.operator(channel.rates)
        steps = steps[np.argsort(groups[steps], kind="stable")]
        for start in range(0, len(steps), size):
            block = steps[start : start + size]
            phases = phases_at(self.posterior.times[block], self.parameters)
            filtered, appeal = self.filtered[block], channel.appeal[phases]
            leaving = filtered * channel.departure[phases]
            predicted = filtered * channel.null_probs[phases] + (leaving @ rates) * appeal
            arriving = self.posterior.state_probs[block + 1] * appeal
            np.divide(arriving, predicted, out=arriving, where=predicted > 0)
            names, firsts = np.unique(groups[block], return_index=True)
            for name, first, stop in zip(names, firsts, [*firsts[1:], len(block)], strict=True):
                sums = channel.pattern.products(leaving[first:stop], arriving[first:stop])
                yield name, sums * channel.rates

    def _drawn(
        self, counted: np.ndarray, groups: np.ndarray, n_paths: int, seed: int
    ) -> Iterator[np.ndarray]:
        """Yield for each drawn path the keys of its moves out of the counted steps."""
        for batch in self.posterior.paths(n_paths, seed):
            for path in batch:
                at = np.flatnonzero(counted & (path[:-1] != path[1:]))
                yield pack(groups[at], [path[at], path[at + 1]], self.n_labels)


def _groups(posterior: Posterior, by: tuple[str, ...]) -> np.ndarray:
    """Give the hour in which each step starts, counted from the clock's origin.

    Its date or its hour of the day is zero if the flows are not by that.
    """
    times = posterior.times
    # The chain moves on through steps that the clock skips. Those moves go to the step before.
    real = np.maximum.accumulate(np.arange(len(times)) * (posterior.seconds > 0))
    dates, hours = np.divmod(times[real] * posterior.clock.step // HOUR, 24)
    return 24 * dates * ("date" in by) + hours * ("hour" in by)


def flows(totals: Totals, request: Request) -> tuple[pd.DataFrame, LeftOut]:
    """Make the table, in order of origin, destination and time."""
    totals, left_out = add_up([totals]).published(request.min_moves, request.min_subjects)
    times, (origins, destinations) = totals.cells()
    columns = {"origin": totals.named(origins), "destination": totals.named(destinations)}
    if "date" in request.by:
        columns["date"] = pd.Index(Clock(HOUR, None).start_of(times - times % 24))
    if "hour" in request.by:
        columns["hour"] = pd.Index(times % 24)
    table = pd.DataFrame({**columns, "moves": totals.amounts, **totals.intervals(request)})
    return table.take(np.lexsort([destinations, origins])).reset_index(drop=True), left_out


def own_flows(
    posterior: Posterior, totals: Totals, request: Request
) -> tuple[pd.DataFrame, LeftOut]:
    """Make one subject's rows of the flows by subject."""
    table, left_out = flows(totals, request)
    table.insert(0, "subject", posterior.subject_column(len(table)))
    return table, left_out
