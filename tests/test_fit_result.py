"""A fit's warnings, predictions, plot and storage."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from support.fitting import Arrivals, Clearance, cleared

import pymal as pm

EDGES = np.arange(0, 82, 2)
DATA = np.random.default_rng(6).poisson(cleared(EDGES, 0.04, 5000))


def fit(parameters, model=None, data=DATA, history=None, **options):
    options = {"edges": EDGES, "dt": 1, "errors": "poisson", "starts": 3} | options
    return pm.fit(model or Clearance(), data, history or {"I": 5000}, parameters, **options)


def doubtful(message, *arguments, **options):
    with pytest.warns(pm.FitWarning) as caught:
        result = fit(*arguments, **options)
    assert tuple(str(warning.message) for warning in caught) == result.warnings
    assert any(message in text for text in result.warnings), result.warnings
    return result


def test_a_product_is_not_identifiable_but_the_rest_is():
    result = doubtful("Not identifiable: history.I, reporting.", ["r", "history.I", "reporting"])
    assert result.unidentifiable == ("history.I", "reporting")
    assert result.stderr["reporting"] == np.inf
    reduced = fit(["r", "history.I"])
    assert result.stderr["r"] == pytest.approx(reduced.stderr["r"], rel=1e-3)
    assert_allclose(result.intervals["r"], reduced.intervals["r"], rtol=1e-3)


class Spare(Clearance):
    k: float = 1.0


def test_a_parameter_without_effect():
    assert doubtful("No expected value depends on it", ["r", "k"], Spare()).unidentifiable == ("k",)


def test_a_parameter_that_the_data_cannot_bound():
    class Saturated(Spare):
        def equations(self, t, state):
            return {"I": -pm.flow("cases", self.r * self.k / (self.k + 1) * state.I)}

    result = doubtful("in practice: k", {"k": (1, None)}, Saturated(r=0.0402, k=50))
    assert result.intervals["k"][1] == np.inf


def test_bounds():
    result = doubtful("On a bound: r", {"r": (0.041, 1), "history.I": None})
    assert result.converged
    assert result.estimates["r"] == pytest.approx(0.041, rel=1e-4)
    assert result.intervals["r"][0] == 0.041
    low, high = fit(["r"]).intervals["r"]
    doubtful("r is cut short", {"r": (0.8 * low + 0.2 * high, 1)})
    smooth = cleared(EDGES, 0.04, 5000).round()
    doubtful("The counts are Poisson", ["r"], data=smooth, errors="negative-binomial")


def test_no_cases_at_all_give_an_upper_limit():
    result = doubtful("On a bound: rate", ["rate"], Arrivals(), 0 * DATA, {"N": 0})
    assert_allclose(result.intervals["rate"], [0, stats.chi2.ppf(0.95, 1) / 2 / 80], rtol=2e-3)


def test_too_few_iterations():
    options = {"max_iterations": 1, "starts": 1, "history": {"I": 10}}
    assert not doubtful("did not converge", ["r", "history.I"], **options).converged


def test_a_second_peak():
    class Mirrored(Spare):
        def equations(self, t, state):
            return {"I": -pm.flow("cases", self.k**2 * state.I)}

    # The two are equal, so the first guess decides.
    for sign in (1, -1):
        result = doubtful("Another peak", {"k": (-0.5, 0.5)}, Mirrored(k=0.3 * sign), starts=8)
        assert result.estimates["k"] == pytest.approx(0.2 * sign, rel=0.02)


def test_the_edge_of_the_valid_values():
    class Capped(Clearance):
        def validate(self):
            if self.r > 0.039:
                raise ValueError("r is too large")

    result = doubtful(
        "edge of the values", ["r"], Capped(r=0.02), cleared(EDGES, 0.04, 5000).round()
    )
    assert result.estimates["r"] == pytest.approx(0.039, rel=1e-4)
    assert any("r is too large" in text for text in result.warnings)


def test_residuals_that_contradict_the_errors():
    generator, mean = np.random.default_rng(7), cleared(EDGES, 0.04, 5000)
    doubtful(
        "times what the errors allow",
        ["r"],
        data=generator.poisson(mean * generator.gamma(5, 0.2, 40)),
    )
    waves = np.round(mean * (1 + 0.5 * np.sin(EDGES[1:] / 6)))
    doubtful("correlated", ["r"], data=waves, errors="negative-binomial")
    late = pm.forcing.Table([0, 10, 80], [0, 1], interpolation="step")
    doubtful("expects no cases in 5 rows", ["rate.scale"], Arrivals(rate=late), history={"N": 0})


def rk4_factor(z):
    """What one step leaves of a state that decays, where z is the rate times dt."""
    return 1 - z + z**2 / 2 - z**3 / 6 + z**4 / 24


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("guess", [0.3, 1.12])
def test_a_coarse_step(guess, seed):
    # At dt = 2, a step with r = 1.12 leaves exactly as much as one with r = 0.4.
    data = cleared(EDGES, 0.4, 1e6).round()
    options = {"dt": 2, "seed": seed, "starts": 8}
    result = doubtful("Halving dt", ["r"], Clearance(r=guess), data, {"I": 1e6}, **options)
    slow = optimize.brentq(lambda r: rk4_factor(2 * r) - np.exp(-0.8), 0, 0.7)
    assert result.estimates["r"] == pytest.approx(slow, rel=1e-4)
    assert not any("Another peak" in text for text in result.warnings)


def test_a_higher_peak_that_only_the_step_makes_is_passed_over():
    data = cleared(EDGES, 0.4, 1e6).round()
    options = {"history": {"I": 1e6}, "dt": 2, "starts": 8}
    result = doubtful(
        "worse at half that step", {"r": (0.42, 1.3)}, Clearance(r=1), data, **options
    )
    assert result.estimates["r"] == pytest.approx(0.42, rel=1e-4)


@pytest.fixture(scope="module")
def weekly():
    weeks = pd.date_range("2020-01-01", periods=30, freq="7D")
    counts = np.random.default_rng(8).poisson(cleared(7 * np.arange(31), 0.01, 5000))
    data = pd.Series(counts, index=weeks).drop(weeks[5])
    options = {"edges": None, "origin": "2020-01-01", "dated": "start"}
    return fit(["r", "history.I"], data=data[:20], **options), data[20:]


def test_prediction(weekly):
    result, later = weekly
    mean = cleared(7 * np.arange(21, 31), *result.estimates.values())
    assert_allclose(result.predict(later.index), mean)
    quantiles = result.predict(later.index, quantiles=[0.1, 0.9])
    assert_array_equal(quantiles, stats.poisson.ppf([[0.1], [0.9]], mean))
    assert_array_equal(result.predict(), result.expected)
    assert "from 2020-01-01 up to, not including, 2020-01-08" in str(result)


def test_the_plot_shows_the_data_and_breaks_at_a_gap(weekly):
    result, later = weekly
    lines = {line.get_label(): line for line in result.plot(later).axes[0].lines}
    assert_array_equal(lines["data"].get_ydata(), result.observed)
    assert lines["data"].get_xdata()[0] == np.datetime64("2020-01-04T12")
    assert_array_equal(lines["fit"].get_ydata(), np.insert(result.expected, 5, np.nan))
    assert_array_equal(lines["prediction"].get_ydata(), result.predict(later.index))
    plt.close("all")


def test_a_loaded_fit_has_the_numbers_but_no_code(weekly, tmp_path):
    result, later = weekly
    result.save(tmp_path / "fit.npz")
    loaded = pm.load(tmp_path / "fit.npz")
    assert str(loaded) == str(result)
    assert loaded.apply(Clearance()) == result.model == Clearance(r=result.estimates["r"])
    assert loaded.plot().axes
    plt.close("all")
    table = loaded.to_dataframe().set_index("parameter")
    assert tuple(table.loc["r", ["low", "high"]]) == result.intervals["r"]
    with pytest.raises(pm.InputError, match=r"fit\.apply\(model\)"):
        loaded.predict(later.index)


def test_pickling_keeps_the_model_where_it_can(weekly):
    result, later = weekly
    copy = pickle.loads(pickle.dumps(result))
    assert_array_equal(copy.predict(later.index), result.predict(later.index))
    local = fit(["r"], history=lambda model: {"I": 5000})
    copy = pickle.loads(pickle.dumps(local))
    assert copy.estimates == local.estimates
    with pytest.raises(pm.InputError, match="holds no model"):
        _ = copy.model


def test_a_fit_repeats_to_the_bit():
    first, second = (fit(["r", "history.I"], workers=workers) for workers in (1, 2))
    assert (first.estimates, first.intervals) == (second.estimates, second.intervals)
