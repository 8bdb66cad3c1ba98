"""The rightmost roots of models too large for dense matrices."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.special import lambertw

import pymal as pm
from pymal.analysis.roots import bordered, covering, search

N = 320
REST = {"x": np.zeros(N)}


class Ring(pm.Model):
    """Each of its modes k is x' = (a + c cos(2 pi k / N)) x + b x(t - tau)."""

    states = ("x",)
    nonnegative = False
    a: float = -0.5
    b: float = -0.3
    c: float = 0.2
    tau: pm.Delay = 4.0

    def equations(self, t, s):
        around = (np.roll(s.x, 1) + np.roll(s.x, -1)) / 2
        return {"x": self.a * s.x + self.c * around + self.b * pm.delayed(s.x, self.tau)}

    def modes(self, n=N):
        return self.a + self.c * np.cos(2 * np.pi * np.arange(n) / n)


def lambert_roots(a, b, tau):
    a = np.asarray(a)[:, None]
    return (a + lambertw(b * tau * np.exp(-a * tau), np.arange(-30, 31), tol=1e-15) / tau).ravel()


def assert_roots(result, expected, tolerance=1e-10):
    expected = expected[expected.real >= result.bound]
    assert len(result.roots) == len(expected) > 0
    gaps = np.abs(result.roots[:, None] - expected)
    assert gaps[linear_sum_assignment(gaps)].max() < tolerance
    assert (np.diff(result.roots.real) <= 0).all()


@pytest.mark.parametrize(("b", "stable"), [(-0.3, True), (0.301, False), (-1, False)])
def test_a_ring_against_lambert_w(b, stable):
    model = Ring(b=b)
    result = pm.stability(model, REST)
    assert_roots(result, lambert_roots(model.modes(), b, 4))
    assert result.stable == stable
    assert not result.unproved


def test_every_root_beyond_a_given_bound():
    model = Ring(b=-1)
    expected = lambert_roots(model.modes(), -1, 4)
    assert_roots(pm.stability(model, REST, bound=expected.real.max() - 3e-4), expected)
    beyond = pm.stability(model, REST, bound=1)
    assert (beyond.stable, len(beyond.roots), beyond.bound) == (False, 0, 1)


@pytest.mark.heavy
def test_a_gamma_delay_against_the_chain_of_stages():
    model = Ring(tau=stats.gamma(3, scale=20))
    polynomials = (np.poly1d([1, -a]) * np.poly1d([20, 1]) ** 3 + 0.3 for a in model.modes())
    assert_roots(pm.stability(model, REST), np.concatenate([p.roots for p in polynomials]))


class Hidden(pm.Model):
    """Slow groups, in units far from those of the one fast loop that they are tied to."""

    states = ("x", "y")
    nonnegative = False
    gain: float = 1.0
    rates: pm.Vector = np.geomspace(1e-4, 1, N)

    def equations(self, t, s):
        loop = -self.gain * pm.delayed(s.y, 0.05)
        return {"x": self.rates * (1e9 * s.y - s.x), "y": loop - 1e-10 * s.x.mean()}

    def characteristic(self, z):
        return z + self.gain * np.exp(-0.05 * z) + 0.1 * np.mean(self.rates / (z + self.rates))


@pytest.mark.parametrize("counted", [True, False])
def test_a_fast_oscillation_is_not_missed_behind_slow_roots(counted, monkeypatch, tmp_path):
    if not counted:
        monkeypatch.setattr(bordered, "_COUNT_WORK", 0)
    # On its own the loop turns unstable at a gain and a frequency of 10 pi.
    calm, lively = (pm.stability(Hidden(gain=gain), REST | {"y": 0}) for gain in (31.3, 31.5))
    assert (calm.stable, lively.stable) == (True, False)
    assert (lively.roots.real > 0).sum() == 2
    assert lively.roots[0].imag == pytest.approx(10 * np.pi, rel=0.01)
    assert abs(Hidden(gain=31.5).characteristic(lively.roots[0])) < 1e-10
    assert bool(calm.unproved) == bool(lively.unproved) == ("not proved" in repr(calm)) != counted
    assert "stable" not in lively.unproved
    calm.save(tmp_path / "roots.npz")
    assert pm.load(tmp_path / "roots.npz").unproved == calm.unproved


def test_the_hopf_point_of_a_large_model():
    point = pm.hopf(Hidden(), "gain", (20, 40), at=REST | {"y": 0}, points=3)
    assert point.value == pytest.approx(10 * np.pi, rel=1e-3)
    assert abs(Hidden(gain=point.value).characteristic(1j * point.frequency)) < 1e-9


def test_a_root_that_the_search_misses_is_an_error(monkeypatch):
    sighted = covering.sighted

    def forgetful(*arguments):
        roots, blur = sighted(*arguments)
        return roots[np.abs(roots.imag) < 1], blur

    monkeypatch.setattr(covering, "sighted", forgetful)
    with pytest.raises(pm.AnalysisError, match="argument principle"):
        pm.stability(Hidden(gain=33), REST | {"y": 0})


def test_a_root_that_all_groups_but_one_share():
    class Mixed(Ring):
        def equations(self, t, s):
            return {"x": self.a * s.x - self.c * s.x.mean() + self.b * pm.delayed(s.x, self.tau)}

    assert_roots(pm.stability(Mixed(), REST), lambert_roots([-0.7, *[-0.5] * (N - 1)], -0.3, 4))


def test_a_large_model_without_delays():
    model = Ring(tau=0)
    result = pm.stability(model, {"x": np.zeros(1_600)})
    assert_roots(result, model.modes(1_600) - 0.3)
    assert result.stable


@pytest.mark.parametrize("state", [pm.models.Imperial.equilibrium, pm.disease_free])
def test_against_the_dense_method_on_a_model_that_both_take(state, monkeypatch):
    model = pm.models.Imperial(ages=(0, 2, 5, 11, 20, 33, 60), biting_classes=2)
    monkeypatch.setattr(search, "_DENSE_ORDER", 100)
    result = pm.stability(model, state)
    monkeypatch.undo()
    expected = pm.stability(model, state, bound=result.bound)
    assert_roots(result, expected.roots, 1e-12)
    assert (result.stable, result.unproved) == (expected.stable, "")


def test_the_imperial_model_returns_to_its_endemic_state():
    model = pm.models.Imperial()
    result = pm.stability(model, pm.models.Imperial.equilibrium)
    assert (result.stable, result.unproved) == (True, "")
    # A surplus of the oldest in each biting class leaves only by death.
    assert result.roots[:5] == pytest.approx([-model.eta] * 5, rel=1e-9)


def test_a_report_says_what_is_not_proved(monkeypatch):
    monkeypatch.setattr(search, "_DENSE_ORDER", 100)
    monkeypatch.setattr(bordered, "_COUNT_WORK", 0)
    text = str(pm.report(pm.models.Imperial(ages=(0, 2, 5, 11, 20, 33, 60), biting_classes=2)))
    assert "stable (not proved)" in text
    assert "not stable (roots may be missing)" in text
