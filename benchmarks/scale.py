"""Time and memory on large simulated records, in one process and on a local Dask cluster.

Run as ``python -m benchmarks.scale [name ...]``, on Linux and with the dask extra. Kernels are
compiled before anything is timed.
"""

import argparse
import multiprocessing
import pickle
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from adhmm_sklearn import ActivityDrivenHMM, SubjectwiseHMM
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.fitting import InMemory, Training
from adhmm_sklearn.estimator.settings import build_structure
from adhmm_sklearn.inference.e_step import PreparedSequences
from benchmarks.scale_data import CURVES, PERIOD, compact, copy_of_block, event_log, ring_mask

MIB = 2**20
YEAR = 365 * PERIOD
OPERATOR = 10**7  # subjects


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def general(n_states, n_iter):
    """A model in which any state may emit any symbol, and that makes just so many E-steps."""
    return ActivityDrivenHMM(n_states, **CURVES, n_iter=n_iter, tol=-np.inf, random_state=0)


def difference(one, other):
    names = ("startprob_", "transition_rates_", "emission_rates_")
    return max(np.abs(getattr(one, name) - getattr(other, name)).max() for name in names)


def peak_memory():
    """The most that this process has held, in MiB. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def load_and_fit(model, path):
    warnings.simplefilter("ignore", ConvergenceWarning)
    X = pd.read_pickle(path)
    clone(model).set_params(n_iter=2).fit(X[:1000])
    before = peak_memory()
    return *timed(model.fit, X), before, peak_memory()


def fit_in_fresh_process(model, X):
    """Give the seconds, the model, and the peak memory before and after the fit."""
    clone(model).set_params(n_iter=2).fit(X[:1000])
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as pool:
        X.to_pickle(path := Path(folder, "X"))
        return pool.submit(load_and_fit, model, path).result()


@contextmanager
def workers(n_workers, **options):
    """Start a cluster on the loopback, and load the kernels in each worker."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs="ERROR",
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        yield client


def warm_up():
    import adhmm_sklearn.distributed  # noqa: F401

    with warnings.catch_warnings(action="ignore"):
        general(3, 2).fit(compact(2, 1000, 3, 10, noise=0.1))


def on_dask(model, make, n_partitions):
    """Time a fit to the partitions ``make(seed=0)``, ``make(seed=1)`` and so on."""
    import dask.dataframe as dd

    from adhmm_sklearn import distributed

    X = dd.from_map(lambda seed: make(seed=seed), range(n_partitions), meta=make(seed=0)[:0])
    return timed(distributed.fit, clone(model), X)


def billion():
    """Five million events over a billion steps. The targets are 2 GiB and a minute."""
    X = compact(20_000, 50_000, 10, gap=200)
    print(f"{(X['symbol'] > 0).sum():,} events, {X.memory_usage().sum() / MIB:.0f} MiB of input")
    learned = CURVES | {"transition_activity": "learn", "emission_activity": "learn", "rtol": 1e-8}
    for name, curves in [("given", CURVES), ("learned", learned)]:
        seconds, model, _, peak = fit_in_fresh_process(ActivityDrivenHMM(**curves), X)
        stay = 1 / (1 - model.transmat_.diagonal().mean())
        print(
            f"{name} curves: {seconds:.1f} s, peak {peak:.0f} MiB, {model.n_iter_} E-steps, "
            f"converged: {model.converged_}, a move every {stay:.0f} steps (truly 600)"
        )


def long():
    """One sequence with general emissions, whose working memory must not grow with its length."""
    for span in (10**7, 10**8):
        X = compact(1, span, 8, gap=1000, noise=0.1)
        seconds, _, before, peak = fit_in_fresh_process(general(8, 1), X)
        print(
            f"{span:,} steps: {seconds:.1f} s for one E-step, {peak - before:.0f} MiB of working "
            f"memory (a whole lattice is {span * 8 * 8 / MIB:,.0f} MiB)"
        )


def speedup():
    """One worker against two, on general emissions. The target is 1.6 times."""
    make, model = partial(compact, 80, 25_000, 10, gap=20, noise=0.1), general(10, 10)
    X = pd.concat(make(seed=seed) for seed in range(8))
    warm_up()
    alone, expected = timed(clone(model).fit, X)
    print(f"{X['duration'].sum():,} steps, 8 partitions, 10 E-steps; in memory: {alone:.1f} s")
    seconds = {}
    for n_workers in (1, 2):
        with workers(n_workers):
            tiny = partial(compact, 1, 100, 10, gap=5)
            short, long = (on_dask(general(10, n_iter), tiny, 8)[0] for n_iter in (1, 41))
            seconds[n_workers], fitted = on_dask(model, make, 8)
        print(
            f"{n_workers} worker(s): {seconds[n_workers]:.1f} s, within "
            f"{difference(fitted, expected):.0e} of that fit; an E-step on next to no data takes "
            f"{(long - short) / 40 * 1000:.0f} ms"
        )
    print(f"two workers are {seconds[1] / seconds[2]:.2f} times as fast as one")


def spill():
    """Records that outgrow the memory of both workers together."""
    limit, n_partitions, model = 750 * MIB, 320, general(3, 2)
    block = copy_of_block(0)
    expected = clone(model).fit(block.assign(weight=n_partitions))
    with workers(2, memory_limit=limit) as client:
        addresses = set(client.nthreads())
        seconds, fitted = on_dask(model, copy_of_block, n_partitions)
        peak = max(client.run(peak_memory).values())
        n_lost = len(addresses - set(client.nthreads()))
    # A prepared row has a symbol of 4 bytes, and a time and a duration of 8.
    n_rows = n_partitions * len(block)
    print(
        f"{n_rows:,} rows, {n_partitions * block.memory_usage().sum() / MIB:,.0f} MiB as frames "
        f"and {20 * n_rows / MIB:,.0f} MiB prepared, on two workers of {limit / MIB:.0f} MiB: "
        f"{seconds:.0f} s with 2 E-steps, peak {peak:.0f} MiB a worker, {n_lost} workers lost, "
        f"within {difference(fitted, expected):.0e} of one block's weighted fit in memory"
    )


def towers():
    """Unit costs of one model over 5,000 towers, with 20 moves from each and 10 events a day."""
    make, n_subjects = partial(compact, n_states=5000, gap=14.4, reach=20), 2000
    model = ActivityDrivenHMM(n_symbols=5000, transition_mask=ring_mask(5000, 20), **CURVES)
    structure = build_structure(model, 0)
    # A whole partition is prepared, to count its steps, and a short record is timed.
    records = PreparedSequences(read_rows(make(n_subjects, YEAR)).sequences, structure)
    n_steps, held = records.stream.n_steps / n_subjects, len(pickle.dumps(records)) / n_subjects
    job = Training(model, InMemory(make(1, 20_000), None), None)
    records, (start,) = job.data, job.starts
    statistics = records.expect(start)
    step = timed(records.expect, start)[0] / records.stream.n_steps
    m_step, _ = timed(job.objective.maximise, start, statistics)
    sent = sum(each.rates.nbytes + each.activity.nbytes for each in start.channels.values())
    sums = len(pickle.dumps(statistics))
    print(
        f"a subject-year, among {n_subjects:,} in a partition: {n_steps:,.0f} steps of "
        f"{step * 1e6:.0f} microseconds, {held / 1024:.0f} KiB prepared\n"
        f"an iteration: {sent / MIB:.0f} MiB of parameters, {sums / MIB:.0f} MiB of sums a "
        f"partition, {m_step:.2f} s for the M-step\n"
        f"estimate for {OPERATOR:,}: {OPERATOR * held / 2**40:.1f} TiB prepared; an E-step takes "
        f"{OPERATOR * n_steps * step / 3600:,.0f} core-hours and adds up "
        f"{OPERATOR / n_subjects * sums / 2**30:.0f} GiB of sums"
    )


def subjects():
    """Unit costs of `write_timeline`, for a year of 10 events a day at 20 places."""
    from adhmm_sklearn.distributed import write_timeline

    n_subjects = 8
    X = compact(n_subjects, YEAR, 20, gap=14.4)
    log = event_log(X.assign(time=X["time"] % YEAR))
    with tempfile.TemporaryDirectory() as folder:
        log.to_parquet(path := Path(folder, "log.parquet"))
        job = partial(timed, write_timeline, SubjectwiseHMM(), path)
        _, report = job(Path(folder, "first"))
        own, _ = job(out := Path(folder, "given"), population=report.population)
        size = sum(file.stat().st_size for file in out.iterdir())
    seconds, size = own / n_subjects, size / n_subjects
    print(
        f"a subject-year: {seconds:.2f} s to read, fit and locate, {size / 1024:.0f} KiB written\n"
        f"estimate for {OPERATOR:,}: {OPERATOR * seconds / 3600:,.0f} core-hours, "
        f"{OPERATOR * size / 2**40:.1f} TiB of timeline"
    )


PARTS = {part.__name__: part for part in (billion, long, speedup, spill, towers, subjects)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    names = parser.parse_args().names or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in names:
        print(f"\n{name}: {PARTS[name].__doc__}")
        PARTS[name]()


if __name__ == "__main__":
    main()
