"""Forcings inside runs, against closed forms, quadrature and equivalent ODEs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.relay import (
    FULL,
    Decay,
    Relay,
    chained_ross_macdonald,
    erlang_ross_macdonald,
    integral,
    introduction,
)

import pymal as pm
from pymal.forcing import Seasonal, Table

EMPTY = {"waiting": 10.0, "done": 0.0}
KNOTS, LEVELS = [0, 3, 4, 10], [0.1, 0.4, 0.0, 0.2]


def wave(t, mean=0.2, amplitude=0.6, period=9.0, peak=2.0):
    return mean * (1 + amplitude * np.cos(2 * np.pi * (t - peak) / period))


def wave_integral(t, mean=0.2, amplitude=0.6, period=9.0, peak=2.0):
    return mean * (t + amplitude * period / (2 * np.pi) * np.sin(2 * np.pi * (t - peak) / period))


def stairs(t):
    return LEVELS[np.searchsorted(KNOTS, t % 12, side="right") - 1]


WAVE = Seasonal(0.2, 0.6, period=9, peak=2)
STAIRS = Table(KNOTS, LEVELS, interpolation="step", period=12)
FORCINGS = {
    "seasonal": (WAVE, wave),
    "linear": (Table(KNOTS, LEVELS, outside="hold"), lambda t: np.interp(t, KNOTS, LEVELS)),
    "periodic": (Table(KNOTS, LEVELS, period=12), lambda t: np.interp(t, KNOTS, LEVELS, period=12)),
    "stepwise": (STAIRS, stairs),
    "product": (3 * WAVE * STAIRS, lambda t: 3 * wave(t) * stairs(t)),
}
each_forcing = pytest.mark.parametrize(("forcing", "value"), FORCINGS.values(), ids=FORCINGS)
BREAKS = range(-30, 40)


@each_forcing
def test_order_four_with_switches_on_the_grid(forcing, value):
    exact = np.exp(-integral(value, -5, 26, BREAKS))
    steps = [1 / 16, 1 / 32, 1 / 64]
    ends = [pm.simulate(Decay(k=forcing), (-5, 26), FULL, dt=dt)["x"][-1] for dt in steps]
    errors = np.abs(np.array(ends) / exact - 1)
    assert errors[-1] < 1e-7
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(4, abs=0.2)


def test_switches_are_found_on_a_grid_that_floats_cannot_hold():
    table = Table([0, 0.3, 0.7, 1.1], [1, 0, 2], interpolation="step")
    run = pm.simulate(Relay(entry=table, lag=0), 1.1, EMPTY, dt=0.1)
    assert run["done"][-1] == pytest.approx(0.3 + 2 * 0.4, rel=1e-13)


@each_forcing
@pytest.mark.parametrize("t0", [0, 7])
def test_a_delayed_term_sees_its_own_past_time_before_t0_too(forcing, value, t0):
    run = pm.simulate(Relay(entry=forcing), (t0, t0 + 15), EMPTY, dt=0.125)
    assert_allclose(run["arriving"][:-1], [value(t - 4) for t in run.t[:-1]], atol=1e-14)
    assert run["done"][-1] == pytest.approx(integral(value, t0 - 4, t0 + 11, BREAKS), rel=1e-7)


def test_a_density_averages_the_past_of_a_forcing():
    law = stats.gamma(3, scale=2)
    run = pm.simulate(Relay(entry=WAVE, lag=law), 20, EMPTY, dt=0.125, t_eval=[0, 3, 20])
    omega = 2 * np.pi / 9
    exact = 0.2 * (1 + 0.6 * np.real(np.exp(1j * omega * (run.t - 2)) / (1 + 2j * omega) ** 3))
    assert_allclose(run["arriving"], exact, rtol=1e-6)


@each_forcing
def test_a_varying_mortality_acts_as_survival(forcing, value):
    run = pm.simulate(Relay(mu=forcing), 25, EMPTY, dt=0.125, t_eval=[0, 1, 3.5, 6, 13, 25])
    exact = [np.exp(-integral(value, t - 4, t, BREAKS)) for t in run.t]
    assert_allclose(run["arriving"], exact, rtol=1e-7)


def test_a_varying_mortality_keeps_order_four():
    def arriving(t):
        return np.exp(wave_integral(t - 4) - wave_integral(t))

    steps = [0.5, 0.25, 0.125]
    ends = [pm.simulate(Relay(mu=WAVE), 11, EMPTY, dt=dt)["done"][-1] for dt in steps]
    errors = np.abs(np.array(ends) - integral(arriving, 0, 11))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(4, abs=0.2)


def test_delays_in_series_share_a_varying_mortality():
    class Twice(Relay):
        def outputs(self, t, state):
            return {"arriving": pm.delayed(pm.delayed(self.entry, 4, self.mu), 3, self.mu)}

    run = pm.simulate(Twice(entry=WAVE, mu=WAVE), 400, EMPTY, dt=0.125)
    exact = wave(run.t - 7) * np.exp(wave_integral(run.t - 7) - wave_integral(run.t))
    assert_allclose(run["arriving"], exact, rtol=1e-7)


@pytest.mark.parametrize("peak", [0, 91, 182.5])
@pytest.mark.parametrize("lag", [10.0, stats.gamma(4, scale=2.5)], ids=["constant", "gamma"])
def test_a_century_of_seasonal_mortality_neither_overflows_nor_drifts(lag, peak):
    season = (0.15, 0.8, 365.0, peak)
    times = [0, 100, 18_000, 36_400, 36_500]
    run = pm.simulate(Relay(mu=Seasonal(*season), lag=lag), 36_500, EMPTY, dt=0.5, t_eval=times)

    def survival(t, age):
        return np.exp(wave_integral(t - age, *season) - wave_integral(t, *season))

    def arriving(t):
        if lag == 10.0:
            return survival(t, lag)
        return integral(lambda age: age**3 * np.exp(-age / 2.5) * survival(t, age), 0, 150) / (
            6 * 2.5**4
        )

    assert_allclose(run["arriving"], [arriving(t) for t in times], rtol=2e-6)


def test_a_seasonal_model_with_a_density_agrees_with_its_linear_chain():
    biting, dying = (0.3, 0.5, 365.0, 200.0), (0.1, 0.7, 365.0, 20.0)
    model = erlang_ross_macdonald(a=Seasonal(*biting), g=Seasonal(*dying), m=0.5)
    times = np.arange(0, 731, 73.0)
    run = pm.simulate(model, 730, dt=0.25, t_eval=times, **introduction(0.05))
    exact = chained_ross_macdonald(
        model, 0.05, times, lambda t: wave(t, *biting), lambda t: wave(t, *dying)
    )
    assert_allclose(run["I_h"], exact, rtol=1e-6)


@pytest.mark.parametrize("T2", [15.0, stats.gamma(5, scale=3)], ids=["constant", "gamma"])
def test_the_exposed_stay_balanced_under_seasonal_mortality(T2):
    season = (0.004, 0.9, 365.0, 50.0)
    model = pm.models.DelayedSEIRS(B=0.004, mu=Seasonal(*season), mu_v=0.05, beta=0.5, T2=T2)
    history, run = {"S": 1, "E": 0, "I": 0, "R": 0}, {"dt": 0.5, "initial": {"I": 0.01}}
    ages = np.arange(15 if T2 == 15.0 else 150, -0.01, -0.05)
    edges = 36_500 - ages
    infections = pm.count_flow(model, "infections", edges, history, t0=0, **run).values
    middles = (edges[1:] + edges[:-1]) / 2
    alive = np.exp(wave_integral(middles, *season) - wave_integral(36_500, *season))
    waiting = 1.0 if T2 == 15.0 else T2.sf(36_500 - middles)
    exposed = pm.simulate(model, 36_500, history, t_eval=[36_500], **run)["E"][0]
    assert exposed > 1e-3
    assert exposed == pytest.approx((infections * alive * waiting).sum(), rel=1e-6)


def test_euler_converges_with_a_varying_mortality():
    exact = np.exp(wave_integral(6) - wave_integral(10))
    ends = [
        pm.simulate(Relay(mu=WAVE), 10, EMPTY, dt=dt, method="euler")["arriving"][-1]
        for dt in (0.02, 0.01)
    ]
    assert (ends[0] - exact) / (ends[1] - exact) == pytest.approx(2, abs=0.05)


def test_varying_an_amplitude():
    amplitudes = np.linspace(0, 1, 7)
    run = pm.simulate(Decay(k=WAVE), 11, FULL, dt=0.05, vary={"k.amplitude": amplitudes})
    exposure = wave_integral(11, amplitude=amplitudes) - wave_integral(0, amplitude=amplitudes)
    assert_allclose(run["x"][:, -1], np.exp(-exposure), rtol=1e-8)


@pytest.mark.parametrize("lag", [4.0, stats.gamma(3, scale=2)], ids=["constant", "gamma"])
def test_rows_of_a_varied_mortality_are_their_single_runs(lag):
    model, amplitudes = Relay(mu=WAVE, lag=lag), [0.0, 0.2, 0.5, 0.9, 1.0]
    rows = pm.simulate(model, 600, EMPTY, dt=0.25, vary={"mu.amplitude": amplitudes})
    for row, amplitude in zip(rows["done"], amplitudes, strict=True):
        single = pm.simulate(model.replace(**{"mu.amplitude": amplitude}), 600, EMPTY, dt=0.25)
        assert_array_equal(row, single["done"])


def test_an_amplitude_that_makes_a_rate_negative_is_refused_in_vary():
    with pytest.raises(pm.InputError, match=r"row 1.*k"):
        pm.simulate(Decay(k=WAVE), 1, FULL, dt=0.1, vary={"k.amplitude": [0.5, 1.5]})


def test_back_ends_give_the_same_bits():
    model = Relay(entry=3 * WAVE * STAIRS, mu=FORCINGS["periodic"][0])
    run = {"dt": 0.25, "on_negative": "ignore"}
    tape, native = (pm.simulate(model, 300, EMPTY, backend=b, **run) for b in ("tape", "native"))
    assert_array_equal(tape["waiting"], native["waiting"])


@pytest.mark.parametrize(
    ("model", "span", "message"),
    [
        (Decay(k=Table(KNOTS, LEVELS)), (0, 10.5), r"k is a table from t = 0 to 10.*10\.5"),
        (Decay(k=Table(KNOTS, LEVELS)), (-1, 5), r"k is a table.*from -1"),
        (Decay(k=WAVE * Table(KNOTS, LEVELS)), (0, 11), r"k.*is a table"),
        (Relay(entry=Table(KNOTS, LEVELS)), (3, 10), r"entry is a table.*from -1.*delayed"),
        (Relay(mu=Table(KNOTS, LEVELS)), (3, 10), r"mu is a table.*from -1.*delayed"),
        (Relay(entry=Table(KNOTS, LEVELS), lag=stats.uniform(2, 3)), (4, 10), "entry is a table"),
    ],
)
def test_leaving_a_table_is_refused(model, span, message):
    with pytest.raises(pm.InputError, match=message):
        pm.simulate(model, span, dict.fromkeys(model.states, 5.0), dt=0.5)


def test_a_table_that_just_covers_the_delay_is_enough():
    run = pm.simulate(Relay(entry=Table(KNOTS, LEVELS)), (4, 10), EMPTY, dt=0.5)
    assert run["done"][-1] == pytest.approx(0.75 + 0.2 + 2 * 0.2 / 6, rel=1e-13)


@pytest.mark.parametrize("forcing", [Seasonal(10, 0.2), Table([0, 50], [8, 12])])
def test_a_delay_that_varies_in_time_is_refused_by_name(forcing):
    with pytest.raises((pm.InputError, pm.ModelError), match=r"T1.*time"):
        pm.simulate(pm.models.DelayedSEIRS(T1=forcing), 10, dict.fromkeys("SEIR", 0.2), dt=1)


def test_a_delay_computed_from_a_forcing_is_refused_by_name():
    class Warm(Relay):
        temperature: float = Seasonal(25, 0.2)

        def equations(self, t, state):
            return {"waiting": 0, "done": pm.delayed(1, 111 / (self.temperature - 16))}

    with pytest.raises(pm.ModelError, match=r"temperature varies with time"):
        pm.simulate(Warm(), 10, EMPTY, dt=1)
