"""Split an event log by time, so that held-out events are never read as silence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events.binner import EventBinner
from adhmm_sklearn.events.binning import BinnedLog, Options
from adhmm_sklearn.messages.text import InputError, Option


class EventTimeSplit(BaseCrossValidator):
    """Split a log by time: train on the start of each record, and test on what follows.

    A random split of a log would leave holes that look like silence. Here each subject's sightings
    are cut into ``n_splits + 1`` consecutive blocks of about equal size. Split k trains on the
    first k blocks and tests on the next. Both sides are unbroken in time and share no step, and
    every subject that is tested has been trained on.

    Parameters
    ----------
    binner : EventBinner
        It gives the columns, the step and the clock. It need not be fitted, and it is not changed.
        If a search tries several steps, give the longest, and let the others divide it.
    n_splits : int, default=3
        The number of splits. The last holds out about ``1 / (n_splits + 1)`` of the sightings.

    Examples
    --------
    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, EventTimeSplit
    >>> times = pd.date_range("2024-04-01", periods=6, freq="5h")
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": "home"})
    >>> for train, test in EventTimeSplit(EventBinner(step="1h"), n_splits=2).split(log):
    ...     print(train, test)
    [0 1] [2 3]
    [0 1 2 3] [4 5]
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
        """Split the rows of a log into those for training and those for testing.

        A row that the binner skips is on neither side, and nor is one that begins during a stay on
        the training side.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The log.
        y, groups : ignored
            They are accepted because scikit-learn passes them.

        Yields
        ------
        train : ndarray of shape (n_train,)
            The positions of the training rows. They come in order of time, so `learning_curve`,
            which takes the first of them, invents no silence.
        test : ndarray of shape (n_test,)
            The positions of the test rows.
        """
        check_count("n_splits", self.n_splits)
        if self.binner.windows is not None:
            raise InputError(
                "split_with_windows",
                "With {windows=}, each side of a split would be silent where the other has its "
                "events. State the breaks with {outages=} instead, or bin first and split X.",
            )
        records = Options.of(self.binner).bin(X)
        table = records.study.subjects
        if table is not None and table.filter(["start", "end"]).notna().any(axis=None):
            raise InputError(
                "split_with_windows",
                "With dates in {subjects=}, each side of a split would be silent where the other "
                "has its events. Bin first and split X.",
            )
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
