"""What the modules of this package may read of a model, without importing its class."""

from collections.abc import Sequence
from typing import Any, Protocol

from numpy.typing import ArrayLike


class Arguments(Protocol):
    """The arguments of `ActivityDrivenHMM`, as the user gave them.

    Its fitted attributes may be absent, and are therefore looked up by name.
    """

    n_components: int | None
    n_symbols: int | None
    transition_activity: ArrayLike | str | None
    emission_activity: ArrayLike | str | None
    destination_activity: ArrayLike | str | None
    period: int | None
    transition_mask: Any
    emission_mask: Any
    closures: ArrayLike | None
    transition_covariates: Sequence[str] | None
    emission_covariates: Sequence[str] | None
    transition_coef: ArrayLike | None
    emission_coef: ArrayLike | None
    effects_per_state: str
    init: str
    startprob_init: ArrayLike | None
    transition_rates_init: Any
    emission_rates_init: Any
    n_init: int
    prior_strength: float
    move_prior: Any
    move_prior_strength: ArrayLike | None
    leave_prior: ArrayLike | None
    leave_prior_strength: ArrayLike | None
    tie_emission_rates: bool
    smoothness: float
    destination_smoothness: float
    curves_per_state: str
    shrinkage: float
    weekly: bool
    transition_activity_prior: ArrayLike | None
    emission_activity_prior: ArrayLike | None
    acceleration: str | None
    n_iter: int
    tol: float
    rtol: float
    params: str
    algorithm: str
    warm_start: bool
    n_jobs: int | None
    random_state: Any
    verbose: bool

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the arguments by name, those of a subclass too."""
