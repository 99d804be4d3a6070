"""The options of the tables, checked once, and what those options leave out."""

import math
from numbers import Real
from typing import Any, NamedTuple, Self

from adhmm_sklearn.estimator.settings import check_count, generator
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message, Option, count, invalid_option

GROUPS = ("subject", "date", "hour")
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
        by, min_moves, min_subjects, interval, n_paths, _ = cls(**options)
        groups = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
        if not all(isinstance(group, str) and group in GROUPS for group in groups):
            raise invalid_option("by", "any of 'subject', 'date' and 'hour'", by)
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
            tuple(group for group in GROUPS if group in groups),
            float(min_moves),
            int(min_subjects),
            None if interval is None else float(interval),
            int(n_paths),
            int(generator(random_state).integers(2**63)),
        )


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
    text = f"Expected {flows.total:,.1f} moves"
    if flows.small < 0.005:
        return f"{text}."
    return f"{text}; the flows leave out {flows.small:,.2f} in rows under {request.min_moves:g}."


def warn_of_few(left_out: dict[str, LeftOut], request: Request) -> None:
    """Say how much of each table rests on too few subjects, if the request asks for several."""
    if request.min_subjects > 1:
        parts = [
            f"{count(each.n_few, 'row')} of the {name}, with {each.few / (each.total or 1):.1%} "
            f"of the {_UNITS[name]}"
            for name, each in left_out.items()
        ]
        text = (
            "{option} left out {parts}. That is not anonymity, and the other files are as "
            "private as the log."
        )
        option = Option("min_subjects", request.min_subjects)
        warn_user(Message("few_subjects", text, option=option, parts=", and ".join(parts)))
