"""Occupancy: the expected number of subjects at each place at each step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.intervals import Intervals
from adhmm_sklearn.events.plain_table import PlainTable
from adhmm_sklearn.summaries.left_out import LeftOut
from adhmm_sklearn.summaries.posterior import Posterior
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Listed, Totals, pack


class Presence(NamedTuple):
    """Where some subjects were, and the steps that each of their sequences covers."""

    totals: Totals
    spans: Intervals


def presence(posterior: Posterior, request: Request) -> Presence:
    """Give one subject's part of the occupancy."""
    labels, times, is_real = posterior.space.labels, posterior.times, posterior.seconds > 0
    steps, places = np.nonzero((posterior.label_probs > NEGLIGIBLE) & is_real[:, None])
    cells = pack(times[steps], [places], len(labels)), posterior.label_probs[steps, places]
    paths = (pack(times, [path], len(labels)) for path in posterior.paths(request))
    totals = Totals.of_subject(labels, (1, 1), cells, float(is_real.sum()), paths, request)
    splits = ~posterior.continues
    spans = Intervals(times[np.append(True, splits)], times[np.append(splits, True)] + 1)
    return Presence(totals, spans)


def occupancy(
    present: Presence, clock: Clock, request: Request
) -> tuple[Iterator[PlainTable], LeftOut]:
    """Make blocks of the table, in order of time and place."""
    spans = [np.sort(each) for each in present.spans]

    def table(rows: Listed) -> PlainTable:
        begun, ended = (np.searchsorted(each, rows.times, "right") for each in spans)
        columns = {"time": clock.start_of(rows.times), "place": rows.places[0]}
        return columns | {"subjects": rows.amounts, "tracked": begun - ended} | rows.bounds

    blocks, left_out = present.totals.published(0, request, by_place=False)
    return map(table, blocks), left_out
