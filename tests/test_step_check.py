"""Steps that miss a pulse or a fast season warn; steps that are long but right do not."""

import re
import warnings

import numpy as np
import pytest
from support.toys import model_of

import pymal as pm
from pymal.events import Set
from pymal.forcing import Seasonal, Table
from pymal.simulation.plan import prepare
from pymal.simulation.request import as_request
from pymal.simulation.sampling import probed_steps
from pymal.simulation.scheduler import execute

each_method = pytest.mark.parametrize("method", ["euler", "rk4"])


def run(*arguments, **options):
    """The solution, and its warning about the step or ''."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        solution = pm.simulate(*arguments, **options)
    said = [str(w.message) for w in seen if w.category is pm.StepSizeWarning]
    assert len(said) <= 1
    return solution, "".join(said)


def advised(message):
    return float(re.search(r"use dt = (\S+) or less", message)[1])


def one_day(day, **options):
    values = 1000.0 * (np.arange(365) == day)
    return Table(np.arange(365), values, **{"interpolation": "step", "period": 365} | options)


def fed(rate, **parameters):
    return model_of(lambda p, t, s: {"x": rate(p, t)}, **parameters)


# Each delivers 1,000 within the first 200 days.
PULSES = {
    "step table": lambda d: fed(lambda p, t: p.r, r=one_day(d)),
    "linear table": lambda d: fed(lambda p, t: p.r, r=one_day(d, interpolation="linear")),
    "delayed table": lambda d: fed(lambda p, t: pm.delayed(p.r, 10), r=one_day(d)),
    "table before t0": lambda d: fed(lambda p, t: pm.delayed(p.r, 150), r=one_day(d + 150)),
    "comparisons": lambda d: fed(lambda p, t: 1000 * (t >= p.d) * (t < p.d + 1), d=float(d)),
    "remainder": lambda d: fed(lambda p, t: np.where((t - p.d) % 365 < 1, 1000, 0), d=float(d)),
    "hours": lambda d: fed(lambda p, t: 5000 * (abs(t - p.d - 0.3) < 0.1), d=float(d)),
    "short season": lambda d: fed(lambda p, t: 1000 / 7 * (abs(t - p.d - 3.5) < 3.5), d=float(d)),
    "sharp decay": lambda d: fed(lambda p, t: 2e4 * np.exp(-20 * ((t - p.d) % 365)), d=float(d)),
    "narrow bell": lambda d: fed(
        lambda p, t: 2e4 / np.pi**0.5 * np.exp(-((20 * (t - p.d)) ** 2)), d=float(d)
    ),
    "crest of a wave": lambda d: fed(
        lambda p, t: 1000 * (np.cos(2 * np.pi * (t - p.d - 0.5) / 365) > np.cos(np.pi / 365)),
        d=float(d),
    ),
    "bell": lambda d: fed(
        lambda p, t: 2000 / np.pi**0.5 * np.exp(-((2 * (t - p.d)) ** 2)), d=float(d)
    ),
}


@each_method
@pytest.mark.parametrize("dt", [2, 5])
@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_is_delivered_or_warned_of(name, dt, method):
    wrong = 0
    for day in range(100, 105):
        model, options = PULSES[name](day), {"t_eval": 200, "method": method}
        solution, message = run(model, 200, {"x": 0}, dt=dt, **options)
        error = abs(solution["x"][0] / 1000 - 1)
        if error > 0.06:
            wrong += 1
            assert "changes within a step" in message
            solution, message = run(model, 200, {"x": 0}, dt=advised(message), **options)
            assert (solution["x"][0], message) == (pytest.approx(1000, rel=0.04), "")
        elif error < 0.001:
            assert not message
    assert wrong or (name, dt) == ("linear table", 2) or name == "short season"


def test_the_warning_names_the_table_the_time_and_both_values():
    model = fed(lambda p, t: p.recruits, recruits=one_day(100))
    for _ in range(2):
        message = run(model, 200, {"x": 0}, dt=2, t_eval=200)[1]
        assert re.search(r"for recruits, .* 100, and x is 333.3 .* 1000: use dt = 1 ", message)


def test_one_row_of_a_sweep_misses_its_pulse():
    model = fed(lambda p, t: 1000 / p.days * (t >= 100) * (t < 100 + p.days), days=10.0)
    assert not run(model, 200, {"x": 0}, dt=5, vary={"days": [5, 10, 50]})[1]
    assert "in row 2 of vary" in run(model, 200, {"x": 0}, dt=5, vary={"days": [5, 10, 1, 50]})[1]


def test_a_pulse_that_changes_nothing_is_no_concern():
    model = model_of(lambda p, t, s: {"x": 1 - p.r * s.x}, r=one_day(100, scale=1e-7))
    assert not run(model, 200, {"x": 1}, dt=5)[1]
    assert run(model.replace(**{"r.scale": 5e-4}), 200, {"x": 1}, dt=5)[1]


def test_a_missed_pulse_is_noticed_under_noise():
    model = model_of(lambda p, t, s: {"x": p.r + pm.noise("w")}, r=one_day(101))
    assert "without noise x is 0 " in run(model, 200, {"x": 0}, dt=5, paths=8, seed=1)[1]


@each_method
@pytest.mark.parametrize("dt", [0.25, 0.5, 1])
@pytest.mark.parametrize("interpolation", ["linear", "step"])
def test_daily_weather_draws_no_alarm(interpolation, dt, method):
    rng, days = np.random.default_rng(0), np.arange(1100)
    warmth = 25 + 5 * np.sin(days / 58) + rng.normal(size=1100)
    rain = rng.exponential(10, 1100) * (rng.random(1100) < 0.1)
    model = model_of(
        lambda p, t, s: {"x": pm.delayed(p.rain, 10) - 0.004 * p.warmth * s.x},
        rain=Table(days - 20, rain, interpolation=interpolation),
        warmth=Table(days - 20, warmth, interpolation=interpolation),
    )
    assert not run(model, 1000, {"x": 1}, dt=dt, method=method)[1]


@each_method
def test_a_long_season_off_the_grid_draws_no_alarm(method):
    model = model_of(lambda p, t, s: {"x": (abs(t % 365 - 195.2) < 45) - 0.1 * s.x})
    assert not run(model, 3650, {"x": 1}, dt=1, method=method)[1]


def test_a_daily_cycle_is_not_read_at_one_hour_alone():
    model = fed(lambda p, t: p.biting, biting=Seasonal(1, 1, period=1))
    for dt in (1, 2):
        message = run(model, 100, {"x": 0}, dt=dt)[1]
        assert "for biting, which changes" in message
        assert run(model, 100, {"x": 0}, dt=advised(message))[0]["x"][-1] == pytest.approx(100)


def test_a_short_event_that_decays_within_a_step():
    model = model_of(lambda p, t, s: {"x": -p.m * s.x}, m=0.0)
    pulse = Set(time=100, until=105, parameter="m", value=Table([100, 101], [1, 0], outside="hold"))
    assert "changes within a step" in run(model, 200, {"x": 1}, dt=5, events=[pulse])[1]
    solution, message = run(model, 200, {"x": 1}, dt=0.25, events=[pulse])
    assert (solution["x"][-1], message) == (pytest.approx(np.exp(-0.5), rel=1e-4), "")


def test_a_smooth_fast_season_is_noticed_however_long_the_run():
    model = model_of(lambda p, t, s: {"x": 0.02 - p.r * s.x}, r=Seasonal(0.5, 1, peak=180))
    for years in range(1, 40):
        assert "fastest rate" in run(model, 365 * years, {"x": 1}, dt=2.9)[1]


def test_a_season_of_short_durations_is_noticed():
    duration = Table([0, 100, 150, 155], [100, 10, 0.4, 10], interpolation="step", period=365)
    model = model_of(lambda p, t, s: {"x": 1 - s.x / p.duration}, duration=duration)
    for years in (3, 12, 23):
        assert "fastest rate, about 2.5" in run(model, 365 * years, {"x": 1}, dt=1)[1]


def seasonal(first, last):
    def equations(p, t, s):
        rate = np.where((t % 365 >= first) * (t % 365 < last), 1, 0.002)
        return {"x": 0.02 * (1 - s.x) - rate * s.x}

    return model_of(equations)


@each_method
@pytest.mark.parametrize("last", [155, 240])
def test_a_fast_season_is_noticed_however_long_the_run(last, method):
    model = seasonal(150, last)
    for years in (1, 5, 11, 12, 23, 35, 58):
        assert "fastest rate" in run(model, 365 * years, {"x": 1}, dt=2.5, method=method)[1]
    solution, message = run(model, 365 * 12, {"x": 1}, dt=0.05, t_eval=154, method=method)
    before = 0.02 / 0.022 + (1 - 0.02 / 0.022) * np.exp(-0.022 * 150)
    exact = 0.02 / 1.02 + (before - 0.02 / 1.02) * np.exp(-1.02 * 4)
    assert (solution["x"][0], message) == (pytest.approx(exact, rel=0.06), "")


@pytest.mark.parametrize(("method", "dt"), [("rk4", 2.5), ("euler", 1.6)])
def test_a_long_step_for_a_settled_state_warns_only_of_results_that_are_off(method, dt):
    model = model_of(lambda p, t, s: {"x": 2 - s.x})
    solution, message = run(model, 400, {"x": 1}, dt=dt, t_eval=400, method=method)
    assert (solution["x"][0], message) == (pytest.approx(2, rel=1e-10), "")
    assert not run(model, 400, {"x": 2}, dt=dt, method=method)[1]
    message = run(model, 400, {"x": 1}, dt=dt, method=method)[1]
    assert "where a finer step gives" in message
    assert "unstable" not in message
    assert "unstable" in run(model, 400, {"x": 1}, dt=2 * dt, t_eval=400, method=method)[1]
    assert "does not show" in run(model, 400, {"x": 2}, dt=2 * dt, method=method)[1]


def test_a_count_is_judged_by_its_intervals():
    def equations(p, t, s):
        return {"x": 2 - pm.flow("out", s.x), "y": pm.flow("in", 10 + p.r)}

    model, history = model_of(equations, "x y", r=one_day(101)), {"x": 1, "y": 0}
    settled = pm.count_flow(model, "out", [300, 350, 400], history, dt=2.5, t0=0)
    np.testing.assert_allclose(settled.values, 100, rtol=1e-10)
    with pytest.warns(pm.StepSizeWarning, match="count is 1967 at t = 120, .* gives 1300"):
        pm.count_flow(model, "in", [0, 90, 120], history, dt=2)


def test_noise_keeps_a_fast_state_from_settling():
    model = model_of(lambda p, t, s: {"x": 2 - s.x + pm.noise("w")})
    assert "may be far off" in run(model, 400, {"x": 2}, dt=1.6, seed=1)[1]


@pytest.mark.parametrize("steps", [40, 500])
def test_the_core_probes_where_the_check_expects(steps):
    model = model_of(lambda p, t, s: {"x": -2 * (np.floor(t) == p.when) * s.x}, when=0.0)
    job = prepare(
        as_request(model, steps, {"x": 1}, {"dt": 1, "vary": {"when": np.arange(steps + 1)}})
    )
    assert np.flatnonzero(execute(job).fastest).tolist() == probed_steps(0, steps)
