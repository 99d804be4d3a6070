"""The estimator: it checks its input once, calls the layers below, and names the results."""

from adhmm_sklearn.estimator.fitting import SinkWarning
from adhmm_sklearn.estimator.hmm import ActivityDrivenHMM
from adhmm_sklearn.estimator.results import FitCheck, Forecast, StandardErrors

__all__ = ["ActivityDrivenHMM", "FitCheck", "Forecast", "SinkWarning", "StandardErrors"]
