"""Every form of X gives one answer, and every fault in X an error that says where it is."""

import inspect
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numba.core.dispatcher import Dispatcher
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from adhmm_sklearn import ActivityDrivenHMM
from tests.estimator.support import (
    BY_ROW,
    GENERAL,
    REVEALING,
    answers,
    assert_same_answers,
    assert_same_fit,
    by_hand,
    records,
    unfinished,
)
from tests.expected import NO_TIMES, expecting
from tests.oracle import Truth, compact, frame

pytestmark = unfinished
X = records(GENERAL, (20, 25, 30))
SIZES = [20, 25, 30]
BRIEF = {"n_iter": 6, "random_state": 0}


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def strided(array):
    return np.repeat(array, 2, axis=0)[::2]


def with_nan(X):
    return X.assign(symbol=X["symbol"].where(X["symbol"] >= 0))


def in_polars(X, **types):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({name: X[name].to_numpy() for name in X}).fill_nan(None)
    for name, make in types.items():
        table = table.with_columns(pl.col(name).cast(pl.Int64).cast(pl.String).cast(make(pl)))
    return table


LAYOUTS = {
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "strided": strided,
    "reversed strides": lambda array: array[::-1].copy()[::-1],
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "list": np.ndarray.tolist,
}
FORMS = {
    **{name: lambda X, f=f: f(X.to_numpy()) for name, f in LAYOUTS.items()},
    **{
        dtype: lambda X, dtype=dtype: X.to_numpy().astype(dtype)
        for dtype in ("int8", "float16", "float32", "longdouble", "object")
    },
    "NaN in an array": lambda X: with_nan(X).to_numpy(),
    "masked": lambda X: np.ma.masked_less(X.assign(time=X.time + 2**60).to_numpy(), 0),
    "tuples": lambda X: list(X.itertuples(index=False)),
    "list with text": lambda X: [[s, t, f"id {i}"] for s, t, i in X.to_numpy().tolist()],
    "list with NaN and huge times": lambda X: [
        [np.nan if s < 0 else s, t + 2**60, i] for s, t, i in X.to_numpy().tolist()
    ],
    "list with None": lambda X: [[None if s < 0 else s, *rest] for s, *rest in X.values.tolist()],
    "four columns": lambda X: X.assign(duration=1).to_numpy(),
    "numbered columns": lambda X: (
        with_nan(X).assign(time=X.time + 2**60).set_axis(range(3), axis=1)
    ),
    "columns in another order": lambda X: X[["sequence", "symbol", "time"]],
    "an index that repeats": lambda X: X.set_axis(np.arange(len(X))[::-1] // 2),
    "neutral columns": lambda X: X.assign(duration=1, state=-1, weight=1),
    "unknown states as NaN": lambda X: X.assign(state=np.nan),
    "NaN in a frame": with_nan,
    "nullable": lambda X: with_nan(X).astype("Int64"),
    "nullable floats": lambda X: with_nan(X).astype("Float32"),
    "arrow": lambda X: pytest.importorskip("pyarrow") and with_nan(X).astype("int64[pyarrow]"),
    "unsigned": lambda X: X.astype({"time": "uint64", "sequence": "uint8"}),
    "categorical": lambda X: X.astype("category"),
    "categorical with NaN": lambda X: with_nan(X).astype("category"),
    "categories out of order": lambda X: X.assign(
        symbol=pd.Categorical(X.symbol, [3, 0, -1, 2, 1])
    ),
    "unused labels": lambda X: X.assign(sequence=pd.Categorical(X.sequence, [9, 2, 1, 0])),
    "text labels": lambda X: X.assign(sequence=X.sequence.map({0: "7", 1: "007", 2: "NA"})),
    "mixed labels": lambda X: X.assign(sequence=X.sequence.map({0: "1", 1: 1, 2: (1, 2)})),
    "huge labels": lambda X: X.assign(sequence=2**53 + X.sequence),
    "dates as labels": lambda X: X.assign(sequence=pd.to_datetime(X.sequence, unit="D", utc=True)),
    "negative times": lambda X: X.assign(time=X.time - 400),
    "the earliest times": lambda X: X.assign(time=X.time + np.iinfo(np.int64).min),
    "the latest times": lambda X: X.assign(time=X.time + (2**63 - 32)),
    "polars": in_polars,
    "polars with wide labels": lambda X: in_polars(X, sequence=lambda pl: pl.Int128),
    "polars with nulls": lambda X: in_polars(with_nan(X)),
    "polars Enum": lambda X: in_polars(with_nan(X), symbol=lambda pl: pl.Enum(list("3012"))),
    "polars Categorical": lambda X: in_polars(
        X, symbol=lambda pl: pl.Categorical, sequence=lambda pl: pl.Categorical
    ),
}


@pytest.fixture(scope="module")
def reference():
    model = GENERAL.unfitted(**BRIEF).fit(X)
    return model, answers(model, X)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_x_changes_nothing(form, reference):
    model, expected = reference
    assert_same_fit(clone(model).fit(FORMS[form](X)), model)
    assert_same_answers(answers(model, FORMS[form](X)), expected, rtol=0)


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        np.array,
        pd.Series,
        pd.Categorical,
        lambda symbols: pd.array(symbols, dtype="Int8"),
        lambda symbols: np.array(symbols, dtype=float)[:, None],
        lambda symbols: pd.DataFrame({"symbol": symbols}),
        lambda symbols: in_polars(pd.DataFrame({"symbol": symbols}))["symbol"],
    ],
)
def test_symbols_alone_start_at_time_zero(form):
    symbols = [1, 0, -1, 3, 2]
    with pytest.warns(UserWarning, match="no time column"):
        score = GENERAL.model().score(form(symbols))
    assert_allclose(score, np.log(GENERAL.paths(symbols)[1].sum()), rtol=1e-10)


def n_versions(kernel):
    """Count its compilations, but for the one that models wider than a vector have by design."""
    has_two_widths = "wider" in inspect.signature(kernel.py_func).parameters
    return len({types[:-1] if has_two_widths else types for types in kernel.signatures})


@pytest.mark.slow
def test_no_layout_of_any_array_compiles_a_kernel_again():
    for truth in (GENERAL, REVEALING, REVEALING.with_destinations(np.random.default_rng(0))):
        rows = records(truth).assign(duration=1).to_numpy()
        for layout in [np.array, *LAYOUTS.values()]:
            laid_out = Truth(*(layout(each) for each in vars(truth).values() if each is not None))
            given = ActivityDrivenHMM(
                len(truth.tau),
                transition_activity=laid_out.f,
                emission_activity=laid_out.g,
                destination_activity=laid_out.h,
                closures=None if truth.h is None else layout(np.array([[0, 2, 5], [1, 7, 9]])),
                period=np.int8(4),
                emission_mask=layout(truth.eps > 0),
                startprob_init=laid_out.startprob,
                transition_rates_init=laid_out.tau,
                emission_rates_init=laid_out.eps,
                n_iter=4,
            )
            set_by_hand = by_hand(clone(given), laid_out.startprob, laid_out.tau, laid_out.eps)
            tied = clone(given).set_params(tie_emission_rates=True, startprob_init=None)
            for model in (given.fit(layout(rows)), tied.fit(layout(rows[:1])), set_by_hand):
                for part in (rows, rows[::-1], rows[:9, :2], rows[:1]):
                    answers(model, layout(part))
                model.sample(3, currstate=np.int8(0), start_time=np.int16(2))
                model.periodic_distribution()
    compiled = {
        f"{module}.{name}": n_versions(value)
        for module in list(sys.modules)
        if module.startswith(("adhmm_sklearn.inference", "adhmm_sklearn.learning"))
        for name, value in vars(sys.modules[module]).items()
        if isinstance(value, Dispatcher) and value.targetoptions.get("nogil")
    }
    assert sum(compiled.values()) >= 8
    assert {name for name, count in compiled.items() if count > 1} == set()


@pytest.mark.parametrize("form", [pd.DataFrame.copy, lambda X: with_nan(X).to_numpy(copy=True)])
def test_x_is_left_as_it_was(form):
    given, kept = form(X[::-1]), form(X[::-1])
    answers(GENERAL.unfitted(**BRIEF).fit(given), given)
    assert_array_equal(given, kept)


def test_results_come_back_in_the_callers_order(reference):
    model, expected = reference
    order = np.append([0, 20, 45], np.random.default_rng(0).permutation(X.index.drop([0, 20, 45])))
    moved = {name: value[order] if name in BY_ROW else value for name, value in expected.items()}
    assert_same_answers(answers(model, X.iloc[order]), moved)
    assert_allclose(
        model.forecast(X[::-1], 2).states, expected["forecast states"][::-1], rtol=1e-12
    )


def test_without_time_interleaved_rows_count_up_within_their_sequence():
    mixed = X.assign(time=X.groupby("sequence").cumcount()).sort_values("time", kind="stable")
    with pytest.warns(UserWarning, match="no time column"):
        found = answers(GENERAL.model(), mixed.drop(columns="time"))
    assert_same_answers(found, answers(GENERAL.model(), mixed))


@pytest.mark.parametrize("truth", [GENERAL, REVEALING])
def test_an_inner_row_left_out_is_missing(truth):
    full = records(truth, missing=0.3)
    ends = full.sequence.diff().ne(0) | full.sequence.diff(-1).ne(0)
    kept = ((full.symbol >= 0) | ends).to_numpy()
    model = truth.unfitted(**BRIEF).fit(full)
    assert_same_fit(clone(model).fit(full[kept]), model, rtol=1e-9)
    expected = {k: v[kept] if k in BY_ROW else v for k, v in answers(model, full).items()}
    del expected["map"]  # a sum over rows, of which there are fewer
    assert_same_answers(answers(model, full[kept]), expected)


@pytest.mark.parametrize("curve", ["given", "learn"])
@pytest.mark.parametrize("truth", [GENERAL, REVEALING])
def test_compact_rows_are_their_steps_in_every_method(truth, curve):
    full = records(truth, (200, 150), missing=0.2)
    short = compact(full)
    assert len(short) < 0.9 * len(full)
    model = truth.unfitted(**BRIEF)
    if truth is REVEALING:
        model.set_params(n_components=None)
    if curve == "learn":
        model.set_params(transition_activity="learn", emission_activity="learn")
    model.fit(full)
    expected = {k: v[short.index] if k in BY_ROW else v for k, v in answers(model, full).items()}
    del expected["map"]  # a sum over rows, of which there are fewer
    for rows in (short, short.to_numpy()):
        assert_same_fit(clone(model).fit(rows), model, rtol=1e-7)
        assert_same_answers(answers(model, rows), expected)
    errors = [model.standard_errors(rows).emission_rates for rows in (short, full)]
    assert_allclose(*errors, rtol=1e-4)


def test_without_time_durations_drive_the_clock():
    rows = pd.DataFrame({"symbol": [0, 1, -1, 2], "duration": [2, 1, 3, 1]})
    with pytest.warns(UserWarning, match="no time column"):
        score = GENERAL.model().score(pd.concat([rows, rows]), lengths=[4, 4])
    assert_allclose(score, 2 * np.log(GENERAL.paths([0, 0, 1, -1, -1, -1, 2])[1].sum()), rtol=1e-10)


def test_every_way_to_give_sequences_is_one_fit(reference):
    (model, expected), rows = reference, X[["symbol", "time"]].to_numpy()
    for fitted in (
        clone(model).fit(rows, SIZES),
        clone(model).fit(rows, lengths=np.array(SIZES, dtype=float)),
        clone(model).fit(rows, pd.Series(SIZES, index=[5, 3, 1])),
        clone(model).fit(rows, np.arange(len(X)), lengths=SIZES),
        clone(model).fit(X, ["ignored"] * len(X)),
        clone(model).fit(X, sparse.csr_array(np.ones((len(X), 2)))),
        make_pipeline(FunctionTransformer(), clone(model)).fit(X)[-1],
        make_pipeline(FunctionTransformer(), clone(model)).fit(rows, SIZES)[-1],
        make_pipeline(clone(model)).fit(rows, activitydrivenhmm__lengths=SIZES)[-1],
    ):
        assert_same_fit(fitted, model)
    assert_same_answers(answers(model, rows, lengths=SIZES), expected)
    assert model.score(rows, SIZES) == expected["score"]
    for method in ("predict", "predict_proba", "aic", "bic"):
        assert_array_equal(getattr(model, method)(rows, SIZES), expected[method])
    assert model.decode(rows, SIZES)[0] == expected["viterbi"]
    assert model.score_samples(rows, SIZES)[0] == expected["score_samples"]
    with pytest.raises(TypeError):
        model.filter_proba(rows, SIZES)


def test_a_second_argument_of_ones_is_ignored_with_a_warning():
    model, rows = GENERAL.model(), frame([1, 2, 0])
    with pytest.warns(UserWarning, match="lengths=") as caught:
        assert model.score(rows, [1, 1, 1]) == model.score(rows)
    assert [warning.filename for warning in caught] == [__file__]
    assert model.score(rows, lengths=[1, 1, 1]) != model.score(rows)


def table(**columns):
    return pd.DataFrame({"symbol": [1, 0, 2], "time": [0, 1, 2]} | columns)


FAULTS = [
    ([1, -2], r"symbol -2 in row 1\b"),
    ([1, 1.5], r"symbol 1\.5 in row 1\b.*whole"),
    ([1, np.inf], r"symbol inf in row 1\b"),
    ([1, 0, "home"], r"symbol 'home' in row 2\b.*EventBinner"),
    (np.array(["1", "2"]), r"symbol '1' in row 0\b"),
    ([1, 2**32 + 1], r"symbol 4294967297 in row 1\b"),
    ([1, 10**400], r"symbol 10+ in row 1\b"),
    (np.array([1, 2**64 - 1], dtype=np.uint64), r"symbol 18446744073709551615 in row 1\b"),
    ([1j], "symbol 1j in row 0"),
    ([0, 4], r"symbol 4 in row 1\b.*n_symbols"),
    (table(symbol=[0, 1, 4], time=[2, 1, 0]), r"symbol 4 in row 2\b.*n_symbols"),
    (pd.Categorical(["home"]), "category 'home'.*EventBinner"),
    (pd.Categorical([1], [1, np.inf]), "category inf"),
    ([], "no rows"),
    (table()[:0], "no rows"),
    (None, r"shape \(\)"),
    ("101", r"shape \(\)"),
    (np.ones((2, 5)), r"shape \(2, 5\).*ravel"),
    (np.ones((2, 0)), r"shape=\(2, 0\)"),
    (np.ones((2, 2, 1)), r"shape \(2, 2, 1\)"),
    ([[1, 0], [1]], "different lengths.*lengths="),
    ({"symbol": [1]}, "dict.*DataFrame"),
    (sparse.csr_array([[1]]), "sparse.*toarray"),
    (table(Time=0), "unknown column 'Time'"),
    (table(subject=0), "unknown column 'subject'"),
    (table()[["time"]], "needs 'symbol'"),
    (table()[["symbol", "time", "time"]], "each once"),
    (table(time=[0, 0.5, 1]), r"time 0\.5 in row 1\b"),
    (table(time=[0, np.nan, 1]), r"time nan in row 1\b"),
    (table(time=pd.array([0, None, 1])), r"time <NA> in row 1\b"),
    (table(time=pd.date_range("2024", periods=3)), "time Timestamp.* in row 0.*EventBinner"),
    (table(time=pd.to_timedelta([0, 1, 2])), "time Timedelta.* in row 0"),
    (table(time=np.float32([0, 1, 2**24])), r"time .* in row 2\b.*use integers"),
    (table(time=[5, 3, 5]), r"time 5 in row 2\b.*twice"),
    (table(time=[5, 5, 5], sequence=list("abb")), r"time 5 in row 2\b.*sequence 'b'.*twice"),
    (table(duration=[1, 2, 1]), r"time 2 in row 2\b.*twice"),
    (table(time=[0, 5, 9], duration=[2, 1, 1]), r"duration 2 in row 0\b.*1 for a sighting"),
    (table(duration=[1, 0, 1]), r"duration 0 in row 1\b"),
    (table(symbol=0, duration=2**62).drop(columns="time"), "duration.*row 0.*100,000,000"),
    (table(symbol=0, duration=2)[:1].assign(time=2**63 - 1), "overflows"),
    (table(time=[0, 1, 10**12]), "spans 1,000,000,000,001 steps.*limit is 100,000,000"),
    (table(time=[-(2**63), 0, 2**63 - 1]), "limit is 100,000,000"),
    (table(time=1_700_000_000 + np.array([0, 86400, 30 * 86400])), "limit.*not seconds"),
    (table(sequence=["a", None, "a"]), r"sequence (None|nan) in row 1\b"),
    (table(sequence=[1, np.nan, 1]), r"sequence nan in row 1\b"),
    (table(sequence=[[1], [2], [3]]), "sequence column.*plain labels"),
    (
        np.column_stack([[1, np.nan], [0, 1], [2**53, 2**53 + 1]]),
        r"sequence 9007199254740992\.0 in row 0\b.*use integers",
    ),
    (table(state=[0, 2, 0]), r"state 2 in row 1\b.*n_components"),
    (table(state=[0, -2, 0]), r"state -2 in row 1\b"),
    (table(state="home"), r"state 'home' in row 0\b"),
    (table(weight=[1, 1, 2]), r"weight 2 in row 2\b.*same in every row"),
    (table(weight=[1, 2, 3], sequence=list("aba")), r"weight 3 in row 2\b"),
    *((table(weight=bad), "weight .* in row 0") for bad in (-1, np.nan, np.inf, 1e300, "1")),
]


@pytest.mark.parametrize(("rows", "message"), FAULTS, ids=[message for _, message in FAULTS])
@expecting(NO_TIMES)
def test_bad_rows_are_named(rows, message):
    model = GENERAL.model()
    for method in (model.fit, model.score, model.predict, model.filter_proba, model.expected_flows):
        with pytest.raises(ValueError, match=message):
            method(rows)


def test_frames_that_are_not_in_memory_or_are_nested_are_refused():
    pl = pytest.importorskip("polars")
    for rows, message in [
        (pl.LazyFrame({"symbol": [1]}), "LazyFrame.*in memory"),
        (pl.DataFrame({"symbol": [{"a": 1, "b": 2}]}), "symbol column.*nested"),
        (pl.DataFrame({"symbol": [1], "Time": [0]}), "unknown column 'Time'"),
        (pl.Series(["home"], dtype=pl.Categorical), "symbol 'home' in row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            GENERAL.model().score(rows)


@pytest.mark.parametrize(
    "lengths",
    [
        [1, 1],
        [2, 2],
        [4, -1],
        [3, 0],
        [1.5, 1.5],
        [[1, 2]],
        [[1], [1, 1]],
        [],
        "12",
        3,
        np.array(3),
    ],
    ids=repr,
)
def test_bad_lengths_are_refused(lengths):
    model = GENERAL.model()
    for method in (model.fit, model.score):
        with pytest.raises(ValueError, match="lengths"):
            method(table(), lengths)
        with pytest.raises(ValueError, match="lengths"):
            method(table(), lengths=lengths)


def test_sequences_are_given_one_way_only():
    with pytest.raises(ValueError, match=r"sequence column.*no lengths"):
        GENERAL.model().score(table(sequence=0), lengths=[3])
    with pytest.raises(ValueError, match="y has 2 rows but X has 3"):
        GENERAL.model().score(table(), [1, 2], lengths=[1, 2])


def test_times_in_seconds_get_the_right_answer_if_they_get_one():
    rows = frame([1, 2, 3]).assign(time=1_700_000_000 + np.array([0, 600, 1800]))
    alpha, sightings = GENERAL.startprob, dict(zip(rows.time, rows.symbol, strict=True))
    for t in range(rows.time.min(), rows.time.max() + 1):
        heard = GENERAL.emissions(t)[:, sightings[t]] if t in sightings else 1
        alpha = (alpha * heard) @ GENERAL.moves(t)
    assert_allclose(GENERAL.model().score(rows), np.log(alpha.sum()), rtol=1e-10)


def test_a_fit_on_times_in_seconds_is_refused_before_it_takes_minutes():
    # One pass over these 1.8 million steps is quick, but 500 iterations are not.
    rows = frame([1, 0, 2] * 1000).assign(time=1_700_000_000 + 600 * np.arange(3000))
    with pytest.raises(ValueError, match=r"limit.*not seconds"):
        ActivityDrivenHMM(n_iter=1).fit(rows)


@pytest.mark.parametrize(
    "form",
    [
        lambda symbols: pd.Categorical(symbols, range(6)),
        lambda symbols: pd.DataFrame({0: pd.Categorical(symbols, range(6))}),
        lambda symbols: frame(pd.Categorical(symbols, [5, 2, 1, 0])),
        lambda symbols: in_polars(frame(symbols), symbol=lambda pl: pl.Enum(list("012345"))),
        lambda symbols: in_polars(frame(symbols), symbol=lambda pl: pl.Enum(list("5012")))[
            "symbol"
        ],
    ],
)
def test_categories_carry_the_alphabet(form):
    model = ActivityDrivenHMM().fit(form([1, 0, 2, 5])[:3])
    assert model.n_symbols_ == 5
    assert np.isfinite(model.score(form([5, 0])))


def warnings_of(*calls):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in calls:
            call()
    return caught


def test_a_bare_event_log_is_warned_of():
    log = table(symbol=[1, 2, 1], time=[0, 7, 30])
    (warning,) = warnings_of(lambda: ActivityDrivenHMM().fit(log))
    assert "EventBinner" in str(warning.message)
    assert warning.filename == __file__
    fine = [log.assign(symbol=[1, 0, 2]), log.assign(time=[0, 1, 2]), log.assign(sequence=range(3))]
    for rows in fine:
        assert not warnings_of(lambda rows=rows: ActivityDrivenHMM().fit(rows))


@pytest.mark.parametrize("method", ["score", "predict", "predict_proba", "bic", "filter_proba"])
def test_a_missing_clock_is_warned_of_once_and_only_if_it_matters(method):
    ask = getattr(GENERAL.model(), method)
    (warning,) = warnings_of(lambda: ask(table()), lambda: ask([1, 0]), lambda: ask([1, 0]))
    assert "time column" in str(warning.message)
    assert warning.filename == __file__
    flat = GENERAL.model(transition_activity=[0.5] * 4, emission_activity=[[1, 0.5]] * 4)
    assert not warnings_of(lambda: getattr(flat, method)([1, 0]))


@pytest.mark.parametrize("curve", [[1, 0.5], "learn"])
def test_a_fit_without_a_clock_warns_once(curve):
    model, symbols = ActivityDrivenHMM(emission_activity=curve, period=2), [1, 0, 1, 2, 2, 0]
    (warning,) = warnings_of(lambda: model.fit(symbols), lambda: model.score(symbols))
    assert "time column" in str(warning.message)
