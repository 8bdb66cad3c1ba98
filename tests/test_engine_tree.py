"""Long densities through the tree, against the direct sum; and numbers near the smallest."""

import sys

import numpy as np
import pytest
from scipy import stats
from support.toys import Linear, model_of

import pymal as pm
from pymal.delays import Empirical, Exponential, Gamma, LogNormal, Mixture, Uniform, Weibull
from pymal.simulation.plan import prepare
from pymal.simulation.request import as_request
from pymal.simulation.scheduler import execute

SAMPLES = np.random.default_rng(0).gamma(6, 3, 3000)
LAWS = {
    "smooth": Gamma(mean=20, sd=8),
    "exponential": Exponential(mean=5),
    "singular gamma": Gamma(mean=2, sd=4),
    "singular weibull": Weibull(mean=2, sd=2.6),
    "narrow": Mixture([Gamma(mean=30, sd=0.01), Gamma(mean=20, sd=8)], [9, 1]),
    "bimodal": Mixture([LogNormal(mean=8, sd=2), stats.truncnorm(-5, 5, 90, 8)], [1, 2]),
    "discontinuous": Uniform(7.03, 131.4),
    "with a point mass": Mixture([0.0, 33.33, Uniform(0, 90)], [1, 1, 1]),
    "histogram": Empirical(np.histogram(SAMPLES * 5, 8)),
    "samples": Empirical(SAMPLES),
}
each_law = pytest.mark.parametrize("name", LAWS)
each_method = pytest.mark.parametrize("method", ["euler", "rk4"])


def both_ways(*arguments, **options):
    """Whether a tree was planned, and the values with it and with the direct sum."""
    request = as_request(*arguments, options | {"backend": "tape"})
    jobs = [prepare(request._replace(direct=direct)) for direct in (False, True)]
    tree, direct = (any(f.has_tree for f in job.inputs.delays.weights) for job in jobs)
    assert not direct
    return tree, *(job.named(execute(job).values, ()) for job in jobs)


PULSE = model_of(
    lambda p, t, s: {"x": 0},
    outputs=lambda p, t, s: {"weight": pm.delayed((t >= p.at) & (t < p.at + 0.1), p.T, 0.02)},
    at=0.0,
    T=1.0,
)


@each_law
@each_method
@pytest.mark.parametrize("at", [-3.7, 10.3])
def test_each_weight_keeps_the_documented_bound(name, method, at):
    """A pulse one step long reads the weights out one by one."""
    model = PULSE.replace(T=LAWS[name], at=at)
    planned, tree, direct = both_ways(model, 320, {"x": 0}, dt=0.1, method=method)
    assert planned or name == "samples"
    size = abs(direct["weight"])
    assert size.any()
    later = np.maximum.accumulate(size[::-1])[::-1]
    error = abs(tree["weight"] - direct["weight"])
    assert (error <= 1e-10 * size + np.minimum(size / 2, 1e-12 * later)).all()


@each_law
@each_method
def test_a_run_from_a_varying_history(name, method):
    model = Linear(a=-0.5, b=0.6, T=LAWS[name], mortality=0.01)
    history = {"x": lambda t: 2 + np.sin(t)}
    _, tree, direct = both_ways(model, 150, history, dt=0.1, method=method, initial={"x": 9})
    np.testing.assert_allclose(tree["x"], direct["x"], rtol=1e-9)


@each_method
@pytest.mark.parametrize("law", [Uniform(0.5, 60), Exponential(mean=2), Gamma(mean=10, sd=4)])
def test_relative_accuracy_while_an_infection_dies(law, method):
    model = Linear(a=-1, b=1e-3, T=law, mortality=0.1)
    planned, tree, direct = both_ways(model, 4000, {"x": 1e100}, dt=0.125, method=method)
    alive = direct["x"] > 1e-280
    assert planned
    assert direct["x"][alive].min() < 1e-100
    np.testing.assert_allclose(tree["x"][alive], direct["x"][alive], rtol=1e-8)


@pytest.mark.parametrize(("paths", "workers"), [(1, 1), (200, 2)])
def test_subnormals_are_flushed_and_the_mode_is_restored(paths, workers):
    x = pm.simulate(Linear(a=-1, b=0), 800, {"x": 1}, dt=0.25, paths=paths, workers=workers)["x"]
    assert x[x > 0].min() >= sys.float_info.min
    assert x[:, -1].max() < 1e-305
    assert_subnormals_work()


def test_the_mode_is_restored_after_a_failure():
    with pytest.raises(pm.SimulationError):
        pm.simulate(model_of(lambda p, t, s: {"x": 1 / s.x}), 1, {"x": 0}, dt=0.1)
    assert_subnormals_work()


def assert_subnormals_work():
    half = np.array([sys.float_info.min]) / 2
    assert half.view(np.uint64)[0] == 2**51
    assert (half * 2)[0] == sys.float_info.min
