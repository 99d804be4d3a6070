"""Read and bin a simulated log, beside pandas.read_csv with date parsing.

Run as ``python -m benchmarks.reading``. The target is a ratio of at most 3. Times are those of the
processor, summed over threads, so that other work on the machine matters little.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn.events import EventBinner, read_events

N_SUBJECTS, N_PLACES, ROWS_PER_SUBJECT_DAY = 2_000, 100, 40
PLAIN = ("subject", "time", "place")


@dataclass
class Style:
    """How a log is written, and what each reader and the binner are told."""

    columns: tuple = PLAIN
    written: dict = field(default_factory=dict)
    ours: dict = field(default_factory=dict)
    peer: dict = field(default_factory=dict)
    tz: str | None = None
    n_files: int = 1


NUMBERED = {"header": False, "subject": 1, "time": 2, "place": 3}
STYLES = {
    "iso": Style(),
    "utc": Style(written={"date_format": "%Y-%m-%dT%H:%M:%SZ"}, tz="Europe/Berlin"),
    "dayfirst": Style(written={"date_format": "%d.%m.%Y %H:%M:%S"}, peer={"dayfirst": True}),
    "quoted": Style(written={"quoting": 1}),
    "no-header": Style(written={"header": False}, ours=NUMBERED, peer={"names": PLAIN}),
    "whitespace": Style(
        written={"sep": " ", "date_format": "%Y-%m-%dT%H:%M:%S"},
        ours={"delimiter": "whitespace"},
        peer={"sep": r"\s+"},
    ),
    "where": Style((*PLAIN, "kind"), ours={"where": {"kind": "DET"}}),
    "stays": Style((*PLAIN, "end"), ours={"end": "end"}, peer={"parse_dates": ["time", "end"]}),
    "grid": Style(("subject", "time", "latitude", "longitude"), ours={"grid": "500m"}),
    "files": Style(n_files=20),
}


def simulated_log(n_rows):
    """Shuffled rows with uniform times and places: the worst order, and many contested steps."""
    rng = np.random.default_rng(0)
    n_days = max(n_rows // (N_SUBJECTS * ROWS_PER_SUBJECT_DAY), 20)
    seconds = rng.integers(n_days * 86_400, size=n_rows)
    times = np.datetime64("2024-03-01") + seconds.astype("timedelta64[s]")
    subjects = np.array([f"s{i:04}" for i in range(N_SUBJECTS)], object)
    places = np.array([f"tower{i}" for i in range(N_PLACES)], object)
    return pd.DataFrame(
        {
            "subject": rng.choice(subjects, n_rows),
            "time": times,
            "place": rng.choice(places, n_rows),
            "end": times + rng.integers(600, size=n_rows).astype("timedelta64[s]"),
            "kind": rng.choice(np.array(["DET", "TEMP"], object), n_rows, p=[0.9, 0.1]),
            "latitude": rng.uniform(50, 50.04, n_rows).round(5),
            "longitude": rng.uniform(4, 4.06, n_rows).round(5),
        }
    )


def timed(function, *args, **kwargs):
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def read_with_pandas(paths, style):
    frames = [pd.read_csv(path, **{"parse_dates": ["time"]} | style.peer) for path in paths]
    return pd.concat(frames, ignore_index=True) if len(frames) > 1 else frames[0]


def measure(paths, style):
    """Seconds for pandas, for reading, and for binning in the full and the compact form."""
    peer_seconds, peer = timed(read_with_pandas, paths, style)
    read_seconds, (log, _) = timed(read_events, paths, return_notices=True, **style.ours)
    if "kind" in peer:
        peer = peer[peer.pop("kind") == "DET"].reset_index(drop=True)
    pd.testing.assert_frame_equal(log[peer.columns].astype(peer.dtypes), peer)
    del peer
    options = {"tz": style.tz, "max_places": 1_000}
    full_seconds, full = timed(EventBinner(**options).fit_transform, log)
    compact_seconds, compact = timed(EventBinner(**options, compact=True).fit_transform, log)
    assert compact["duration"].sum() == len(full)
    return peer_seconds, read_seconds, full_seconds, compact_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the best of these is shown")
    parser.add_argument("--styles", nargs="+", choices=STYLES, default=list(STYLES))
    options = parser.parse_args()

    log = simulated_log(options.rows)
    print(f"{options.rows:,} simulated rows, pandas {pd.__version__}, seconds of processor time")
    print("            seconds                                 ratio to read_csv")
    print("style       read_csv   read  bin full  bin compact   read  and full  and compact")
    for name in options.styles:
        style = STYLES[name]
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{i:02}.csv") for i in range(style.n_files)]
            for path, rows in zip(paths, np.array_split(log.index, len(paths)), strict=True):
                log.loc[rows, list(style.columns)].to_csv(path, index=False, **style.written)
            runs = [measure(paths, style) for _ in range(options.repeats)]
        peer, read, full, compact = np.min(runs, axis=0)
        print(
            f"{name:11} {peer:8.2f} {read:6.2f} {full:9.2f} {compact:12.2f} {read / peer:6.2f} "
            f"{(read + full) / peer:9.2f} {(read + compact) / peer:12.2f}"
        )


if __name__ == "__main__":
    main()
