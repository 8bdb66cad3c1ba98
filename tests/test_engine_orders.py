"""Known answers, and orders of convergence measured against exact solutions."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from support.cases import HISTORY, STATES
from support.toys import Linear, model_of, normals, slope

import pymal as pm
from pymal.delays import Exponential, Gamma, Uniform

A, B = -0.3, -0.8
TIMES = np.arange(1.0, 6.0)


def exactly(lag, jump, times=TIMES):
    """x' = A x + B x(t - lag) with x(0) = 1, after a history of 0 if it jumps, or else of 1."""

    def fundamental(t):
        waits = [t - k * lag for k in range(60) if t >= k * lag]
        return sum((B * w) ** k * math.exp(A * w) / math.factorial(k) for k, w in enumerate(waits))

    def from_history(t):
        kink = [t // lag * lag]
        return B * integrate.quad(fundamental, max(t - lag, 0), t, points=kink, epsabs=1e-14)[0]

    return np.array([fundamental(t) + (0 if jump or not lag else from_history(t)) for t in times])


def solve(T, dt, jump=False, times=TIMES, **options):
    start = {"history": {"x": 1 - jump}, "initial": {"x": 1}}
    return pm.simulate(Linear(a=A, b=B, T=T), 5, dt=dt, t_eval=times, **start, **options)["x"]


def order(error, steps=(1 / 8, 1 / 16, 1 / 32, 1 / 64)):
    return slope(steps, [abs(error(dt)).max() for dt in steps])


@pytest.mark.parametrize(("case", "t"), STATES)
@pytest.mark.parametrize("paths", [1, 5])
def test_reference_cases(case, t, paths):
    model = pm.models.DelayedSEIRS.preset(case)
    run = pm.simulate(model, t, HISTORY, dt=0.25, t_eval=t, paths=paths, on_negative="ignore")
    for name, value in STATES[case, t].items():
        np.testing.assert_allclose(run[name], value, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("T", "history", "method", "t", "expected", "tolerance"),
    [
        (1, 0, "rk4", 1.5, 0.5, 1e-14),
        (1, 0, "rk4", 10, 19223 / 362880, 1e-10),
        (0, 1, "rk4", 1, 1 / math.e, 1e-10),
        (1, 1, "rk4", 2, -0.5, 1e-14),
        (1, 1, "euler", 2, -0.505, 1e-14),
        (Uniform(0, 1), 1, "rk4", 1, 1 - math.sin(1), 1e-8),
    ],
)
def test_small_problems(T, history, method, t, expected, tolerance):
    run = pm.simulate(Linear(T=T), t, {"x": history}, initial={"x": 1}, dt=0.01, method=method)
    assert run["x"][-1] == pytest.approx(expected, abs=tolerance)


@pytest.mark.heavy
def test_moments_of_a_noisy_delay_equation():
    x = pm.simulate(Linear(additive=0.5), 2, {"x": 1}, dt=0.002, t_eval=2, paths=40_000, seed=1)[
        "x"
    ]
    assert x.mean() == pytest.approx(-0.5, abs=0.01)
    assert x.var() == pytest.approx(1 / 3, abs=0.008)


def test_decay_at_the_leading_root():
    x = pm.simulate(Linear(a=-0.2, b=0.1, T=5), 400, {"x": 1}, dt=0.125, t_eval=[300, 400])["x"]
    assert np.log(x[1] / x[0]) / 100 == pytest.approx(-0.0629846116, abs=1e-9)


def test_noise_is_read_as_ito_does():
    model = Linear(a=0.1, b=0, proportional=0.6)
    x = pm.simulate(model, 100, {"x": 1}, dt=0.01, t_eval=[1, 100], paths=2000, seed=1)["x"]
    assert np.log(x[:, 1]).mean() / 100 == pytest.approx(-0.08, abs=0.005)
    assert x[:, 0].mean() == pytest.approx(math.exp(0.1), abs=0.05)


@pytest.mark.parametrize(("method", "expected"), [("euler", 1), ("rk4", 4)])
@pytest.mark.parametrize("jump", [False, True])
@pytest.mark.parametrize("lag", [0.0, 0.5, 1.25])
def test_order_with_lags_on_the_grid(method, expected, jump, lag):
    truth = exactly(lag, jump)
    found = order(lambda dt: solve(lag, dt, jump, method=method) - truth)
    assert found == pytest.approx(expected, abs=0.2)


def test_order_between_steps():
    def error(dt):
        times = TIMES - 0.3 * dt
        return solve(1.25, dt, times=times) - exactly(1.25, False, times)

    assert order(error) == pytest.approx(4, abs=0.2)


# A lag of 1.2 falls a fifth of a step from the grid for each of these.
QUARTERED = (1 / 16, 1 / 64, 1 / 256)


@pytest.mark.parametrize(
    ("method", "jump", "expected"), [("rk4", False, 2), ("rk4", True, 1), ("euler", True, 1)]
)
def test_order_off_the_grid(method, jump, expected):
    truth = exactly(1.2, jump)
    found = order(lambda dt: solve(1.2, dt, jump, method=method) - truth, QUARTERED)
    assert found == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("jump", "expected"), [(False, 2), (True, 1)])
@pytest.mark.parametrize("share", [0.2, 0.8])
def test_order_with_a_lag_below_the_step(jump, expected, share):
    found = order(lambda dt: solve(share * dt, dt, jump) - exactly(share * dt, jump), QUARTERED)
    assert found == pytest.approx(expected, abs=0.2)


def smooth_error(T, transform, dt, method="rk4"):
    """The error where exp(0.4 t) solves the equation at all times. The mortality is 0.1."""
    model = Linear(a=0.4 - B * transform(0.5), b=B, T=T, mortality=0.1)
    run = pm.simulate(model, 5, {"x": lambda t: np.exp(0.4 * t)}, dt=dt, method=method)
    return run["x"] - np.exp(0.4 * run.t)


@pytest.mark.parametrize("lag", [lambda dt: 4 / 3, lambda dt: dt / 3, lambda dt: 0.8 * dt])
def test_order_off_the_grid_after_a_smooth_history(lag):
    found = order(lambda dt: smooth_error(lag(dt), lambda z: math.exp(-z * lag(dt)), dt), QUARTERED)
    assert found == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(("method", "expected"), [("euler", 1), ("rk4", 4)])
@pytest.mark.parametrize("jump", [False, True])
@pytest.mark.parametrize("stages", [1, 2, 4])
def test_order_with_gamma_densities(method, expected, jump, stages):
    """A gamma delay of whole shape is a chain of ordinary equations."""
    chain = stages / 1.5 * (np.eye(stages + 1, k=-1) - np.eye(stages + 1))
    chain[0, 0], chain[0, -1] = A, B
    truth = [linalg.expm(chain * t)[0] @ [1, *[1 - jump] * stages] for t in TIMES]
    T = Gamma(mean=1.5, sd=1.5 * stages**-0.5) if stages > 1 else Exponential(mean=1.5)
    found = order(lambda dt: solve(T, dt, jump, method=method) - truth, (1 / 16, 1 / 32, 1 / 64))
    # In one case the term of order 5 still shows when the error meets the tail's cut at 1e-12.
    highest = 5 if (method, stages, jump) == ("rk4", 2, False) else expected + 0.2
    assert expected - 0.2 < found < highest


@pytest.mark.parametrize(
    ("T", "transform", "expected"),
    [
        (Uniform(0, 1), lambda z: -math.expm1(-z) / z, 4),
        (stats.halfnorm(), lambda z: 2 * math.exp(z * z / 2) * stats.norm.sf(z), 4),
        (pm.delays.Lindley(2), lambda z: 4 * (3 + z) / (3 * (2 + z) ** 2), 4),
        # The first step's share of the mass, sqrt(dt), is interpolated to third order.
        (Gamma(mean=1, sd=2**0.5), lambda z: (1 + 2 * z) ** -0.5, 3.5),
    ],
)
def test_order_with_mass_at_lag_zero(T, transform, expected):
    assert order(lambda dt: smooth_error(T, transform, dt)) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("jump", [False, True])
@pytest.mark.parametrize("lags", [(0.5, 0.75), (0.0, 1.25), (1.25, 0.0)])
def test_order_with_lags_in_series(jump, lags):
    model = model_of(
        lambda p, t, s: {"x": A * s.x + pm.delayed(B * pm.delayed(s.x, lags[0]), lags[1])}
    )
    truth, start = exactly(1.25, jump), {"history": {"x": 1 - jump}, "initial": {"x": 1}}
    found = order(lambda dt: pm.simulate(model, 5, dt=dt, t_eval=TIMES, **start)["x"] - truth)
    assert found == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("jump", [False, True])
def test_order_with_densities_in_series(jump):
    model = model_of(
        lambda p, t, s: {"x": A * s.x + B * pm.delayed(pm.delayed(s.x, p.T), p.T)},
        T=Exponential(mean=0.5),
    )
    chain = np.array([[A, 0, B], [2, -2, 0], [0, 2, -2]])
    truth = [linalg.expm(chain * t)[0] @ [1, 1 - jump, 1 - jump] for t in TIMES]
    start = {"history": {"x": 1 - jump}, "initial": {"x": 1}}
    found = order(lambda dt: pm.simulate(model, 5, dt=dt, t_eval=TIMES, **start)["x"] - truth)
    assert found == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("switch", [lambda t: t >= 2, lambda t: t > 2, lambda t: (t // 2) % 2])
def test_a_switch_on_the_grid_keeps_the_order(switch):
    model = model_of(lambda p, t, s: {"x": -switch(t) * s.x})
    found = order(lambda dt: pm.simulate(model, 4, {"x": 1}, dt=dt)["x"][-1] - math.exp(-2))
    assert found == pytest.approx(4, abs=0.2)


def test_strong_order_is_one_half():
    steps, errors = [1 / 16, 1 / 64, 1 / 256], []
    for dt in steps:
        model = Linear(a=0.1, b=0, proportional=0.6)
        run = pm.simulate(model, 1, {"x": 1}, dt=dt, t_eval=1, paths=2000, seed=3)
        wiener = normals(1 / dt, 2000, 3)[0].sum(axis=1) * math.sqrt(dt)
        errors.append(abs(run["x"][:, 0] - np.exp(-0.08 + 0.6 * wiener)).mean())
    assert slope(steps, errors) == pytest.approx(0.5, abs=0.1)


@pytest.mark.heavy
def test_weak_order_is_one():
    def error(dt):
        model = Linear(a=-1, b=0, additive=1)
        x = pm.simulate(model, 4, {"x": 0}, dt=dt, t_eval=4, paths=1_000_000, seed=4)["x"]
        return np.mean(x**2) + math.expm1(-8) / 2

    assert order(error, (1 / 4, 1 / 8, 1 / 16)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("lag", "jump", "method", "expected"),
    [(1.25, True, "rk4", 4), (1.25, False, "euler", 1), (4 / 3, True, "rk4", 1)],
)
def test_step_error_shows_the_order_and_the_error(lag, jump, method, expected):
    start = {"history": {"x": 1 - jump}, "initial": {"x": 1}}
    model, dt = Linear(a=A, b=B, T=lag), 1 / 32
    found = pm.step_error(model, 5, dt=dt, t_eval=TIMES, method=method, **start)
    true = abs(solve(lag, dt, jump, method=method) - exactly(lag, jump)).max()
    assert found.order == pytest.approx(expected, abs=0.2)
    assert found["x"] == float(found) == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("jump", [False, True])
def test_step_error_does_not_hide_the_error_of_a_lag_off_the_grid(jump):
    """Here the error does not fall evenly, as the lag's place in its step changes with dt."""
    start, ratios, orders = {"history": {"x": 1 - jump}, "initial": {"x": 1}}, [], []
    for lag in np.random.default_rng(0).uniform(1, 1.5, 40):
        found = pm.step_error(Linear(a=A, b=B, T=lag), 5, dt=1 / 16, t_eval=TIMES, **start)
        ratios.append(found.value / abs(solve(lag, 1 / 16, jump) - exactly(lag, jump)).max())
        orders.append(found.order)
    assert min(ratios) > 1 / 2
    assert np.median(ratios) < 2
    assert np.median(orders) < 2.2


def test_step_error_with_noise_estimates_the_strong_error():
    model, dt = Linear(a=0.1, b=0, proportional=0.6), 1 / 64
    found = pm.step_error(model, 1, {"x": 1}, dt=dt, t_eval=1, paths=4000, seed=5)
    x = pm.simulate(model, 1, {"x": 1}, dt=dt, t_eval=1, paths=4000, seed=6)["x"][:, 0]
    truth = np.exp(-0.08 + 0.6 * normals(64, 4000, 6)[0].sum(axis=1) * math.sqrt(dt))
    assert found.order == pytest.approx(0.5, abs=0.1)
    assert found.value == pytest.approx(np.sqrt(np.mean((x - truth) ** 2)), rel=0.15)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_step_error_is_the_same_at_any_scale(size):
    usual, scaled = (pm.step_error(Linear(a=A), 5, {"x": x}, dt=0.25) for x in (1, size))
    assert scaled.relative["x"] == pytest.approx(usual.relative["x"], rel=1e-6)
    assert scaled.order == pytest.approx(usual.order, rel=1e-6)


def test_step_error_of_an_exact_run_has_no_order():
    found = pm.step_error(Linear(), 2, {"x": 1}, dt=0.25)
    assert found.value < 1e-14
    assert math.isnan(found.order)
