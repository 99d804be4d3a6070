"""The transformer from an event log to X, and its stored form."""

import datetime as dt
from collections.abc import Callable, Hashable, Sequence
from types import NoneType
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.archive.container import decode_label, encode_label
from adhmm_sklearn.estimator.data import N_SYMBOLS
from adhmm_sklearn.events.binning import BinnedLog, Options, build_rows
from adhmm_sklearn.events.clock import DAY, LONGEST_SPAN, Clock
from adhmm_sklearn.events.places import MAX_PLACES, choose_places, symbols_of
from adhmm_sklearn.events.report import BinningReport, describe
from adhmm_sklearn.events.study import traits_of
from adhmm_sklearn.events.terms import Term
from adhmm_sklearn.events.timeline import label_rows, symbol_column
from adhmm_sklearn.events.windows import absent_subjects, interval_rows
from adhmm_sklearn.io import SIDE_COLUMNS
from adhmm_sklearn.io.editions import stored_rules
from adhmm_sklearn.io.event_log import HEADER_ZONE
from adhmm_sklearn.io.export_details import unused_correction
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.io.side_table import SIDE_TABLES, SUBJECTS, SideTable
from adhmm_sklearn.io.times import instants, time_zone
from adhmm_sklearn.messages.notices import notice, warn, warn_user
from adhmm_sklearn.messages.text import InputError, Message, invalid_option, message_of
from adhmm_sklearn.model.sequences import MISSING

_CONTAINERS = ("default", "pandas", "polars")
# The arguments that the first release lacks, with the version of the format that has each.
_NEWER_ARGUMENTS = {"end": 2, "origin": 4} | dict.fromkeys(
    ["subjects", "places", "max_speed", "covariates", "effects"], 3
)
_NEWER_ATTRIBUTES: dict[str, Any] = {
    "has_ends_": False,
    "dayfirst_": None,
    "effects_": (),
    "origin_": None,
}
# Version 0.3.0 was the first to read covariates, and did not store its edition of the rules.
_UNSTATED_EDITION = 3
_NEWER_ATTRIBUTES |= {"_edition": _UNSTATED_EDITION, "_stand_ins": {}, "_spans": {}}
# More times than this in a column are stored as text, which is many times quicker.
_MANY_TIMES = 10_000


class EventBinner(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn a log of (subject, time, place) into the X that `ActivityDrivenHMM` takes.

    Time is cut into steps, and each step gets one symbol: the number of the place where the subject
    was seen, or 0 for silence. A subject's record runs from its first sighting to its last. If one
    step has several places, the one with most distinct events wins it. A tie goes to the place that
    was seen last, and then to the first label in sorted order.

    Parameters
    ----------
    step : str or timedelta, default="10min"
        The length of a step. It must be a whole number of seconds, and divide a day.
    tz : str or tzinfo, optional
        The time zone of the local clock. By default it is that of the fitted log's times. Times
        with no zone are taken to be on the local clock already.
    subject : str or None, default="subject"
        The column that says who was seen. With None, all rows belong to one subject, "all". The
        same happens, with a notice, if this is left as it is and the log has no such column.
    time : str or pair of str, default="time"
        The column that says when, as datetimes, text or numbers. A pair names a column of dates
        and a column of times of day.
    place : str, default="place"
        The column that says where.
    origin : str, date or datetime, optional
        The start of step 0 on the local clock, such as "2024-01-01", for curves that have a row for
        each step of a study. No record may start before it. By default it is Monday 1970-01-05.
        Learned weekly curves and `SubjectwiseHMM` need it to be a Monday's midnight.
    end : str or pair of str, optional
        The column that says when a stay ends. The first step of a stay is a sighting, and its later
        steps have a known state. By default only the ends that `read_events` read are used.
    max_gap : str, timedelta or None, default="90D"
        A longer gap between sightings, or between windows, splits a record in two. With None,
        records are never split.
    max_places : int, default=100
        The most places that keep a symbol of their own. They are those that win most steps, and the
        rest are lumped into one place, "other".
    min_count : int, default=1
        A place that shows in fewer steps than this is lumped into "other".
    windows : list of tuples or DataFrame, optional
        The times at which somebody was listening, as (start, end) or (subject, start, end). Records
        then span the windows, and the steps between windows are missing.
    outages : list of tuples or DataFrame, optional
        The times at which nobody was listening, in the same form. These steps are missing, so they
        do not count as silence.
    subjects : DataFrame, optional
        The table of subjects, with the column `subject` and any of `tag`, `start` and `end`. It
        maps the codes in the log's column of subjects to subjects by date, and rows that it does
        not cover are skipped. A record then reaches from its start to its end.
    places : DataFrame, optional
        The table of places, as in `SubjectwiseHMM`, which passes its own on. The binner takes from
        it the place of each `receiver` by date, and positions for `max_speed`.
    max_speed : str, optional
        A speed such as "100km/h", or "2m/s+500m" with a leeway for the range of receivers. Events
        that their subject could not have reached are skipped. Positions come from the log's
        columns `latitude` and `longitude`, or else from `places`.
    covariates : DataFrame, optional
        Values that change in time, with the column `time`, optionally `subject`, and a column for
        each covariate. A value holds until the next one, and a step takes the one at its start.
    effects : list of str, optional
        The columns of `covariates` or `subjects` that X gets, by default all those of `covariates`.
        Numbers stay one column. Text, or a category of over two codes, is a set of groups, with a
        column such as "sex=M" for each but the first in sorted order, or but the one that is named,
        as in "sex=F". Words such as "NA" are missing values. A subject with no value gets the mean
        of the table, and a 1 in a further column such as "sex is unknown".
    compact : bool, default=False
        Whether each run of silent or missing steps becomes one row with a `duration`, which saves
        memory.
    source_tz : str or tzinfo, optional
        The zone of times that carry none, if it is not that of the local clock.
    dayfirst : bool, optional
        Whether 03/04/2024 is in April. By default the dates themselves must settle the order.
    time_format : str, optional
        A `strptime` format, for times of an unusual kind.
    epoch_unit : {"s", "ms", "us", "ns", "excel"}, optional
        The unit of times that are numbers. By default it is the one that puts them between 1990
        and 2100.
    incomplete : {"skip", "raise"}, default="skip"
        What to do with a row whose subject, time or place is empty. Skipping gives a notice.

    Attributes
    ----------
    places_ : ndarray of shape (M,)
        The places, such that symbol s means ``places_[s - 1]``. The last is "other", in brackets if
        a real place has that name.
    period_ : int
        The number of steps in a day.
    tz_ : tzinfo or None
        The time zone of the local clock, if it is known.
    origin_ : Timestamp or None
        The start of step 0 on the local clock, if an `origin` was given.
    has_ends_ : bool
        Whether the fitted log had stays with an end.
    effects_ : tuple of (covariate, level, reference)
        What each further column of X stands for. The last two are None for a number, and empty for
        the mark of an unknown value.
    dayfirst_ : bool or None
        The order of day and month in the fitted log, if it has one. Side tables follow it.
    subjects_ : DataFrame of shape (n_subjects, n_columns), or None
        The further columns of the table of `subjects`, indexed by subject. A cell is empty where
        the subject's rows disagree.
    report_ : BinningReport
        What was merged, lumped, split or skipped in the fitted log.

    Examples
    --------
    Two sightings three hours apart become four steps, of which two are silent.

    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner
    >>> times = ["2024-04-01 07:20", "2024-04-01 10:05"]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": ["home", "work"]})
    >>> binner = EventBinner(step="1h")
    >>> binner.fit_transform(log)
      symbol    time sequence
    0      1  475447      Ann
    1      0  475448      Ann
    2      0  475449      Ann
    3      2  475450      Ann
    >>> binner.places_.tolist()
    ['home', 'work', 'other']
    """

    _container: str | None = None  # from `set_output`
    # The rest of the fit's `Coding`.
    _edition: int
    _stand_ins: dict[str, float]
    _spans: dict[Any, tuple[int, int]]  # as `Study.spans` gives them for the fitted log

    def __init__(
        self,
        step: str | dt.timedelta = "10min",
        tz: str | dt.tzinfo | None = None,
        subject: Hashable | None = "subject",
        time: Hashable | Sequence[Hashable] = "time",
        place: Hashable = "place",
        *,
        origin: str | dt.date | np.datetime64 | None = None,
        end: Hashable | Sequence[Hashable] | None = None,
        max_gap: str | dt.timedelta | None = "90D",
        max_places: int = 100,
        min_count: int = 1,
        windows: Any = None,
        outages: Any = None,
        subjects: Any = None,
        places: Any = None,
        max_speed: str | None = None,
        covariates: Any = None,
        effects: Sequence[str] | None = None,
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
        self.origin = origin
        self.end = end
        self.max_gap = max_gap
        self.max_places = max_places
        self.min_count = min_count
        self.windows = windows
        self.outages = outages
        self.subjects = subjects
        self.places = places
        self.max_speed = max_speed
        self.covariates = covariates
        self.effects = effects
        self.compact = compact
        self.source_tz = source_tz
        self.dayfirst = dayfirst
        self.time_format = time_format
        self.epoch_unit = epoch_unit
        self.incomplete = incomplete

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what a pickle of an earlier release lacks."""
        fitted = _NEWER_ATTRIBUTES if "places_" in state else {}
        super().__setstate__(dict.fromkeys(_NEWER_ARGUMENTS) | fitted | state)

    @property
    def subjects_(self) -> pd.DataFrame | None:
        """The further columns of the table of subjects, with a row for each subject."""
        parser = Options.of(self, clock_of(self)).side_parser()
        if self.subjects is None:
            return None
        return traits_of(SUBJECTS.of_frame(self.subjects, parser)[0])[0]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the places and the clock of a log.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The log, as a pandas or polars frame with its rows in any order.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
            The fitted binner.
        """
        fit_binner(self, X)
        warn(self.report_.notices)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Cut a log into steps.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The log, with its rows in any order.

        Returns
        -------
        DataFrame of shape (n_rows, 3 to 5)
            The `symbol` is categorical, from -1 (missing) to M. The `time` counts steps of the
            local clock from the `origin`. The `sequence` names the record, and `subjects_of` tells
            whose it is. A compact binner adds `duration`, and stays with an end add `state`. The
            columns for any `effects` come last.
        """
        binned = bin_as_fitted(self, X)
        warn(describe(binned, self.places_).notices)
        return self._rows(binned)

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Do `fit` and `transform` in one pass over the log X."""
        binned = fit_binner(self, X)
        warn(self.report_.notices)
        return self._rows(binned)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of data frame that `transform` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            The default is pandas. In polars, `symbol` is an Enum of the numbers as text. None
            leaves the choice as it is.

        Returns
        -------
        self
            The binner.
        """
        if transform is not None:
            self._container = check_container(transform)
        return self

    def report(self, log: Any) -> BinningReport:
        """Tell what `transform` would merge, lump, split or skip in a log, without any warning.

        Parameters
        ----------
        log : DataFrame of shape (n_events, n_columns)
            The log.

        Returns
        -------
        BinningReport
        """
        return describe(bin_as_fitted(self, log), self.places_)

    def locate(self, log: Any) -> pd.DataFrame:
        """Find the step of X into which each row of a log falls, without any warning.

        Parameters
        ----------
        log : DataFrame of shape (n_events, n_columns)
            The log.

        Returns
        -------
        DataFrame of shape (n_events, 3)
            It has the log's index. The `symbol` is that of the row's own place, even if another
            place won the step, and `time` and `sequence` are as in X. A row that was skipped has
            the symbol -1, the time 0 and no sequence.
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
        """Label a model's states with their subjects, times and places.

        Parameters
        ----------
        X : DataFrame of shape (n_rows, 3 to 5)
            Any rows of the output of `transform`.
        states : array-like of shape (n_rows,) or (n_rows, M)
            The output of the model's `predict` or `predict_proba`, in which state i means
            ``places_[i]``. States that contradict the sightings in X give a warning. If they
            contradict most sightings at some place, they give an error.

        Returns
        -------
        DataFrame of shape (n_rows, 4 to 6)
            It has the index of X. The columns are the `subject`, the `time` at which the step
            starts (on the local clock, with no zone), the `place`, its `probability` if you passed
            probabilities, whether the step was `observed`, and the `duration` if X is compact.
            Steps that the clock skips in spring are left out.
        """
        clock = clock_of(self)
        return label_rows(X, states, self.places_, clock)

    def inverse_transform(self, X: Any) -> pd.DataFrame:
        """Turn the sightings in X back into a log.

        Parameters
        ----------
        X : DataFrame of shape (n_rows, 3 to 5)
            Any rows of the output of `transform`.

        Returns
        -------
        DataFrame of shape (n_observed, 3)
            The `subject`, the `time` at which the step starts, and the `place`.
        """
        states = np.maximum(symbol_column(X) - 1, 0)
        timeline = self.timeline(X[[name for name in X.columns if name != "state"]], states)
        sightings = timeline.loc[timeline["observed"], ["subject", "time", "place"]]
        return sightings.reset_index(drop=True)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` returns, which do not depend on `input_features`."""
        check_is_fitted(self)
        optional = ["duration"] * bool(self.compact) + ["state"] * self.has_ends_
        optional += [Term(*term).column for term in self.effects_]
        return np.array(["symbol", "time", "sequence", *optional], dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._container)

    def _rows(self, binned: BinnedLog) -> Any:
        X, calendar = build_rows(binned, self.places_, self.compact), binned.clock.calendar
        X.attrs |= {N_SYMBOLS: len(self.places_)} | calendar.attrs
        X = in_container(X, self._container)
        if calendar.into_week and not isinstance(X, pd.DataFrame):
            text = (
                "A polars frame cannot tell a model that its origin, {origin}, is no Monday's "
                "midnight, so weekly=True would misplace the weekend. Keep X in pandas, or move "
                "{origin=} to a Monday's midnight."
            )
            warn_user(Message("undated", text, origin=calendar.date_of(0)))
        return X


def fit_binner(binner: EventBinner, log: Any) -> BinnedLog:
    """Bin a log and set a binner's fitted attributes from it, without warnings."""
    options = Options.of(binner)
    binned = options.bin(log)
    binned.log.notices.extend(unused_correction(log, binned.clock.step))
    if zone := getattr(log, "attrs", {}).get(HEADER_ZONE):
        binned.log.notices.extend(binned.study.local_tables(zone, binned.clock.tz))
    subjects, names = binned.log.subjects.names, binned.log.places.names
    # Only the fit says this, since it is usual to transform a few subjects at a time.
    absent = absent_subjects(subjects, names, windows=options.windows, outages=options.outages)
    binned.log.notices.extend(absent + binned.study.never_seen(subjects))
    binner.places_ = choose_places(names, binned.steps_won(), binner.max_places, binner.min_count)
    binner.has_ends_, binner.dayfirst_ = binned.stays is not None, binned.log.dayfirst
    terms, rules, binner._stand_ins = binned.covariates.coding
    binner.effects_, binner._edition = tuple(map(tuple, terms)), rules.edition
    binner._spans = binned.study.spans(binned.log)
    _keep_clock(binner, binned.clock)
    binner.report_ = describe(binned, binner.places_)
    return binned


def _keep_clock(binner: EventBinner, clock: Clock) -> None:
    binner.period_, binner.tz_ = clock.period, clock.tz
    binner.origin_ = clock.calendar.origin if clock.origin else None


def clock_of(binner: EventBinner) -> Clock:
    """Give the clock of a fitted binner."""
    check_is_fitted(binner)
    return Clock(DAY // binner.period_, binner.tz_).starting(binner.origin_)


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
    binned.log.notices.extend(unused_correction(log, clock.step))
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


def check_container(name: str) -> str:
    """Refuse a kind of frame that X cannot be."""
    if name not in _CONTAINERS:
        raise invalid_option("transform", " or ".join(map(repr, _CONTAINERS)), name)
    return name


def in_container(X: pd.DataFrame, name: str | None) -> Any:
    """Convert X to the frame that is named or, for None, that scikit-learn's settings name.

    scikit-learn's own conversion to polars drops the categories of `symbol`, and with them every
    place that the rows do not show, such as "other".
    """
    if check_container(name or get_config()["transform_output"]) != "polars":
        return X
    import polars as pl

    def convert(values: pd.Series) -> Any:
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return pl.Series(values.to_numpy())
        labels = values.cat.categories.tolist()
        if values.name == "symbol":
            labels = list(map(str, labels))
        kinds = set(map(type, labels))
        plain = len(kinds) == 1 and kinds <= {int, float, bool}
        dtype = pl.Enum(labels) if kinds == {str} else None if plain else pl.Object
        return pl.Series(labels, dtype=dtype).gather(values.cat.codes.to_numpy().astype("int64"))

    return pl.DataFrame({name: convert(values) for name, values in X.items()})


def binner_to_dict(binner: EventBinner) -> dict[str, Any]:
    """Describe a fitted binner as a dict that `json.dump` can write.

    The binner's `report_` is left out. It describes a log, and `EventBinner.report` gives it again.

    Parameters
    ----------
    binner : EventBinner
        A fitted binner. Its labels may be text, numbers, booleans, bytes, dates, datetimes,
        durations, decimals, UUIDs or tuples of those.

    Returns
    -------
    dict
        It has the keys "params", "places", "period" and "tz", and "origin", "has_ends",
        "dayfirst", "effects", "rules", "stand_ins" and "spans" where they apply.
        `binner_from_dict` reads it.

    Examples
    --------
    >>> import json
    >>> import pandas as pd
    >>> from adhmm_sklearn.events import EventBinner, binner_to_dict
    >>> times = ["2024-04-01 07:20", "2024-04-01 10:05"]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": ["home", "work"]})
    >>> stored = json.loads(json.dumps(binner_to_dict(EventBinner("1h").fit(log))))
    >>> stored["params"]["step"], stored["places"]
    ('1h', ['home', 'work', 'other'])
    """
    check_is_fitted(binner)
    data = {
        "params": stored_params(binner),
        "places": encode_label(list(binner.places_)),
        "period": binner.period_,
        "tz": encode_label(binner.tz_),
    }
    if binner.origin_ is not None:
        data["origin"] = binner.origin_.isoformat()
    if binner.has_ends_:
        data["has_ends"] = True
    if binner.dayfirst_ is not None:
        data["dayfirst"] = bool(binner.dayfirst_)
    if binner.effects_:
        data["effects"] = [list(term) for term in binner.effects_]
    if binner._edition != _UNSTATED_EDITION:
        data["rules"] = binner._edition
    if "rules" in data and binner.effects_:
        data["stand_ins"] = list(map(list, binner._stand_ins.items()))
    if binner._spans:
        data["spans"] = [[encode_label(who), *span] for who, span in binner._spans.items()]
    return data


def _needs_its_rules(binner: EventBinner) -> bool:
    """Tell whether a release that knows only the unstated edition would bin differently."""
    if getattr(binner, "_edition", _UNSTATED_EDITION) == _UNSTATED_EDITION:
        return False
    return bool(binner.effects_ or binner._spans or binner.max_speed)


def stored_params(binner: EventBinner) -> dict[str, Any]:
    """Describe a binner's arguments, without a default that the first release would refuse."""
    params = binner.get_params()
    params |= {option: interval_rows(params[option], option) for option in ("windows", "outages")}
    stored = {}
    for name, value in params.items():
        if name in SIDE_COLUMNS and value is not None:
            stored[name] = stored_table(value, SIDE_TABLES[name])
        elif name not in _NEWER_ARGUMENTS or value is not None:
            stored[name] = encode_label(value)
    return stored


def rebuild_params(stored: dict[str, Any]) -> dict[str, Any]:
    """Undo `stored_params`."""
    return {
        name: rebuild_table(value) if name in SIDE_COLUMNS else decode_label(value)
        for name, value in stored.items()
    }


def stored_table(frame: Any, kind: SideTable) -> dict[str, Any]:
    """Write the columns that count in a side table, with null for an empty cell."""
    # A further column's name could start with "$", and be taken for a tag of the format.
    return {
        name if name in kind.names else f"+{name}": _stored_cells(
            cells, encode_label if name in kind.names else _stored_trait
        )
        for name, cells in kind.columns_of(frame).items()
    }


def _stored_trait(value: Any) -> Any:
    """Write a cell of a further column, as text if the format lacks its type."""
    try:
        return encode_label(value)
    except ValueError:
        return str(value)


def _stored_cells(cells: pd.Series, encode: Callable[[Any], Any]) -> list[Any]:
    is_zoned = getattr(cells.dtype, "tz", None) is not None
    if is_zoned:  # several offsets would come back as text
        cells = cells.dt.tz_convert("UTC")
    codes, values = pd.factorize(cells)
    if cells.dtype.kind == "M" and len(values) > _MANY_TIMES:
        moments = instants(pd.DatetimeIndex(values))
        stored = np.datetime_as_string(moments, timezone="UTC" if is_zoned else "naive").tolist()
    else:
        stored = [each if type(each) is str else encode(each) for each in values.tolist()]
    return label_array([*stored, None])[codes].tolist()


def rebuild_table(data: Any) -> pd.DataFrame | None:
    """Undo `stored_table`."""
    if data is None:
        return None
    columns = {name.removeprefix("+"): label_array(decode_label(c)) for name, c in data.items()}
    return pd.DataFrame(columns).infer_objects()


def format_version(binner: EventBinner | None) -> int:
    """Give the oldest format of saved models whose readers would bin as this binner does."""
    if binner is None:
        return 1
    needs = [v for name, v in _NEWER_ARGUMENTS.items() if getattr(binner, name) is not None]
    needs += [_NEWER_ARGUMENTS["end"]] * getattr(binner, "has_ends_", False)
    needs += [_NEWER_ARGUMENTS["origin"]] * (getattr(binner, "origin_", None) is not None)
    return max(needs + [4] * _needs_its_rules(binner), default=1)


def binner_from_dict(data: Any) -> EventBinner:
    """Rebuild a fitted binner from the output of `binner_to_dict`.

    Parameters
    ----------
    data : dict
        The description, as `json.load` gives it. It is checked before it is used.

    Returns
    -------
    EventBinner
        A binner that transforms any log as the stored one did.

    Examples
    --------
    >>> import json
    >>> import pandas as pd
    >>> from adhmm_sklearn.events import EventBinner, binner_from_dict, binner_to_dict
    >>> log = pd.DataFrame({"subject": ["Ann"], "time": ["2024-04-01 08:00"], "place": ["home"]})
    >>> text = json.dumps(binner_to_dict(EventBinner(step="1h").fit(log)))
    >>> binner_from_dict(json.loads(text)).places_.tolist()
    ['home', 'other']
    """
    try:
        binner = EventBinner(**rebuild_params(data["params"]))
        Options.of(binner)
        places, period, tz = decode_label(data["places"]), data["period"], decode_label(data["tz"])
        if not (type(places) is list and 1 <= len(set(places)) == len(places) <= MAX_PLACES + 1):
            raise ValueError("its places are not a list of distinct labels")
        if pd.isna(label_array(places)).any():
            raise ValueError("one of its places is empty")
        if type(period) is not int or period < 1 or DAY % period:
            raise ValueError("its period does not divide a day")
        if not isinstance(tz, dt.tzinfo | None):
            raise ValueError("its tz is not a time zone")
        clock = Clock(DAY // period, tz).starting(data.get("origin"))
        terms = tuple(tuple(Term(*term)) for term in data.get("effects", ()))
        if not all(
            type(name) is str and {*map(type, rest)} in ({str}, {NoneType}) for name, *rest in terms
        ):
            raise ValueError("its effects are not names of columns and groups")
        binner._edition = stored_rules(data.get("rules", _UNSTATED_EDITION)).edition
        binner._stand_ins = {str(name): float(mean) for name, mean in data.get("stand_ins", ())}
        if not np.isfinite(list(binner._stand_ins.values())).all():
            raise ValueError("its means of the covariates are not finite")
        spans = data.get("spans", ())
        if not all(
            type(a) is type(b) is int and max(abs(a), abs(b)) < LONGEST_SPAN for _, a, b in spans
        ):
            raise ValueError("its spans are not times")
        binner._spans = {decode_label(who): (first, last) for who, first, last in spans}
    except KeyError as error:
        raise ValueError(f"This is not a stored EventBinner: it lacks {error}.") from None
    except (ValueError, TypeError, AttributeError) as error:
        text = "This is not a stored EventBinner: {reason}"
        raise InputError("damaged", text, reason=message_of(error)) from None
    binner.places_ = label_array(places)
    _keep_clock(binner, clock)
    binner.has_ends_, binner.effects_ = data.get("has_ends") is True, terms
    binner.dayfirst_ = data["dayfirst"] is True if "dayfirst" in data else None
    return binner
