"""Time the whole of `adhmm fit` on a log, from the start of Python to the last file written.

Run as ``python -m benchmarks.command FILE [options of adhmm fit]``. The step is 30min unless given.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMAND = [sys.executable, "-c", "from adhmm_sklearn.cli import main; raise SystemExit(main())"]


def timed(arguments, cache):
    start = time.perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    subprocess.run([*COMMAND, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("file")
    parser.add_argument("--repeats", type=int, default=3, help="runs with a warm cache")
    options, others = parser.parse_known_args()

    with tempfile.TemporaryDirectory() as folder:
        cache, out = Path(folder, "cache"), Path(folder, "out")
        arguments = ["fit", options.file, "--step", "30min", *others, "--out", str(out)]
        print(f"cold numba cache {timed(arguments, cache):6.1f} s", flush=True)
        warm = sorted(timed(arguments, cache) for _ in range(options.repeats))
        every = ", ".join(f"{seconds:.1f}" for seconds in warm)
        print(f"warm cache       {warm[len(warm) // 2]:6.1f} s, the median of {every}")
        for path in sorted(out.iterdir()):
            print(f"{path.name:16} {path.stat().st_size / 1e6:6.2f} MB")


if __name__ == "__main__":
    main()
