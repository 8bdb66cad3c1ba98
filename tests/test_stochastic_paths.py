"""pm.fit_extinction_rate and pm.time_average, which read simulated paths."""

import numpy as np
import pytest
from support.linear_models import Geometric, Lagged, Patches, Spiral

import pymal as pm

DECAY = Geometric(a=-0.5, sigma=0)


def test_the_fit_drops_the_transient_of_a_delay_equation():
    rate = pm.fit_extinction_rate(pm.simulate(Lagged(), 400, {"x": 1}, dt=0.1), "x")
    assert rate.value == pytest.approx(0.0629846116, abs=1e-9)
    assert rate.stderr < 1e-9
    assert (rate.start, rate.end) == (200, 400)


@pytest.mark.parametrize("names", [np.array(["x"]), {"x"}, {"x": 1}.keys()])
def test_names_may_come_in_any_collection(names):
    rate = pm.fit_extinction_rate(pm.simulate(DECAY, 10, {"x": 1}, dt=0.01), names)
    assert rate.value == pytest.approx(0.5, rel=1e-9)


def test_a_rate_that_has_not_settled_gets_a_wide_error():
    model = pm.models.DelayedSEIRS.preset("case_d")
    solution = pm.simulate(model, 3000, model.consistent_history(S=0.8, I=0.05), dt=0.5)
    rate = pm.fit_extinction_rate(solution, "I")
    low, high = rate.interval()
    # S relaxes over a lifetime, so the rate is still far from its limit.
    assert abs(rate.value - 0.0111627776) > 0.002
    assert low < 0.0111627776 < high


def test_uneven_unsorted_and_repeated_times():
    t = np.random.default_rng(0).permutation(np.r_[np.geomspace(0.1, 100, 5000), 100, 100])
    solution = pm.simulate(DECAY, 100, {"x": 1}, dt=0.01, t_eval=t)
    assert pm.fit_extinction_rate(solution, "x", start=1).value == pytest.approx(0.5, abs=1e-8)


def test_underflow_ends_the_fit_and_is_reported():
    solution = pm.simulate(DECAY, 5000, {"x": 1}, dt=0.05)
    with pytest.warns(pm.ModelWarning, match="underflowed"):
        rate = pm.fit_extinction_rate(solution, "x")
    assert rate.value == pytest.approx(0.5, abs=1e-7)
    assert rate.zero_paths == 1
    assert rate.end == pytest.approx(280 * np.log(10) / 0.5, abs=0.1)


def test_an_ensemble_that_underflows():
    model = Geometric(a=-0.5, sigma=0.3)
    t = np.arange(2001)
    solution = pm.simulate(model, 2000, {"x": 1}, dt=0.01, t_eval=t, paths=32, seed=1)
    with pytest.warns(pm.ModelWarning, match="32 of 32 paths"):
        rate = pm.fit_extinction_rate(solution, "x")
    assert abs(rate.value - 0.545) < 3.5 * rate.stderr < 0.015


def test_growth_near_overflow():
    solution = pm.simulate(Patches(a=(1, 0.5)), 700, {"x": 1}, dt=0.02)
    assert pm.fit_extinction_rate(solution, "x").value == pytest.approx(-1, abs=1e-7)


def test_changes_of_sign_are_reported_and_do_no_harm():
    solution = pm.simulate(Spiral(), 1000, {"x": 1, "y": 0}, dt=0.05)
    with pytest.warns(pm.NegativeStateWarning, match="changed sign"):
        alone, both = (pm.fit_extinction_rate(solution, name) for name in ("x", ["x", "y"]))
    assert abs(alone.value - 0.05) < 2 * alone.stderr < 0.005
    assert both.value == pytest.approx(0.05, abs=1e-7)
    assert alone.negative_paths == 1


def test_a_season_that_all_paths_share_is_not_hidden_by_their_number():
    model = Geometric(a=pm.forcing.Seasonal(-0.1, 1.0, period=80), sigma=0.02)
    solution = pm.simulate(model, 200, {"x": 1}, dt=0.02, t_eval=range(201), paths=200, seed=1)
    low, high = pm.fit_extinction_rate(solution, "x").interval()
    assert low < 0.1002 < high


def test_rows_paths_and_groups(tmp_path):
    vary = {"a": [[-0.9, -0.1], [-0.2, -0.9], [0.1, -0.5]]}
    solution = pm.simulate(
        Patches(sigma=0.2), 100, {"x": 1}, dt=0.02, t_eval=range(101), paths=64, seed=1, vary=vary
    )
    rate = pm.fit_extinction_rate(solution, "x")
    assert np.all(np.abs(rate.value - [0.12, 0.22, -0.08]) < 3.5 * rate.stderr)
    assert np.all(rate.stderr < 0.005)
    rate.save(tmp_path / "rate.npz")
    assert np.array_equal(pm.load(tmp_path / "rate.npz").to_xarray()["value"], rate.value)
    assert "3 rows" in repr(rate)
    with pytest.raises(TypeError, match="each row"):
        float(rate)


def test_refusals():
    solution = pm.simulate(DECAY, 10, {"x": 1}, dt=0.1)
    for function in (pm.fit_extinction_rate, pm.time_average):
        with pytest.raises(pm.InputError, match="no state or output 'I'"):
            function(solution, "I")
        with pytest.raises(pm.InputError, match=r"start = 20\.0"):
            function(solution, "x", start=20)
        with pytest.raises(TypeError, match=r"pm\.simulate"):
            function(solution["x"], "x")
        with pytest.raises(pm.InputError, match="only the time 10"):
            function(pm.simulate(DECAY, 10, {"x": 1}, dt=0.1, t_eval=10), "x")
    with pytest.raises(pm.AnalysisError, match="is zero"):
        pm.fit_extinction_rate(pm.simulate(DECAY, 10, {"x": 0}, dt=0.1), "x")
    for end in (0.31, 0.02):
        with pytest.raises(pm.AnalysisError, match="output times"):
            pm.fit_extinction_rate(solution, "x", start=0.01, end=end)
    with pytest.raises(pm.InputError, match="level = 95"):
        pm.fit_extinction_rate(solution, "x").interval(95)


def test_time_averages_at_uneven_times():
    t = np.random.default_rng(1).permutation(np.r_[0, np.geomspace(1e-3, 10, 3000)])
    solution = pm.simulate(DECAY, 10, {"x": 1}, dt=0.01, t_eval=t)

    def exact(a, b):
        return (np.exp(-a / 2) - np.exp(-b / 2)) * 2 / (b - a)

    assert pm.time_average(solution, "x") == pytest.approx(exact(0, 10), rel=1e-5)
    assert pm.time_average(solution, "x", start=2, end=7) == pytest.approx(exact(2, 7), rel=1e-5)
    running = pm.time_average(solution, "x", running=True)
    assert running[t == 0] == 1
    assert running[t > 0] == pytest.approx(exact(0, t[t > 0]), rel=1e-5)
    later = pm.time_average(solution, "x", start=2, running=True)
    assert np.isnan(later[t < 2]).all()
    assert later[t > 2] == pytest.approx(exact(2, t[t > 2]), rel=1e-4)


def test_time_averages_keep_the_other_axes():
    vary = {"sigma": [0, 0.1, 0.2]}
    solution = pm.simulate(Patches(), 5, {"x": 1}, dt=0.01, paths=4, seed=1, vary=vary)
    averages = pm.time_average(solution, "x")
    assert averages.shape == (3, 4, 2)
    assert pm.time_average(solution, "x", running=True)[..., -1] == pytest.approx(averages)


def test_the_noisy_logistic_equation_persists_in_the_mean():
    class Logistic(pm.Model):
        states = ("x",)

        def equations(self, t, state):
            return {"x": state.x * (1 - state.x + 0.5 * pm.noise("w"))}

    t = np.linspace(0, 500, 2001)
    solution = pm.simulate(Logistic(), 500, {"x": 1}, dt=0.005, t_eval=t, paths=32, seed=1)
    assert pm.time_average(solution, "x").mean() == pytest.approx(1 - 0.5**2 / 2, abs=0.014)
