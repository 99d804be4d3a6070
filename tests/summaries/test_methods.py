"""The tables of a fitted `SubjectwiseHMM`, by what must hold of any model."""

from copy import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from adhmm_sklearn import EventBinner, SubjectwiseHMM
from tests.subjectwise.town import simulated_log

LOG = simulated_log(3, 14)[0]
TABLES = ["visits", "residency", "flows", "occupancy"]


@pytest.fixture(scope="module", params=[False, True], ids=["present", "away"])
def model(request):
    return SubjectwiseHMM(EventBinner("1h"), away=request.param, check=False).fit(LOG)


def test_the_columns(model):
    assert [" ".join(getattr(model, name)(LOG)) for name in TABLES] == [
        "subject place start end sightings probability",
        "subject place hours share role",
        "origin destination hour moves seen",
        "time place subjects tracked",
    ]


def test_the_tables_agree_with_each_other(model):
    span = LOG.groupby("subject")["time"].agg(np.ptp) / pd.Timedelta("1h") + 1
    residency, occupancy = model.residency(LOG), model.occupancy(LOG)
    assert_allclose(residency.groupby("subject")["hours"].sum(), span, atol=1e-4)
    by_time = occupancy.groupby("time").agg({"subjects": "sum", "tracked": "first"})
    assert_allclose(by_time["subjects"], by_time["tracked"], atol=1e-4)
    assert model.visits(LOG)["sightings"].sum() == len(LOG)

    # What arrives at a place and does not leave is there at the end, unless it was at the start.
    flows = model.flows(LOG, by="subject", min_moves=0)
    for subject, own in LOG.groupby("subject"):
        moves = flows[flows["subject"] == subject]
        arrived, left = (moves.groupby(end)["moves"].sum() for end in ("destination", "origin"))
        net = arrived.sub(left, fill_value=0)
        expected = 1 * (net.index == own["place"].iloc[-1]) - (net.index == own["place"].iloc[0])
        assert_allclose(net, expected, atol=1e-4)


def test_calibration_changes_the_visits_probability_alone(model):
    calibrated = copy(model)
    calibrated.calibration_ = (0.5, -1.0, 0.9)
    for name in TABLES[1:]:
        assert getattr(calibrated, name)(LOG).equals(getattr(model, name)(LOG))
    visits = calibrated.visits(LOG)
    assert visits["probability"].mean() < model.visits(LOG)["probability"].mean()
    steps = (visits["end"] - visits["start"]) / pd.Timedelta("1h")
    assert visits["probability"] @ steps == pytest.approx(
        calibrated.timeline(LOG)["probability"].sum()
    )


@pytest.mark.slow
def test_intervals_depend_on_the_seed_but_not_on_other_subjects(model):
    options = {"interval": 0.5, "n_paths": 20}
    last = model.residency(LOG, **options).query("subject == 'p2'").reset_index(drop=True)
    own = LOG.query("subject == 'p2'")[::-1]
    assert model.residency(own, **options).equals(last)
    assert not model.residency(own, **options, random_state=1).equals(last)


@pytest.mark.parametrize("name", TABLES[1:])
def test_a_single_sighting_with_intervals(model, name):
    table = getattr(model, name)(LOG[:1], interval=0.9)
    assert table[["low", "high"]].to_numpy().tolist() == ([] if name == "flows" else [[1, 1]])


def test_labels_keep_their_type_and_real_places_their_name():
    log = LOG.assign(
        subject=LOG["subject"].str[1].astype(int),
        place=LOG["place"].str[0].map({"h": 7, "w": "away", "s": "other"}),
    )
    model = SubjectwiseHMM(EventBinner("1h", compact=True), away=True, check=False).fit(log)
    residency = model.residency(log)
    assert residency["subject"].dtype == np.int64
    for labels in residency["place"], model.flows(log)["origin"], model.occupancy(log)["place"]:
        assert set(labels) - {"(other)"} == {7, "away", "other", "(away)"}
    assert model.visits(log)["sightings"].sum() == len(log)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"by": "week"}, "by must be any of"),
        ({"by": 3}, "by must be any of"),
        ({"min_moves": np.nan}, "min_moves must be"),
        ({"min_subjects": 2.5}, "min_subjects must be"),
        ({"min_subjects": 2, "by": "subject"}, "rests on one subject"),
        ({"interval": 95}, "interval must be between"),
        ({"interval": 0.9, "n_paths": 1}, "n_paths must be"),
        ({"interval": 0.99, "n_paths": 50}, "n_paths=199"),
    ],
)
def test_wrong_options(options, told):
    with pytest.raises(ValueError, match=told):
        SubjectwiseHMM().flows(LOG, **options)


def test_before_a_fit():
    with pytest.raises(NotFittedError):
        SubjectwiseHMM().visits(LOG)
