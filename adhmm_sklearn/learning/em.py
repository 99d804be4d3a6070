"""The EM loop (Baum-Welch with the paper's M-step), its acceleration, and restarts of it."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.kernels.sweep import in_threads
from adhmm_sklearn.learning.anderson import Anderson
from adhmm_sklearn.learning.m_step import Objective
from adhmm_sklearn.learning.priors import PartitionedData
from adhmm_sklearn.learning.squarem import Squarem
from adhmm_sklearn.learning.steps import PlainSteps
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import ImpossibleError
from adhmm_sklearn.model.statistics import Statistics

ACCELERATIONS = {"squarem": Squarem, "anderson": Anderson, None: PlainSteps}


class Schedule(NamedTuple):
    """At most `n_iter` E-steps, until an EM step gains less than the `tolerance`."""

    n_iter: int
    tol: float
    rtol: float
    acceleration: str | None

    def tolerance(self, objective: float) -> float:
        """Give the gain below which a fit with this objective has converged."""
        tol = max(self.tol, self.rtol * abs(objective)) if self.rtol else self.tol
        # An extrapolation may land just inside it, short of where plain EM would have stopped.
        return tol / 2 if self.acceleration else tol


class Run(NamedTuple):
    """The outcome of one start."""

    parameters: Parameters
    statistics: Statistics  # those of the last E-step that was kept
    history: list[float]  # the objective at each E-step, except at guesses that failed
    n_iter: int
    converged: bool


def run_em(
    data: PartitionedData,
    objective: Objective,
    parameters: Parameters,
    schedule: Schedule,
    n_threads: int = 1,
    report: Callable[[float], None] = lambda _: None,
) -> Run:
    """Run EM from one start, calling `report` with the objective after each E-step."""
    steps, statistics = ACCELERATIONS[schedule.acceleration](objective), None
    history: list[float] = []
    for n_iter in range(1, schedule.n_iter + 1):
        try:
            expected = data.total(PreparedSequences.expect, parameters, n_threads)
            value = expected.log_likelihood + objective.log_prior(parameters)
        except ImpossibleError:
            if not steps.is_guess:
                raise
            value = -np.inf
        report(value)

        testable = bool(history) and steps.tests_convergence
        converged = testable and _has_converged(history[-1], value, schedule.tolerance(value))
        if steps.is_guess and not (converged or value >= history[-1]):
            parameters = steps.retreat(schedule.n_iter - n_iter)
            continue
        history.append(value)
        if converged:
            # Beside an over-relaxed step, one more M-step would change next to nothing.
            last = parameters if steps.is_guess else objective.maximise(parameters, expected)
            return Run(last, expected, history, n_iter, True)
        statistics = expected
        parameters = steps.advance(parameters, expected, schedule.n_iter - n_iter)
    statistics = statistics or Statistics.zeros(parameters)
    return Run(parameters, statistics, history, schedule.n_iter, False)


def best_run(
    data: PartitionedData,
    objective: Objective,
    starts: list[Parameters],
    schedule: Schedule,
    n_threads: int,
    report: Callable[[float], None],
) -> Run:
    """Run every start, and keep the first of those whose final parameters are best."""
    if len(starts) == 1:
        return run_em(data, objective, starts[0], schedule, n_threads, report)
    abandoned = threading.Event()

    def report_or_stop(value: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        report(value)

    def run_one(start: Parameters) -> tuple[float, Run]:
        n_inner = max(n_threads // len(starts), 1)
        run = run_em(data, objective, start, schedule, n_inner, report_or_stop)
        value = data.total(PreparedSequences.log_likelihood, run.parameters, n_inner)
        return value + objective.log_prior(run.parameters), run

    try:
        return max(in_threads(run_one, starts, n_threads), key=lambda result: result[0])[1]
    finally:
        abandoned.set()


def _has_converged(before: float, after: float, tol: float) -> bool:
    # A fall is no convergence, unless it is within rounding.
    return -1e-11 * max(abs(before), 1) <= after - before < tol
