"""Where the chain is in the long run, at each phase of its period."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from adhmm_sklearn.model.parameters import Channel


def periodic_distribution(transition: Channel) -> np.ndarray:
    """Give the occupancy that one period maps to itself, of shape (period, n_states)."""
    arrivals = transition.pattern.matrix(transition.rates, as_sparse=True).T.tocsr()
    stays, appeal = transition.null_probs, transition.appeal

    def step(columns: np.ndarray, phase: int) -> np.ndarray:
        moving = columns * transition.departure[phase, :, None]
        return columns * stays[phase, :, None] + arrivals @ moving * appeal[phase, :, None]

    period, n_states = stays.shape
    cycle = np.eye(n_states)
    for phase in range(period):
        cycle = step(cycle, phase)
    occupancy = np.zeros((period, n_states))
    occupancy[0] = _stationary(cycle.T)
    for phase in range(1, period):
        occupancy[phase] = step(occupancy[phase - 1, :, None], phase - 1)[:, 0]
    return occupancy


def _stationary(matrix: np.ndarray) -> np.ndarray:
    """Solve for the stationary distribution, within the one closed class of states."""
    linked = matrix > 0
    n_classes, classes = connected_components(csr_array(linked), connection="strong")
    transient = classes[(linked & (classes[:, None] != classes)).any(axis=1)]
    closed = np.setdiff1d(np.arange(n_classes), transient)
    if len(closed) > 1:
        one, other = (int(np.argmax(classes == each)) for each in closed[:2])
        raise ValueError(
            f"The chain has no unique long-run distribution: from one period to the next, states "
            f"{one} and {other} never reach each other, so it depends on the start. Use forecast, "
            "or allow moves between them (transition_mask, prior_strength > 0)."
        )
    inside = classes == closed[0]
    # The diagonal of (matrix - identity) is rebuilt from the rest: rare moves would cancel in it.
    balance = matrix[np.ix_(inside, inside)]
    np.fill_diagonal(balance, 0)
    np.fill_diagonal(balance, -balance.sum(axis=1))
    balance[:, -1] = 1
    distribution = np.zeros(len(matrix))
    distribution[inside] = np.linalg.solve(balance.T, np.eye(1, len(balance), len(balance) - 1)[0])
    return np.maximum(distribution, 0)
