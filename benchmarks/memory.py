"""Run simulated jobs just below and above the limit on memory, under a cap of 4 GiB. Linux only.

Run as ``python -m benchmarks.memory [NAME ...]``. Each job has a process of its own. Fits stop
after six iterations, by when they have taken all the memory that they will.
"""

import io
import resource
import subprocess
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, cli
from adhmm_sklearn.estimator import fitting

CAP = 4 * 2**30


def command(options, days, n_places, n_events, n_subjects=1):
    seconds = np.linspace(0, days * 86_400, n_events).astype(int)
    times = pd.Timestamp("2000-01-03") + pd.to_timedelta(seconds, "s")
    one = pd.DataFrame({"time": times, "place": np.arange(n_events) // 2 % n_places})
    log = pd.DataFrame({"subject": range(n_subjects)}).merge(one, "cross")
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        log.to_csv(path := Path(folder, "log.csv"), index=False)
        common = ["--no-check", "--max-places", "2000", "--out", f"{folder}/out"]
        return cli.main(["fit", str(path), *options.split(), *common])


def fit(n_rows=200, **arguments):
    X = np.column_stack([np.arange(n_rows) // 5 % 3, np.arange(n_rows)])
    try:
        with warnings.catch_warnings(action="ignore"):  # that it did not converge
            ActivityDrivenHMM(tol=-1, **arguments).fit(X)
    except ValueError as error:
        print(error, file=sys.stderr)
        return 1
    return 0


# A job as a function of its size, a size that is to run, and one that is to be refused.
JOBS = {
    "seconds": (lambda n: command(f"--step {n}s", 14, 2, 336), 2, 1),
    "subjects": (lambda n: command("--step 1min", 2, 40, 80, n), 78, 88),
    "days": (lambda n: command("--step 1min --period day", n, 2, 2000), 5500, 6200),
    "days at 60 places": (lambda n: command("--step 1min --period day", n, 60, 2000), 900, 1050),
    "places": (lambda n: command("--step 1h", 110, n, 2 * n), 1300, 1450),
    "places with away": (lambda n: command("--step 1min --away", 14, n, 1000), 150, 190),
    "states": (lambda n: fit(n_symbols=n), 3400, 3800),
    "curves": (lambda n: fit(n_symbols=100, period=n, emission_activity="learn"), 100_000, 105_000),
}


def run_one(name, size):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    with mock.patch.object(fitting.Monitor, "converged", property(lambda self: self.iter >= 6)):
        outcome = "refused" if JOBS[name][0](size) else "ran"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{name:18} {size:7,} {outcome:8} {peak:4.1f} GiB", flush=True)


def main():
    for name in sys.argv[1:] or JOBS:
        for size in JOBS[name][1:]:
            code = f"from benchmarks.memory import run_one; run_one({name!r}, {size})"
            subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    main()
