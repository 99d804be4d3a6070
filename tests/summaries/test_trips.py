"""Trips, beside sums over every path."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn.summaries import moves
from tests.summaries.support import Paths, Scene, assert_table, random_truth

MOVE, LABELS = ["origin", "destination"], ("a", "b", "other", "away", "away", "away")
ROWS = [("x", "2024-01-01 22:00", "a"), ("x", "2024-01-02 02:00", "b")]


def away_truth():
    """Allow what a fit with `away` allows: a place leads only to its own away state."""
    truth, same = random_truth(away=True), np.eye(3)
    allowed = np.block([[1 - same, 3 * same], [1 + same, 0 * same]])
    tau = allowed * np.random.default_rng(0).uniform(0.05, 0.15, (6, 6))
    return replace(truth, tau=tau, startprob=np.full(6, 1 / 6), h=truth.h**0.2)


def trips_on(path, groups):
    """Go from each step in range to the next, at the group of the step before the arrival."""
    in_range = [(t, place) for t, place in enumerate(path) if place != "away"]
    return [((a, b, groups[t - 1]), 1) for (_, a), (t, b) in pairwise(in_range) if a != b]


def expected_trips(paths):
    return paths.expect(lambda path: trips_on(path, paths.times.hour))


def test_a_trip_may_pass_out_of_range():
    scene = Scene(ROWS, away_truth())
    expected = expected_trips(Paths(away_truth(), "2024-01-01 22:00", [1, 0, 0, 0, 2], LABELS))
    trips = scene.table("flows", trips=True, min_moves=0)
    assert_table(trips, [*MOVE, "hour"], "moves", expected)
    assert trips.attrs["left_out"]["total"] == pytest.approx(expected.total())
    assert trips.query("seen > 0")[[*MOVE, "hour", "seen"]].values.tolist() == [["a", "b", 1, 1]]
    direct = scene.table("flows", min_moves=0).query("origin != 'away' and destination != 'away'")
    assert direct["moves"].sum() < expected.total() - 0.1


@pytest.mark.parametrize("in_logs", [False, True])
def test_no_trip_leads_into_a_record_that_begins_out_of_range(in_logs, monkeypatch):
    def all_in_logs(self, posterior, original=moves.Moves.__init__):
        original(self, posterior)
        self._underflows = posterior.continues

    if in_logs:
        monkeypatch.setattr(moves.Moves, "__init__", all_in_logs)
    windows = [("2024-01-01 19:00", "2024-01-02 00:00"), ("2024-01-09 10:00", "2024-01-09 14:00")]
    scene = Scene(ROWS[:1], away_truth(), windows=windows, max_gap="2D")
    first = Paths(away_truth(), "2024-01-01 19:00", [0, 0, 0, 1, 0], LABELS)
    second = Paths(away_truth(), "2024-01-09 10:00", [0, 0, 0, 0], LABELS)
    trips = scene.table("flows", trips=True, min_moves=0)
    assert_table(trips, [*MOVE, "hour"], "moves", expected_trips(first) + expected_trips(second))


def test_intervals_of_trips_end_at_the_exact_quantiles():
    paths = Paths(away_truth(), "2024-01-01 22:00", [1, 0, 0, 0, 2], LABELS)
    made = [Counter(key[:2] for key, _ in trips_on(path, [0] * 5)) for path in paths.places]
    options = {"by": None, "trips": True, "interval": 0.95, "n_paths": 4000}
    trips = Scene(ROWS, away_truth()).table("flows", **options)
    assert (trips["high"] > trips["low"]).any()
    for row in trips.itertuples():
        amounts = np.array([each[row.origin, row.destination] for each in made])
        for end, level in [(row.low, 0.025), (row.high, 0.975)]:  # standard error 0.0025
            assert paths.chances[amounts < end].sum() < level + 0.01
            assert paths.chances[amounts <= end].sum() > level - 0.01


def test_without_away_every_move_is_a_trip():
    scene = Scene(ROWS, random_truth())
    pd.testing.assert_frame_equal(scene.table("flows", trips=True), scene.table("flows"))
