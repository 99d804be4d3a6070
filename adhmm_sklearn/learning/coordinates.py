"""Parameters as a point of a vector space, in which EM's path can be extrapolated.

The coordinates are the square roots of probabilities. Squaring and normalising then always gives
valid parameters, a zero stays zero, and totals that are tied or held stay so.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from adhmm_sklearn.learning.m_step import ChannelMStep, Objective
from adhmm_sklearn.model.parameters import Channel, Destinations, Parameters
from adhmm_sklearn.model.statistics import Counts, Statistics


class Coordinates:
    """The coordinates of one fit's parameters."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._sizes = objective, list[int]()

    def of(self, parameters: Parameters) -> np.ndarray:
        """Give the point of some parameters."""
        parts = [np.sqrt(parameters.startprob)]
        for name, channel in parameters.channels.items():
            parts += _coordinates(self._objective.channels[name], channel)
        self._sizes = [len(part) for part in parts]
        return np.concatenate(parts)

    def weights(self, like: Parameters, statistics: Statistics) -> np.ndarray:
        """Weigh the coordinates by their counts, so that a length tells the effect of a step."""
        parts = [np.full(len(statistics.starts), statistics.starts.sum())]
        for name, channel in like.channels.items():
            parts += _weights(self._objective.channels[name], channel, statistics.channels[name])
        return np.concatenate(parts)

    def parameters(self, point: np.ndarray, like: Parameters) -> Parameters:
        """Undo `of`, for any point."""
        parts = (point[start:stop] for start, stop in pairwise(accumulate(self._sizes, initial=0)))
        squares, m_steps = next(parts) ** 2, self._objective.channels
        if self._objective.start_prior is not None:
            like = like._replace(startprob=squares / np.sum(squares))
        return like.map_channels(lambda name, channel: _channel(m_steps[name], channel, parts))


def _coordinates(m_step: ChannelMStep, channel: Channel) -> list[np.ndarray]:
    """Give roots of the used and unused parts of each bound and of the shares, and log curves."""
    if not m_step.changes:
        return []
    used = np.minimum(channel.totals / m_step.bounds(channel), 1)
    logs = np.log(channel.activity).ravel() if m_step.curves else np.zeros(0)
    parts = [np.sqrt(used), np.sqrt(1 - used), np.sqrt(channel.shares), logs]
    if m_step.destinations:
        parts.append(m_step.destinations.coefficients(channel).ravel())
    return parts


def _weights(m_step: ChannelMStep, channel: Channel, counts: Counts) -> list[np.ndarray]:
    if not m_step.changes:
        return []
    events = channel.pattern.totals(counts.entry_counts)
    steps = events + (counts.null_counts * channel.activity).sum(axis=0)
    by_phase = counts.event_counts.ravel() / 4 if m_step.curves else np.zeros(0)
    parts = [steps, steps, events[channel.pattern.rows], by_phase]
    if prior := m_step.destinations:
        arrivals = np.broadcast_to(counts.arrival_counts, channel.activity.shape)
        parts.append((prior.basis.squares(arrivals) + prior.smoothness).ravel() / 4)
    return parts


def _channel(m_step: ChannelMStep, like: Channel, parts: Iterator[np.ndarray]) -> Channel:
    if not m_step.changes:
        return like
    used, unused, shares, logs = next(parts), next(parts), next(parts), next(parts)
    if m_step.curves:
        logs = logs.reshape(like.activity.shape)
        like = replace(like, activity=np.exp(logs - logs.max(axis=0)))
    if m_step.destinations:
        terms = next(parts).reshape(-1, like.pattern.shape[1])
        # `conform` makes the curves from these.
        like = replace(like, destinations=Destinations(like.appeal, terms))
    if m_step.fitted:
        like = like.with_totals(m_step.bounds(like) * used**2 / (used**2 + unused**2), shares**2)
    # A long step magnifies rounding, which must not loosen a constraint.
    return m_step.conform(like)
