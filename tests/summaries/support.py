"""Tracks with hand-set models, and their tables by enumeration of every path."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from adhmm_sklearn import EventBinner
from adhmm_sklearn.events.binner import fit_binner
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.subjectwise.models import Track
from adhmm_sklearn.subjectwise.records import Cohort
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import join, summarise
from tests.oracle import Truth

ORIGIN = pd.Timestamp("1970-01-05")


def random_truth(n_places=3, period=5, away=False, seed=0):
    """Draw a model in which each place shows its own symbol, and an away state none."""
    rng, n_states = np.random.default_rng(seed), n_places * (1 + away)
    truth = Truth.random(rng, n_states, period=period, revealing=True).with_destinations(rng)
    return replace(truth, eps=truth.eps[:, :n_places])


class Scene:
    """A log of (subject, time, place) rows, in which every subject has the same model."""

    def __init__(self, rows, truth, places=("a", "b", "other"), step="1h", model=None, **options):
        columns = ["subject", "time", "place", "end"][: len(rows[0])]
        log = pd.DataFrame(rows, columns=columns)
        binner = EventBinner(step, **options)
        cohort = Cohort.of(fit_binner(binner, log), binner.places_, compact=True)
        away = "away" if len(truth.startprob) > len(places) else None
        space, model = StateSpace(np.array(places, object), away), model or truth.model()
        self.tracks = [Track(*each, space, model) for each in cohort.records.items()]
        self.clock = cohort.clock

    def table(self, name, **options):
        request = Request.of(**options)
        found = (summarise(track, self.clock, [name], request) for track in self.tracks)
        return join(name, found, self.clock, request)


class Paths:
    """Every path over some steps. A symbol is -1 if missing, 0 if silent, or a place from 1."""

    def __init__(self, truth, start, symbols, labels=("a", "b", "other"), step="1h", known=None):
        self.times = pd.date_range(start, periods=len(symbols), freq=step)
        states, joint = truth.paths(symbols, (self.times[0] - ORIGIN) // pd.Timedelta(step), known)
        self.places = np.array(labels)[states[joint > 0]]
        self.chances = joint[joint > 0] / joint.sum()

    def expect(self, count):
        """Give the mean, over the paths, of the amounts by key that `count` gives for each."""
        sums = Counter()
        for path, chance in zip(self.places.tolist(), self.chances, strict=True):
            for key, amount in count(path):
                sums[key] += chance * amount
        return sums

    def hours(self, lengths):
        return self.expect(lambda path: zip(path, lengths, strict=True))

    def present(self):
        return self.expect(lambda path: ((key, 1) for key in zip(self.times, path, strict=True)))

    def moves(self, groups):
        def count(path):
            steps = zip(path, path[1:], groups, strict=False)
            return ((move, 1) for move in steps if move[0] != move[1])

        return self.expect(count)


def assert_table(table, keys, column, expected, atol=1e-5):
    """Compare a column with amounts by key. A row that is absent holds nothing."""
    found = table.set_index(keys)[column]
    assert found.index.is_unique
    found = found.to_dict()
    for key in found.keys() | expected.keys():
        assert abs(found.get(key, 0) - expected.get(key, 0)) <= atol, key
