"""Read and bin a simulated log, beside pandas.read_csv with date parsing.

Run as ``python -m benchmarks.reading``. The target is a ratio of at most 3.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn.events import EventBinner, read_events

N_SUBJECTS, N_PLACES, ROWS_PER_SUBJECT_DAY = 2_000, 100, 40
# How times are written, the zone to bin them in, and what pandas is told about them.
STYLES = {
    "iso": ("%Y-%m-%d %H:%M:%S", None, {}),
    "utc": ("%Y-%m-%dT%H:%M:%SZ", "Europe/Berlin", {}),
    "dayfirst": ("%d.%m.%Y %H:%M:%S", None, {"dayfirst": True}),
}


def simulated_log(n_rows):
    """Shuffled rows with uniform times and places: the worst order, and many contested steps."""
    rng = np.random.default_rng(0)
    n_days = max(n_rows // (N_SUBJECTS * ROWS_PER_SUBJECT_DAY), 20)
    seconds = rng.integers(n_days * 86_400, size=n_rows)
    subjects = np.array([f"s{i:04}" for i in range(N_SUBJECTS)], object)
    places = np.array([f"tower {i}" for i in range(N_PLACES)], object)
    return pd.DataFrame(
        {
            "subject": rng.choice(subjects, n_rows),
            "time": np.datetime64("2024-03-01") + seconds.astype("timedelta64[s]"),
            "place": rng.choice(places, n_rows),
        }
    )


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def measure(path, tz, peer_options):
    """Seconds for pandas, for reading, and for binning in the full and the compact form."""
    peer_seconds, peer = timed(pd.read_csv, path, parse_dates=["time"], **peer_options)
    read_seconds, (log, _) = timed(read_events, path, return_notices=True)
    pd.testing.assert_frame_equal(log.astype(peer.dtypes), peer)
    del peer
    full_seconds, full = timed(EventBinner(tz=tz).fit_transform, log)
    compact_seconds, compact = timed(EventBinner(tz=tz, compact=True).fit_transform, log)
    assert compact["duration"].sum() == len(full)
    return peer_seconds, read_seconds, full_seconds, compact_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the best of these is shown")
    parser.add_argument("--styles", nargs="+", choices=STYLES, default=list(STYLES))
    options = parser.parse_args()

    log = simulated_log(options.rows)
    print(f"{options.rows:,} simulated rows, pandas {pd.__version__}, seconds")
    print("times      read_csv  read_events  bin full  bin compact  ratio full  ratio compact")
    for style in options.styles:
        time_format, tz, peer_options = STYLES[style]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            log.to_csv(path, index=False, date_format=time_format)
            runs = [measure(path, tz, peer_options) for _ in range(options.repeats)]
        peer, read, full, compact = np.min(runs, axis=0)
        print(
            f"{style:9} {peer:9.2f} {read:12.2f} {full:9.2f} {compact:12.2f} "
            f"{(read + full) / peer:11.2f} {(read + compact) / peer:14.2f}"
        )


if __name__ == "__main__":
    main()
