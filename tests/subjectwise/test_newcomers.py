"""Subjects that are added to a fit."""

import pickle
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import EventBinner, SubjectwiseHMM, locating_model
from adhmm_sklearn.subjectwise import SubjectWarning
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.newcomers import prior_of

pytestmark = pytest.mark.slow
ARCHIVE = Path(__file__).parents[1] / "archive"


def commuter(subject, home, work, seed):
    """Simulate ten days at work from 9 to 17 and at the shop at 17, seen in two hours of five."""
    times = pd.date_range("2024-04-01", periods=10 * 24, freq="1h")
    places = np.select(
        [times.hour == 17, (times.hour >= 9) & (times.hour < 17)], ["shop", work], home
    )
    whole = pd.DataFrame({"subject": subject, "time": times, "place": places})
    return whole.sample(frac=0.4, random_state=seed)


OLD = pd.concat(commuter(subject, "town", "office", n) for n, subject in enumerate("abc"))
DORA, EMIL = commuter("dora", "farm", "office", 5), commuter("emil", "town", "mill", 6)
ALL = pd.concat([OLD, DORA, EMIL])
DRAWING = {"interval": 0.5, "n_paths": 4}
KINDS = {
    "default": {"check": False, "pooling": 5},
    "away": {"check": False, "pooling": 5, "away": True},
    "as given": {"estimator": locating_model(24).set_params(weekly=False, period=24)},
}


def unfitted(kind="default", **options):
    return SubjectwiseHMM(EventBinner("1h"), period="day", **KINDS[kind] | options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_newcomers_change_nobody_else_and_are_saved(kind, tmp_path):
    model = unfitted(kind).fit(OLD)
    before, one_by_one = model.residency(OLD, **DRAWING), deepcopy(model)
    with pytest.raises(ValueError, match="partial_fit"):
        model.timeline(OLD.assign(subject="finn"))
    model.partial_fit(ALL).save(tmp_path / "model")
    pd.testing.assert_frame_equal(model.residency(OLD, **DRAWING), before, check_exact=True)

    after = model.residency(ALL, **DRAWING)
    dora = after.query("subject == 'dora' and place != 'away'").set_index("place")["hours"]
    assert dora["farm"] / dora.sum() == pytest.approx(15 / 24, abs=0.1)
    copies = SubjectwiseHMM.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))
    for same in *copies, one_by_one.partial_fit(EMIL).partial_fit(DORA):
        pd.testing.assert_frame_equal(same.residency(ALL, **DRAWING), after, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_newcomer_gets_the_model_that_the_population_would_give_it(kind):
    model = unfitted(kind).fit(OLD)
    alone = unfitted(kind).fit(DORA, population=model.population_)
    pd.testing.assert_frame_equal(model.partial_fit(DORA).timeline(DORA), alone.timeline(DORA))


def test_the_refits_of_a_newcomer_start_from_the_prior_of_its_fit():
    models = Models.of(unfitted().fit(OLD).partial_fit(EMIL))
    (track,) = models.tracks(models.bin(EMIL, compact=True).records)
    with_own, without = (
        prior.arguments(track.space, track.counts)
        for prior in (prior_of(track, models.prior), models.prior)
    )
    for name in ("move_prior", "leave_prior", "leave_prior_strength"):
        np.testing.assert_allclose(with_own[name], getattr(track.model, name), rtol=1e-9)
        assert not np.allclose(without[name], getattr(track.model, name))


def test_with_nothing_fitted_it_is_fit_and_with_nobody_new_it_says_so():
    model, expected = unfitted().partial_fit(OLD), unfitted().fit(OLD).timeline(OLD)
    with pytest.warns(SubjectWarning, match="no new subject"):
        model.partial_fit(OLD[:30])
    pd.testing.assert_frame_equal(model.timeline(OLD), expected)


def test_a_pooled_model_serves_newcomers_as_it_is():
    model = unfitted(pooled=True, pooling=None).fit(OLD)
    newcomer = commuter("finn", "town", "office", 7)
    expected = model.timeline(newcomer)
    assert model.partial_fit(newcomer).estimators_["finn"] is model.estimators_["a"]
    pd.testing.assert_frame_equal(model.timeline(newcomer), expected)


def test_settings_that_changed_are_refused():
    model = unfitted().fit(OLD)
    for name, value in [("away", True), ("binner__step", "2h"), ("period", "week")]:
        with pytest.raises(ValueError, match=f"{name.split('_')[-1]} has changed since the fit"):
            deepcopy(model).set_params(**{name: value}).partial_fit(DORA)


@pytest.mark.parametrize("version", [2, 3])
def test_an_old_fit_has_no_prior_to_give(adhmm, version):
    folder = ARCHIVE / f"version{version}"
    told = adhmm("predict --add-subjects --out new", f"{folder}/command", f"{folder}/log.csv").err
    assert "no stored prior" in told and "Fit all the subjects again" in told
    assert not Path("new").exists()


def test_the_first_release_kept_its_estimator_which_serves_newcomers(adhmm, no_pictures):
    log = pd.read_csv(ARCHIVE / "version1/log.csv", dtype=str, keep_default_na=False)
    twin = log[log["subject"] == log["subject"][0]].assign(subject="~twin")
    pd.concat([log, twin]).to_csv("all.csv", index=False)
    adhmm("predict --out old", f"{ARCHIVE}/version1/command", f"{ARCHIVE}/version1/log.csv")
    assert adhmm("predict old all.csv --out new --add-subjects").status == 0
    assert adhmm("predict new all.csv --out new").status == 0
    old, new = (Path(name, "timeline.csv").read_text() for name in ("old", "new"))
    assert new.startswith(old) and "~twin" in new


def test_a_new_place_with_the_name_of_away_is_refused():
    with pytest.raises(ValueError, match="'away', 'other', a name that has a meaning"):
        unfitted("away").fit(OLD).partial_fit(commuter("finn", "away", "other", 7))


@pytest.mark.slow
def test_the_command_adds_subjects_and_writes_their_models(adhmm, no_pictures):
    OLD.to_csv("old.csv", index=False)
    ALL.to_csv("all.csv", index=False)
    adhmm("fit old.csv --step 1h --no-check --period day --pooling 5 --out old")
    assert "--add-subjects" in adhmm("predict old all.csv --out new").err
    said = adhmm("predict old all.csv --out new --add-subjects --max-gap 50D").out
    assert "Added 2 subjects to the model" in said
    assert adhmm("predict new all.csv --out again").status == 0
    written = [Path(name, "timeline.csv").read_text() for name in ("old", "new", "again")]
    assert written[1].startswith(written[0]) and written[1] == written[2]
    loaded = SubjectwiseHMM.load("new/model.adhmm")
    assert loaded.binner_.max_gap == "90D"
    expected = unfitted().fit(OLD).partial_fit(ALL).timeline(ALL)
    pd.testing.assert_frame_equal(loaded.timeline(ALL), expected, check_dtype=False)
