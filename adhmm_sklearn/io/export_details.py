"""What an export's further columns say: whose a row is, and how far its time is off."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels, as_categories, folded
from adhmm_sklearn.io.rows import about_rows
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import EMPTY, TimeParser, as_text, instants
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, quote, some

# The key of `DataFrame.attrs` by which `read_events` passes on what `largest_correction` gives.
CORRECTION = "adhmm_correction"
# The details that tell animals apart, which wait beside the events until all files are read.
OWNERS = ("deployment", "study")

_DEPLOYED_TAG = re.compile(r"(\d+)@\d+")
_AMBIGUOUS = (
    "Skipped {share} with a value in {column}, since each of those hits could be of several tags. "
    "To keep some, list the values that you want in that column, and the empty one, with {where=}."
)
_UNDEPLOYED = (
    "Skipped {share} with no {column}, since the tag was on no animal then. To keep them, pass "
    "{by}."
)


def detail(table: Table, role: str) -> pd.Categorical:
    """Give a further column as text, and as missing wherever a program wrote it as empty."""
    codes, names = Labels.of(table.cells[role][0])
    texts = [None if str(name).strip() in EMPTY else str(name).strip() for name in names]
    if role == "deployment":  # which a program may have saved as a decimal
        texts = [text and folded(text) for text in texts]
    return pd.Categorical(texts).take(codes, allow_fill=True)


def of_known_animals(table: Table) -> Table:
    """Skip the rows that the export itself cannot give to one animal."""
    for role, kind, text in [
        ("ambiguity", "ambiguous", _AMBIGUOUS),
        ("deployment", "undeployed", _UNDEPLOYED),
    ]:
        if role not in table.cells:
            continue
        is_empty = detail(table, role).isna()
        if (skipped := is_empty if role == "deployment" else ~is_empty).any():
            rows, column = table.where(np.flatnonzero(skipped)), quote(table.names(role)[0])
            by = Option("subject", next(iter(table.names("subject")), None))
            told = about_rows(kind, text, rows, len(skipped), column=column, by=by)
            table = table.take(~skipped).noting(told)
    return table


def by_deployment(tags: pd.Series, deployments: pd.Series) -> tuple[pd.Series, list[Notice]]:
    """Give each deployment of a reused tag a subject of its own, such as 70001@501."""
    if not (reused := _with_several(tags, deployments)):
        return tags, []
    rows = tags.isin(reused) & deployments.notna()
    subjects = tags.astype(object)
    subjects[rows] = subjects[rows].map(str) + "@" + deployments[rows].astype(object)
    text = "The tags {tags} were deployed more than once, so each deployment is a subject: {names}."
    names = some(sorted(subjects[rows].unique()))
    return subjects, [notice("reused_tags", text, tags=some(reused), names=names)]


def tag_of(subject: Any, listed: Collection[Any]) -> Any:
    """Undo `by_deployment` for a label that a table lacks, if the table has its tag."""
    found = subject not in listed and _DEPLOYED_TAG.fullmatch(str(subject))
    return found[1] if found and found[1] in listed else subject


def tell_apart(events: pd.DataFrame, columns: dict[str, Any]) -> list[Notice]:
    """Use and drop a whole log's `OWNERS`, given the header's names for those and the subject."""
    notices: list[Notice] = []
    if "deployment" in events:
        subjects, notices = by_deployment(events["subject"], events.pop("deployment"))
        if notices:
            events["subject"] = as_categories(Labels.of(subjects))
            text, by = "{inner} To keep them together, pass {by}.", columns["deployment"][1]
            inner = notices[0].message
            notices = [notice(inner.kind, text, inner=inner, by=Option("subject", by))]
    if "study" in events and (shared := _with_several(events["subject"], events.pop("study"))):
        text = (
            "The subjects {names} are in several studies, and each was taken as one animal. If "
            "the studies merely use the same names, pass {by}."
        )
        by = Option("subject", ",".join(columns["study"]))
        notices.append(notice("several_studies", text, names=some(shared), by=by))
    return notices


def _with_several(labels: pd.Series, values: pd.Series) -> list[Any]:
    counts = values.groupby(labels, observed=True).nunique()
    return counts.index[counts > 1].tolist()


def largest_correction(table: Table, rows: np.ndarray, times: pd.DatetimeIndex) -> dict[str, Any]:
    """Give the most `seconds` by which an export corrects some rows' times, and its `column`."""
    role = next((role for role in ("correction", "corrected") if role in table.cells), None)
    if role is None:
        return {}
    cells, seconds = pd.Series(detail(table, role)[rows]), np.zeros(0)
    if role == "correction":
        numbers = as_text(cells.astype(object)).str.replace(",", ".")
        seconds = pd.to_numeric(numbers, errors="coerce").to_numpy(float)
    else:
        with suppress(InputError):  # a column that is not used must not stop the run
            corrected = TimeParser().parse([cells], table.where)[0]
            seconds = (instants(corrected) - instants(times)) / np.timedelta64(1, "s")
    largest = float(np.abs(seconds[np.isfinite(seconds)]).max(initial=0))
    return {"seconds": largest, "role": role, "column": table.names(role)[0]} if largest else {}


def unused_correction(log: Any, step: int) -> list[Notice]:
    """Point out that a log's export corrects its times by more than a step, in seconds."""
    found = getattr(log, "attrs", {}).get(CORRECTION)
    if not found or found["seconds"] <= step:
        return []
    text = (
        "The column {column} corrects the receivers' clocks by up to {seconds:,.0f} s, which is "
        "more than a step, and was not used. To use it, read the log with "
    )
    if found["role"] == "corrected":
        text += "{by}, which skips the rows that have no such time."
    else:
        text += "{time='Time'}, and with the file's 'Time Offset (h)' as {source_tz=}."
    column, by = quote(found["column"]), Option("time", found["column"])
    return [notice("unused_correction", text, column=column, seconds=found["seconds"], by=by)]
