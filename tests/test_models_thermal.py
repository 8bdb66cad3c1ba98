"""ThermalRossMacdonald, against closed forms, chains of stages and independent values."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import pymal as pm
from pymal.forcing import Seasonal, Table
from pymal.models import ThermalRossMacdonald

EXAMPLE = Path(__file__).parents[1] / "examples/thermal.py"
HISTORY = ThermalRossMacdonald.preset_history("seasonal")
SEASONAL = ThermalRossMacdonald.preset("seasonal")


def traits(T):
    a = 0.000203 * T * (T - 11.7) * np.sqrt(42.3 - T) if 11.7 < T < 42.3 else 0.0
    speed = 0.000111 * T * (T - 14.7) * np.sqrt(34.4 - T) if 14.7 < T < 34.4 else 0.0
    return a, -np.log(-0.000828 * T**2 + 0.0367 * T + 0.522), speed


def closed_r0(T, m=8.0):
    a, mu, speed = traits(T)
    return m * a**2 * 0.5 * 0.15 * np.exp(-mu / speed) / (0.01 * mu)


def yearly_cases(model, flow="cases"):
    return pm.count_flow(model, flow, [0, 365], HISTORY, dt=0.25, t0=-30 * 365).values[0]


def constant_incubation(**changes):
    return runpy.run_path(EXAMPLE)["with_constant_incubation"](SEASONAL.replace(**changes))


@pytest.mark.parametrize("T", [19.0, 25.0, 31.0])
def test_a_constant_temperature_has_the_closed_form(T):
    model, (a, mu, speed), r0 = ThermalRossMacdonald(temperature=T), traits(T), closed_r0(T)
    people = (r0 - 1) / (r0 + 0.15 * a / mu)
    infected, ripe = 0.15 * a * people / (0.15 * a * people + mu), np.exp(-mu / speed)
    expected = {"I_h": people, "E_m": infected * (1 - ripe), "I_m": infected * ripe}
    assert pm.r0(model, per="cycle") == pytest.approx(r0, rel=1e-9)
    endemic, run = pm.endemic(model), pm.simulate(model, 12000, HISTORY, dt=0.25, t_eval=[12000])
    for name, value in expected.items():
        assert endemic[name] == pytest.approx(value, rel=1e-8)
        assert run[name][0] == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("flow", ["infections", "cases"])
def test_infections_per_year_under_the_seasons(flow):
    assert yearly_cases(SEASONAL, flow) == pytest.approx(3.1965, abs=5e-5)


def test_r0_under_the_seasons():
    assert pm.r0(SEASONAL, per="cycle") == pytest.approx(15.372614, abs=1e-6)
    assert pm.r0(constant_incubation(), per="cycle") == pytest.approx(14.51, abs=0.005)


def test_a_constant_incubation_loses_cases_near_the_threshold():
    share = yearly_cases(constant_incubation(m=0.8)) / yearly_cases(SEASONAL.replace(m=0.8))
    assert 1 - share == pytest.approx(0.11, abs=0.005)


def test_a_table_with_a_winter_agrees_with_a_chain_of_stages():
    days, celsius, stages = [0, 60, 120, 200, 280], [26, 18, 8, 20, 36], 3

    def slopes(t, y):
        a, mu, speed = traits(np.interp(t, days, celsius, period=365))
        people, mosquitoes = y[0], y[1:]
        moving = np.append(0.15 * a * people * (1 - mosquitoes.sum()), stages * speed * y[1:-1])
        change = moving - np.append(moving[1:], 0) - mu * mosquitoes
        return [4 * a * y[-1] * (1 - people) - 0.01 * people, *change]

    times = np.arange(0, 731, 73)
    start = [0.1, *[0] * (stages + 1)]
    chain = solve_ivp(slopes, (0, 730), start, t_eval=times, rtol=1e-10, atol=1e-12).y
    model = ThermalRossMacdonald(
        temperature=Table(days, celsius, period=365), wait=pm.delays.Gamma(mean=1, sd=stages**-0.5)
    )
    run = pm.simulate(model, 730, HISTORY, dt=0.125, t_eval=times)
    found = [run["I_h"], run["E_m"], run["I_m"]]
    assert_allclose(found, [chain[0], chain[1:-1].sum(axis=0), chain[-1]], atol=1e-4)


def test_the_traits_inside_and_outside_their_ranges():
    model, usual = ThermalRossMacdonald(), np.arange(-8.0, 53.0)
    found = [model.biting_rate(usual), model.death_rate(usual), model.development_rate(usual)]
    assert_allclose(found, np.transpose([traits(T) for T in usual]), rtol=1e-12)
    extreme = np.array([-90, -12, -9, 54, 60])
    assert_array_equal([model.biting_rate(extreme), model.development_rate(extreme)], 0)
    assert_allclose(model.death_rate(extreme), 2)


@pytest.mark.parametrize("T", [-40.0, -5.0, 13.0, 14.7, 34.4, 38.0, 58.0])
def test_nobody_is_infected_where_parasites_cannot_develop(T):
    model = ThermalRossMacdonald(temperature=T)
    run = pm.simulate(model, 100, HISTORY, dt=0.5)
    assert_allclose(run["I_h"], 0.1 * np.exp(-0.01 * run.t), rtol=1e-9)
    assert_allclose(run["S_m"] + run["E_m"], 1, rtol=1e-12)
    assert pm.r0(model) == 0


def test_a_year_of_frost_and_heat_keeps_the_books():
    model = ThermalRossMacdonald(temperature=Seasonal(15, 2.8))
    run = pm.simulate(model, 730, HISTORY, dt=0.25)
    assert min(run[name].min() for name in model.states) > -1e-12
    assert_allclose(run["S_m"] + run["E_m"] + run["I_m"], 1, rtol=1e-12)
    assert run["I_m"].max() > 1e-4


def test_the_traits_have_sensitivities():
    _, mu, speed = traits(25.0)
    names = ["biting_scale", "development_scale", "biting_min"]
    found = pm.sensitivity(ThermalRossMacdonald(), "r0", per="cycle")
    assert_allclose([found[name] for name in names], [2, mu / speed, -2 * 11.7 / 13.3], rtol=1e-6)


def test_a_trait_can_be_varied_and_fitted():
    model, edges = ThermalRossMacdonald.preset("temperate", m=20), np.arange(0, 731, 14)
    vary = {"development_min": [14.7, 16.0]}
    rows = pm.count_flow(model, "cases", edges, HISTORY, dt=0.5, vary=vary).values
    assert rows[1].sum() < rows[0].sum()
    bounds = {"development_min": (12, 19)}
    options = {"flow": "cases", "edges": edges, "population": 1e6, "errors": "poisson", "starts": 2}
    fitted = pm.fit(model, np.round(1e6 * rows[1]), HISTORY, bounds, dt=0.5, **options)
    assert fitted.model.development_min == pytest.approx(16, abs=1e-3)


def test_spraying_is_a_higher_death_rate():
    a, mu, speed = traits(25.0)
    mu += 0.5 * 0.3 / 3
    r0 = 8 * a**2 * 0.075 * np.exp(-mu / speed) / (0.01 * mu)
    spray = pm.events.Spraying(time=100, coverage=0.5, efficacy=0.3)
    run = pm.simulate(ThermalRossMacdonald(), 3000, HISTORY, dt=0.25, events=spray)
    assert run["I_h"][-1] == pytest.approx((r0 - 1) / (r0 + 0.15 * a / mu), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"temperature": 298.15}, "temperature = 298.15"),
        ({"temperature": Table([0, 1], [70, 85])}, "temperature"),
        ({"biting_min": 45}, "biting_min = 45.0 is not below biting_max"),
        ({"development_max": 10}, "development_max = 10.0"),
    ],
)
def test_impossible_parameters_are_refused(changes, message):
    with pytest.raises(pm.InputError, match=message):
        ThermalRossMacdonald(**changes)


@pytest.mark.heavy
def test_the_example_draws_its_map(tmp_path, monkeypatch):
    example = runpy.run_path(EXAMPLE)
    assert example["r0_pair"](22.0, 0.0) == pytest.approx([closed_r0(22.0, m=2)] * 2, rel=1e-7)
    monkeypatch.setattr(sys, "argv", ["thermal.py", str(tmp_path), "--points", "3"])
    example["main"]()
    assert (tmp_path / "thermal.png").stat().st_size > 10_000
