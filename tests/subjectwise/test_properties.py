"""Any small log, under any settings, gives a sound timeline that survives saving."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adhmm_sklearn import EventBinner, SubjectwiseHMM
from adhmm_sklearn.subjectwise import constants
from tests.expected import (
    BELIEVED,
    FEW_SIGHTINGS,
    LONG_GAP,
    LONG_SILENCES,
    LOST_SIGHTINGS,
    LUMPED,
    NO_POSITION,
    ON_THE_PRIOR,
    ONE_PLACE,
    OUTSIDE_WINDOWS,
    RULE_DID_BETTER,
    TOO_SMALL,
    expecting,
)

pytestmark = expecting(
    BELIEVED,
    FEW_SIGHTINGS,
    LONG_GAP,
    LONG_SILENCES,
    LOST_SIGHTINGS,
    LUMPED,
    NO_POSITION,
    ONE_PLACE,
    ON_THE_PRIOR,
    OUTSIDE_WINDOWS,
    RULE_DID_BETTER,
    TOO_SMALL,
)

START = pd.Timestamp("2024-03-25")
PLACES = pd.DataFrame(
    {
        "place": ["a", "b", "b", "away"],
        "latitude": [0, 0, 0, None],
        "longitude": [0, 0.1, 0.1, None],
        "start": [None, "2024-03-27", "2024-04-02", "2024-03-20"],
        "end": ["2024-03-29", "2024-03-28", None, "2024-03-21"],
    }
)
events = st.tuples(
    st.integers(0, 2), st.integers(0, 80), st.sampled_from(["a", "b", "c", "away", "other"])
)
binners = st.builds(
    EventBinner,
    step=st.sampled_from(["3h", "1D"]),
    tz=st.sampled_from([None, "Europe/Berlin"]),
    max_gap=st.sampled_from(["2D", None]),
    max_places=st.sampled_from([1, 100]),
    min_count=st.sampled_from([1, 3]),
    compact=st.booleans(),
    outages=st.sampled_from([None, [("2024-03-27 12:00", "2024-03-28")]]),
    windows=st.sampled_from([None, [("2024-03-24", "2024-04-01")]]),
)
models = st.builds(
    SubjectwiseHMM,
    binners,
    away=st.booleans(),
    pooling=st.sampled_from([None, 0, 0.5, 1e6]),
    places=st.sampled_from([0, 1]).map(lambda given: PLACES if given else None),
    check=st.booleans(),
    period=st.sampled_from(["day", "week"]),
)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(st.lists(events, max_size=25), models)
def test_any_small_log_is_located(tmp_path_factory, rows, model):
    log = pd.DataFrame([(0, 0, "a"), *rows], columns=["subject", "time", "place"])
    log["time"] = START + log["time"] * pd.Timedelta("3h")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(constants, "FEWEST_SIGHTINGS", 1)
        timeline = model.fit(log).timeline(log)
    assert not model.failures_
    assert timeline["probability"].between(0, 1, inclusive="right").all()
    assert timeline["observed"].sum() == model.binner_.report_.n_sightings
    assert model.away_ not in set(timeline.loc[timeline["observed"], "place"])
    model.save(path := tmp_path_factory.getbasetemp() / "any.adhmm")
    pd.testing.assert_frame_equal(
        SubjectwiseHMM.load(path).timeline(log), timeline, check_exact=True
    )


def test_labels_that_cannot_be_saved_can_still_be_pooled():
    cells = pd.interval_range(0, 3)
    log = pd.DataFrame(
        {"subject": [0, 1] * 6, "time": pd.date_range(START, periods=12), "place": list(cells) * 4}
    )
    timeline = SubjectwiseHMM(EventBinner("1D"), pooling=10).fit(log).timeline(log)
    assert set(timeline["place"]) == set(cells)
