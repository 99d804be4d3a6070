"""A whole fit, from an estimator's arguments and a corpus to its fitted attributes."""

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
from adhmm_sklearn.estimator.settings import CHANNELS, is_learned
from adhmm_sklearn.learning.curves import CurvePrior, curve_basis
from adhmm_sklearn.learning.em import Run, Schedule, best_run
from adhmm_sklearn.learning.initialization import interpolated_start, off_the_bounds, random_start
from adhmm_sklearn.learning.m_step import ChannelMStep, Objective, pseudo_counts
from adhmm_sklearn.learning.priors import DataCounts, PartitionedData, count_data
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.model.parameters import Channel, Parameters, symbol_owners

# A sink has at least this share of the silence, and is heard at most this often beside the rest.
_SINK_SHARE = 0.25
_SINK_LOUDNESS = 0.05


class SinkWarning(UserWarning):
    """A state that is hardly ever seen has taken over the long silences."""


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
        """Whether the last step gained less than `tol`."""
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


class Fit:
    """A fit that is ready to run. It leaves the estimator as it is.

    Parameters
    ----------
    model : ActivityDrivenHMM
    corpus : PartitionedData
    structure, periodic
        From `settings.build_structure`.
    previous : Parameters or None
        A warm start.

    Attributes
    ----------
    starts : list of Parameters
    """

    def __init__(
        self,
        model: Any,
        corpus: PartitionedData,
        structure: Parameters,
        periodic: bool,
        previous: Parameters | None,
    ) -> None:
        self.model, self.corpus, self.periodic = model, corpus, periodic
        data_counts = corpus.total(count_data, structure)
        self.objective = _objective(model, structure, data_counts)
        starts = (
            [self._resume(structure, previous)] if previous else self._begin(structure, data_counts)
        )
        self.starts = [self.objective.conform(start) for start in starts]

    def run(self) -> dict[str, Any]:
        """Run EM from every start, warn of trouble, and give the fitted attributes."""
        model = self.model
        schedule = Schedule(int(model.n_iter), model.tol, model.acceleration == "squarem")
        total = schedule.n_iter * len(self.starts)
        with tqdm(total=total, desc="Fitting", unit=" E-steps", disable=not model.verbose) as bar:

            def report(value: float) -> None:
                bar.set_postfix_str(f"objective {value:.4f}", refresh=False)
                bar.update()

            run = best_run(
                self.corpus, self.objective, self.starts, schedule, n_threads(model), report
            )
            bar.total = bar.n if model.verbose else total
        if not run.converged:
            warn_user(
                f"The fit did not converge to tol={model.tol} in n_iter={model.n_iter} iterations. "
                "Raise n_iter or tol, or fit again with warm_start=True.",
                ConvergenceWarning,
            )
        if self.objective.emission.fitted and not model.tie_emission_rates:
            _warn_of_sink(run)
        return self._attributes(run)

    def _begin(self, structure: Parameters, data_counts: DataCounts) -> list[Parameters]:
        model, rng = self.model, generator(self.model.random_state)
        given = _given(model, structure)
        # With more states than symbols, sightings say too little to interpolate between.
        vague = model.emission_mask is None and structure.n_states > structure.n_symbols
        if (
            len(given) == len(structure)
            or model.init == "random"
            or (model.init == "auto" and vague)
        ):
            first = random_start(structure, rng)
        else:
            # What is given may rule out the guessed path, so the rest must leave room for others.
            strength = max(model.prior_strength, 1.0 if given else 0.0)
            first = interpolated_start(self.corpus, structure, data_counts, strength, rng)
        first = first._replace(**given)
        frozen = {
            name: getattr(first, name) for name in first._fields if name[0] not in model.params
        }
        return [
            first,
            *(random_start(structure, rng)._replace(**frozen) for _ in range(1, model.n_init)),
        ]

    def _resume(self, structure: Parameters, previous: Parameters) -> Parameters:
        if previous.emission.pattern.shape != structure.emission.pattern.shape:
            raise ValueError(
                f"warm_start=True resumes a model of {previous.n_states} states and "
                f"{previous.n_symbols} symbols, but this fit needs {structure.n_states} and "
                f"{structure.n_symbols}. Set warm_start=False, or keep n_components and n_symbols."
            )
        channels = []
        for name, old, new in zip(CHANNELS, previous[1:], structure[1:], strict=True):
            if is_learned(self.model, name) and old.activity.shape == new.activity.shape:
                new = replace(new, activity=old.activity)
            rates = new.pattern.gather(old.pattern.matrix(old.rates, as_sparse=True))
            excess = np.maximum(new.pattern.totals(rates) * new.peaks, 1)
            new = replace(new, rates=rates / excess[new.pattern.rows])
            reopen = self.model.prior_strength and name[0] in self.model.params
            channels.append(off_the_bounds(new) if reopen else new)
        return Parameters(previous.startprob, *channels)

    def _attributes(self, run: Run) -> dict[str, Any]:
        model, parameters = self.model, run.parameters
        attributes = {
            "n_components_": parameters.n_states,
            "n_symbols_": parameters.n_symbols,
            "period_": parameters.period if self.periodic else None,
            "startprob_": parameters.startprob,
            "n_curve_parameters_": 0.0,
            "n_iter_": run.n_iter,
            "converged_": run.converged,
            "monitor_": Monitor(
                model.tol, model.n_iter, model.verbose, run.history, run.n_iter, run.converged
            ),
        }
        for name in CHANNELS:
            channel, rule = getattr(parameters, name), getattr(self.objective, name)
            as_sparse = sparse.issparse(getattr(model, f"{name}_mask"))
            attributes[f"{name}_rates_"] = channel.pattern.matrix(
                channel.rates, as_sparse=as_sparse
            )
            attributes[f"{name}_activity_"] = channel.activity
            counts = getattr(run.statistics, name)
            attributes["n_curve_parameters_"] += rule.curve_freedom(channel, counts)
        return attributes


def _objective(model: Any, structure: Parameters, data_counts: DataCounts) -> Objective:
    strength, free = float(model.prior_strength), np.full(structure.n_states, np.nan)

    def rule(name: str, chances: np.ndarray | None, tied: bool, held: np.ndarray) -> ChannelMStep:
        channel, curves = getattr(structure, name), None
        if is_learned(model, name):
            basis = curve_basis(structure.period, model.weekly)
            shrinkage = model.shrinkage if name[0] in model.curves_per_state else None
            curves = CurvePrior(basis, channel.activity, model.smoothness, shrinkage)
        prior = pseudo_counts(channel, strength, chances)
        return ChannelMStep(prior, name[0] in model.params, tied, held, curves)

    tied = bool(model.tie_emission_rates)
    held = data_counts.held_emissions(structure.emission) if strength and not tied else free
    return Objective(
        np.full(structure.n_states, strength / structure.n_states) if "s" in model.params else None,
        rule("transition", data_counts.move_chances(structure), False, free),
        rule("emission", None, tied, held),
    )


def _given(model: Any, structure: Parameters) -> dict[str, Any]:
    given: dict[str, Any] = {}
    if model.startprob_init is not None:
        given["startprob"] = as_startprob(
            "startprob_init", model.startprob_init, structure.n_states
        )
    for channel, outcomes in zip(CHANNELS, ("n_components", "n_symbols"), strict=True):
        name = f"{channel}_rates_init"
        like: Channel = getattr(structure, channel)
        if getattr(model, name) is not None:
            rates = as_matrix(name, getattr(model, name))
            check_shape(name, rates, like.pattern.shape, f"(n_components, {outcomes})")
            peaks = like.peaks if is_learned(model, channel) else 1
            given[channel] = as_channel(name, rates, like.activity / peaks, like.pattern)
    return given


def _warn_of_sink(run: Run) -> None:
    emission, counts = run.parameters.emission, run.statistics.emission
    if (symbol_owners(emission.pattern) < 0).any():
        return
    heard, silent = counts.busy.sum(axis=0), counts.idle.sum(axis=0)
    steps = heard + silent
    # What each state would have heard at the rate of the rest; the 1 allows for short records.
    usual = steps * (heard.sum() - heard) / np.maximum(steps.sum() - steps, 1)
    quiet = heard + 1 < _SINK_LOUDNESS * usual
    sinks = emission.live & quiet & (silent > _SINK_SHARE * silent.sum())
    if sinks.any():
        state = int(np.argmax(silent * sinks))
        warn_user(
            f"State {state} has {heard[state] / heard.sum():.1%} of the sightings but is given "
            f"{steps[state] / steps.sum():.0%} of the time: it has become a sink for silence. "
            "Unless the subject really goes unheard there, set tie_emission_rates=True.",
            SinkWarning,
        )
