"""States that count those inside a delay, in every analysis and in any spelling."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support.analysis_models import model_of

import pymal as pm
from pymal import delayed, infection
from pymal.delays import Empirical, Gamma, LogNormal, Mixture, Uniform
from pymal.delays.inside import Inside
from pymal.language import stages


class Timed(pm.Model):
    """SIS in a closed population, with an infectious period T."""

    states = ("S", "I")
    infected = ("I",)
    b: pm.Rate = 0.1
    T: pm.Delay = 20.0
    mu: pm.Rate = 0.0

    def change(self, t, s):
        F = infection(self.b * s.S * s.I)
        return F - delayed(F, self.T, self.mu) - self.mu * s.I

    def equations(self, t, state):
        change = self.change(t, state)
        return {"S": -change, "I": change}

    def disease_free(self):
        return {"S": 1.0}


class ByHand(Timed):
    def change(self, t, s):
        F = infection(self.b * s.S * s.I)
        return -self.mu * s.I + F - np.exp(-self.mu * self.T) * delayed(F, self.T)


class AsPrinted(Timed):
    def change(self, t, s):
        leaving = self.b * delayed(s.S, self.T) * delayed(s.I, self.T) / np.exp(self.mu * self.T)
        return infection(self.b * s.S * s.I) - (leaving + s.I * self.mu)


class MarkedOnEntry(Timed):
    def change(self, t, s):
        contacts = s.I * s.S
        net = infection(contacts) - delayed(contacts, self.T, mortality=self.mu)
        return self.b * net - self.mu * s.I


class InTwoLegs(Timed):
    def change(self, t, s):
        F = pm.flow("cases", infection(self.b * s.S * s.I))
        halfway = delayed(F, self.T / 4, self.mu)
        return F - delayed(halfway, 3 * self.T / 4, self.mu) - self.mu * s.I


SPELLINGS = [Timed, ByHand, AsPrinted, MarkedOnEntry, InTwoLegs]


def stay(z, T=20.0):
    return -np.expm1(-z * T) / z if z else T


def growth(b, mu=0.0, T=20.0):
    return brentq(lambda z: b * stay(z, T) - 1, -3, 3, xtol=1e-16) - mu


@pytest.mark.parametrize("kind", SPELLINGS)
@pytest.mark.parametrize(("b", "mu"), [(0.1, 0), (0.03, 0), (0.03, 1 / 25550), (0.2, 0.05)])
def test_a_fixed_infectious_period(kind, b, mu):
    model, r0 = kind(b=b, mu=mu), b * stay(mu)
    assert pm.r0(model) == pytest.approx(r0, rel=1e-12)
    assert pm.extinction_rate(model).value == pytest.approx(-growth(b, mu), rel=1e-11)
    assert pm.threshold(model, "b") == pytest.approx(1 / stay(mu), rel=1e-11)
    endemic = pytest.approx({"S": 1 / r0, "I": 1 - 1 / r0}, rel=1e-10) if r0 > 1 else None
    assert pm.endemic(model) == endemic


def test_the_root_at_minus_the_death_rate_is_not_the_extinction_rate():
    assert pm.extinction_rate(Timed(b=0.03, mu=1 / 25550)).value == pytest.approx(0.04740938, 1e-7)


@pytest.mark.parametrize("law", [Gamma(mean=20, sd=8), Uniform(5, 35), LogNormal(mean=20, sd=6)])
def test_a_random_infectious_period(law):
    model = Timed(T=law)
    assert pm.r0(model) == pytest.approx(2, rel=1e-10)
    assert pm.endemic(model) == pytest.approx({"S": 0.5, "I": 0.5}, rel=1e-9)
    z = -pm.extinction_rate(model).value
    renewal = quad(lambda s: 0.1 * np.exp(-z * s) * (1 - law.cdf(s)), 0, 300, points=[5, 35])[0]
    assert renewal == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(
    "law",
    [Gamma(mean=20, sd=30), Mixture([3.0, Uniform(5, 9)], [1, 2]), Empirical([1.0, 2.5, 2.5, 7])],
)
@pytest.mark.parametrize("z", [0, 1e-9, 1e-3, -0.004, 0.3])
def test_the_weight_of_those_inside_a_delay(law, z):
    def exact(power):
        def density(s):
            return s**power * np.exp(-z * s) * (1 - law.cdf(s))

        return quad(density, 0, law.reach, points=[1, 2.5, 3, 5, 7], limit=200)[0]

    inside = Inside(law)
    assert inside.laplace(z) == pytest.approx(exact(0), rel=1e-7)
    assert -inside.laplace(z, derivative=1) == pytest.approx(exact(1), rel=1e-7)
    assert inside.cell_moments(0.7, z)[:, 0].sum() == pytest.approx(exact(0), rel=1e-7)


def test_the_report_agrees_with_itself():
    text = repr(pm.report(Timed()))
    assert text.count("grows") == 2 and "dies out" not in text


def test_sensitivities():
    model, z = Timed(), growth(0.1)
    assert dict(pm.sensitivity(model)) == pytest.approx({"b": 1, "T": 1, "mu": 0}, rel=1e-9)
    by_b = (growth(0.1 * (1 + 1e-5)) - growth(0.1 * (1 - 1e-5))) / 2e-5 / z
    found = pm.sensitivity(model, "extinction_rate")
    assert (found["b"], found["T"]) == pytest.approx((by_b, by_b - 1), rel=1e-7)
    assert pm.sensitivity(model, "endemic.I")["T"] == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("infected", ["I", "E I"])
@pytest.mark.parametrize("spelling", range(3))
def test_a_latent_period_and_then_an_infectious_one(spelling, infected):
    def equations(self, t, s):
        F = infection(0.4 * s.S * s.I)
        onset = delayed(F, 5)
        printed = 0.4 * delayed(s.S, 12) * delayed(s.I, 12)
        recovery = [delayed(onset, 7), delayed(F, 12), printed][spelling]
        return {"S": recovery - F, "E": F - onset, "I": onset - recovery}

    model = model_of(equations, "S E I", infected, {"S": 1, "E": 0})
    assert pm.r0(model) == pytest.approx(2.8, rel=1e-13)
    z = brentq(lambda z: 0.4 * np.exp(-5 * z) * stay(z, 7) - 1, 0.01, 1, xtol=1e-16)
    assert pm.extinction_rate(model).value == pytest.approx(-z, rel=1e-11)
    ill = 1 - 1 / 2.8
    assert pm.endemic(model) == pytest.approx({"S": 1 - ill, "E": ill * 5 / 12, "I": ill * 7 / 12})


class HostAndVector(pm.Model):
    states = infected = ("x", "y")
    a: pm.Rate = 0.3
    sigma: float = 0.0

    def equations(self, t, state):
        x, y = state.x, state.y
        F = infection(self.a * y * (1 - x))
        loss = (0.1 + self.sigma * pm.noise("weather")) * y
        return {"x": F - delayed(F, 20), "y": infection(0.15 * x * (1 - y)) - loss}


def test_host_and_vector():
    model = HostAndVector()
    assert (pm.r0(model), pm.r0(model, "cycle")) == pytest.approx((3, 9), rel=1e-13)
    who_infects_whom = np.array([[0, 0.3 / 0.1], [0.15 * 20, 0]])
    assert np.asarray(pm.next_generation_matrix(model)) == pytest.approx(who_infects_whom)
    assert pm.endemic(model) == pytest.approx({"x": 16 / 21, "y": 8 / 15})


def seasonal_growth(a, mortality=lambda t: 0 * t, h=0.125, years=4):
    """Of the host and vector model's renewal form, by the trapezoid rule."""
    lag, n = round(20 / h), round(365 * years / h)
    t = h * np.arange(-lag, n + 1)
    hazard = np.r_[0, np.cumsum(mortality(t[:-1] + h / 2)) * h]
    weights, y = h * np.r_[0.5, np.ones(lag - 1), 0.5], np.ones(len(t))
    rates, x = a(t) * np.exp(hazard), None
    for k in range(lag, lag + n + 1):
        known = weights[:-1] @ (rates[k - lag : k] * y[k - lag : k]) * np.exp(-hazard[k])
        own = weights[-1] * a(t[k])
        if x is not None:
            gain = y[k - 1] * (1 - 0.05 * h) + 0.075 * h * (x + known)
            y[k] = gain / (1 + 0.05 * h - 0.075 * h * own)
        x = known + own * y[k]
    return np.log(y[-1] / y[-1 - round(365 / h)]) / 365


def test_seasonal_host_and_vector():
    def wave(t):
        return 1 + 0.7 * np.cos(2 * np.pi * t / 365)

    model = HostAndVector(a=pm.forcing.Seasonal(0.02, 0.7))
    exact = seasonal_growth(lambda t: 0.02 * wave(t))
    assert pm.extinction_rate(model).value == pytest.approx(-exact, rel=1e-4)
    r0 = pm.r0(model, "cycle")
    assert seasonal_growth(lambda t: 0.02 / r0 * wave(t)) == pytest.approx(0, abs=1e-6)


def test_seasonal_deaths_during_the_stage():
    def deaths(t):
        return 0.002 * (1 + np.sin(2 * np.pi * t / 365))

    def equations(self, t, s):
        F = infection(0.01 * s.y * (1 - s.x))
        x = F - delayed(F, 20, deaths(t)) - deaths(t) * s.x
        return {"x": x, "y": infection(0.15 * s.x) - 0.1 * s.y}

    exact = seasonal_growth(lambda t: 0.01 + 0 * t, deaths)
    assert exact < -0.01
    found = pm.extinction_rate(model_of(equations, "x y", "x y"))
    assert found.value == pytest.approx(-exact, rel=1e-4)


def test_noise_and_lyapunov_exponents_see_no_surplus():
    z = brentq(lambda z: 0.01 * 0.15 * stay(z) - 0.1 - z, -0.09, -1e-6)
    faint = pm.extinction_rate(HostAndVector(a=0.01, sigma=1e-3), seed=1, t_end=3000, paths=8)
    assert faint.value == pytest.approx(-z, rel=1e-3)
    along = pm.lyapunov_exponent(
        HostAndVector(a=0.01), pm.disease_free, states=("x", "y"), dt=0.25, t_end=1000
    )
    assert along.value == pytest.approx(z, rel=1e-5)


def test_a_tally_of_two_printed_delays_may_be_listed_as_infected():
    def equations(self, t, s):
        bitten = 0.05 * s.S * delayed(s.I, 10)
        onset = 0.05 * np.exp(-0.012) * delayed(s.S, 12) * delayed(s.I, 22)
        S = 0.001 * (1 - s.S) - bitten
        return {"S": S, "E": bitten - onset - 0.001 * s.E, "I": onset - 0.2 * s.I}

    z = brentq(lambda z: 0.05 * np.exp(-0.012 - 22 * z) - 0.2 - z, -0.2, 0)
    assert pm.extinction_rate(model_of(equations, "S E I", "E I")).value == pytest.approx(-z)


def test_a_stage_beside_an_infection_that_oscillates():
    def equations(self, t, s):
        F = infection(0.01 * s.I)
        return {"E": F - delayed(F, 3), "I": 0.1 * s.E - 0.5 * delayed(s.I, 1)}

    root = -pm.extinction_rate(model_of(equations, "E I", "E I")).value
    assert root < -0.1

    def determinant(z):
        return z + 0.5 * np.exp(-z) - 0.001 * (1 - np.exp(-3 * z)) / z

    assert np.abs(determinant(root + 1j * np.linspace(0, 3, 300_001))).min() < 1e-4


def test_infection_that_ends_in_a_finite_time():
    assert pm.extinction_rate(Timed(b=0)).value == np.inf
    assert pm.r0(Timed(b=0)) == pm.r0(Timed(T=0)) == 0


def closed_sirs(immune=0.0):
    def equations(self, t, s):
        new, recovered = infection(0.5 * s.S * s.I), 0.2 * s.I
        back = delayed(recovered, self.T)
        return {"S": back - new, "I": new - recovered, "R": recovered - back}

    return model_of(equations, "S I R", "I", {"S": 1 - immune, "R": immune}, T=20.0)


def test_a_rough_guess_leaves_nobody_immune_for_ever():
    model, rough = closed_sirs(), {"S": 0.4, "I": 0.2, "R": 0.4}
    assert pm.equilibria(model, rough) == [pytest.approx({"S": 0.4, "I": 0.12, "R": 0.48})]
    assert pm.hopf(model, "T", (15, 45), at=rough).value == pytest.approx(31.128694, abs=1e-6)


def test_a_stated_surplus_of_the_immune_is_kept_with_a_warning():
    model = closed_sirs(immune=0.2)
    with pytest.warns(pm.ModelWarning, match=r"R = 0.2, but .* with 0\b"):
        assert pm.endemic(model) == pytest.approx({"S": 0.4, "I": 0.08, "R": 0.52})


def test_seeded_cases_that_would_never_recover_draw_a_warning():
    clean = {"S": 1, "I": 0}
    with pytest.warns(pm.ModelWarning, match=r"^I counts .* other 0.01 came in by no flow"):
        pm.simulate(Timed(), 10, clean, initial={"S": 0.99, "I": 0.01}, dt=0.5)
    with pytest.warns(pm.ModelWarning, match=r"has put 0.0198 into it. So 0.0098 more will leave"):
        pm.summarize(Timed(), 10, {"S": 0.99, "I": 0.01}, dt=0.5, paths=1)
    with pytest.warns(pm.ModelWarning, match=r"starts at 0.25 in row 1 of vary"):
        pm.count_flow(InTwoLegs(), "cases", [0, 7], clean, dt=0.5, vary={"initial.I": [0, 0.25]})


@pytest.mark.parametrize("kind", SPELLINGS)
def test_a_consistent_start_draws_none_and_reaches_the_endemic_state(kind):
    pm.simulate(kind(), 10, pm.endemic, dt=0.5, vary={"b": [0.1, 0.2]})
    inside = quad(lambda s: 0.1 * 0.01 * np.exp(s / 10), -20, 0)[0]
    history = {"S": 1, "I": lambda t: 0.01 * np.exp(t / 10)}
    run = pm.simulate(kind(), 600, history, initial={"S": 1 - inside, "I": inside}, dt=0.25)
    assert run["I"][-1] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("b", [0.3, 0.03])
@pytest.mark.parametrize("infected", ["I", "E I"])
@pytest.mark.parametrize("linear", [False, True])
def test_a_route_written_afresh_without_its_mark_is_named(b, infected, linear):
    def model(mark):
        def equations(self, t, s):
            contacts = s.I if linear else s.S * s.I
            f, onset = infection(b * contacts), mark(b * np.exp(-0.12) * delayed(contacts, 12))
            S = 0.01 * (1 - s.S) - f
            return {"S": S, "E": f - onset - 0.01 * s.E, "I": onset - 0.11 * s.I}

        return model_of(equations, "S E I", infected)

    with pytest.raises(pm.AnalysisError, match=r"delayed by 12 in the equation of I.*its mark"):
        pm.r0(model(lambda flow: flow))
    assert pm.r0(model(infection)) == pytest.approx(b * np.exp(-0.12) / 0.11)


def test_one_unmarked_route_of_two_is_named():
    def equations(self, t, s):
        f = infection(0.3 * s.I * (1 - s.I))
        slow = 0.15 * delayed(s.I, 200) * (1 - delayed(s.I, 200))
        return {"I": delayed(f, 10) / 2 + slow - 0.5 * s.I}

    with pytest.raises(pm.AnalysisError, match="delayed by 200"):
        pm.r0(model_of(equations, "I", "I"))


def test_an_r0_below_one_is_refused_where_infection_grows():
    model = model_of(lambda self, t, s: {"I": infection(0.1 * s.I) - delayed(s.I, 3)}, "I", "I")
    assert pm.extinction_rate(model).value < 0
    with pytest.raises(pm.AnalysisError, match=r"small infection grows.*subtracted from I"):
        pm.r0(model)


@pytest.mark.parametrize("survival", [1.0, 0.904837])
def test_a_stage_whose_outflow_misses_its_inflow_is_named(survival):
    def equations(self, t, s):
        F = infection(self.b * s.I * (1 - s.I))
        return {"I": F - survival * delayed(F, 10) - 0.01 * s.I}

    model, cause = model_of(equations, "I", "I", b=0.05), "subtracted from I, but it is not exactly"
    for b in (0.05, 0.3):
        with pytest.raises(pm.AnalysisError, match=cause):
            pm.r0(model.replace(b=b))
    for call in (pm.extinction_rate, pm.endemic):
        with pytest.warns(pm.ModelWarning, match=cause):
            call(model)


@pytest.mark.parametrize(("b", "mu"), [(0.03, 1 / 25550), (0.03, 0), (0.1, 0)])
def test_a_stage_that_goes_on_in_a_second_state(b, mu):
    def equations(self, t, s):
        F = infection(b * (s.I + s.Q) * (1 - s.I - s.Q))
        ended, undetected = delayed(F, 20, mu), np.exp(-1)
        I = F - (0.05 + mu) * s.I - undetected * ended
        return {"I": I, "Q": 0.05 * s.I - (1 - undetected) * ended - mu * s.Q}

    model = model_of(equations, "I Q", "I Q")
    assert pm.r0(model) == pytest.approx(b * stay(mu))
    assert pm.extinction_rate(model).value == pytest.approx(-growth(b, mu))
    found = 0.5 * stay(0.05) / 20
    assert pm.endemic(model) == (
        pytest.approx({"I": found, "Q": 0.5 - found}) if b > 0.05 else None
    )


@pytest.mark.parametrize("b", [0.3, 0.03])
def test_the_infectious_as_a_difference_of_stages(b):
    def equations(self, t, s):
        F = infection(b * (s.P - s.E) * (1 - s.P))
        return {"E": F - delayed(F, 5), "P": F - delayed(F, 15)}

    model = model_of(equations, "E P", "E P")
    assert pm.r0(model) == pytest.approx(10 * b)
    z = brentq(lambda z: b * np.exp(-5 * z) * stay(z, 10) - 1, -1, 2)
    assert pm.extinction_rate(model).value == pytest.approx(-z)
    assert pm.endemic(model) == (pytest.approx({"E": 2 / 9, "P": 2 / 3}) if b > 0.1 else None)


def test_a_mark_on_arrival_beside_a_listed_incubating_class():
    def equations(self, t, s):
        f = 0.3 * s.I * (1 - s.E - s.I)
        return {"E": f - delayed(f, 5), "I": infection(delayed(f, 5)) - 0.1 * s.I}

    assert pm.r0(model_of(equations, "E I", "E I")) == pytest.approx(3)


@pytest.mark.parametrize("power", [0.48, 0.05, 2.2])
def test_immunity_to_a_power(power):
    def equations(self, t, s):
        L = self.b * s.x / (1 + s.z**power)
        return {"x": infection(L * (1 - s.x)) - 0.01 * s.x, "z": L - s.z / 3650}

    model = model_of(equations, "x z", "x", b=0.05)
    assert pm.r0(model) == pytest.approx(5, rel=1e-13)
    assert pm.r0(model.replace(b=pm.forcing.Seasonal(0.05, 0.5))) == pytest.approx(5, rel=1e-9)
    assert pm.sensitivity(model)["b"] == pytest.approx(1)
    assert pm.stability(model, pm.disease_free).roots == pytest.approx([0.04, -1 / 3650])
    x = brentq(lambda x: 5 * (1 - x) - 1 - (36.5 * x / (1 - x)) ** power, 0, 0.99, xtol=1e-16)
    assert pm.endemic(model) == pytest.approx({"x": x, "z": 36.5 * x / (1 - x)}, rel=1e-10)


@pytest.mark.parametrize("b", [0.02, 0.005, 0.0])
@pytest.mark.parametrize("closed", [False, True])
def test_imported_infections_have_one_equilibrium(b, closed):
    def equations(self, t, s):
        x = infection((b * s.x + 1e-4) * (s.S if closed else 1 - s.x)) - 0.01 * s.x
        return {"x": x, "S": -x} if closed else {"x": x}

    model = model_of(equations, "x S" if closed else "x", "x", {"S": 1} if closed else None)
    x = brentq(lambda x: (b * x + 1e-4) * (1 - x) - 0.01 * x, 0, 1, xtol=1e-16)
    assert pm.endemic(model)["x"] == pytest.approx(x, rel=1e-10)


def test_imports_into_a_timed_stage():
    def equations(self, t, s):
        F = infection((0.02 * s.x + 1e-3) * (1 - s.x))
        return {"x": F - delayed(F, 30)}

    x = brentq(lambda x: 30 * (0.02 * x + 1e-3) * (1 - x) - x, 0, 1, xtol=1e-16)
    assert pm.endemic(model_of(equations, "x", "x"))["x"] == pytest.approx(x, rel=1e-10)


def test_a_diagram_under_imports_has_one_branch():
    def equations(self, t, s):
        return {"x": infection((self.b * s.x + 1e-4) * (1 - s.x)) - 0.01 * s.x}

    diagram = pm.bifurcation(model_of(equations, "x", "x", b=0.02), "b", (0, 0.03), points=9)
    (branch,) = diagram.branches
    b, x = branch.values, branch["x"]
    assert (b.min(), b.max()) == (0, 0.03) and branch.stable.all()
    assert (b * x + 1e-4) * (1 - x) == pytest.approx(0.01 * x, rel=1e-10)


def test_strains_with_timed_stages_exchange_stability():
    def equations(self, t, s):
        A, B = (infection(b * (1 - s.A - s.B) * x) for b, x in ((self.b, s.A), (0.25, s.B)))
        return {"A": A - delayed(A, 10), "B": B - delayed(B, 12)}

    diagram = pm.bifurcation(model_of(equations, "A B", "A B", b=0.2), "b", (0.2, 0.41), points=9)
    assert diagram.branch_points == pytest.approx([0.3])


def test_an_equation_that_feeds_many_is_multiplied_out_once(monkeypatch):
    class Drifting(pm.Model):
        states = infected = ("y",)
        moves: pm.Vector = np.full((30, 30), 0.01)

        def sizes(self):
            return {"y": 30}

        def equations(self, t, s):
            return {"y": pm.delayed(pm.infection(0.4 * s.y), 2) + self.moves @ s.y - 0.5 * s.y}

    calls, summands = [], stages.summands
    monkeypatch.setattr(stages, "summands", lambda whole: calls.append(whole) or summands(whole))
    assert pm.r0(Drifting()) == pytest.approx(0.4 / (0.5 - 0.3))
    assert 0 < len(calls) <= 3 * 30
