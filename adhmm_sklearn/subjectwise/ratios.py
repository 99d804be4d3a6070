"""A cohort's estimated effects: their table, their stored form, and their use in a model."""

from collections.abc import Iterable
from itertools import compress, product
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.settings import CHANNELS
from adhmm_sklearn.events.terms import Term, groups_of, new_group
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, count, quote, some
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.records import Record
from adhmm_sklearn.subjectwise.regressors import sides

EFFECT_COLUMNS = ["covariate", "level", "on", "ratio", "low", "high"]
EFFECT_COLUMNS += ["reference", "subjects", "reference_subjects", "reason"]
# Why an effect has no interval, by the word under which that is stored.
_REASONS = {
    "": "",
    "subjects": "there are too few subjects to compare",
    "time": "there are too few stretches of time to compare",
    "events": "there are too few {events} to compare",
    "convergence": "the estimate did not converge",
}


class Effects(NamedTuple):
    """The log ratios of some terms. Arrays of shape (2, K) are on moving, and on being seen."""

    terms: tuple[Term, ...]
    coef: np.ndarray  # (2, K)
    margins: np.ndarray  # (2, K) half the width of the 95% interval, or NaN if there is none
    counted: np.ndarray  # (K,) what counting the changes of place would give
    varies: np.ndarray  # (K,) whether a term varies in time, and not only between subjects
    ranges: np.ndarray  # (2, K) the least and the most value in the fit
    # Version 0.3.0 stored neither of these.
    sizes: np.ndarray | None = None  # (2, K) the subjects that have the term, and the reference
    reasons: np.ndarray | None = None  # (2, K) keys of _REASONS

    def shown(self) -> "Effects":
        """Leave out the marks of unknown values, which only keep subjects out of an effect."""
        is_shown = [not term.marks_unknown for term in self.terms]
        arrays: Any = (None if each is None else each[..., is_shown] for each in self[1:])
        return Effects(tuple(compress(self.terms, is_shown)), *arrays)

    def reason(self, channel: int, k: int) -> str:
        """Say why the effect of a term on a channel has no interval, or give an empty text."""
        if self.reasons is None:
            return "there is too little data" if np.isnan(self.margins[channel, k]) else ""
        events = ("changes of place", "sightings")[channel]
        return _REASONS[self.reasons[channel, k]].format(events=events)

    def table(self) -> pd.DataFrame:
        """Lay them out as `SubjectwiseHMM.effects_`, with the columns of their own release."""
        own = self.shown()
        with np.errstate(over="ignore"):  # a unit may be far more than the covariate ever varies
            ratios = np.exp([own.coef, own.coef - own.margins, own.coef + own.margins])
        rows = []
        for (k, term), (c, on) in product(enumerate(own.terms), enumerate(("moving", "seen"))):
            rows.append([term.covariate, term.level or "", on, *ratios[:, c, k]])
            if own.sizes is not None:
                sizes = own.sizes[0, k], own.sizes[1, k] if term.level else np.nan
                rows[-1] += [term.reference or "", *sizes, own.reason(c, k)]
        return pd.DataFrame(rows, columns=EFFECT_COLUMNS[: len(rows[0])])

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
        """Say which effects rest on too little and why, and if another reference would help."""
        own, by_reason = self.shown(), dict[str, dict[str, None]]()
        for c, k in np.argwhere(np.isnan(own.margins)):
            by_reason.setdefault(own.reason(c, k), {})[own.terms[k].column] = None
        for reason, names in by_reason.items():
            text = "An effect of {names} has no interval, since {reason}. Do not rely on its ratio."
            message = Message("no_interval", text, names=some(list(names)), reason=reason)
            warn_user(message, SubjectWarning)
        sizes = [] if own.sizes is None else own.sizes.T.tolist()
        # Of a covariate's groups, the largest is the last to be entered.
        by_size = sorted(zip(sizes, own.terms, strict=False), key=lambda each: each[0])
        for (most, n), term in {each[1].covariate: each for each in by_size}.values():
            n_others = sum(other.covariate == term.covariate for other in own.terms) - 1
            if n_others and n < constants.FEWEST_CLUSTERS <= most:
                text = (
                    "Each group of {name} is compared with {reference}, which has only {n}. To "
                    "compare them with the largest, write {example} in {effects=}."
                )
                fields = {"name": quote(term.covariate), "reference": quote(term.reference)}
                fields |= {"n": count(n, "subject"), "example": quote(term.column)}
                warn_user(Message("small_reference", text, **fields), SubjectWarning)

    def warn_if_beyond(self, records: Iterable[Record], pooled: bool = False) -> None:
        """Say which covariates leave the range of the fit, and refuse a group that it never saw.

        Only those count that the models use, as in `arguments`.
        """
        used = list(compress(self.terms, self.varies | pooled))
        ranges, names = dict(compress(zip(self.terms, self.ranges.T, strict=True), self.varies)), {}
        known = {t.covariate: groups_of(self.terms, t.covariate) for t in used if t.level}
        new: dict[tuple[str, str | None], bool] = {}
        for record in (each for each in records if each.covariates is not None and used):
            values = cast(np.ndarray, record.covariates)
            has = np.transpose(sides(record.terms, values, 0).any(axis=1))
            for term, x, is_in in zip(record.terms, values.T, has, strict=True):
                if term in ranges and (x.min() < ranges[term][0] or x.max() > ranges[term][1]):
                    names[term.column] = True
                if term.level and term.covariate in known:
                    groups = compress((term.level, term.reference), is_in)
                    new |= {
                        (term.covariate, g): True for g in groups if g not in known[term.covariate]
                    }
        for covariate, group in new:
            if self.sizes is not None:
                raise new_group(covariate, group)
            text = (
                "The fit knew no {name} {group}. The earlier release that made it takes that for "
                "the group of reference. Fit again to tell them apart."
            )
            message = Message("new_group", text, name=quote(covariate), group=quote(group))
            warn_user(message, SubjectWarning)
        if names:
            text = "{names} has values beyond those of the fit, so its effect is extrapolated."
            warn_user(Message("new_covariates", text, names=some(list(names))), SubjectWarning)

    def describe(self) -> dict[str, Any]:
        """Write them as plain data."""
        data = {name: value for name, value in self._asdict().items() if value is not None}
        data |= {name: data[name].tolist() for name in ("sizes", "reasons") if name in data}
        return data | {"terms": [list(term) for term in self.terms]}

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
        if all(term.marks_unknown for term in terms):
            raise ValueError("its effects have no terms")
        sizes = reasons = None
        if "sizes" in data:
            sizes = np.array(data["sizes"], np.int64).reshape(2, len(terms))
            reasons = np.array(data["reasons"], str).reshape(2, len(terms))
            if not _REASONS.keys() >= set(reasons.flat):
                raise ValueError("its effects lack an interval for an unknown reason")
        return cls(terms, coef, margins, counted, varies > 0, ranges, sizes, reasons)
