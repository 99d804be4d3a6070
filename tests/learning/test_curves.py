"""The structured solutions of Newton's equations, against the whole system written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn.learning.curves import Expansion, FreeTotals, OwnCurves, SharedCurve, curve_waves


@pytest.mark.parametrize(("period", "weekly"), [(1, False), (2, False), (45, False), (336, True)])
def test_products_of_waves_come_from_fourier_sums(period, weekly):
    waves, weights = curve_waves(period, weekly), np.random.default_rng(0).random((period, 3))
    expected = np.einsum("pa,pn,pb->nab", waves.design, weights, waves.design)
    assert_allclose(waves.products(weights), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("shrinkage", [None, 0.5, 30])
@pytest.mark.parametrize("totals", ["separate", "together", "frozen"])
@pytest.mark.parametrize("n", [1, 11])
def test_step_and_freedom_are_those_of_the_whole_system(shrinkage, totals, n):
    rng, waves, smoothness = np.random.default_rng(0), curve_waves(28, True), 0.7
    size, peaks = waves.design.shape[1], rng.integers(28, size=n)
    slopes, curvatures = rng.normal(size=(n, 28)), rng.exponential(size=(n, 28))
    separate = (np.arange(n) != 3) & (totals == "separate")
    # Row 0 is what all states share, and row 1 + i is the own part of state i.
    values, precisions = np.zeros((2, 1 + n, size))
    values[:, 1:], precisions[0, 1:] = rng.normal(size=(1 + n, size - 1)), smoothness
    precisions[1:, 1:] = smoothness * (shrinkage or 0)
    free = precisions > 0
    free[:, 0] = totals == "together", *separate

    gradient, matrix = -(precisions * values).ravel(), np.diag(precisions.ravel())
    for i in range(n):
        design = np.zeros((28, 1 + n, size))
        design[:, [0, 1 + i]] = (waves.design - np.append(0, waves.design[peaks[i], 1:]))[:, None]
        design = design.reshape(28, -1)
        gradient += slopes[i] @ design
        matrix += design.T * curvatures[i] @ design
    covariance = np.linalg.inv(matrix[free.ravel()][:, free.ravel()])
    step = np.zeros_like(values)
    step[free] = covariance @ gradient[free.ravel()]
    shares = (1 - precisions[free] * covariance.diagonal())[precisions[free] > 0]

    given = Expansion.of(waves, peaks, slopes, curvatures), FreeTotals(separate, free[0, 0])
    if shrinkage is None:
        system = SharedCurve(*given, values[0, 1:], smoothness)
    else:
        system = OwnCurves(*given, values[0, 1:], values[1:, 1:], smoothness, shrinkage)
    assert_allclose(system.step(), step[0] + step[1:], rtol=0, atol=1e-7)
    assert_allclose(system.degrees_of_freedom(), shares.sum(), rtol=1e-7)
