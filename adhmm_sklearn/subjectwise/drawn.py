"""The paths of a model's last interval, kept so that its other tables need not refit.

They are filed under a digest of all that they were drawn from, so keeping them changes no result.
They are no attribute of the model, and so are never pickled, cloned or saved.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pickle import PicklingError
from typing import Any
from weakref import WeakKeyDictionary

import joblib

from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.records import Cohort
from adhmm_sklearn.summaries.posterior import Paths
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import Summary

# Subjects beyond this are refitted for each table.
_MAX_BYTES = 2**28

_kept: "WeakKeyDictionary[Any, DrawnPaths]" = WeakKeyDictionary()


@dataclass
class DrawnPaths:
    """The paths of some subjects."""

    digest: str | None = None
    by_subject: dict[Any, Paths] = field(default_factory=dict)
    n_bytes: int = 0

    @classmethod
    def of(cls, owner: Any, models: Models, cohort: Cohort, request: Request) -> "DrawnPaths":
        """Give those that `owner` last drew if nothing has changed, and else start anew."""
        if not request.interval:
            return cls()
        try:
            digest = joblib.hash((models, cohort.X, cohort.places, request.seed, request.n_paths))
        except (PicklingError, TypeError):  # as for a subclass that is defined in a function
            return cls()
        if owner not in _kept or _kept[owner].digest != digest:
            _kept[owner] = cls(digest)
        return _kept[owner]

    def keeping(self, found: Iterable[tuple[Any, Summary]]) -> Iterator[Summary]:
        """Pass on some subjects' summaries, and keep their paths while there is room."""
        for subject, summary in found:
            size = sum(part.nbytes for path in summary.paths for part in path)
            if size and subject not in self.by_subject and self.n_bytes + size <= _MAX_BYTES:
                self.by_subject[subject] = summary.paths
                self.n_bytes += size
            yield summary
