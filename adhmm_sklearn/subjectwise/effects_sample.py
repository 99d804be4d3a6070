"""The subjects from which effects are estimated, if the log has more than that needs."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from adhmm_sklearn.events.terms import MAX_GROUPS
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.records import Record
from adhmm_sklearn.subjectwise.regressors import sides


@dataclass(frozen=True, eq=False)
class EffectsSample:
    """The first subjects in the order of their seeds, and the first few of every group.

    Samples of parts add up to the whole's.
    """

    records: dict[Any, Record] = field(default_factory=dict)

    @classmethod
    def of(cls, records: dict[Any, Record]) -> "EffectsSample":
        """Draw from those that were seen twice. A group with none keeps one, and so its rows."""
        subjects = sorted((s for s, record in records.items() if record.terms), key=seed_of)
        if not subjects:
            return cls()
        ordered = [records[subject] for subject in subjects]
        is_useful = np.array([record.seen.joined.any() for record in ordered])
        sizes = np.array([(1, record.n_steps) for record in ordered])
        limits = np.array([constants.SAMPLE_SUBJECTS, constants.EFFECTS_STEPS])

        def first(is_member: np.ndarray, share: float) -> np.ndarray:
            own = np.flatnonzero(is_member & is_useful)
            own = own[(np.cumsum(sizes[own], axis=0) - sizes[own] < share * limits).all(axis=1)]
            return own if len(own) else np.flatnonzero(is_member)[:1]

        # A number that is mostly 0 makes two groups as well.
        marks = (sides(r.terms, cast(np.ndarray, r.covariates), 0).any(axis=1) for r in ordered)
        chosen = [first(each, 1 / MAX_GROUPS) for each in np.array([m.ravel() for m in marks]).T]
        chosen.append(first(is_useful, 1))
        return cls({subjects[i]: ordered[i] for i in np.unique(np.concatenate(chosen))})

    def __add__(self, other: "EffectsSample") -> "EffectsSample":
        return EffectsSample.of(self.records | other.records)
