"""The estimator `ActivityDrivenHMM`, the results of its methods, and its warning."""

from adhmm_sklearn.estimator.fitting import SinkWarning
from adhmm_sklearn.estimator.hmm import ActivityDrivenHMM
from adhmm_sklearn.estimator.results import FitCheck, Forecast, StandardErrors

__all__ = ["ActivityDrivenHMM", "FitCheck", "Forecast", "SinkWarning", "StandardErrors"]
