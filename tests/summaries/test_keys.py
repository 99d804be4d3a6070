"""Residency and flows by their keys, gaps, and the probabilities, beside sums over every path."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, read_events
from adhmm_sklearn.summaries import residency
from tests.summaries.support import Paths, Scene, assert_table, random_truth

TRUTH, MOVE = random_truth(), ["origin", "destination"]
# The first night runs from a Sunday into a Monday.
STARTS = {"x": "2023-12-31 22:00", "y": "2024-01-07 23:00", "z": "2024-01-01 00:00"}
ROWS = [
    (subject, pd.Timestamp(start) + pd.Timedelta(hours, "h"), place)
    for subject, start in STARTS.items()
    for hours, place in [(0, "a"), (3, "b")]
]
PATHS = {subject: Paths(TRUTH, start, [1, 0, 0, 2]) for subject, start in STARTS.items()}
SEXES = {"x": "m", "y": "m", "z": "f"}
SUBJECTS = pd.DataFrame({"subject": [*SEXES], "sex": [*SEXES.values()]})


def keys_of(subject, by):
    times = PATHS[subject].times
    known = {"subject": [subject] * 4, "sex": [SEXES[subject]] * 4}
    known |= {"date": times.normalize(), "weekday": times.day_of_week, "hour": times.hour}
    return list(zip(*(known[key] for key in by), strict=True))


@pytest.mark.parametrize(
    "by",
    [
        ["subject", "date"],
        ["subject", "weekday", "hour"],
        ["subject", "sex", "date", "weekday"],
        ["sex"],
        ["sex", "weekday"],
        ["sex", "date", "hour"],
    ],
    ids="-".join,
)
def test_hours_and_moves_by_keys(by):
    hours, whole, moves = Counter(), Counter(), Counter()
    for subject, paths in PATHS.items():
        keys = keys_of(subject, by)
        hours += paths.expect(lambda path, k=keys: (((p, *k[t]), 1) for t, p in enumerate(path)))
        moves += {(a, b, *key): n for (a, b, key), n in paths.moves(keys).items()}
        whole.update(keys)
    scene = Scene(ROWS, TRUTH, subjects=SUBJECTS)
    table, flows = (
        scene.table("residency", residency_by=by),
        scene.table("flows", by=by, min_moves=0),
    )
    assert_table(table, ["place", *by], "hours", hours)
    assert_table(table, ["place", *by], "share", {k: n / whole[k[1:]] for k, n in hours.items()})
    assert_table(flows, [*MOVE, *by], "moves", moves)
    assert flows["seen"].sum() == 3
    assert flows.attrs["left_out"]["total"] == pytest.approx(moves.total())


def test_the_columns_and_a_subject_with_no_value():
    scene = Scene(ROWS, TRUTH, subjects=SUBJECTS.assign(sex=["m", None, "f"]))
    table = scene.table("residency", residency_by=["hour", "date"])
    assert list(table) == ["subject", "place", "date", "hour", "hours", "share"]
    summed = scene.table("residency", residency_by="sex").groupby("sex", sort=False)["hours"].sum()
    assert list(summed.round(5).items()) == [("", 4), ("f", 4), ("m", 4)]


def test_min_subjects_counts_within_a_group():
    flows = Scene(ROWS, TRUTH, subjects=SUBJECTS).table("flows", by="sex", min_subjects=2)
    assert "f" not in set(flows["sex"]) and flows.attrs["left_out"]["n_few"]


@pytest.mark.slow
def test_intervals_of_summed_hours_end_at_the_exact_quantiles():
    options = {"residency_by": ["sex", "weekday"], "interval": 0.8, "n_paths": 2000}
    table = Scene(ROWS, TRUTH, subjects=SUBJECTS).table("residency", **options).query("sex == 'm'")
    assert (table["high"] > table["low"]).any()
    x, y = PATHS["x"], PATHS["y"]
    chances = np.outer(x.chances, y.chances)
    for row in table.itertuples():
        own = [
            ((p.places == row.place) & (p.times.day_of_week == row.weekday)).sum(1) for p in (x, y)
        ]
        for end, level in [(row.low, 0.1), (row.high, 0.9)]:  # with a standard error of 0.007
            assert chances[np.add.outer(*own) < end].sum() < level + 0.025
            assert chances[np.add.outer(*own) <= end].sum() > level - 0.025


@pytest.mark.parametrize("least", [0, 0.2])
def test_probabilities_leave_out_the_small_and_the_skipped_hour(least):
    rows = [("x", "2024-03-31 00:00", "a"), ("x", "2024-03-31 04:00", "b")]
    present = Paths(TRUTH, "2024-03-31 00:00", [1, 0, -1, 0, 2]).present()
    expected = {key: p for key, p in present.items() if p >= least and key[0].hour != 2}
    table = Scene(rows, TRUTH, tz="Europe/Berlin").table("probabilities", min_probability=least)
    assert list(table) == ["subject", "time", "place", "probability"]
    assert len(table) == len(expected)
    assert_table(table, ["time", "place"], "probability", expected)


class TestGaps:
    """An eel is at the weir for a day at each end of a gap, in which the clock goes forward."""

    times = pd.date_range("2024-03-28", periods=24, freq="1h")
    times = times.append(times + pd.Timedelta("5D"))
    log = pd.DataFrame({"subject": "eel", "time": times, "place": "weir"})

    def model(self, away=True, **options):
        binner = EventBinner("1h", "Europe/Berlin", max_gap="2D", **options)
        with pytest.warns(UserWarning, match="Split records"):
            return SubjectwiseHMM(binner, ActivityDrivenHMM(n_iter=50), away=away).fit(self.log)

    @pytest.fixture(autouse=True)
    def in_small_blocks(self, monkeypatch, recwarn):
        monkeypatch.setattr(residency, "BLOCK_CELLS", 100)

    def test_only_residency_counts_a_gap(self, tmp_path):
        self.model().save(tmp_path / "model")
        model = SubjectwiseHMM.load(tmp_path / "model")
        table = model.residency(self.log, interval=0.5, n_paths=4).set_index("place")
        for name in ("hours", "low", "high"):
            assert table[name].to_dict() == pytest.approx({"away": 95, "weir": 48})
        assert table.loc["weir", "share"] == pytest.approx(48 / 143)
        daily = model.residency(self.log, by="date")
        assert daily["hours"].tolist() == pytest.approx([24, 24, 24, 23, 24, 24])
        assert daily["place"].tolist() == ["weir", *["away"] * 4, "weir"]
        assert model.predict_proba(self.log)["probability"].sum() == pytest.approx(48)
        assert len(model.timeline(self.log)) == 48
        assert model.flows(self.log).empty

    def test_a_model_of_an_earlier_release_does_not_count_it(self, tmp_path):
        folder = Path(__file__).parents[1] / "archive/version2"
        log = read_events(folder / "log.csv")
        log = pd.concat([log, log.assign(time=log["time"] + pd.Timedelta("52W"))])
        SubjectwiseHMM.load(folder / "away.adhmm").save(tmp_path / "again")
        model = SubjectwiseHMM.load(tmp_path / "again")
        assert model.binner_.report(log).splits
        covered = len(model.timeline(log)) * 24 / model.binner_.period_
        assert model.residency(log)["hours"].sum() == pytest.approx(covered)

    def test_not_without_away_nor_while_nobody_listened(self):
        assert self.model(away=False).residency(self.log)["hours"].sum() == pytest.approx(48)
        model = self.model(outages=[("2024-03-29 12:00", "2024-03-30 12:00")])
        assert model.residency(self.log)["hours"].tolist() == pytest.approx([71, 48])


def test_a_key_that_is_no_column_of_the_subjects():
    log = pd.DataFrame(ROWS, columns=["subject", "time", "place"])
    binner = EventBinner("1h", subjects=SUBJECTS.assign(hours=1))
    model = SubjectwiseHMM(binner, ActivityDrivenHMM(tol=1e9)).fit(log)
    with pytest.raises(ValueError, match=r"^by must be .* got 'Sex'. subjects= has 'sex', 'hours'"):
        model.residency(log, by="Sex")
    with pytest.raises(ValueError, match="Rename it"):
        model.flows(log, by="hours")
    with pytest.raises(ValueError, match="min_probability must be"):
        model.predict_proba(log, min_probability=5)
