"""The transformer from an event log to X."""

import datetime as dt
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.estimator.check_columns import N_SYMBOLS
from adhmm_sklearn.events.binning import BinnedLog, Options
from adhmm_sklearn.events.clock import DAY, Clock
from adhmm_sklearn.events.containers import check_container, in_container
from adhmm_sklearn.events.places import choose_places, symbols_of
from adhmm_sklearn.events.report import BinningReport, describe
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.events.steps import build_rows
from adhmm_sklearn.events.timeline import label_rows, symbol_column
from adhmm_sklearn.events.windows import absent_subjects
from adhmm_sklearn.io.event_log import HEADER_ZONE
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.notices import notice, warn
from adhmm_sklearn.model.sequences import MISSING


class EventBinner(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn a log of (subject, time, place) into X: one symbol for each step of each record.

    A record runs from a subject's first sighting to the last, and its steps without an event are
    silent. Of several places in one step, the one with most distinct events is kept; a tie goes
    to the one seen last, and then to the first label in sorted order.

    Parameters
    ----------
    step : str or timedelta, default="10min"
        The length of a step, in whole seconds. It must divide a day.
    tz : str or tzinfo, optional
        The zone of the local clock; by default that of the fitted log's times. Times with no
        zone are taken to be on the local clock already.
    subject : str or None, default="subject"
        The column that says who was seen. With None, or with a notice if there is no column
        "subject", all rows are one subject, "all".
    time : str or pair of str, default="time"
        The column of datetimes, text or numbers, or the columns of a date and a time of day.
    place : str, default="place"
        The column that says where.
    end : str or pair of str, optional
        The column that says when a stay ends. The steps that it covers after its first have a known
        state and no sighting. By default only the ends that `read_events` read are used.
    max_gap : str, timedelta or None, default="90D"
        A longer gap between sightings, or between windows, splits a record. None never splits.
    max_places : int, default=100
        How many places keep a symbol of their own: those that win most steps. The rest are "other".
    min_count : int, default=1
        A place that wins fewer steps becomes "other".
    windows : list of tuples or DataFrame, optional
        When we were listening, as (start, end) or (subject, start, end). Records then span the
        windows, and steps between windows are missing.
    outages : list of tuples or DataFrame, optional
        When we were not listening, in the same form. These steps are missing, not silent.
    compact : bool, default=False
        Give one row, with a `duration`, for each run of silent or missing steps.
    source_tz : str or tzinfo, optional
        The zone of times that carry none, if that is not the local clock's.
    dayfirst : bool, optional
        Whether 03/04/2024 is in April. By default only one order may fit all the dates.
    time_format : str, optional
        A `strptime` format for times of an unusual kind.
    epoch_unit : {"s", "ms", "us", "ns", "excel"}, optional
        What numeric times count. By default the unit that puts them between 1990 and 2100.
    incomplete : {"skip", "raise"}, default="skip"
        What to do with a row whose subject, time or place is empty. Skipping gives a notice.

    Attributes
    ----------
    places_ : ndarray of shape (M,)
        Symbol s is ``places_[s - 1]``. The last is "other", in brackets if a place has that name.
    period_ : int
        The number of steps in a day.
    tz_ : tzinfo or None
        The zone of the local clock, if it is known.
    has_ends_ : bool
        Whether the fitted log had stays with an end.
    report_ : BinningReport
        What was merged, folded, split or skipped in the fitted log.
    """

    _container: str | None = None  # from `set_output`

    def __init__(
        self,
        step: str | dt.timedelta = "10min",
        tz: str | dt.tzinfo | None = None,
        subject: Hashable | None = "subject",
        time: Hashable | Sequence[Hashable] = "time",
        place: Hashable = "place",
        *,
        end: Hashable | Sequence[Hashable] | None = None,
        max_gap: str | dt.timedelta | None = "90D",
        max_places: int = 100,
        min_count: int = 1,
        windows: Any = None,
        outages: Any = None,
        compact: bool = False,
        source_tz: str | dt.tzinfo | None = None,
        dayfirst: bool | None = None,
        time_format: str | None = None,
        epoch_unit: str | None = None,
        incomplete: str = "skip",
    ) -> None:
        self.step = step
        self.tz = tz
        self.subject = subject
        self.time = time
        self.place = place
        self.end = end
        self.max_gap = max_gap
        self.max_places = max_places
        self.min_count = min_count
        self.windows = windows
        self.outages = outages
        self.compact = compact
        self.source_tz = source_tz
        self.dayfirst = dayfirst
        self.time_format = time_format
        self.epoch_unit = epoch_unit
        self.incomplete = incomplete

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what a pickle of the first release lacks."""
        fitted = {"has_ends_": False} if "places_" in state else {}
        super().__setstate__({"end": None} | fitted | state)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the places and the clock of the log X, a pandas or polars frame."""
        fit_binner(self, X)
        warn(self.report_.notices)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Bin a log.

        Parameters
        ----------
        X : DataFrame of shape (events, columns)
            The log, with its rows in any order.

        Returns
        -------
        DataFrame of shape (rows, columns)
            `symbol` (categorical, -1 to M), `time` (steps of the local clock from Monday
            1970-01-05), `sequence` (categorical; see `subjects_of`), `duration` if compact,
            and `state` if the log has stays with an end.
        """
        binned = bin_as_fitted(self, X)
        warn(describe(binned, self.places_).notices)
        return self._rows(binned)

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Fit and transform in one pass over the log."""
        binned = fit_binner(self, X)
        warn(self.report_.notices)
        return self._rows(binned)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose whether X is a "pandas" frame, the "default", or a "polars" one.

        In polars, `symbol` is an Enum of the numbers as text. None leaves the choice as it is.
        """
        if transform is not None:
            self._container = check_container(transform)
        return self

    def report(self, log: Any) -> BinningReport:
        """Tell what `transform` merges, folds, splits or skips in a log, without warnings."""
        return describe(bin_as_fitted(self, log), self.places_)

    def locate(self, log: Any) -> pd.DataFrame:
        """Find each row of a log in its X, without warnings.

        Returns
        -------
        DataFrame of shape (events, 3)
            With the log's index: the `symbol` of the row's own place, even if it was outvoted, and
            its `time` and `sequence`. A skipped row has symbol -1, time 0 and no sequence.
        """
        binned = bin_as_fitted(self, log)
        events, heard = binned.log, binned.heard
        rows, keys = events.rows[heard], binned.keys[heard]
        symbols, times, codes = (np.full(events.n_rows, n, np.int64) for n in (MISSING, 0, -1))
        symbols[rows] = symbols_of(events.places.names, self.places_)[events.places.codes[heard]]
        times[rows] = binned.clock.unpack(keys)[1]
        codes[rows] = np.searchsorted(binned.spans.stops, keys, side="right")
        columns = {"symbol": symbols, "time": times, "sequence": binned.sequences(codes)}
        return pd.DataFrame(columns, index=getattr(log, "index", None))

    def timeline(self, X: Any, states: Any) -> pd.DataFrame:
        """Label decoded states with their subjects, times and places.

        Parameters
        ----------
        X : DataFrame
            Any rows of the output of `transform`.
        states : array-like of shape (rows,) or (rows, M)
            The output of `predict` or `predict_proba`, where state i is ``places_[i]``. States that
            contradict X's sightings give a warning or, if they mostly do at a place, an error.

        Returns
        -------
        DataFrame
            With X's index: `subject`, `time` (the step's start on the local clock, with no zone),
            `place`, `probability` (if probabilities came), `observed` and, for a compact X,
            `duration`. Steps that the clock skips in spring are left out.
        """
        clock = clock_of(self)
        return label_rows(X, states, StateSpace(self.places_), clock)

    def inverse_transform(self, X: Any) -> pd.DataFrame:
        """Give X's sightings as a log of `subject`, `time` (the step's start) and `place`."""
        states = np.maximum(symbol_column(X) - 1, 0)
        timeline = self.timeline(X[[name for name in X.columns if name != "state"]], states)
        sightings = timeline.loc[timeline["observed"], ["subject", "time", "place"]]
        return sightings.reset_index(drop=True)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of X, which do not depend on `input_features`."""
        check_is_fitted(self)
        optional = ["duration"] * bool(self.compact) + ["state"] * getattr(self, "has_ends_", False)
        return np.array(["symbol", "time", "sequence", *optional], dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._container)

    def _rows(self, binned: BinnedLog) -> Any:
        X = build_rows(binned, self.places_, self.compact)
        X.attrs[N_SYMBOLS] = len(self.places_)
        return in_container(X, self._container)


def fit_binner(binner: EventBinner, log: Any) -> BinnedLog:
    """Bin a log and set a binner's fitted attributes from it, without warnings."""
    options = Options.of(binner)
    binned = options.bin(log)
    subjects, names = binned.log.subjects.names, binned.log.places.names
    # Only the fit says this, since it is usual to transform a few subjects at a time.
    absent = absent_subjects(subjects, names, windows=options.windows, outages=options.outages)
    binned.log.notices.extend(absent)
    binner.places_ = choose_places(names, binned.steps_won(), binner.max_places, binner.min_count)
    binner.has_ends_ = binned.stays is not None
    binner.period_, binner.tz_ = binned.clock.period, binned.clock.tz
    binner.report_ = describe(binned, binner.places_)
    return binned


def clock_of(binner: EventBinner) -> Clock:
    """Give the clock of a fitted binner."""
    check_is_fitted(binner)
    return Clock(DAY // binner.period_, binner.tz_)


def bin_as_fitted(binner: EventBinner, log: Any, clock: Clock | None = None) -> BinnedLog:
    """Bin a log on a fitted binner's clock, or on another."""
    clock = clock or clock_of(binner)
    if clock.tz is None and (zone := getattr(log, "attrs", {}).get(HEADER_ZONE)):
        return _bin_as_written(Options.of(binner, clock), log, zone)
    binned = Options.of(binner, clock).bin(log)
    if clock.tz is None and binned.clock.tz is not None:
        raise InputError(
            "unknown_clock",
            "These times have a zone and those of the fitted log had none, so the local clock is "
            "unknown. Fit with {tz=}, or convert them and drop their zone.",
        )
    return binned


def _bin_as_written(options: Options, log: pd.DataFrame, zone: str) -> BinnedLog:
    """Bin a log without the zone that its header named, which a fit with no zone cannot use."""
    log = log.copy(deep=False)
    for name, times in log.select_dtypes("datetimetz").items():
        log[name] = times.dt.tz_convert(time_zone(zone, "tz")).dt.tz_localize(None)
    binned = options.bin(log)
    text = (
        "The header says that the times are in {zone}, but the fit knew no zone, so they were "
        "taken as local. To have them converted, fit with {tz=}."
    )
    binned.log.notices.append(notice("zone_as_fitted", text, zone=zone))
    return binned
