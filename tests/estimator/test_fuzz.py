"""Generated input ends in the right answer or in a ValueError of ours, and in nothing else."""

import dis
import math
from contextlib import contextmanager, nullcontext
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logsumexp

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.model.sequences import ImpossibleError
from tests.estimator.support import (
    GENERAL,
    answers,
    assert_distributions,
    assert_valid,
    by_hand,
    dense,
    records,
)
from tests.expected import (
    ALL_MISSING,
    IGNORED_Y,
    IMPOSSIBLE,
    NO_SILENCE,
    NO_TIMES,
    NOT_CONVERGED,
    SINK,
    STUCK_AT_ZERO,
    expecting,
)
from tests.fuzzing import answering, tally
from tests.oracle import Truth, frame

pytestmark = expecting(
    ALL_MISSING, IGNORED_Y, IMPOSSIBLE, NOT_CONVERGED, NO_SILENCE, NO_TIMES, SINK, STUCK_AT_ZERO
)
X = records(GENERAL, (12, 5))

JUNK = st.sampled_from(
    [
        *(None, True, np.True_, pd.NA, pd.NaT, "", "1", "learn", b"1", 1j, Fraction(1, 2)),
        *(-2, -1, 0, 1, 2, 7, 10**12, 2**53 + 1, 2**63 - 1, 2**63, -(2**63), 10**400),
        *(np.nan, np.inf, -np.inf, -0.0, 0.5, 2.0, 1e-9, 1e-300, 5e-324, 1e12, 1e308),
        *(np.int8(100), np.uint8(3), np.uint64(2), np.float16(2), np.timedelta64(1, "s")),
        *([], [1], (1, 2), {}, np.array(1), np.ones(2), pd.Timestamp("2024"), len),
    ]
)


@contextmanager
def or_refused(call):
    """Let a ValueError pass if a raise statement in the package made it, with a sentence."""
    try:
        yield
        tally(call, answered=True)
    except ValueError as error:
        place = error.__traceback__
        while place.tb_next:
            place = place.tb_next
        assert place.tb_frame.f_globals["__name__"].startswith("adhmm_sklearn."), repr(error)
        assert dis.opname[place.tb_frame.f_code.co_code[place.tb_lasti]] == "RAISE_VARARGS"
        assert not isinstance(error, ImpossibleError)
        assert len(str(error).split()) >= 5
        tally(call, answered=False)


def log_likelihood(truth, steps):
    """Run the forward recursion in logs over {time: (symbol, known state)}."""
    with np.errstate(divide="ignore"):
        alpha = np.log(truth.startprob)
        for t in range(min(steps), max(steps) + 1):
            symbol, known = steps.get(t, (-1, -1))
            if t > min(steps):
                alpha = logsumexp(alpha[:, None] + np.log(truth.moves(t - 1).clip(0)), axis=0)
            if symbol >= 0:
                alpha = alpha + np.log(truth.emissions(t)[:, symbol].clip(0))
            if known >= 0:
                alpha = np.where(np.arange(len(alpha)) == known, alpha, -np.inf)
        return logsumexp(alpha)


def meaning(columns):
    """Score cells as the documentation reads them, one at a time."""

    def whole(cell, empty=None):
        if pd.isna(cell):
            assert empty is not None
            return empty
        assert np.asarray(cell).dtype.kind in "biuf"
        assert cell == int(cell)
        return int(cell)

    sequences, weights = {}, {}
    for cells in zip(*columns.values(), strict=True):
        row = dict(zip(columns, cells, strict=True))
        label, symbol = row.get("sequence"), whole(row["symbol"], -1)
        steps = sequences.setdefault(label, {})
        time, known = whole(row.get("time", len(steps))), whole(row.get("state", -1), -1)
        duration = whole(row.get("duration", 1))
        assert min(symbol, known) >= -1
        assert duration == 1 or (duration > 1 and symbol < 1)
        for t in range(time, time + duration):
            assert t not in steps
            steps[t] = symbol, known if t == time else -1
        assert weights.setdefault(label, row.get("weight", 1)) == row.get("weight", 1) >= 0
    return sum(float(weights[s]) * log_likelihood(GENERAL, steps) for s, steps in sequences.items())


@st.composite
def tables(draw):
    """Columns of a valid X, of which up to two cells are then replaced; and whether none was."""
    n = draw(st.integers(1, 6))

    def column(cells, **options):
        return draw(st.lists(cells, min_size=n, max_size=n, **options))

    symbols, origin = column(st.integers(-1, 3)), draw(st.sampled_from([0, -9, 2**53, 2**63 - 20]))
    columns = {
        "symbol": symbols,
        "time": [origin + 2 * t for t in column(st.integers(0, 9), unique=True)],
        "sequence": column(st.integers(0, 2)),
        "duration": [
            1 if s > 0 else d for s, d in zip(symbols, column(st.integers(1, 2)), strict=True)
        ],
        "state": column(st.integers(-1, 1)),
        "weight": [draw(st.sampled_from([1, 0.25, 0]))] * n,
    }
    names = ["symbol", *(name for name in list(columns)[1:] if draw(st.integers(0, 3)))]
    n_replaced = draw(st.integers(0, 2))
    for _ in range(n_replaced):
        columns[draw(st.sampled_from(names))][draw(st.integers(0, n - 1))] = draw(JUNK)
    return {name: columns[name] for name in names}, not n_replaced


@pytest.mark.slow
@answering(odd_cells=0.1, fit=0.25)
@given(tables(), st.sampled_from(["objects", "inferred", "list"]))
def test_any_cells_in_x(table, form):
    columns, valid = table
    if form == "list":
        positional = zip(columns, ["symbol", "time", "sequence", "duration"], strict=False)
        columns = {name: columns[name] for name, wanted in positional if name == wanted}
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
    else:
        rows = pd.DataFrame({k: pd.Series(cells, dtype=object) for k, cells in columns.items()})
        if form == "inferred":
            rows = inferred(rows)
            columns = {name: rows[name].tolist() for name in rows}
    with nullcontext() if valid else or_refused("odd_cells"):
        found = answers(GENERAL.model(), rows)
        assert_allclose(found["score"], meaning(columns), rtol=1e-10, atol=1e-12)
        assert all(np.isfinite(value).all() for value in found.values())
    with or_refused("fit"):
        model = GENERAL.unfitted(n_iter=3, random_state=0).fit(rows)
        assert_valid(model)
        assert np.isfinite(model.score(rows))


def inferred(rows):
    try:
        return rows.infer_objects()
    except (OverflowError, TypeError):
        return rows


ANY_ARRAY = arrays.arrays(
    arrays.scalar_dtypes()
    | arrays.unicode_string_dtypes(max_len=2)
    | arrays.array_dtypes(max_size=2),
    arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4),
)
# Hardly any of those arrays is a valid X.
SYMBOLS = arrays.arrays(
    arrays.integer_dtypes() | arrays.floating_dtypes(),
    st.integers(1, 4),
    elements=st.integers(-1, 3),
)


@pytest.mark.slow
@answering(predict_proba=0.1, score=0.05)
@given(
    ANY_ARRAY | SYMBOLS | JUNK | st.lists(JUNK | st.lists(JUNK, max_size=3), max_size=3),
    st.none() | JUNK,
)
def test_anything_as_x(rows, second):
    with or_refused("predict_proba"):
        assert_distributions(GENERAL.model().predict_proba(rows))
    with or_refused("score"):
        assert -np.inf < GENERAL.model().score(rows, second) <= 1e-12


LEVELS = st.sampled_from([0.3, 0.1, 0.5, 1, 0, 1e-12, 1e-90, 1e-240, 5e-324, 1 - 1e-16])


def matrices(shape, cells=LEVELS, diagonal=True):
    kept = 1 if diagonal else 1 - np.eye(shape[0])
    return arrays.arrays(float, shape, elements=cells, fill=st.nothing()).map(lambda a: a * kept)


def in_any_form(values):
    forms = st.sampled_from([np.array, np.ndarray.tolist, np.asfortranarray, sparse.coo_array])
    return st.builds(lambda form, value: form(value), forms, values)


ODD_ARRAYS = in_any_form(
    matrices(
        st.tuples(st.integers(0, 4), st.integers(0, 4)),
        LEVELS | st.sampled_from([-1, 2, np.nan, np.inf, 1e150]),
    )
)
CURVES = matrices((4, 2)) | matrices((4,)) | st.just("learn")
SOUND = {
    "n_components": st.sampled_from([2, None]),
    "n_symbols": st.sampled_from([3, 4]),
    "transition_activity": CURVES,
    "emission_activity": CURVES,
    "transition_activity_prior": matrices((4, 2)),
    "emission_activity_prior": matrices((4,)),
    "transition_mask": in_any_form(matrices((2, 2), st.booleans())),
    "emission_mask": in_any_form(matrices((2, 3), st.booleans())),
    "init": st.sampled_from(["interpolate", "random"]),
    "startprob_init": LEVELS.map(lambda p: [p, 1 - p]),
    "transition_rates_init": in_any_form(matrices((2, 2), diagonal=False)),
    "emission_rates_init": in_any_form(matrices((2, 3)).map(lambda rates: rates / 3)),
    "n_init": st.just(2),
    "prior_strength": st.sampled_from([0, 5e-324, 1e-300, 1e-30, 1e12]),
    "smoothness": st.sampled_from([1e-6, 1e12]),
    "shrinkage": st.sampled_from([1e-6, 1e12]),
    "curves_per_state": st.just("te"),
    "tie_emission_rates": st.just(True),
    "acceleration": st.none(),
    "params": st.sampled_from(["", "s", "t", "e"]),
    "tol": st.sampled_from([-np.inf, 0, np.inf]),
}
# A huge n_iter or n_jobs asks for a long wait or many threads, and gets them.
NAMES = sorted(ActivityDrivenHMM().get_params().keys() - {"n_iter", "n_jobs"})


@answering(fit=0.1)
@given(
    st.fixed_dictionaries({}, optional=SOUND),
    st.just({}) | st.dictionaries(st.sampled_from(NAMES), JUNK | ODD_ARRAYS, max_size=2),
)
def test_any_arguments(sound, odd):
    model = ActivityDrivenHMM(2, period=4, n_iter=8, random_state=0).set_params(**sound | odd)
    with or_refused("fit"):
        model.fit(X)
    if hasattr(model, "startprob_"):
        assert_valid(model)
        assert np.isfinite(model.monitor_.history).all()
        assert all(np.isfinite(value).all() for value in answers(model, X).values())


@pytest.mark.slow
@given(
    startprob=SOUND["startprob_init"],
    tau=SOUND["transition_rates_init"],
    eps=SOUND["emission_rates_init"],
    curves=matrices((2, 4, 2)),
    symbols=st.lists(st.integers(-1, 3), min_size=1, max_size=9),
)
def test_extreme_parameters_set_by_hand(startprob, tau, eps, curves, symbols):
    # Activity below 1e-100, rates below 1e-250 and a chance of nothing below 1e-14 count as 0.
    f, g = np.where(curves < 1e-100, 0, curves)
    tau, eps = (np.where(dense(rates) < 1e-250, 0, 0.999 * dense(rates)) for rates in (tau, eps))
    truth = Truth(np.array(startprob), tau, eps, f, g)
    model, rows = truth.model(), frame(symbols)
    expected = exact_log_likelihood(truth, symbols)
    assert_allclose(model.score(rows), expected, rtol=1e-9, atol=1e-12)
    if expected == -np.inf:
        with pytest.raises(ValueError, match=r"at time|as far as time"):
            model.predict_proba(rows)
    else:
        found = answers(model, rows)
        assert all(np.isfinite(value).all() for value in found.values())
        assert_distributions(found["predict_proba"])
        assert_distributions(found["filter_proba"])
        assert found["viterbi"] <= expected + 1e-9 * (1 + abs(expected))


def exact_log_likelihood(truth, symbols):
    """Run the forward recursion in fractions, which cannot underflow."""
    arrays = [1.0 * each for each in vars(truth).values() if each is not None]
    exact = Truth(*map(np.vectorize(Fraction, otypes="O"), arrays))
    alpha = exact.startprob
    for t, symbol in enumerate(symbols):
        alpha = alpha @ exact.moves(t - 1) if t else alpha
        alpha = alpha * exact.emissions(t)[:, symbol] if symbol >= 0 else alpha
    total = alpha.sum()
    return math.log(total.numerator) - math.log(total.denominator) if total else -np.inf


@answering(answers=0.03, sample=0.03, stationary=0.03)
@given(
    st.dictionaries(
        st.sampled_from(
            [
                *("startprob_", "transition_rates_", "emission_rates_", "period_"),
                *("transition_activity_", "emission_activity_", "n_components_", "n_symbols_"),
                *NAMES,
            ]
        ),
        JUNK | ODD_ARRAYS,
        min_size=1,
        max_size=2,
    )
)
def test_anything_set_by_hand(attributes):
    model = by_hand(GENERAL.unfitted(), GENERAL.startprob, GENERAL.tau, GENERAL.eps)
    vars(model).update(attributes)
    with or_refused("answers"):
        assert not any(np.isnan(value).any() for value in answers(model, X).values())
    with or_refused("sample"):
        assert model.sample(5)[1].max() < 2
    with or_refused("stationary"):
        assert_distributions(model.get_stationary_distribution())
