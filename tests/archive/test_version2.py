"""Files of the second format must load for ever, and only those that need it have it."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

from adhmm_sklearn import (
    ActivityDrivenHMM,
    EventBinner,
    SubjectwiseHMM,
    locating_model,
    read_events,
)
from tests.archive.make_version2 import CLOSURES, DESTINATIONS
from tests.expected import BELIEVED, RULE_DID_BETTER, TOO_SMALL, expecting
from tests.stored import assert_predicts_its_tables, assert_same

FOLDER = Path(__file__).parent / "version2"


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return int(archive.read("format").split()[1])


def test_the_hand_set_model_gives_the_product_of_its_matrices():
    model = ActivityDrivenHMM.load(FOLDER / "hand_set.adhmm")
    f = np.array([[1, 0.5, 1], [0.2, 1, 1], [0, 0.25, 0.5]])
    tau, heard = np.array([[0, 0.3, 0.2], [0.1, 0, 0.1], [0.4, 0.2, 0]]), np.array([0.6, 0.4, 0.5])
    symbols, alpha = [1, 0, 0, 2, 3], np.array([0.5, 0.3, 0.2])
    for time, symbol in enumerate(symbols, 4):
        alpha = alpha * (heard * (np.arange(3) == symbol - 1) if symbol else 1 - heard)
        for state, start, stop in CLOSURES:
            alpha[state] *= not start <= time < stop
        leaves, pull = f[time % 3] * tau.sum(axis=1), tau * DESTINATIONS[time % 3]
        alpha = alpha * (1 - leaves) + (alpha * leaves) @ (pull / pull.sum(axis=1, keepdims=True))
    assert model.score(np.column_stack([symbols, range(4, 9)])) == pytest.approx(
        np.log(alpha.sum()), rel=1e-12
    )


@expecting(BELIEVED)
@pytest.mark.parametrize("name", ["subjectwise", "away"])
def test_the_subjects_models_give_the_timeline_that_they_did(name):
    model = SubjectwiseHMM.load(FOLDER / f"{name}.adhmm")
    timeline = model.timeline(read_events(FOLDER / "log.csv"))
    assert_same(timeline, FOLDER / f"{name}.csv", rtol=1e-10)
    assert (model.check_.shape, len(model.places)) == ((4, 4), 3)


@expecting(TOO_SMALL)
def test_a_stored_population_still_gives_its_curves_to_a_later_batch():
    first = SubjectwiseHMM.load(FOLDER / "subjectwise.adhmm")
    log = read_events(FOLDER / "log.csv").query("subject == '7'").assign(subject="new")
    later = SubjectwiseHMM(**first.get_params(deep=False)).fit(log, population=first.population_)
    shared = first.population_.emission_activity_[:, 0]
    assert later.estimators_["new"].emission_activity_[:, 0] == pytest.approx(shared)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["command", "pooled"])
def test_the_commands_folders_give_the_files_that_they_did(name, tmp_path, no_pictures):
    assert_predicts_its_tables(FOLDER / name, FOLDER / "log.csv", tmp_path, ["timeline", "check"])


@expecting(RULE_DID_BETTER)
@pytest.mark.parametrize(
    ("settings", "version"),
    [
        ({"estimator": locating_model(4)}, 1),
        ({"estimator": locating_model(4), "away": True}, 4),
        ({"estimator": locating_model(4), "pooling": 1}, 4),
        ({"estimator": locating_model(4).set_params(destination_activity="learn")}, 2),
        ({"estimator": locating_model(4), "check": True}, 2),
        ({"estimator": locating_model(4), "pooled": True}, 3),
        ({"check": False}, 4),
    ],
)
def test_a_file_has_the_oldest_format_that_holds_it(settings, version, tmp_path):
    SubjectwiseHMM(EventBinner("6h"), **settings).fit(read_events(FOLDER / "log.csv")).save(
        tmp_path / "m"
    )
    assert version_of(tmp_path / "m") == version
