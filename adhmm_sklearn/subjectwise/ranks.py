"""States that mean the same for every subject, so that one model can serve a cohort's effects.

A subject's main places are those to which it keeps returning, ranked by their visits. They are not
ranked by their sightings, since a long stay is the outcome that effects are to explain. All other
places share two states: the one of them that was seen last, and any other. So every change of place
is a change of state, and a subject may pass any number of places unseen.
"""

from typing import NamedTuple

import numpy as np

from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN, Sequences
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.records import Record

LAST_SEEN, ANY_OTHER = constants.RANKED_STATES - 2, constants.RANKED_STATES - 1


class Ranked(NamedTuple):
    """A record with a row for each step, and the rank of each of its places."""

    record: Record
    ranks: np.ndarray  # (n_places,) with ANY_OTHER for those that are not main places

    @classmethod
    def of(cls, record: Record) -> "Ranked":
        """Rank the places. Ties go to the one seen first, so that labels play no part."""
        places, n = record.seen.places, len(record.places)
        visits = np.bincount(places[np.diff(places, prepend=-1) != 0], minlength=n)
        firsts = np.full(n, len(places))
        np.minimum.at(firsts, places, np.arange(len(places)))
        main = np.lexsort((firsts, -visits))[:LAST_SEEN]
        main = main[visits[main] >= constants.FEWEST_VISITS]
        ranks = np.full(n, ANY_OTHER)
        ranks[main] = np.arange(len(main))
        return cls(record, ranks)

    def sequences(self, start: int, kept: np.ndarray | None = None) -> Sequences:
        """Give the rows, with the steps numbered from `start` in place of their times.

        `kept`, of shape (n_seen,), marks the sightings that do not turn into silence. A sighting at
        ANY_OTHER makes its place the LAST_SEEN, so a new sequence starts there in the same step.
        """
        record, n_steps = self.record, len(self.record.times)
        rows, _, places, _ = record.seen
        if kept is not None:
            rows, places = rows[kept], places[kept]
        states = self.ranks[places]
        minor = np.flatnonzero(states == ANY_OTHER)
        states[minor[np.diff(places[minor], prepend=places[:1]) == 0]] = LAST_SEEN
        symbols = np.minimum(record.symbols, SILENCE).astype(np.int32)
        known = np.full(n_steps, UNKNOWN, np.int32)
        symbols[rows] = states + 1
        if record.in_stay is not None:
            known[record.in_stay] = symbols[record.in_stay] - 1
            symbols[record.in_stay] = MISSING
        cuts = rows[states == ANY_OTHER] + 1
        is_first = np.insert(np.diff(record.sequences, prepend=-1) != 0, cuts, True)
        return Sequences(
            np.insert(symbols, cuts, MISSING),
            start + np.insert(np.arange(n_steps), cuts, cuts - 1),
            np.zeros(0, np.int64),
            np.insert(known, cuts, LAST_SEEN),
            np.append(np.flatnonzero(is_first), len(is_first)),
            np.ones(is_first.sum()),
        )


def concatenated(parts: list[Sequences], weight: float = 1.0) -> Sequences:
    """Join some results of `Ranked.sequences`, and give each sequence a weight."""
    lengths = np.concatenate([np.diff(each.offsets) for each in parts])
    return Sequences(
        np.concatenate([each.symbols for each in parts]),
        np.concatenate([each.times for each in parts]),
        np.zeros(0, np.int64),
        np.concatenate([each.known for each in parts]),
        np.append(0, np.cumsum(lengths)),
        np.full(len(lengths), weight),
    )
