"""From the tables of covariates and of subjects to numeric columns of X."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.data import NAMES
from adhmm_sklearn.events.clock import Clock, count_from, local_seconds
from adhmm_sklearn.events.study import traits_of
from adhmm_sklearn.io.labels import folded, label_text
from adhmm_sklearn.io.side_table import COVARIATES
from adhmm_sklearn.messages.text import InputError, Rows, invalid_option, quote, some

# More groups than this are likely to be names, dates or numbers that were not read as such.
MAX_GROUPS = 20
# Digits with any separators, such as the no-break spaces that spreadsheets put between thousands.
_LIKE_A_NUMBER = "[-+\u2212]?[0-9][0-9.,' \xa0\u202f]*"


class Term(NamedTuple):
    """A column of X: a covariate that is a number, or whether it is in the group `level`."""

    covariate: str
    level: str | None = None
    reference: str | None = None  # the group that has no column

    @property
    def marks_unknown(self) -> bool:
        """Whether it is 1 for the subjects that have no value. Their level is empty."""
        return self.level == ""

    @property
    def column(self) -> str:
        """Its name in X, which must not be one that X has a use for."""
        if self.marks_unknown:
            return f"{self.covariate} is unknown"
        if self.level is not None:
            return f"{self.covariate}={self.level}"
        return self.covariate + "_" * (self.covariate in NAMES)


def check_effects(effects: Any) -> tuple[str, ...] | None:
    """Check the option of that name."""
    names = [effects] if isinstance(effects, str) else effects
    if names is None:
        return None
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        raise invalid_option("effects", "a list of the names of columns", effects)
    return tuple(names)


def terms_of(binner: Any) -> tuple[Term, ...]:
    """Give the terms of a fitted binner."""
    return tuple(Term(*term) for term in getattr(binner, "effects_", ()))


class Covariates(NamedTuple):
    """The terms, and the two tables that give their values."""

    terms: tuple[Term, ...]
    in_time: pd.DataFrame  # as `SideTable.parse` gives it
    traits: pd.DataFrame  # indexed by subject

    @classmethod
    def of(
        cls,
        effects: Sequence[str] | None,
        in_time: pd.DataFrame | None,
        subjects: pd.DataFrame | None,
        fitted: tuple[Term, ...] | None,
    ) -> Self | None:
        """Find the terms, unless a fit has done so. By default they are those of `in_time`."""
        in_time = pd.DataFrame() if in_time is None else in_time
        traits = pd.DataFrame() if subjects is None else traits_of(subjects)[0]
        in_time, traits = in_time.rename(columns=str), traits.rename(columns=str)
        values = in_time.drop(columns=list(COVARIATES.names), errors="ignore")
        columns, terms = dict(traits.items()) | dict(values.items()), list(fitted or ())
        wanted = list(values) if effects is None else effects
        for effect in wanted if fitted is None else dict.fromkeys(t.covariate for t in fitted):
            name, _, reference = (effect, "", "") if effect in columns else effect.partition("=")
            if name not in columns:
                text = (
                    "There is no column {name} in {covariates=} or {subjects=}, which have "
                    "{names}. Correct {effects=}, or pass the table that has it."
                )
                names = some(list(columns), 20) or "no further columns"
                raise InputError("unknown_effect", text, name=quote(name), names=names)
            if name in values and name in traits:
                text = "Both {covariates=} and {subjects=} have a column {name}. Rename one."
                raise InputError("unknown_effect", text, name=quote(name))
            if fitted is None:
                terms += _terms(name, columns[name].dropna(), reference or None)
        if len({term.column for term in terms}) < len(terms):
            raise invalid_option("effects", "a list that has each column once", effects)
        return cls(tuple(terms), in_time, traits) if terms else None

    def added_to(
        self, X: pd.DataFrame, subjects: list[Any], owners: np.ndarray, clock: Clock
    ) -> pd.DataFrame:
        """Give X with a column for each term. `owners` has the subject of each sequence.

        A compact row is split where a value changes.
        """
        by_time = [term for term in self.terms if term.covariate not in self.traits]
        columns: dict[Term, np.ndarray] = {}
        if by_time:
            X, values = self._by_time(X, by_time, subjects, owners, clock)
            columns |= dict(zip(by_time, values.T, strict=True))
        owner_of_row = owners[X["sequence"].cat.codes]
        for term in (term for term in self.terms if term not in by_time):
            columns[term] = self._values(term, self.traits.reindex(subjects))[owner_of_row]
            if np.isnan(columns[term]).any():
                text = (
                    "Subject {who} has no {name} in {subjects=}. Fill it in, or take that subject "
                    "out of the table."
                )
                who = subjects[owner_of_row[np.isnan(columns[term]).argmax()]]
                raise InputError(
                    "missing_covariate", text, who=quote(who), name=quote(term.covariate)
                )
        return X.assign(**{term.column: columns[term] for term in self.terms})

    def _by_time(
        self,
        X: pd.DataFrame,
        terms: list[Term],
        subjects: list[Any],
        owners: np.ndarray,
        clock: Clock,
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Give the rows of X, split if need be, and their values, of shape (n_rows, n_terms)."""
        table, is_own = self.in_time, "subject" in self.in_time
        values = np.column_stack([self._values(term, table) for term in terms])
        rows, keys = _changes(table, values, subjects, clock)
        owner_of_row = owners[X["sequence"].cat.codes]
        starts = clock.keys(owner_of_row * is_own, X["time"].to_numpy())
        latest = np.searchsorted(keys, starts, "right") - 1
        has_value = clock.unpack(np.append(keys, 0)[latest])[0] == owner_of_row * is_own
        if not (has_value := has_value & (latest >= 0)).all():
            text = (
                "{covariates=} has no value yet for subject {who} at {time}. A value holds from "
                "its time on, so add a row at or before that."
            )
            first = has_value.argmin()
            who, time = subjects[owner_of_row[first]], clock.start_of(X["time"].to_numpy()[[first]])
            raise InputError("missing_covariate", text, who=quote(who), time=pd.Timestamp(time[0]))
        if "duration" in X:
            stops = starts + X["duration"].to_numpy()
            n_pieces = np.searchsorted(keys, stops) - latest
            old, latest = np.repeat(np.arange(len(X)), n_pieces), count_from(latest, n_pieces)
            firsts = np.maximum(keys[latest], starts[old])
            lasts = np.minimum(np.append(keys, np.iinfo(np.int64).max)[latest + 1], stops[old])
            X = X.take(old).reset_index(drop=True)
            X = X.assign(time=X["time"] + (firsts - starts[old]), duration=lasts - firsts)
        if np.isnan(found := values[rows[latest]]).any():
            step, column = np.argwhere(np.isnan(found))[0]
            text = "The {name} is missing in {row}, which is in force during the log. Fill it in."
            row = Rows((int(table.index[rows[latest[step]]]),), of="covariates")
            raise InputError(
                "missing_covariate", text, name=quote(terms[column].covariate), row=row
            )
        return X, found

    def _values(self, term: Term, table: pd.DataFrame) -> np.ndarray:
        """Give a term's value in each row of a table, or NaN."""
        cells = table[term.covariate]
        if term.level is None:
            return _numbers(term.covariate, table).reindex(cells.index).to_numpy(float)
        groups = cells.dropna().map(_group)
        known = {term.reference, *(t.level for t in self.terms if t.covariate == term.covariate)}
        if len(new := groups[~groups.isin(known)]):
            text = "The fit knew no {name} {group}. Correct it, or fit again."
            raise InputError(
                "new_group", text, name=quote(term.covariate), group=quote(new.iloc[0])
            )
        return (groups == term.level).astype(float).reindex(cells.index).to_numpy()


def _changes(
    table: pd.DataFrame, values: np.ndarray, subjects: list[Any], clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """List the rows that change a value, and the key of the first step that each applies to.

    A step takes the value in force at its start or, if there is none yet, the first within it.
    """
    codes = np.zeros(len(table), np.int64)
    if "subject" in table:
        codes = pd.Index(subjects, dtype=object).get_indexer(table["subject"].astype(object))
    times = pd.DatetimeIndex(table["time"])
    for column in table.filter(COVARIATES.names):
        if (is_empty := table[column].isna().to_numpy()).any():
            row = Rows((int(table.index[is_empty.argmax()]),), of="covariates")
            text = "The {column} is empty in {row}. Fill it in, or drop the row."
            raise InputError("missing_covariate", text, column=column, row=row)
    rows = np.lexsort((times.asi8, codes))
    rows = rows[codes[rows] >= 0]
    is_first, ordered = np.diff(codes[rows], prepend=-1) > 0, values[rows]
    differs = np.diff(ordered, axis=0, prepend=np.nan).any(axis=1)
    is_known = ~np.isnan(ordered).any(axis=1)
    is_twin = ~is_first & (np.diff(times.asi8[rows], prepend=0) == 0)
    if (clash := is_twin & differs & (is_known | np.roll(is_known, 1))).any():
        pair = np.sort(table.index[rows[clash.argmax() - 1 : clash.argmax() + 1]])
        text = "There are two values at once in {rows}. Keep one, or add a column subject."
        raise InputError("overlap", text, rows=Rows(tuple(pair.tolist()), of="covariates"))
    rows, is_first = rows[is_first | differs], is_first[is_first | differs]
    seconds = local_seconds(times)[rows]
    keys = clock.keys(
        codes[rows], np.where(is_first, seconds // clock.step, -(-seconds // clock.step))
    )
    # The clock may go back, and of several rows in one step the last counts.
    keys = np.maximum.accumulate(keys)
    is_last = np.diff(keys, append=np.iinfo(np.int64).max) != 0
    return rows[is_last], keys[is_last]


def _terms(name: str, cells: pd.Series, reference: str | None) -> list[Term]:
    """Make one term of a column of numbers, and else one for each group but the reference."""
    is_number = pd.to_numeric(cells.astype(object), errors="coerce").notna()
    looks_like_one = cells.astype(str).str.fullmatch(_LIKE_A_NUMBER)
    if reference is None and 2 * (is_number | looks_like_one).sum() >= len(cells):
        return [Term(name)]
    groups = sorted(set(cells.map(_group)))
    fields = {"name": quote(name), "groups": some(groups)}
    if not 2 <= len(groups) <= MAX_GROUPS:
        text = (
            "The column {name} is read as groups, of which it needs from 2 to {most}, but has "
            "{groups}. Take it out of {effects=}, or correct it."
        )
        raise InputError("groups", text, most=MAX_GROUPS, **fields)
    if len({folded(group).rstrip(".") for group in groups}) < len(groups):
        text = "The column {name} has one group in two spellings, among {groups}. Make them agree."
        raise InputError("groups", text, **fields)
    if reference not in (None, *groups):
        text = "The column {name} has no group {group}, only {groups}. Correct {effects=}."
        raise InputError("groups", text, group=quote(reference), **fields)
    reference = groups[0] if reference is None else reference
    return [Term(name, group, reference) for group in groups if group != reference]


def _group(cell: Any) -> str:
    return label_text(cell).strip()


def _numbers(name: str, table: pd.DataFrame) -> pd.Series:
    """Read the filled cells of a column, with decimal commas if the table has any."""
    numbers = cells = table[name].dropna().infer_objects()
    if not pd.api.types.is_numeric_dtype(cells):
        text = cells.astype(str).str.strip().str.replace("\u2212", "-")
        if _has_decimal_commas(table):
            # A point may then stand between thousands.
            text = text.mask(text.str.contains(r"\.\d{3}(?:$|\D)")).str.replace(",", ".")
        numbers = pd.to_numeric(text, errors="coerce")
    if not (is_finite := np.isfinite(numbers := numbers.astype(float))).all():
        fault = (
            "The column {name} holds numbers, but also {cell}. Write that as a plain number. If "
            "the column holds groups, name one of them in {effects=}, as in {example}."
        )
        cell, example = cells[~is_finite].iloc[0], f"{name}={_group(cells.iloc[0])}"
        raise InputError(
            "bad_covariate", fault, name=quote(name), cell=quote(cell), example=example
        )
    return numbers


def _has_decimal_commas(table: pd.DataFrame) -> bool:
    """Tell whether any value is a number whose comma cannot stand between thousands."""
    values = table.drop(columns=list(COVARIATES.names), errors="ignore")
    texts = values.select_dtypes(exclude="number")
    comma = r"[-+]?(?:\d+,(?:\d{1,2}|\d{4,})|0,\d+)"
    return any(cells.astype(str).str.fullmatch(comma).any() for _, cells in texts.items())
