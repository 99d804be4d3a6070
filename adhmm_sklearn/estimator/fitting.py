"""A whole fit, from an estimator's arguments and the data to its fitted attributes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from hmmlearn.base import ConvergenceMonitor
from joblib import effective_n_jobs
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from tqdm.auto import tqdm

from adhmm_sklearn.estimator.check_arrays import as_channel, as_matrix, as_startprob, check_shape
from adhmm_sklearn.estimator.memory import check_room_to_fit
from adhmm_sklearn.estimator.move_prior import read_move_prior
from adhmm_sklearn.estimator.parameters import is_fitted, parameters_of
from adhmm_sklearn.estimator.settings import (
    build_structure,
    channel_specs,
    fitted_fields,
    learns_destinations,
)
from adhmm_sklearn.learning.curves import CurvePrior, curve_waves
from adhmm_sklearn.learning.destinations import DestinationPrior, shared_basis
from adhmm_sklearn.learning.em import Run, Schedule, best_run
from adhmm_sklearn.learning.initialization import interpolated_start, off_the_bounds, random_start
from adhmm_sklearn.learning.m_step import ChannelMStep, Objective, pseudo_counts
from adhmm_sklearn.learning.priors import DataCounts, PartitionedData, count_data
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.model.parameters import Channel, Parameters, revealed_states

# A sink has over this share of the silence, and under this share of the others' sighting rate.
_SINK_SHARE = 0.25
_SINK_RATE = 0.05


class SinkWarning(UserWarning):
    """A warning that a state which is hardly ever seen has taken over the long silences.

    The model then puts the subject in that state whenever nothing is heard for a while. Unless the
    subject really goes unheard there, fit with ``tie_emission_rates=True``.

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

    `history` holds the penalised log-likelihood at each E-step that was kept.
    """

    def __init__(
        self, tol: float, n_iter: int, verbose: bool, history: list[float], spent: int, met: bool
    ) -> None:
        super().__init__(tol, n_iter, verbose)
        self.history.extend(history)
        self.iter, self._met = spent, met

    @property
    def converged(self) -> bool:
        """Whether the last step gained less than `tol` or `rtol` allows."""
        return self._met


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


def n_threads(model: Any) -> int:
    """Count the threads that `n_jobs` asks for."""
    if not (model.n_jobs is None or (isinstance(model.n_jobs, int | np.integer) and model.n_jobs)):
        raise ValueError(f"n_jobs must be None or a whole number but 0, and is {model.n_jobs!r}.")
    return 1 if model.n_jobs is None else effective_n_jobs(model.n_jobs)


def structure_and_warm_start(model: Any, n_symbols: int) -> tuple[Parameters, Parameters | None]:
    """Give a fit's structure, for the symbols seen, and the parameters it resumes, if any."""
    previous = parameters_of(model) if model.warm_start and is_fitted(model) else None
    structure = build_structure(model, max(n_symbols, previous.n_symbols if previous else 0))
    check_room_to_fit(model, structure)
    return structure, previous


class Fit:
    """The objective and the starts of a fit, ready to run. It leaves the estimator as it is."""

    def __init__(
        self, model: Any, data: PartitionedData, structure: Parameters, warm: Parameters | None
    ) -> None:
        self.model, self.data, self.structure = model, data, structure
        self.specs, self.fitted = channel_specs(model), fitted_fields(model)
        data_counts = data.total(count_data, structure)
        move_chances = data_counts.move_chances(structure)
        self.moves = read_move_prior(model, structure.transition, move_chances)
        self.objective = self._objective(data_counts, move_chances)
        starts = [self._warm_start(warm)] if warm else self._cold_starts(data_counts)
        self.starts = [self.objective.conform(start) for start in starts]
        if not warm:
            self._warn_of_lost_values(starts[0])

    def run(self) -> dict[str, Any]:
        """Run EM from every start, warn of trouble, and give the fitted attributes."""
        model = self.model
        schedule = Schedule(int(model.n_iter), model.tol, float(model.rtol), model.acceleration)
        with _progress(schedule.n_iter * len(self.starts), model.verbose) as report:
            run = best_run(
                self.data, self.objective, self.starts, schedule, n_threads(model), report
            )
        if not run.converged:
            text = (
                "The fit did not converge to tol={tol} in n_iter={n_iter} iterations. "
                "Raise n_iter or tol, or fit again with warm_start=True. On large data, set or "
                "raise rtol, which is relative to the log-likelihood."
            )
            message = Message("not_converged", text, tol=model.tol, n_iter=model.n_iter)
            warn_user(message, ConvergenceWarning)
        if "emission" in self.fitted and not model.tie_emission_rates:
            _warn_of_sink(run)
        return self._attributes(run)

    def _objective(self, data_counts: DataCounts, move_chances: np.ndarray) -> Objective:
        model, like, strength = self.model, self.structure, float(self.model.prior_strength)
        chances = {"transition": move_chances}
        m_steps = {}
        for name, channel in like.channels.items():
            spec, curves, held = self.specs[name], None, np.full(like.n_states, np.nan)
            if spec.learned:
                waves = curve_waves(like.period, bool(model.weekly))
                shrinkage = model.shrinkage if spec.per_state else None
                curves = CurvePrior(waves, channel.activity, model.smoothness, shrinkage)
            if name == "emission" and strength and not spec.tied:
                held = data_counts.held_emissions(channel)
            if name == "transition" and self.moves:
                prior, shares = self.moves.pseudo_steps(channel), self.moves.pseudo_moves(channel)
            else:
                prior, shares = pseudo_counts(channel, strength, chances.get(name)), None
            m_steps[name] = ChannelMStep(
                prior, name in self.fitted, spec.tied, held, curves, shares
            )
        if learns_destinations(model):
            terms = shared_basis(like.period, bool(model.weekly))
            family = DestinationPrior(terms, float(model.destination_smoothness))
            m_steps["transition"] = replace(m_steps["transition"], destinations=family)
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
                channel = as_channel(name, rates, activity, like.pattern)
                given[spec.name] = replace(channel, destinations=like.destinations)
        return given

    def _cold_starts(self, data_counts: DataCounts) -> list[Parameters]:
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
            moves = self.moves.with_room() if self.moves and needs_room else self.moves
            first = interpolated_start(self.data, like, data_counts, strength, rng, moves)
        first = first._replace(**given)
        frozen = {name: getattr(first, name) for name in fields - self.fitted}
        return [
            first,
            *(random_start(like, rng)._replace(**frozen) for _ in range(1, model.n_init)),
        ]

    def _warn_of_lost_values(self, start: Parameters) -> None:
        """Warn of attributes that `params` seems to protect, but that a new start replaces."""
        for field in [
            field for field in (*start.channels, "startprob") if field not in self.fitted
        ]:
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
            if self.specs[name].learned and old.activity.shape == new.activity.shape:
                new = replace(new, activity=old.activity)
            fits = old.destinations and old.activity.shape == new.activity.shape
            if fits and learns_destinations(self.model):
                new = replace(new, destinations=old.destinations)
            rates = new.pattern.gather(old.pattern.matrix(old.rates, as_sparse=True))
            excess = np.maximum(new.pattern.totals(rates) * new.peaks, 1)
            new = replace(new, rates=rates / excess[new.pattern.rows])
            has_prior = self.model.prior_strength or (name == "transition" and self.moves)
            return off_the_bounds(new) if has_prior and name in self.fitted else new

        return like._replace(startprob=previous.startprob).map_channels(resume)

    def _attributes(self, run: Run) -> dict[str, Any]:
        model, parameters = self.model, run.parameters
        destinations = parameters.transition.destinations
        attributes: dict[str, Any] = {
            "n_components_": parameters.n_states,
            "n_symbols_": parameters.n_symbols,
            "period_": parameters.period if parameters.periodic else None,
            "startprob_": parameters.startprob,
            "destination_activity_": destinations.activity if destinations else None,
            "n_curve_parameters_": 0.0,
            "n_iter_": run.n_iter,
            "converged_": run.converged,
            "monitor_": Monitor(
                model.tol, model.n_iter, model.verbose, run.history, run.n_iter, run.converged
            ),
        }
        for name, channel in parameters.channels.items():
            as_sparse = sparse.issparse(self.specs[name].mask)
            m_step = self.objective.channels[name]
            rates = channel.pattern.matrix(channel.rates, as_sparse=as_sparse)
            attributes |= {f"{name}_rates_": rates, f"{name}_activity_": channel.activity}
            counts = run.statistics.channels[name]
            attributes["n_curve_parameters_"] += m_step.curve_dof(channel, counts)
        return attributes


@contextmanager
def _progress(most: int, verbose: bool) -> Iterator[Callable[[float], None]]:
    """Give the function to call with the objective after each of at `most` so many E-steps."""
    if not verbose:
        yield lambda _: None
        return
    with tqdm(total=most, desc="Fitting", unit=" E-steps") as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"objective {value:.4f}", refresh=False)
            bar.update()

        yield report
        bar.total = bar.n


def _differ(old: Any, new: Any) -> bool:
    new = new.pattern.matrix(new.rates, as_sparse=True) if isinstance(new, Channel) else new
    try:
        old, new = (
            sparse.csr_array(v if sparse.issparse(v) else np.atleast_2d(v)) for v in (old, new)
        )
        return old.shape != new.shape or abs(old - new).max() > 1e-12
    except (TypeError, ValueError):  # what was set by hand is no array of numbers
        return True


def _warn_of_sink(run: Run) -> None:
    emission, counts = run.parameters.emission, run.statistics.emission
    if (revealed_states(emission.pattern) < 0).any():
        return
    heard, silent = counts.event_counts.sum(axis=0), counts.null_counts.sum(axis=0)
    steps = heard + silent
    # What each state would have heard at the rate of the rest; the 1 allows for short records.
    usual = steps * (heard.sum() - heard) / np.maximum(steps.sum() - steps, 1)
    quiet = heard + 1 < _SINK_RATE * usual
    sinks = emission.live & quiet & (silent > _SINK_SHARE * silent.sum())
    if sinks.any():
        state = int(np.argmax(silent * sinks))
        text = (
            "State {state} has {sightings:.1%} of the sightings but is given {time:.0%} of the "
            "time: it has become a sink for silence. Unless the subject really goes unheard there, "
            "set tie_emission_rates=True."
        )
        seen, time = heard[state] / heard.sum(), steps[state] / steps.sum()
        warn_user(Message("sink", text, state=state, sightings=seen, time=time), SinkWarning)
