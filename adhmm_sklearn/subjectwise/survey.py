"""What a first look at the records shows, before any fit. Surveys of partitions add up."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from adhmm_sklearn.events.place_table import PlaceTable
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message, count, some
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise.hiding import Sample
from adhmm_sklearn.subjectwise.network import Network
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.record import Record

# A subject with no more sightings than this gives little to go on.
_FEW_SIGHTINGS = 3
# A silence looks like absence if it lasts this many days, and should have held this many sightings
# at the rate of the rest of the record.
_DAYS, _MISSED = 3, 50


@dataclass(frozen=True, eq=False)
class Survey(Additive):
    """The counts that subjects share, a sample for the check, and who needs a note."""

    seeds: list[int]  # one for each subject
    n_visitors: Counter[Any]  # the subjects seen at each place
    network: Network
    sample: Sample
    thin: list[Any]
    absent: list[Any]

    @classmethod
    def of(
        cls, records: dict[Any, Record], steps_per_day: int, counted: Container[int] = ()
    ) -> "Survey":
        """Survey some subjects. Those whose seeds are `counted` are in a network already."""
        new = (record for subject, record in records.items() if seed_of(subject) not in counted)
        return cls(
            list(map(seed_of, records)),
            Counter(place for record in records.values() for place in record.places),
            Network.of(new),
            Sample.of(records),
            [s for s, record in records.items() if len(record.seen.rows) <= _FEW_SIGHTINGS],
            [s for s, record in records.items() if _looks_absent(record, steps_per_day)],
        )

    def warn(self, away: bool, table: PlaceTable) -> None:
        """Tell what the answers will rest on too little, or get wrong for want of an option."""
        if self.thin:
            text = "There is little to go on for {n} with at most {few} sightings ({who})."
            _warn("few_sightings", text, self.thin, few=_FEW_SIGHTINGS)
        if self.absent and not away:
            text = (
                "The silences of {n} ({who}) are far longer than their rate of sightings explains, "
                "and are filled in with known places. If subjects can be out of range of every "
                "place, pass {away=True}."
            )
            _warn("long_silence", text, self.absent)
        listed = table.positions.keys() | table.deployments.keys()
        if listed and listed.isdisjoint(self.n_visitors):
            text = (
                "No place of the log is in {places=}, so that table has no effect. It has "
                "{listed}, and the log has {seen}. Use the same labels, of the same type."
            )
            names = (some(sorted(each, key=str), 3) for each in (listed, self.n_visitors))
            fields = dict(zip(("listed", "seen"), names, strict=True))
            warn_user(Message("unlisted_places", text, **fields), SubjectWarning)


def _warn(kind: str, text: str, subjects: list[Any], **fields: Any) -> None:
    n, who = count(len(subjects), "subject"), some(sorted(subjects, key=str))
    warn_user(Message(kind, text, n=n, who=who, **fields), SubjectWarning)


def _looks_absent(record: Record, steps_per_day: int) -> bool:
    seen = record.seen.rows
    if len(seen) < 3:
        return False
    # Only steps in which we listened count as silence.
    silent = np.cumsum(
        (record.symbols == SILENCE) * (1 if record.durations is None else record.durations)
    )
    silences = np.diff(silent[seen]) * record.seen.joined
    longest, total = silences.max(), silences.sum() + len(seen)
    missed = longest * (len(seen) - 2) / (total - longest)
    return bool(longest >= _DAYS * steps_per_day and missed >= _MISSED)
