"""What to fit to a log: the arguments of `SubjectwiseHMM` or the command, checked."""

from typing import Any, NamedTuple

from sklearn.base import clone

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import check_settings, learns
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.subjectwise.locating import locating_model


class Plan(NamedTuple):
    """The settings of a fit. With `pooled`, one model serves all subjects."""

    binner: EventBinner
    template: ActivityDrivenHMM
    share_curves: bool
    pooled: bool
    n_jobs: int | None
    verbose: bool

    @classmethod
    def of(cls, model: Any, pooled: bool = False) -> "Plan":
        """Check the arguments of a `SubjectwiseHMM`."""
        binner = EventBinner() if model.binner is None else model.binner
        template = _template(model.estimator, Options.of(binner).clock.period)
        return cls(binner, template, model.share_curves, pooled, model.n_jobs, model.verbose)

    def needs_population(self, n_subjects: int) -> bool:
        """Tell whether curves are to be learned from all subjects together."""
        return self.share_curves and learns(self.template) and n_subjects > 1


def _template(estimator: Any, steps_per_day: int) -> ActivityDrivenHMM:
    if estimator is None:
        return locating_model(steps_per_day)
    if not isinstance(estimator, ActivityDrivenHMM):
        raise ValueError(f"estimator must be an ActivityDrivenHMM, but is {estimator!r}.")
    template = clone(estimator)
    for name, value in template.get_params().items():
        sized = name in ("n_components", "n_symbols") or name.endswith(("_mask", "_init"))
        if sized and name != "n_init" and value is not None:
            raise ValueError(
                "Each subject has a state for each of its own places, so the estimator's "
                f"{name} cannot be set. Leave it None, or put EventBinner and the model in a "
                "Pipeline."
            )
    if template.period is None and learns(template):
        template.set_params(period=steps_per_day * (7 if template.weekly else 1))
    check_settings(template)
    if template.weekly and learns(template) and template.period != 7 * steps_per_day:
        raise ValueError(
            f"The estimator is weekly with period={template.period}, but a week has "
            f"{7 * steps_per_day} of the binner's steps. Set that, or period=None."
        )
    return template
