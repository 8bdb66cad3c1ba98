"""Fits of a table's values, and of a lag into a table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.fitting import Arrivals, Clearance

import pymal as pm
from pymal.forcing import Table

EDGES = [0, 10, 30, 35]
COUNTS = np.array([40, 300, 45])
OPTIONS = {"edges": EDGES, "dt": 1, "errors": "poisson", "starts": 2}


def steps(values=(1, 1, 1), **options):
    return Table(EDGES, values, interpolation="step", **options)


def test_a_rate_for_each_interval_is_its_count_over_its_length(tmp_path):
    model = Arrivals(rate=steps())
    result = pm.fit(model, COUNTS, {"N": 0}, "rate.values", **OPTIONS)
    assert list(result.estimates) == [f"rate.values[{i}]" for i in range(3)]
    assert_allclose(result.model.rate.values, [4, 15, 9], rtol=1e-4)
    assert_allclose(list(result.stderr.values()), COUNTS**0.5 / np.diff(EDGES), rtol=1e-3)
    result.save(tmp_path / "fit.npz")
    assert pm.load(tmp_path / "fit.npz").apply(model) == result.model
    with pytest.raises(pm.InputError, match=r"other groups or values in rate\.values"):
        result.apply(Arrivals(rate=Table([0, 35], [1, 1])))


def test_a_linear_table_with_normal_errors_is_a_regression():
    knots, edges = [0, 8, 20], np.arange(21.0)
    middles = edges[1:] - 0.5
    design = np.column_stack([np.interp(middles, knots, unit) for unit in np.eye(3)])
    data = design @ [13, 8, 15] + np.random.default_rng(1).normal(0, 0.3, 20)
    model = Arrivals(rate=Table(knots, [1, 1, 1], scale=2))
    options = OPTIONS | {"edges": edges, "errors": "normal", "intervals": "wald"}
    result = pm.fit(model, data, {"N": 0}, "rate.values", **options)
    wanted = np.linalg.lstsq(design, data, rcond=None)[0]
    assert_allclose(2 * result.model.rate.values, wanted, rtol=1e-4)


def test_sets_with_different_tables_keep_their_order():
    names = ["rate.values[1]", "slope"]
    likelihood = pm.LogLikelihood(
        Arrivals(rate=steps()), COUNTS, {"N": 0}, names, edges=EDGES, dt=1, errors="poisson"
    )
    sets = np.array([[2, 0], [3, 0], [2, 1], [5, 1], [3, 2]])
    wanted = np.outer(sets[:, 1], np.diff(np.square(EDGES)) / 2) + np.diff(EDGES)
    wanted[:, 1] += 20 * (sets[:, 0] - 1)
    assert_allclose(likelihood.predict(sets), wanted)
    assert_allclose(likelihood(sets), [likelihood(one) for one in sets])


def test_the_bounds_of_values_follow_from_the_parameter_and_the_scale():
    class Covered(Arrivals):
        cov: pm.Probability = 0.5

    model = Covered(cov=steps([10, 20, 30], scale=0.01))
    likelihood = pm.LogLikelihood(model, COUNTS, {"N": 0}, "cov.values[0]", edges=EDGES, dt=1)
    assert_allclose(likelihood.bounds[0], [0, 100])


class Lagged(pm.Model):
    states = ("N",)
    rain: pm.Rate = Table([-10, 40], [100, 600])
    lag: pm.Delay = 5.0

    def equations(self, t, state):
        return {"N": pm.flow("cases", pm.delayed(self.rain, self.lag))}


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (Clearance(r=steps()), "r", r"name r\.scale or r\.values"),
        (Clearance(r=steps()), "r.times", r"r\.times is fixed data.*r\.values"),
        (Clearance(r=Table([0, 5, 9], [1, 2, 1], period=9)), "r.values", "repeats the first"),
        (Lagged(lag=pm.delays.Empirical([2, 3])), "lag.weights", r"lag\.weights is fixed data"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused_by_name(model, name, message):
    with pytest.raises(pm.InputError, match=message):
        pm.fit(model, COUNTS, dict.fromkeys(model.states, 1), name, **OPTIONS)


@pytest.mark.parametrize("lag", [9.7, 13], ids=["interval", "estimate"])
def test_a_lag_that_leaves_a_table_names_the_table(lag):
    middles = np.convolve(EDGES, [0.5, 0.5], "valid")
    data = np.round(np.diff(EDGES) * (200 + 10 * (middles - lag)))
    with pytest.warns(pm.FitWarning) as caught:
        result = pm.fit(Lagged(), data, {"N": 0}, {"lag": (1, 20)}, **OPTIONS)
    said = " ".join(str(warning.message) for warning in caught)
    assert "rain is a table from t = -10 to 40" in said
    assert "smaller dt" not in said
    assert result.estimates["lag"] == pytest.approx(min(lag, 10), abs=0.01)
