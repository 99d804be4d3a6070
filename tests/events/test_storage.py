import datetime as dt
import json
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from adhmm_sklearn.events import EventBinner, binner_from_dict, binner_to_dict

LOG = pd.DataFrame(
    {"subject": 7, "time": ["2024-03-30T12:00Z", "2024-04-01T12:00Z"], "place": ["A", "B"]}
)


def through_json(binner):
    return binner_from_dict(json.loads(json.dumps(binner_to_dict(binner), allow_nan=False)))


def test_labels_keep_their_types(log_of):
    places = ["7", 7, 2**53 + 1, 0.5, np.inf, True, b"\xff", ("a", (1,)), Decimal("1.10")]
    places += [UUID(int=1), dt.date(2024, 1, 5), pd.Timestamp("2024-01-06"), pd.Timedelta("1h")]
    binner = EventBinner().fit(
        log_of(*((i, "2024-01-05", place) for i, place in enumerate(places)))
    )
    assert len(binner.places_) == len(places) + 1
    assert list(map(repr, through_json(binner).places_)) == list(map(repr, binner.places_))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"step": dt.timedelta(hours=1), "tz": "Europe/Berlin", "compact": True, "max_gap": None},
        {"tz": dt.timezone(-dt.timedelta(hours=3, minutes=30)), "max_places": np.int64(5)},
        {"windows": [(dt.date(2024, 3, 29), pd.Timestamp("2024-04-03"))]},
        {"outages": pd.DataFrame({"end": ["2024-04-01"], "start": "2024-03-31", "subject": 7})},
    ],
)
def test_a_stored_binner_transforms_alike(options):
    binner = EventBinner(**options).fit(LOG)
    stored = through_json(binner)
    assert_frame_equal(stored.transform(LOG), binner.transform(LOG))
    assert binner_to_dict(stored) == binner_to_dict(binner)


def test_a_label_that_cannot_be_stored_is_named():
    with pytest.raises(ValueError, match="frozenset, cannot be stored"):
        binner_to_dict(EventBinner().fit(LOG.assign(place=[frozenset("a")] * 2)))


@pytest.mark.parametrize(
    "damage",
    [
        {"places": []},
        {"places": ["A", "A", "other"]},
        {"places": [None, "other"]},
        {"places": [{"pickle": "x"}]},
        {"period": 7},
        {"tz": "UTC"},
        {"params": {"step": 3}},
        {"params": {"colour": "red"}},
    ],
)
def test_damaged_data_is_refused(damage):
    with pytest.raises(ValueError, match="not a stored EventBinner"):
        binner_from_dict(binner_to_dict(EventBinner().fit(LOG)) | damage)


TAGS = st.sampled_from(["tuple", "zone", "datetime", "duration", "decimal", "uuid", "float"])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TAGS, inner, max_size=2),
    max_leaves=6,
)


@pytest.mark.filterwarnings("ignore::adhmm_sklearn.events.EventLogWarning")
@given(st.sampled_from(["places", "period", "tz", "params", *EventBinner().get_params()]), JSON)
def test_any_stored_value_works_or_is_refused(key, value):
    data = binner_to_dict(EventBinner().fit(LOG))
    (data if key in data else data["params"])[key] = value
    try:
        X = binner_from_dict(data).transform(LOG)
    except ValueError as error:
        assert str(error)
    else:
        assert (X["symbol"] > 0).sum() == 2
