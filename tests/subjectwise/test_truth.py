"""Answers are judged against what happened, in invented logs, simulations and real records."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import (
    ActivityDrivenHMM,
    EventBinner,
    SubjectwiseHMM,
    locating_model,
    read_events,
)
from adhmm_sklearn.subjectwise import SubjectWarning
from benchmarks import records
from benchmarks.locating import evaluate
from tests.expected import (
    FEW_SIGHTINGS,
    LONG_GAP,
    LONG_SILENCES,
    LUMPED,
    ONE_PLACE,
    SPELLING,
    TOO_SMALL,
    expecting,
)
from tests.subjectwise.town import accuracy, simulated_log, simulated_river

pytestmark = expecting(ONE_PLACE, TOO_SMALL)

INPUTS = Path(__file__).parent / "inputs"
HOURLY = EventBinner("1h")


def located(log, **settings):
    return SubjectwiseHMM(HOURLY, **settings).fit(log).timeline(log)


def fish_that_leaves(place="weir"):
    """It is heard in 80% of hours for ten days, then not for 40, and then for ten more."""
    times = pd.date_range("2024-04-01", periods=60 * 24, freq="1h")
    present = (times < "2024-04-11") | (times >= "2024-05-21")
    heard = present & (np.random.default_rng(0).random(len(times)) < 0.8)
    return pd.DataFrame({"subject": "fish", "time": times[heard], "place": place})


@pytest.fixture(params=["gone for months", "gone for 40 days"])
def absent(request):
    if request.param == "gone for months":
        return read_events(INPUTS / "gone_for_months.csv")
    return fish_that_leaves()


@pytest.mark.parametrize(
    "estimator", [None, locating_model(24), ActivityDrivenHMM(tie_emission_rates=True)]
)
def test_a_long_silence_is_away(absent, estimator):
    gone = located(absent, estimator=estimator, away=True).query(
        "'2024-04-12' < time < '2024-05-20'"
    )
    assert set(gone["place"]) == {"away"}
    assert gone["probability"].min() > 0.9


def test_short_silences_are_not_away():
    home = located(fish_that_leaves(), away=True).query("time < '2024-04-10'")
    assert set(home["place"]) == {"weir"}


def test_without_away_a_note_names_the_option(absent):
    with pytest.warns(SubjectWarning, match="far longer.*pass away=True"):
        assert located(absent).query("~observed")["probability"].max() <= 0.8


def test_regular_sightings_get_no_note(recwarn):
    located(simulated_log(3, 14)[0])
    assert not [each for each in recwarn if each.category is SubjectWarning]


def test_a_real_place_may_be_called_away():
    assert set(located(fish_that_leaves("away"), away=True)["place"]) == {"away", "(away)"}


@pytest.mark.slow
@pytest.mark.parametrize("mode", [[], ["--pooled"]])
def test_away_in_the_command_and_in_its_predictions(adhmm, no_pictures, mode):
    fish_that_leaves().to_csv("log.csv", index=False)
    assert "pass --away." in adhmm("fit log.csv --step 1h --out plain", *mode).out
    adhmm("fit log.csv --step 1h --out out --away", *mode)
    adhmm("predict out log.csv --out again")
    timeline = pd.read_csv("out/timeline.csv")
    assert list(timeline) == ["subject", "time", "place", "probability", "observed"]
    assert set(timeline.query("'2024-04-12' < time < '2024-05-20'")["place"]) == {"away"}
    assert timeline.equals(pd.read_csv("again/timeline.csv"))


def test_a_migrant_is_between_its_sightings():
    timeline = located(read_events(INPUTS / "one_way_migrant.csv"))
    seen = timeline["place"].where(timeline["observed"])
    assert ((timeline["place"] == seen.ffill()) | (timeline["place"] == seen.bfill())).all()


@pytest.mark.slow
@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("places", [["pier", "pier"], ["pier", "quay"]])
def test_two_sightings_give_a_modest_probability_and_a_note(places, alone):
    twice = pd.DataFrame(
        {"subject": "twice", "time": pd.to_datetime(["2024-01-02", "2024-01-05"]), "place": places}
    )
    log = twice if alone else pd.concat([simulated_log(3, 14)[0], twice])
    with pytest.warns(SubjectWarning, match="little to go on for 1 subject.*'twice'"):
        unseen = located(log).query("subject == 'twice' and ~observed")
    assert unseen["probability"].max() <= 0.75


@pytest.mark.parametrize("settings", [{}, {"check": False}, {"away": True}])
def test_one_place_gives_a_modest_probability_and_a_note(settings):
    with pytest.warns(SubjectWarning, match="only one place"):
        unseen = located(simulated_log(2, 14)[0].assign(place="pier"), **settings).query(
            "~observed"
        )
    assert unseen.query("place == 'pier'")["probability"].max() <= 0.8


@pytest.mark.parametrize("settings", [{}, {"away": True}, {"estimator": locating_model(24)}])
def test_nobody_is_at_a_receiver_that_was_removed(settings):
    log, places = (
        read_events(INPUTS / "receiver_removed.csv"),
        pd.read_csv(INPUTS / "receiver_removed_places.csv"),
    )
    timeline = located(log, places=places, **settings)
    assert "oldfeeder" not in set(timeline.query("time >= '2024-01-04'")["place"])
    assert "newfeeder" not in set(timeline.query("time < '2024-01-09'")["place"])


def test_a_sighting_overrides_the_deployments_with_a_note():
    log = read_events(INPUTS / "receiver_removed.csv")
    places = pd.DataFrame({"place": ["oldfeeder"], "start": ["2024-01-01"], "end": ["2024-01-03"]})
    with pytest.warns(SubjectWarning, match="Believed 2 sightings at 'oldfeeder'"):
        late = located(log, places=places).query("time >= '2024-01-03' and place == 'oldfeeder'")
    assert late["observed"].tolist() == [True, True]


def test_deployments_can_be_brought_up_to_date_without_a_fit():
    log = read_events(INPUTS / "receiver_removed.csv")
    places = pd.DataFrame({"place": ["oldfeeder"], "start": ["2024-01-01"], "end": [None]})
    model = SubjectwiseHMM(HOURLY, places=places).fit(log)
    assert "oldfeeder" in set(model.timeline(log).query("time >= '2024-01-04'")["place"])
    model.set_params(places=places.assign(end="2024-01-04"))
    assert "oldfeeder" not in set(model.timeline(log).query("time >= '2024-01-04'")["place"])


@expecting(LONG_SILENCES, SPELLING)
def test_a_table_of_other_labels_gets_a_note():
    places = pd.DataFrame({"place": [7], "latitude": [50], "longitude": [4]})
    with pytest.warns(SubjectWarning, match="No place of the log is in places="):
        located(fish_that_leaves("7"), places=places)


@pytest.mark.slow
@expecting(FEW_SIGHTINGS, LUMPED)
def test_fish_pass_the_dams_at_which_only_others_were_heard():
    log, truth = simulated_river()
    alone, pooled = (SubjectwiseHMM(EventBinner("6h"), pooling=c) for c in (0, "auto"))
    assert accuracy(pooled, log, truth) > accuracy(alone, log, truth) + 0.15
    assert pooled.pooling_ > 0
    assert pooled.flows(log)["moves"].sum() == pytest.approx(5 * log["subject"].nunique(), rel=0.2)
    for subject, own in log.groupby("subject")["place"]:
        places = list(pooled.places_[subject])
        assert (set(places[: own.nunique()]), places[-1]) == (set(own), "other")
    few = SubjectwiseHMM(EventBinner("6h", max_places=4), pooling=100, check=False).fit(log)
    assert max(map(len, few.places_.values())) == 5


@expecting(FEW_SIGHTINGS)
def test_a_given_estimator_pools_only_on_request():
    log, truth = simulated_river()
    template = ActivityDrivenHMM(tie_emission_rates=True, tol=0.01)
    plain, pooled = (SubjectwiseHMM(EventBinner("6h"), template, pooling=c) for c in (None, 1000))
    assert accuracy(pooled, log, truth) > accuracy(plain, log, truth) + 0.15
    assert (plain.check_, plain.recipe_, plain.calibration_) == (None, None, None)
    assert plain.estimators_["f0"].get_params() == template.get_params()


def test_distance_keeps_a_walker_from_jumping():
    """A simulated walker on a line of places only ever moves to a neighbour."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=1500, freq="1h")
    walk = np.cumsum(rng.choice([-1, 0, 1], len(times), p=[0.15, 0.7, 0.15]))
    log = pd.DataFrame({"subject": "a", "time": times, "place": walk})[rng.random(1500) < 0.2]
    places = pd.DataFrame(
        {"place": np.unique(walk), "latitude": 50, "longitude": 0.01 * np.unique(walk)}
    )

    def share_of_jumps(table):
        model = SubjectwiseHMM(HOURLY, places=table, check=False).fit(log)
        flows = model.estimators_["a"].expected_flows(model.bin(log)["a"]).sum(axis=0)[:-1, :-1]
        at = model.places_["a"][:-1].astype(int)
        return flows[abs(at[:, None] - at) > 1].sum() / flows.sum()

    assert share_of_jumps(places) < share_of_jumps(None) / 3


def test_the_steps_of_a_stay_are_observed():
    days = pd.date_range("2024-01-01", periods=10)
    nights = pd.DataFrame(
        {"time": days + pd.Timedelta("22h"), "end": days + pd.Timedelta("30h"), "place": "bed"}
    )
    meals = pd.DataFrame(
        {"time": days + pd.Timedelta("12h"), "end": days + pd.Timedelta("13h"), "place": "kitchen"}
    )
    log = pd.concat([nights, meals]).assign(subject="a")
    for compact in (False, True):
        timeline = (
            SubjectwiseHMM(EventBinner("1h", end="end", compact=compact)).fit(log).timeline(log)
        )
        asleep = timeline[~timeline["time"].dt.hour.between(6, 21)]
        assert (len(asleep), set(asleep["place"]), asleep["observed"].all()) == (80, {"bed"}, True)


@pytest.mark.slow
@expecting(LONG_GAP, LONG_SILENCES)
@pytest.mark.parametrize("name", ["campus 4%", "birds", "deer", "cages", "array 20%", "walleye"])
def test_real_records_meet_the_targets(real_data, name):
    figures = evaluate(records.load(real_data, name))[0]
    assert figures["model"] >= figures["rule"] - 0.015
    assert abs(figures["stated"] - figures["model"]) < 0.05
    assert 0.55 <= figures.get("ratio", 1) <= 1.3


@pytest.mark.slow
@expecting(LONG_SILENCES)
def test_the_students_moves_are_about_the_same_at_ten_minutes_as_at_thirty(real_data):
    ((log, _),) = records.load(real_data, "campus 12%").folds
    fine, coarse = (
        SubjectwiseHMM(EventBinner(step)).fit(log).flows(log, by=None, min_moves=0)["moves"].sum()
        for step in ("10min", "30min")
    )
    assert max(fine, coarse) / min(fine, coarse) <= 1.3
