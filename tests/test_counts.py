"""Flows added up over reporting intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.relay import FULL, Decay, Relay

import pymal as pm
from pymal.events import Move, Set

MONTHS = np.cumsum([0, 31, 28, 31, 30, 31.0])


@pytest.mark.parametrize("flow", ["loss", "drift", lambda model, t, state: model.k * state.x])
@pytest.mark.parametrize("edges", [MONTHS, MONTHS + 0.037, [0, 0.01, 0.02, 5]], ids=str)
def test_counts_of_a_decay(flow, edges):
    counts = pm.count_flow(Decay(), flow, edges, FULL, dt=0.05, t0=0)
    assert_allclose(counts.values, -np.diff(np.exp(-0.1 * np.array(edges))), rtol=1e-7)
    assert_array_equal(counts.edges, edges)


def test_the_run_starts_at_the_first_edge():
    counts = pm.count_flow(Decay(), "loss", pd.Series([100, 107]), FULL, dt=0.1)
    assert counts.values == pytest.approx([1 - np.exp(-0.7)], rel=1e-9)


def test_counts_stay_accurate_down_to_1e_minus_25_of_the_total():
    edges = np.arange(0, 580, 7.03)
    counts = pm.count_flow(Decay(), "loss", edges, FULL, dt=0.1).values
    assert counts[-1] < 2e-25
    assert_allclose(counts, -np.diff(np.exp(-0.1 * edges)), rtol=1e-5)


@pytest.mark.parametrize("flow", ["loss", "drift", lambda model, t, state: model.k * state.x])
def test_events_act_on_the_flow_and_a_move_is_not_counted(flow):
    events = [
        Set(time=5, parameter="k", value=0.3),
        Move(time=10, source="x", target="y", fraction=0.5),
    ]
    counts = pm.count_flow(Decay(), flow, [0, 5, 10, 15], FULL, dt=0.05, events=events)
    exact = -np.diff(np.exp([0, -0.5, -2, -3.5])) * [1, 1, 0.5]
    assert_allclose(counts.values, exact, rtol=1e-8)


def test_noise_is_counted_on_the_paths_of_simulate():
    model, edges = Decay(sigma=0.2), [0, 1, 2.55, 7]
    run = {"dt": 0.1, "paths": range(3, 9), "seed": 5, "on_negative": "ignore"}
    counts = pm.count_flow(model, "loss", edges, FULL, **run)
    collected = pm.simulate(model, 7, FULL, t_eval=edges, **run)["y"]
    assert_allclose(counts.values, np.diff(collected), atol=1e-14)
    assert counts.values.std(axis=0).min() > 0.01


def test_a_delayed_flow_and_a_new_delay_in_a_function():
    model, history = Relay(entry=2, mu=0.1), {"waiting": 10, "done": 0}
    counts = pm.count_flow(model, "arrivals", [0, 7], history, dt=0.5)
    assert counts.values == pytest.approx([14 * np.exp(-0.4)])
    echo = pm.count_flow(Decay(), lambda m, t, s: pm.delayed(s.x, 3), [0, 3, 5], FULL, dt=0.1)
    assert_allclose(echo.values, [3, 10 * (1 - np.exp(-0.2))], rtol=1e-8)


def test_flows_of_one_name_are_added_up():
    class Forked(Decay):
        def equations(self, t, state):
            both = pm.flow("out", self.k * state.x) + pm.flow("out", 0.2 * state.x)
            return {"x": -both, "y": both}

    counts = pm.count_flow(Forked(), "out", [0, 2], FULL, dt=0.02)
    assert counts.values == pytest.approx([1 - np.exp(-0.6)])


def test_a_function_is_read_afresh_on_every_call():
    def reported(model, t, state):
        return share

    for share in (0.25, 0.5):
        assert pm.count_flow(Decay(), reported, [0, 4], FULL, dt=1).values == [4 * share]


@pytest.fixture(scope="module")
def grouped():
    vary = {"k": [[0.1, 0.2], [0.3, 0.4], [0.0, 0.05]]}
    return pm.count_flow(Decay(k=[1, 1]), "loss", MONTHS / 10, FULL, dt=0.02, paths=4, vary=vary)


def test_axes(grouped):
    exact = -np.diff(np.exp(-grouped.vary["k"][:, None, :, None] * MONTHS / 10))
    assert_allclose(grouped.values, np.broadcast_to(exact, (3, 4, 2, 5)), rtol=1e-7)


def test_exports(grouped, tmp_path):
    grouped.save(tmp_path / "counts.npz")
    assert_array_equal(pm.load(tmp_path / "counts.npz").values, grouped.values)
    assert grouped.to_xarray()["loss"].dims == ("set", "path", "group", "time")
    table = grouped.to_dataframe()
    assert_array_equal(table["loss"], grouped.values.ravel())
    assert_allclose((table["end"] - table["time"])[:5], [3.1, 2.8, 3.1, 3.0, 3.1])


def test_the_plot_draws_each_count_across_its_interval():
    counts = pm.count_flow(Decay(), "loss", [0, 2, 7], FULL, dt=1)
    (line,) = counts.plot().axes[0].lines
    assert_allclose(line.get_xdata(), [0, 2, 2, 7])
    assert_array_equal(line.get_ydata(), counts.values[[0, 0, 1, 1]])
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"flow": "los"}, "Did you mean 'loss'"),
        ({"flow": "x"}, "no flow or output 'x'"),
        ({"flow": 3}, "flow = 3"),
        ({"flow": lambda m, t, s: pm.noise("k") ** 2}, "linear in the noise"),
        ({"edges": [0]}, "at least two"),
        ({"edges": [0, 2, 2]}, r"edges\[2\] = 2 does not come after"),
        ({"edges": [0, np.nan]}, "not finite"),
        ({"edges": pd.date_range("2020", periods=3)}, "dates"),
        ({"t0": 1}, "comes after edges"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((pm.InputError, pm.ModelError), match=message):
        pm.count_flow(Decay(), history=FULL, dt=1, **{"flow": "loss", "edges": [0, 2]} | arguments)
