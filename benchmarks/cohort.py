"""Whole commands on cohorts, beside an earlier commit of this package.

    python -m benchmarks.cohort [COMMIT [PART ...]]

The commit, by default version 0.3.0, is taken from this clone, and the logs from ADHMM_DATA. The
parts are start, whole, growth and stages, which together take about half an hour. Each command runs
on one core, with its kernels compiled already unless the row says otherwise.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from io import BytesIO
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
COMMAND = "import sys; from adhmm_sklearn.cli import main; sys.exit(main())"
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def copies(path, n):
    """Read a real log, and repeat it under other names for its subjects."""
    one = pd.read_csv(Path(os.environ["ADHMM_DATA"], path), dtype=str)
    return pd.concat(one.assign(subject=one["subject"] + f"-{i}" * bool(i)) for i in range(n))


CHECKINS, CAMPUS = "checkins/log.csv.gz", "campus/sightings_12.csv"
# The log, its copies, its flags, and how many times as fast as version 0.3.0 it should be.
LOGS = {
    "The check-ins": (CHECKINS, 1, ["1h"], 1.5),
    "The students": (CAMPUS, 1, ["30min"], 1.7),
    "The students, with intervals": (CAMPUS, 1, ["30min", "--interval", "0.9"], 2),
    "The storks": ("storks/sightings_10.csv", 1, ["20min"], 1),
    "The deer": ("deer/sightings_10.csv", 1, ["30min"], 1),
    "The students, eight times over": (CAMPUS, 8, ["30min"], 1),
}


def run(source, *arguments, code=COMMAND, **environment):
    """Give the seconds and the GiB that some Python takes, with the package from a folder."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(source)} | environment
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    line, start = [sys.executable, "-P", "-c", code, *map(str, arguments)], time.perf_counter()
    child = subprocess.Popen(
        line, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert os.waitstatus_to_exitcode(status) == (2 if "--wrong" in arguments else 0), line
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def best(*jobs):
    """Run each job thrice, in turns, and give its fastest run: the machine's speed drifts."""
    runs = [[job() for job in jobs] for _ in range(3)]
    return [min(each) for each in zip(*runs, strict=True)]


def fit(source, folder, log, *flags, **environment):
    """Run `adhmm fit`. The first of the flags is the step."""
    log.to_csv(path := folder / "log.csv", index=False)
    return run(source, "fit", path, "--out", folder / "out", "--step", *flags, **environment)


def row(work, ours, beside, theirs, ratio, target, met):
    missed = "" if met else ", **missed**"
    print(
        f"| {work} | {ours} | {beside} {theirs:.3g} s | {ratio:.2f} | {target}{missed} |",
        flush=True,
    )


def whole(old, folder):
    for work, (path, n, flags, target) in LOGS.items():
        jobs = (partial(fit, each, folder, copies(path, n), *flags) for each in (ROOT, old))
        (ours, _), (theirs, _) = best(*jobs)
        ratio = theirs / ours
        row(work, f"{ours:.3g} s", "earlier", theirs, ratio, target, ratio >= target)


def stages(_old, folder):
    for name, (path, n, flags, _) in list(LOGS.items())[:4]:
        print(f"\n{name}\n", flush=True)
        copies(path, n).to_csv(folder / "log.csv", index=False)
        line = ["-m", "benchmarks.stages", folder / "log.csv", "--step", *flags]
        line += ["--out", folder / "out"]
        subprocess.run([sys.executable, *line], cwd=ROOT, env=os.environ | ONE_THREAD, check=True)


def growth(_old, folder):
    job, many = partial(fit, ROOT, folder), copies(CHECKINS, 10)
    few, _ = job(copies(CHECKINS, 1), "1h")
    (one, memory), (two, _) = job(many, "1h"), job(many, "1h", "--jobs", 2)
    ours, met = f"{one:.3g} s, {memory:.2f} GiB", one / few <= 11 and memory < 1.5
    row(
        "Ten times the check-ins",
        ours,
        "once",
        few,
        one / few,
        "at most 11, under 1.5 GiB",
        met,
    )
    row(
        "The same with `--jobs 2`", f"{two:.3g} s", "one job", one, one / two, 1.5, one / two >= 1.5
    )


def start(old, folder):
    theirs = min(run(ROOT, code="import sklearn")[0] for _ in range(3))
    for flag in ("--help", "--version", "--wrong"):
        ours = min(run(ROOT, flag)[0] for _ in range(3))
        row(
            f"`adhmm {flag}`",
            f"{ours:.2g} s",
            "`import sklearn`",
            theirs,
            theirs / ours,
            3,
            theirs / ours >= 3,
        )
    code = "import adhmm_sklearn as a; a.ActivityDrivenHMM().fit([1, 0, 1, 1, 2, 0, 2] * 100)"
    firsts = {
        "Import and first small fit": partial(run, code=code),
        "The students, first run": lambda s, **env: fit(
            s, folder, copies(CAMPUS, 1), "30min", **env
        ),
    }

    def cold(job, source):
        return job(source, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))[0]

    for work, job in firsts.items():
        ours, theirs = best(partial(cold, job, ROOT), partial(cold, job, old))
        row(work, f"{ours:.3g} s", "earlier", theirs, theirs / ours, 1, theirs >= ours)


if __name__ == "__main__":
    if "ADHMM_DATA" not in os.environ:
        sys.exit("Set ADHMM_DATA to the folder of real records that docs/accuracy.md describes.")
    parts = {part.__name__: part for part in (start, whole, growth, stages)}
    archive = subprocess.check_output(
        ["git", "archive", *(sys.argv[1:2] or ["2e28a6a"]), "adhmm_sklearn"], cwd=ROOT
    )
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=BytesIO(archive)) as tar:
        tar.extractall(old := Path(scratch, "earlier"), filter="data")
        for source in (ROOT, old):
            fit(source, Path(scratch), copies(CAMPUS, 1), "30min")  # compiles
        print("| Work | This package | Beside | Ratio | Target |\n|---|---|---|---|---|")
        for name in sys.argv[2:] or parts:
            parts[name](old, Path(scratch))
