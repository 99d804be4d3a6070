"""A bounded sample of the subjects, and which of their sightings the check hides together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adhmm_sklearn.events.intervals import count_from
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.subjectwise.record import Record

N_FOLDS = 5
# Subjects are added to the sample until it reaches one of these.
_MAX_SUBJECTS, _MAX_SIGHTINGS, _MAX_STEPS = 2_000, 6_000, 250_000
# Sightings are hidden from at most this many of them.
MAX_ASKED = 400
# A long record is cut, so that it does not fill the sample alone.
_SIGHTINGS_EACH, _STEPS_EACH = 1_500, 25_000
# Blocks are not made so long that fewer than this many hold sightings.
_FEWEST_BLOCKS = 150


@dataclass(frozen=True, eq=False)
class Sample:
    """The first subjects in the order of their seeds. Samples of parts add up to the whole's."""

    records: dict[Any, Record] = field(default_factory=dict)

    @classmethod
    def of(cls, records: dict[Any, Record]) -> "Sample":
        """Draw from the subjects that were seen more than once."""
        chosen: dict[Any, Record] = {}
        n_sightings = n_steps = 0
        for subject in sorted(records, key=seed_of):
            if (
                len(chosen) >= _MAX_SUBJECTS
                or n_sightings >= _MAX_SIGHTINGS
                or n_steps >= _MAX_STEPS
            ):
                break
            if (head := _head(records[subject])).seen.joined.any():
                chosen[subject] = records[subject]
                n_sightings, n_steps = n_sightings + len(head.seen.rows), n_steps + head.n_steps
        return cls(chosen)

    def __add__(self, other: "Sample") -> "Sample":
        return Sample.of(self.records | other.records)

    def heads(self) -> dict[Any, Record]:
        """Give the part of each record that is used."""
        return {subject: _head(record) for subject, record in self.records.items()}


def _head(record: Record) -> Record:
    rows = record.seen.rows
    steps = rows if record.durations is None else np.cumsum(record.durations)[rows] - 1
    last = max(min(_SIGHTINGS_EACH, int(np.searchsorted(steps - steps[:1], _STEPS_EACH))), 3)
    return record if last >= len(rows) else record.take(slice(rows[last - 1] + 1))


def inner_sightings(record: Record) -> np.ndarray:
    """Index the sightings that can be hidden: not the first or the last of a sequence."""
    joined = record.seen.joined
    return 1 + np.flatnonzero(joined[:-1] & joined[1:])


def hidden_in(fold: int, subject: Any, record: Record, block: int) -> np.ndarray:
    """Index the sightings of a fold. Those in one block of steps are in the same fold."""
    inner, rng = inner_sightings(record), np.random.default_rng(seed_of(subject))
    blocks, inverse = np.unique(record.seen.times[inner] // block, return_inverse=True)
    folds = (rng.permutation(len(blocks)) + rng.integers(N_FOLDS)) % N_FOLDS
    return inner[folds[inverse] == fold]


def block_length(records: dict[Any, Record]) -> int:
    """Find the blocks that put a hidden sighting as deep in a silence as an unseen step usually is.

    Where sightings come at random that is a step or two. Where they come in bursts it is far more,
    or the rest of a burst would give each hidden sighting away.
    """
    gaps = np.concatenate([[1], *(record.successions[2] for record in records.values())])
    usual = (gaps - 1).sum() / max(np.count_nonzero(gaps > 1), 1)
    block = 1
    # The median step of a silence lies a quarter of its length from the nearer end.
    while block < usual and _median_distance(records, block) < 0.7 * usual / 4:
        n_longer = sum(len(np.unique(each.seen.times // (2 * block))) for each in records.values())
        if n_longer < _FEWEST_BLOCKS:
            break
        block *= 2
    return block


def _median_distance(records: dict[Any, Record], block: int) -> float:
    distances = [np.zeros(0)]
    for subject, record in records.items():
        hidden, times = hidden_in(0, subject, record, block), record.seen.times
        visible = np.delete(times, hidden)
        after = np.searchsorted(visible, times[hidden])
        distances.append(
            np.minimum(visible[after] - times[hidden], times[hidden] - visible[after - 1])
        )
    found = np.concatenate(distances)
    return float(np.median(found)) if len(found) else np.inf


def hour_weights(records: dict[Any, Record], steps_per_day: int) -> np.ndarray:
    """Weigh sightings by hour, so that they stand for the unseen steps. Of shape (24,)."""
    seen, unseen = np.ones(24), np.ones(24)
    for record in records.values():
        _, times, _, joined = record.seen
        silent = count_from(times[:-1][joined] + 1, np.diff(times)[joined] - 1)
        seen += np.bincount(hour_of(times, steps_per_day), minlength=24)
        unseen += np.bincount(hour_of(silent, steps_per_day), minlength=24)
    return unseen / seen


def hour_of(times: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Give the hour in which each step starts."""
    return times % steps_per_day * 24 // steps_per_day
