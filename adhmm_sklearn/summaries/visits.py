"""Visits: the runs of one place in a subject's timeline."""

import numpy as np

from adhmm_sklearn.events.plain_table import PlainTable, repeated
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.summaries.posterior import Posterior


def visits(posterior: Posterior) -> PlainTable:
    """List the runs. One ends at a split of the record, but not at a change of the clock."""
    timeline, clock = posterior.timeline, posterior.clock
    rows, (places, labels) = np.flatnonzero(posterior.seconds), timeline["place"]
    sequences = np.append(0, np.cumsum(~posterior.continues))[rows]
    changes = (places[1:] != places[:-1]) | (sequences[1:] != sequences[:-1])
    bounds = np.flatnonzero(np.concatenate([[True], changes, [True]]))
    firsts, stops = bounds[:-1], bounds[1:]

    ends = posterior.times[rows[stops - 1]] + 1
    for start, stop in zip(*clock.skipped_steps(ends), strict=True):
        ends[ends == start] = stop
    return {
        "subject": repeated(posterior.track.subject, len(firsts)),
        "place": Labels(places[firsts], labels),
        "start": timeline["time"][firsts],
        "end": clock.start_of(ends),
        "sightings": np.add.reduceat(timeline["observed"], firsts, dtype=np.int64),
        "probability": np.add.reduceat(timeline["probability"], firsts) / (stops - firsts),
    }
