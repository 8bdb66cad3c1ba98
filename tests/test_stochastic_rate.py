"""pm.extinction_rate with noise."""

import math

import numpy as np
import pytest
from support.linear_models import Geometric, Lagged, Patches

import pymal as pm
from pymal.forcing import Seasonal

CASE_D = pm.models.DelayedSEIRS.preset("case_d")


def assert_covers(rate, exact, within):
    assert 0 < rate.stderr < within
    assert abs(rate.value - exact) < 3.5 * rate.stderr


@pytest.mark.heavy
@pytest.mark.parametrize(("sigma_beta", "reference"), [(0.5, 0.0146), (2, -0.0194)])
def test_case_d_matches_its_monte_carlo_references(sigma_beta, reference):
    with pytest.warns(pm.NegativeStateWarning, match="changed sign"):
        rate = pm.extinction_rate(CASE_D.replace(sigma_beta=sigma_beta), seed=1)
    assert 0 < rate.stderr < 2e-4
    assert abs(rate.value - reference) < 2 * math.hypot(2e-4, rate.stderr)
    assert rate.negative_paths > 0


def test_noise_ends_an_infection_whose_mean_grows():
    rate = pm.extinction_rate(Geometric(), seed=1)
    assert_covers(rate, 0.08, within=0.002)
    assert rate.negative_paths == 0
    assert "dies out" in repr(rate)


def test_the_bias_of_a_coarse_step_is_removed():
    # Euler-Maruyama alone would give -log(1 - 0.4) / 0.4 = 1.28 here. Extrapolation leaves the
    # term of third order, 0.004.
    rate = pm.extinction_rate(Geometric(a=-1, sigma=0.05), seed=2, dt=0.4, t_end=2000)
    assert rate.value == pytest.approx(1.00125 + 0.004, abs=0.001)
    assert_covers(rate, 1.00125, within=0.02)


@pytest.mark.parametrize(
    "model",
    [
        CASE_D,
        CASE_D.replace(T1=10.37, T2=math.pi),
        CASE_D.replace(T2=pm.delays.Gamma(mean=15, sd=5)),
        CASE_D.replace(beta=Seasonal(0.08, 0.8)),
        CASE_D.replace(mu_v=Seasonal(0.1, 0.5)),
        CASE_D.replace(mu=0.01, B=Seasonal(0.01, 0.8), beta=Seasonal(0.08, 0.8)),
    ],
    ids=[
        "constant",
        "off the grid",
        "density",
        "seasonal",
        "seasonal mortality",
        "seasonal births",
    ],
)
def test_faint_noise_gives_the_exact_rate(model):
    rate = pm.extinction_rate(model.replace(sigma_beta=1e-3), seed=3, t_end=20_000, paths=32)
    assert_covers(rate, pm.extinction_rate(model).value, within=2e-5)


def test_a_heavy_tail_keeps_its_strict_limit():
    model = pm.models.DelayedSEIRS.preset("case_c", beta=0.08, sigma_beta=1e-3)
    rate = pm.extinction_rate(model, seed=1, paths=32)
    assert rate.value == pytest.approx(0.004795, abs=2e-6)
    assert rate.strict_limit == pytest.approx(model.mu)


def test_seasonal_growth_and_seasonal_noise_average_over_the_period():
    for a in (0.1, Seasonal(0.1, 0.9, period=7)):
        model = Geometric(a=a, sigma=Seasonal(0.5, 0.8, period=7))
        exact = 0.5**2 * (1 + 0.8**2 / 2) / 2 - 0.1
        assert_covers(pm.extinction_rate(model, seed=4, t_end=2000), exact, within=0.003)


def test_level_patches_do_not_take_turns_to_lead():
    rates = [
        pm.extinction_rate(Patches(a=(0.1, 0.1), sigma=0.6), seed=seed, t_end=100, paths=256)
        for seed in range(5)
    ]
    # The larger of two estimates is 0.56 errors too high; one joint norm would be 6 too high.
    assert abs(np.mean([(rate.value - 0.08) / rate.stderr for rate in rates])) < 2


@pytest.mark.heavy
def test_strong_delayed_noise_does_not_force_a_tiny_step():
    with pytest.warns(pm.NegativeStateWarning):
        chosen, finer = (
            pm.extinction_rate(CASE_D.replace(sigma_beta=20), seed=1, dt=dt, t_end=4000)
            for dt in (None, 0.025)
        )
    assert chosen.provenance.dt > 0.05
    assert abs(chosen.value - finer.value) < 3.5 * math.hypot(chosen.stderr, finer.stderr) < 0.002


def test_a_long_delay_with_no_effect_does_not_cause_underflow():
    rate = pm.extinction_rate(Lagged(a=-20, b=0, tau=50, sigma=0.1), seed=1, t_end=20)
    assert_covers(rate, 20.005, within=0.03)


def test_the_units_of_the_states_do_not_matter():
    class Pair(pm.Model):
        states = infected = ("x", "y")
        unit: float = 1.0

        def equations(self, t, state):
            shared = 0.4 * pm.noise("w")
            return {
                "x": 0.1 * np.maximum(0, state.y) / self.unit + (shared - 0.3) * state.x,
                "y": 0.4 * self.unit * state.x + (shared - 0.3) * state.y,
            }

    plain, scaled = (pm.extinction_rate(Pair(unit=u), seed=5, t_end=1000) for u in (1, 1e9))
    assert_covers(plain, 0.3 - 0.2 + 0.08, within=0.003)
    assert scaled.provenance.dt == pytest.approx(plain.provenance.dt)
    assert scaled.value == pytest.approx(plain.value, abs=1e-6)


def test_a_drawn_seed_repeats_the_result_on_any_threads(tmp_path):
    first = pm.extinction_rate(Lagged(sigma=0.2), t_end=3000, workers=1)
    again = pm.extinction_rate(Lagged(sigma=0.2), first.provenance.seed, t_end=3000, workers=2)
    assert (again.value, again.stderr) == (first.value, first.stderr)
    first.save(tmp_path / "rate.npz")
    assert pm.load(tmp_path / "rate.npz").interval() == first.interval()


def test_noise_on_the_uninfected_points_to_the_lyapunov_exponent():
    with pytest.warns(pm.ModelWarning, match=r"keeps S moving.*lyapunov_exponent"):
        rate = pm.extinction_rate(CASE_D.replace(sigma_S=0.01))
    assert (rate.value, rate.stderr) == (pytest.approx(0.0111627776, abs=1e-10), 0)
    # E and R are 0 without infection, and so is their noise.
    assert pm.extinction_rate(CASE_D.replace(sigma_E=0.1, sigma_R=0.1)).interval() == (
        rate.value,
        rate.value,
    )


class Shaped(pm.Model):
    states = infected = ("x",)
    power: float = 1.0

    def equations(self, t, state):
        return {"x": -0.1 * state.x + 0.2 * state.x**self.power * pm.noise("w")}


def test_noise_of_higher_order_leaves_the_exact_rate():
    rate = pm.extinction_rate(Shaped(power=2))
    assert (rate.value, rate.stderr) == (pytest.approx(0.1), 0)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (Shaped(power=0), {}, pm.AnalysisError, "does not vanish"),
        (Shaped(power=0.5), {}, pm.AnalysisError, "no finite derivative"),
        (Geometric(sigma=pm.forcing.Table([0, 9], [1, 2])), {}, pm.AnalysisError, "not periodic"),
        (Geometric(), {"dt": -1}, pm.InputError, "dt = -1"),
        (Geometric(), {"dt": 0}, pm.InputError, "dt = 0"),
        (Geometric(), {"t_end": 1}, pm.InputError, "t_end = 1"),
        (Geometric(), {"paths": 0}, pm.InputError, "paths = 0"),
        (Geometric(), {"seed": "a"}, pm.InputError, "seed"),
    ],
)
def test_refusals(model, options, error, message):
    with pytest.raises(error, match=message):
        pm.extinction_rate(model, **options)


def test_a_run_shorter_than_the_memory_of_its_delays_is_flagged():
    with pytest.warns(pm.ModelWarning, match="reach back"):
        pm.extinction_rate(Lagged(tau=100, sigma=0.1), seed=1, t_end=300)
