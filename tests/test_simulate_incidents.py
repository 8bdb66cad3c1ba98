"""Negative states, NaN, steps that are too large, Ctrl-C and the progress bar."""

import re
import signal
import time
import warnings

import numpy as np
import pytest
from support.toys import Linear, model_of, start_python

import pymal as pm
from pymal.models import DelayedSEIRS

DRAIN = model_of(lambda p, t, s: {"x": 1, "y": -p.k}, "x y", nonnegative=True, k=1.0)
each_method = pytest.mark.parametrize("method", ["euler", "rk4"])


def drain(**options):
    return pm.simulate(DRAIN, 2, {"x": 0, "y": 1}, dt=0.25, **options)


@each_method
def test_a_negative_state_warns_once_and_keeps_its_values(method):
    with pytest.warns(pm.NegativeStateWarning, match="y first.* t = 1.25.*even when it is") as seen:
        run = drain(method=method)
    assert [w.filename for w in seen] == [__file__]
    assert (run["y"][-1], run.negative_paths) == (-1, 1)


@each_method
def test_the_other_choices_for_a_negative_state(method):
    with pytest.raises(pm.SimulationError, match=r"y went negative at t = 1.25 in row 2 of vary"):
        drain(method=method, on_negative="raise", vary={"k": [0, 0.1, 1, 0.9, 0]})
    times = np.linspace(0, 2, 81)
    for mode, floor in (("ignore", -np.inf), ("clip", 0)):
        run = drain(method=method, on_negative=mode, t_eval=times)
        np.testing.assert_allclose(run["y"], np.maximum(1 - times, floor), atol=1e-14)
        assert run.negative_paths == 1


@pytest.mark.parametrize("paths", [3, 37, 3000])
def test_negative_paths_are_counted_between_output_times_too(paths):
    walk = model_of(lambda p, t, s: {"x": pm.noise("w")}, nonnegative=True)
    options = {"dt": 0.01, "paths": paths, "seed": 2, "workers": 2}
    below = (pm.simulate(walk, 4, {"x": 1}, on_negative="ignore", **options)["x"] < 0).any(axis=1)
    message = f"{below.sum():,} of {paths:,} paths.*on path {below.argmax()} .seed 2.*not vanish"
    with pytest.warns(pm.NegativeStateWarning, match=message):
        assert pm.simulate(walk, 4, {"x": 1}, t_eval=4, **options).negative_paths == below.sum()
    clipped = pm.simulate(walk, 4, {"x": 1}, on_negative="clip", **options)
    assert (clipped["x"].min(), clipped.negative_paths) == (0, below.sum())


def test_the_likely_cause_is_named():
    history = {"S": 0.8, "E": 0, "I": 0.2, "R": 0}
    with pytest.warns(pm.NegativeStateWarning, match="consistent_history"):
        pm.simulate(DelayedSEIRS(), 100, history, dt=0.25)
    with pytest.warns(pm.NegativeStateWarning, match="starts negative"):
        drain(initial={"y": -1})


@each_method
@pytest.mark.parametrize("case", ["case_a", "case_b", "case_c"])
def test_one_case_in_a_clean_population_gives_no_negative_state(case, method):
    history = {"S": 1, "E": 0, "I": 0, "R": 0}
    model = DelayedSEIRS.preset(case)
    run = pm.simulate(model, 5000, history, dt=0.25, initial={"I": 0.01}, t_eval=0, method=method)
    assert run.negative_paths == 0


def test_a_consistent_history_is_not_the_only_suspect():
    """A dying E ends a rounding error below zero."""
    model, history = DelayedSEIRS.preset("case_d"), {"S": 1, "E": 0, "I": 0, "R": 0}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        run = pm.simulate(model, 5000, history, dt=0.25, initial={"I": 0.01})
    assert run["E"].min() > -1e-13
    assert all("dt" in str(warning.message) for warning in seen)


@each_method
@pytest.mark.parametrize("workers", [1, 2])
def test_nan_names_the_state_the_time_and_the_run(method, workers):
    model = model_of(lambda p, t, s: {"x": -p.k, "y": np.sqrt(s.x)}, "x y", k=0.0)
    k = np.zeros(300)
    k[[170, 290]] = 0.3, 0.2
    time = {"euler": 3.75, "rk4": 3.5}[method]
    options = {"dt": 0.25, "t_eval": 1, "vary": {"k": k}, "paths": range(5, 7), "workers": workers}
    with pytest.raises(
        pm.SimulationError, match=rf"y\[1\] became NaN.* {time} on path 5 in row 170"
    ):
        pm.simulate(model, 1000, {"x": [1e4, 1], "y": 0}, method=method, **options)


@pytest.mark.parametrize("mode", ["warn", "clip", "ignore"])
@pytest.mark.parametrize("sign", [1, -1])
def test_overflow_is_an_error_in_every_mode(mode, sign):
    model = model_of(lambda p, t, s: {"x": sign * np.exp(1000 * t)}, nonnegative=True)
    with pytest.raises(pm.SimulationError, match=r"x became NaN or infinite at t = 0\.8"):
        pm.simulate(model, 2, {"x": 1}, dt=0.1, on_negative=mode)


@pytest.mark.parametrize("hide", [np.sign, abs, lambda u: np.clip(u, 0, 1), np.floor])
def test_no_function_hides_nan(hide):
    with pytest.raises(pm.SimulationError):
        pm.simulate(model_of(lambda p, t, s: {"x": hide(np.log(s.x))}), 1, {"x": -1}, dt=0.1)


def test_blow_up_is_not_blamed_on_the_step_alone():
    with pytest.raises(pm.SimulationError, match="unbounded growth"):
        pm.simulate(model_of(lambda p, t, s: {"x": s.x**2}), 2, {"x": 1}, dt=0.001)


def suggested_step(*arguments, **options):
    with warnings.catch_warnings(), pytest.raises((pm.StepSizeWarning, pm.SimulationError)) as seen:
        warnings.simplefilter("error")
        pm.simulate(*arguments, **options)
    assert "is too large for the model's fastest rate" in str(seen.value)
    return float(re.search(r"use dt = (\S+) or less", str(seen.value))[1])


FAST = {
    "decay": (lambda p, t, s: {"x": -7 * s.x, "y": s.x}, {"x": 1, "y": 0}),
    "rotation": (lambda p, t, s: {"x": -49 * s.y - 6 * s.x, "y": s.x}, {"x": 1, "y": 0}),
    "small and fast": (lambda p, t, s: {"x": -0.01 * s.x, "y": -7 * s.y}, {"x": 1e9, "y": 1e-9}),
    "from zero": (lambda p, t, s: {"x": 1 - 7 * s.x, "y": 0}, {"x": 0, "y": 0}),
    "zero lag": (lambda p, t, s: {"x": -7 * pm.delayed(s.x, 0), "y": 0}, {"x": 1, "y": 0}),
    "short lag": (lambda p, t, s: {"x": -7 * pm.delayed(s.x, 0.05), "y": 0}, {"x": 1, "y": 0}),
    "later": (lambda p, t, s: {"x": np.where(t > 2, 7, 0.1) * (t - s.x), "y": 0}, {"x": 1, "y": 0}),
    "epidemic": (
        lambda p, t, s: {"x": -3 * s.x * s.y, "y": 3 * s.x * s.y - 0.1 * s.y},
        {"x": 1, "y": 1e-3},
    ),
}


@each_method
@pytest.mark.parametrize("name", FAST)
def test_a_step_that_is_too_large_warns_with_one_that_does(name, method):
    model, history = model_of(FAST[name][0], "x y"), FAST[name][1]
    dt = suggested_step(model, 20, history, dt=0.8, method=method)
    pm.simulate(model, 20, history, dt=dt, method=method)
    error = pm.step_error(model, 20, history, dt=dt, method=method)
    assert max(error.relative.values()) < {"rk4": 0.005, "euler": 0.2}[method]


def test_a_fast_rate_that_lasts_one_season_is_noticed():
    def equations(p, t, s):
        return {"x": (0.1 + 2.7 * (abs(t % 365 - 200) < 40)) * (2 + np.sin(t) - s.x)}

    assert suggested_step(model_of(equations), 365, {"x": 1}, dt=1) < 0.5


def test_one_fast_row_of_a_sweep_is_noticed():
    a = np.full(70, -0.1)
    a[66] = -20
    options = {"dt": 0.1, "vary": {"a": a}, "paths": range(9, 12), "seed": 1}
    assert suggested_step(Linear(b=0, additive=0.1), 2, {"x": 1}, **options) == 0.005


def test_the_warning_follows_the_spectral_radius_whatever_the_units():
    rng = np.random.default_rng(0)
    model = model_of(lambda p, t, s: {"x": p.M @ s.x}, M=np.eye(4))
    for _ in range(50):
        M = rng.normal(size=(4, 4)) * (rng.random((4, 4)) < 0.6) - np.diag(rng.random(4))
        units = 10.0 ** rng.choice([0, 0, 6, -6], 4)
        scaled = model.replace(M=M * units[:, None] / units / abs(np.linalg.eigvals(M)).max())
        history = {"x": units * rng.random(4) * (rng.random(4) < 0.7)}
        pm.simulate(scaled, 4, history, dt=0.5)
        assert 0.09 < suggested_step(scaled, 4, history, dt=4) <= 1


SLOW = {
    "switch on a state": (lambda s: [np.where(s.x > 1, -0.1, 0.1), 0], [1, 0]),
    "sign at zero": (lambda s: [-0.1 * np.sign(s.x), 0], [0, 1]),
    "equality": (lambda s: [0, 1.0 * (s.x == 0) - 0.1 * s.y], [0, 1]),
    "sqrt at zero": (lambda s: [0.1 * np.sqrt(s.x), -0.1 * s.y], [0, 1]),
    "sqrt leaving zero": (lambda s: [1 - 0.1 * np.sqrt(s.x), -0.1 * s.y], [0, 1]),
    "sqrt of another": (lambda s: [-0.1 * s.x, np.sqrt(s.x) - 0.1 * s.y], [0, 1]),
    "root of a size": (lambda s: [0.1 * np.sqrt(abs(s.x)), -0.1 * s.y], [0, 1]),
    "power of a dying state": (lambda s: [-0.5 * s.x, s.x**0.3 - 0.1 * s.y], [1e-30, 1]),
    "counts and shares": (lambda s: [1e9 * s.y - 0.1 * s.x, 1e-11 * s.x - 0.2 * s.y], [1e9, 1e-3]),
    "one way": (lambda s: [1e12 * s.y, -0.1 * s.y], [0, 1]),
    "a share beside a count": (lambda s: [0, 0.1 * s.y * (1 - s.y)], [1e15, 0.5]),
    "a cube beside a count": (lambda s: [-0.01 * s.x, -0.1 * s.y**3], [1e13, 0.5]),
    "saturation": (lambda s: [-0.01 * s.x, 1e-12 * s.x * np.exp(-s.y) - 0.1 * s.y], [1e11, 1]),
    "ratio of dying states": (lambda s: [-0.2 * s.x * s.y / (s.x + s.y), -0.1 * s.y], [1e-200] * 2),
    "all zero": (lambda s: [0.1 * s.x * s.y, -0.1 * s.y], [0, 0]),
}


@each_method
@pytest.mark.parametrize("name", SLOW)
def test_no_false_alarm(name, method):
    rates, start = SLOW[name]
    model = model_of(lambda p, t, s: dict(zip("xy", rates(s), strict=True)), "x y")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        pm.simulate(model, 1000, dict(zip("xy", start, strict=True)), dt=0.5, method=method)
    assert [str(w.message) for w in seen] == []


@pytest.mark.heavy
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_run(workers):
    script = f"""
        import signal, threading, time
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = pm.models.DelayedSEIRS.preset("case_b", sigma_S=0.01)
        options = dict(history=model.preset_history("case_b"), dt=0.1, t_eval=0, backend="tape")
        pm.simulate(model, 1, paths=64, **options)
        try:
            print("running", flush=True)
            pm.simulate(model, 1e8, paths=64, workers={workers}, **options)
        except KeyboardInterrupt:
            print(threading.active_count(), pm.simulate(Linear(), 1, {{"x": 1}}, dt=1)["x"][0])
    """
    with start_python(script) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(0.4)
            child.send_signal(signal.SIGINT)
            # The promise is a second; the rest is for a busy machine.
            assert child.communicate(timeout=5)[0] == "1 1.0\n"
        finally:
            child.kill()


@pytest.mark.parametrize(("paths", "workers"), [(1, 1), (70, 1), (700, 2)])
def test_progress(paths, workers, capsys):
    options = {"dt": 0.1, "t_eval": 300, "paths": paths, "seed": 1, "workers": workers}
    quiet = pm.simulate(Linear(additive=1), 300, {"x": 1}, **options)
    assert capsys.readouterr() == ("", "")
    shown = pm.simulate(Linear(additive=1), 300, {"x": 1}, progress=True, **options)
    assert re.search(rf"100%.* {paths}/{paths} runs", capsys.readouterr().err)
    assert np.array_equal(quiet["x"], shown["x"])
