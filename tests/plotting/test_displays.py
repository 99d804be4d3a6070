# ruff: noqa: E402
import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.textpath import TextPath
from numpy.testing import assert_allclose

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.activity import raised_cosine

pytest.importorskip("matplotlib").use("agg")
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from adhmm_sklearn.plotting import (
    ActivityDisplay,
    ConvergenceDisplay,
    FitCheckDisplay,
    MapDisplay,
    MovesDisplay,
    ReliabilityDisplay,
    ResidencyDisplay,
    TimelineDisplay,
)
from adhmm_sklearn.report.raster import TimelineImage
from adhmm_sklearn.summaries.lanes import Lanes
from tests.expected import FEW_SIGHTINGS, TOO_SMALL, expecting

# Typesetting the first would raise, and a legend would drop the second.
LABELS = [r"$\nonsense$", "_b"]


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    curve = raised_cosine(24, n=2)
    model = ActivityDrivenHMM(transition_activity=curve, emission_activity=curve, period=24)
    model.startprob_ = [0.5, 0.5]
    model.transition_rates_ = [[0, 0.1], [0.3, 0]]
    model.emission_rates_ = [[0.3, 0], [0, 0.3]]
    return model


@pytest.fixture(scope="module")
def X(model):
    return model.sample(5000, random_state=0, with_time=True)[0]


def texts(items):
    return [item.get_text() for item in items]


def test_curves_are_the_models_probabilities(model):
    seen, leaving = ActivityDisplay.from_estimator(model, labels=LABELS, steps_per_day=24).axes_
    (alike,) = seen.lines
    assert_allclose(alike.get_ydata()[1:-1], [model.emissionprob_at(t)[0, 1] for t in range(24)])
    assert_allclose(leaving.lines[1].get_ydata()[1:-1], 0.3 * raised_cosine(24, n=2))
    assert texts(leaving.get_legend().get_texts()) == LABELS
    assert texts(seen.get_xticklabels())[2] == "12:00"


def test_a_week_is_labelled_by_days_and_many_states_share_an_entry():
    curves = np.random.default_rng(0).random((14, 46))
    _, ax = ActivityDisplay(curves, curves, steps_per_day=2).plot().axes_
    assert texts(ax.get_xticklabels(minor=True))[::6] == ["Mon", "Sun"]
    assert texts(ax.get_legend().get_texts())[-1] == "37 more"


def test_moves_are_the_largest_flows(model, X):
    flows, ax = model.expected_flows(X), pyplot.gca()
    i, j = np.unravel_index(flows.sum(axis=0).argmax(), (2, 2))
    display = MovesDisplay.from_estimator(model, X, n_moves=1, labels=LABELS, ax=ax)
    assert_allclose(display.counts, [flows[:, i, j]])
    assert texts(ax.get_yticklabels()) == [f"{LABELS[i]} → {LABELS[j]}"]


def test_convergence_is_the_gap_to_the_best(model, X):
    fitted = ActivityDrivenHMM().fit(X)
    history = np.array(fitted.monitor_.history)
    assert_allclose(
        ConvergenceDisplay.from_estimator(fitted).line_.get_ydata(), history[-1] - history
    )
    with pytest.raises(ValueError, match="fitted"):
        ConvergenceDisplay.from_estimator(model)


@pytest.mark.slow
def test_the_check_of_fit_passes_samples_and_fails_bursts(model, X):
    def silences(X):
        return FitCheckDisplay.from_estimator(model, X, random_state=0).axes_[1]

    assert "no misfit" in silences(X).get_title()
    bursts = np.column_stack([np.arange(5000) % 50 < 10, np.arange(5000)])
    ax = silences(bursts)
    assert "do not fit" in ax.get_title()
    inside, outside = ax.lines
    assert len(outside.get_xdata()) > len(inside.get_xdata())


def test_a_pair_of_axes_or_the_place_of_one(model):
    figure, axes = pyplot.subplots(3)
    assert ActivityDisplay.from_estimator(model, ax=axes[:2]).axes_ == list(axes[:2])
    assert ActivityDisplay.from_estimator(model, ax=axes[2]).figure_ is figure
    assert len(figure.axes) == 4
    with pytest.raises(ValueError, match="one Axes or two"):
        ActivityDisplay.from_estimator(model, ax=axes)


@pytest.mark.slow
def test_the_calendar_has_a_cell_a_step_and_cuts_out_gaps():
    times = ["1970-01-01 12:00", "2024-01-01 00:00", "2024-01-01 12:00"]
    columns = {"time": pd.to_datetime(times), "place": [LABELS[0], *LABELS[1:] * 2]}
    timeline = pd.DataFrame(columns).assign(subject="a", probability=[1, 0.5, 1], observed=True)
    lanes, calendar = TimelineDisplay(timeline).plot().axes_
    white, blue, orange = (np.array(to_rgb(name)) for name in ("white", "tab:blue", "tab:orange"))
    expected = [[white, (white + orange) / 2], [blue, orange]]
    assert_allclose(calendar.images[0].get_array(), expected)
    assert texts(calendar.get_xticklabels()) == ["1970-01-01", "2024-01-01"]
    assert texts(lanes.get_yticklabels()) == LABELS


@pytest.mark.parametrize(
    ("path", "lanes"),
    [("abbcbccccddddd", "abcd"), ("abbcccabbcccab", "cba")],
    ids=["passing through", "going round"],
)
def test_lanes_follow_the_first_visits_only_of_a_subject_that_passes_through(path, lanes):
    times = pd.date_range("2024-01-01", periods=len(path), freq="h")
    timeline = pd.DataFrame({"subject": 1, "time": times, "place": [*path], "observed": True})
    assert texts(TimelineDisplay(timeline).plot().axes_[0].get_yticklabels()) == [*lanes]


def test_the_reports_image_has_the_bars_and_the_calendar_where_they_belong():
    times = pd.date_range("2024-01-01", periods=4, freq="12h")
    columns = {"place": ["x", "x", "y", "away"], "probability": [1, 0.5, 1, 1], "observed": False}
    lanes = Lanes(pd.DataFrame({"time": times, **columns}), 15, 2, "away")
    pixels = imread(io.BytesIO(TimelineImage.of(lanes, ["#ff0000", "#0000ff"]).png))[..., :3]
    red, blue = ((pixels == to_rgb(name)).all(axis=2) for name in ("red", "blue"))
    middles = [100, 300, 500, 700]  # of the four steps
    assert red[:18, middles].sum(axis=0).tolist() == [13, 7, 0, 0]
    assert blue[18:36, middles].sum(axis=0).tolist() == [0, 0, 13, 0]
    calendar = pixels[-144:]
    cells = calendar[[36, 108, 36], [200, 200, 600]]
    assert_allclose(cells, [[1, 0, 0], [1, 0.5, 0.5], [0, 0, 1]], atol=1 / 255)
    hatched = calendar[72:, 400:]
    assert np.ptp(hatched, axis=2).max() == 0 < np.ptp(hatched)


def test_years_and_many_places_stay_small():
    times = pd.date_range("2014-01-01", "2018-01-01", freq="10min")
    places = np.arange(len(times)) // 1000 % 46
    timeline = pd.DataFrame({"subject": 1, "time": times, "place": places, "observed": False})
    lanes, calendar = TimelineDisplay(timeline).plot().axes_
    assert texts(lanes.get_yticklabels())[-1] == "(32 more places)"
    assert calendar.images[0].get_array().shape == (144, 800, 3)


@expecting(FEW_SIGHTINGS, TOO_SMALL)
def test_one_subject_of_several_must_be_named():
    times = pd.date_range("2024-01-01", periods=6, freq="5h")
    log = pd.DataFrame({"subject": list("aaabbb"), "time": times, "place": list("xxxyyy")})
    models = SubjectwiseHMM(EventBinner("1h")).fit(log)
    display = TimelineDisplay.from_estimator(models, log, subject="b")
    assert set(display.timeline["subject"]) == {"b"}
    assert texts(display.axes_[0].get_yticklabels())[0] == "y"
    with pytest.raises(ValueError, match="one of 'a', 'b'"):
        TimelineDisplay.from_estimator(models, log)


def test_away_has_the_last_lane_and_no_colour():
    times = pd.date_range("2024-01-01", periods=4, freq="12h")
    places = ["away", "away", "away", "x"]
    timeline = pd.DataFrame({"subject": 1, "time": times, "place": places, "observed": False})
    lanes, calendar = TimelineDisplay(timeline, away="away").plot().axes_
    assert texts(lanes.get_yticklabels()) == ["x", "away (out of range)"]
    image = calendar.images[0].get_array()
    assert_allclose(image[..., 3], [[0, 0], [0, 1]])
    assert_allclose(image[1, 1, :3], to_rgb("tab:blue"))
    assert calendar.patches[0].get_hatch()


def test_reliability_is_the_share_right_against_the_stated():
    fitted = SimpleNamespace(check_bands_=((0.4, 0.3, 20), (0.9, 0.95, 1200)))
    display = ReliabilityDisplay.from_estimator(fitted)
    assert_allclose(display.line_.get_xydata(), [[0.4, 0.3], [0.9, 0.95]])
    assert {"20", "1,200"} <= set(texts(display.ax_.texts))
    with pytest.raises(ValueError, match="not checked"):
        ReliabilityDisplay.from_estimator(SubjectwiseHMM())


def test_residency_puts_away_last_and_lumps_what_it_cannot_name():
    columns = {"place": ["away", "tiny", *LABELS], "hours": [100, 2, 38, 60]}
    ax = ResidencyDisplay(pd.DataFrame(columns).assign(subject="a"), away="away").plot().ax_
    parts = [(bar.get_x(), bar.get_width()) for bar in ax.patches]
    assert_allclose(parts, [(0, 0.3), (0.3, 0.19), (0.49, 0.01), (0.5, 0.5)])
    assert [bool(bar.get_hatch()) for bar in ax.patches] == [False, False, False, True]
    assert texts(ax.texts) == [f"{LABELS[1]} 30%", f"{LABELS[0]} 19%"]
    with pytest.raises(ValueError, match="subject, place, hours"):
        ResidencyDisplay(pd.DataFrame(columns))


def test_a_map_across_the_date_line_keeps_its_proportions():
    a, b = LABELS
    places = pd.DataFrame({"place": [a, b, "unused"], "latitude": 60, "longitude": [179, -179, 0]})
    residency = pd.DataFrame({"place": [a, a, b, "away"], "hours": [3, 1, 1, 50]})
    rows = [(a, b, 2), (a, b, 2), (b, a, 3), (a, "away", 9)]
    flows = pd.DataFrame(rows, columns=["origin", "destination", "moves"])
    display = MapDisplay(places, residency, flows).plot()
    assert_allclose(np.diff(display.circles_.get_offsets(), axis=0), [[2, 0]], atol=1e-9)
    large, small = display.circles_.get_sizes()
    assert large / small == pytest.approx(4)
    assert display.ax_.get_aspect() == pytest.approx(2)  # a degree east is half as long at 60° N
    assert list(display.arrows_) == [(a, b), (b, a)]
    assert {a, b} <= set(texts(display.ax_.texts))
    assert list(MapDisplay(places, residency, flows, n_moves=1).plot().arrows_) == [(a, b)]
    assert MapDisplay(places, residency, flows.assign(moves=0.1)).plot().arrows_ == {}
    with pytest.raises(ValueError, match="same labels"):
        MapDisplay(places.assign(place=[1, 2, 3]), residency, flows).plot()


def test_the_displays_of_a_models_tables(make_log):
    log = make_log("ab", ("x", "y"))
    places = pd.DataFrame({"place": ["x", "y"], "latitude": [50, 51], "longitude": 5})
    models = SubjectwiseHMM(EventBinner("1h"), places=places, away=True, check=False).fit(log)
    assert set(MapDisplay.from_estimator(models, log).arrows_) == {("x", "y"), ("y", "x")}
    bars = ResidencyDisplay.from_estimator(models, log, subjects=["b"])
    assert (texts(bars.ax_.get_yticklabels()), bars.away) == (["b"], "away")
    assert TimelineDisplay.from_estimator(models, log, subject="a").away == "away"
    with pytest.raises(ValueError, match="needs coordinates"):
        MapDisplay.from_estimator(models.set_params(places=None), log)


def test_an_arrow_from_a_right_to_left_label_points_to_the_destination():
    home = "\u05d1\u05d9\u05ea"
    display = MovesDisplay([(home, "WWW"), ("WWW", home)], np.ones((2, 24))).plot()
    widths = []
    for label in display.ax_.get_yticklabels():
        ink = TextPath((0, 0), label.get_text(), size=10)
        shapes = sorted(ink.to_polygons(), key=lambda shape: shape[:, 0].min())
        letters = [np.ptp(shape[:, 0]) for shape in shapes]
        widths.append((letters[0], letters[-1]))
    # A W is the widest letter, and stands at the right end of one label and the left of the other.
    assert widths[0][1] > widths[0][0]
    assert widths[1][0] > widths[1][1]
