"""One model a subject, with the daily rhythm drawn from them all."""

from adhmm_sklearn.subjectwise.batch import SubjectWarning
from adhmm_sklearn.subjectwise.hmm import SubjectwiseHMM
from adhmm_sklearn.subjectwise.recipe import locating_model

__all__ = ["SubjectWarning", "SubjectwiseHMM", "locating_model"]
