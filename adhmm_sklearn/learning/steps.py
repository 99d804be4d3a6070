"""How EM goes from one set of parameters to the next. The accelerations are subclasses."""

from adhmm_sklearn.learning.m_step import Objective
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.statistics import Statistics


class PlainSteps:
    """Takes M-steps, which cannot lower the objective.

    An acceleration may offer a *guess* in their place. The next E-step tests it, and if the
    objective has fallen, the loop calls `retreat`. `n_left` counts the E-steps still allowed.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.is_guess = False  # of the parameters that were offered last

    @property
    def tests_convergence(self) -> bool:
        """Whether a small gain by the last step means that the fit has converged."""
        return True

    def advance(self, parameters: Parameters, statistics: Statistics, n_left: int) -> Parameters:
        """Offer the next parameters, given the present ones and their E-step."""
        return self.objective.maximise(parameters, statistics)

    def retreat(self, n_left: int) -> Parameters:
        """Offer more cautious parameters, after a guess has failed."""
        raise NotImplementedError
