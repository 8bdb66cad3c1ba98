"""The 95% intervals cover geometric Brownian motion's exponent about 95% of the time."""

import numpy as np
import pytest
from scipy import stats
from support.linear_models import Geometric

import pymal as pm

EXPONENT = 0.1 - 0.6**2 / 2
SEEDS = 300


def linearised(seed, paths):
    return pm.extinction_rate(Geometric(), seed, t_end=100, paths=paths).interval(), -EXPONENT


def along_a_trajectory(seed, paths):
    found = pm.lyapunov_exponent(Geometric(), {"x": 1}, dt=0.05, t_end=100, seed=seed, paths=paths)
    return found.interval(), EXPONENT


def fitted(seed, paths):
    t = np.linspace(0, 100, 501)
    solution = pm.simulate(Geometric(), 100, {"x": 1}, dt=0.02, t_eval=t, seed=seed, paths=paths)
    return pm.fit_extinction_rate(solution, "x").interval(), -EXPONENT


@pytest.mark.heavy
@pytest.mark.parametrize("paths", [1, 32])
@pytest.mark.parametrize("estimator", [linearised, along_a_trajectory, fitted])
def test_coverage(estimator, paths):
    results = (estimator(seed, paths) for seed in range(SEEDS))
    covered = sum(low <= exact <= high for (low, high), exact in results)
    fewest, most = stats.binom(SEEDS, 0.95).interval(0.999)
    assert fewest <= covered <= most
