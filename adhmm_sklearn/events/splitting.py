"""Split an event log by time, so that held-out events are never read as silence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events.binner import EventBinner
from adhmm_sklearn.events.binning import BinnedLog, Options
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Option


class EventTimeSplit(BaseCrossValidator):
    """Train on the start of each subject's log, and test on the part that follows.

    Each subject's sightings are cut into ``n_splits + 1`` consecutive blocks of about equal size.
    Split k trains on the first k blocks and tests on the next. Both sides are unbroken in time
    and share no step, so binning either gives no false silence, and every tested subject has been
    trained on.

    Parameters
    ----------
    binner : EventBinner
        Gives the columns, the step and the clock. It need not be fitted, and is not changed. When
        several steps are tried, give the longest, and let the others divide it.
    n_splits : int, default=3
        The number of splits. The last holds out about ``1 / (n_splits + 1)`` of the sightings.
    """

    def __init__(self, binner: EventBinner, n_splits: int = 3) -> None:
        self.binner = binner
        self.n_splits = n_splits

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Give the number of splits."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions of the training and test rows of the log X.

        Rows that the binner skips are in neither, nor are those that begin in a step of a training
        stay. Training rows come in order of time, so that `learning_curve`, which takes the first
        of them, invents no silence. `y` and `groups` are ignored.
        """
        check_count("n_splits", self.n_splits)
        if self.binner.windows is not None:
            raise InputError(
                "split_with_windows",
                "With {windows=}, each side of a split would be silent where the other has its "
                "events. State the breaks with {outages=} instead, or bin first and split X.",
            )
        records = Options.of(self.binner).bin(X)
        seen = records.sightings.keys
        subjects, _ = records.clock.unpack(seen)
        ranks = np.arange(len(seen)) - np.searchsorted(subjects, subjects)
        blocks = ranks * (self.n_splits + 1) // np.bincount(subjects)[subjects]
        if len(np.unique(blocks)) <= self.n_splits:
            text = (
                "No subject has the {n} sightings that {option} needs. "
                "Lower it, or shorten the binner's {step=}."
            )
            option = Option("n_splits", int(self.n_splits))
            raise InputError("too_few_sightings", text, n=self.n_splits + 1, option=option)
        rows = records.log.rows[records.heard]
        row_blocks = blocks[np.searchsorted(seen, records.keys[records.heard])]
        by_time = np.argsort(records.clock.unpack(records.keys[records.heard])[1], kind="stable")
        for block in range(1, self.n_splits + 1):
            train, test = row_blocks < block, row_blocks == block
            yield rows[by_time[train[by_time]]], rows[test & _after_stays(records, train)]


def _after_stays(records: BinnedLog, train: np.ndarray) -> np.ndarray:
    """Mark the heard events that begin after the last step of their subject's training stays."""
    log, heard = records.log, records.heard
    if records.stays is None:
        return np.ones(len(train), bool)
    subjects, lasts = log.subjects.codes[heard], records.last_keys()[heard]
    reach = np.full(len(log.subjects.names), np.iinfo(np.int64).min)
    np.maximum.at(reach, subjects[train], lasts[train])
    return records.keys[heard] > reach[subjects]
