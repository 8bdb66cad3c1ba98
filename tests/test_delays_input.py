"""What may be given as a delay, and what is refused."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymal as pm
from pymal.delays import Constant, Empirical, Gamma, Mixture, Truncated, Uniform, as_distribution
from pymal.language.tracing import trace
from pymal.language.values import delay_of
from pymal.parameters import lookup

newer_scipy = pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy 1.15")


class Lagged(pm.Model):
    states = ("x",)
    eip: pm.Delay = 1

    def equations(self, t, state):
        return {"x": -pm.delayed(state.x, self.eip)}


class Stretched(stats.rv_continuous):
    """A user's law, with a parameter that SciPy knows nothing of."""

    end = 2.0

    def _cdf(self, t):
        return np.minimum(t / self.end, 1)


class Longer(Stretched):
    end = 3.0


class Unnormalised(stats.rv_continuous):
    def _pdf(self, t):
        return 2 * np.exp(-t)


@pytest.mark.parametrize("number", [3, np.float32(3), np.int8(3), np.array(3.0)])
def test_a_number_stays_a_float(number):
    assert type(Lagged(eip=number).eip) is float
    assert as_distribution(number) == Constant(3)


def test_one_delay_a_group():
    assert not Lagged(eip=pd.Series([1, 2])).eip.flags.writeable
    mixed = Lagged(eip=[2, Gamma(mean=3, sd=1), stats.expon()])
    assert mixed.parameters() == {"eip.0": 2, "eip.1.mean": 3, "eip.1.sd": 1}
    assert lookup(mixed, "eip.2").expectation == 1


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (-1, r"eip = -1.0 is out of range"),
        (math.nan, "eip = nan is not finite"),
        ([1, -2], r"eip\[1\] = -2.0"),
        ([stats.expon(), -2], r"eip.1 = -2.0"),
        ("10", "eip = '10' is not numeric"),
        (None, "eip = None"),
        (stats.norm(10, 3), r"eip = norm\(loc=10.0, scale=3.0\) has mass 0.000429 below zero"),
        (stats.poisson(3, loc=-1), "eip.*below zero"),
        (stats.gamma, "eip is the family gamma"),
        (stats.expon, "eip is the family expon"),
        (Gamma, "eip is the class Gamma"),
        (stats.gamma(-1), "eip.*invalid parameters"),
        (stats.gamma([1, 2]), "eip has arrays"),
        (stats.pareto(1), "eip.*no finite mean.*Truncated"),
        (stats.zipf(1.5), "eip.*no finite mean"),
        (Mixture([3, stats.levy()], [9, 1]), "eip.*no finite mean"),
        (lambda t: 10, "eip.*speed=.*longest="),
        (pm.forcing.Seasonal(10, 0.1), "eip.*speed=.*longest="),
    ],
)
def test_refused_by_name(delay, message):
    with pytest.raises(pm.InputError, match=message):
        Lagged(eip=delay)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gamma(mean=3, sd=0), "sd = 0.0"),
        (lambda: Gamma(mean=3, sd=1e-20), "constant delay"),
        (lambda: Gamma(3, 1), "keywords"),
        (lambda: Gamma(mean=[3, 4], sd=1), "one distribution a group"),
        (lambda: Gamma(mean=pm.forcing.Seasonal(9, 0.1), sd=1), "time-varying delays"),
        (lambda: Uniform(4, 4), "high above low"),
        (lambda: Mixture([1, 2], [1]), "2 parts and 1 weights"),
        (lambda: Mixture([1, 2], [2, -1]), r"weights\[1\] = -1.0"),
        (lambda: Mixture([], []), "positive one"),
        (lambda: Mixture(3, [1]), "parts = 3 is not a list"),
        (lambda: Truncated(Uniform(5, 6), 4), "no mass"),
        (lambda: Empirical([]), "at least one"),
        (lambda: Empirical([1, np.nan]), r"samples\[1\] = nan"),
        (lambda: Empirical([1, -1]), r"samples\[1\] = -1.0"),
        (lambda: Empirical([1, 2], [0, 0]), "only zero"),
        (lambda: Empirical(*np.histogram([1, 2, 3])), "from_histogram"),
        (lambda: Empirical(([1, 1], [0, 2, 1])), "do not increase"),
        (lambda: Empirical(([0.5, 0.5], [0, 0.5, 2])), "density="),
        (lambda: Constant(1).scaled(0), "factor = 0.0"),
        (lambda: Constant(1).laplace(0, derivative=3), "derivative = 3"),
        (lambda: as_distribution(Unnormalised(a=0)).reach, "integrates to 2"),
    ],
)
def test_bad_helpers(build, message):
    with pytest.raises(pm.InputError, match=message):
        build()


@pytest.mark.parametrize("density", [False, True])
def test_histogram_with_unequal_bins(density):
    delay = Empirical(np.histogram([1, 3, 4, 9], bins=[0, 2, 10, 12], density=density))
    np.testing.assert_allclose(delay.cdf([1, 2, 6, 10]), [0.125, 0.25, 0.625, 1])
    assert delay.reach == 10


def test_nested_names_can_be_replaced():
    model = Lagged(eip=Truncated(Mixture([Gamma(mean=10, sd=2), 30], [1, 1]), 1000))
    assert model.eip.expectation == pytest.approx(20)
    changed = model.replace(**{"eip.delay.parts.0.mean": 14, "eip.delay.weights.1": 3})
    assert changed.eip.expectation == pytest.approx((14 + 3 * 30) / 4)


def test_helpers_take_parameters_inside_equations():
    class Inline(pm.Model):
        states = ("x",)
        m: float = 8
        p: float = 0.25

        def equations(self, t, state):
            short = Truncated(Gamma(mean=self.m, sd=self.m / 4), 100)
            return {"x": pm.delayed(state.x, Mixture([short, 5 * self.m], [self.p, 1 - self.p]))}

    (term,) = trace(Inline()).delayed_terms
    assert delay_of(Inline(m=4), term.delay).expectation == pytest.approx(16)


def test_equal_scipy_laws_are_equal():
    model = Lagged(eip=stats.lognorm(0.5, 0, 20))
    same = Lagged(eip=stats.lognorm(s=0.5, scale=20.0))
    assert model == same == pickle.loads(pickle.dumps(model))
    assert hash(model) == hash(same)
    assert model != Lagged(eip=stats.lognorm(0.5, 0, 20 + 1e-12))
    assert repr(model) == "Lagged(eip=lognorm(s=0.5, scale=20.0))"


def test_laws_whose_text_hides_their_numbers_differ():
    first, second = (stats.rv_histogram(([1, n], [0, 1, 2])) for n in (1, 2))
    assert repr(as_distribution(first)) != repr(as_distribution(second))
    assert repr(Empirical([1, 2, 4])) != repr(Empirical([1, 3, 4]))
    renamed = type("Stretched", (Longer,), {})
    assert as_distribution(Stretched(a=0, b=3)) != as_distribution(renamed(a=0, b=3))


@newer_scipy
def test_newer_scipy_objects_pickle_and_print():
    gamma = stats.make_distribution(stats.gamma)
    law = stats.Mixture([2 * gamma(a=3), stats.Uniform(a=1, b=2)], weights=[1 / 3, 2 / 3])
    model = Lagged(eip=law)
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model
    assert lookup(copy, "eip").expectation == pytest.approx(3, rel=1e-13)
    assert repr(as_distribution(law)) == (
        "Mixture([2.0*Gamma(a=3.0), Uniform(a=1.0, b=2.0)], "
        "weights=array([0.3333333333333333, 0.6666666666666666]))"
    )
    with pytest.raises(pm.InputError, match="below zero"):
        Lagged(eip=stats.Normal(mu=5, sigma=3))


def test_helpers_do_not_load_scipy_stats():
    script = (
        "import sys, pymal as pm; pm.delays.Weibull(mean=3, sd=1).cell_moments(0.1, 0);"
        "sys.exit('scipy.stats' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "law", [stats.mielke(10.4, 4.6, loc=1, scale=3), stats.ncf(27, 27, 0.4158)]
)
def test_rounding_far_out_in_scipys_functions_leaves_the_mean_alone(law):
    assert as_distribution(law).expectation == pytest.approx(law.mean(), rel=1e-9)


class Mixed(pm.Model):
    states = ("x",)
    lags: pm.Vector = (2, 5)
    weights: pm.Vector = (1, 3)

    def equations(self, t, state):
        return {"x": t - pm.delayed(t, Mixture(self.lags, self.weights))}


def test_a_mixture_is_built_from_vector_parameters():
    run = pm.simulate(Mixed(), 1, {"x": 0}, dt=0.5, vary={"weights": [[1, 3], [1, 0]]})
    np.testing.assert_allclose(run["x"][:, -1], [(2 + 3 * 5) / 4, 2])
    for weights, message in [(1, "one entry a part"), ([1, 2, 3], "2 parts and 3 weights")]:
        with pytest.raises(pm.InputError, match=message):
            pm.simulate(Mixed(weights=weights), 1, {"x": 0}, dt=0.5)
