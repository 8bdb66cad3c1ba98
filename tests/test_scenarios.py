"""Scenarios compared on the same noise."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.relay import FULL, Decay

import pymal as pm
from pymal.events import Move, Scale, Set

HALVED = Scale(time=0, parameter="k", factor=0.5)
IDLE = Scale(time=2, parameter="k", factor=1)


def lost(exposure):
    return 1 - np.exp(-np.asarray(exposure))


def compared(scenarios, model=Decay(), flow="loss", **run):  # noqa: B008
    run = {"dt": 0.05, "on_negative": "ignore"} | run
    return pm.compare(model, flow, [0, 4, 10], FULL, scenarios=scenarios, **run)


def test_cases_averted_without_noise():
    result = compared({"half": HALVED, "worse": [Set(time=4, parameter="k", value=0.2)]})
    gain = lost(1) - lost(0.5)
    assert result.averted("half") == pytest.approx((gain, gain, gain, 0))
    assert result.share_averted("half").mean == pytest.approx(gain / lost(1))
    assert result.averted("worse").mean == pytest.approx(lost(1) - lost(1.6))
    assert f"half averts {gain:.4g} (37.8%)" in repr(result)


def test_the_interval_and_the_standard_error_follow_a_known_law():
    class Imported(Decay):
        def equations(self, t, state):
            return {"x": 0, "y": pm.flow("loss", self.k * (10 + 2 * pm.noise("imports")))}

    # Half of a normal count of mean 10 and variance 0.4 is averted, on every path.
    result = compared(HALVED, Imported(), paths=20_000, seed=3, dt=1)
    law, averted = stats.norm(5, np.sqrt(0.1)), result.averted(level=0.9)
    assert averted.stderr == pytest.approx(law.std() / np.sqrt(20_000), rel=0.03)
    assert averted.mean == pytest.approx(5, abs=4 * averted.stderr)
    assert (averted.low, averted.high) == pytest.approx(law.interval(0.9), abs=0.02)
    assert result.share_averted() == pytest.approx((0.5, 0.5, 0.5, 0), abs=1e-12)


def test_the_standard_error_of_a_share_is_its_spread_over_seeds():
    run = {"model": Decay(sigma=0.2), "flow": "drift", "paths": 64, "dt": 0.5}
    event = Move(time=4, source="x", target="y", fraction=0.9)
    shares = np.array([compared(event, seed=seed, **run).share_averted() for seed in range(150)])
    assert shares[:, 3].mean() == pytest.approx(shares[:, 0].std(), rel=0.2)


def test_a_drawn_seed_is_shared_and_repeats_the_comparison():
    scenarios, model = {"idle": IDLE, "half": HALVED}, Decay(sigma=0.1)
    result = compared(scenarios, model, paths=6)
    assert result.averted("idle") == (0, 0, 0, 0)
    again = compared(scenarios, model, paths=6, seed=result.seed)
    assert_array_equal(again.scenarios["half"].values, result.scenarios["half"].values)


def test_noise_in_one_scenario_gives_all_runs_one_method():
    result = compared({"noisy": Set(time=4, parameter="sigma", value=0.1), "idle": IDLE}, paths=3)
    assert result.baseline.provenance.method == "euler-maruyama"
    assert_array_equal(result.scenarios["noisy"].values[:, 0], result.baseline.values[:, 0])
    assert result.seed == result.scenarios["noisy"].seed is not None


def test_one_noisy_path_claims_no_interval():
    averted = compared(HALVED, Decay(sigma=0.1), seed=1).averted()
    assert np.isfinite(averted.mean) and np.isnan(averted[1:]).all()


def test_a_share_of_no_cases_is_nan():
    assert np.isnan(compared(Set(time=0, parameter="k", value=1), Decay(k=0)).share_averted()).all()


def test_varying_an_event_of_the_scenario_after_shared_events():
    factors = np.array([0, 0.5, 1])
    doubled = Scale(time=0, parameter="k", factor=2)
    result = compared(HALVED, events=doubled, vary={"events.1.factor": factors})
    assert_allclose(result.averted().mean, lost(2) - lost(2 * factors), atol=1e-9)
    assert result.to_xarray()["baseline"].shape == (3, 2)


def test_pooling_draws_of_a_parameter():
    k = np.linspace(0.01, 0.3, 41)
    gains, result = lost(10 * k) - lost(5 * k), compared(HALVED, vary={"k": k})
    assert_allclose(result.averted().mean, gains, rtol=1e-7)
    expected = (gains.mean(), *np.quantile(gains, [0.025, 0.975]), stats.sem(gains))
    assert result.averted(pooled=True) == pytest.approx(expected)


def test_groups_are_added_up():
    result = compared(HALVED, Decay(k=[0.1, 0.2]))
    assert result.averted().mean == pytest.approx(lost(2) - lost(0.5))


def test_saving_and_plotting(tmp_path):
    result = compared({"half": HALVED, "idle": IDLE}, Decay(sigma=0.1), paths=20, seed=1)
    result.save(tmp_path / "comparison.npz")
    assert pm.load(tmp_path / "comparison.npz").averted("half") == result.averted("half")
    assert {"baseline", "half", "idle", "path", "time"} <= set(result.to_dataframe())
    counts, averted = result.plot().axes
    assert [line.get_label() for line in counts.lines] == ["baseline", "half", "idle"]
    assert averted.lines[0].get_ydata()[-1] == pytest.approx(result.averted("half").mean)
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compared({}), "scenarios is empty"),
        (lambda: compared({"baseline": []}), "choose another"),
        (lambda: compared({1: HALVED}), "give a string"),
        (lambda: compared({"a": [0.5]}), r"scenarios\['a'\] holds 0\.5"),
        (lambda: compared({"a": HALVED, "b": IDLE}).averted(), "Say which"),
        (lambda: compared({"nets": HALVED}).averted("net"), "Did you mean 'nets'"),
        (lambda: compared(HALVED).averted(level=95), "level = 95"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pm.InputError, match=message):
        call()


@pytest.mark.heavy
def test_the_example_compares_four_programmes(tmp_path, capsys):
    runpy.run_path(Path(__file__).parents[1] / "examples/interventions.py")["main"](tmp_path)
    plt.close("all")
    assert capsys.readouterr().out.count(" averts ") == 4
    assert {path.name for path in tmp_path.glob("*.png")} == {"scenarios.png", "weekly_cases.png"}
    _, share, low, high = np.loadtxt(tmp_path / "net_coverage.csv", delimiter=",", skiprows=1).T
    assert share[0] == 0
    assert (np.diff(share) > 0).all()
    assert ((low <= share) & (share <= high) & (high < 1)).all()
