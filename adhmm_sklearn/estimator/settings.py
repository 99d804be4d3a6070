"""Check the arguments and arrays that describe a model, and build the structure that they give."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse
from sklearn.utils import check_random_state

from adhmm_sklearn.estimator.data import NAMES
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.learning.curves import CurvePrior, curve_waves
from adhmm_sklearn.learning.destinations import DestinationPrior, shared_basis
from adhmm_sklearn.learning.priors import RatePrior
from adhmm_sklearn.messages.text import InputError, invalid_option
from adhmm_sklearn.model.covariates import Effects
from adhmm_sklearn.model.parameters import (
    Channel,
    Closures,
    Destinations,
    Parameters,
    Pattern,
    unrolled,
)

if TYPE_CHECKING:
    from adhmm_sklearn.estimator.hmm import ActivityDrivenHMM

CHANNELS = ("transition", "emission")
CURVES = (
    *("transition_activity", "emission_activity", "destination_activity"),
    *("transition_activity_prior", "emission_activity_prior"),
)
MAX_STARTS = 10_000
MAX_RATES = 2**25
MAX_DENSE_CELLS = 2**30
MAX_CURVE_CELLS = 2**26

# The field of `Parameters` for each letter of `params` and of the `*_per_state` arguments.
_LETTERS = {"s": "startprob", "t": "transition", "e": "emission"}
_CHOICES = {
    "init": ("auto", "interpolate", "random"),
    "acceleration": ("squarem", "anderson", None),
    "algorithm": ("viterbi", "map"),
    "tie_emission_rates": (False, True),
    "weekly": (False, True),
    "warm_start": (False, True),
}

_MOVE_PRIOR = ("move_prior", "move_prior_strength", "leave_prior", "leave_prior_strength")
_MAX_STRENGTH = 1e12

# What a sum of probabilities may be off by, as when it was typed with a few digits.
_SLACK = 1e-6
# Larger values count as infinite, since their sums could be.
_LARGEST = 1e200
# Smaller values would overflow as divisors, and stand for zero anyway.
_SMALLEST_ACTIVITY = 1e-100
_SMALLEST_RATE = 1e-250
# A destination curve lies between this and its inverse, so that its ratios cannot overflow.
_SMALLEST_APPEAL = 1e-50


class ChannelSpec(NamedTuple):
    """What the constructor's arguments say of one channel. The arrays are as the user gave them."""

    name: str
    n_outcomes: str  # the argument that counts the columns of its rates
    activity: Any
    activity_prior: Any
    mask: Any
    rates_init: Any
    per_state: bool  # whether a learned curve differs by state
    tied: bool
    covariates: tuple[str, ...] | None
    coef: Any
    coef_per_state: bool  # whether learned coefficients differ by state

    @property
    def learns_coef(self) -> bool:
        """Whether it has coefficients to learn."""
        return bool(self.covariates) and self.coef is None

    @property
    def learned(self) -> bool:
        """Whether its curve is to be learned."""
        return _asks_to_learn(f"{self.name}_activity", self.activity)


def _asks_to_learn(name: str, value: Any) -> bool:
    if isinstance(value, str) and value != "learn":
        raise ValueError(f'{name} must be None, an array or "learn", but is {value!r}.')
    return isinstance(value, str)


def channel_specs(model: "ActivityDrivenHMM") -> dict[str, ChannelSpec]:
    """Sort the arguments of a model by channel."""
    per_state = _read_letters("curves_per_state", model.curves_per_state, "te")
    own_effects = _read_letters("effects_per_state", model.effects_per_state, "te")
    transition = ChannelSpec(
        "transition",
        "n_components",
        model.transition_activity,
        model.transition_activity_prior,
        model.transition_mask,
        model.transition_rates_init,
        per_state="transition" in per_state,
        tied=False,
        covariates=as_names("transition_covariates", model.transition_covariates),
        coef=model.transition_coef,
        coef_per_state="transition" in own_effects,
    )
    emission = ChannelSpec(
        "emission",
        "n_symbols",
        model.emission_activity,
        model.emission_activity_prior,
        model.emission_mask,
        model.emission_rates_init,
        per_state="emission" in per_state,
        tied=bool(model.tie_emission_rates),
        covariates=as_names("emission_covariates", model.emission_covariates),
        coef=model.emission_coef,
        coef_per_state="emission" in own_effects,
    )
    return {spec.name: spec for spec in (transition, emission)}


def as_names(name: str, value: Any) -> tuple[str, ...] | None:
    """Check a list of covariates."""
    if value is None:
        return None
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", None) == 1
    if not (is_list and all(isinstance(each, str) for each in value)):
        raise invalid_option(name, "a list of the names of columns of X", value)
    names = tuple(map(str, value))
    for each in names:
        if each in NAMES:
            raise ValueError(
                f"{name} has {each!r}, which has a meaning of its own in X. To use it as a "
                "covariate, copy it to a column with another name."
            )
        if names.count(each) > 1:
            raise ValueError(f"{name} has {each!r} twice. Name each covariate once.")
    return names


def fitted_fields(model: "ActivityDrivenHMM") -> set[str]:
    """Name the fields of `Parameters` that `params` asks to fit."""
    return _read_letters("params", model.params, "ste")


def _read_letters(name: str, value: Any, letters: str) -> set[str]:
    if not (isinstance(value, str) and set(value) <= set(letters)):
        raise ValueError(f"{name} must be a string of the letters {letters!r}, but is {value!r}.")
    return {_LETTERS[letter] for letter in value}


def check_count(name: str, value: Any, lowest: int | None = 1, highest: float = np.inf) -> int:
    """Refuse anything but a whole number from `lowest`, unless that is None, to `highest`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
    if not whole or (lowest is not None and value < lowest) or value > highest:
        top = "up" if highest == np.inf else f"to {highest:,}"
        bounds = "" if lowest is None else f" from {lowest} {top}"
        raise invalid_option(name, f"a whole number{bounds}", value)
    return int(value)


def generator(random_state: Any) -> np.random.Generator:
    """Seed a generator from anything that scikit-learn takes as `random_state`, or a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        if isinstance(random_state, int | np.integer) and random_state >= 0:
            return np.random.default_rng(random_state)
        return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be None, a seed from 0 up or a generator, but is {random_state!r}."
        ) from None


def n_threads(model: "ActivityDrivenHMM") -> int:
    """Count the threads that `n_jobs` asks for."""
    if not (model.n_jobs is None or (isinstance(model.n_jobs, int | np.integer) and model.n_jobs)):
        raise ValueError(f"n_jobs must be None or a whole number but 0, and is {model.n_jobs!r}.")
    return 1 if model.n_jobs is None else effective_n_jobs(model.n_jobs)


def check_size(n_cells: int, remedy: str) -> None:
    """Refuse a result that would not fit in memory."""
    if n_cells > MAX_DENSE_CELLS:
        raise ValueError(
            f"The result would have {n_cells:,} numbers, and the limit is {MAX_DENSE_CELLS:,}. "
            f"{remedy}"
        )
    check_memory(8 * n_cells, remedy, "The result")


def check_choice(name: str, value: Any) -> None:
    """Refuse a value that an argument does not have."""
    if not (value is None or np.isscalar(value)) or value not in _CHOICES[name]:
        raise ValueError(f"{name} must be one of {_CHOICES[name]}, but is {value!r}.")


def check_settings(model: "ActivityDrivenHMM") -> None:
    """Check the arguments that are no arrays."""
    for name in _CHOICES:
        check_choice(name, getattr(model, name))
    for name in ("n_components", "n_symbols", "period"):
        if getattr(model, name) is not None:
            check_count(name, getattr(model, name))
    check_count("n_init", model.n_init, 1, MAX_STARTS)
    check_count("n_iter", model.n_iter, 0)
    for name, lowest, highest in [
        ("prior_strength", 0, 1e12),
        ("smoothness", 1e-6, 1e12),
        ("destination_smoothness", 1e-6, 1e12),
        ("shrinkage", 1e-6, 1e12),
        ("tol", -np.inf, np.inf),
        ("rtol", 0, 1),
    ]:
        value = getattr(model, name)
        if not lowest <= _as_float(value) <= highest:
            raise ValueError(
                f"{name} must be a number from {lowest:g} to {highest:g}, but is {value!r:.60}."
            )
    if not isinstance(model.verbose, numbers.Integral | np.bool_):
        raise ValueError(f"verbose must be True or False, but is {model.verbose!r:.60}.")
    fitted_fields(model)  # checks `params`
    for name in CHANNELS:
        coef, names = getattr(model, f"{name}_coef"), getattr(model, f"{name}_covariates")
        if coef is not None and not as_names(f"{name}_covariates", names):
            raise ValueError(f"{name}_coef is given, so {name}_covariates must name its columns.")
    if learns(model):
        if model.period is None:
            raise ValueError('A curve set to "learn" needs a period: the steps in a day or week.')
        if model.weekly and model.period % 7:
            raise ValueError(f"weekly=True needs a period of 7 days, but it is {model.period}.")


def _as_float(value: Any) -> float:
    """Give NaN for what is no number."""
    try:
        return float(value) if isinstance(value, numbers.Real) else np.nan
    except (OverflowError, TypeError):
        return np.nan


def fitted_or_given(model: "ActivityDrivenHMM", argument: str) -> tuple[str, Any]:
    """Give the name and value of an argument's fitted attribute, or else of the argument."""
    name = argument + "_" * hasattr(model, argument + "_")
    return name, getattr(model, name)


def learns(model: "ActivityDrivenHMM") -> bool:
    """Whether any curve is to be learned."""
    specs = channel_specs(model).values()
    return learns_destinations(model) or any(spec.learned for spec in specs)


def learns_destinations(model: "ActivityDrivenHMM") -> bool:
    """Whether destination curves are to be learned."""
    return _asks_to_learn("destination_activity", model.destination_activity)


def curve_priors(
    model: "ActivityDrivenHMM", name: str, like: Parameters
) -> tuple[CurvePrior | None, DestinationPrior | None]:
    """Give the families of the curves that a channel learns, centred on those of `like`."""
    spec, channel, weekly = channel_specs(model)[name], like.channels[name], bool(model.weekly)
    curves, destinations, period = None, None, like.cycle or like.period
    if spec.learned:
        shrinkage = model.shrinkage if spec.per_state else None
        waves = curve_waves(period, weekly, like.period)
        curves = CurvePrior(waves, channel.activity, model.smoothness, shrinkage)
    if channel.destinations and learns_destinations(model):
        terms = shared_basis(period, weekly, like.period)
        destinations = DestinationPrior(terms, float(model.destination_smoothness))
    return curves, destinations


def read_curves(
    curves: dict[str, np.ndarray | None], period: int | None, n_states: int
) -> tuple[list[np.ndarray], bool]:
    """Bring checked curves, given by name, to one shape (n_rows, N), and say whether all repeat."""
    for name, curve in curves.items():
        if curve is not None and _is_transposed(curve.shape, [n_states], period):
            raise transposed(name, curve)
    given = {name: curve for name, curve in curves.items() if curve is not None}
    lengths = {name: len(curve) for name, curve in given.items() if _ends(name, curve, period)}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"{' and '.join(lengths)} have {' and '.join(map(str, lengths.values()))} rows. "
            "Give them the same number or, if one of them repeats, set period to its length."
        )
    n_rows = int(max(lengths.values(), default=period or 1))
    if n_rows * max(n_states, 8) > MAX_CURVE_CELLS:
        text = (
            "Curves of {n_steps:,} steps for {n_states:,} states pass the limit of {limit:,} "
            "cells. Use a shorter period or fewer states."
        )
        raise InputError(
            "too_large", text, n_steps=n_rows, n_states=n_states, limit=MAX_CURVE_CELLS
        )
    wide = [
        widen_curve(n, c, lengths.get(n, period or n_rows), n_states) for n, c in curves.items()
    ]
    return [unrolled(curve, n_rows) for curve in wide], not lengths


def _ends(name: str, curve: Any, period: int | None) -> bool:
    """Whether a curve is given with a row for each time, and so does not repeat."""
    is_given = not (curve is None or isinstance(curve, str) or name.endswith("_prior"))
    # A single row too many is one period with both its ends, which is refused.
    return is_given and (period is None or len(curve) > period + 1)


def one_period(model: "ActivityDrivenHMM", name: str, curve: np.ndarray, cycle: int | None) -> Any:
    """Cut an unrolled curve back to one period, unless its argument has a row for each time."""
    return (
        curve if cycle is None or _ends(name, getattr(model, name), cycle) else curve[:cycle].copy()
    )


def _is_transposed(shape: tuple[int, ...], n_states: list[int], period: int | None) -> bool:
    """Whether a curve's rows match one of some numbers of states, and its columns the times."""
    if len(shape) != 2 or shape[0] not in n_states or shape[1] in n_states:
        return False
    return shape[1] == period if period else shape[1] > shape[0]


def transposed(name: str, curve: np.ndarray) -> ValueError:
    """Make the error for a curve with a row for each state."""
    return ValueError(
        f"{name} has shape {curve.shape}, but needs (period, n_components): a row for each time, "
        "and a column for each state. Transpose it, with .T."
    )


@contextmanager
def blaming_transposed(model: "ActivityDrivenHMM", n_symbols: int) -> Iterator[None]:
    """Explain an error by a curve that seems to have a row for each of the data's places.

    Its columns would have been taken for the states, which goes wrong in many ways.
    """
    try:
        yield
    except ValueError:
        sizes = [n_symbols, n_symbols - 1]  # a binner's "other" is easily forgotten
        for name in CURVES:
            if _is_transposed(
                getattr(curve := getattr(model, name), "shape", ()), sizes, model.period
            ):
                raise transposed(name, curve) from None
        raise


def _given_curves(specs: dict[str, ChannelSpec]) -> dict[str, np.ndarray | None]:
    """Check each channel's given curve or, if it is learned, the centre of its prior."""
    curves = {}
    for spec in specs.values():
        name = f"{spec.name}_activity" + "_prior" * spec.learned
        value = spec.activity_prior if spec.learned else spec.activity
        curves[name] = curve = None if value is None else as_curve(name, value)
        if spec.learned and curve is not None and curve.min() < 1e-20:
            raise ValueError(f"{name} has a 0, which no learned curve reaches. Keep it above 0.")
    return curves


def read_masks(model: "ActivityDrivenHMM") -> dict[str, Any]:
    """Check each channel's mask, where it is given."""
    return {
        name: None if spec.mask is None else as_mask(f"{name}_mask", spec.mask)
        for name, spec in channel_specs(model).items()
    }


def build_structure(model: "ActivityDrivenHMM", n_symbols_seen: int) -> Parameters:
    """Give parameters with the right patterns and curves, and with rates of zero."""
    masks, curves = read_masks(model), _given_curves(channel_specs(model))
    if learns_destinations(model):
        curves["destination_activity"] = None
    elif (given := model.destination_activity) is not None:
        curves["destination_activity"] = as_destinations("destination_activity", given)
    n_states, n_symbols = _sizes(model, masks, curves, n_symbols_seen)
    allowed = patterns(masks, n_states, n_symbols, model.n_components is None)
    (f, g, *h), periodic = read_curves(curves, model.period, n_states)
    moves, sightings = allowed["transition"], allowed["emission"]
    return Parameters(
        np.full(n_states, 1 / n_states),
        Channel(moves, np.zeros(len(moves.rows)), f, Destinations(*h) if h else None),
        Channel(sightings, np.zeros(len(sightings.rows)), g),
        periodic,
        as_closures(model.closures, n_states),
        cycle=None if periodic else model.period,
    )


def _sizes(
    model: "ActivityDrivenHMM",
    masks: dict[str, Any],
    curves: dict[str, np.ndarray | None],
    n_symbols_seen: int,
) -> tuple[int, int]:
    """Settle N and M: by the arguments, else by the arrays among them, else by the data."""
    emissions = mask = masks["emission"]
    if emissions is None and model.emission_rates_init is not None:
        emissions = as_matrix("emission_rates_init", model.emission_rates_init)
    n_symbols = model.n_symbols or (None if emissions is None else emissions.shape[1])
    if model.n_components is None and mask is None:
        sizes = [] if masks["transition"] is None else [masks["transition"].shape[0]]
        if model.transition_rates_init is not None:
            sizes.append(as_matrix("transition_rates_init", model.transition_rates_init).shape[0])
        if model.startprob_init is not None:
            sizes.append(len(as_startprob("startprob_init", model.startprob_init)))
        sizes += [c.shape[1] for c in curves.values() if c is not None and c.ndim == 2]
        n_symbols = n_symbols or next(iter(sizes), None)
    n_symbols = n_symbols or n_symbols_seen
    if not n_symbols:
        text = "X has no sighting, so it does not tell the symbols. Set n_symbols."
        raise InputError("no_sighting", text)
    n_states = model.n_components or (n_symbols if mask is None else mask.shape[0])
    return int(n_states), int(n_symbols)


def patterns(
    masks: dict[str, Any], n_states: int, n_symbols: int, revealing: bool
) -> dict[str, Pattern]:
    """Give the allowed moves and emissions, from checked masks or their absence.

    Without a mask a state may emit any symbol or, if `revealing`, only its own.
    """
    moves, sightings = masks["transition"], masks["emission"]
    for name, mask, cells, limit in [
        ("transition", moves, n_states**2, MAX_RATES),
        ("emission", sightings, n_states * n_symbols, MAX_DENSE_CELLS if revealing else MAX_RATES),
    ]:
        if mask is None and cells > limit:
            text = (
                "{n:,} states and {m:,} symbols make {cells:,} {name} rates, and the limit is "
                "{limit:,}. Number the symbols 1, 2, 3, ... (EventBinner does), or give a sparse "
                "{name}_mask."
            )
            fields = {"n": n_states, "m": n_symbols, "cells": cells, "name": name, "limit": limit}
            raise InputError("too_large", text, **fields)
    if moves is None:
        moves = np.ones((n_states, n_states), dtype=bool)
    check_shape("transition_mask", moves, (n_states, n_states), "(n_components, n_components)")
    if sightings is None and revealing:
        emission = Pattern(np.arange(n_states), np.arange(n_states), (n_states, n_symbols))
    else:
        sightings = np.ones((n_states, n_symbols), dtype=bool) if sightings is None else sightings
        check_shape("emission_mask", sightings, (n_states, n_symbols), "(n_components, n_symbols)")
        emission = Pattern.of(sightings)
    return {"transition": off_diagonal(Pattern.of(moves)), "emission": emission}


def has_move_prior(model: "ActivityDrivenHMM") -> bool:
    """Whether any argument of the prior on moves is given."""
    return any(getattr(model, name) is not None for name in _MOVE_PRIOR)


def read_move_prior(model: "ActivityDrivenHMM", like: Channel, usual: np.ndarray) -> RatePrior:
    """Give the prior on moves, with what is not given filled in from `prior_strength`.

    `usual`, of shape (n_entries,), is the default chance of each move in a pseudo-step.
    """
    pattern, strength = like.pattern, float(model.prior_strength)
    weights, leave = usual, pattern.totals(usual)
    if model.move_prior is not None:
        matrix = as_matrix("move_prior", model.move_prior)
        check_shape("move_prior", matrix, pattern.shape, "(n_components, n_components)")
        given = pattern.gather(matrix)
        weights = np.where((pattern.totals(given) > 0)[pattern.rows], given, usual)
    return RatePrior(
        pattern.shares(weights),
        _by_state(model, "move_prior_strength", strength * leave, _MAX_STRENGTH),
        _by_state(model, "leave_prior", leave, 1),
        _by_state(model, "leave_prior_strength", np.full(len(leave), strength), _MAX_STRENGTH),
        follows_curve=model.leave_prior is not None,
    )


def _by_state(
    model: "ActivityDrivenHMM", name: str, default: np.ndarray, highest: float
) -> np.ndarray:
    """Read an argument that is one number for all states, or one for each."""
    if getattr(model, name) is None:
        return default
    values = as_floats(name, getattr(model, name))
    if values.ndim:
        check_shape(name, values, default.shape, "one number, or (n_components,)")
    if values.max() > highest:
        raise ValueError(f"{name} has {values.max():g}. Its values must be from 0 to {highest:g}.")
    return np.broadcast_to(values, default.shape)


def as_matrix(name: str, value: Any) -> Any:
    """Give a 2-D array of floats, or a canonical CSR array, with no negative or infinite entry."""
    matrix = value if sparse.issparse(value) else as_floats(name, value)
    if matrix.ndim != 2 or not all(matrix.shape):
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a matrix, a row a state.")
    if not sparse.issparse(matrix):
        return matrix
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be an array of real numbers, but holds {matrix.dtype}.")
    # Entries stored twice add up in the type that they came in, so two Trues are True.
    entries = sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    if (bad := _out_of_range(entries.data)).any():
        i = bad.argmax()
        _refuse_value(name, entries.data[i], [int(entries.row[i]), int(entries.col[i])])
    return sparse.csr_array(entries, dtype=float)


def as_floats(name: str, value: Any) -> np.ndarray:
    """Give an array of floats with no negative or infinite entry."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or np.ma.is_masked(value):
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be an array of numbers, but is {value!r:.60}.") from None
    if array.size and not (array.min() >= 0 and array.max() <= _LARGEST):
        where = np.argwhere(np.atleast_1d(_out_of_range(array)))[0]
        _refuse_value(name, np.atleast_1d(array)[tuple(where)], where.tolist())
    return array


def _out_of_range(values: np.ndarray) -> np.ndarray:
    return ~((values >= 0) & (values.astype(float) <= _LARGEST))


def _refuse_value(name: str, value: float, where: list[int]) -> NoReturn:
    raise ValueError(f"{name} has {value} at {where}. Its values must be finite and not negative.")


def check_shape(name: str, array: Any, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse an array of another shape."""
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but needs {meaning} = {shape}.")


def as_curve(name: str, value: Any) -> np.ndarray:
    """Give a curve of shape (P,) or (P, N), with values in [0, 1]."""
    curve = as_floats(name, value)
    if curve.ndim not in (1, 2) or not curve.size:
        raise ValueError(
            f"{name} has shape {curve.shape}, but needs (period,) or (period, n_components)."
        )
    if curve.max() > 1:
        raise ValueError(
            f"{name} has {curve.max()} in row {np.argwhere(curve > 1)[0, 0]}, but activity lies "
            "between 0 and 1. Divide the curve by its maximum."
        )
    return np.where(curve < _SMALLEST_ACTIVITY, 0, curve)


def as_destinations(name: str, value: Any) -> np.ndarray:
    """Give positive curves of shape (P, N)."""
    curves = as_floats(name, value)
    if curves.ndim != 2 or not curves.size:
        raise ValueError(
            f"{name} has shape {curves.shape}, but needs (period, n_components): a curve that all "
            "destinations share has no effect."
        )
    if (bad := (curves < _SMALLEST_APPEAL) | (curves > 1 / _SMALLEST_APPEAL)).any():
        raise ValueError(
            f"{name} has {curves[bad][0]} at {np.argwhere(bad)[0].tolist()}. Its values must be "
            f"positive, from {_SMALLEST_APPEAL:g} to {1 / _SMALLEST_APPEAL:g}. To rule out a move, "
            "use transition_mask."
        )
    return curves


def widen_curve(name: str, curve: np.ndarray | None, period: int, n_states: int) -> np.ndarray:
    """Give a curve a column for each state; None is constant."""
    if curve is None:
        return np.ones((period, n_states))
    if curve.ndim == 1:
        check_shape(name, curve, (period,), "(period,)")
        return np.repeat(curve[:, None], n_states, axis=1)
    if curve.shape[1] == period != len(curve):
        raise transposed(name, curve)
    check_shape(name, curve, (period, n_states), "(period, n_components)")
    return np.array(curve, order="C")


def as_mask(name: str, value: Any) -> Any:
    """Give a matrix of zeros and ones."""
    mask = as_matrix(name, value)
    if not np.isin(mask.data if sparse.issparse(mask) else mask, (0, 1)).all():
        raise ValueError(f"{name} must hold True and False. For weights, pass `weights > 0`.")
    return mask


def as_closures(value: Any, n_states: int) -> Closures | None:
    """Read rows of state, start and stop; None if they close nothing."""
    try:
        rows = np.asarray([] if value is None else value)
        if rows.shape in ((0,), (0, 3)):
            return None
        if rows.dtype.kind not in "iu" or rows.shape[1:] != (3,) or rows.max() >= 2**63:
            raise ValueError
    except ValueError:
        raise ValueError(
            "closures must be integers of shape (n, 3): a state, and the time steps at which its "
            f"closure starts and stops, with -2**62 or 2**62 for an open end. It is {value!r:.60}."
        ) from None
    states, starts, stops = (rows := rows.astype(np.int64)).T
    for bad, reason in [
        ((states < 0) | (states >= n_states), f"The model has the states 0 to {n_states - 1}."),
        (stops < starts, "It stops before it starts: the order is state, start, stop."),
    ]:
        if bad.any():
            raise ValueError(
                f"closures has {rows[bad][0].tolist()} in row {bad.argmax()}. {reason}"
            )
    return Closures.of(rows[starts < stops]) if (starts < stops).any() else None


def off_diagonal(pattern: Pattern) -> Pattern:
    """Drop the diagonal of a mask: staying is always allowed."""
    moves = pattern.rows != pattern.columns
    return Pattern(pattern.rows[moves], pattern.columns[moves], pattern.shape)


def as_startprob(name: str, value: Any, n_states: int | None = None) -> np.ndarray:
    """Give a probability for each state."""
    startprob = as_floats(name, value)
    check_shape(name, startprob, (n_states or startprob.size,), "(n_components,)")
    if abs(startprob.sum() - 1) > _SLACK:
        raise ValueError(f"{name} sums to {startprob.sum():.8g}. Divide it by its sum.")
    startprob = np.where(startprob < _SMALLEST_RATE, 0, startprob)
    return startprob / startprob.sum() if abs(startprob.sum() - 1) > 1e-12 else startprob


def as_channel(
    name: str,
    rates: Any,
    activity: np.ndarray,
    pattern: Pattern | None,
    effects: Effects | None = None,
    highest: float | None = None,
) -> Channel:
    """Join a checked matrix of rates at x = 0 to its curves, within a pattern or else its own.

    If effects take a chance above 1, it is lowered to `highest`, unless that is None.
    """
    if name.startswith("transition") and rates.diagonal().any():
        raise ValueError(
            f"{name} has a nonzero diagonal in row {np.argmax(rates.diagonal() > 0)}. It holds the "
            "rates of moves, and staying is what they leave over: set the diagonal to 0."
        )
    own = Pattern.of(rates)
    pattern = pattern or own
    channel = Channel(pattern, pattern.gather(rates), activity)
    if np.count_nonzero(channel.rates) < len(own.rows):
        row = np.argmax(own.degrees > pattern.totals(channel.rates > 0))
        raise ValueError(
            f"{name} has a rate in row {row} that the mask forbids. Set it to 0, or change the "
            "mask. (With n_components=None and no emission_mask, a state emits only its own "
            "symbol.)"
        )
    if effects:
        with np.errstate(over="ignore"):
            channel = channel.scaled(effects.offset)
        if highest and effects.coef.any():
            chances = channel.totals * channel.peaks
            channel = channel.with_chances(np.where(chances > 1, highest, chances), channel.rates)
    at_peak = channel.totals * channel.peaks  # at most 1: eqs. (2) and (4)
    if at_peak.max() > 1 + _SLACK:
        raise ValueError(
            f"Row {at_peak.argmax()} of {name} gives a total probability of {at_peak.max():.8g} at "
            f"the peak of its curve{', with its effects' * bool(effects)}. Scale the row down so "
            "that this is at most 1."
        )
    # Rates just above their bound are scaled onto it. A state that is never active gets zeros.
    scale = (channel.peaks > 0) / np.where(at_peak > 1 + 1e-12, at_peak, 1)
    rates = channel.rates * scale[pattern.rows]
    return Channel(pattern, np.where(rates < _SMALLEST_RATE, 0, rates), activity, effects=effects)
