"""`SubjectwiseHMM`, which fits a model to each subject of a log, and its warning."""

from adhmm_sklearn.subjectwise.hmm import SubjectwiseHMM
from adhmm_sklearn.subjectwise.legacy import locating_model
from adhmm_sklearn.subjectwise.parallel import SubjectWarning

__all__ = ["SubjectWarning", "SubjectwiseHMM", "locating_model"]
