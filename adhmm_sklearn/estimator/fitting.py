"""What the hooks of a fit work with: its rows, objective and starts, its counts and its monitor."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from hmmlearn.base import ConvergenceMonitor
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from adhmm_sklearn.estimator.arguments import Arguments
from adhmm_sklearn.estimator.covariates import (
    check_design,
    check_offset,
    names_to_fit,
    over_levels,
    with_first_effects,
)
from adhmm_sklearn.estimator.data import check_not_groups, read_rows
from adhmm_sklearn.estimator.dates import Calendar
from adhmm_sklearn.estimator.explain import (
    Coverage,
    check_calendar,
    check_ranges,
    check_training,
    why_impossible,
)
from adhmm_sklearn.estimator.settings import (
    as_channel,
    as_matrix,
    as_startprob,
    blaming_transposed,
    build_structure,
    channel_specs,
    check_shape,
    curve_priors,
    fitted_fields,
    generator,
    has_move_prior,
    learns,
    learns_destinations,
    read_move_prior,
)
from adhmm_sklearn.inference.e_step import PartitionedData, PreparedSequences
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.learning.acceleration import Outcome, rounding_of
from adhmm_sklearn.learning.effects import Design, EffectPrior
from adhmm_sklearn.learning.initialization import (
    HIGHEST_START,
    interpolated_start,
    off_the_bounds,
    random_start,
    stuck_rate,
)
from adhmm_sklearn.learning.m_step import ChannelMStep, Objective
from adhmm_sklearn.learning.priors import RatePrior, count_data
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.model.parameters import TOO_LIKELY, Channel, Parameters, revealed_states
from adhmm_sklearn.model.statistics import Counts, Statistics

# A sink has over this share of the silence, and under this share of the others' sighting rate.
_SINK_SHARE = 0.25
_SINK_RATE = 0.05

_guard = threading.Lock()


class SinkWarning(UserWarning):
    """A warning that a state which is hardly ever seen has taken over the long silences.

    The model then puts the subject in that state whenever nothing is seen for a while. Unless the
    subject really goes unseen there, fit with ``tie_emission_rates=True``.

    Examples
    --------
    Place 2 is seen once, in the middle of a long silence, and the fit gives it all that silence.

    >>> import warnings
    >>> from adhmm_sklearn.estimator import ActivityDrivenHMM, SinkWarning
    >>> X = [1, 0] * 50 + [0] * 100 + [2] + [0] * 100 + [1, 0] * 50
    >>> with warnings.catch_warnings(action="error", category=SinkWarning):
    ...     ActivityDrivenHMM().fit(X)
    Traceback (most recent call last):
    adhmm_sklearn.estimator.fitting.SinkWarning: State 1 has 1.0% of the sightings ...
    """


class Monitor(ConvergenceMonitor):
    """hmmlearn's record of a fit, except that running out of iterations is not converging.

    `history` holds the penalised log-likelihood at each E-step that was kept, and `iter` counts all
    E-steps. A fall is no convergence either, unless a subclass's M-step `may_fall`.
    """

    def __init__(
        self,
        tol: float,
        n_iter: int,
        verbose: bool,
        rtol: float = 0.0,
        *,
        accelerated: bool = False,
        may_fall: bool = False,
    ) -> None:
        super().__init__(tol, n_iter, verbose)
        self._rtol, self._accelerated, self._may_fall = rtol, accelerated, may_fall
        self._met = False

    @property
    def converged(self) -> bool:
        """Whether the last step gained less than `tol` or `rtol` allows."""
        return self._met

    def report(self, log_prob: float) -> None:
        """Record the objective at an E-step."""
        if self.history:
            tol = max(self.tol, self._rtol * abs(log_prob)) if self._rtol else self.tol
            # An extrapolation may land just inside it, short of where plain EM would have stopped.
            tol, gain = tol / 2 if self._accelerated else tol, log_prob - self.history[-1]
            gain = abs(gain) if self._may_fall else gain
            self._met = bool(-rounding_of(self.history[-1]) <= gain < tol)
        self.history.append(log_prob)
        self.iter += 1

    def _reset(self) -> None:
        self.history.clear()
        self.iter, self._met = 0, False

    def restore(self, history: list[float], spent: int, converged: bool) -> None:
        """Take the record of a saved fit."""
        self.history.extend(history)
        self.iter, self._met = spent, converged


def has_converged(monitor: ConvergenceMonitor, outcome: Outcome) -> bool:
    """Tell a monitor of an E-step, and ask it. A failed guess is counted, but not listed."""
    if outcome.is_kept:
        monitor.report(outcome.value)
    else:
        monitor.iter += 1
    # A user's monitor may stop for any reason, but ours goes by the last gain alone.
    return bool(monitor.converged) and (
        outcome.tests_convergence or not isinstance(monitor, Monitor)
    )


@dataclass(eq=False)
class Stats(Mapping[str, Any]):
    """An E-step's expected counts, which can be read under hmmlearn's keys, summed over time.

    "start" has the shape (N,), "trans" (N, N) with the stays on its diagonal, and "obs" (N, M + 1)
    with silence first. They are read-only, since the M-step takes the `counts` by phase. "nobs" is
    the number of sequences, each counted by its weight.
    """

    counts: Statistics
    like: Parameters
    weight: float

    def __getitem__(self, key: str) -> Any:
        if key == "nobs":
            return np.float64(self.weight) if self.weight % 1 else np.int64(self.weight)
        if key == "start":
            sums = self.counts.starts.copy()
        else:
            name = {"trans": "transition", "obs": "emission"}[key]
            counts = self.counts.channels[name]
            events = self.like.channels[name].pattern.matrix(counts.entry_counts)
            nulls = counts.null_counts.sum(axis=0)
            sums = events + np.diag(nulls) if key == "trans" else np.column_stack([nulls, events])
        sums.flags.writeable = False
        return sums

    def __iter__(self) -> Iterator[str]:
        return iter(("nobs", "start", "trans", "obs"))

    def __len__(self) -> int:
        return 4


class Source(ABC):
    """The rows of a fit, in memory or on Dask. `X` and `lengths` are what the hooks are given."""

    X: Any
    lengths: Any = None
    columns: Sequence[str]
    n_symbols: int
    calendar: Calendar | None
    is_passing = False  # whether the fit is thrown away after use, and so needs no `aic` or `bic`

    @abstractmethod
    def check(self, structure: Parameters) -> Coverage:
        """Refuse what the model does not have, and count what the rows cover."""

    @abstractmethod
    def prepare(self, structure: Parameters) -> PartitionedData:
        """Prepare the checked rows for many passes."""

    @abstractmethod
    def why_impossible(self, model: Arguments, start: Parameters) -> Message | None:
        """Say where the rows are impossible under a start, if they are."""


class InMemory(Source):
    """The arguments of `fit`. After the fit, further passes can use its `prepared` rows."""

    def __init__(
        self, X: Any, lengths: Any, y: Any = None, covariates: Sequence[str] | None = None
    ) -> None:
        self.X, self._rows = X, read_rows(X, lengths, y, covariates=covariates)
        check_not_groups(X, covariates)
        self.columns, self.n_symbols = self._rows.columns, self._rows.n_symbols
        self.calendar = self._rows.calendar
        if "sequence" not in self.columns:
            self.lengths = np.diff(self._rows.sequences.offsets)

    @classmethod
    def of(cls, model: Arguments, X: Any, is_passing: bool = False) -> Self:
        """Read X as a model's `fit` would."""
        source = cls(X, None, None, names_to_fit(model))
        source.is_passing = is_passing
        return source

    def check(self, structure: Parameters) -> Coverage:
        """Refuse what the model does not have, and count what the rows cover."""
        check_ranges(self._rows, structure)
        return Coverage.of(self._rows, structure)

    def prepare(self, structure: Parameters) -> PartitionedData:
        """Prepare the checked rows for many passes."""
        self.prepared = PreparedSequences(self._rows.sequences, structure)
        return self.prepared

    def why_impossible(self, model: Arguments, start: Parameters) -> Message | None:
        """Say where the rows are impossible under a start, if they are."""
        return why_impossible(model, self._rows, start, weighted=True)


class Training:
    """The prepared data, the objective and the starts of a fit. It leaves the model as it is.

    The fit goes on from the `previous` parameters, if there are any.
    """

    def __init__(self, model: Arguments, source: Source, previous: Parameters | None) -> None:
        self.model, self.source, self._previous = model, source, previous
        self.specs, self.fitted = channel_specs(model), fitted_fields(model)
        n_symbols = max(source.n_symbols, previous.n_symbols if previous else 0)
        with blaming_transposed(model, n_symbols):
            self.structure = like = with_first_effects(model, build_structure(model, n_symbols))
            _check_room(model, like)
            check_calendar(model, source.calendar)
            coverage = source.check(like)
        check_training(model, coverage, source.columns, source.calendar, like)
        self.data, self.weight, self._scales = source.prepare(like), coverage.weight, np.zeros(0)
        if like.covariates:
            design, names = self.data.total(Design.of), like.covariates.names
            check_design(model, *_within_one_period(design, like))
            self.structure = like = over_levels(like, design)
            self._scales = design.scales
            for name, channel in like.channels.items():
                if channel.effects:
                    check_offset(name, channel.effects, names)
        self._data_counts = self.data.total(count_data, like)
        self._moves = read_move_prior(model, like.transition, self._data_counts.move_chances(like))
        self.objective = self._objective()

    @cached_property
    def starts(self) -> list[Parameters]:
        """The first parameters of each run, all drawn here so that the seed alone decides them."""
        if self._previous:
            return [self.objective.conform(self._warm_start(self._previous))]
        starts = self._cold_starts()
        self._warn_of_lost_values(starts[0])
        return [self.objective.conform(start) for start in starts]

    def n_curve_parameters(self, parameters: Parameters, counts: Statistics) -> float:
        """Give the effective number of parameters in the learned curves."""
        if self.source.is_passing:
            return np.nan
        return sum(
            self.objective.channels[name].curve_dof(channel, counts.channels[name])
            for name, channel in parameters.channels.items()
        )

    def warn_of_trouble(self, parameters: Parameters, counts: Statistics, converged: bool) -> None:
        """Warn if a fit has not converged, has found a sink, or is stuck at a rate of 0."""
        model = self.model
        if not converged:
            text = (
                "The fit did not converge to tol={tol} in n_iter={n_iter} iterations. "
                "Raise n_iter or tol, or fit again with warm_start=True. On large data, set or "
                "raise rtol, which is relative to the log-likelihood."
            )
            message = Message("not_converged", text, tol=model.tol, n_iter=model.n_iter)
            warn_user(message, ConvergenceWarning)
        if "emission" in self.fitted and not model.tie_emission_rates:
            _warn_of_sink(parameters.emission, counts.emission)
        if converged and not model.prior_strength:
            self._warn_of_given_zeros(parameters)

    def _warn_of_given_zeros(self, parameters: Parameters) -> None:
        """Warn if the likelihood would rise with a rate that a given start holds at 0."""
        for name, spec in self.specs.items():
            is_given = name in self.fitted and (self._previous or spec.rates_init is not None)
            if is_given and (cell := stuck_rate(self.data, parameters, name, spec.tied)):
                text = (
                    "{name}_rates_[{row}, {column}] began at 0, which EM never leaves with "
                    "prior_strength=0, but the likelihood rises with it. Begin above 0, or forbid "
                    "it with {name}_mask."
                )
                warn_user(Message("stuck_at_zero", text, name=name, row=cell[0], column=cell[1]))

    def _objective(self) -> Objective:
        model, like, strength = self.model, self.structure, float(self.model.prior_strength)
        sightings, m_steps = RatePrior.even(like.emission.pattern, strength), {}
        for name, prior in [("transition", self._moves), ("emission", sightings)]:
            spec, channel = self.specs[name], like.channels[name]
            effects, held = None, np.full(like.n_states, np.nan)
            if name == "emission" and strength and not spec.tied:
                held = self._data_counts.held_emissions(channel)
            if spec.learns_coef and channel.effects:
                effects = EffectPrior(self._scales[channel.effects.columns, None], strength)
                # A held state's pseudo-steps could not move its rate, and would move the effects.
                prior = replace(prior, n_steps=prior.n_steps * np.isnan(held))
            pseudo_counts = prior.pseudo_steps(channel), prior.pseudo_events(channel)
            curves, destinations = curve_priors(model, name, like)
            m_steps[name] = ChannelMStep(
                *pseudo_counts, name in self.fitted, spec.tied, held, curves, destinations, effects
            )
        start_prior = np.full(like.n_states, strength / like.n_states)
        return Objective(start_prior if "startprob" in self.fitted else None, m_steps)

    def _given(self) -> dict[str, Any]:
        """Check the `*_init` arguments, and give them as fields of `Parameters`."""
        given: dict[str, Any] = {}
        if (startprob := self.model.startprob_init) is not None:
            given["startprob"] = as_startprob("startprob_init", startprob, self.structure.n_states)
        for spec in self.specs.values():
            if spec.rates_init is not None:
                name, like = f"{spec.name}_rates_init", self.structure.channels[spec.name]
                rates = as_matrix(name, spec.rates_init)
                check_shape(name, rates, like.pattern.shape, f"(n_components, {spec.n_outcomes})")
                activity = like.activity / (like.peaks if spec.learned else 1)
                highest = HIGHEST_START if spec.name in self.fitted else None
                channel = as_channel(name, rates, activity, like.pattern, like.effects, highest)
                given[spec.name] = replace(channel, destinations=like.destinations)
        return given

    def _cold_starts(self) -> list[Parameters]:
        model, like = self.model, self.structure
        given, fields = self._given(), {"startprob", *like.channels}
        if given.keys() == fields and model.n_init == 1 and model.random_state is None:
            return [like._replace(**given)]
        rng = generator(model.random_state)
        # With more states than symbols, sightings say too little to interpolate between.
        vague = model.emission_mask is None and like.n_states > like.n_symbols
        if given.keys() == fields or model.init == "random" or (model.init == "auto" and vague):
            first = random_start(like, rng)
        else:
            # What is given may rule out the guessed path, so the rest must leave room for others.
            needs_room = bool(given or like.closures)
            strength = max(model.prior_strength, 1.0 if needs_room else 0.0)
            moves = self._moves.with_room() if needs_room else self._moves
            moves_given = moves if has_move_prior(model) else None
            first = interpolated_start(
                self.data, like, self._data_counts, strength, rng, moves_given, model.n_iter > 0
            )
        first = first._replace(**given)
        frozen = {name: getattr(first, name) for name in fields - self.fitted}
        others = [random_start(like, rng)._replace(**frozen) for _ in range(1, model.n_init)]
        return [first, *others]

    def _warn_of_lost_values(self, start: Parameters) -> None:
        """Warn of attributes that `params` seems to protect, but that a new start replaces."""
        for field in (each for each in (*start.channels, "startprob") if each not in self.fitted):
            name = field if field == "startprob" else f"{field}_rates"
            old, init = getattr(self.model, f"{name}_", None), getattr(self.model, f"{name}_init")
            if old is not None and init is None and _differ(old, getattr(start, field)):
                text = (
                    "{name}_ is left out of params, but fit replaces it all the same. To keep its "
                    "values, pass them as {name}_init, or set warm_start=True."
                )
                warn_user(Message("replaced", text, name=name))

    def _warm_start(self, previous: Parameters) -> Parameters:
        like = self.structure
        if previous.emission.pattern.shape != like.emission.pattern.shape:
            raise ValueError(
                f"warm_start=True resumes a model of {previous.n_states} states and "
                f"{previous.n_symbols} symbols, but this fit needs {like.n_states} and "
                f"{like.n_symbols}. Set warm_start=False, or keep n_components and n_symbols."
            )

        def resume(name: str, new: Channel) -> Channel:
            old = previous.channels[name]
            fits = old.activity.shape == new.activity.shape
            if fits and self.specs[name].learned:
                new = replace(new, activity=old.activity)
            if fits and old.destinations and learns_destinations(self.model):
                new = replace(new, destinations=old.destinations)
            if old.effects or new.effects:
                old, new = self._resume_effects(name, previous, new)
            rates = new.pattern.gather(old.pattern.matrix(old.rates, as_sparse=True))
            excess = np.maximum(new.pattern.totals(rates) * new.peaks, 1)
            new = replace(new, rates=rates / excess[new.pattern.rows])
            has_own_prior = name == "transition" and has_move_prior(self.model)
            has_prior = self.model.prior_strength or has_own_prior
            needs_room = has_prior or (new.effects and excess.max() > TOO_LIKELY)
            return off_the_bounds(new) if needs_room and name in self.fitted else new

        return like._replace(startprob=previous.startprob).map_channels(resume)

    def _resume_effects(
        self, name: str, previous: Parameters, new: Channel
    ) -> tuple[Channel, Channel]:
        """Hand on coefficients by the covariates' names, and restate the old rates to suit."""
        old, spec, known = previous.channels[name], self.specs[name], {}
        if old.effects and previous.covariates:
            names = [previous.covariates.names[column] for column in old.effects.columns]
            pairs = zip(old.effects.coef, old.effects.peak[0], strict=True)
            known = dict(zip(names, pairs, strict=True))
        if name not in self.fitted:
            old = replace(old, rates=old.rates_at_zero)
        if not (effects := new.effects):
            return old, new
        # `origin` is where the old rates hold. A covariate that is dropped stays at its mean.
        coef, origin = effects.coef.copy(), effects.mean[effects.columns]
        for row, covariate in enumerate(spec.covariates or ()):
            if covariate in known:
                values, origin[row] = known[covariate]
                if spec.learns_coef:
                    coef[row] = values if coef.shape[1] > 1 else values.mean()
        effects = replace(effects, coef=coef)
        growth = ((effects.peak - origin * (name in self.fitted)) * coef.T).sum(axis=1)
        return old.scaled(growth.clip(max=400)), replace(new, effects=effects)


def _within_one_period(design: Design, like: Parameters) -> tuple[Design, Parameters]:
    """Keep of each time only its phase, which is all that a learned curve can tell."""
    if not like.cycle:
        return design, like
    cells, phases = design.cells, np.arange(like.cycle)
    design = replace(design, cells=cells._replace(phases=cells.phases % like.cycle).merged()[0])
    return design, like.map_channels(lambda _, channel: channel.at_phases(phases))


def _check_room(model: Arguments, like: Parameters) -> None:
    """Estimate what the parameters take, in all the copies that EM keeps of them.

    docs/limits.md has the figures.
    """
    n_rates = sum(len(channel.rates) for channel in like.channels.values())
    extrapolates = model.acceleration is not None and model.n_iter > 2
    # Anderson mixing keeps a dozen more copies of all that is fitted.
    history = 100 * (extrapolates and model.acceleration == "anderson")
    for_rates = n_rates * ((230 if extrapolates else 80) + history + 16 * int(model.n_init))
    for_curves = like.period * like.n_states * (340 + 2 * history if learns(model) else 200)
    remedy = "Use fewer states, a sparse mask or a shorter period."
    check_memory(for_rates + for_curves, remedy, "The fit")


@contextmanager
def progress(most: int, verbose: bool) -> Iterator[Callable[[float], None]]:
    """Give the function to call with the objective after each of at `most` so many E-steps.

    Once the block is left, that function stops any run that is still going in another thread.
    """
    bar = tqdm(total=most, desc="Fitting", unit=" E-steps") if verbose else None
    is_over = False

    def report(value: float) -> None:
        if is_over:
            raise CancelledError
        if bar is not None:
            bar.set_postfix_str(f"objective {value:.4f}", refresh=False)
            bar.update()

    try:
        yield report
    finally:
        is_over = True
        if bar is not None:
            bar.total = bar.n
            bar.close()


def _differ(old: Any, new: Any) -> bool:
    new = new.pattern.matrix(new.rates_at_zero, as_sparse=True) if isinstance(new, Channel) else new
    try:
        old, new = (
            sparse.csr_array(v if sparse.issparse(v) else np.atleast_2d(v)) for v in (old, new)
        )
        return old.shape != new.shape or abs(old - new).max() > 1e-12
    except (TypeError, ValueError):  # what was set by hand is no array of numbers
        return True


def _warn_of_sink(emission: Channel, counts: Counts) -> None:
    if (revealed_states(emission.pattern) < 0).any():
        return
    seen, silent = counts.event_counts.sum(axis=0), counts.null_counts.sum(axis=0)
    steps = seen + silent
    # What each state would have seen at the rate of the rest; the 1 allows for short records.
    usual = steps * (seen.sum() - seen) / np.maximum(steps.sum() - steps, 1)
    quiet = seen + 1 < _SINK_RATE * usual
    sinks = emission.live & quiet & (silent > _SINK_SHARE * silent.sum())
    if sinks.any():
        state = int(np.argmax(silent * sinks))
        text = (
            "State {state} has {sightings:.1%} of the sightings but is given {time:.0%} of the "
            "time: it has become a sink for silence. Unless the subject really goes unseen there, "
            "set tie_emission_rates=True."
        )
        share, time = seen[state] / seen.sum(), steps[state] / steps.sum()
        warn_user(Message("sink", text, state=state, sightings=share, time=time), SinkWarning)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for a block: on a fit's small matrices, more threads can be many times slower.

    Blocks may nest, and overlap in different threads.
    """
    with ExitStack() as stack:
        # A block that finds the limit in place must not restore it after another has lifted it.
        with _guard:
            if any(pool["num_threads"] != 1 for pool in _blas().info()):
                stack.enter_context(_blas().limit(limits=1))
        yield


@cache
def _blas() -> ThreadpoolController:
    """Find the loaded libraries once, since that takes longer than a small fit."""
    return ThreadpoolController().select(user_api="blas")
