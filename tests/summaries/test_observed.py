"""What a log itself shows, beside plain pandas."""

import warnings

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.events import EventLogWarning
from tests.expected import LOST_SIGHTINGS, LUMPED, NOT_CONVERGED, expecting

PASSING = [
    ("f", "2024-05-01 08:00", "river"),
    ("f", "2024-05-01 12:05", "fjord"),
    ("f", "2024-05-01 12:06", "fjord"),
    ("f", "2024-05-01 12:40", "sea"),
]


def quick(step, **options):
    return SubjectwiseHMM(EventBinner(step, **options), ActivityDrivenHMM(n_iter=1, tol=1e9))


def crowded_log():
    rng = np.random.default_rng(0)
    minutes = pd.to_timedelta(rng.integers(0, 3 * 24 * 6, 400) * 10, "min")
    times = pd.Timestamp("2024-10-26", tz="Europe/Berlin") + minutes
    log = pd.DataFrame({"subject": rng.integers(3, size=400), "time": times})
    log["place"] = rng.geometric(0.15, 400)
    return pd.concat([log, log[:50]], ignore_index=True)


def lost_note(model, log):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(log)
    told = [each for each in caught if getattr(each.message.args[0], "kind", "") == "lost_places"]
    assert all(each.category is EventLogWarning for each in told)
    return told[0].message.args[0] if told else None


@expecting(LOST_SIGHTINGS, LUMPED, NOT_CONVERGED)
@pytest.mark.parametrize("step", ["10min", "1D"])
def test_whatever_the_step_the_order_and_the_fit(step):
    log = crowded_log()
    by_pair = log.drop_duplicates().groupby(["subject", "place"])["time"]
    expected = by_pair.agg(
        events="size", days=lambda times: times.dt.date.nunique(), first="min", last="max"
    ).reset_index()
    for name in ("first", "last"):
        expected[name] = expected[name].dt.tz_localize(None)
    model = quick(step, max_places=2)
    for found in model.observed(log), model.fit(log[:100]).observed(log[::-1]):
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_a_stay_counts_for_its_days_and_lasts_until_its_end():
    rows = [
        ("x", "2024-01-01 22:00", "a", "2024-01-04 00:00"),
        ("x", "2024-01-02 10:00", "a", "2024-01-02 11:00"),
        ("x", "2024-01-04 10:00", "b", "2024-01-04 10:00"),
        ("x", "2024-01-08 23:00", "b", "2024-01-09 01:00"),
    ]
    log = pd.DataFrame(rows, columns=["subject", "time", "place", "end"])
    found = quick("1h", end="end").observed(log)
    assert found[["events", "days"]].values.tolist() == [[2, 3], [2, 3]]
    assert found["last"].tolist() == [pd.Timestamp(rows[0][3]), pd.Timestamp(rows[3][3])]


def test_skipped_rows_are_not_observed(log_of):
    model = quick("1h", outages=[("2024-05-01 08:00", "2024-05-01 09:00")])
    with pytest.warns(EventLogWarning, match="Skipped 1 of 4 rows"):
        assert model.observed(log_of(*PASSING))["place"].tolist() == ["fjord", "sea"]


def test_a_fit_names_the_step_that_keeps_a_place_that_was_passed(log_of):
    note = lost_note(quick("1h"), log_of(*PASSING))
    assert "once, among 3 pairs" in note and "step='30min' would keep 1 " in note
    assert lost_note(quick("30min"), log_of(*PASSING)) is None


def test_no_step_parts_sightings_at_one_instant(log_of):
    log = log_of(*PASSING[:2], ("f", PASSING[1][1], "sea"))
    assert "No shorter step" in lost_note(quick("1h"), log)


@pytest.mark.slow
def test_the_note_counts_what_the_binner_loses_and_keeps():
    def pairs_at(step):
        binner = EventBinner(step)
        kept = binner.inverse_transform(binner.fit_transform(log))
        return set(zip(kept["subject"], kept["place"], strict=True))

    log = crowded_log()
    lost = set(zip(log["subject"], log["place"], strict=True)) - pairs_at("6h")
    fields = lost_note(quick("6h"), log).fields
    assert fields["times"] == f"{len(lost)} times"
    kept = {step: len(lost & pairs_at(step)) for step in ("3h", "2h", "1h", "30min", "15min")}
    step = next(step for step, n in kept.items() if 2 * n > len(lost))
    assert (fields["step"].value, fields["kept"]) == (step, kept[step])
