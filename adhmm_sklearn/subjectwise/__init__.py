"""`SubjectwiseHMM`, which fits a model to each subject of a log, and its warning."""

from adhmm_sklearn.subjectwise.hmm import SubjectwiseHMM
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.settings import locating_model

__all__ = ["SubjectWarning", "SubjectwiseHMM", "locating_model"]
