"""Read a model's parameters from its attributes, whether they were fitted or set by hand."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from hmmlearn.base import BaseHMM
from sklearn.exceptions import NotFittedError

from adhmm_sklearn.estimator import settings
from adhmm_sklearn.estimator.check_arrays import (
    as_channel,
    as_curve,
    as_matrix,
    as_startprob,
    check_shape,
)
from adhmm_sklearn.estimator.explain import past_the_curves
from adhmm_sklearn.estimator.settings import CHANNELS, check_count, check_size
from adhmm_sklearn.model.parameters import Parameters, Pattern

_SET_BY_HAND = ("startprob_", "transition_rates_", "emission_rates_")


class ParametrisedHMM(BaseHMM):
    """The part of `ActivityDrivenHMM` that needs no X."""

    def transmat_at(self, t: int) -> np.ndarray:
        """Give the probabilities of going from time t to t + 1, of shape (N, N)."""
        return self._matrix("transition", check_count("t", t, None))

    def emissionprob_at(self, t: int) -> np.ndarray:
        """Give the probabilities of silence and each symbol at time t, of shape (N, M + 1)."""
        return self._matrix("emission", check_count("t", t, None))

    @property
    def transmat_(self) -> np.ndarray:
        """The mean of `transmat_at` over the curve. Read-only: set `transition_rates_`."""
        return self._matrix("transition", None)

    @transmat_.setter
    def transmat_(self, _: Any) -> None:
        raise AttributeError("transmat_ is read-only. Set transition_rates_, with a zero diagonal.")

    @property
    def emissionprob_(self) -> np.ndarray:
        """The mean of `emissionprob_at` over the curve. Read-only: set `emission_rates_`."""
        return self._matrix("emission", None)

    @emissionprob_.setter
    def emissionprob_(self, _: Any) -> None:
        raise AttributeError("emissionprob_ is read-only. Set emission_rates_, without silence.")

    def __sklearn_is_fitted__(self) -> bool:
        return all(hasattr(self, name) for name in _SET_BY_HAND)

    def _check(self) -> tuple[Parameters, bool]:
        """Gather the fitted or hand-set parameters, and say whether their curves are periodic."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit, or set "
                f"{', '.join(_SET_BY_HAND)} by hand."
            )
        settings.check_settings(self)
        n_states, n_symbols, period = map(self._size, ("n_components", "n_symbols", "period"))
        startprob = as_startprob("startprob_", self.startprob_, n_states)
        n_states = len(startprob)
        curves = settings.read_curves(self._curves(), period, n_states)
        channels = []
        for channel, size, n_outcomes in [
            ("transition", "n_components", n_states),
            ("emission", "n_symbols", n_symbols),
        ]:
            name = f"{channel}_rates_"
            rates = as_matrix(name, getattr(self, name))
            shape = (n_states, n_outcomes or rates.shape[1])
            check_shape(name, rates, shape, f"(n_components, {size})")
            channels.append(as_channel(name, rates, getattr(curves, channel), None))
        return Parameters(startprob, *channels), curves.periodic

    def _size(self, name: str) -> int | None:
        """Give a size as it was fitted, or else as it was asked for."""
        name += "_" if hasattr(self, name + "_") else ""
        return None if getattr(self, name) is None else check_count(name, getattr(self, name))

    def _curves(self) -> dict[str, np.ndarray | None]:
        curves = {}
        for channel in CHANNELS:
            name = f"{channel}_activity"
            if hasattr(self, name + "_"):
                name += "_"
            elif settings.is_learned(self, channel):
                raise NotFittedError(f'{name} is "learn": call fit, or set {name}_ by hand.')
            curves[name] = (
                None if getattr(self, name) is None else as_curve(name, getattr(self, name))
            )
        return curves

    def _matrix(self, name: str, t: int | None) -> np.ndarray:
        """Give a channel's probabilities at a time, or for None their read-only mean."""
        parameters, periodic = self._check()
        channel, build = getattr(parameters, name), getattr(parameters, f"{name}_matrix")
        check_size(math.prod(channel.pattern.shape), f"Work with the sparse {name}_rates_.")
        if t is not None:
            return build(channel.activity[phases_at(t, parameters, periodic)])
        mean = build(channel.activity.mean(axis=0))
        mean.flags.writeable = False
        return mean

    def _within_masks(self, parameters: Parameters) -> Parameters:
        """Widen the patterns, which hold the nonzero rates, to all that the masks allow."""
        heard = parameters.emission.pattern
        # Emission rates that were set by hand need not be one symbol for each state.
        diagonal = heard.shape[0] == heard.shape[1] and (heard.rows == heard.columns).all()
        revealing = self.n_components is None and bool(diagonal)
        allowed = settings.patterns(settings.read_masks(self), *heard.shape, revealing)
        channels = []
        for channel, pattern in zip(parameters[1:], allowed, strict=True):
            rates = channel.pattern.matrix(channel.rates, as_sparse=True)
            either = Pattern.of(rates + pattern.matrix(np.ones(len(pattern.rows)), as_sparse=True))
            channels.append(replace(channel, pattern=either, rates=either.gather(rates)))
        return Parameters(parameters.startprob, *channels)

    def _get_n_fit_scalars_per_param(self) -> dict[str, int]:
        startprob, transition, emission = self._within_masks(self._check()[0])
        ties = max(int(emission.live.sum()) - 1, 0) if self.tie_emission_rates else 0
        return {
            "s": len(startprob) - 1,
            "t": int(transition.pattern.degrees[transition.live].sum()),
            "e": int(emission.pattern.degrees[emission.live].sum()) - ties,
        }

    def _n_free(self) -> float:
        counts = self._get_n_fit_scalars_per_param()
        rates = sum(count for letter, count in counts.items() if letter in self.params)
        return rates + getattr(self, "n_curve_parameters_", 0.0)


def phases_at(times: Any, parameters: Parameters, periodic: bool) -> Any:
    """Find the rows of the curves that some times read."""
    if not periodic and not 0 <= np.min(times) <= np.max(times) < parameters.period:
        time = np.min(times) if np.min(times) < 0 else np.max(times)
        raise ValueError(f"Time {time} is out of range. {past_the_curves(parameters)}")
    return times % parameters.period
