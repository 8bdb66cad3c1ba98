"""DelayedSEIRS's consistent history, theorems and noise, and the scaling from VectorHostSEIRS."""

import math

import numpy as np
import pytest
from scipy import stats

import pymal as pm
from pymal.models import DelayedSEIRS, VectorHostSEIRS

SEASONS = pm.forcing.Seasonal(mean=0.3, amplitude=0.5, period=365)
DENSITIES = {
    "T1": pm.delays.Uniform(10, 18),
    "T2": pm.delays.Mixture([stats.gamma(0.6, scale=10), 40.0], [0.7, 0.3]),
    "T3": pm.delays.Exponential(mean=30),
}


@pytest.mark.parametrize("case", ["case_a", "case_b", "case_c", "persistence"])
def test_consistent_history_of_the_endemic_state_is_that_state(case):
    model = DelayedSEIRS.preset(case)
    state = pm.endemic(model)
    assert model.consistent_history(S=state["S"], I=state["I"]) == pytest.approx(state, rel=1e-10)
    as_functions = model.consistent_history(S=lambda t: state["S"], I=lambda t: state["I"])
    assert [as_functions[name] for name in "ER"] == pytest.approx(
        [state[name] for name in "ER"], rel=1e-9
    )


@pytest.mark.parametrize("mu", [0, 1e-18])
def test_consistent_history_without_deaths_is_inflow_times_mean_delay(mu):
    model = DelayedSEIRS(mu=mu, mu_v=0, **DENSITIES)
    history = model.consistent_history(S=0.8, I=0.25)
    assert history["E"] == pytest.approx(0.3 * 0.8 * 0.2 * (0.7 * 6 + 0.3 * 40), rel=1e-9)
    assert history["R"] == pytest.approx(0.05 * 0.25 * 30, rel=1e-9)


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_consistent_history_of_an_exponential_past(exp):
    mu, growth, t0 = 0.01, 0.04, -25.0
    model = DelayedSEIRS(
        mu=mu,
        mu_v=0.1,
        T1=pm.delays.Gamma(mean=10, sd=5),
        T2=15,
        T3=pm.delays.Exponential(mean=30),
        incidence=pm.incidence.Bilinear(),
    )
    history = model.consistent_history(S=0.8, I=lambda t: 0.02 * exp(growth * t), t0=t0)
    now, loss = 0.02 * math.exp(growth * t0), mu + growth
    infections = 0.3 * 0.8 * now * (1 + 2.5 * (0.1 + growth)) ** -4
    assert history["E"] == pytest.approx(infections * -math.expm1(-15 * loss) / loss, rel=1e-9)
    assert history["R"] == pytest.approx(0.05 * now / (loss + 1 / 30), rel=1e-9)


def test_consistent_history_of_a_brief_outbreak():
    model = DelayedSEIRS(mu=0, mu_v=0, T2=100, incidence=pm.incidence.Bilinear())
    history = model.consistent_history(S=1, I=lambda t: 0.1 if -41.3 < t < -40.2 else 0.0)
    assert (history["E"], history["R"]) == pytest.approx((0.3 * 0.11, 0.05 * 0.11), rel=1e-8)


def test_consistent_history_of_an_outbreak_that_began_within_a_density():
    model = DelayedSEIRS(mu=0, mu_v=0, T1=pm.delays.Uniform(10, 18), T2=100)
    history = model.consistent_history(S=1, I=lambda t: 0.25 if t > -30 else 0)
    assert history["E"] == pytest.approx(0.3 * 0.2 * (30 - 14), rel=1e-8)


def test_consistent_history_warns_of_a_past_too_rough_to_integrate():
    with pytest.warns(pm.ModelWarning, match="too rough"):
        DelayedSEIRS().consistent_history(S=1, I=lambda t: (1e4 * t) % 1)


def test_consistent_history_with_no_delays_has_nobody_waiting():
    history = DelayedSEIRS(T1=0, T2=0, T3=0).consistent_history(S=0.9, I=lambda t: 0.1)
    assert (history["E"], history["R"]) == (0, 0)


@pytest.mark.parametrize("changes", [{}, DENSITIES, {"beta": SEASONS / 6, "alpha": SEASONS / 5}])
def test_consistent_history_leaves_nobody_waiting_once_infection_ends(changes):
    # With no deaths, any error in E or R at the start would stay for ever.
    model = DelayedSEIRS(B=0, mu=0, mu_v=0.2, beta=0.05, T3=60).replace(**changes)
    history = model.consistent_history(S=0.8, I=lambda t: 0.02 + 0.01 * np.sin(t / 20), t0=100)
    run = pm.simulate(model, (100, 2600), history, dt=0.25, t_eval=[2600], on_negative="ignore")
    assert min(history["E"], history["R"]) > 5e-4
    assert [run[name][0] for name in "EIR"] == pytest.approx([0, 0, 0], abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "given", "message"),
    [
        ({"mu_v": SEASONS}, {}, "mu_v = Seasonal"),
        ({"mu": SEASONS, "mu_v": 0.1}, {}, "mu = Seasonal"),
        ({"incidence.a": SEASONS}, {}, r"incidence\.a = Seasonal"),
        ({}, {"I": -0.1}, "I = -0.1"),
        ({}, {"S": lambda t: 1 + t}, "S is -"),
        ({}, {"I": lambda t: np.nan * t}, "I is nan"),
        ({}, {"I": [0.1, 0.2]}, "I has shape"),
        ({}, {"t0": math.inf}, "t0 = inf"),
    ],
)
def test_consistent_history_refuses_by_name(changes, given, message):
    with pytest.raises(ValueError, match=message):
        DelayedSEIRS().replace(**changes).consistent_history(**{"S": 0.9, "I": 0.1} | given)


def test_mosquito_mortality_follows_mu_until_it_is_given():
    following = DelayedSEIRS().replace(mu=0.02)
    assert following.survival_probability() == pytest.approx(math.exp(-0.02 * 25))
    assert pm.r0(following) == pm.r0(following.replace(mu_v=0.02))
    assert following.with_response(3).survival_probability() == pytest.approx(math.exp(-0.06 * 25))
    assert DelayedSEIRS(mu_v=0.1).with_response(3).mu_v == 0.1


def test_the_response_scales_a_forcing_among_groups():
    constant, seasonal = DelayedSEIRS(alpha=[0.05, SEASONS]).with_response(2).alpha
    assert (constant, seasonal(40.0)) == pytest.approx((0.1, 2 * SEASONS(40.0)))


def test_one_noisy_step_is_the_papers_equations():
    sigmas = {"sigma_beta": 0.3, "sigma_S": 0.02, "sigma_E": 0.4, "sigma_I": 0.1, "sigma_R": 0.05}
    model = DelayedSEIRS(mu=0.02, mu_v=0.1, **sigmas)
    past = {"S": 0.8, "E": 0.03, "I": 0.5, "R": 0.12}
    run = pm.simulate(model, 0.01, past, dt=0.01, paths=40_000, seed=1)
    measured = np.cov([run[name][:, 1] for name in "SEIR"]) / 0.01
    c, p2 = 0.8 * math.exp(-1) / 3, math.exp(-0.3)
    transmission = 0.3 * c * np.array([-1, 1 - p2, p2, 0])
    deaths = np.array([sigmas[f"sigma_{name}"] * past[name] for name in "SEIR"])
    expected = np.outer(transmission, transmission) + np.diag(deaths**2)
    sd = np.sqrt(expected.diagonal())
    # Four standard errors of a covariance of normals.
    assert np.abs((measured - expected) / np.outer(sd, sd)).max() < 4 * math.sqrt(2 / 40_000)


def test_formula_for_distributed_delays():
    model = DelayedSEIRS(B=0.2, mu=0.1, beta=0.05, alpha=0.3, d=0.1)
    assert model.published_r0_distributed() == pytest.approx(0.05 * 2 * 6 / 0.5 + 0.3 / 0.5)


def test_closed_form_for_exponential_delays():
    constant = DelayedSEIRS(mu=0.02, mu_v=0.1)
    exponential = constant.replace(T1=stats.expon(scale=10), T2=pm.delays.Exponential(mean=15))
    assert exponential.survival_probability() == pytest.approx(1 / (2 * 1.3), rel=1e-12)
    assert exponential.published_exponential_survival() == pytest.approx(1 / (2 * 1.3), rel=1e-12)
    assert constant.published_exponential_survival() == pytest.approx(1 / (2 * 1.3), rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "holding"),
    [
        ({"beta": 0.04}, (False, True, False)),
        ({"beta": 0.1}, (True, False, False)),
        ({}, (False, False, False)),
        # (5.2) asks for sigma_beta above 0.9474, or above 0.5068 with sigma_I = 0.5.
        ({"sigma_beta": 0.94}, (False, False, False)),
        ({"sigma_beta": 0.95}, (False, False, True)),
        ({"sigma_beta": 0.51, "sigma_I": 0.5}, (False, False, True)),
    ],
)
def test_extinction_conditions(changes, holding):
    model = DelayedSEIRS.preset("case_a", **changes)
    assert model.published_extinction_conditions() == holding
    assert bool(model.published_extinction_conditions()) == any(holding)
    assert (model.published_extinction_rate() > 0) == any(holding[:2])


def test_susceptibles_persist_in_the_mean():
    model = DelayedSEIRS(B=0.1, mu=0.05, beta=0.04, mu_v=0.1, T3=20, sigma_beta=0.02)
    history = model.consistent_history(S=1.0, I=0.3)
    run = pm.simulate(model, 20_000, history, dt=0.5, paths=4, seed=1, on_negative="ignore")
    assert model.published_mean_susceptibles() == 2
    assert pm.time_average(run, "S") == pytest.approx(2, rel=2e-3)
    assert model.replace(beta=1).published_mean_susceptibles() is None
    assert model.replace(sigma_S=0.1).published_mean_susceptibles() is None


def test_population_stays_in_the_invariant_range():
    model = DelayedSEIRS.preset("persistence", sigma_beta=0.05)
    low, high = model.published_population_range()
    assert (low, high) == pytest.approx((0.02239 / 0.020813696, 0.02239 / 0.002433696))
    run = pm.simulate(model, 1000, model.consistent_history(S=4, I=0.2), dt=0.1, paths=8, seed=2)
    total = sum(run[name] for name in "SEIR")
    assert low < total.min() < 1.5 * low
    assert total.max() < high


@pytest.mark.parametrize("q", [None, 0.01, 0.14])
def test_permanence_constants_satisfy_the_lemma(q):
    model = DelayedSEIRS.preset("persistence")
    B, beta, mu, g, h = 0.02239, 0.6277, 0.002433696, 0.071483696, 3
    S, I = 0.2312934426, 1.0162186491
    lemma = model.published_permanence(q=q)
    assert lemma.v1 == pytest.approx(B / (mu + beta * B / (mu + B)))
    assert B / (mu + beta * I * lemma.q_bar) == pytest.approx(S)  # (3.8)
    assert lemma.q == (q or lemma.q_bar / 2)
    k = mu + beta * lemma.q * I / (1 + lemma.q * I)
    assert B / k * (1 - math.exp(-k * lemma.rho * h)) == pytest.approx(S)  # (3.3) and (3.14)
    assert lemma.v2 == pytest.approx(lemma.q * I * math.exp(-g * (lemma.rho + 1) * h))
    run = pm.simulate(model, 2000, model.consistent_history(S=9, I=1e-6), dt=0.1)
    late = run.t > 200
    assert run["S"][late].min() > lemma.v1
    assert run["I"][late].min() > lemma.v2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DelayedSEIRS.preset("case_d").published_permanence(), "has none"),
        (lambda: DelayedSEIRS.preset("persistence").published_permanence(q=0.9), "q = 0.9"),
        (lambda: DelayedSEIRS(beta=SEASONS).published_r0(), "beta = Seasonal.* varies in time"),
        (lambda: DelayedSEIRS(beta=[0.1, 0.2]).published_r0(), "beta = .* single group"),
        (lambda: DelayedSEIRS(mu=0).published_r0(), "mu is 0"),
        (lambda: DelayedSEIRS().with_response(-1), "theta = -1"),
        (lambda: pm.r0(DelayedSEIRS(B=0, mu=0)), "disease.free"),
        (lambda: VectorHostSEIRS(Lambda=0).scaled(), "Lambda is 0"),
        (lambda: VectorHostSEIRS(mu_v=SEASONS).scaled(), "mu_v = Seasonal"),
    ],
)
def test_formulas_refuse_what_they_cannot_give(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_scaled_model_approaches_the_full_one_as_mosquitoes_turn_over_faster():
    def error(speed):
        # More and shorter-lived mosquitoes, with the same number of infectious ones per case.
        full = VectorHostSEIRS(V0=5e6 * speed, Lambda=3e-8, mu_v=0.1 * speed, T1=0)
        history = full.consistent_history(S=9000, I=50, V_i=75)
        days = np.linspace(0, 300, 31)
        exact = pm.simulate(full, 300, history, dt=0.02, t_eval=days)
        assert exact["V_s"] == pytest.approx(full.V0 - exact["V_i"])
        time, people = full.scales()
        shares = {name: history[name] / people for name in "SEIR"}
        scaled = pm.simulate(full.scaled(), 300 / time, shares, dt=0.1 / time, t_eval=days / time)
        return np.abs(people * scaled["I"] - exact["I"]).max() / exact["I"].max()

    assert error(100) < 0.01
    assert error(10) / error(100) == pytest.approx(10, rel=0.2)
