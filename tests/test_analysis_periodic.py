from itertools import pairwise

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from support.analysis_models import SIR, Away, HostVector, Patches, model_of

import pymal as pm
from pymal import delayed, infection
from pymal.analysis.periodic import floquet
from pymal.forcing import Seasonal, Table

CASE_A = pm.models.DelayedSEIRS.preset("case_a")
YEAR = 365.0


class Pair(pm.Model):
    states = infected = ("x", "z")
    b: float = Seasonal(0.06, 0.8)
    g: float = 0.1

    def equations(self, t, s):
        return {
            "x": infection(self.b * s.z) - 0.01 * s.x,
            "z": infection(0.045 * s.x) - self.g * s.z,
        }


def monodromy_exponent(matrix, size, edges=(0, YEAR)):
    """The Floquet exponent of x' = matrix(t) x, from SciPy's integrator."""
    flow = np.eye(size)
    for span in pairwise(edges):
        flow = solve_ivp(
            lambda t, y: (matrix(t) @ y.reshape(size, size)).ravel(),
            span,
            flow.ravel(),
            method="DOP853",
            rtol=1e-11,
            atol=1e-20,
        ).y[:, -1]
    return np.log(np.abs(np.linalg.eigvals(flow.reshape(size, size))).max()) / YEAR


def simulated_exponent(model, history, name, years, dt=0.25):
    run = pm.simulate(
        model,
        years * YEAR,
        history,
        dt=dt,
        on_negative="ignore",
        t_eval=YEAR * np.array([years - 1, years]),
    )
    return np.log(run[name][1] / run[name][0]) / YEAR


def test_reference_value_and_not_the_average():
    assert pm.r0(Pair()) == pytest.approx(1.6211241599, abs=1e-10)
    assert pm.r0(Pair(), per="cycle") == pytest.approx(1.6211241599**2, abs=1e-9)
    assert pm.r0(Pair(b=0.06)) == pytest.approx(1.6431676725, abs=1e-10)
    assert pm.threshold(Pair(), "b.mean") == pytest.approx(0.06 / 1.6211241599**2, rel=1e-9)
    with pytest.raises(pm.AnalysisError, match="operator"):
        pm.next_generation_matrix(Pair())


@pytest.mark.parametrize("rows", [2, 12, 365])
def test_stepwise_tables_against_matrix_exponentials(rows):
    rng = np.random.default_rng(rows)
    edges = np.r_[0, np.sort(rng.uniform(0, YEAR, rows - 1)), YEAR]
    b, g = rng.uniform(0.05, 0.2, rows) * (np.arange(rows) % 2), rng.uniform(0.05, 0.3, rows)
    model = Pair(
        b=Table(edges, b, interpolation="step", period=YEAR),
        g=Table(edges, g, interpolation="step", period=YEAR),
    )

    def exponent(r0):
        flow = np.eye(2)
        for width, b_now, g_now in zip(np.diff(edges), b, g, strict=True):
            flow = expm(width * np.array([[-0.01, b_now / r0], [0.045 / r0, -g_now]])) @ flow
        return np.log(abs(np.linalg.eigvals(flow)).max()) / YEAR

    assert pm.extinction_rate(model).value == pytest.approx(-exponent(1), rel=1e-8)
    assert pm.r0(model) == pytest.approx(brentq(exponent, 0.3, 5, xtol=1e-12), rel=1e-8)


def test_a_linear_table_times_a_cosine():
    table = Table([20, 100, 130, 300], [0, 0.2, 0.05, 0.01], period=YEAR)
    b = table * Seasonal(1, 0.5, period=YEAR / 2)
    r0 = pm.r0(Pair(b=b))

    def matrix(t):
        rate = np.interp(t, table.times, table.values, period=YEAR)
        return np.array(
            [[-0.01, rate * (1 + 0.5 * np.cos(t * 4 * np.pi / YEAR)) / r0], [0.045 / r0, -0.1]]
        )

    assert monodromy_exponent(matrix, 2, [0, *table.times, YEAR]) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("gamma", [0.01, 0.5, 3])
def test_deep_troughs_lose_no_digits(gamma):
    # For one infected state R0 is the ratio of the means, though I swings by up to exp(350).
    model = SIR(beta=Seasonal(2e-3 * (gamma + 0.01), 1.0), gamma=gamma)
    assert pm.r0(model) == pytest.approx(2, rel=1e-9)
    assert pm.extinction_rate(model).value == pytest.approx(-gamma - 0.01, rel=1e-12)


@pytest.mark.parametrize("case", ["case_b", "case_c"])
def test_no_amplitude_gives_the_constant_model(case):
    model = pm.models.DelayedSEIRS.preset(case).replace(beta=0.08)
    flat = model.replace(beta=Seasonal(0.08, 0))
    assert pm.r0(flat) == pytest.approx(pm.r0(model), rel=1e-10)
    rate, expected = pm.extinction_rate(flat), pm.extinction_rate(model)
    assert rate.value == pytest.approx(expected.value, rel=1e-9)
    assert rate.strict_limit == pytest.approx(expected.strict_limit)


class Latent(pm.Model):
    states = infected = ("I",)
    b: float = Seasonal(0.2, 0.7, peak=40)
    m: float = Seasonal(0.05, 0.9, peak=200)
    T: pm.Delay = stats.expon(scale=12)

    def equations(self, t, s):
        return {"I": delayed(infection(self.b * s.I), self.T, self.m) - 0.1 * s.I}


def test_forcing_and_mortality_inside_a_delay_against_the_chain_of_stages():
    model = Latent()
    r0 = pm.r0(model)

    def matrix(t, divisor=1):
        b = 0.2 * (1 + 0.7 * np.cos(2 * np.pi * (t - 40) / YEAR))
        m = 0.05 * (1 + 0.9 * np.cos(2 * np.pi * (t - 200) / YEAR))
        return np.array([[-0.1, 1 / 12], [b / divisor, -1 / 12 - m]])

    expected = monodromy_exponent(matrix, 2)
    assert pm.extinction_rate(model).value == pytest.approx(-expected, abs=1e-11)
    assert monodromy_exponent(lambda t: matrix(t, r0), 2) == pytest.approx(0, abs=1e-11)


def test_a_delay_of_one_period_has_the_rate_of_the_average():
    model = Latent(T=YEAR, m=0.001)
    assert pm.r0(model) == pytest.approx(2 * np.exp(-0.365), rel=1e-10)
    rate = pm.extinction_rate(model).value
    assert 0.1 - rate == pytest.approx(0.2 * np.exp((rate - 0.001) * YEAR), rel=1e-9)


def test_many_mixing_groups_reduce_to_their_dominant_mode():
    contact = np.random.default_rng(0).uniform(0, 0.02, (14, 14))
    mortality = Seasonal(0.05, 0.9)
    groups = Patches(contact=contact, gamma=[0.1] * 14, mu=mortality)
    mode = Latent(b=np.linalg.eigvals(contact).real.max(), m=mortality, T=5.0)
    assert pm.r0(groups) == pytest.approx(pm.r0(mode), rel=1e-10)
    assert pm.extinction_rate(groups).value == pytest.approx(pm.extinction_rate(mode).value, 1e-9)


def test_nested_marks_count_once():
    class Twice(Latent):
        def equations(self, t, s):
            return {"I": infection(super().equations(t, s)["I"] + 0.1 * s.I) - 0.1 * s.I}

    assert pm.r0(Twice(T=9.0)) == pytest.approx(pm.r0(Latent(T=9.0)), rel=1e-10)


STEPS = Table([0, 100, 250], [0.6, 0.1, 0.3], interpolation="step", period=YEAR)


@pytest.mark.parametrize(
    "changes",
    [
        {"beta": Seasonal(0.3, 0.8)},
        {"beta": STEPS, "mu_v": 0.3 * STEPS},
        {"beta": STEPS, "T1": stats.uniform(10, 8), "T2": stats.gamma(9, scale=15 / 9)},
    ],
)
def test_a_simulation_grows_exactly_when_r0_exceeds_one(changes):
    model = CASE_A.replace(**changes)
    critical = model.beta / pm.r0(model)
    history = {"S": 1, "E": 1e-20, "I": 1e-20, "R": 1e-20}
    for factor in (0.999, 1.001):
        near = model.replace(beta=critical * factor)
        simulated = simulated_exponent(near, history, "I", 4, dt=0.125)
        assert (simulated > 0) == (pm.r0(near) > 1) == (factor > 1)
        assert pm.extinction_rate(near).value == pytest.approx(-simulated, abs=2e-7)


class Stated(HostVector):
    def disease_free(self):
        """Right only while births are constant."""
        return {"M": self.births / self.g}


@pytest.mark.parametrize("kind", [HostVector, Stated])
def test_a_disease_free_state_that_follows_the_seasons(kind):
    model = kind(births=Seasonal(2e8, 0.9), eip=stats.expon(scale=10))
    w = 2 * np.pi / YEAR

    def matrix(t):
        M = 2e8 * (10 + 0.9 * (np.exp(1j * w * t) / (0.1 + 1j * w)).real)
        return np.array([[-0.02, 0, 1e-8], [1e-4 * M, -0.2, 0], [0, 0.1, -0.1]])

    assert pm.extinction_rate(model).value == pytest.approx(
        -monodromy_exponent(matrix, 3), rel=1e-9
    )
    with pytest.raises(pm.AnalysisError, match="no constant disease-free state"):
        pm.disease_free(model)


def test_mosquitoes_with_a_larval_delay_and_a_seasonal_capacity():
    def equations(self, t, s):
        emerging = delayed(0.8 * s.M / (1 + s.M / self.K), 12, 0.05)
        return {"M": emerging - 0.1 * s.M, "I": infection(2e-7 * s.M * s.I) - 0.5 * s.I}

    model = model_of(equations, "M I", "I", K=Seasonal(1e6, 0.95))
    times = np.arange(3 * YEAR, 4 * YEAR)
    run = pm.simulate(model, 4 * YEAR, {"M": 1e6, "I": 0}, dt=0.25, t_eval=times)
    assert pm.r0(model) == pytest.approx(4e-7 * run["M"].mean(), rel=1e-7)


def test_mosquitoes_that_decline_for_part_of_the_year_are_not_taken_for_extinct():
    def equations(self, t, s):
        return {"M": (self.b - 0.1 - 1e-6 * s.M) * s.M, "I": infection(1e-5 * s.M * s.I) - s.I}

    # The growth rate of M averages 0 over a year, so its mean is (0.13 - 0.1) / 1e-6.
    model = model_of(equations, "M I", "I", b=Seasonal(0.13, 0.6, peak=180))
    assert pm.extinction_rate(model).value == pytest.approx(0.7, rel=1e-9)
    with pytest.raises(pm.AnalysisError, match="no constant disease-free state"):
        pm.disease_free(model)


def test_a_closed_population_with_seasonal_protection():
    def equations(self, t, s):
        new, moved = infection(3e-4 * s.S * s.I), self.v * s.S - 0.01 * s.P
        return {"S": 0.1 * s.I - new - moved, "P": moved, "I": new - 0.1 * s.I}

    v = Seasonal(0.02, 1)
    times = np.arange(4 * YEAR, 5 * YEAR)
    model = model_of(equations, "S P I", "I", {"S": 1000, "P": 0}, v=v)
    run = pm.simulate(model, 5 * YEAR, {"S": 1000, "P": 0, "I": 0}, dt=0.5, t_eval=times)
    assert pm.r0(model) == pytest.approx(3e-3 * run["S"].mean(), rel=1e-8)
    with pytest.raises(pm.AnalysisError, match="not isolated"):
        pm.r0(model_of(equations, "S P I", "I", v=v))


@pytest.mark.parametrize(
    "beta", [Seasonal(3e-4, 0.5), Table([0, 50, 900], [0, 3e-4, 1e-4]), 1e-3 * STEPS]
)
def test_a_constant_disease_free_state_under_forcing(beta):
    assert pm.disease_free(SIR(beta=beta)) == pytest.approx({"S": 1000, "I": 0, "R": 0})
    assert pm.disease_free(Away(beta=beta)) == {"S": 1000, "I": 0}
    assert pm.disease_free(CASE_A.replace(mu_v=beta)) == {"S": 1, "E": 0, "I": 0, "R": 0}


def test_one_odd_row_of_a_table_is_enough_to_move_the_disease_free_state():
    births = Table([0, 4000, 4000.1], [10, 11, 10], interpolation="step", outside="hold")
    with pytest.raises(pm.AnalysisError, match="no constant disease-free state"):
        pm.disease_free(SIR(B=births))


def test_a_population_that_only_drifts_with_the_seasons_is_refused():
    def equations(self, t, s):
        return {"S": (self.b - 0.01) * s.S, "I": infection(0.2 * s.S * s.I) - 0.1 * s.I}

    with pytest.raises(pm.AnalysisError, match="not isolated"):
        pm.r0(model_of(equations, "S I", "I", {"S": 1}, b=Seasonal(0.01, 0.5)))


def by_time(b):
    def equations(self, t, s):
        return {"x": infection(b(t) * s.z) - 0.01 * s.x, "z": infection(0.045 * s.x) - 0.1 * s.z}

    return model_of(equations, "x z", "x z")


def test_equations_that_use_time_directly():
    model = by_time(lambda t: 0.06 * (1 + 0.8 * np.cos(2 * np.pi * t / YEAR)))
    assert pm.r0(model, period=365) == pytest.approx(1.6211241599, abs=1e-10)
    assert pm.r0(model, period=730) == pytest.approx(1.6211241599, abs=1e-10)
    assert pm.r0(model) == pytest.approx(1.6211241599, abs=1e-10)
    with pytest.raises(pm.InputError, match=r"period = 365\.25 is not a period"):
        pm.extinction_rate(model, period=365.25)


def test_a_period_that_cannot_be_read_is_asked_for():
    nested = by_time(lambda t: 0.06 * (1 + 0.8 * np.cos(2 * np.pi * (np.floor(t) % 12) / 12)))
    with pytest.raises(pm.AnalysisError, match="pass period="):
        pm.r0(nested)


def test_a_period_that_must_match_one_written_with_time_has_no_index():
    def equations(self, t, s):
        return {"I": infection(self.b * (1 + 0.5 * np.sin(2 * np.pi * t / YEAR)) * s.I) - 0.1 * s.I}

    # R0 is the mean of the product over 0.1, and the sine is orthogonal to the cosine.
    indices = pm.sensitivity(model_of(equations, "I", "I", b=Seasonal(0.3, 0.5)))
    assert (indices.value, indices["b.mean"]) == pytest.approx((3, 1), rel=1e-8)
    assert np.isnan(indices["b.period"])


def test_switches_written_with_time_are_found():
    model = by_time(lambda t: np.where(t % YEAR < 100.3, 0.2, 0.01))
    table = Table([0, 100.3], [0.2, 0.01], interpolation="step", period=YEAR)
    assert pm.r0(model) == pytest.approx(pm.r0(Pair(b=table)), rel=1e-9)


@pytest.mark.parametrize("call", [pm.r0, pm.extinction_rate, pm.sensitivity])
def test_what_is_not_periodic_has_no_r0(call):
    for model in (
        Pair(b=Table([0, 400], [0.1, 0.2], outside="hold")),
        Pair(g=Seasonal(0.1, 0.2, period=100 * np.pi)),
        by_time(lambda t: np.where(t < 3000, 0.1, 0.05)),
    ):
        for period in (None, YEAR):
            with pytest.raises(ValueError, match="no R0"):
                call(model, period=period)


def test_an_unconverged_value_warns_or_is_refused(monkeypatch):
    monkeypatch.setattr(floquet, "LEVELS", 2)
    with pytest.warns(pm.ModelWarning, match="relative error of about"):
        pm.r0(SIR(beta=Seasonal(1e-3, 0.9), gamma=0.2))
    with pytest.raises(pm.AnalysisError, match="did not converge"):
        pm.r0(SIR(beta=Seasonal(1e-3, 1), gamma=5))
