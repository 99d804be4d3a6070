"""What partitions have to say, added up so that the user hears each kind of thing once."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from adhmm_sklearn.events import EventLogWarning, Notice
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Message, some

_N_SHOWN = 5
_ROWS = "{count:,} of the log's rows (first at {cases})"
# A notice of another kind says the same in every partition.
_WORDING = {
    "incomplete": "Skipped " + _ROWS + " with an empty subject, time or place. Pass "
    "{incomplete='raise'} to refuse such a log.",
    "no_end": "The stay has no end in " + _ROWS + ", and counts as one sighting at its start.",
    "early_end": "The stay ends before it starts in " + _ROWS + ", and counts as one sighting.",
    "outside": "Skipped " + _ROWS + " that are outside {windows=} or inside {outages=}.",
    "split": "Split records at long gaps: {count:,} in all, such as those of {cases}. Check "
    "for stray dates, or pass a longer {max_gap=} to count such gaps as silence.",
    "subjects": "{message} ({count:,} of the subjects had such a warning, such as {cases}.)",
}
_FAULTS = {
    "incomplete": "The subject, time or place is empty",
    "no_end": "The stay has no end",
    "early_end": "The stay ends before it starts",
}


class _Tally(NamedTuple):
    n_cases: int
    cases: list[Any]
    message: str


@dataclass
class Notices:
    """For each kind of warning, how many rows or subjects it concerns, and the first few."""

    _by_kind: dict[tuple[type[Warning], str], _Tally] = field(default_factory=dict)

    @classmethod
    def of(
        cls, kind: str, cases: Any, message: str = "", category: type[Warning] = EventLogWarning
    ) -> "Notices":
        """Make one tally about a list of rows or subjects."""
        if kind in _WORDING and not len(cases):
            return cls()
        return cls({(category, kind): _Tally(len(cases), list(cases[:_N_SHOWN]), message)})

    @classmethod
    def of_log(cls, notices: Iterable[Notice]) -> "Notices":
        """Take the notices of reading a log."""
        return sum((cls.of(each.kind, each.rows, each.message) for each in notices), cls())

    @classmethod
    def of_subject(cls, subject: Hashable, caught: dict[type[Warning], str]) -> "Notices":
        """Take the warnings of one subject's model."""
        each = (cls.of("subjects", [subject], text, category) for category, text in caught.items())
        return sum(each, cls())

    def __add__(self, other: "Notices") -> "Notices":
        both = self._by_kind | other._by_kind
        for key in self._by_kind.keys() & other._by_kind.keys():
            first, later = self._by_kind[key], other._by_kind[key]
            cases = sorted(first.cases + later.cases)[:_N_SHOWN]
            both[key] = _Tally(first.n_cases + later.n_cases, cases, first.message)
        return Notices(both)

    def warn(self) -> None:
        """Issue the warnings."""
        for (category, kind), (count, cases, message) in self._by_kind.items():
            fields = {"count": count, "cases": some(cases), "message": message}
            warn_user(Message(kind, _WORDING.get(kind, "{message}"), **fields), category)

    def refuse_incomplete(self) -> None:
        """Raise an error if any row has an empty cell, or an end before its start."""
        for kind, fault in _FAULTS.items():
            if tally := self._by_kind.get((EventLogWarning, kind)):
                text = f"{fault} in {_ROWS}" + ". Correct them, or pass {incomplete='skip'}."
                raise InputError(kind, text, count=tally.n_cases, cases=some(tally.cases))
