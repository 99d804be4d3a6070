"""Refuse a job that is too large, from its compact rows and before anything is fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from adhmm_sklearn.estimator.data import MAX_SPAN
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.messages.text import InputError, Option, quote
from adhmm_sklearn.report.facts import MAX_DETAILED
from adhmm_sklearn.subjectwise.constants import MAX_PASSED
from adhmm_sklearn.subjectwise.models import EVERYONE, Models
from adhmm_sklearn.subjectwise.records import Cohort
from adhmm_sklearn.subjectwise.settings import Settings
from adhmm_sklearn.summaries.keys import TIME_KEYS, traits_in
from adhmm_sklearn.summaries.request import Request

MAX_STEPS = 10**9
MAX_ROWS = 10**9  # of the probabilities, and of the residency
MAX_PLACES = 2_000
MAX_CELLS = 2**29
MAX_SUBJECT_STEPS = MAX_SPAN // 5

# For the forward probabilities between checkpoints, and later for the pictures.
_WORKING_BYTES = 2**28
_SHORTER, _FEWER = "a longer {step=} or a shorter {max_gap=}", "a lower {max_places=}"
_COARSER = "fewer keys in {residency_by=} and {by=}, no --probabilities, or " + _FEWER


class Asked(NamedTuple):
    """The options of the tables, and which of the optional ones are written."""

    request: Request
    occupancy: bool
    probabilities: bool


class Sizes(NamedTuple):
    """The size of a job. Each array has a number for each subject."""

    subjects: list[Any]
    steps: np.ndarray
    places: np.ndarray  # of its model, without "other"
    away: bool

    @property
    def states(self) -> np.ndarray:
        """The states of each subject's model."""
        return (self.places + 1.0) * (1 + self.away)


@contextmanager
def blaming_grid(grid: str | None) -> Iterator[None]:
    """Let a refusal of too many places name the grid that made them."""
    try:
        yield
    except InputError as error:
        message = error.message
        is_of_places = "max_places" in message.options or "places" in message.template
        if grid is None or message.kind != "too_large" or not is_of_places:
            raise
        text = "{grid} makes too many places, so try larger cells first. {inner}"
        raise InputError("too_large", text, grid=Option("grid", grid), inner=message) from None


@contextmanager
def blaming_dates(cohort: Cohort) -> Iterator[None]:
    """Let a refusal name the stay or the window that makes up most of the longest record."""
    try:
        yield
    except InputError as error:
        who, record = max(cohort.records.items(), key=lambda item: item[1].n_steps)
        steps, start = record.n_steps - 1 - int(np.ptp(record.seen.times)), None
        text = (
            "Subject {who} is followed for {days:,} days before its first sighting or after its "
            "last, so check its dates in {subjects=} first. {inner}"
        )
        if record.in_stay is not None and record.in_stay.any():
            firsts = np.flatnonzero(~record.in_stay)
            lengths = np.diff(firsts, append=len(record.in_stay))
            if lengths.max() > steps:
                steps, start = lengths.max(), record.times[firsts[lengths.argmax()]]
                start = pd.Timestamp(cohort.clock.start_of(start))
                text = "The stay of subject {who} from {start} lasts {days:,} days, so check its "
                text += "end first. {inner}"
        if 2 * steps <= record.n_steps:
            raise
        fields = {"who": quote(who), "start": start, "days": steps // cohort.clock.period}
        raise InputError("too_large", text, inner=error.message, **fields) from None


def check_fit(cohort: Cohort, settings: Settings, asked: Asked) -> None:
    """Check the limits, and that the machine has the memory to fit and to locate."""
    n_places, steps = len(cohort.places) - 1, _steps(cohort)
    seen = [len(record.places) for record in cohort.records.values()]
    most = n_places if settings.pooled else min(n_places, settings.binner.max_places)
    places = np.full(len(steps), most) if settings.pooled else np.minimum(seen, most)
    sizes = Sizes([*cohort.records], steps, places, settings.away)
    _check_limits(sizes)

    # Pooling gives a subject states for some places that only the others were seen at.
    may_pool = settings.check if settings.pooling is None else settings.pooling > 0
    sizes = sizes._replace(places=np.minimum(places + MAX_PASSED * may_pool, most))
    period, n_models = settings.template.period or 1, 1 if settings.pooled else len(steps)
    # The bytes for each unit were measured, by benchmarks/memory.py.
    one_fit = 4_000 * period + sizes.states * (550 * period + 400 * sizes.places)
    fitting = _at_once(one_fit, 1 if settings.pooled else settings.n_jobs)
    locating = _locating_bytes(sizes, cohort, asked.occupancy, settings.n_jobs)
    tables = _check_tables(sizes, cohort, asked, settings.n_jobs)
    models = 50 * period * sizes.states[:n_models].sum()
    smaller = "a longer {step=}, --period day"
    if (sizes.places > places).any():
        smaller += ", {pooling=0}"
    by_remedy = {
        f"{smaller} or {_FEWER}": fitting,
        f"{smaller}, or fewer subjects at a time": models,
        f"{_FEWER}, {_SHORTER}": locating,
    }
    _check_memory(models + max(fitting, locating), max(by_remedy, key=by_remedy.__getitem__))
    _check_memory(models + locating + tables, _COARSER)


def check_predict(cohort: Cohort, models: Models, asked: Asked, n_jobs: int | None) -> None:
    """Check the limits, and that the machine has the memory to locate."""
    subjects, steps = [*cohort.records], _steps(cohort)
    spaces = [models.spaces.get(EVERYONE if models.pooled else subject) for subject in subjects]
    places = np.array([len(space.places) - 1 if space else 0 for space in spaces])
    sizes = Sizes(subjects, steps, places, models.away is not None)
    _check_limits(sizes)
    locating = _locating_bytes(sizes, cohort, asked.occupancy, n_jobs)
    _check_memory(locating, f"{_FEWER}, {_SHORTER}")
    _check_memory(locating + _check_tables(sizes, cohort, asked, n_jobs), _COARSER)


def _steps(cohort: Cohort) -> np.ndarray:
    return np.array([record.n_steps for record in cohort.records.values()], float)


def _check_limits(sizes: Sizes) -> None:
    subjects, steps, places, _ = sizes
    if steps.sum() > MAX_STEPS:
        text = "The timeline would have {n:,.0f} rows, and the limit is {limit:,}. Fit with "
        text += _SHORTER + ", or divide the subjects among several files."
        raise InputError("too_large", text, n=steps.sum(), limit=MAX_STEPS)
    for counts, what, limit, remedy in [
        (places, "places", MAX_PLACES, _FEWER),
        (steps, "steps", MAX_SUBJECT_STEPS, _SHORTER),
        (steps * places, "steps times places", MAX_CELLS, f"{_FEWER}, {_SHORTER}"),
    ]:
        if counts.max() > limit:
            text = "The model of subject {who} would cover {n:,.0f} {what}, and the limit is "
            text += "{limit:,}. Fit with " + remedy + "."
            who = quote(subjects[counts.argmax()])
            raise InputError("too_large", text, who=who, n=counts.max(), what=what, limit=limit)


def _check_tables(sizes: Sizes, cohort: Cohort, asked: Asked, n_jobs: int | None) -> float:
    """Refuse a table that may have too many rows, and estimate the further bytes that they take.

    A row is counted for every place that is possible, since the fit is yet to tell which are.
    """
    request, labels, n_bytes = asked.request, sizes.places + 1 + sizes.away, 0.0
    if asked.probabilities:
        seen = np.array([len(record.seen.rows) for record in cohort.records.values()])
        rows = seen + (sizes.steps - seen) * np.minimum(labels, 1 / request.min_probability)
        _check_rows("probabilities", rows.sum(), "Leave out --probabilities")
        n_bytes += _at_once(100 * rows, n_jobs)
    if set(TIME_KEYS) & set(request.residency_by) or traits_in(request.residency_by):
        own, n_rows = _cells(cohort, request.residency_by, sizes, labels, 1)
        _check_rows("residency", n_rows, "Name fewer keys in {residency_by=}")
        # An interval keeps the hours of each path, which has one place at a step.
        drawn = 36 * request.n_paths * np.minimum(own, sizes.steps) * bool(request.interval)
        n_bytes += _at_once(100 * own + drawn, n_jobs)
        if "subject" not in request.residency_by:
            n_bytes += n_rows * (100 + drawn.sum() / own.sum())
    if traits_in(request.by) and "subject" not in request.by:
        n_bytes += 60 * _cells(cohort, request.by, sizes, labels, 2)[1]
    return n_bytes


def _cells(
    cohort: Cohort, by: tuple[str, ...], sizes: Sizes, labels: np.ndarray, n_places: int
) -> tuple[np.ndarray, float]:
    """Count the cells of each subject, and of a whole table whose rows have one place or two."""
    period, times = cohort.clock.period, cohort.X["time"]

    def groups(n_steps: Any) -> Any:
        days = n_steps // period + 2 if "date" in by else 7 if "weekday" in by else 1
        return np.minimum(days * (min(period, 24) if "hour" in by else 1), n_steps)

    gaps = np.array(
        [np.sum(each.gaps.stops - each.gaps.starts) for each in cohort.records.values()]
    )
    own = groups(sizes.steps + gaps * sizes.away) * labels**n_places
    if "subject" in by:
        return own, own.sum()
    n_groups = len(cohort.traits[traits_in(by)].drop_duplicates())
    every = groups(float(times.max() - times.min() + 1)) * (len(cohort.places) + 1.0) ** n_places
    return own, min(own.sum(), n_groups * every)


def _check_rows(name: str, n_rows: float, remedy: str) -> None:
    if n_rows > MAX_ROWS:
        text = "The {name} could have {n:,.0f} rows, and the limit is {limit:,}. "
        text += f"{remedy}, divide the subjects among several files, or fit with {_FEWER}."
        raise InputError("too_large", text, name=name, n=n_rows, limit=MAX_ROWS)


def _locating_bytes(sizes: Sizes, cohort: Cohort, occupancy: bool, n_jobs: int | None) -> float:
    """Estimate the memory for the largest subjects' tables, and for what is kept of the others."""
    steps, places = sizes.steps, sizes.places
    largest = _at_once(steps * (160 + 20 * sizes.states) + 1_000.0 * places**2, n_jobs)
    kept = 20 * np.sort(steps)[-MAX_DETAILED:].sum()
    if occupancy:
        times = cohort.X["time"]
        every_cell = float(times.max() - times.min() + 1) * (len(cohort.places) + 1)
        kept += 150 * min(steps @ (places + 2), every_cell)
    return float(largest + kept)


def _at_once(n_bytes: np.ndarray, n_jobs: int | None) -> float:
    """Add up the largest subjects' needs, one for each job."""
    return float(np.sort(n_bytes)[-effective_n_jobs(n_jobs or 1) :].sum())


def _check_memory(n_bytes: float, remedy: str) -> None:
    check_memory(int(n_bytes) + _WORKING_BYTES, f"Fit with {remedy}.", "The run")
