"""The reference is `SubjectwiseHMM` in memory."""

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.distributed import write_tables
from benchmarks.cohort_effects import simulate
from tests.expected import NOT_CONVERGED, expecting
from tests.subjectwise.town import simulated_log

LOG = simulated_log(4, 5, shared_places=True)[0].sort_values("subject", ignore_index=True)


def quick(**options):
    estimator = ActivityDrivenHMM(n_iter=3, tie_emission_rates=True)
    return SubjectwiseHMM(EventBinner("1h", **options), estimator)


def assert_same(folder, expected):
    written = pd.read_parquet(folder)
    if "subject" in written:
        written = written.sort_values("subject", kind="stable", ignore_index=True)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=0, atol=1e-9)


@pytest.mark.slow
@expecting(NOT_CONVERGED)
def test_every_table_with_intervals_and_few_subjects_left_out(client, cut, tmp_path):
    names = ["timeline", "visits", "residency", "flows", "occupancy"]
    drawing = {"interval": 0.8, "n_paths": 20, "random_state": 3}
    starts = LOG.index[~LOG["subject"].duplicated()][1:]
    out = tmp_path / "out"
    report = write_tables(quick(), cut(LOG, *starts), out, names, min_subjects=2, **drawing)
    assert list(tmp_path.iterdir()) == [out]

    model = quick().fit(LOG)
    assert_same(out / "timeline", model.timeline(LOG))
    assert_same(out / "visits", model.visits(LOG))
    assert_same(out / "residency", model.residency(LOG, **drawing))
    for name in ("flows", "occupancy"):
        expected = getattr(model, name)(LOG, min_subjects=2, **drawing)
        assert len(expected) and expected.attrs["left_out"]["n_few"]
        assert_same(out / name, expected)
        assert report.left_out[name] == pytest.approx(expected.attrs["left_out"])


@expecting(NOT_CONVERGED)
def test_flows_by_subject_beside_a_compact_timeline(cut, tmp_path):
    # A subject who is seen once has no flows.
    log = pd.concat([LOG[:1].assign(subject="once"), LOG], ignore_index=True)
    model, out = quick(compact=True), tmp_path / "out"
    report = write_tables(model, cut(log, 1), out, ["flows", "timeline"], by=["subject", "date"])
    assert sorted(path.name for path in out.iterdir()) == ["flows", "timeline"]
    expected = model.fit(log).flows(log, by=["subject", "date"])
    assert_same(out / "flows", expected)
    assert_same(out / "timeline", model.timeline(log))
    assert report.left_out["flows"] == pytest.approx(expected.attrs["left_out"])


def test_wrong_options_are_refused(cut, tmp_path):
    with pytest.raises(ValueError, match="tables must be some of"):
        write_tables(quick(), cut(LOG), tmp_path / "out", ["homes"])
    with pytest.raises(TypeError, match="no option 'min_subject'"):
        write_tables(quick(), cut(LOG), tmp_path / "out", min_subject=5)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_effects_are_those_of_memory(cut, tmp_path):
    log, tables = simulate(np.random.default_rng(0), n_subjects=6, n_days=24)
    log = log.astype({"place": str}).sort_values("time", kind="stable", ignore_index=True)
    model = SubjectwiseHMM(EventBinner("30min", **tables), check=False)
    report = write_tables(model, cut(log, 300), tmp_path / "out", ["timeline"])
    pd.testing.assert_frame_equal(report.effects, model.fit(log).effects_)
    assert_same(tmp_path / "out" / "timeline", model.timeline(log))


@pytest.mark.slow
def test_what_the_log_shows_and_the_tables_by_keys(cut, tmp_path):
    def lost_note(caught):
        return [str(each.message) for each in caught if "only sightings" in str(each.message)]

    # Each subject passes a gate on the way to its first place, and comes back after a long gap.
    firsts = LOG.drop_duplicates("subject")
    firsts = firsts.assign(time=firsts["time"].dt.floor("h") - pd.Timedelta("30min"))
    gates = firsts.assign(place="gate", time=firsts["time"] - pd.Timedelta("20min"))
    returns = firsts.assign(time=firsts["time"] + pd.Timedelta("30D"))
    log = pd.concat([gates, firsts, LOG, returns], ignore_index=True).astype({"place": str})
    subjects = pd.DataFrame({"subject": firsts["subject"], "sex": ["m", "f", None, "m"]})
    model = quick(subjects=subjects, max_gap="10D").set_params(away=True)
    names, out = ["observed", "probabilities", "residency", "flows"], tmp_path / "out"
    options = {"by": ["sex", "weekday"], "interval": 0.5, "n_paths": 4}

    with pytest.warns(UserWarning) as on_dask:
        more = {"trips": True, "residency_by": options["by"], "min_probability": 0.1}
        write_tables(model, cut(log, 6, 50), out, names, **options, **more)
    with pytest.warns(UserWarning) as in_memory:
        model.fit(log)
        assert_same(out / "observed", model.observed(log))
        assert_same(out / "probabilities", model.predict_proba(log, min_probability=0.1))
        assert_same(out / "residency", model.residency(log, **options))
        assert_same(out / "flows", model.flows(log, trips=True, **options))
    assert lost_note(on_dask) == lost_note(in_memory)
    assert "4 times" in lost_note(on_dask)[0]
    with pytest.raises(ValueError, match="residency_by must be any of"):
        write_tables(model, cut(log), tmp_path / "wrong", residency_by="age")
