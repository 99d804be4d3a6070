"""The estimator: it checks its input once, calls the layers below, and names the results."""

from adhmm_sklearn.estimator.analysis import FitCheck, Forecast, StandardErrors
from adhmm_sklearn.estimator.fitting import SinkWarning
from adhmm_sklearn.estimator.hmm import ActivityDrivenHMM

__all__ = ["ActivityDrivenHMM", "FitCheck", "Forecast", "SinkWarning", "StandardErrors"]
