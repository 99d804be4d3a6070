"""The tables of short records, beside sums over every path."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn.estimator.results import Inference
from adhmm_sklearn.summaries import flows as flows_module
from adhmm_sklearn.summaries import moves, posterior, residency, totals
from tests.oracle import Truth
from tests.summaries.support import Paths, Scene, assert_table, random_truth

MOVE = ["origin", "destination"]
TRUTH = random_truth()
NIGHT = [
    ("x", "2024-01-01 21:10", "a"),
    ("x", "2024-01-02 00:30", "b"),
    ("x", "2024-01-02 02:00", "a"),
]
NIGHT_SYMBOLS = [1, 0, 0, 2, 0, 1]


def assert_all_tables(scene, *records, hours=1):
    """Compare one subject's tables with those of its sequences, which no clock change meets."""

    def total(amounts):
        return sum(map(amounts, records), Counter())

    expected = total(lambda paths: paths.hours([hours] * len(paths.times)))
    residency = scene.table("residency")
    assert_table(residency, "place", "hours", expected)
    assert_table(
        residency, "place", "share", {k: v / expected.total() for k, v in expected.items()}
    )
    assert_table(scene.table("occupancy"), ["time", "place"], "subjects", total(Paths.present))
    for by, groups in [("hour", lambda t: t.hour), ("date", lambda t: t.normalize())]:
        moves = total(lambda paths, groups=groups: paths.moves(groups(paths.times)))
        assert_table(scene.table("flows", by=by, min_moves=0), [*MOVE, by], "moves", moves)


@pytest.mark.parametrize("period", [1, 5, 24, 168])
def test_whatever_the_period(period):
    truth = random_truth(period=period)
    assert_all_tables(Scene(NIGHT, truth), Paths(truth, "2024-01-01 21:00", NIGHT_SYMBOLS))


def test_curves_that_never_repeat():
    truth = random_truth(period=30)
    rows = [("x", "1970-01-05 22:00", "a"), ("x", "1970-01-06 02:00", "b")]
    scene = Scene(rows, truth, model=truth.model(period=None))
    assert_all_tables(scene, Paths(truth, "1970-01-05 22:00", [1, 0, 0, 0, 2]))


@pytest.mark.parametrize("step", ["20min", "90min", "6h", "1D"])
def test_whatever_the_step(step):
    start, length = pd.Timestamp("2024-01-01"), pd.Timedelta(step)
    scene = Scene([("x", start, "a"), ("x", start + 5 * length, "b")], TRUTH, step=step)
    paths = Paths(TRUTH, start, [1, 0, 0, 0, 0, 2], step=step)
    assert_all_tables(scene, paths, hours=length / pd.Timedelta("1h"))


def test_in_many_small_blocks(monkeypatch):
    for module in (moves, posterior, residency, totals):
        monkeypatch.setattr(module, "BLOCK_CELLS", 24)
    assert_all_tables(Scene(NIGHT, TRUTH), Paths(TRUTH, "2024-01-01 21:00", NIGHT_SYMBOLS))


def test_of_very_many_pairs_only_traces_are_dropped_and_they_are_counted(monkeypatch):
    monkeypatch.setattr(flows_module, "_MAX_PAIRS", 1)
    truth = replace(TRUTH, tau=TRUTH.tau / 50)
    moves = Paths(truth, "2024-01-01 21:00", NIGHT_SYMBOLS).moves([21, 22, 23, 0, 1])
    kept = Counter({key: n for key, n in moves.items() if n > 1e-3})
    flows = Scene(NIGHT, truth).table("flows", min_moves=0)
    assert_table(flows, [*MOVE, "hour"], "moves", kept, atol=1e-9)
    assert flows.attrs["left_out"]["small"] == pytest.approx(moves.total() - kept.total())
    assert moves.total() - kept.total() > 1e-4


def test_the_away_states_are_one_place_with_no_moves_inside_it():
    truth = random_truth(n_places=2, away=True)
    rows = [("x", "2024-01-01 22:00", "a"), ("x", "2024-01-02 02:00", "a")]
    scene = Scene(rows, truth, places=("a", "other"))
    labels = "a", "other", "away", "away"
    assert_all_tables(scene, Paths(truth, "2024-01-01 22:00", [1, 0, 0, 0, 1], labels))
    assert set(scene.table("residency")["role"]) == {""}


def test_folded_places_are_one_place():
    rows = [*NIGHT, ("x", "2024-01-01 22:00", "c"), ("x", "2024-01-01 23:00", "d")]
    assert_all_tables(Scene(rows, TRUTH), Paths(TRUTH, "2024-01-01 21:00", [1, 3, 3, 2, 0, 1]))


def test_nothing_is_counted_across_a_split():
    rows = [*NIGHT, ("x", "2024-01-09 10:00", "a"), ("x", "2024-01-09 12:00", "b")]
    scene, first = Scene(rows, TRUTH, max_gap="2D"), Paths(TRUTH, "2024-01-01 21:00", NIGHT_SYMBOLS)
    assert_all_tables(scene, first, Paths(TRUTH, "2024-01-09 10:00", [1, 0, 2]))
    visits = scene.table("visits")
    assert (visits["end"] - visits["start"]).sum() == pd.Timedelta("9h")


def test_a_stay_covers_its_steps():
    rows = [
        ("x", "2024-01-01 21:00", "a", "2024-01-01 23:50"),
        ("x", "2024-01-02 02:00", "b", "2024-01-02 02:10"),
    ]
    scene = Scene(rows, TRUTH, end="end")
    paths = Paths(TRUTH, "2024-01-01 21:00", [1, -1, -1, 0, 0, 2], known=[-1, 0, 0, -1, -1, -1])
    assert_all_tables(scene, paths)
    assert scene.table("visits")["sightings"].iloc[[0, -1]].tolist() == [3, 1]


def test_an_outage_and_a_closed_place():
    start = (pd.Timestamp("2024-01-01 21:00") - pd.Timestamp("1970-01-05")) // pd.Timedelta("1h")
    truth = replace(TRUTH, closures=[[1, start + 2, start + 3]])
    scene = Scene(NIGHT, truth, outages=[("2024-01-01 22:00", "2024-01-01 23:00")])
    assert_all_tables(scene, Paths(truth, "2024-01-01 21:00", [1, -1, 0, 2, 0, 1]))


def test_the_hour_that_spring_skips():
    rows = [("x", "2024-03-31 00:00", "a"), ("x", "2024-03-31 04:00", "b")]
    scene = Scene(rows, TRUTH, tz="Europe/Berlin")
    paths = Paths(TRUTH, "2024-03-31 00:00", [1, 0, -1, 0, 2])
    assert_table(scene.table("residency"), "place", "hours", paths.hours([1, 1, 0, 1, 1]))
    flows = scene.table("flows", min_moves=0)
    assert_table(flows, [*MOVE, "hour"], "moves", paths.moves([0, 1, 1, 3]))
    present = {key: n for key, n in paths.present().items() if key[0].hour != 2}
    assert_table(scene.table("occupancy"), ["time", "place"], "subjects", present)


@pytest.mark.parametrize(
    ("start", "step", "zone", "lengths"),
    [
        ("2024-10-27 01:30", "30min", "Europe/Berlin", [0.5, 1, 1, 0.5]),
        ("2024-10-26 18:00", "6h", "Europe/Berlin", [6, 7, 6, 6]),
        ("2024-03-30 18:00", "6h", "Europe/Berlin", [6, 5, 6, 6]),
        ("2024-04-07 00:00", "1h", "Australia/Lord_Howe", [1, 1.5, 1, 1]),
        ("2024-10-27 01:30", "30min", None, [0.5] * 4),
    ],
)
def test_hours_are_those_that_really_passed(start, step, zone, lengths):
    last = pd.Timestamp(start) + 3 * pd.Timedelta(step)
    scene = Scene([("x", pd.Timestamp(start), "a"), ("x", last, "b")], TRUTH, step=step, tz=zone)
    expected = Paths(TRUTH, start, [1, 0, 0, 2], step=step).hours(lengths)
    assert_table(scene.table("residency"), "place", "hours", expected)


def test_a_move_in_a_silence_that_the_past_alone_rules_out():
    # Only in "other", which nobody leaves, is a long silence likely. So the filtered chance to be
    # in "a" or "b" underflows, though the last sighting shows that the subject never left them.
    tau, eps = np.array([[0, 0.25, 0.25], [0, 0, 0.5], [0, 0, 0]]), np.diag([0.999, 0.999, 0.001])
    truth = Truth(np.array([1.0, 0, 0]), tau, eps, np.ones((1, 3)), np.ones((1, 3)))
    rows = [("x", "2024-01-01", "a"), ("x", "2024-01-11", "b")]
    # The two have the same chances to stay and to be silent, so all 240 steps are alike.
    expected = {("a", "b", hour): 1 / 24 for hour in range(24)}
    assert_table(Scene(rows, truth).table("flows"), [*MOVE, "hour"], "moves", expected)


def test_the_steps_in_logarithms_alone(monkeypatch):
    def all_underflowed(self):
        return np.zeros((len(self.sequences.times), 3))

    monkeypatch.setattr(Inference, "filter", all_underflowed)
    rows = [*NIGHT, ("x", "2024-01-09 10:00", "a"), ("x", "2024-01-09 12:00", "b")]
    scene, first = Scene(rows, TRUTH, max_gap="2D"), Paths(TRUTH, "2024-01-01 21:00", NIGHT_SYMBOLS)
    assert_all_tables(scene, first, Paths(TRUTH, "2024-01-09 10:00", [1, 0, 2]))


def test_visits_are_the_runs_of_the_most_probable_place():
    present = Paths(TRUTH, "2024-01-01 21:00", NIGHT_SYMBOLS).present()
    expected = []
    for time, symbol in zip(
        pd.date_range("2024-01-01 21:00", periods=6, freq="h"), NIGHT_SYMBOLS, strict=True
    ):
        chance, place = max((n, place) for (at, place), n in present.items() if at == time)
        if not expected or expected[-1]["place"] != place:
            expected.append(
                {"subject": "x", "place": place, "start": time, "end": 0, "sightings": 0}
            )
            chances = []
        chances.append(chance)
        expected[-1] |= {"end": time + pd.Timedelta("1h"), "probability": np.mean(chances)}
        expected[-1]["sightings"] += symbol > 0
    found = Scene(NIGHT, TRUTH).table("visits")
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_dtype=False)


@pytest.mark.parametrize(
    ("places", "expected"), [("aa", [(1, 4)]), ("ab", [(1, 3), (3, 4)])], ids=["stays", "moves"]
)
def test_no_visit_starts_or_ends_in_the_skipped_hour(places, expected):
    rows = [("x", "2024-03-31 01:00", places[0]), ("x", "2024-03-31 03:00", places[1])]
    visits = Scene(rows, TRUTH, tz="Europe/Berlin").table("visits")
    assert list(zip(visits["start"].dt.hour, visits["end"].dt.hour, strict=True)) == expected


class TestSeveralSubjects:
    rows = (*NIGHT, ("y", "2024-01-01 23:00", "a"), ("y", "2024-01-02 03:00", "b"))
    own = (
        Paths(TRUTH, "2024-01-01 21:00", NIGHT_SYMBOLS),
        Paths(TRUTH, "2024-01-01 23:00", [1, 0, 0, 0, 2]),
    )

    def table(self, name, **options):
        return Scene(list(self.rows), TRUTH).table(name, **options)

    @pytest.mark.parametrize("block_cells", [4, 2**22])
    def test_sums(self, block_cells, monkeypatch):
        monkeypatch.setattr(totals, "BLOCK_CELLS", block_cells)
        x, y = self.own
        moves = x.moves(x.times.hour) + y.moves(y.times.hour)
        assert_table(self.table("flows", min_moves=0), [*MOVE, "hour"], "moves", moves)
        occupancy = self.table("occupancy")
        assert_table(occupancy, ["time", "place"], "subjects", x.present() + y.present())
        assert occupancy.groupby("time")["tracked"].first().tolist() == [1, 1, 2, 2, 2, 2, 1]

    def test_by_subject_with_small_rows_left_out(self):
        x, y = self.own
        moves = x.moves("xxxxx") + y.moves("yyyy")
        flows = self.table("flows", by="subject", min_moves=0.3)
        assert list(flows) == ["subject", *MOVE, "moves", "seen"]
        kept = Counter({key: n for key, n in moves.items() if n >= 0.3})
        assert 0 < len(kept) < len(moves)
        assert_table(flows, [*MOVE, "subject"], "moves", kept)
        told = {"total": moves.total(), "small": moves.total() - kept.total(), "few": 0, "n_few": 0}
        assert flows.attrs["left_out"] == pytest.approx(told)

    def test_intervals_end_at_the_exact_quantiles(self):
        x, y = self.own
        options = {"interval": 0.8, "n_paths": 4000}

        def check(row, *amounts_and_chances):
            amounts, chances = np.zeros(1), np.ones(1)
            for own_amounts, own_chances in amounts_and_chances:
                amounts = np.add.outer(amounts, own_amounts).ravel()
                chances = np.outer(chances, own_chances).ravel()
            # A drawn quantile has a standard error of 0.005.
            for end, level in [(row.low, 0.1), (row.high, 0.9)]:
                assert chances[amounts < end].sum() < level + 0.02
                assert chances[amounts <= end].sum() > level - 0.02

        for row in self.table("residency", **options).itertuples():
            own = x if row.subject == "x" else y
            check(row, ((own.places == row.place).sum(axis=1), own.chances))
        for row in self.table("flows", by=None, **options).itertuples():
            moved = [
                (p.places[:, :-1] == row.origin) & (p.places[:, 1:] == row.destination)
                for p in (x, y)
            ]
            check(row, (moved[0].sum(axis=1), x.chances), (moved[1].sum(axis=1), y.chances))
        for row in self.table("occupancy", **options).itertuples():
            there = [((p.places == row.place) & (p.times == row.time)).sum(axis=1) for p in (x, y)]
            check(row, (there[0], x.chances), (there[1], y.chances))


def test_one_subjects_many_moves_rest_on_one_subject():
    times = pd.date_range("2024-01-01", periods=6, freq="h")
    paths = {"x": "ababab", "y": "ab", "z": "aa"}
    rows = [
        (s, time, place)
        for s, path in paths.items()
        for time, place in zip(times, path, strict=False)
    ]
    scene = Scene(rows, TRUTH)
    flows = scene.table("flows", by=None, min_subjects=2)
    assert_table(flows, MOVE, "moves", {("a", "b"): 4})
    assert flows.attrs["left_out"] == pytest.approx({"total": 6, "small": 0, "few": 2, "n_few": 1})
    assert scene.table("flows", by=None, min_subjects=3).empty
    occupancy = scene.table("occupancy", min_subjects=2)
    assert_table(occupancy, ["time", "place"], "subjects", {(times[0], "a"): 3, (times[1], "b"): 2})
    told = {"total": 10, "small": 0, "few": 5, "n_few": 5}
    assert occupancy.attrs["left_out"] == pytest.approx(told)


@pytest.mark.parametrize(
    ("start", "day", "step", "expected"),
    [
        ("2024-01-01", "aaaaaaaaabbbbbbbbbbbbbbb", "1h", {"a": "home", "b": "work"}),
        ("2024-01-06", "aaaaaaaaabbbbbbbbbbbbbbb", "1h", {"a": "home"}),  # a Saturday
        ("2024-01-01", "bbbbbbbbbaabbbbbbbbbbbbb", "1h", {"b": "home", "a": "work"}),
        ("2024-01-01", "bbbbbbbbbabbbbbbbaaaaaaa", "1h", {"b": "home"}),  # an eighth of the day
        ("2024-01-01", "aaaaaaaaacdcdcdcdaaaaaaa", "1h", {"a": "home"}),
        ("2024-01-01", "cdcdaaaaabbbbbbbbbbbbbbb", "1h", {}),
        ("2024-01-01 07:00", "aabbbb", "1h", {}),
        ("2024-01-01", "aabb", "6h", {"a": "home", "b": "work"}),
        ("2024-01-01", "aab", "1D", {}),
    ],
)
def test_roles(start, day, step, expected):
    times = pd.date_range(start, periods=len(day), freq=step)
    rows = [("x", time, place) for time, place in zip(times, day, strict=True)]
    residency = Scene(rows, TRUTH, step=step).table("residency").query("role != ''")
    assert dict(zip(residency["place"], residency["role"], strict=True)) == expected


def test_seen_counts_consecutive_sightings_at_the_first_ones_hour_and_keeps_their_rows():
    later = [
        ("x", "2024-01-09 10:00", "b"),
        ("x", "2024-01-09 12:00", "b"),
        ("y", "2024-01-01 21:40", "a"),
    ]
    scene = Scene([*NIGHT, *later, ("y", "2024-01-02 01:00", "b")], TRUTH, max_gap="2D")
    flows = scene.table("flows", by=["date", "hour"], min_moves=100)
    found = [(a, b, date.day, hour, n) for a, b, date, hour, _, n in flows.itertuples(index=False)]
    assert found == [("a", "b", 1, 21, 2), ("b", "a", 2, 0, 1)]
    assert scene.table("flows", min_moves=100, min_subjects=2).empty
    assert list(scene.table("flows", interval=0.9))[-3:] == ["low", "high", "seen"]


def test_nobody_is_seen_to_go_away():
    scene = Scene(NIGHT, random_truth(away=True))
    flows = scene.table("flows", by=None).set_index(MOVE)["seen"]
    assert flows[flows > 0].to_dict() == {("a", "b"): 1, ("b", "a"): 1}
    assert ("a", "away") in flows.index
