"""What flows and occupancy leave out, in figures and in words."""

from typing import NamedTuple

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message, Option, count
from adhmm_sklearn.summaries.request import Request

_UNITS = {"flows": "moves", "occupancy": "subjects' steps"}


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
