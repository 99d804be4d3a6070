"""Speed and memory beside hmmlearn and dynamax, on simulated data.

    python -m benchmarks.speed [PART ...]

The peers fit the easier, time-constant model to the same symbols, and dynamax is timed on its
smoother alone. Each time is the best of several, taken in turn with its rival's.
"""

import logging
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from importlib.metadata import version
from multiprocessing import get_context

import llvmlite.binding
import numpy as np
from hmmlearn.hmm import CategoricalHMM
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.activity import shifted_cosine
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.kernels.forward_backward import _backward, forward
from adhmm_sklearn.model.parameters import Pattern
from examples.paper import N_STEPS, paper_model, true_model

SIZES = {3: 201_600, 10: 201_600, 50: 40_000, 100: 20_000}
GIVEN_XLA_FLAGS = os.environ.get("XLA_FLAGS", "")
AVX2_ALONE = {
    "NUMBA_CPU_NAME": "x86-64-v3",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}


def best_times(*functions, rounds=5):
    """Time some functions in turn, after one call each that compiles."""
    times = np.zeros((rounds + 1, len(functions)))
    for row in times:
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            row[i] = time.perf_counter() - start
    return times[1:].min(axis=0)


def per_iteration(*jobs):
    """Time an iteration of each (model, X, n) by what n more of them add to a fit."""
    fits = [
        lambda model=model, X=X, n_iter=n_iter: model.set_params(n_iter=n_iter).fit(X)
        for model, X, n in jobs
        for n_iter in (1, 1 + n)
    ]
    short, long = best_times(*fits).reshape(-1, 2).T
    return (long - short) / [n for _, _, n in jobs]


def row(work, ours, theirs, ratio, target, met=None):
    met = ratio >= target if met is None else met
    ratio = f"{ratio:.3g}" if isinstance(ratio, float) else ratio
    print(f"| {work} | {ours} | {theirs} | {ratio} | {target}{'' if met else ', **missed**'} |")
    sys.stdout.flush()


def ms(seconds):
    return f"{1e3 * seconds:,.{2 if seconds < 0.01 else 1 if seconds < 0.1 else 0}f} ms"


def general_model(n, **settings):
    rng, curve = np.random.default_rng(n), shifted_cosine(n_states=n)
    curves = {"transition_activity": curve, "emission_activity": curve, "period": 144}
    model = ActivityDrivenHMM(n, n_symbols=n, random_state=0, **curves | settings)
    model.startprob_ = np.full(n, 1 / n)
    model.transition_rates_ = 0.3 * rng.dirichlet(np.ones(n), n) * (1 - np.eye(n))
    model.emission_rates_ = 0.5 * rng.dirichlet(np.ones(n), n)
    return model


def plain_em(model):
    return clone(model).set_params(acceleration=None, tol=-np.inf)


def constant_twin(model):
    """Make our model with the mean probabilities and no curves."""
    twin = ActivityDrivenHMM()
    twin.startprob_, twin.emission_rates_ = model.startprob_, model.emissionprob_[:, 1:]
    twin.transition_rates_ = model.transmat_ * (1 - np.eye(len(model.startprob_)))
    return twin


def hmmlearn_twin(model, X, **settings):
    peer = CategoricalHMM(
        len(model.startprob_), implementation="scaling", init_params="", **settings
    )
    peer.startprob_, peer.transmat_ = model.startprob_.copy(), model.transmat_.copy()
    peer.emissionprob_ = model.emissionprob_.copy()
    assert_allclose(constant_twin(model).score(X), peer.score(X[:, :1]), rtol=1e-10)
    return peer


def dynamax_time(model, X):
    """Give the time of a jitted smoother, and what its first call took beyond that."""
    one_thread = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ["XLA_FLAGS"] = f"{GIVEN_XLA_FLAGS} {one_thread}".strip()
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import hmm_smoother

    arrays = model.startprob_, model.transmat_, np.log(model.emissionprob_.T + 1e-300)[X[:, 0]]
    jax.clear_caches()
    smoother, arrays = jax.jit(hmm_smoother), jax.device_put(arrays)
    start = time.perf_counter()
    found = jax.block_until_ready(smoother(*arrays)).marginal_loglik
    first = time.perf_counter() - start
    assert_allclose(constant_twin(model).score(X), found, rtol=1e-10)
    (best,) = best_times(lambda: jax.block_until_ready(smoother(*arrays)), rounds=3)
    return best, first - best


def compare_iteration(work, model, n_steps, n_timed, target):
    X, _ = model.sample(n_steps, 0, with_time=True)
    peer = hmmlearn_twin(model, X, tol=-np.inf)
    ours, hmmlearn = per_iteration((plain_em(model), X, n_timed), (peer, X[:, :1], 2))
    dynamax, compiling = dynamax_time(model, X)
    theirs = f"hmmlearn {ms(hmmlearn)}, dynamax {ms(dynamax)} (+ {compiling:.1f} s to compile)"
    row(f"{work}, {n_steps:,} steps", ms(ours), theirs, min(hmmlearn, dynamax) / ours, target)


def general(name="general"):
    for n, n_steps in SIZES.items():
        compare_iteration(f"EM iteration, {name}, N = {n}", general_model(n), n_steps, 20, 8)


def avx2():
    """Repeat the general rows in a process that compiles our kernels and dynamax's for AVX2."""
    if not llvmlite.binding.get_host_cpu_features().get("avx2"):
        return
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | AVX2_ALONE | {"NUMBA_CACHE_DIR": cache}
        code = "from benchmarks.speed import general_with_avx2; general_with_avx2()"
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def general_with_avx2():
    with threadpool_limits(1):
        general("general, AVX2 alone")
    for assembly in [*forward.inspect_asm().values(), *_backward.inspect_asm().values()]:
        assert "%ymm" in assembly
        # AVX-512 has wider registers, masks, 16 more registers, and broadcasts within an operand.
        assert not re.search(r"%zmm|%k[0-7]|%[xy]mm(1[6-9]|[23]\d)|\{1to", assembly)


def revealing():
    for n_steps, target in [(N_STEPS, 50), (10 * N_STEPS, 500)]:
        compare_iteration("EM iteration, case e", true_model("e"), n_steps, 300, target)


def whole_fit():
    X, _ = true_model("a").sample(N_STEPS, 0, with_time=True)
    # hmmlearn gets our start, with its zeros, for nothing.
    peer = hmmlearn_twin(paper_model("a", n_iter=0).fit(X), X, n_iter=500, tol=1e-4)
    start = time.perf_counter()
    peer.fit(X[:, :1])
    theirs = time.perf_counter() - start
    (ours,) = best_times(lambda: paper_model("a").fit(X))
    text = f"hmmlearn {ms(theirs)}, {peer.monitor_.iter} iterations"
    row("Whole default fit, case a", ms(ours), text, theirs / ours, 50)


def methods():
    for n in SIZES:
        compare_methods(n)


def compare_methods(n):
    model = general_model(n)
    X, _ = model.sample(SIZES[n], 0, with_time=True)
    peer, symbols = hmmlearn_twin(model, X), X[:, :1].copy()
    for name in ("score", "predict_proba", "predict"):
        calls = getattr(model, name), getattr(peer, name)
        ours, theirs = best_times(lambda f=calls[0]: f(X), lambda f=calls[1]: f(symbols), rounds=25)
        row(f"`{name}`, N = {n}", ms(ours), f"hmmlearn {ms(theirs)}", theirs / ours, 2)
    calls = model.predict_proba, model.filter_proba, lambda X: model.sample_paths(X, 1)
    both_ways, *others = best_times(*(lambda f=f: f(X) for f in calls), rounds=25)
    for name, ours in zip(("`filter_proba`", "One drawn path"), others, strict=True):
        row(
            f"{name}, N = {n}",
            ms(ours),
            f"our `predict_proba` {ms(both_ways)}",
            both_ways / ours,
            1,
        )


def acceleration():
    for case in "abde":
        counts = []
        for seed in range(9):
            X, _ = true_model(case).sample(N_STEPS, seed, with_time=True)
            quick, plain = (paper_model(case, acceleration=a).fit(X) for a in ("squarem", None))
            assert plain.converged_
            assert quick.monitor_.history[-1] >= plain.monitor_.history[-1]
            counts.append([quick.n_iter_, plain.n_iter_])
        ours, plain = np.mean(counts, axis=0)
        work = f"E-steps to converge, case {case}, mean of 9 seeds"
        row(work, f"{ours:.0f}", f"plain EM {plain:.0f}", plain / ours, 4)


def towers():
    """Make 2,000 towers on a torus, each with its 8 neighbours, and a record of 50,000 steps."""
    rings = [sum(sparse.eye_array(n, k=k) for k in (0, 1, -1, n - 1, 1 - n)) for n in (40, 50)]
    moves = sparse.kron(*rings, format="csr") - sparse.eye_array(2000)
    curve = shifted_cosine()[:, 0]
    model = ActivityDrivenHMM(transition_activity=curve, emission_activity=curve, period=144)
    model.set_params(transition_mask=moves > 0, n_symbols=2000)
    model.startprob_, model.transition_rates_ = np.full(2000, 1 / 2000), 0.02 * moves
    model.emission_rates_ = 0.2 * sparse.eye_array(2000)
    return model, model.sample(50_000, 0, with_time=True)[0]


def towers_peak_memory():
    model, X = towers()
    model.set_params(n_iter=2).fit(X).predict(X)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def sparse_moves():
    model, X = towers()
    (ours,) = per_iteration((plain_em(model), X, 1))
    parameters = parameters_of(model)
    moves, every = parameters.transition, Pattern.of(1 - np.eye(2000))
    rates = every.gather(moves.pattern.matrix(moves.rates))
    dense = parameters._replace(transition=replace(moves, pattern=every, rates=rates))
    records = PreparedSequences(read_rows(X[:2500]).sequences, dense)
    assert_allclose(records.log_likelihood(dense), model.score(X[:2500]), rtol=1e-10)
    theirs = 20 * best_times(lambda: records.expect(dense), rounds=1)[0]
    text = f"held dense {theirs:.0f} s (20 times its E-step on 2,500 steps)"
    row(
        "EM iteration, 2,000 states with 8 neighbours, 50,000 steps",
        ms(ours),
        text,
        theirs / ours,
        30,
    )
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        peak = pool.submit(towers_peak_memory).result()
    row(
        "Its fit and Viterbi, whole process", f"{peak:.2f} GiB", "", "", "under 1.5 GiB", peak < 1.5
    )


def threads():
    model = general_model(10)
    X, _ = model.sample(2_000_000, 0, with_time=True)
    X = np.column_stack([X, X[:, 1] // 2000])
    two, one = per_iteration(*((plain_em(model).set_params(n_jobs=n), X, 5) for n in (2, 1)))
    work = "EM iteration on two threads, N = 10, 1,000 sequences of 2,000 steps"
    row(work, ms(two), f"one thread {ms(one)}", one / two, 1.7)


def growth():
    for n in (3, 10):
        model = general_model(n)
        X, _ = model.sample(10 * N_STEPS, 0, with_time=True)
        records = X[:N_STEPS], X
        times, peaks = per_iteration(*((plain_em(model), each, 5) for each in records)), []
        for each in records:
            tracemalloc.start()
            # A new thread has no scratch memory from earlier fits.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(plain_em(model).set_params(n_iter=2).fit, each).result()
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
        for what, (small, large), show, most in [
            ("time", times, ms, 12),
            ("memory", peaks, "{:.0f} MiB".format, 10),
        ]:
            work, ratio = f"Ten times the steps, N = {n}: {what}", large / small
            row(
                work,
                show(large),
                f"{N_STEPS:,} steps {show(small)}",
                ratio,
                f"at most {most}",
                ratio <= most,
            )


def first_fit():
    code = "import adhmm_sklearn as a; a.ActivityDrivenHMM().fit([1, 0, 1, 1, 2, 0, 2] * 100)"
    with tempfile.TemporaryDirectory() as cache:
        for state, most in [("cold", 15), ("warm", 3)]:
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)
            seconds = time.perf_counter() - start
            work = f"Import and first small fit, {state} cache"
            row(work, f"{seconds:.1f} s", "", "", f"under {most} s", seconds < most)


warnings.simplefilter("ignore", UserWarning)
logging.getLogger("hmmlearn").setLevel(logging.ERROR)

if __name__ == "__main__":
    parts = [general, avx2, revealing, whole_fit, methods, acceleration, sparse_moves, threads]
    parts = {part.__name__: part for part in [*parts, growth, first_fit]}
    packages = ["numpy", "numba", "scikit-learn", "hmmlearn", "dynamax", "jax"]
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()},",
        end=" ",
    )
    print(", ".join(f"{package} {version(package)}" for package in packages))
    print("\n| Work | This package | Beside | Ratio | Target |\n|---|---|---|---|---|")
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
