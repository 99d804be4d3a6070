"""From the tables of covariates and of subjects to numeric columns of X."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.schedule import Schedule
from adhmm_sklearn.events.study import Study, traits_of
from adhmm_sklearn.events.terms import (
    Term,
    as_groups,
    asked_for,
    column_named,
    default_terms,
    groups_of,
    missing_words,
    new_group,
    terms_for,
)
from adhmm_sklearn.io.editions import Rules, latest_rules, stored_rules
from adhmm_sklearn.io.numbers import read_numbers, read_numbers_by_table
from adhmm_sklearn.io.side_table import COVARIATES
from adhmm_sklearn.messages.text import InputError, invalid_option, quote


class Coding(NamedTuple):
    """What a fit has settled about the covariates."""

    terms: tuple[Term, ...]
    rules: Rules
    stand_ins: dict[str, float]  # by column of X, the mean that a subject with no value gets

    @classmethod
    def of(cls, binner: Any) -> Self:
        """Take that of a fitted binner."""
        terms = tuple(Term(*term) for term in binner.effects_)
        return cls(terms, stored_rules(binner._edition), binner._stand_ins)


def categorical_columns(*frames: Any) -> set[str]:
    """Name the columns that pandas or polars frames declare to be groups."""
    frames = tuple(frame for frame in frames if frame is not None)
    types = (each for frame in frames for each in zip(frame.columns, frame.dtypes, strict=True))
    return {str(name) for name, kind in types if str(kind).lower().startswith(("categor", "enum"))}


class CovariateTables(NamedTuple):
    """The two tables that give the terms their values, with the columns named as in the terms."""

    coding: Coding
    in_time: pd.DataFrame  # as `SideTable.parse` gives it
    traits: pd.DataFrame  # indexed by subject
    is_fitted: bool = False  # whether the coding is that of an earlier fit

    @classmethod
    def of(
        cls,
        study: Study,
        effects: Sequence[str] | None,
        categories: Collection[str],
        fitted: Coding | None,
    ) -> Self:
        """Find the terms, unless a fit has done so. By default they are the table's in time."""
        in_time = pd.DataFrame() if study.covariates is None else study.covariates
        traits = pd.DataFrame() if study.subjects is None else traits_of(study.subjects)[0]
        in_time, traits = in_time.rename(columns=str), traits.rename(columns=str)
        in_values = [cells for name, cells in in_time.items() if name not in COVARIATES.names]
        columns = [cells for _, cells in traits.reset_index(drop=True).items()] + in_values
        if fitted:
            names = {column_named(t.covariate, columns).name: t.covariate for t in fitted.terms}
            return cls(fitted, in_time.rename(columns=names), traits.rename(columns=names), True)
        terms = default_terms(in_values, categories) if effects is None else []
        for term in terms:
            column_named(term.covariate, columns)  # which refuses a name that both tables have
        for cells, reference in asked_for(effects or (), columns):
            terms += terms_for(cells, reference, cells.name in categories)
            if cells.name in traits:
                words = missing_words(cells, groups_of(terms, cells.name))
                terms += [Term(cells.name, "", "")] * bool(len(words) or cells.hasnans)
        if len({term.column for term in terms}) < len(terms):
            raise invalid_option("effects", "a list that has each column once", effects)
        tables = cls(Coding(tuple(terms), latest_rules(), {}), in_time, traits)
        for term in (term for term in terms if term.covariate in traits):
            values = tables.values(term, traits)
            if len(values := values[np.isfinite(values)]):
                tables.coding.stand_ins[term.column] = float(values.mean())
        return tables

    @property
    def terms(self) -> tuple[Term, ...]:
        """What the further columns of X stand for."""
        return self.coding.terms

    def added_to(
        self, X: pd.DataFrame, subjects: list[Any], owners: np.ndarray, clock: Clock
    ) -> pd.DataFrame:
        """Give X with a column for each term. `owners` has the subject of each sequence.

        A compact row is split where a value changes.
        """
        terms, columns = self.terms, dict[Term, np.ndarray]()
        if by_time := [term for term in terms if term.covariate not in self.traits]:
            X, values = self._by_time(X, by_time, subjects, owners, clock)
            columns |= dict(zip(by_time, values.T, strict=True))
        owner_of_row = owners[X["sequence"].cat.codes]
        for term in (term for term in terms if term not in by_time):
            columns[term] = self._by_subject(term, subjects)[owner_of_row]
        return X.assign(**{term.column: columns[term] for term in terms})

    def filled(self, covariate: str, table: pd.DataFrame) -> pd.Series:
        """Give the cells that have a value, indexed by their positions in a table."""
        cells = table[covariate].reset_index(drop=True).dropna()
        if not self.coding.rules.allows_missing_covariates:
            return cells
        return cells.drop(missing_words(cells, groups_of(self.terms, covariate)).index)

    def values(self, term: Term, table: pd.DataFrame) -> np.ndarray:
        """Give a term's value in each row of a table: NaN if missing, and infinite if wrong."""
        cells, values = self.filled(term.covariate, table), np.full(len(table), np.nan)
        if term.marks_unknown:
            values[:], values[cells.index] = 1, 0
        elif term.level is None:
            by_column = self.coding.rules.judges_numbers_by_column
            others = table.drop(columns=list(COVARIATES.names), errors="ignore")
            numbers = (read_numbers if by_column else read_numbers_by_table)(cells, others)
            values[cells.index] = numbers.fillna(np.inf)
        else:
            groups = as_groups(cells)
            is_known = groups.isin(groups_of(self.terms, term.covariate))
            values[cells.index] = np.where(is_known, groups == term.level, np.inf)
        return values

    def _by_subject(self, term: Term, subjects: list[Any]) -> np.ndarray:
        """Give a term's value for each of some subjects."""
        table = self.traits
        if not self.coding.rules.judges_numbers_by_column:
            table = table.reindex(subjects)
        rows = pd.Series(np.arange(len(table)), table.index).reindex(subjects).to_numpy(int)
        values = self.values(term, table)[rows]
        if np.isinf(values).any():
            raise _wrong_cell(term, table[term.covariate].iloc[rows], np.isinf(values).argmax())
        if np.isnan(values).any() and term.column not in self.coding.stand_ins:
            text = (
                "Subject {who} has no {name} in {subjects=}. Fill it in, or take that subject "
                "out of the table."
            )
            who, name = quote(subjects[np.isnan(values).argmax()]), quote(term.covariate)
            raise InputError("missing_covariate", text, who=who, name=name)
        return np.nan_to_num(values, nan=self.coding.stand_ins.get(term.column, 0))

    def _by_time(
        self,
        X: pd.DataFrame,
        terms: list[Term],
        subjects: list[Any],
        owners: np.ndarray,
        clock: Clock,
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Give the rows of X, split if need be, and their values, of shape (n_rows, n_terms)."""
        schedule, values = self.in_order(terms, subjects)
        sources = np.indices(values.shape)[0]
        if self.coding.rules.allows_missing_covariates:  # the last value holds over a gap
            sources = np.column_stack([schedule.sources(~np.isnan(each)) for each in values.T])
            values = np.take_along_axis(values, sources, axis=0)
        X, rows = schedule.rows_for(X, owners[X["sequence"].cat.codes], values, clock)
        for step, k in np.argwhere(~np.isfinite(found := values[rows]))[:1]:
            if np.isinf(found[step, k]):
                cells = schedule.table[terms[k].covariate]
                raise _wrong_cell(terms[k], cells, sources[rows[step], k])
            text = "The {name} is missing in {row}, which is in force during the log. Fill it in"
            text += (
                ", or add an earlier value." if self.coding.rules.allows_missing_covariates else "."
            )
            name, row = quote(terms[k].covariate), schedule.lines([rows[step]])
            raise InputError("missing_covariate", text, name=name, row=row)
        return X, found

    def in_order(self, terms: list[Term], subjects: list[Any]) -> tuple[Schedule, np.ndarray]:
        """Give some subjects' rows of the table in time, and their `values`: (n_rows, n_terms)."""
        schedule = Schedule.of(self.in_time, subjects)
        values = np.column_stack([self.values(term, self.in_time) for term in terms])
        return schedule, values[self.in_time.index.get_indexer(schedule.table.index)]


def _wrong_cell(term: Term, cells: pd.Series, position: Any) -> InputError:
    cell = cells.iloc[position]
    if term.level is not None:
        return new_group(term.covariate, as_groups(cells.iloc[[position]]).iloc[0])
    text = (
        "The column {name} holds numbers, but also {cell}. Write that as a plain number, or leave "
        "it empty if it is not known. If the column holds groups, name one of them in "
        "{effects=}, as in {example}."
    )
    name, example = quote(term.covariate), f"{term.covariate}={as_groups(cells).iloc[0]}"
    return InputError("bad_covariate", text, name=name, cell=quote(cell), example=example)
