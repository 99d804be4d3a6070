"""Cluster-robust variances that hold for few and uneven clusters (Bell and McCaffrey, 2002).

Both the leverages and the degrees of freedom belong to a contrast, and come from the whole design.
So they are the same for a comparison and for its reverse, and are set by the smaller group.
"""

import numpy as np

# A cluster with this leverage is fitted exactly, so its residual shows nothing of its error.
_FULL_LEVERAGE = 0.99
_NEGLIGIBLE = 1e-9


def clustered(
    influences: np.ndarray, information: np.ndarray, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the variance of each contrast, and its degrees of freedom, which are 0 if it has none.

    Parameters
    ----------
    influences : ndarray of shape (n_clusters, n_contrasts)
        How far each cluster's score moves each contrast.
    information : ndarray of shape (n_clusters, p, p)
        Each cluster's information on the p unknowns.
    contrasts : ndarray of shape (p, n_contrasts)
        The weights of the unknowns in each.
    """
    # The likelihood of a thin cluster need not be concave.
    strengths, axes = np.linalg.eigh(information)
    information = axes * strengths.clip(0)[:, None] @ axes.swapaxes(1, 2)
    strengths, axes = np.linalg.eigh(information.sum(axis=0))
    root = axes / np.sqrt(strengths.clip(_NEGLIGIBLE))
    # In these coordinates, the information of all clusters sums to the identity.
    directions = root.T @ contrasts
    directions /= np.linalg.norm(directions, axis=0).clip(_NEGLIGIBLE)
    pulls = root.T @ information @ root @ directions
    shares, squares = np.einsum("gpj,pj->gj", pulls, directions), (pulls**2).sum(axis=1)
    leverages = squares / shares.clip(_NEGLIGIBLE)
    factors = 1 / (1 - leverages.clip(max=_FULL_LEVERAGE))

    # Satterthwaite's approximation, from the covariance of the corrected residuals.
    crossed = np.einsum("gpj,gqj->jpq", pulls * factors[:, None], pulls)
    spread = (shares**2 - (factors * squares) ** 2).sum(axis=0) + (crossed**2).sum(axis=(1, 2))
    freedom = shares.sum(axis=0) ** 2 / spread.clip(_NEGLIGIBLE)
    is_unchecked = (shares * (leverages > _FULL_LEVERAGE)).sum(axis=0) > 1 - _FULL_LEVERAGE
    return (factors * influences**2).sum(axis=0), np.where(is_unchecked, 0, freedom)
