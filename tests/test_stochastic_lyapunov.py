"""pm.lyapunov_exponent."""

import numpy as np
import pytest
from scipy.special import lambertw
from support.linear_models import Geometric, Lagged, Patches

import pymal as pm


def rightmost(a, b, tau):
    return a + lambertw(b * tau * np.exp(-a * tau)).real / tau


def assert_covers(found, exact, within):
    low, high = found.interval(0.999)
    assert np.all((low <= exact) & (exact <= high))
    assert np.all(found.stderr < within)


def test_the_linear_delay_equation_gives_its_root():
    found = pm.lyapunov_exponent(Lagged(), {"x": 1}, dt=0.1, t_end=500)
    assert float(found) == pytest.approx(-0.0629846116, abs=1e-10)
    assert_covers(found, rightmost(-0.2, 0.1, 5), within=1e-10)


def test_geometric_brownian_motion_decays_though_its_mean_grows():
    found = pm.lyapunov_exponent(Geometric(), {"x": 1}, dt=0.05, t_end=5000, seed=1)
    assert_covers(found, -0.08, within=0.002)


def test_the_first_order_bias_of_the_step_is_removed():
    # Euler-Maruyama alone would give -1.026.
    found = pm.lyapunov_exponent(Geometric(a=-1, sigma=0.05), {"x": 1}, dt=0.05, t_end=900, seed=1)
    assert found.value == pytest.approx(-1.00125, abs=0.002)


@pytest.mark.parametrize("t_end", [30, 100, 1000])
@pytest.mark.parametrize("dt", [0.25, 0.013])
def test_one_trajectory_has_an_honest_error_through_oscillations_and_overflow(dt, t_end):
    tau = np.array([0.3, 1.0, np.pi / 2, 2.0])
    b = np.array([-1.0, -1.0, -1.0, -9.0])
    found = pm.lyapunov_exponent(
        Lagged(a=0), {"x": 1}, dt=dt, t_end=t_end, vary={"tau": tau, "b": b}
    )
    assert_covers(found, rightmost(0, b, tau), within=0.5 if t_end < 1000 else 0.06)
    assert list(found.to_dataframe()["tau"]) == list(tau)


def test_a_constant_history_that_is_a_slower_mode_does_not_hide_the_top_one():
    found = pm.lyapunov_exponent(Lagged(a=2, b=-2, tau=1), {"x": 1}, dt=0.02, t_end=60)
    assert_covers(found, rightmost(2, -2, 1), within=1e-6)


def test_a_repeated_root_is_approached_slowly_and_the_error_says_so():
    class Chain(pm.Model):
        states = ("x", "y")

        def equations(self, t, state):
            return {"x": -0.1 * state.x, "y": state.x - 0.1 * state.y}

    assert_covers(pm.lyapunov_exponent(Chain(), {"x": 1, "y": 0}, dt=0.1, t_end=500), -0.1, 0.01)


def test_roots_too_close_for_the_run_widen_the_error():
    model = pm.models.DelayedSEIRS.preset("case_a")
    found = pm.lyapunov_exponent(model, pm.endemic, dt=0.5, t_end=20_000)
    assert_covers(found, pm.stability(model, pm.endemic(model)).roots[0].real, within=5e-5)


def test_a_limit_cycle_has_exponent_zero():
    class Hutchinson(pm.Model):
        states = ("x",)

        def equations(self, t, state):
            return {"x": state.x * (1 - pm.delayed(state.x, 2.0))}

    assert_covers(pm.lyapunov_exponent(Hutchinson(), {"x": 0.5}, dt=0.05, t_end=4000), 0, 1e-4)


def test_the_lorenz_attractor_has_its_known_exponent():
    class Lorenz(pm.Model):
        states = ("x", "y", "z")
        nonnegative = False

        def equations(self, t, s):
            return {
                "x": 10 * (s.y - s.x),
                "y": s.x * (28 - s.z) - s.y,
                "z": s.x * s.y - 8 / 3 * s.z,
            }

    found = pm.lyapunov_exponent(Lorenz(), dict.fromkeys("xyz", 1), dt=0.01, t_end=3000)
    assert_covers(found, 0.9056, within=0.03)


def test_a_steep_decay_over_a_long_run_does_not_underflow():
    found = pm.lyapunov_exponent(Patches(a=(-9, -8)), {"x": 1}, dt=0.1, t_end=120_000)
    assert_covers(found, -8, within=0.1)


def test_underflow_within_one_lag_is_refused():
    with pytest.raises(pm.AnalysisError, match="floating point"):
        pm.lyapunov_exponent(Lagged(a=-20, b=0, tau=50), {"x": 1}, dt=0.02, t_end=500)


def test_an_outbreak_along_the_noisy_path_of_the_uninfected():
    class Fluctuating(pm.Model):
        states, infected = ("S", "I"), ("I",)

        def equations(self, t, state):
            S, I = state.S, state.I
            return {"S": 1 - S + 0.5 * S * pm.noise("S"), "I": S**2 * np.maximum(0, I) - 1.1 * I}

    found = pm.lyapunov_exponent(
        Fluctuating(), pm.disease_free, states=Fluctuating.infected, dt=0.02, t_end=3000, seed=1
    )
    # The stationary mean of S**2 is 2 / (2 - 0.5**2), so infection grows; at S = 1 it would not.
    assert_covers(found, 2 / 1.75 - 1.1, within=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": "y"}, "no state 'y'"),
        ({"states": []}, "is empty"),
        ({"transient": 100}, "transient = 100"),
        ({"transient": -1}, "transient = -1"),
        ({"t_end": 1}, "at least 48 steps"),
        ({"t_end": -1}, "t_end = -1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.lyapunov_exponent(Lagged(), {"x": 1}, **{"dt": 0.1, "t_end": 100} | options)


def test_a_run_shorter_than_the_memory_of_its_delays_is_flagged():
    with pytest.warns(pm.ModelWarning, match="reach back"):
        pm.lyapunov_exponent(Lagged(tau=80), {"x": 1}, dt=0.1, t_end=100)
