"""The model by brute force, written from its definition and sharing no code with the package."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM


@dataclass
class Truth:
    startprob: np.ndarray
    tau: np.ndarray
    eps: np.ndarray
    f: np.ndarray
    g: np.ndarray
    h: np.ndarray | None = None
    closures: list | None = None

    @classmethod
    def random(cls, rng, n_states=3, n_symbols=2, period=3, zeros=0.0, revealing=False):
        """Draw a model in which about a share `zeros` of the rates and activities is 0."""

        def thinned(shape):
            return rng.uniform(0.1, 1, shape) * (rng.random(shape) >= zeros)

        def bounded(rates):
            total = np.maximum(rates.sum(axis=1, keepdims=True), 1e-9)
            return rates / total * rng.uniform(0.1, 0.95, (n_states, 1))

        eps = np.diag(rng.random(n_states)) if revealing else thinned((n_states, n_symbols))
        tau = thinned((n_states, n_states)) * (1 - np.eye(n_states))
        f, g = thinned((2, period, n_states))
        return cls(rng.dirichlet(np.ones(n_states)), bounded(tau), bounded(eps), f, g)

    def with_destinations(self, rng):
        return replace(self, h=np.exp(rng.normal(0, 1.5, self.f.shape)))

    def with_closures(self, rng, states, start=0):
        """Close states at random, but leave a path open: these states, from the time `start` on."""
        closures = []
        for state in rng.integers(len(self.startprob), size=6):
            first, stop = np.sort(rng.integers(-1, len(states) + 2, 2))
            if state not in states[max(first, 0) : max(stop, 0)]:
                closures.append(
                    [state, start + first, 2**62 if stop > len(states) else start + stop]
                )
        return replace(self, closures=closures)

    def along(self, on_f, on_g):
        """Write out the curves from time 0 on, times ``exp(on_f)`` and ``exp(on_g)`` by step."""
        phases = np.arange(len(on_f)) % len(self.f)
        f, g = (np.exp(np.reshape(logs, (len(phases), -1))) for logs in (on_f, on_g))
        h = None if self.h is None else self.h[phases]
        return replace(self, f=self.f[phases] * f, g=self.g[phases] * g, h=h)

    def model(self, **settings):
        """Make the estimator with these parameters set by hand."""
        model = self.unfitted(**settings)
        model.startprob_, model.transition_rates_ = self.startprob, self.tau
        model.emission_rates_ = self.eps
        return model

    def unfitted(self, **settings):
        defaults = {
            "n_components": len(self.startprob),
            "n_symbols": self.eps.shape[1],
            "transition_activity": self.f,
            "emission_activity": self.g,
            "destination_activity": self.h,
            "closures": self.closures,
            "period": len(self.f),
        }
        return ActivityDrivenHMM(**defaults | settings)

    def moves(self, t):
        matrix = self.f[t % len(self.f), :, None] * self.tau
        if self.h is not None:
            for i in np.flatnonzero(self.tau.any(axis=1)):
                weights = self.tau[i] * self.h[t % len(self.h)]
                matrix[i] = matrix[i].sum() * weights / weights.sum()
        return matrix + np.diag(1 - matrix.sum(axis=1))

    def emissions(self, t):
        matrix = self.g[t % len(self.g), :, None] * self.eps
        return np.column_stack([1 - matrix.sum(axis=1), matrix])

    def paths(self, symbols, start=0, known=None):
        """List every path over consecutive steps, and its probability jointly with the symbols."""
        paths = np.array(list(itertools.product(range(len(self.startprob)), repeat=len(symbols))))
        joint = self.startprob[paths[:, 0]].copy()
        for t, symbol in enumerate(symbols):
            if t:
                joint *= self.moves(start + t - 1)[paths[:, t - 1], paths[:, t]]
            if symbol >= 0:
                joint *= self.emissions(start + t)[paths[:, t], symbol]
            if known is not None and known[t] >= 0:
                joint *= paths[:, t] == known[t]
            elif symbol <= 0:
                for state, first, stop in self.closures or []:
                    joint *= (paths[:, t] != state) | (not first <= start + t < stop)
        return paths, joint

    def posteriors(self, symbols, start=0, known=None):
        paths, joint = self.paths(symbols, start, known)
        n = len(self.startprob)
        return np.array([np.bincount(step, joint, n) for step in paths.T]) / joint.sum()

    def flows(self, symbols, start=0, known=None):
        """Give expected transitions by phase, stays on the diagonal."""
        paths, joint = self.paths(symbols, start, known)
        flows = np.zeros((len(self.f), *self.tau.shape))
        for t in range(len(symbols) - 1):
            np.add.at(flows[(start + t) % len(self.f)], (paths[:, t], paths[:, t + 1]), joint)
        return flows / joint.sum()

    def draw(self, rng, n_steps, start=0, missing=0.0):
        """Simulate symbols and states."""
        symbols, states = [], [rng.choice(len(self.startprob), p=self.startprob)]
        for t in range(start, start + n_steps):
            symbols.append(rng.choice(self.eps.shape[1] + 1, p=self.emissions(t)[states[-1]]))
            states.append(rng.choice(len(self.startprob), p=self.moves(t)[states[-1]]))
        return np.where(rng.random(n_steps) < missing, -1, symbols), np.array(states[:-1])


def frame(symbols, start=0, **columns):
    return pd.DataFrame({"symbol": symbols, "time": start + np.arange(len(symbols)), **columns})


def compact(X):
    """Merge the runs of silent or missing rows of a sorted frame without gaps."""
    same = X.drop(columns="time").eq(X.drop(columns="time").shift()).all(axis=1)
    runs = (~same | (X["symbol"] > 0) | (X.get("state", -1) >= 0)).cumsum()
    return X.assign(duration=runs.map(runs.value_counts()))[~runs.duplicated()]


WORKED_EXAMPLE = Truth(
    startprob=np.array([0.6, 0.4]),
    tau=np.array([[0, 0.5], [0.2, 0]]),
    eps=np.array([[0.6, 0.1], [0.05, 0.4]]),
    f=np.array([[1, 0.5], [0.2, 1], [0, 0.25]]),
    g=np.array([[0.5, 1], [1, 0.2], [0.25, 0.75]]),
)
