"""Work that is shared or skipped changes no result, and long work shows its progress."""

import gc
import pickle
import weakref
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.events.timeline import distinct
from adhmm_sklearn.subjectwise import drawn, selection
from adhmm_sklearn.subjectwise.folds import Folds
from adhmm_sklearn.subjectwise.hyperparameters import Hyperparameters
from tests.expected import LUMPED, expecting
from tests.subjectwise.town import simulated_log

HOURLY = EventBinner("1h")
LOG = simulated_log(3, 14)[0]
ASKED = {"interval": 0.5, "n_paths": 4}
TABLES = ("residency", "flows", "occupancy")


@pytest.fixture
def fits(monkeypatch):
    fit, done = ActivityDrivenHMM.fit, []
    monkeypatch.setattr(ActivityDrivenHMM, "fit", lambda *args: done.append(1) or fit(*args))
    return done


def fitted(**settings):
    return SubjectwiseHMM(HOURLY, check=False, **settings).fit(LOG)


@pytest.mark.parametrize("settings", [{}, {"pooled": True}, {"away": True}])
def test_tables_share_their_refits_and_are_as_if_each_came_first(settings, fits):
    model = fitted(**settings)
    alone = {name: getattr(copy(model), name)(LOG, **ASKED) for name in TABLES}
    stored = pickle.dumps(model)
    fits.clear()
    for name in TABLES[::-1]:
        assert_frame_equal(getattr(model, name)(LOG, **ASKED), alone[name], check_exact=True)
    model.flows(LOG.copy(), by="subject", interval=0.4, n_paths=4)
    assert len(fits) == 4 * (1 if model.pooled else 3)
    assert pickle.dumps(model) == stored


@pytest.mark.slow
def test_paths_that_other_processes_drew_are_shared_too(fits):
    model = fitted(n_jobs=2)
    model.residency(LOG, **ASKED)
    fits.clear()
    table = model.set_params(n_jobs=None).flows(LOG, **ASKED)
    assert not fits
    assert_frame_equal(table, copy(model).flows(LOG, **ASKED), check_exact=True)


@expecting(LUMPED)
@pytest.mark.parametrize("change", ["log", "seed", "paths", "fit", "by hand"])
def test_nothing_is_shared_after_a_change(change):
    model, log, asked = fitted(), LOG, dict(ASKED)
    before = model.residency(log, **asked)
    match change:
        case "log":
            log = log.drop(index=log.index[40:45])
        case "seed":
            asked["random_state"] = 1
        case "paths":
            asked["n_paths"] = 5
        case "fit":
            model.fit(log.iloc[::2])
        case "by hand":
            model.estimators_["p0"].n_iter = 1
    after = model.residency(log, **asked)
    assert_frame_equal(after, copy(model).residency(log, **asked), check_exact=True)
    assert not after.equals(before)


def test_the_kept_paths_are_bounded_and_go_with_their_model(monkeypatch, fits):
    model = fitted()
    table = model.flows(LOG, **ASKED)
    monkeypatch.setattr(drawn, "_MAX_BYTES", drawn._kept[model].n_bytes - 1)
    model = copy(model)
    model.residency(LOG, **ASKED)
    fits.clear()
    assert_frame_equal(model.flows(LOG, **ASKED), table, check_exact=True)
    assert len(fits) == 4  # of the one subject for which there was no room
    paths = weakref.ref(drawn._kept[model])
    del model
    gc.collect()
    assert paths() is None


def test_a_subclass_that_cannot_be_pickled_still_gets_intervals():
    class Local(ActivityDrivenHMM):
        pass

    plain, own = (fitted(estimator=kind()) for kind in (ActivityDrivenHMM, Local))
    assert_frame_equal(own.residency(LOG, **ASKED), plain.residency(LOG, **ASKED))


@pytest.mark.parametrize("freedom", [0.0, 1.0])
def test_a_fold_places_its_sightings_as_the_whole_model_would(monkeypatch, freedom):
    """A fold's models leave out the curve of sightings, and flat ones the period too."""
    seen = []
    monkeypatch.setattr(selection, "cross_validate", lambda folds, _: seen.append(folds))
    with pytest.warns(UserWarning, match="too small"):
        SubjectwiseHMM(HOURLY).fit(LOG)
    quick: Folds = seen[0]
    whole = copy(quick)
    whole.fitter, whole._predicted = replace(quick.fitter, is_passing=False), {}
    ours, theirs = (f.predictions([0], Hyperparameters(4.0, 8.0, freedom)) for f in (quick, whole))
    assert ours["loss"].std() > 0.1
    assert_allclose(ours[["loss", "raw"]], theirs[["loss", "raw"]], rtol=1e-8)


@pytest.mark.parametrize("verbose", [False, True])
def test_every_long_stage_shows_itself(verbose, capsys):
    model = SubjectwiseHMM(HOURLY, verbose=verbose).fit(LOG)
    model.flows(LOG, **ASKED)
    err = capsys.readouterr().err
    stages = "Cross-validating", " fits/s, rate=", "the curves that subjects", "Fitting", "Locating"
    assert [stage in err for stage in stages] == [verbose] * len(stages)


@pytest.mark.parametrize("spread", [0, 5, 10**12])
def test_distinct_numbers_are_those_of_pandas(spread):
    values = np.random.default_rng(0).integers(-3, spread, 50)
    for ours, theirs in zip(distinct(values), pd.factorize(values, sort=True), strict=True):
        assert ours.tolist() == theirs.tolist()
