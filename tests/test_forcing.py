"""Parameters that vary in time."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import pymal as pm
from pymal.forcing import Seasonal, Table
from pymal.language.tracing import trace
from pymal.language.values import valuation

TIMES, VALUES = [2, 5, 6, 10], [1, 4, 0, 2]


class Forced(pm.Model):
    states = ("x",)
    beta: pm.Rate = 1
    share: pm.Probability = 1

    def equations(self, t, state):
        return {"x": self.beta * self.share}


def test_seasonal():
    forcing = Seasonal(2, 0.5, period=12, peak=3)
    np.testing.assert_allclose(forcing([[3, 6], [9, 15]]), [[3, 2], [1, 3]])
    assert isinstance(forcing(3), float)
    assert (forcing.cycle, Seasonal(1, 1).cycle, forcing.breakpoints(0, 99).size) == (12, 365, 0)


def test_linear_tables_match_numpy():
    t = np.linspace(-30, 30, 481)
    held, periodic = Table(TIMES, VALUES, outside="hold"), Table(TIMES, VALUES, period=11, scale=3)
    closed = Table([*TIMES, 13], [*VALUES, 1], period=11, scale=3)
    np.testing.assert_allclose(held(t), np.interp(t, TIMES, VALUES))
    for table in (periodic, closed):
        np.testing.assert_allclose(table(t), 3 * np.interp(t, TIMES, VALUES, period=11))
        assert table.breakpoints(-1, 13).tolist() == [-1, 2, 5, 6, 10, 13]


def test_a_step_holds_from_its_own_time():
    table = Table(TIMES, VALUES, interpolation="step")
    assert table([2, 4.999, 5, 10, 14]).tolist() == [1, 1, 4, 2, 2]
    assert table.replace(period=11)([1.999, 12.999, 13, -6]).tolist() == [2, 2, 1, 4]
    assert table.replace(outside="hold")([-9, 99]).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("table", "end"),
    [
        (Table(TIMES, VALUES), 10),
        (Table(TIMES, VALUES, interpolation="step"), 14),
        (Table([*TIMES, 11], VALUES, interpolation="step"), 11),
    ],
)
def test_span(table, end):
    table.check_span("beta", 2 - 1e-15, end + 1e-14)
    assert table(end) == 2
    with pytest.raises(pm.InputError, match=f"beta is a table from t = 2 to {end}.*outside='hold'"):
        (Seasonal(1, 0) * table).check_span("beta", 2, end + 0.01)
    with pytest.raises(pm.InputError, match=r"needed from 1\.5.*delayed term"):
        table([1.5, 3])


def test_rows_may_come_in_any_order():
    series = pd.Series(np.float32([2, 1, 0, 4]), index=[10, 2, 6, 5])
    table = Table(series.index, series)
    assert table == Table(TIMES, VALUES) == pickle.loads(pickle.dumps(table))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Table([1, 2, 1], [0, 0, 0]), "times has 1 twice"),
        (lambda: Table([1, 2], [0, math.nan]), r"values\[1\] = nan"),
        (lambda: Table([1, 2, 3], [0, 0]), "3 times and 2 values"),
        (lambda: Table([], []), "at least one"),
        (lambda: Table(pd.date_range("2020", periods=2), [0, 0]), "holds dates"),
        (lambda: Table(pd.period_range("2020", periods=2), [0, 0]), "times"),
        (lambda: Table(TIMES, VALUES, interpolation="cubic"), "'linear' or 'step'"),
        (lambda: Table(TIMES, VALUES, period=7), "more than period"),
        (lambda: Table(TIMES, VALUES, period=8), "leave out the last row"),
        (lambda: Table([0, 1, 2], [1, 2], interpolation="step", period=3), "exactly one period"),
        (lambda: Table(TIMES, VALUES).replace(times=[3, 2, 4, 5]), "in order"),
        (lambda: Seasonal(1, 0.5, period=0), "period = 0.0"),
        (lambda: Seasonal([1, 2], [0, 0, 0]), "one a group"),
        (lambda: Seasonal(Table(TIMES, VALUES), 0.5), "multiply"),
        (lambda: Seasonal(1, 0.5) * "2", "not numeric"),
        (lambda: Forced(beta=Seasonal(1, 1.5)), r"beta.*-0\.5"),
        (lambda: Forced(beta=-1 * Table(TIMES, VALUES)), r"beta.*-4\.0"),
        (lambda: Forced(share=Seasonal(0.3, 0.5) * Table(TIMES, VALUES)), "share.*out of range"),
        (lambda: Forced(beta=Seasonal(1, 0.5)).replace(**{"beta.amplitude": 2}), "beta"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(pm.InputError, match=message):
        build()


def test_factors_that_never_peak_together_make_a_valid_probability():
    product = Seasonal(0.6, 0.5) * Seasonal(1, 0.5, peak=182.5)
    assert Forced(share=product).share(0) == pytest.approx(0.45)


def test_products_keep_their_names():
    seasonal, table = Seasonal(2, 0.5), Table(TIMES, VALUES, period=73)
    assert np.float64(3) * seasonal / 2 == Seasonal(3, 0.5)
    product = 2 * (seasonal * table) * seasonal
    t = np.linspace(0, 400, 51)
    np.testing.assert_allclose(product(t), 2 * seasonal(t) ** 2 * table(t))
    changed = Forced(beta=product).replace(**{"beta.factors.1.scale": 5})
    np.testing.assert_allclose(changed.beta(t), 5 * product(t))
    assert product.breakpoints(0, 8).tolist() == [2, 5, 6]
    assert Forced(beta=Table(TIMES, VALUES)).parameters() == {"beta.scale": 1, "share": 1}


@pytest.mark.parametrize(
    ("periods", "cycle"),
    [((365, 73), 365), ((365, 7), 2555), ((0.1, 0.25), 0.5), ((1, math.pi), None)],
)
def test_common_period(periods, cycle):
    assert (Seasonal(1, 1, periods[0]) * Seasonal(1, 1, periods[1])).cycle == cycle
    assert (Seasonal(1, 1, periods[0]) * Table(TIMES, VALUES)).cycle is None


def test_tables_of_any_length_share_one_trace():
    assert trace(Forced(beta=Table(TIMES, VALUES))) is trace(Forced(beta=Table([0, 1], [3, 4])))


@pytest.mark.parametrize(
    "forcing",
    [
        Table(TIMES, VALUES, outside="hold"),
        Table(TIMES, VALUES, period=11, interpolation="step"),
        Seasonal([1, 2], 0.5, 7) * Table(TIMES, VALUES, period=11),
    ],
)
def test_equations_see_the_same_values(forcing):
    model, t = Forced(beta=forcing), np.linspace(-20, 20, 161)
    rates = valuation(model, time=t)(trace(model).scalar.rates)
    np.testing.assert_allclose(np.squeeze(rates), forcing(t))


@pytest.mark.parametrize(
    ("forcing", "integral"),
    [
        (Table(TIMES, VALUES, outside="hold"), 2 + 7.5 + 2 + 4 + 2 * 12),
        (Table(TIMES, VALUES, period=11), 2 * (7.5 + 2 + 4 + 4.5)),
        (Table(TIMES, VALUES, period=11, interpolation="step"), 2 * (3 + 4 + 0 + 6)),
    ],
)
def test_switches_on_the_grid_are_integrated_exactly(forcing, integral):
    solution = pm.simulate(Forced(beta=forcing), 22, {"x": 0}, dt=0.1, vary={"beta.scale": [1, 3]})
    np.testing.assert_allclose(solution["x"][:, -1], [integral, 3 * integral], rtol=1e-13)


def test_a_run_may_not_leave_its_table():
    model = Forced(beta=Seasonal(1, 0.5) * Table(TIMES, VALUES))
    with pytest.raises(pm.InputError, match=r"beta.* is a table from t = 2 to 10"):
        pm.simulate(model, (2, 11), {"x": 0}, dt=0.5)


@pytest.mark.parametrize("combine", [lambda f: f + 1, lambda f: 1 - f, lambda f: 1 / f])
def test_other_arithmetic_names_the_remedy(combine):
    with pytest.raises(pm.InputError, match="work with that in the equations"):
        combine(Seasonal(1, 0.5))


def test_a_series_times_a_forcing_has_one_value_a_group():
    assert pd.Series([1, 2]) * Seasonal(1, 0.5) == Seasonal([1, 2], 0.5)


@pytest.mark.parametrize(
    "times", [pd.period_range("2020-01", periods=2, freq="M"), ["2020-01-01", "2020-02-01"]]
)
def test_dates_in_a_table_point_to_model_time(times):
    with pytest.raises(pm.InputError, match="model_time"):
        Table(times, [1, 2])
