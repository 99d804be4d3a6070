"""The options of the tables, checked once, and what those options leave out."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from adhmm_sklearn.estimator.settings import check_count, generator
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message, Option, count, invalid_option
from adhmm_sklearn.summaries.keys import check_keys, check_traits, traits_in

MAX_PATHS = 10_000
_N_REFITS = 16

_UNITS = {"flows": "moves", "occupancy": "subjects' steps"}


class Request(NamedTuple):
    """What `SubjectwiseHMM.flows` and its siblings take. `seed` stands for `random_state`."""

    by: tuple[str, ...] = ("hour",)
    min_moves: float = 0.01
    min_subjects: int = 1
    interval: float | None = None
    n_paths: int = 200
    trips: bool = False
    residency_by: tuple[str, ...] = ("subject",)
    min_probability: float = 0.001
    seed: int = 0

    @property
    def n_refits(self) -> int:
        """The number of bootstrap refits, among which the paths are shared out."""
        return min(self.n_paths, _N_REFITS)

    @classmethod
    def of(cls, random_state: Any = 0, **options: Any) -> Self:
        """Check the options, of which any may be absent."""
        if unknown := options.keys() - (set(cls._fields) - {"seed"}):
            raise TypeError(f"The tables have no option {min(unknown)!r}.")
        by, min_moves, min_subjects, interval, n_paths, trips, stays_by, least, _ = cls(**options)
        groups, stays_by = check_keys("by", by), check_keys("residency_by", stays_by)
        if not isinstance(trips, bool | np.bool_):
            raise invalid_option("trips", "True or False", trips)
        if not (_is_number(least) and 0 <= least <= 1):
            raise invalid_option("min_probability", "a number from 0 to 1", least)
        if not (_is_number(min_moves) and min_moves >= 0):
            raise invalid_option("min_moves", "a number from 0 up", min_moves)
        if not (interval is None or (_is_number(interval) and 0 < interval < 1)):
            raise invalid_option("interval", "between 0 and 1, such as 0.9", interval)
        if check_count("min_subjects", min_subjects) > 1 and "subject" in groups:
            raise InputError(
                "invalid_option",
                "Every row of flows by subject rests on one subject, so {min_subjects=} would "
                "leave them all out. Drop it, or take 'subject' out of {by=}.",
            )
        check_count("n_paths", n_paths, 2, MAX_PATHS)
        if interval is not None and not rank_of_end(interval, n_paths):
            text = "{n:,} paths are too few for {level}. Lower that, or in Python pass {more}."
            more = Option("n_paths", math.ceil(2 / (1 - interval) - 1 - 1e-6))
            level = Option("interval", interval)
            raise InputError("invalid_option", text, n=n_paths, level=level, more=more)
        return cls(
            groups,
            float(min_moves),
            int(min_subjects),
            None if interval is None else float(interval),
            int(n_paths),
            bool(trips),
            stays_by if traits_in(stays_by) else check_keys("residency_by", ["subject", *stays_by]),
            float(least),
            int(generator(random_state).integers(2**63)),
        )

    def check_traits(self, columns: Collection[Any]) -> None:
        """Check the keys against the further columns of the table of subjects."""
        check_traits("by", self.by, columns)
        check_traits("residency_by", self.residency_by, columns)

    def for_table(self, name: str) -> Self:
        """Give the options of a table, with its own keys in `by`.

        The report needs three variants, whatever was asked: a subject's "overall" residency, the
        flows as "trips", and all of a subject's "hourly" trips.
        """
        changes: dict[str, dict[str, Any]] = {
            "residency": {"by": self.residency_by},
            "occupancy": {"by": ()},
            "overall": {"by": ("subject",)},
            "trips": {"trips": True, "interval": None},
            "hourly": {"trips": True, "interval": None, "by": ("subject", "hour")}
            | {"min_moves": 0, "min_subjects": 1},
        }
        return self._replace(**changes.get(name, {}))


def rank_of_end(interval: float, n_paths: int) -> int:
    """Count the drawn values, from either side, up to and including an interval's end."""
    # A new draw falls below the k-th smallest of n with probability k / (n + 1).
    return int((1 - interval) / 2 * (n_paths + 1) + 1e-6)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


class LeftOut(NamedTuple):
    """Of a table's `total`, the amounts in rows that are too `small`, or rest on too `few`."""

    total: float = 0.0
    small: float = 0.0
    few: float = 0.0
    n_few: int = 0  # the rows that rest on too few subjects

    def plus(self, other: "LeftOut") -> "LeftOut":
        """Add the figures of further rows."""
        return LeftOut._make(a + b for a, b in zip(self, other, strict=True))


def describe(flows: LeftOut, request: Request) -> str:
    """Tell the number of moves, and how many are in rows too small to list."""
    text = f"Expected {flows.total:,.1f} {'trips' if request.trips else 'moves'}"
    if flows.small < 0.005:
        return f"{text}."
    return f"{text}; the flows leave out {flows.small:,.2f} in rows under {request.min_moves:g}."


def warn_of_few(left_out: dict[str, LeftOut], request: Request) -> None:
    """Say how much of each table rests on too few subjects, if the request asks for several."""
    if request.min_subjects > 1:
        parts = [
            f"{count(each.n_few, 'row')} of the {name}, with {each.few / (each.total or 1):.1%} "
            f"of the {unit}"
            for name, unit in _UNITS.items()
            if (each := left_out.get(name))
        ]
        text = (
            "{option} left out {parts}. That is not anonymity, and the other files are as "
            "private as the log."
        )
        option = Option("min_subjects", request.min_subjects)
        warn_user(Message("few_subjects", text, option=option, parts=", and ".join(parts)))
