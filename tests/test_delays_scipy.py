"""SciPy's distributions keep their parameters, wherever they are sent."""

import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import pymal as pm
from pymal.delays import as_distribution

newer_scipy = pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy 1.15")
RATE = 0.01


class Arrivals(pm.Model):
    states = ("x",)
    wait: pm.Delay = 1

    def equations(self, t, state):
        return {"x": pm.delayed(np.exp(RATE * t), self.wait)}


class Waiting(stats.rv_continuous):
    def __init__(self, average=10.0, **options):
        super().__init__(**{"a": 0} | options)
        self.average = average

    def _pdf(self, t):
        return np.exp(-t / self.average) / self.average


class Demanding(Waiting):
    def __init__(self, average):
        super().__init__(average)


class Days(stats.rv_discrete):
    chance = 0.5

    def _pmf(self, k):
        return self.chance * (1 - self.chance) ** k


def normal_transform(mean, sd):
    return math.exp(-RATE * mean + (RATE * sd) ** 2 / 2)


def transform(delay):
    return as_distribution(delay).laplace(RATE)


def normal(mean=330):
    return stats.Normal(mu=mean, sigma=5)


@newer_scipy
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (normal, normal_transform(330, 5)),
        (lambda: stats.truncate(normal(), lb=0), normal_transform(330, 5)),
        (lambda: 2 * normal() + 7, normal_transform(667, 10)),
        (lambda: abs(normal()), normal_transform(330, 5)),
        (lambda: pm.delays.Truncated(normal(), 500), normal_transform(330, 5)),
        (
            lambda: stats.Mixture([normal(), normal(75)], weights=[0.25, 0.75]),
            0.25 * normal_transform(330, 5) + 0.75 * normal_transform(75, 5),
        ),
    ],
)
def test_a_normal_survives_pickling_and_copying(make, expected):
    model = Arrivals(wait=make())
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert transform(other.wait) == pytest.approx(expected, rel=1e-9)
        assert other == model


@newer_scipy
def test_a_normal_comes_back_from_another_process():
    echo = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    sent = pickle.dumps(pm.models.RossMacdonald(incubation=normal()))
    back = subprocess.run([sys.executable, "-c", echo], input=sent, capture_output=True, check=True)
    law = pickle.loads(back.stdout).incubation
    assert (law.mean(), law.standard_deviation()) == (330, 5)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (stats.norm(75, 5), normal_transform(75, 5)),
        (stats.norm(15, 2), normal_transform(15, 2)),
        (stats.logistic(40, 1), math.exp(-40 * RATE) * math.pi * RATE / math.sin(math.pi * RATE)),
        (stats.gamma(30, loc=-1), math.exp(RATE) * (1 + RATE) ** -30),
        (stats.poisson(60, loc=-2), math.exp(2 * RATE + 60 * math.expm1(-RATE))),
        (
            stats.skellam(80, 1, loc=0.25),
            math.exp(-0.25 * RATE + 80 * math.expm1(-RATE) + math.expm1(RATE)),
        ),
    ],
)
def test_a_negligible_mass_below_zero_is_left_out(law, expected):
    assert transform(law) == pytest.approx(expected, rel=1e-9)
    run = pm.simulate(Arrivals(wait=law), 10, {"x": 0}, dt=0.25)
    assert run["x"][-1] == pytest.approx(expected * math.expm1(10 * RATE) / RATE, rel=1e-6)


def test_more_mass_below_zero_is_refused():
    with pytest.raises(pm.InputError, match=r"9\.87e-10 below zero"):
        Arrivals(wait=stats.norm(12, 2))


@pytest.mark.parametrize("kind", [Waiting, Demanding])
def test_a_class_keeps_its_attributes(kind):
    model = Arrivals(wait=kind(30.0))
    for other in (model, pickle.loads(pickle.dumps(model))):
        assert transform(other.wait) == pytest.approx(1 / (1 + 30 * RATE), rel=1e-9)
    assert model != Arrivals(wait=kind(20.0))


def test_a_discrete_class_keeps_an_attribute_set_later():
    law = Days()
    law.chance = 0.2
    assert transform(law) == pytest.approx(0.2 / (1 - 0.8 * math.exp(-RATE)), rel=1e-9)


def test_attributes_that_the_users_own_freezing_lost_are_named():
    with pytest.warns(pm.ModelWarning, match="wait is a frozen Waiting.*average"):
        Arrivals(wait=Waiting(30.0)(loc=2))
