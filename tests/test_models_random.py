"""On seeded random parameters, the generic analysis and simulation agree with closed forms."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import brentq

import pymal as pm
from pymal import models


class Draw(NamedTuple):
    model: pm.Model
    disease_free: dict
    endemic: dict | None
    steps_a_cycle: int = 2


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def delay(rng, mean, mortality):
    """A constant, gamma or uniform delay near `mean`, and the chance of surviving it."""
    mean *= rng.uniform(0.5, 1.5)
    match rng.integers(3):
        case 0:
            return mean, math.exp(-mortality * mean)
        case 1:
            shape = rng.uniform(4, 12)
            law = pm.delays.Gamma(mean=mean, sd=mean / math.sqrt(shape))
            return law, (1 + mortality * mean / shape) ** -shape
    loss = mortality * mean
    return pm.delays.Uniform(mean / 2, 1.5 * mean), math.exp(-loss) * math.sinh(loss / 2) * 2 / loss


def root(function, high):
    return brentq(function, 1e-12, high, xtol=1e-300, rtol=1e-15)


def seirs_people(rng, r0, slope, saturation):
    """Parameters and equilibria of people whose force of infection is beta slope I / (1 + s I)."""
    mu, alpha, d = spread(rng, 0.01, 0.04), spread(rng, 0.02, 0.1), spread(rng, 1e-4, 0.02)
    S0, g = spread(rng, 0.5, 5) / saturation, mu + d + alpha
    (T2, p2), (T3, p3) = delay(rng, 12, mu), delay(rng, 30, mu)
    beta = r0 * g / (S0 * slope * p2)
    parameters = {"B": mu * S0, "beta": beta, "mu": mu, "alpha": alpha, "d": d, "T2": T2, "T3": T3}
    I = mu * S0 * (1 - 1 / r0) / (g / p2 - alpha * p3 + mu * S0 * saturation / r0)
    endemic = {
        "S": S0 / r0 * (1 + saturation * I),
        "E": g * I * (1 / p2 - 1) / mu,
        "I": I,
        "R": alpha * I * (1 - p3) / mu,
    }
    return parameters, {"S": S0, "E": 0, "I": 0, "R": 0}, endemic


def delayed_seirs(rng, r0):
    a, mu_v = spread(rng, 0.05, 2), spread(rng, 0.05, 0.2)
    T1, p1 = delay(rng, 10, mu_v)
    people, free, endemic = seirs_people(rng, r0, a * p1, 1.0)
    model = models.DelayedSEIRS(**people, mu_v=mu_v, T1=T1, incidence=pm.incidence.Saturating(a))
    return Draw(model, free, endemic, 1)


def vector_host(rng, r0):
    a, b, V0 = spread(rng, 0.1, 1), spread(rng, 1e-6, 1e-4), spread(rng, 1e4, 1e5)
    mu_v, Lambda = spread(rng, 0.05, 0.2), spread(rng, 1e-6, 1e-5)
    T1, p1 = delay(rng, 10, mu_v)
    uptake = Lambda * p1 / mu_v
    people, free, endemic = seirs_people(rng, r0, a * uptake * V0, uptake * (1 + b * V0))
    mosquitoes = {"Lambda": Lambda, "V0": V0, "mu_v": mu_v, "T1": T1}
    model = models.VectorHostSEIRS(**people, **mosquitoes, incidence=pm.incidence.Holling(a, b))
    V_i = V0 * uptake * endemic["I"] / (1 + uptake * endemic["I"])
    return Draw(model, free | {"V_i": 0}, endemic | {"V_i": V_i})


def vigilant(rng, r0, tau=None, theta=None):
    groups = rng.integers(1, 6)
    tau, theta = (rng.uniform(0, 0.6) if given is None else given for given in (tau, theta))
    b, beta_m, alpha_m, mu_m = spread(rng, 0.1, 0.5), *spread(rng, 0.05, 0.3, 3)
    beta_h, alpha_h = spread(rng, 0.1, 0.6, groups), spread(rng, 0.05, 0.2, groups)
    gamma, mu_h = spread(rng, 0.01, 0.1, groups), spread(rng, 0.01, 0.04, groups)
    maturing = alpha_m / (alpha_m + mu_m)
    infectious_time = (1 - theta) * alpha_h / ((alpha_h + mu_h) * (gamma + mu_h))
    sigma = r0 * mu_m / (b**2 * beta_m * maturing * (1 - tau) * (beta_h @ infectious_time))
    rates = {"alpha_m": alpha_m, "mu_m": mu_m, "alpha_h": alpha_h, "gamma": gamma, "mu_h": mu_h}
    model = models.Vigilant(
        b=b, sigma=sigma, tau=tau, theta=theta, beta_m=beta_m, beta_h=beta_h, **rates
    )

    def balanced(I_m):
        force = b * sigma * beta_h * I_m
        S_h = (1 - tau) * mu_h / (mu_h + force)
        E_h, I_h = force * S_h / (alpha_h + mu_h), force * S_h * infectious_time
        bitten = b * beta_m * I_h.sum() / (mu_m + b * beta_m * I_h.sum())
        people = {"S_h": S_h, "E_h": E_h, "I_h": I_h, "V_h": 1 - S_h - E_h - I_h}
        return people | {
            "S_m": 1 - bitten,
            "E_m": bitten * (1 - maturing),
            "I_m": bitten * maturing,
        }

    endemic = balanced(root(lambda I_m: balanced(I_m)["I_m"] / I_m - 1, 1)) if r0 > 1 else None
    return Draw(model, balanced(0.0), endemic)


def standard_incidence(rng, r0):
    beta_h, beta_v = spread(rng, 1, 100), spread(rng, 100, 1e4)
    mu_h, mu_v, C_vh = spread(rng, 0.01, 0.05), spread(rng, 0.05, 0.2), spread(rng, 0.02, 0.3)
    N_h, N_v = beta_h / mu_h, beta_v / mu_v
    C_hv = r0 * mu_h * mu_v / (C_vh * N_h)
    rates = {"beta_h": beta_h, "beta_v": beta_v, "mu_h": mu_h, "mu_v": mu_v}
    model = models.DelayedStandardIncidence(**rates, C_vh=C_vh, C_hv=C_hv, tau=rng.uniform(2, 20))
    I_h = N_h * (1 - 1 / r0) * C_vh / (C_vh + mu_h)
    I_v = N_v * C_hv * I_h / (mu_v + C_hv * I_h)
    free = {"S_h": N_h, "I_h": 0, "S_v": N_v, "I_v": 0}
    return Draw(model, free, {"S_h": N_h - I_h, "I_h": I_h, "S_v": N_v - I_v, "I_v": I_v})


def temporary_immunity(rng, r0, delta=None):
    a, b, c = spread(rng, 0.1, 0.6, 3)
    nu, r, gamma, lambda_h = spread(rng, 0.008, 0.05, 4)
    lambda_v, delta = spread(rng, 0.05, 0.2), spread(rng, 1e-4, 0.01) if delta is None else delta
    removal = nu + r + lambda_h + delta
    m = r0 * lambda_v * removal / (a**2 * b * c)
    rates = {"nu": nu, "r": r, "gamma": gamma, "lambda_h": lambda_h, "lambda_v": lambda_v}
    model = models.TemporaryImmunity(a=a, b=b, c=c, m=m, delta=delta, **rates)

    def balanced(i_h):
        r_h = r * i_h / (gamma + lambda_h - delta * i_h)
        return {"s_h": 1 - i_h - r_h, "i_h": i_h, "i_v": a * c * i_h / (lambda_v + a * c * i_h)}

    def growth(i_h):
        state = balanced(i_h)
        return a * b * m * state["s_h"] * state["i_v"] / i_h - removal + delta * i_h

    return Draw(model, balanced(0.0), balanced(root(growth, 1)) if r0 > 1 else None)


def temporary_immunity_counts(rng, r0):
    # Only with births balanced and no deaths from malaria does the population stay put.
    shares = temporary_immunity(rng, r0, delta=0.0)
    rates = shares.model.parameters()
    N_H = spread(rng, 1e2, 1e6)
    N_V = rates.pop("m") * N_H
    deaths = {"mu_h": rates["lambda_h"], "mu_v": rates["lambda_v"]}
    model = models.TemporaryImmunityCounts(**rates, **deaths, N_H0=N_H, N_V0=N_V)

    def counted(s_h, i_h, i_v):
        people = {"S_H": N_H * s_h, "I_H": N_H * i_h, "R_H": N_H * (1 - s_h - i_h)}
        return people | {"S_V": N_V * (1 - i_v), "I_V": N_V * i_v}

    return Draw(model, counted(**shares.disease_free), shares.endemic and counted(**shares.endemic))


def ross_macdonald(rng, r0):
    a, b, c = spread(rng, 0.1, 0.6, 3)
    r, g = spread(rng, 0.01, 0.05), spread(rng, 0.05, 0.2)
    (eip, p_m), (incubation, p_h) = delay(rng, 10, g), delay(rng, 15, r)
    m = r0 * r * g / (a**2 * b * c * p_m * p_h)
    model = models.RossMacdonald(a=a, b=b, c=c, m=m, r=r, g=g, eip=eip, incubation=incubation)
    I_h = r * g * (r0 - 1) / (a * c * (r + m * a * b * p_m))
    S_m = g / (g + a * c * I_h)
    endemic = {"S_h": 1 - I_h / p_h, "I_h": I_h, "S_m": S_m, "I_m": p_m * (1 - S_m)}
    return Draw(model, {"S_h": 1, "I_h": 0, "S_m": 1, "I_m": 0}, endemic)


each_model = pytest.mark.parametrize(
    "draw",
    [
        delayed_seirs,
        vector_host,
        vigilant,
        standard_incidence,
        temporary_immunity,
        temporary_immunity_counts,
        ross_macdonald,
    ],
)


def drawn(draw, seed, above, **fixed):
    """A model with a random R0 per cycle on one side of 1, and that R0."""
    rng = np.random.default_rng(seed)
    r0 = spread(rng, 1.5, 8) if above else spread(rng, 0.1, 0.7)
    return draw(rng, r0, **fixed), r0


def assert_same_state(found, expected, rtol, atol=0.0):
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=rtol, atol=atol, err_msg=name)


def between(first, second, share):
    return {name: (1 - share) * first[name] + share * second[name] for name in first}


@each_model
@pytest.mark.parametrize("r0", [0.02, 0.5, 0.999, 1.001, 1.3, 4, 30, 1000])
def test_analysis_equals_the_closed_forms(draw, r0):
    rng = np.random.default_rng(round(1000 * r0))
    for _ in range(3):
        model, free, endemic, steps = draw(rng, r0)
        assert pm.r0(model, per="cycle") == pytest.approx(r0, rel=1e-9)
        assert pm.r0(model) == pytest.approx(r0 ** (1 / steps), rel=1e-9)
        assert_same_state(pm.disease_free(model), free, 1e-9, 1e-15)
        assert (pm.extinction_rate(model).value < 0) == (r0 > 1)
        if r0 > 1:
            assert_same_state(pm.endemic(model), endemic, 1e-9)
        else:
            assert pm.endemic(model) is None


@pytest.mark.parametrize("seed", range(10))
def test_published_formulas_that_are_right_equal_the_closed_forms(seed):
    for draw, power in ((vigilant, 2), (standard_incidence, 2), (temporary_immunity, 1)):
        case, r0 = drawn(draw, seed, above=seed % 2)
        assert case.model.published_r0() ** power == pytest.approx(r0, rel=1e-12)
    case, _ = drawn(standard_incidence, seed, above=True)
    assert case.model.published_endemic() == pytest.approx(case.endemic, rel=1e-12)
    case, r0 = drawn(delayed_seirs, seed, above=seed % 2)
    corrections = case.model.incidence.a * case.model.survival_probability()
    assert case.model.published_r0() * corrections == pytest.approx(r0, rel=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_scaling_keeps_r0_per_cycle(seed):
    case, r0 = drawn(vector_host, seed, above=seed % 2)
    assert pm.r0(case.model.scaled()) == pytest.approx(r0, rel=1e-9)


@each_model
@pytest.mark.parametrize("seed", range(3))
def test_simulations_settle_on_the_predicted_state(draw, seed):
    # The same draws, above and below the threshold.
    case, _ = drawn(draw, seed, above=True)
    dying, _ = drawn(draw, seed, above=False)
    start = between(case.disease_free, case.endemic, 0.1)
    if draw is temporary_immunity_counts:  # Its totals are conserved, and differ between the two.
        ratio = dying.model.N_V0 / case.model.N_V0
        other = start | {name: ratio * start[name] for name in ("S_V", "I_V")}
    else:
        other = start
    for model, history in ((case.model, start), (dying.model, other)):
        solution = pm.simulate(model, 8000, history, dt=0.25, t_eval=[8000], on_negative="ignore")
        reached = {name: solution[name][..., -1] for name in model.states}
        predicted = pm.endemic(model) or pm.disease_free(model)
        size = max(np.max(value) for value in predicted.values())
        assert_same_state(reached, predicted, 1e-8, 1e-11 * size)


@each_model
@pytest.mark.parametrize("seed", range(4))
def test_simulations_decay_at_the_predicted_rate(draw, seed):
    (model, free, *_), _ = drawn(draw, seed, above=seed % 2)
    trace = free | {name: free[name] + 1e-120 for name in model.infected}
    solution = pm.simulate(model, 2000, trace, dt=0.25, t_eval=[1800, 2000], on_negative="ignore")
    earlier, later = solution[model.infected[-1]]
    measured = math.log(earlier / later) / 200
    assert measured == pytest.approx(pm.extinction_rate(model).value, rel=1e-4)


def assert_decreases(values):
    values = values[np.isfinite(values)]
    assert np.diff(values).max() <= 1e-12 * values[0]
    assert 0 <= values[-1] < 0.9 * values[0]


def shares(rng, names, size=None):
    return dict(zip(names, rng.dirichlet(np.ones(len(names)), size).T, strict=True))


@pytest.mark.parametrize("seed", range(8))
def test_vigilant_disease_free_function_decreases(seed):
    (model, free, *_), _ = drawn(vigilant, seed, above=False)
    rng = np.random.default_rng(seed)
    people = shares(rng, ("S_h", "E_h", "I_h", "V_h"), free["S_h"].size)
    # Within S_h <= 1 - tau.
    history = {name: (1 - model.tau) * share for name, share in people.items()}
    history["V_h"] += model.tau
    solution = pm.simulate(model, 300, history | shares(rng, ("S_m", "E_m", "I_m")), dt=0.25)
    assert_decreases(model.published_lyapunov_disease_free(solution))


@pytest.mark.parametrize("seed", range(8))
def test_vigilant_endemic_function_decreases_under_the_sign_conditions(seed):
    (model, _, endemic, _), _ = drawn(vigilant, seed, above=True, tau=0.0, theta=0.0)
    rng = np.random.default_rng(seed)
    for _ in range(5):
        # Both conditions hold only where I_h and I_m are the same multiple of their levels.
        multiple = spread(rng, 0.3, 3)
        start = {n: level * spread(rng, 0.3, 3, np.shape(level)) for n, level in endemic.items()}
        start |= {name: multiple * endemic[name] for name in ("I_h", "I_m")}
        solution = pm.simulate(model, 1e-4, start, dt=1e-4)
        before, after = model.published_lyapunov_endemic(solution)
        assert 0 < after < before


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_standard_incidence_functionals_decrease_on_the_limiting_system(seed, above):
    (model, free, *_), _ = drawn(standard_incidence, seed, above)
    rng = np.random.default_rng(seed)
    people = {name: free["S_h"] * spread(rng, 0.1, 2) for name in ("S_h", "I_h")}
    mosquitoes = {name: free["S_v"] * x for name, x in shares(rng, ("S_v", "I_v")).items()}
    solution = pm.simulate(model, 200, people | mosquitoes, dt=0.1)
    if above:
        assert_decreases(model.published_lyapunov_endemic(solution))
    else:
        assert_decreases(model.published_lyapunov_disease_free(solution))


@pytest.mark.parametrize("seed", range(8))
def test_temporary_immunity_function_decreases_without_disease_deaths(seed):
    (model, *_), _ = drawn(temporary_immunity, seed, above=False, delta=0.0)
    rng = np.random.default_rng(seed)
    s_h, i_h, _ = rng.dirichlet(np.ones(3))
    solution = pm.simulate(model, 300, {"s_h": s_h, "i_h": i_h, "i_v": rng.uniform()}, dt=0.25)
    assert_decreases(model.published_lyapunov_disease_free(solution))
