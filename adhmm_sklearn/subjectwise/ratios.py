"""A cohort's estimated effects: their table, their stored form, and their use in a model."""

from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.settings import CHANNELS
from adhmm_sklearn.events.covariates import Term
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, some
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.records import Record

EFFECT_COLUMNS = ["covariate", "level", "on", "ratio", "low", "high"]


class Effects(NamedTuple):
    """The log ratios of some terms. Arrays of shape (2, K) are on moving, and on being seen."""

    terms: tuple[Term, ...]
    coef: np.ndarray  # (2, K)
    margins: np.ndarray  # (2, K) half the width of the 95% interval, or NaN if there is none
    counted: np.ndarray  # (K,) what counting the changes of place would give
    varies: np.ndarray  # (K,) whether a term varies in time, and not only between subjects
    ranges: np.ndarray  # (2, K) the least and the most value in the fit

    def table(self) -> pd.DataFrame:
        """Lay them out as `SubjectwiseHMM.effects_`."""
        with np.errstate(over="ignore"):  # a unit may be far more than the covariate ever varies
            ratios = np.exp([self.coef, self.coef - self.margins, self.coef + self.margins])
        rows = [
            (term.covariate, term.level or "", on, *ratios[:, c, k])
            for k, term in enumerate(self.terms)
            for c, on in enumerate(("moving", "seen"))
        ]
        return pd.DataFrame(rows, columns=EFFECT_COLUMNS)

    def arguments(self, pooled: bool) -> dict[str, Any]:
        """Give the arguments that hold the effects fixed in a model.

        A subject's own rates absorb the effect of its group, so only a pooled model takes that.
        """
        is_used = self.varies | pooled
        names = [term.column for term in compress(self.terms, is_used)]
        arguments: dict[str, Any] = {f"{name}_covariates": names for name in CHANNELS}
        for name, coef in zip(CHANNELS, self.coef if names else (), strict=False):
            arguments[f"{name}_coef"] = coef[is_used]
        return arguments

    def warn_if_no_interval(self) -> None:
        """Say which effects rest on too little."""
        if names := [t.column for t in compress(self.terms, np.isnan(self.margins).any(axis=0))]:
            text = (
                "An effect of {names} has no interval, so do not rely on its ratio. The log has "
                "too few subjects, stretches of time or changes of place to compare."
            )
            warn_user(Message("no_interval", text, names=some(names)), SubjectWarning)

    def warn_if_beyond(self, records: Iterable[Record]) -> None:
        """Say which covariates in time leave the range on which their effect was estimated."""
        ranges, names = dict(compress(zip(self.terms, self.ranges.T, strict=True), self.varies)), {}
        for record in records:
            values = () if record.covariates is None else record.covariates.T
            for term, x in zip(record.terms, values, strict=True):
                if term in ranges and (x.min() < ranges[term][0] or x.max() > ranges[term][1]):
                    names[term.column] = True
        if names:
            text = "{names} has values beyond those of the fit, so its effect is extrapolated."
            warn_user(Message("new_covariates", text, names=some(list(names))), SubjectWarning)

    def describe(self) -> dict[str, Any]:
        """Write them as plain data."""
        return self._asdict() | {"terms": [list(term) for term in self.terms]}

    @classmethod
    def rebuild(cls, data: dict[str, Any] | None) -> "Effects | None":
        """Undo `describe`, trusting nothing."""
        if data is None:
            return None
        terms = tuple(
            Term(str(name), *(g and str(g) for g in groups)) for name, *groups in data["terms"]
        )
        coef, margins, ranges = (
            np.array(data[name], float).reshape(2, len(terms))
            for name in ("coef", "margins", "ranges")
        )
        counted, varies = (
            np.array(data[name], float).reshape(len(terms)) for name in ("counted", "varies")
        )
        if not np.isfinite(coef).all():
            raise ValueError("its effects are not finite")
        return cls(terms, coef, margins, counted, varies > 0, ranges)
