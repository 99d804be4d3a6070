"""Which columns of X stand for the covariates that were asked for: numbers, or sets of groups."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from adhmm_sklearn.estimator.data import NAMES
from adhmm_sklearn.io.columns import Header
from adhmm_sklearn.io.labels import folded, label_text
from adhmm_sklearn.io.numbers import holds_numbers
from adhmm_sklearn.io.side_table import resembles
from adhmm_sklearn.messages.text import InputError, invalid_option, quote, some

# More groups than this are likely to be names, dates or numbers that were not read as such.
MAX_GROUPS = 20
# What R, databases, spreadsheets and people write for a value that is not known.
_MISSING = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N", "?", "."}
_MISSING |= {"unknown", "Unknown", "UNKNOWN"}
# These are also usual names of groups, as for a dose or the result of a test.
_NO_NUMBER = {"None", "-"}


class Term(NamedTuple):
    """A column of X: a covariate that is a number, or whether it is in the group `level`."""

    covariate: str
    level: str | None = None
    reference: str | None = None  # the group that has no column

    @property
    def marks_unknown(self) -> bool:
        """Whether it is 1 for the subjects that have no value. Its level is then empty."""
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


def groups_of(terms: Sequence[Term], covariate: str) -> list[str]:
    """List a covariate's groups, with the reference first. A number has none."""
    own = [term for term in terms if term.covariate == covariate and term.level]
    return [str(own[0].reference), *(str(term.level) for term in own)] if own else []


def as_groups(cells: pd.Series) -> pd.Series:
    """Write the filled cells of a column as the names of groups."""
    return cells.dropna().astype(object).map(lambda cell: label_text(cell).strip()).astype(object)


def missing_words(cells: pd.Series, groups: Collection[str]) -> pd.Series:
    """Pick the cells that say that a value is not known, but for those that are known `groups`."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells[:0]
    text = as_groups(cells)
    return text[text.isin(_MISSING - set(groups) if groups else _MISSING | _NO_NUMBER)]


def column_named(name: str, columns: Sequence[pd.Series]) -> pd.Series:
    """Find a column of either table, exactly or else whatever its case and spacing."""
    if len(found := _matching(name, columns)) == 1:
        return found[0]
    text = (
        "There is no column {name} in {covariates=} or {subjects=}, which have {names}. Correct "
        "{effects=}, or pass the table that has it."
    )
    if found:
        text = (
            "Both {covariates=} and {subjects=} have a column {name}, or one has two. Rename one."
        )
    names = some([cells.name for cells in columns], 20) or "no further columns"
    raise InputError("unknown_effect", text, name=quote(name), names=names)


def asked_for(
    effects: Sequence[str], columns: Sequence[pd.Series]
) -> Iterator[tuple[pd.Series, str | None]]:
    """Yield each effect's column and group of reference.

    The command splits its list at every comma, so a name or a group may come in several pieces.
    """
    while effects:
        for n in range(len(effects), 0, -1):
            text = ",".join(effects[:n])
            name, _, group = (text, "", "") if _matching(text, columns) else text.partition("=")
            if n > 1 and not _matching(name, columns):
                continue
            cells = column_named(name, columns)
            groups = sorted(set(as_groups(cells))) if group else []
            named = [groups[i] for i in _header(groups).find(_tight(group))]
            if n == 1 or named or not group:
                yield cells, named[0] if named else group or None
                effects = effects[n:]
                break


def terms_for(cells: pd.Series, reference: str | None, is_category: bool) -> list[Term]:
    """Make one term of a column of numbers, and else one for each group but the reference."""
    name, filled = str(cells.name), cells.dropna()
    numbers = filled.drop(missing_words(filled, ()).index)
    # Two codes give the same fit either way.
    is_coded = is_category and numbers.nunique() > 2
    if reference is None and not is_coded and holds_numbers(numbers):
        return [Term(name)]
    words = missing_words(filled, [reference or ""])
    groups = sorted(set(as_groups(filled.drop(words.index))))
    fields = {"name": quote(name), "groups": some(groups) or "none"}
    if not 2 <= len(groups) <= MAX_GROUPS:
        text = (
            "The column {name} is read as groups, of which it needs from 2 to {most}, but has "
            "{groups}. Take it out of {effects=}, or correct it."
        )
        if len(words) and len(groups) < 2:
            text += " If {word} is a group, and not a missing value, write {example} there."
            fields |= {"word": quote(words.iloc[0]), "example": quote(f"{name}={words.iloc[0]}")}
        raise InputError("groups", text, most=MAX_GROUPS, **fields)
    if len({folded(group).rstrip(".") for group in groups}) < len(groups):
        text = "The column {name} has one group in two spellings, among {groups}. Make them agree."
        raise InputError("two_spellings", text, **fields)
    if reference not in (None, *groups):
        text = "The column {name} has no group {group}, only {groups}. Correct {effects=}."
        raise InputError("groups", text, group=quote(reference), **fields)
    reference = groups[0] if reference is None else reference
    return [Term(name, group, reference) for group in groups if group != reference]


def is_end(cells: pd.Series) -> bool:
    """Tell whether a column of the table in time seems to say when its rows end."""
    return resembles(cells.name, "end") and not holds_numbers(as_groups(cells.head(100)))


def default_terms(columns: list[pd.Series], categories: Collection[str]) -> list[Term]:
    """Make terms of all columns but ends and remarks, which are text that is rare or ever new."""
    terms, errors = list[Term](), []
    for cells in (cells for cells in columns if not is_end(cells)):
        try:
            own = terms_for(cells, None, cells.name in categories)
        except InputError as error:
            if error.message.kind != "groups":
                raise
            errors.append(error)
            continue
        is_rare = 2 * cells.count() <= len(cells) and len(columns) > 1
        terms += [] if not cells.count() or (own[0].level and is_rare) else own
    if errors and not terms:
        raise errors[0]
    return terms


def new_group(covariate: str, group: Any) -> InputError:
    """Make the error for a group that has no effect, since the fit never saw it."""
    text = "The fit knew no {name} {group}. Correct it, or fit again."
    return InputError("new_group", text, name=quote(covariate), group=quote(group))


def _matching(name: str, columns: Sequence[pd.Series]) -> list[pd.Series]:
    return [columns[i] for i in _header([cells.name for cells in columns]).find(_tight(name))]


def _header(names: Sequence[Any]) -> Header:
    return Header([_tight(str(name)) for name in names])


def _tight(name: str) -> str:
    return re.sub(" *, *", ",", name)
