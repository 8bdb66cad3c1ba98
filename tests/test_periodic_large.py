"""Periodic R0 and Floquet exponents under long tables, and of models with many states."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support.analysis_models import model_of

import pymal as pm
from pymal import delayed, infection
from pymal.analysis.periodic import floquet
from pymal.forcing import Seasonal, Table

YEAR = 365.0
DAYS = np.arange(YEAR)
WARMTH = 22 + 5 * np.sin(2 * np.pi * DAYS / YEAR) + np.random.default_rng(1).normal(0, 1.5, 365)


@pytest.fixture
def without_lu(monkeypatch):
    monkeypatch.setattr(floquet, "dominant", lambda *_, **__: pytest.fail("It factorised."))


def exponent_of(flow):
    return np.log(np.abs(np.linalg.eigvals(flow)).max()) / YEAR


def biting(warmth):
    return 2e-4 * warmth * (warmth - 11.7)


def dying(warmth):
    return 0.08 + 0.001 * (warmth - 22) ** 2


class Weather(pm.Model):
    states = infected = ("x", "z")
    warmth: float = Table(DAYS, WARMTH, interpolation="step", period=YEAR)
    eip: pm.Delay = 10.0
    recovery: float = 0.01

    def equations(self, t, s):
        a, g = biting(self.warmth), dying(self.warmth)
        return {
            "x": infection(9 * a * s.z) - self.recovery * s.x,
            "z": delayed(infection(a * s.x), self.eip, g) - g * s.z,
        }


@pytest.mark.usefixtures("without_lu")
@pytest.mark.parametrize(("stages", "recovery"), [(1, 0.01), (4, 0.01), (4, 0.2)])
def test_a_daily_table_and_a_density_against_the_chain_of_stages(stages, recovery):
    model = Weather(eip=stats.gamma(stages, scale=10 / stages), recovery=recovery)

    def exponent(divisor):
        flow, pace = np.eye(stages + 2), stages / 10
        for a, g in zip(biting(WARMTH), dying(WARMTH), strict=True):
            matrix = np.diag([-recovery, *[-pace - g] * stages, -g])
            matrix += np.diag([a / divisor, *[pace] * stages], -1)
            matrix[0, -1] = 9 * a / divisor
            flow = expm(matrix) @ flow
        return exponent_of(flow)

    assert exponent(pm.r0(model)) == pytest.approx(0, abs=1e-10)
    assert pm.extinction_rate(model).value == pytest.approx(-exponent(1), rel=1e-8)


def test_a_square_root_of_a_table_that_barely_crosses_its_threshold():
    warmth = np.where(DAYS == 270, 18.02, np.where(abs(DAYS - 270) == 1, 15, WARMTH))

    def equations(self, t, s):
        return {"I": infection(0.02 * np.sqrt(np.maximum(self.T - 18, 0)) * s.I) - 0.02 * s.I}

    # For one infected state R0 is the ratio of the means.
    excess = np.r_[warmth, warmth[0]] - 18
    mean = np.mean(np.diff(np.maximum(excess, 0) ** 1.5) / 1.5 / np.diff(excess))
    model = model_of(equations, "I", "I", T=Table(DAYS, warmth, period=YEAR))
    assert pm.r0(model) == pytest.approx(mean, rel=1e-7)


def ring(n):
    return sparse.csr_array(np.roll(np.eye(n), 1, axis=0) + np.roll(np.eye(n), -1, axis=0))


class Villages(pm.Model):
    """Neighbours share bites, and infected people move between them."""

    states = infected = ("x", "z")
    m: pm.Vector
    a: float = Seasonal(0.1, 0.8)
    moving: float = 0.0

    def sizes(self):
        return dict.fromkeys(self.states, len(self.m))

    def equations(self, t, s):
        def around(values):
            return np.roll(values, 1) + np.roll(values, -1)

        bites = self.m * s.z
        moves = self.moving * (around(s.x) - 2 * s.x)
        return {
            "x": infection(self.a * (bites + 0.2 * around(bites))) - 0.02 * s.x + moves,
            "z": infection(0.05 * s.x) - 0.1 * s.z,
        }


@pytest.mark.usefixtures("without_lu")
@pytest.mark.parametrize("moving", [0, 0.01])
def test_a_ring_of_unequal_villages_against_its_monodromy_matrix(moving):
    n = 30
    m = np.random.default_rng(0).uniform(0.5, 1.5, n)
    model, around = Villages(m=m, moving=moving), ring(n)

    def exponent(divisor):
        def rates(t, flat):
            x, z = flat.reshape(2, n, -1)
            a, bites = 0.1 * (1 + 0.8 * np.cos(2 * np.pi * t / YEAR)), m[:, None] * z
            moves = moving * (around @ x - 2 * x)
            people = a * (bites + 0.2 * around @ bites) / divisor - 0.02 * x + moves
            return np.r_[people, 0.05 * x / divisor - 0.1 * z].ravel()

        start = np.eye(2 * n).ravel()
        run = solve_ivp(rates, (0, YEAR), start, "DOP853", [YEAR], rtol=1e-11, atol=1e-12)
        return exponent_of(run.y.reshape(2 * n, -1))

    assert exponent(pm.r0(model)) == pytest.approx(0, abs=1e-10)
    assert pm.extinction_rate(model).value == pytest.approx(-exponent(1), rel=1e-8)


class Hosts(pm.Model):
    """Many groups at rest, and one count of mosquitoes that follows the rain."""

    states = ("S", "I", "M")
    infected = ("I",)
    rain: float = Table([0, 100, 200], [30.0, 0.0, 10.0], period=YEAR)
    k: float = 2e-4

    def sizes(self):
        return {"S": 80, "I": 80}

    def equations(self, t, s):
        new = infection(self.k * s.M * s.S * s.I.mean())
        rates = {"S": 0.01 * (1 - s.S) - new, "I": new - 0.05 * s.I}
        return rates | {"M": self.rain - 0.1 * s.M}


def test_only_the_mosquitoes_follow_the_seasons():
    # The mean of I is one infected state, so R0 follows from the mean of M.
    rain = (1_500 + 500 + 165 * 20) / YEAR
    assert pm.r0(Hosts()) == pytest.approx(2e-4 * rain / 0.1 / 0.05, rel=1e-8)
    assert pm.extinction_rate(Hosts()).value == pytest.approx(0.05 - 2e-3 * rain, rel=1e-8)


def test_a_state_that_moves_only_while_mosquitoes_abound_is_not_missed():
    class Fleeing(Hosts):
        def equations(self, t, s):
            rates = super().equations(t, s)
            return rates | {"S": rates["S"] - 1e-5 * np.maximum(s.M - 300, 0) * s.S}

        def disease_free(self):
            return {"S": np.ones(80), "M": 10.0}

    model = Fleeing(rain=Seasonal(100.0, 0.5))

    def rates(t, state):
        M, S, _ = state
        rain = 100 + 50 * np.cos(2 * np.pi * t / YEAR)
        return [rain - 0.1 * M, 0.01 * (1 - S) - 1e-5 * (M - 300) * S, M * S / YEAR]

    run = solve_ivp(
        rates, (0, 5 * YEAR), [1e3, 0.6, 0], "DOP853", [4 * YEAR, 5 * YEAR], rtol=1e-11, atol=1e-11
    )
    assert pm.r0(model) == pytest.approx(2e-4 * np.diff(run.y[2])[0] / 0.05, rel=1e-8)


def fatick_mosquitoes(p, times):
    """The adults without infection at `times`, in the third year of a stiff integration."""
    cosines = np.array([-0.317593544, -0.001915169, 0.116623245]) / 0.284595259
    sines = np.array([-0.331394491, 0.293101909, -0.061672743]) / 0.284595259

    def rates(t, state):
        early, late, pupae, adults = state
        angles = 2 * np.pi * np.arange(1, 4) * t / YEAR
        season = max(0.001, 1 + cosines @ np.cos(angles) + sines @ np.sin(angles))
        k = (early + late) / (p.K_0 * season)
        return [
            p.beta * adults - (p.mu_1 * (1 + k) + 1 / p.d_1L) * early,
            early / p.d_1L - (p.mu_2 * (1 + p.gamma_L * k) + 1 / p.d_2L) * late,
            late / p.d_2L - (p.mu_3 + 1 / p.d_3) * pupae,
            pupae / (2 * p.d_3) - p.mu * adults,
        ]

    start, span = [200, 5, 1, 5], (-2 * YEAR, YEAR)
    return solve_ivp(rates, span, start, "LSODA", times, rtol=1e-11, atol=1e-14).y[3]


def imperial_growth(p, divisor, steps, years):
    """The growth rate of a small outbreak in its last year, by Heun's method with `steps` a day.

    Without immunity the biting classes differ only by a factor, so one stands for all.
    """
    ages = YEAR * np.r_[0:2:0.25, 2, 3.5, 5, 7.5, 10, 15, 20:81:10]
    ageing = np.r_[1 / np.diff(ages), 0]
    shares = np.cumprod(np.r_[p.eta, ageing[:-1]] / (ageing + p.eta))
    psi = 1 - p.rho * np.exp(-ages / p.a_0)
    z, w = np.polynomial.hermite_e.hermegauss(5)
    zeta = np.exp(np.sqrt(p.sigma2) * z)
    spread, bites = w.sum() * (w @ zeta**2) / (w @ zeta) ** 2, p.alpha * psi / (shares @ psi)
    moves = -np.diag([p.r_T, p.r_D, p.r_A, p.r_U]) + np.diag([0, p.r_D, p.r_A], -1)
    older = np.diag(ageing[:-1], -1) - np.diag(ageing + p.eta)
    matrix = np.kron(moves, np.eye(21)) + np.kron(np.eye(4), older)
    entering = np.array([p.phi_0 * p.f_T, p.phi_0 * (1 - p.f_T), 1 - p.phi_0, 0])
    infecting = np.kron(entering, p.b_0 * bites * shares) / divisor
    onto = spread * np.kron([p.c_T, p.c_D, p.c_D, p.c_U], bites) / divisor
    h, year = 1 / steps, 365 * steps
    surviving = np.exp(-p.mu * p.tau_V) * fatick_mosquitoes(p, h * np.arange(year))
    liver, blood, gut = (round(lag * steps) for lag in (p.tau_E, p.tau_G, p.tau_V))
    first = blood + gut
    people, (force, vectors) = np.zeros(84), np.ones((2, first + years * year + 1))

    def rates(k, people, infectious):
        ripened = surviving[(k - gut) % year] * force[k - first]
        return matrix @ people + infecting * vectors[k - liver], ripened - p.mu * infectious

    for k in range(first, len(force) - 1):
        a, b = rates(k, people, vectors[k])
        c, d = rates(k + 1, people + h * a, vectors[k] + h * b)
        people, vectors[k + 1] = people + h * (a + c) / 2, vectors[k] + h * (b + d) / 2
        force[k + 1] = onto @ people
    return np.log(vectors[-1] / vectors[-1 - year]) / YEAR


@pytest.mark.heavy
@pytest.mark.usefixtures("without_lu")
def test_the_imperial_model_in_fatick_against_the_growth_of_a_small_outbreak():
    model = pm.models.Imperial.preset("fatick")

    def growth(divisor, years):
        coarse, fine = (imperial_growth(model, divisor, steps, years) for steps in (4, 8))
        return fine + (fine - coarse) / 3

    # An error of 1e-7 in R0 would show as a rate of about 1e-9.
    assert growth(pm.r0(model), 8) == pytest.approx(0, abs=1e-9)
    assert pm.extinction_rate(model).value == pytest.approx(-growth(1, 3), rel=1e-5)


def test_sensitivity_on_meshes_that_were_halved_at_breaks_that_move():
    def equations(self, t, s):
        biting = np.sqrt(np.maximum(self.T - self.least, 0))
        return {"I": infection(0.02 * biting * s.I) - 0.02 * s.I}

    # R0 is the mean of the root over a ramp from 10 to 30 and back: (30 - least)^1.5 / 30.
    model = model_of(equations, "I", "I", T=Table([0, 150], [10, 30], period=YEAR), least=18.0)
    indices = pm.sensitivity(model)
    assert (indices.value, indices["least"]) == pytest.approx((12**1.5 / 30, -2.25), rel=1e-6)
