"""pm.delayed(u, lag, longest=) at equilibria, against Lambert's W."""

import numpy as np
import pytest
from scipy.special import lambertw

import pymal as pm
from pymal.language.stages import stages_of
from pymal.language.tracing import trace


class Logistic(pm.Model):
    states = ("x",)
    r: float = 0.2
    capacity: float = 4.0
    slope: float = 0.5
    longest: float = 20.0

    def equations(self, t, state):
        lag = 1 + self.slope * pm.delayed(state.x, 0.7)
        seen = pm.delayed(state.x, lag, longest=self.longest)
        return {"x": self.r * state.x * (1 - seen / self.capacity)}


class Bitten(pm.Model):
    states = infected = ("I",)
    beta: float = 0.3
    gamma: float = 0.1
    base: float = 2.0
    sigma: float = 0.0

    def equations(self, t, state):
        I = state.I
        biting = pm.delayed(I, self.base + 12 * I, longest=20)
        cases = pm.infection(self.beta * (1 - I) * biting)
        return {"I": cases - self.gamma * I + self.sigma * I * pm.noise("w")}


def rightmost(now, then, lag):
    """Of x' = now x + then x(t - lag)."""
    return now + lambertw(then * lag * np.exp(-now * lag)) / lag


def test_roots_are_those_of_the_lag_at_the_equilibrium():
    (found,) = pm.equilibria(Logistic(), [{"x": 3.0}])
    assert found["x"] == pytest.approx(4.0)
    root, expected = pm.stability(Logistic(), found).roots[0], rightmost(0, -0.2, 3.0)
    assert (root.real, abs(root.imag)) == pytest.approx((expected.real, abs(expected.imag)))


@pytest.mark.parametrize(
    ("name", "interval", "expected"),
    [
        ("r", (0.1, 1), np.pi / 6),
        ("slope", (0, 3), (np.pi / 0.4 - 1) / 4),
        ("capacity", (4, 20), (np.pi / 0.4 - 1) / 0.5),
    ],
)
def test_hopf_points(name, interval, expected):
    assert pm.hopf(Logistic(), name, interval, {"x": 4.0}).value == pytest.approx(expected)


def test_an_outbreak_and_the_endemic_state_have_different_lags():
    assert pm.r0(Bitten()) == pytest.approx(3.0)
    assert pm.threshold(Bitten(), "beta") == pytest.approx(0.1)
    rate = pm.extinction_rate(Bitten(beta=0.05)).value
    assert rate == pytest.approx(-rightmost(-0.1, 0.05, 2.0).real)
    assert pm.extinction_rate(Bitten(beta=0.05, base=0.0)).value == pytest.approx(0.05)
    state = pm.endemic(Bitten())
    assert state["I"] == pytest.approx(2 / 3)
    assert pm.stability(Bitten(), state).roots[0] == pytest.approx(rightmost(-0.3, 0.1, 10.0))


def test_a_run_decays_at_the_rightmost_root():
    found = pm.simulate(Bitten(), 120, {"I": 0.66}, dt=0.1, t_eval=[100, 120])["I"] - 2 / 3
    assert np.log(found[1] / found[0]) / 20 == pytest.approx(rightmost(-0.3, 0.1, 10), rel=0.02)


@pytest.mark.filterwarnings("ignore:400 values were given")
def test_many_groups_each_have_their_own_lag():
    bases = np.linspace(1, 6, 400)
    rate = pm.extinction_rate(Bitten(beta=0.05, base=bases)).value
    assert rate == pytest.approx(-rightmost(-0.1, 0.05, 6.0).real)
    np.testing.assert_allclose(pm.endemic(Bitten(base=bases))["I"], 2 / 3)


def test_sensitivities_that_no_lag_enters():
    indices = pm.sensitivity(Bitten(), "r0").indices
    assert [indices[n] for n in ("beta", "gamma", "base")] == pytest.approx([1, -1, 0])
    assert pm.sensitivity(Bitten(), "endemic.I").indices["beta"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda: pm.sensitivity(Bitten(beta=0.05), "extinction_rate"),
        lambda: pm.lyapunov_exponent(Bitten(), {"I": 0.1}, t_end=100, dt=0.5),
        lambda: pm.extinction_rate(Bitten(sigma=0.1)),
    ],
)
def test_what_cannot_follow_the_lag_refuses(analyse):
    with pytest.raises(pm.AnalysisError, match="longest="):
        analyse()


def test_a_lag_out_of_range_at_the_equilibrium_is_refused():
    with pytest.raises(pm.AnalysisError, match=r"is 3, outside \[0, longest = 2\]"):
        pm.stability(Logistic(longest=2.0), {"x": 4.0})
    with pytest.raises(pm.AnalysisError, match="is 23, outside"):
        pm.endemic(Bitten(base=15.0))


class Immune(pm.Model):
    """A mistake: those who lose immunity are looked up."""

    states = ("S", "I", "R")
    infected = ("I",)

    def equations(self, t, state):
        cases = pm.infection(0.3 * state.S * state.I)
        back = pm.delayed(0.1 * state.I, 20 + 30 * state.R, longest=50)
        return {"S": back - cases, "I": cases - 0.1 * state.I, "R": 0.1 * state.I - back}

    def disease_free(self):
        return {"S": 1.0, "I": 0.0, "R": 0.0}


def test_nobody_waits_in_a_look_up():
    assert not stages_of(trace(Immune()), Immune(), uninfected=True)
    assert pm.r0(Immune()) == pytest.approx(3.0)
    with pytest.raises(pm.AnalysisError, match="does not conserve"):
        pm.endemic(Immune())


class Incubating(pm.Model):
    """A true stage, whose inflow holds a look-up."""

    states = infected = ("E", "I")

    def equations(self, t, state):
        seen = pm.delayed(state.I, 2 + state.E, longest=5)
        cases = pm.infection(0.05 * (1 - state.E - state.I) * seen)
        onsets = pm.delayed(cases, 4, 0.5)
        return {"E": cases - onsets - 0.5 * state.E, "I": onsets - 0.1 * state.I}


def test_a_stage_may_be_fed_by_a_look_up():
    assert list(stages_of(trace(Incubating()), Incubating(), uninfected=True)) == [0]
    expected = rightmost(-0.1, 0.05 * np.exp(-2), 6.0).real
    assert pm.extinction_rate(Incubating()).value == pytest.approx(-expected)


@pytest.mark.parametrize("base", [2.0, pm.forcing.Seasonal(4.0, 0.8, period=50, peak=10)])
def test_a_seasonal_run_decays_at_the_floquet_exponent(base):
    model = Bitten(beta=pm.forcing.Seasonal(0.05, 0.9, period=50), base=base)
    early, late = pm.simulate(model, 400, {"I": 1e-6}, dt=0.05, t_eval=[300, 400])["I"]
    assert pm.extinction_rate(model).value == pytest.approx(np.log(early / late) / 100, rel=1e-6)
