"""A fitted binner with a table of subjects, stored and applied to another stretch of time."""

import json

import pandas as pd
import pytest

from adhmm_sklearn import EventBinner
from adhmm_sklearn.events import binner_from_dict, binner_to_dict
from tests.expected import BEYOND_THE_LOG, FITTED_TIME, NEVER_SEEN, expecting

FISH = pd.DataFrame({"subject": ["pike", "eel"], "start": "2024-04-01", "end": "2024-06-01"})


def heard(first, last, subject="pike"):
    times = pd.date_range(f"2024-{first}", f"2024-{last} 23:00", freq="3h")
    return pd.DataFrame({"subject": subject, "time": times, "place": "weir"})


def stored(binner):
    return binner_from_dict(json.loads(json.dumps(binner_to_dict(binner))))


@expecting(BEYOND_THE_LOG, FITTED_TIME, NEVER_SEEN)
@pytest.mark.parametrize(
    ("fitted", "later", "n_days"),
    [
        (heard("04-01", "04-30"), heard("05-01", "05-31"), 31),
        (heard("05-01", "05-31"), heard("04-01", "04-30"), 30),
        (heard("04-01", "04-30"), heard("04-21", "05-31"), 41),
        (heard("04-01", "04-30"), heard("05-11", "05-31"), 31),
        (heard("04-01", "04-30"), heard("05-01", "05-31", "eel"), 31),
        (heard("04-11", "04-30"), heard("04-11", "05-20"), 61),
    ],
)
def test_time_that_only_the_fitted_log_covered_is_no_silence(fitted, later, n_days):
    binner = stored(EventBinner("1h", subjects=FISH).fit(fitted))
    assert len(binner.transform(later)) == 24 * n_days
    assert ("not_covered" in [n.kind for n in binner.report(later).notices]) == (n_days < 61)


@expecting(BEYOND_THE_LOG)
def test_one_subject_of_the_fitted_log_keeps_its_silence():
    eel = heard("04-20", "04-25", "eel")
    binner = EventBinner("1h", subjects=FISH).fit(pd.concat([heard("04-01", "05-31"), eel]))
    assert len(binner.transform(eel)) == 24 * 61


@expecting(BEYOND_THE_LOG, NEVER_SEEN)
def test_a_further_column_of_any_type_can_be_stored():
    fish = FISH.assign(cohort=pd.Period("2024Q1"), size=pd.Interval(0, 5))
    binner = stored(EventBinner(subjects=fish).fit(heard("04-01", "04-02")))
    assert binner.subjects_.loc["pike"].tolist() == ["2024Q1", "(0, 5]"]
