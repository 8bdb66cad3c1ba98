"""Input as people give it, and the errors for input that cannot be used."""

import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.cases import HISTORY
from support.toys import Linear, model_of, same_bits

import pymal as pm
from pymal.models import DelayedSEIRS

CLEAN = {
    "model": DelayedSEIRS(beta=0.25, T1=2.0, sigma_S=0.125),
    "t_span": (0.0, 8.0),
    "history": {"S": 1.0, "E": 0.5, "I": 0.25, "R": 2.0},
    "dt": 0.5,
    "t_eval": np.array([2.0, 4.0, 8.0]),
    "initial": {"I": 1.0},
    "paths": 3,
    "seed": 7,
    "vary": {"alpha": np.array([0.125, 0.0625])},
    "workers": 1,
}


def frozen(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", DelayedSEIRS(beta=np.float32(0.25), T1=2, sigma_S=np.array(0.125))),
        ("model", DelayedSEIRS(beta=Fraction(1, 4), T1=np.int8(2), sigma_S=Decimal("0.125"))),
        ("model", DelayedSEIRS(**pd.Series({"beta": 0.25, "T1": 2, "sigma_S": 0.125}))),
        ("model", pickle.loads(pickle.dumps(CLEAN["model"]))),
        *(("t_span", v) for v in (8, np.uint8(8), np.array(8.0), [0, 8], np.float32([0, 8]))),
        ("t_span", pd.Series([0, 8], index=[5, 3])),
        ("history", pd.Series(CLEAN["history"])),
        ("history", {"R": 2, "I": np.float32(0.25), "E": np.array(0.5), "S": lambda t: 1}),
        ("history", lambda model: CLEAN["history"]),
        *(("dt", v) for v in (np.float32(0.5), np.array(0.5), Fraction(1, 2))),
        *(("t_eval", v) for v in ([2, 4, 8], (2, 4, 8), frozen([2, 4, 8]), pd.Index([2, 4, 8]))),
        ("t_eval", np.array([8.0, 0, 4, 0, 2])[::-2]),
        ("t_eval", np.array([2, 4, 8], dtype=">f4")),
        ("t_eval", pd.Series([2, 4, 8], index=[9, 8, 7], dtype="Int64")),
        ("initial", pd.Series({"I": 1})),
        *(("paths", v) for v in (np.int32(3), 3.0, np.float32(3), range(3))),
        *(("seed", v) for v in (np.uint64(7), np.random.SeedSequence(7))),
        ("vary", {"alpha": (0.125, 0.0625)}),
        ("vary", {"alpha": np.float32([[0.125, 0], [0.0625, 0]])[:, 0]}),
        ("vary", pd.DataFrame({"alpha": [0.125, 0.0625]}, index=[1, 0])),
        ("workers", np.int64(64)),
    ],
)
def test_each_form_gives_the_clean_result(name, value):
    assert same_bits(pm.simulate(**CLEAN | {name: value}), pm.simulate(**CLEAN))


def test_arrays_are_copied_and_not_changed():
    times, rates = np.array([8.0, 2.0]), np.array([0.1, 0.2])
    run = pm.simulate(**CLEAN | {"t_eval": times, "vary": {"alpha": rates}})
    times[:] = rates[:] = 0
    assert (run.t.tolist(), run.vary["alpha"].tolist()) == ([8, 2], [0.1, 0.2])


@pytest.mark.parametrize("t0", [-7.3, 0.1, 2026.0, 738_000.25])
def test_the_start_time_only_shifts_the_run(t0):
    def run(start):
        history = {"x": lambda t: np.cos(t - start)}
        return pm.simulate(Linear(T=0.7), (start, start + 5), history, dt=0.1, initial={"x": 2})

    np.testing.assert_allclose(run(t0).t - t0, np.linspace(0, 5, 51), atol=1e-9)
    np.testing.assert_allclose(run(t0)["x"], run(0)["x"], atol=1e-9)


@pytest.mark.parametrize("t_end", [1e-9, 0.03, 1.03, 0.1 + 0.2, 0.7])
def test_an_end_off_the_grid(t_end):
    run = pm.simulate(Linear(T=0), t_end, {"x": 1}, dt=0.1)
    assert run.t[-1] == t_end
    assert np.diff(run.t).min() > 1e-10
    np.testing.assert_allclose(run["x"], np.exp(-run.t), atol=3e-6)


@pytest.mark.parametrize("lag", [1e-300, 0.1 + 0.2 - 0.3, 1.2e-16, 1e-15, 1e-13])
def test_a_lag_within_rounding_of_zero(lag):
    tiny, none = (pm.simulate(Linear(T=T), 5, {"x": 1}, dt=1)["x"] for T in (lag, 0))
    np.testing.assert_allclose(tiny, none, atol=1e-11)


@pytest.mark.parametrize("t_eval", [0, 0.55, [1], np.array(1.0)])
def test_one_output_time(t_eval):
    run = pm.simulate(Linear(), 1, {"x": 1}, dt=0.1, t_eval=t_eval)
    assert run["x"].shape == run.t.shape == (1,)
    assert run["x"] == pytest.approx(1 - run.t)


@pytest.mark.parametrize("dt", [0.1, 0.01, 1 / 3, 1 / 365])
def test_times_from_arange_and_linspace_reach_the_end(dt):
    t_end = 300 * dt
    for times in (
        np.arange(301) * dt,
        np.arange(0, t_end + dt / 2, dt),
        np.linspace(0, t_end, 301),
    ):
        asked, every = (
            pm.simulate(Linear(), t_end, {"x": 1}, dt=dt, t_eval=t) for t in (times, None)
        )
        assert same_bits(asked, every)


@pytest.mark.parametrize(
    "name", ["lambda_", "λ", "S h", "class", "values", "t", "x); abort(", "a.b"]
)
def test_any_name_will_do_for_a_state(name):
    class Named(pm.Model):
        states = (name,)
        β: pm.Rate = 1.0

        def equations(self, t, state):
            return {name: -self.β * state[name]}

    vary = {"β": [1, 2], f"history.{name}": [1, 3]}
    run = pm.simulate(Named(), 1, {}, dt=0.01, vary=vary)
    np.testing.assert_allclose(run[name][:, -1], [np.exp(-1), 3 * np.exp(-2)], rtol=1e-8)


def test_a_model_in_a_notebook_cell_follows_its_edits():
    cell = (
        "class Decay(pm.Model):\n"
        "    states = ('x',)\n"
        "    rate: pm.Rate = 1\n"
        "    def equations(self, t, state): return {{'x': -{} * self.rate * state.x}}\n"
    )
    notebook = {"pm": pm, "__name__": "__main__"}
    for factor in (1, 2):
        exec(cell.format(factor), notebook)
        run = pm.simulate(notebook["Decay"](), 1, {"x": 1}, dt=0.01)
        assert run["x"][-1] == pytest.approx(np.exp(-factor))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": DelayedSEIRS}, "call the class"),
        ({"history": HISTORY | {"i": 0.1}}, "history.*'i'.*Did you mean 'I'"),
        ({"history": {"S": 1, "E": 0, "i": 0.1, "R": 0}}, "Did you mean 'I'"),
        ({"history": {"S": 1, "E": 0, "I": 0}}, "history has no entry for R: give"),
        ({"history": None}, "history = None.*give a dict"),
        ({"history": [1, 0, 0, 0]}, r"history = \[1, 0, 0, 0\].*give a dict"),
        ({"history": HISTORY | {"I": np.nan}}, r"history\['I'\] = nan.*give a finite"),
        ({"history": HISTORY | {"I": "0.1"}}, r"history\['I'\] = '0.1' is not numeric"),
        ({"history": HISTORY | {"I": 10**400}}, r"history\['I'\]"),
        ({"history": HISTORY | {"I": lambda t: np.nan if t < -1 else 1}}, r"\['I'\]\(-.*nan"),
        ({"history": HISTORY | {"I": [1, 2], "S": [1, 2, 3]}}, r"shapes \(\d,\) and \(\d,\)"),
        ({"history": HISTORY | {"I": []}}, "at least one group"),
        ({"initial": {"II": 1}}, "initial.*Did you mean 'I'"),
        ({"initial": {"I": np.inf}}, r"initial\['I'\] = inf"),
        ({"vary": {"betta": [1]}}, "Did you mean 'beta'"),
        ({"vary": {"history.J": [1]}}, "vary.*no state 'J'"),
        ({"vary": {"beta": [0.1, -0.2, 0.3]}}, "row 1: beta = -0.2"),
        ({"vary": {"T1": [1, -2]}}, "row 1: T1 = -2"),
        ({"vary": {"beta": [0.1, np.nan]}}, r"vary\['beta'\]\[1\] = nan"),
        ({"vary": {"beta": [1, 2], "mu": [1]}}, "same number of values"),
        ({"vary": {"beta": 0.3}}, "single value"),
        ({"vary": {"beta": []}}, "at least one"),
        ({"dt": 0}, "dt = 0.0 is not positive: give"),
        ({"dt": -0.1}, "dt = -0.1 is not positive"),
        ({"dt": np.nan}, "dt = nan"),
        ({"dt": None}, "dt = None"),
        ({"t_span": (5, 1)}, r"t_span = \(5.0, 1.0\).*t1 > t0"),
        ({"t_span": np.inf}, "t_span = inf"),
        ({"t_span": np.arange(9)}, "go in t_eval"),
        ({"t_eval": [1, 8.1]}, "t_eval holds 8.1.*widen t_span"),
        ({"t_eval": [-0.1]}, "t_eval holds -0.1"),
        ({"t_span": 7.7, "t_eval": [7.9]}, "t_eval holds 7.9"),
        ({"t_eval": []}, "t_eval has shape"),
        ({"t_eval": [np.nan]}, r"t_eval\[0\] = nan"),
        ({"t_eval": pd.date_range("2020", periods=2)}, "t_eval.*not numeric"),
        ({"method": "rk4"}, "'rk4' cannot integrate noise.*euler-maruyama"),
        ({"method": "RK4"}, "method.*Did you mean 'rk4'"),
        ({"on_negative": "clamp"}, "on_negative.*'clamp'.*clip"),
        ({"backend": "numba"}, "backend.*'numba'.*tape"),
        ({"paths": 0}, "paths = 0"),
        ({"paths": 2.5}, "paths = 2.5"),
        ({"paths": range(-1, 3)}, r"paths = range\(-1, 3\)"),
        ({"paths": 10**30}, "paths = 1"),
        ({"seed": -1}, "seed = -1"),
        ({"seed": "one"}, "seed = 'one'.*give an int"),
        ({"workers": 0}, "workers = 0"),
        ({"paths": 10**9, "t_eval": None}, "output.*GiB.*t_eval"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((pm.InputError, pm.ModelError), match=message):
        pm.simulate(**CLEAN | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"betta": 1}, "Did you mean 'beta'"),
        ({"incidence.b": 1}, "Did you mean 'incidence.a'"),
        ({"beta": -0.1}, "beta = -0.1.*zero or positive"),
        ({"beta": np.nan}, "beta = nan.*finite"),
        ({"beta": "0.3"}, "beta = '0.3' is not numeric"),
        ({"beta": None}, "beta = None"),
        ({"beta": 1j}, "beta = 1j"),
        ({"beta": 10**400}, "beta = 1000"),
        ({"beta": stats.gamma(2)}, "beta was given a distribution"),
        ({"T1": -1}, "T1 = -1.0.*zero or positive"),
        ({"T1": np.inf}, "T1 = inf"),
        ({"T1": stats.norm(10, 5)}, "T1.*(below|negative)"),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(pm.InputError, match=message):
        DelayedSEIRS(**changes)


def test_a_delay_that_the_equations_make_negative_is_refused():
    model = model_of(lambda p, t, s: {"x": pm.delayed(s.x, p.a - 1, p.b - 1)}, a=2.0, b=2.0)
    for name, role in (("a", "delay"), ("b", "mortality")):
        with pytest.raises(pm.InputError, match=f"{role} built from {name} = -0.5"):
            pm.simulate(model, 1, {"x": 1}, dt=0.1, vary={name: [2, 0.5, 3]})


def test_a_swept_season_is_checked_in_the_row_where_it_swings_furthest():
    model = pm.models.ThermalRossMacdonald.preset("seasonal")
    # Row 2 reaches 63 degrees, and has neither the largest mean nor the largest amplitude.
    vary = {"temperature.mean": [20, 50, 45, 25], "temperature.amplitude": [0.5, 0.0, 0.4, 0.1]}
    with pytest.raises(pm.InputError, match="vary, row 2: temperature"):
        pm.simulate(model, 10, model.preset_history("seasonal"), dt=1, vary=vary)
