import pickle
from collections import Counter
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit, logit

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.subjectwise import SubjectWarning, constants, folds, selection
from adhmm_sklearn.subjectwise.counts import Sample
from adhmm_sklearn.subjectwise.models import Calibration
from adhmm_sklearn.subjectwise.records import bin_log
from adhmm_sklearn.subjectwise.settings import Settings
from adhmm_sklearn.subjectwise.tracks import TrackFitter
from benchmarks import records as reference
from tests.expected import FEW_SIGHTINGS, LUMPED, RULE_DID_BETTER, expecting
from tests.subjectwise.town import simulated_log, simulated_river

pytestmark = expecting(LUMPED, RULE_DID_BETTER)

LOG, TRUTH = simulated_log(4, 28)
HOURLY = EventBinner("1h")
MEASURING = range(constants.N_CHOOSING, constants.N_FOLDS)


def records_of(log):
    return bin_log(log, Settings.of(SubjectwiseHMM(HOURLY)), compact=True)[1].records


@pytest.fixture(scope="module")
def model():
    return SubjectwiseHMM(HOURLY).fit(LOG)


@pytest.mark.slow
def test_the_table_is_near_the_truth(model):
    table = model.check_.set_index("method")
    assert list(table.index) == ["model", "last seen", "nearest", "usual place"]
    assert list(table) == ["right", "stated", "hidden"]
    rows = reference.scored_rows(LOG, TRUTH).merge(model.timeline(LOG), on=["subject", "time"])
    true = reference.shares_right(rows, ["place", *selection.BASELINES])
    assert_allclose(table["right"], true, atol=0.06)
    assert rows["probability"].mean() == pytest.approx(true["place"], abs=0.05)
    assert f"placed {table['right']['model']:.0%} right" in model.verdict_


def test_bands_are_weighted_means_and_are_saved(model, tmp_path):
    stated, right = np.array([0.2, 0.91, 0.99, 0.6]), np.array([False, False, True, True])
    bands = selection.bands_of(stated, right, np.array([1.0, 1, 3, 0]))
    assert bands == ((0.2, 0, 1), (0.97, 0.75, 2))
    assert sum(hidden for _, _, hidden in model.check_bands_) == model.check_["hidden"][0]
    model.save(tmp_path / "model.adhmm")
    assert SubjectwiseHMM.load(tmp_path / "model.adhmm").check_bands_ == model.check_bands_


def test_the_rules_are_those_of_the_benchmark():
    rows = reference.scored_rows(LOG, TRUTH).query("subject == 'p1'")
    record = records_of(LOG)["p1"]
    steps = ((rows["time"] - pd.Timestamp("1970-01-05")) // pd.Timedelta("1h")).to_numpy()
    assert (
        record.places[folds.baselines(record, steps, 24)] == rows[list(selection.BASELINES)]
    ).all(axis=None)


def test_calibration_changes_the_probability_alone(model):
    raw = pickle.loads(pickle.dumps(model))
    raw.calibration_ = None
    calibrated, chain = model.timeline(LOG), raw.timeline(LOG)
    assert_frame_equal(calibrated.drop(columns="probability"), chain.drop(columns="probability"))
    assert not np.allclose(calibrated["probability"], chain["probability"])
    assert (calibrated.query("observed")["probability"] == 1).all()


def test_calibration_recovers_a_known_distortion():
    rng = np.random.default_rng(0)
    stated = rng.uniform(0.3, 0.99, 20_000)
    right = rng.random(len(stated)) < expit(0.6 * logit(stated) - 0.4)
    found = Calibration.fit(stated, np.full(len(stated), np.inf), right, np.ones(len(stated)))
    assert_allclose(found, (0.6, -0.4, 1), atol=0.05)


def test_a_rule_that_does_better_is_named_in_a_warning():
    # This model takes every silence for the place that is seldom heard.
    sink = SubjectwiseHMM(HOURLY, ActivityDrivenHMM(tol=0.1), check=True)
    with pytest.warns(SubjectWarning, match="'usual place', did better"):
        sink.fit(LOG)


@pytest.mark.slow
@expecting(FEW_SIGHTINGS)
def test_hidden_sightings_reach_no_fit():
    """Each fit of the check sees exactly the sightings that its fold leaves visible."""
    log, seen = simulated_river()[0], []
    fit = TrackFitter.fit_subjects

    def spy(fitter, records, failures):
        seen.append((fitter, records))
        return fit(fitter, records, failures)

    with mock.patch.object(TrackFitter, "fit_subjects", spy):
        SubjectwiseHMM(EventBinner("6h")).fit(log)
    *trials, (final, whole) = seen
    by_fold = {}  # a fold's subjects may be fitted some at a time
    for fitter, visible in trials:
        by_fold.setdefault(id(fitter.prior.counts.sightings), {}).update(visible)
    assert len(by_fold) > 1
    for fitter, _ in trials:
        prior = fitter.prior
        visible = by_fold[id(prior.counts.sightings)]
        n_hidden = sum(len(whole[s].seen.rows) - len(r.seen.rows) for s, r in visible.items())
        assert 0 < n_hidden == len(log) - prior.counts.sightings.total()
        assert prior.population is not final.prior.population
        alone = replace(fitter, prior=prior.at(prior.estimate.best._replace(pooling=0)))
        for subject, record in visible.items():
            places = alone.track(subject, record).space.places
            assert set(places[:-1]) == set(record.places[record.seen.places])


def test_the_folds_hide_each_inner_sighting_once_in_whole_blocks():
    record = records_of(LOG)["p0"]
    hidden = [folds.hidden_in(fold, "p0", record, 6) for fold in range(constants.N_FOLDS)]
    assert sorted(np.concatenate(hidden)) == list(range(1, len(record.seen.rows) - 1))
    blocks = [set(record.seen.times[fold] // 6) for fold in hidden]
    assert sum(map(len, blocks)) == len(set.union(*blocks))


@pytest.mark.slow
def test_the_folds_that_measure_play_no_part_in_the_estimate():
    asked, losses = set(), folds.Folds.losses

    def spy(self, numbers, *args):
        asked.update(numbers)
        return losses(self, numbers, *args)

    with mock.patch.object(folds.Folds, "losses", spy):
        model = SubjectwiseHMM(HOURLY).fit(LOG[LOG["time"] < "2024-01-08"])
    assert asked
    assert asked.isdisjoint(MEASURING)
    assert model.check_ is not None


def test_bursts_are_hidden_in_longer_blocks():
    log = simulated_log(8, 120, rate=0.9)[0]
    bursts = log[log["time"].dt.day_of_year % 4 == 0]
    assert folds.block_length(records_of(log.sample(len(bursts), random_state=0))) <= 2
    assert folds.block_length(records_of(bursts)) >= 16


def test_the_sample_is_bounded_and_the_same_in_parts(monkeypatch):
    monkeypatch.setattr(constants, "SAMPLE_SUBJECTS", 7)
    records = list(records_of(simulated_river()[0]).items())
    parts = Sample.of(dict(records[40:])) + Sample.of(dict(records[:40]))
    assert list(parts.records) == list(Sample.of(dict(records)).records)
    assert len(parts.records) == 7


def test_a_small_log_says_so_and_is_cautious():
    with pytest.warns(SubjectWarning, match="too small to check"):
        model = SubjectwiseHMM(HOURLY).fit(LOG[:20])
    assert (model.check_, model.calibration_[2]) == (None, 0.8)


@pytest.mark.slow
def test_with_away_the_verdict_says_what_is_not_checked():
    model = SubjectwiseHMM(HOURLY, away=True).fit(LOG[LOG["place"] != "shop"])
    assert "not whether it was away" in model.verdict_
    stated, model.calibration_ = model.timeline(LOG), None
    gone = stated["place"] == "away"
    assert_frame_equal(stated[gone], model.timeline(LOG)[gone])


@pytest.mark.slow
@expecting(FEW_SIGHTINGS)
@pytest.mark.parametrize("saved", [False, True])
def test_a_population_carries_the_check_and_the_pooling_to_a_later_batch(tmp_path, saved):
    log, truth = simulated_river(80)
    later = log["subject"].isin(["f77", "f78", "f79"])
    first = SubjectwiseHMM(EventBinner("6h")).fit(log[~later])
    first.population_.save(tmp_path / "population.adhmm")
    population = (
        ActivityDrivenHMM.load(tmp_path / "population.adhmm") if saved else first.population_
    )
    with mock.patch.object(selection, "cross_validate", side_effect=AssertionError):
        second = SubjectwiseHMM(EventBinner("6h")).fit(log[later], population=population)
        again = SubjectwiseHMM(EventBinner("6h")).fit(
            log[log["subject"] == "f1"], population=population
        )
    assert (second.pooling_, second.calibration_) == (first.pooling_, first.calibration_)
    assert_frame_equal(second.check_, first.check_)
    assert all(len(places) == truth["place"].nunique() + 1 for places in second.places_.values())
    own = log[log["subject"] == "f1"]
    assert_frame_equal(again.timeline(own), first.timeline(own), rtol=1e-9)


@pytest.mark.slow
def test_the_command_stores_the_check_and_predict_repeats_it(adhmm, no_pictures):
    LOG.to_csv("log.csv", index=False)
    assert "hidden sightings, the model placed" in adhmm("fit log.csv --step 1h --out out").out
    with mock.patch.object(selection, "cross_validate", side_effect=AssertionError):
        assert adhmm("predict out log.csv --out later").status == 0
        assert adhmm("fit log.csv --step 1h --out quick --no-check --pooling 5").status == 0
    table = pd.read_csv("later/check.csv")
    assert_frame_equal(table, SubjectwiseHMM.load("out/model.adhmm").check_, atol=1e-4)
    assert pd.read_csv("quick/check.csv").shape == (0, 4)
    assert SubjectwiseHMM.load("quick/model.adhmm").pooling_ == 5


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"pooling": -1}, "pooling must be 'auto' or a number"),
        ({"pooling": True}, "pooling must"),
        ({"pooling": np.nan}, "pooling must"),
        ({"away": "yes"}, "away must be False or True"),
        ({"period": 24}, "period must be 'week' or 'day'"),
        ({"places": "places.csv"}, "must be a pandas or polars DataFrame"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(ValueError, match=cause):
        SubjectwiseHMM(HOURLY, **settings).fit(LOG)


def test_a_subjects_chance_of_a_sighting_gives_its_number_of_sightings(model):
    for subject, X in model.bin(LOG).items():
        own = model.estimators_[subject]
        chances = own.emission_activity_[X["time"] % own.period_] * own.emission_rates_.diagonal()
        n_seen = np.count_nonzero(np.asarray(X["symbol"]))
        assert_allclose(chances.sum(axis=0), n_seen, atol=1)


@pytest.mark.parametrize(
    ("ours", "theirs", "told"),
    [(0.974, 0.976, "better: 98%"), (0.966, 0.974, "as well: 97%"), (0.976, 0.974, "worse: 97%")],
)
def test_the_verdict_agrees_with_the_figures_in_it(ours, theirs, told):
    assert told in selection._verdict(
        selection.check_table([ours, theirs, 0, 0], 0.9, 100), away=False
    )


@pytest.mark.slow
def test_stays_are_hidden_whole_so_random_wards_are_placed_by_chance():
    log = pd.read_csv(Path(__file__).parent / "inputs/ward_stays.csv")
    with pytest.warns(SubjectWarning, match="rest on the prior.*grid=.*max_places="):
        model = SubjectwiseHMM(EventBinner("1h", end="left")).fit(log)
    n_hidden = model.check_["hidden"][0]
    assert n_hidden < len(log)
    # Each of the five wards is as likely as another.
    assert (model.check_["right"] < 0.2 + 3 * (0.2 * 0.8 / n_hidden) ** 0.5).all()


def test_confidence_is_calibrated_on_other_blocks_than_its_own():
    rng = np.random.default_rng(0)
    columns = {"raw": rng.uniform(0.3, 0.9, 100), "model": rng.random(100) < 0.6, "n": 50}
    rows = pd.DataFrame({"subject": 0, "block": np.arange(100) // 4, "weight": 1.0, **columns})
    flipped = rows.assign(model=rows["model"] ^ (rows["block"] == 0))
    before, after = map(selection._cross_fitted_confidence, (rows, flipped))
    assert (before[:4] == after[:4]).all()
    assert (before[4:8] != after[4:8]).all()


def test_the_timeline_states_what_the_docstring_of_calibration_says(model):
    raw = pickle.loads(pickle.dumps(model))
    (slope, intercept, ceiling), raw.calibration_ = model.calibration_, None
    rows = raw.timeline(LOG).query("not observed")
    p, n = rows["probability"].clip(0.001, 0.999), rows["subject"].map(model.n_sightings_)
    slopes = np.where(p < 0.5, min(slope, 1), slope)
    expected = np.minimum(ceiling, (n + 1) / (n + 2)) * expit(slopes * logit(p) + intercept)
    assert_allclose(model.timeline(LOG).query("not observed")["probability"], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "other",
    [
        {"binner": EventBinner("1h", max_places=1)},
        {"binner": EventBinner("1h", min_count=3)},
        {"places": pd.DataFrame({"place": ["shop"], "latitude": 1.0, "longitude": 2.0})},
        {"share_curves": False},
    ],
)
def test_a_check_is_taken_over_only_under_the_same_settings(model, other):
    log = LOG.query("subject == 'p0'")
    same = SubjectwiseHMM(HOURLY, n_jobs=1).fit(log, population=model.population_)
    assert same.verdict_.endswith(f"supplied the population. {model.verdict_}")
    own = SubjectwiseHMM(HOURLY).set_params(**other).fit(log, population=model.population_)
    assert "population" not in own.verdict_
    assert own.check_["hidden"][0] < model.check_["hidden"][0]


def test_only_the_costliest_records_are_cut_to_keep_within_the_budget_of_work():
    times = pd.date_range("2024-01-01", periods=200, freq="10h")
    sizes = {"small": 2, "wide": 200, "wider": 200}
    log = pd.concat(
        pd.DataFrame({"subject": name, "time": times, "place": np.arange(200) % n_places})
        for name, n_places in sizes.items()
    )
    with mock.patch.object(constants, "SAMPLE_WORK", 1990 * 2**2 + 2 * 490 * 50**2):
        heads = Sample.of(records_of(log)).heads
    assert {s: len(head.seen.rows) for s, head in heads.items()} == {
        "small": 200,
        "wide": 50,
        "wider": 50,
    }
    with mock.patch.object(constants, "SAMPLE_WORK", 1990 * (2**2 + 2 * 200**2)):
        heads = Sample.of(records_of(log)).heads
    assert [len(head.seen.rows) for head in heads.values()] == [200] * 3


@pytest.mark.slow
@expecting(FEW_SIGHTINGS)
def test_a_fold_of_many_subjects_is_enough_to_measure():
    """Each subject has one sighting that can be held out, so a fold takes a fifth of them."""
    times = pd.date_range("2024-01-01", periods=3, freq="5h")
    log = pd.concat(
        pd.DataFrame({"subject": n, "time": times, "place": [f"a{n}", f"a{n}", f"b{n}"]})
        for n in range(60)
    )
    with mock.patch.object(constants, "ENOUGH_FITS", 5):
        few = SubjectwiseHMM(HOURLY).fit(log).check_["hidden"][0]
    in_fold = Counter(
        fold
        for fold in MEASURING
        for subject, record in records_of(log).items()
        if len(folds.hidden_in(fold, subject, record, 1))
    )
    assert few == in_fold[MEASURING[0]]
    assert SubjectwiseHMM(HOURLY).fit(log).check_["hidden"][0] == in_fold.total()
