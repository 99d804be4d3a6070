"""Point those who come from hmmlearn to what takes the place of its arguments."""

from collections.abc import Callable, Collection
from functools import wraps
from typing import ParamSpec

_P = ParamSpec("_P")

_PRIORS = "Set prior_strength, the number of imaginary steps that each state gets."
_EQUIVALENTS = {
    "init_params": (
        "To choose the start, pass startprob_init, transition_rates_init or emission_rates_init, "
        "or set the attributes and pass warm_start=True."
    ),
    "n_features": "Set n_symbols, which is one less: it leaves out the symbol 0, which is silence.",
    "implementation": "Leave it out: the model scales, and turns to logarithms where it has to.",
    "transmat_prior": f"{_PRIORS} move_prior and leave_prior give finer control over moves.",
    "startprob_prior": _PRIORS,
    "emissionprob_prior": _PRIORS,
}


def advice_on(names: Collection[str]) -> str:
    """Say what to do in place of any of hmmlearn's arguments among some names, or give ""."""
    return " ".join(
        f"{name} is an argument of hmmlearn that ActivityDrivenHMM does not have. {equivalent}"
        for name, equivalent in _EQUIVALENTS.items()
        if name in names
    )


def advising(constructor: Callable[_P, None]) -> Callable[_P, None]:
    """Add advice to a constructor's error, and keep its signature, which `clone` reads."""

    @wraps(constructor)
    def construct(*args: _P.args, **kwargs: _P.kwargs) -> None:
        if advice := advice_on(kwargs):
            raise TypeError(advice)
        constructor(*args, **kwargs)

    return construct
