"""Visits: the runs of one place in a subject's timeline."""

import numpy as np
import pandas as pd

from adhmm_sklearn.summaries.posterior import Posterior


def visits(posterior: Posterior) -> pd.DataFrame:
    """List the runs. One ends at a split of the record, but not at a change of the clock."""
    timeline, clock = posterior.timeline, posterior.clock
    rows = timeline.index.to_numpy()
    sequences = np.append(0, np.cumsum(~posterior.continues))[rows]
    places = pd.factorize(timeline["place"])[0]
    firsts = np.flatnonzero(np.diff(places, prepend=-1) | np.diff(sequences, prepend=-1))
    n_steps = np.diff(firsts, append=len(rows))

    ends = posterior.times[rows[firsts + n_steps - 1]] + 1
    for start, stop in zip(*clock.skipped_steps(ends), strict=True):
        ends[ends == start] = stop
    columns = {
        "subject": posterior.subject_column(len(firsts)),
        "place": pd.Index(timeline["place"].iloc[firsts], dtype=timeline["place"].dtype),
        "start": timeline["time"].to_numpy()[firsts],
        "end": clock.start_of(ends),
        "sightings": np.add.reduceat(timeline["observed"].to_numpy(), firsts, dtype=np.int64),
        "probability": np.add.reduceat(timeline["probability"].to_numpy(), firsts) / n_steps,
    }
    return pd.DataFrame(columns)
