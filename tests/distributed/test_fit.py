"""The reference throughout is the fit in memory, which other tests hold to enumeration."""

import os
import pickle
import re
import signal
import warnings
from unittest import mock

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
from dask.sizeof import sizeof
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold

from adhmm_sklearn import ActivityDrivenHMM, distributed
from adhmm_sklearn.distributed.tasks import DaskData, Parcel
from adhmm_sklearn.inference.kernels import forward_backward, tables
from tests.expected import NOT_CONVERGED, expecting
from tests.oracle import Truth

pytestmark = expecting(NOT_CONVERGED)

PERIOD, LENGTH = 6, 150
FITTED = ["startprob_", "transition_rates_", "emission_rates_"]
FITTED += ["transition_activity_", "emission_activity_"]
TRUTH = Truth.random(np.random.default_rng(0), 3, 3, PERIOD, revealing=True)


@pytest.fixture(scope="module")
def X():
    """Twelve simulated sequences of `LENGTH` rows, one after another."""
    parts = []
    for number in range(12):
        rows, _ = TRUTH.model().sample(LENGTH, number, start_time=number, with_time=True)
        parts.append(pd.DataFrame(rows, columns=["symbol", "time"]).assign(sequence=number))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(params=["cluster", "no client"])
def anywhere(request):
    if request.param == "cluster":
        request.getfixturevalue("client")


def short(*args, **settings):
    return ActivityDrivenHMM(*args, **{"n_iter": 7, "random_state": 0} | settings)


def assert_same(ours, theirs, atol=1e-9):
    assert ours.__dict__.keys() == theirs.__dict__.keys()
    for name in FITTED:
        a, b = getattr(ours, name), getattr(theirs, name)
        assert sparse.issparse(a) == sparse.issparse(b)
        a, b = (x.toarray() if sparse.issparse(x) else x for x in (a, b))
        assert_allclose(a, b, rtol=0, atol=atol)
    if theirs.destination_activity_ is not None:
        assert_allclose(ours.destination_activity_, theirs.destination_activity_, rtol=atol)
    assert_allclose(ours.monitor_.history, theirs.monitor_.history, rtol=atol, atol=0)
    for name in ("n_iter_", "converged_", "n_features_in_", "n_symbols_"):
        assert getattr(ours, name) == getattr(theirs, name)


def assert_agrees(model, spread, X):
    assert_same(distributed.fit(clone(model), spread), clone(model).fit(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        ActivityDrivenHMM(
            transition_activity=TRUTH.f, emission_activity=TRUTH.g, period=PERIOD, tol=0.01
        ),
        short(transition_activity="learn", emission_activity="learn", period=PERIOD, n_iter=10),
        short(2, n_init=2, n_jobs=2),
        short(transition_mask=sparse.csr_array(np.ones((3, 3))), acceleration=None),
        short(
            destination_activity="learn",
            period=PERIOD,
            closures=[[0, 20, 60], [1, 50, 2**62]],
            move_prior=np.arange(9).reshape(3, 3),
            leave_prior=[0.1, 0.2, 0.3],
            tie_emission_rates=True,
        ),
    ],
    ids=[
        "to convergence",
        "learned curves",
        "general emissions and starts",
        "sparse",
        "destinations, closures and priors",
    ],
)
def test_agrees_with_the_fit_in_memory(client, cut, X, model):
    assert_agrees(model, cut(X, 3 * LENGTH, 5 * LENGTH), X)


def test_no_shuffle_unless_a_sequence_spans_partitions(cut, X, monkeypatch):
    monkeypatch.setattr(dd.DataFrame, "set_index", lambda *_, **__: pytest.fail("shuffled"))
    assert_agrees(short(), cut(X, *range(LENGTH, len(X), LENGTH)), X)
    with pytest.raises(pytest.fail.Exception):
        distributed.fit(short(), cut(X, LENGTH + 1))


@pytest.mark.slow
@pytest.mark.parametrize("columns", ["symbol time sequence", "symbol sequence", "symbol"])
def test_rows_of_a_sequence_come_together_in_order(anywhere, cut, X, columns):
    mixed = X.sort_values("time", kind="stable")[columns.split()]
    assert_agrees(short(n_iter=2), cut(mixed, 0, 500, 500, 1300), mixed)


def test_every_column_and_partitions_that_do_not_count(cut, X):
    rng = np.random.default_rng(0)
    X = X.assign(
        time=3 * X["time"],
        duration=np.where(X["symbol"] > 0, 1, rng.integers(1, 4, len(X))),
        state=np.where((X["symbol"] == 0) & (rng.random(len(X)) < 0.05), 1, -1),
        weight=X["sequence"] // 2 / 3,
    )
    assert_agrees(short(), cut(X, 2 * LENGTH, 2 * LENGTH, 6 * LENGTH), X)
    assert_agrees(short(), cut(X, 700, 1000), X)


@pytest.mark.slow
def test_columns_by_position(cut, X):
    X = pd.DataFrame(X.to_numpy())
    assert_agrees(short(), cut(X, 700), X)


@pytest.mark.slow
def test_types_and_categories_may_differ_by_partition(anywhere, partitioned, X):
    a, b, c = X.iloc[:400], X.iloc[400:1000], X.iloc[1000:]
    wide = pd.CategoricalDtype([5, 3, 2, 1, 0])
    spread = partitioned(
        a.astype({"symbol": "category", "sequence": "category"}),
        b.astype({"symbol": "category", "sequence": float}),
        c.astype({"symbol": "category", "sequence": "int8"}),
        c.iloc[:0].astype({"symbol": wide}),
    )
    assert_agrees(short(), spread, X.astype({"symbol": wide}))


@pytest.mark.slow
def test_labels_that_only_look_alike_stay_apart(anywhere, cut, X):
    X = X.assign(
        sequence=X["sequence"].map(dict(enumerate([7, "7", "007", (7, 1), *range(100, 108)])))
    )
    assert_agrees(short(), cut(X, 700), X)


def test_parquet_with_unknown_categories(X, tmp_path):
    X = X.assign(sequence=X["sequence"].astype(str))
    dd.from_pandas(X, npartitions=5).to_parquet(tmp_path)
    assert_agrees(short(), dd.read_parquet(tmp_path).astype({"symbol": "category"}), X)


def test_warm_start(cut, X):
    ours, theirs = (short(warm_start=True).fit(X) for _ in range(2))
    assert_same(distributed.fit(ours, cut(X, 700)), theirs.fit(X))


def changed(X, row, **cells):
    """Set cells of one row; a new column is -1 elsewhere."""
    return X.assign(**{n: np.where(X.index == row, v, X.get(n, -1)) for n, v in cells.items()})


@pytest.mark.parametrize("rows", [(4 * LENGTH, 8 * LENGTH), (500, 1000)], ids=["whole", "shuffled"])
@pytest.mark.parametrize(
    ("settings", "spoil", "cause"),
    [
        ({}, lambda X: changed(X, 1400, symbol=-2), "symbol -2 in row 1400"),
        ({"n_symbols": 3}, lambda X: changed(X, 1400, symbol=4), "symbol 4 in row 1400"),
        ({}, lambda X: changed(X, 1000, time=X["time"][999]), "row 1000. In sequence 6"),
        ({}, lambda X: changed(X, 1400, sequence=np.nan), "sequence nan in row 1400"),
        ({}, lambda X: changed(X.assign(weight=1), 1000, weight=2), "weight 2 in row 1000"),
        ({}, lambda X: changed(X, 1400, symbol=1, state=2), "sequence 9 is impossible"),
        ({}, lambda X: X.assign(time=200 * X["time"]), "steps between them uncovered"),
        ({}, lambda X: X.assign(weight=0), "Every weight"),
        ({}, lambda X: X.assign(symbol=0), "no sighting"),
        ({}, lambda X: X.iloc[:0], "no rows"),
        ({}, lambda X: X.rename(columns={"time": "Time"}), "unknown column"),
        ({"n_iter": -1}, lambda X: X, "n_iter"),
    ],
)
def test_errors_are_those_of_fit_and_change_nothing(cut, X, rows, settings, spoil, cause):
    model = short().fit(X).set_params(**settings)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=cause) as expected:
        clone(model).fit(spoil(X))
    with pytest.raises(ValueError, match=f"^{re.escape(str(expected.value))}$"):
        distributed.fit(model, cut(spoil(X), *rows))
    assert pickle.dumps(model) == before


@pytest.mark.slow
def test_an_impossible_sequence_is_named_from_a_worker(client, cut, X):
    with pytest.raises(ValueError, match="sequence 9 is impossible"):
        distributed.fit(short(), cut(changed(X, 1400, symbol=1, state=2), 700))


@pytest.mark.parametrize(
    ("settings", "choose", "cause"),
    [
        ({"transition_activity": TRUTH.f, "period": PERIOD}, ["symbol", "sequence"], "no time"),
        ({}, lambda X: X["symbol"] > 0, "EventBinner"),
        ({}, lambda X: (X["symbol"] > 0) | (X["sequence"] == 11), "did not converge"),
    ],
)
def test_warnings_are_those_of_fit(cut, X, settings, choose, cause):
    X, said = X[choose], []
    for fit in (lambda m: m.fit(X), lambda m: distributed.fit(m, cut(X, 100))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(short(n_iter=1, **settings))
        said.append([(each.category, str(each.message)) for each in caught])
    assert said[0] == said[1]
    assert cause in said[1][0][1]
    assert (caught[-1].category, caught[-1].filename) == (ConvergenceWarning, __file__)


def test_rtol_ends_the_fit_where_it_does_in_memory(cut, X):
    model = short().set_params(n_iter=100, tol=-np.inf, rtol=1e-5)
    fitted, expected = distributed.fit(clone(model), cut(X)), model.fit(X)
    assert fitted.converged_
    assert fitted.n_iter_ == expected.n_iter_ < 100


def test_data_that_change_between_readings_are_refused(X):
    lengths = iter([200, 100])
    with pytest.raises(ValueError, match="had 200 rows, and 100"):
        distributed.fit(short(), dd.from_map(lambda _: X[: next(lengths)], [0], meta=X[:0]))


def test_other_arguments_are_refused(cut, X):
    for model, data in [(short(), X), (None, cut(X))]:
        with pytest.raises(ValueError, match="ActivityDrivenHMM and a Dask DataFrame"):
            distributed.fit(model, data)


def test_a_parcel_tells_its_size_and_comes_back_writable():
    array = np.frombuffer(bytes(10**6))
    assert 10**6 < sizeof(Parcel(array, (array,))) < 1.01 * 10**6
    assert pickle.loads(pickle.dumps(Parcel(array), 5)).contents[0].flags.writeable


def during_fit(monkeypatch, call, action):
    """Do something just before the fit's sum of that number."""
    calls, total = [], DaskData.total

    def interrupted(self, *args):
        calls.append(None)
        if len(calls) == call:
            action()
        return total(self, *args)

    monkeypatch.setattr(DaskData, "total", interrupted)


def test_an_interrupted_fit_leaves_the_model_alone(cut, X, monkeypatch):
    during_fit(monkeypatch, 5, lambda: signal.raise_signal(signal.SIGINT))
    model = short()
    with pytest.raises(KeyboardInterrupt):
        distributed.fit(model, cut(X, LENGTH))
    assert model.__dict__ == short().__dict__


def test_partitions_are_prepared_once_and_laid_out_once(X):
    reads = []

    def read(number):
        reads.append(number)
        return X[X["sequence"] == number]

    counted = mock.patch.object(tables, "Layout", wraps=tables.Layout)
    with dask.config.set(scheduler="synchronous"), counted as layout:
        distributed.fit(short(), dd.from_map(read, range(3), meta=X[:0]))
    assert sorted(reads) == [0, 0, 1, 1, 2, 2]
    assert layout.call_count == 1


@pytest.mark.slow
def test_iterations_move_no_part(client, cluster, cut, X):
    def parts_received(dask_worker):
        log = dask_worker.transfer_incoming_log
        return {key for each in log for key in each["keys"] if "prepare" in key}

    # Stealing may move a part, to a worker that would otherwise be idle.
    stealing = cluster.scheduler.extensions["stealing"]
    before = client.run(parts_received)
    client.sync(stealing.stop)
    try:
        distributed.fit(short(), cut(X, *range(LENGTH, len(X), LENGTH)))
    finally:
        client.sync(stealing.start)
    assert client.run(parts_received) == before


@pytest.mark.slow
def test_spilled_parts_give_the_same_bits_with_the_same_kernels(client, cut, X, monkeypatch):
    def spill(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()
        return sum(key.startswith("prepare") for key in dask_worker.data.slow)

    def read_only_kernels():
        return [
            str(each) for each in forward_backward.forward.signatures if "readonly" in str(each)
        ]

    spread, spilled = cut(X, *range(LENGTH, len(X), LENGTH)), []
    calm = distributed.fit(short(n_iter=3), spread)
    during_fit(monkeypatch, 4, lambda: spilled.extend(client.run(spill).values()))
    assert_same(distributed.fit(short(n_iter=3), spread), calm, atol=0)
    assert sum(spilled) >= 12
    assert not any(client.run(read_only_kernels).values())


@pytest.mark.slow
def test_grid_search_on_the_dask_backend(client, X):
    search = GridSearchCV(short(n_symbols=3), {"n_components": [2, 3]}, cv=GroupKFold(2), n_jobs=-1)
    here = clone(search).set_params(n_jobs=None).fit(X, groups=X["sequence"])
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    with joblib.parallel_config(backend="dask"):
        search.fit(X, groups=X["sequence"])
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
    assert_array_equal(search.cv_results_["mean_test_score"], here.cv_results_["mean_test_score"])


def test_the_cluster_listens_on_the_loopback_alone(client, cluster):
    processes = [psutil.Process(), *(psutil.Process(n.pid) for n in cluster.workers.values())]
    sockets = [s for process in processes for s in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.slow
def test_a_worker_that_dies_mid_fit_changes_no_bit(client, cluster, cut, X, monkeypatch):
    ended = []

    def end_a_worker_that_holds_parts():
        held = client.run(lambda dask_worker: sum("prepare" in key for key in dask_worker.data))
        nanny = max(cluster.workers.values(), key=lambda nanny: held[nanny.worker_address])
        ended.append((nanny.worker_address, held[nanny.worker_address]))
        os.kill(nanny.pid, signal.SIGKILL)

    spread = cut(X, 400, 800, 1300)
    calm = distributed.fit(short(), spread)
    during_fit(monkeypatch, 5, end_a_worker_that_holds_parts)
    assert_same(distributed.fit(short(), spread), calm, atol=0)
    ((address, n_parts),) = ended
    assert n_parts > 0
    assert address not in client.nthreads()
    assert_same(calm, short().fit(X))
