import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, locating_model
from adhmm_sklearn.metrics import RecoveryScorer
from tests.expected import LUMPED, RULE_DID_BETTER, SINK, expecting
from tests.oracle import WORKED_EXAMPLE, compact, frame
from tests.subjectwise.town import simulated_log


def test_each_guess_is_the_posterior_with_its_fold_missing():
    truth, symbols = WORKED_EXAMPLE, np.array([1, 0, 0, 2, 1, -1, 2, 2])
    X = compact(frame(symbols, 4)).sample(frac=1, random_state=0)
    scorer = RecoveryScorer(n_folds=2, refit=False)
    found = scorer.recover(truth.model(), X)
    assert sorted(found["time"] - 4) == [0, 3, 4, 6, 7]
    for _, rows in found.groupby("fold"):
        visible = symbols.copy()
        visible[rows["time"] - 4] = -1
        chances = truth.posteriors(visible, 4) @ (truth.eps / truth.eps.sum(axis=1)[:, None])
        assert_allclose(rows["probability"], chances[rows["time"] - 4].max(axis=1), rtol=1e-10)
        assert rows["guess"].tolist() == list(chances[rows["time"] - 4].argmax(axis=1) + 1)
    assert scorer(truth.model(), frame(symbols, 4)) == np.mean(found["guess"] == found["symbol"])


@pytest.mark.slow
def test_hidden_symbols_and_their_labels_cannot_leak():
    rng = np.random.default_rng(0)
    symbols = rng.integers(0, 4, 300)
    scorer, model = RecoveryScorer(block=3), ActivityDrivenHMM()
    before = scorer.recover(model, frame(symbols, state=symbols - 1)).query("fold == 0")
    symbols[before["time"]] = symbols[before["time"]] % 3 + 1
    after = scorer.recover(model, frame(symbols, state=symbols - 1)).query("fold == 0")
    assert_frame_equal(
        after.drop(columns="symbol"), before.drop(columns="symbol"), check_exact=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("subjectwise", [False, True])
def test_hidden_events_cannot_leak_through_a_binner(subjectwise):
    log = simulated_log(3, 10, shared_places=True)[0]
    # Every step has a second event, which hiding rows of the log would leave behind.
    log = pd.concat([log, log.assign(time=log["time"] + pd.Timedelta("1min"))], ignore_index=True)
    binner = EventBinner("1h").fit(log)
    model = (
        SubjectwiseHMM(binner, check=False)
        if subjectwise
        else make_pipeline(binner, locating_model(24))
    )
    before = RecoveryScorer().recover(model, log).query("fold == 0")
    log.loc[binner.locate(log)["time"].isin(before["time"]), "place"] = "shop"
    after = RecoveryScorer().recover(model, log).query("fold == 0")
    assert_frame_equal(
        after.drop(columns="symbol"), before.drop(columns="symbol"), check_exact=True
    )
    assert np.mean(before["guess"] == before["symbol"]) > 0.7


@pytest.mark.slow
@expecting(LUMPED, RULE_DID_BETTER)
def test_folding_every_place_into_other_earns_nothing():
    log = simulated_log(2, 10)[0]
    binner = EventBinner("1h", min_count=10**6)
    for model in (SubjectwiseHMM(binner), make_pipeline(binner, ActivityDrivenHMM())):
        assert RecoveryScorer()(model, log) == 0


@expecting(SINK)
def test_it_rejects_the_sink_that_likelihood_prefers():
    rng = np.random.default_rng(0)
    symbols = np.repeat(rng.random(600) < 0.2, 8) * (rng.random(4800) < 0.6) * 1
    symbols[::600] = 2
    grid = {"tie_emission_rates": [False, True]}
    chosen = [
        GridSearchCV(ActivityDrivenHMM(), grid, cv=KFold(2), scoring=scoring).fit(frame(symbols))
        for scoring in (None, RecoveryScorer(block=8, refit=False))
    ]
    assert [search.best_params_["tie_emission_rates"] for search in chosen] == [False, True]


def test_refusals():
    with pytest.raises(ValueError, match="no sighting to hide"):
        RecoveryScorer()(ActivityDrivenHMM(n_symbols=1), [0, 0])
    with pytest.raises(ValueError, match="n_folds"):
        RecoveryScorer(n_folds=1)(ActivityDrivenHMM(), [1, 0])
    with pytest.raises(ValueError, match="but got EventBinner"):
        RecoveryScorer()(EventBinner(), [1])
