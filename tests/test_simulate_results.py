"""Vector states, outputs, histories that are functions, and the plots of a solution."""

import math

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import interpolate, linalg
from support.toys import Linear, model_of, normals, slope

import pymal as pm
from pymal.delays import Exponential, Uniform

MATRIX = np.array([[-0.5, 0.2, 0.0], [0.1, -0.3, 0.4], [0.0, 0.05, -0.9]])
GROUPS = model_of(
    lambda p, t, s: {"x": p.M @ s.x, "total": s.x.sum()},
    "x total",
    outputs=lambda p, t, s: {"pairs": np.outer(s.x, s.x[:2]), "mean": s.x.mean(), "two": 2},
    M=MATRIX,
)


def test_vector_states_and_outputs_in_a_sweep():
    matrices, start = np.array([MATRIX, MATRIX.T]), np.array([1.0, 2.0, 3.0])
    options = {"dt": 0.02, "t_eval": [2, 0.51], "paths": 4, "vary": {"M": matrices}}
    run = pm.simulate(GROUPS, 2, {"x": start, "total": 0}, **options)
    assert {name: run[name].shape[2:-1] for name in run} == {
        "x": (3,), "total": (), "pairs": (3, 2), "mean": (), "two": ()
    }  # fmt: skip
    for row, M in enumerate(matrices):
        x = np.transpose([linalg.expm(M * t) @ start for t in (2, 0.51)])
        total = np.linalg.solve(M, x - start[:, None]).sum(axis=0)
        expected = {
            "x": x,
            "total": total,
            "pairs": x[:, None] * x[:2],
            "mean": x.mean(0),
            "two": 2,
        }
        for name, values in expected.items():
            np.testing.assert_allclose(run[name][row, 3], values, rtol=1e-8)


def test_each_group_has_its_own_delay_mortality_and_history():
    T, mortality = [0.0, 1.03, Exponential(mean=2), Uniform(1, 2)], [0.0, 0.1, 0.2, 0.3]
    history = {"x": lambda t: np.cos(t + np.arange(4))}
    together = pm.simulate(Linear(T=T, mortality=mortality), 5, history, dt=0.1)["x"]
    for g in range(4):
        own = {"x": lambda t, g=g: np.cos(t + g)}
        alone = pm.simulate(Linear(T=T[g], mortality=mortality[g]), 5, own, dt=0.1)["x"]
        np.testing.assert_allclose(together[g], alone, atol=1e-14)


def test_groups_share_a_noise_unless_it_has_a_size():
    model = model_of(lambda p, t, s: {"x": pm.noise("w") - s.x, "y": pm.noise("w", 2) - s.y}, "x y")
    run = pm.simulate(model, 9, {"x": [0, 0], "y": 0}, dt=1, seed=1)
    np.testing.assert_allclose(run["x"][:, 1:], normals(9, 1, 1)[[0, 0], 0], atol=1e-14)
    assert len(np.unique([run["x"][0, 1:], *run["y"][:, 1:]])) == 27


@pytest.mark.parametrize(
    ("T", "transform"),
    [
        (0.0, 1.0),
        (1.0, math.exp(-0.6)),
        (Exponential(mean=1), 1 / 1.6),
        (Uniform(1, 2), (math.exp(-0.6) - math.exp(-1.2)) / 0.6),
    ],
)
@pytest.mark.parametrize("method", ["rk4", "euler"])
def test_outputs_with_delayed_terms_between_grid_points(T, transform, method):
    def outputs(p, t, s):
        once = pm.delayed(s.x, p.T, 0.1)
        return {"once": once / s.x, "twice": pm.delayed(once, p.T, 0.1) * np.exp(-0.5 * t)}

    model = model_of(lambda p, t, s: {"x": 0.5 * s.x}, outputs=outputs, T=T)
    steps, errors = [1 / 64, 1 / 128, 1 / 256], []
    for dt in steps:
        times = np.array([0, 0.3 * dt, 2, 2 + 0.3 * dt, 2 + 0.8 * dt, 3])
        history = {"x": lambda t: np.exp(0.5 * t)}
        run = pm.simulate(model, 3, history, dt=dt, t_eval=times, method=method)
        errors.append(abs(np.array([run["once"] - transform, run["twice"] - transform**2])).max())
    assert slope(steps, errors) == pytest.approx(3 if method == "rk4" else 1, abs=0.2)


def test_an_output_sees_a_delayed_jump_on_the_right_side():
    model = model_of(lambda p, t, s: {"x": 0}, outputs=lambda p, t, s: {"y": pm.delayed(s.x, 1)})
    run = pm.simulate(model, 2, {"x": 0}, initial={"x": 1}, dt=0.25, t_eval=[0, 0.9, 1, 1.1, 2])
    assert run["y"].tolist() == pytest.approx([0, 0, 1, 1, 1], abs=1e-15)


def test_an_output_that_is_nan_stays_nan():
    model = model_of(lambda p, t, s: {"x": 1}, outputs=lambda p, t, s: {"y": s.x / t})
    np.testing.assert_equal(pm.simulate(model, 1, {"x": 0}, dt=0.5)["y"], [np.nan, 1, 1])


@pytest.mark.parametrize("dt", [0.125, 1 / 256])
@pytest.mark.parametrize(
    ("history", "integral"),
    [
        (lambda t: t * t, 1 / 3),
        (lambda t: math.pow(t, 2), 1 / 3),
        (lambda t: 1 if t < -0.5 else 0, 0.5),
        (lambda t: t >= -0.25, 0.25),
        (lambda t: np.max([-t, 0.5 + 0 * t]), 0.625),
        (lambda t: np.mean(t) + 0 * t, -0.5),
        (lambda t: np.interp(t, [-1, -0.5, 0], [0, 1, 0]), 0.5),
        (interpolate.CubicSpline([-1, -0.5, 0], [1, 0.25, 0]), 1 / 3),
        (interpolate.interp1d([-1, 0], [1, 0]), 0.5),
    ],
)
def test_histories_that_are_functions(history, integral, dt):
    x = pm.simulate(Linear(), 1, {"x": history}, dt=dt)["x"]
    assert x[0] == pytest.approx(float(history(0.0)))
    assert x[0] - x[-1] == pytest.approx(integral, abs=1e-13)


def test_a_history_of_the_model_follows_each_row():
    run = pm.simulate(Linear(), 1, lambda model: {"x": model.b}, dt=0.5, vary={"b": [1, 2, 3]})
    assert run["x"][:, -1].tolist() == pytest.approx([2, 6, 12])


def test_a_history_that_fails_says_where():
    with pytest.raises(ValueError, match=r"history\['x'\] was called at t = -"):
        pm.simulate(Linear(), 1, {"x": math.sqrt}, dt=0.5)


def test_a_solution_suggests_a_near_name():
    with pytest.raises(KeyError, match="Did you mean 'total'"):
        pm.simulate(GROUPS, 1, {"x": [1, 2, 3], "total": 0}, dt=0.5)["totl"]


@pytest.fixture
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.usefixtures("close_figures")
def test_the_plot_of_an_ensemble_has_its_median_and_bands():
    run = pm.simulate(Linear(additive=1), 3, {"x": 1}, dt=0.1, t_eval=[3, 1, 2], paths=101, seed=1)
    (panel,) = run.plot().axes
    ranked = np.sort(run["x"], axis=0)[:, [1, 2, 0]]
    assert (panel.get_ylabel(), panel.get_xlabel().lower()) == ("x", "time")
    np.testing.assert_allclose(panel.lines[0].get_xydata().T, [[1, 2, 3], ranked[50]])
    for band, ranks in zip(panel.collections, ([25, 75], [5, 95]), strict=True):
        drawn = np.unique(band.get_paths()[0].vertices[:, 1])
        np.testing.assert_allclose(drawn, np.unique(ranked[ranks]))


@pytest.mark.usefixtures("close_figures")
def test_the_plot_labels_rows_and_groups():
    run = pm.simulate(GROUPS, 2, {"x": [1, 2, 3]}, dt=0.5, vary={"history.total": [0, 7]})
    groups, totals = run.plot().axes
    assert groups.lines[5].get_label() == "history.total = 7, group 2"
    assert np.array_equal(groups.lines[5].get_ydata(), run["x"][1, 2])
    assert np.array_equal(totals.lines[1].get_ydata(), run["total"][1])
    figure, panel = pyplot.subplots()
    assert run.plot(["mean", "total"], ax=panel) is figure
    assert len(panel.lines) == 4
