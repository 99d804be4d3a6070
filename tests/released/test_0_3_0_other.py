"""In what version 0.3.0 stored, "other" keeps the meaning that it had."""

import pickle

import pytest

from adhmm_sklearn import SubjectwiseHMM
from tests.expected import LUMPED, ON_THE_PRIOR, RULE_DID_BETTER, expecting
from tests.released.make_0_3_0_other import COMMANDS, FOLDER, SETTINGS, TABLES, read_log, unfitted
from tests.stored import FITTED, assert_predicts_its_tables, assert_same

pytestmark = expecting(LUMPED, ON_THE_PRIOR, RULE_DID_BETTER)


def opened(name, form):
    path = FOLDER / f"{name}.{form}"
    return pickle.loads(path.read_bytes()) if form == "pickle" else SubjectwiseHMM.load(path)


@pytest.mark.parametrize("form", ["pickle", "adhmm"])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_stored_model_gives_its_timeline_and_again_when_stored_anew(name, form, tmp_path):
    model = opened(name, form)
    model.save(tmp_path / "again")
    for each in model, pickle.loads(pickle.dumps(model)), SubjectwiseHMM.load(tmp_path / "again"):
        assert_same(timeline := each.timeline(read_log()), FOLDER / f"{name}.csv", rtol=1e-10)
    assert "other" in set(timeline.query("not observed")["place"])


def test_the_stored_timeline_is_not_that_of_the_likeliest_states():
    """Otherwise these files could not tell the two meanings apart."""
    model, n_differing = opened("default", "adhmm"), 0
    named = model.timeline(read_log()).groupby("subject")["place"]
    for subject, X in model.bin(read_log()).items():
        likeliest = model.places_[subject][model.estimators_[subject].predict(X)]
        n_differing += (likeliest != named.get_group(subject)).sum()
    assert n_differing


@pytest.mark.parametrize("name", COMMANDS)
def test_the_commands_folders_give_the_files_that_they_did(name, tmp_path, no_pictures):
    assert_predicts_its_tables(FOLDER / name, FOLDER / "log.csv", tmp_path, TABLES)


def test_locating_model_fitted_as_given_gives_the_timeline_that_it_did():
    timeline = unfitted("given").fit(read_log()).timeline(read_log())
    assert_same(timeline, FOLDER / "given.csv", atol=FITTED)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_a_stored_model_gets_intervals(name):
    table = opened(name, "adhmm").residency(read_log(), interval=0.9, n_paths=48)
    assert table.query("hours > 100").eval("low < hours < high").all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "pooling"])
def test_a_stored_population_serves_a_new_fit(name):
    population = opened(name, "adhmm").population_
    model = unfitted(name).fit(read_log(), population=population)
    for own in model.estimators_.values():
        assert own.emission_activity_[:, 0] == pytest.approx(population.emission_activity_[:, 0])
