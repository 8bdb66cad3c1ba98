"""Random models against the oracle, and laws that hold whatever the parameters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import oracle
from support.cases import ENDEMIC, HISTORY
from support.expressions import random_expression
from support.toys import Linear, model_of, normals, slope

import pymal as pm
from pymal.delays import Exponential, Gamma, LogNormal, Uniform
from pymal.models import DelayedSEIRS


def examples(count):
    return settings(max_examples=count, derandomize=True, database=None, deadline=None)


def random_law(rng, dt):
    """A delay, as the oracle and as pymal take it."""
    match rng.integers(8):
        case 0:
            lag = dt * rng.choice([0.0, 0.5, 1.0, 1.5, rng.random()])
        case 1 | 2:
            lag = dt * rng.integers(1, 40)
        case 3 | 4:
            lag = dt * rng.uniform(1, 40)
        case 5 | 6:
            low, width = dt * rng.choice([0, rng.uniform(0, 20)]), dt * 10 ** rng.uniform(-1, 2.2)
            return stats.uniform(low, width), Uniform(low, low + width)
        case 7:
            law = stats.gamma(rng.integers(1, 5), scale=dt * rng.uniform(0.5, 3))
            return law, Gamma(mean=law.mean(), sd=law.std())
    return float(lag), float(lag)


@pytest.mark.filterwarnings("ignore::pymal.StepSizeWarning")
@examples(100)
@given(st.integers(0, 2**32))
def test_random_models_match_the_oracle(seed):
    rng = np.random.default_rng(seed)
    method = str(rng.choice(["rk4", "rk4", "euler", "euler-maruyama"]))
    size, count, steps = rng.integers(1, 4), rng.integers(0, 4), int(rng.integers(1, 70))
    dt, t0 = rng.choice([0.1, 0.25, 1 / 7]), rng.choice([0.0, -3.3, 100.0])
    rows, paths = rng.choice([1, 1, 3, 5, 37]), int(rng.choice([1, 2, 7]))
    noisy, seasonal = method == "euler-maruyama", rng.random() < 0.4
    inner = [random_expression(rng, 2 + size + c, 2) for c in range(count)]
    drifts, spreads = (
        [random_expression(rng, 2 + size + count, 3) for _ in range(size)] for _ in range(2)
    )
    laws = [[random_law(rng, dt)] * rows for _ in range(count)]
    if count and rng.random() < 0.5:
        laws[-1] = [random_law(rng, dt) for _ in range(rows)]
    k, mortality = rng.normal(size=rows), rng.choice([0.0, 0.2, 0.5], rows)
    level, wave = rng.normal(size=size), rng.choice([0.0, 0.0, 1.0], size)
    initial = level + wave * np.sin(t0) + rng.choice([0.0, 0.5], size)

    # Strong noise makes some of these models chaotic, and rounding errors then grow.
    gentle = 0.2 * noisy

    def leaves(k, t, x, terms):
        return [k, np.cos(t) if seasonal else 0.4, *x, *terms]

    def rates(values, noise):
        return [
            np.tanh(drift(values)) - 0.3 * values[2 + i] + gentle * np.tanh(spread(values)) * noise
            for i, (drift, spread) in enumerate(zip(drifts, spreads, strict=True))
        ]

    def equations(p, t, state):
        x, terms = [state[name] for name in p.states], []
        for c, expression in enumerate(inner):
            now = np.tanh(expression(leaves(p.k, t, x, terms)))
            terms.append(pm.delayed(now, getattr(p, f"T{c}"), p.mortality))
        return dict(zip(p.states, rates(leaves(p.k, t, x, terms), pm.noise("w")), strict=True))

    names = [f"x{i}" for i in range(size)]
    delays = {f"T{c}": [ours for _, ours in laws[c]] for c in range(count)}
    run = pm.simulate(
        model_of(equations, " ".join(names), k=0.0, mortality=0.0, **dict.fromkeys(delays, 1.0)),
        (t0, t0 + steps * dt),
        {
            name: (lambda t, a=a: a + np.sin(t)) if moves else a
            for name, a, moves in zip(names, level, wave, strict=True)
        },
        dt=dt,
        method=method,
        initial=dict(zip(names, initial, strict=True)),
        vary={"k": k, "mortality": mortality} | delays,
        paths=paths,
        seed=seed,
        backend="tape",
    )

    row, path = rng.choice([0, rows - 1]), rng.integers(paths)
    white = normals(steps, paths, seed)[0, path] / np.sqrt(dt) if noisy else np.zeros(steps)
    terms = []
    for expression, law in zip(inner, laws, strict=True):
        lags, masses = oracle.quadrature(law[row][0], dt)
        terms.append(
            oracle.Term(
                lambda t, x, earlier, f=expression: np.tanh(f(leaves(k[row], t, x, earlier))),
                lags,
                masses * np.exp(-mortality[row] * lags),
            )
        )
    expected = oracle.integrate(
        lambda step, t, x, values: rates(leaves(k[row], t, x, values), white[step]),
        terms,
        lambda t: level + wave * np.sin(t),
        initial,
        t0,
        dt,
        steps,
        method,
    )
    np.testing.assert_allclose(
        [run[name][row, path] for name in names], expected, atol=1e-8, rtol=0
    )


def delays(scale=1.0):
    """Functions of the time unit that give a delay."""
    shapes = [
        lambda mean: mean,
        lambda mean: Exponential(mean=mean),
        lambda mean: Gamma(mean=mean, sd=1.3 * mean),
        lambda mean: LogNormal(mean=mean, sd=0.2 * mean),
        lambda mean: Uniform(0.6 * mean, 1.4 * mean),
    ]
    return st.builds(
        lambda shape, mean: lambda unit=1.0: shape(scale * mean * unit),
        st.sampled_from(shapes),
        st.floats(0.1, 20),
    )


@examples(15)
@given(delays(), delays(), delays(3), st.floats(0.05, 1), st.sampled_from([0.0, 0.1]))
def test_people_are_neither_made_nor_lost(T1, T2, T3, beta, sigma):
    model = DelayedSEIRS(B=0.01, mu=0.01, d=0, beta=beta, T1=T1(), T2=T2(), T3=T3())
    noisy = model.replace(sigma_beta=sigma)
    run = pm.simulate(noisy, 200, HISTORY, dt=0.25, paths=5, seed=1, on_negative="ignore")
    assert np.ptp(run["I"]) > 1e-3
    np.testing.assert_allclose(sum(run[name] for name in "SEIR"), 1.0, atol=1e-13, rtol=0)


@examples(15)
@given(delays(), st.floats(0, 0.3), st.sampled_from(["rk4", "euler"]), st.floats(0.05, 0.6))
def test_an_equilibrium_stays_flat(T, mortality, method, dt):
    def equations(p, t, s):
        return {"x": 1 + 0.5 * pm.delayed(s.x, p.T, mortality) - s.x}

    match law := T():
        case Exponential():
            survival = 1 / (1 + mortality * law.mean)
        case Gamma():
            survival = (1 + mortality * law.sd**2 / law.mean) ** -((law.mean / law.sd) ** 2)
        case Uniform():
            survival = stats.uniform(law.low, law.high - law.low).expect(
                lambda s: np.exp(-mortality * s)
            )
        case LogNormal():
            z, weights = np.polynomial.hermite_e.hermegauss(40)
            lags = law.mean / np.sqrt(1.04) * np.exp(np.sqrt(np.log(1.04)) * z)
            survival = np.average(np.exp(-mortality * lags), weights=weights)
        case _:
            survival = np.exp(-mortality * T())
    level = 1 / (1 - 0.5 * survival)
    run = pm.simulate(model_of(equations, T=T()), 100, {"x": level}, dt=dt, method=method)
    np.testing.assert_allclose(run["x"], level, rtol=1e-10)


@pytest.mark.parametrize("case", ENDEMIC)
def test_the_reference_endemic_states_stay_flat(case):
    run = pm.simulate(DelayedSEIRS.preset(case), 500, ENDEMIC[case], dt=0.7)
    for name, value in ENDEMIC[case].items():
        np.testing.assert_allclose(run[name], value, atol=2e-9, rtol=0)


@examples(15)
@given(delays(), delays(), st.floats(-6, 6), st.floats(-100, 100), st.sampled_from([0.0, 0.05]))
def test_the_units_of_time_and_population_change_nothing(T1, T2, time, people, sigma):
    def run(unit, N):
        def equations(p, t, s):
            force = pm.delayed(s.I / N, p.T1, 0.1 / unit)
            cases = pm.delayed(0.6 / unit * s.S * force, p.T2, 0.01 / unit)
            noise = sigma / np.sqrt(unit) * s.I * pm.noise("w")
            return {"S": (0.02 * (N - s.S) - 0.6 * s.S * force) / unit,
                    "I": cases - 0.1 / unit * s.I + noise}  # fmt: skip

        model = model_of(equations, "S I", T1=T1(unit), T2=T2(unit))
        history = {"S": 0.9 * N, "I": lambda t: 0.01 * N * (1.5 + np.sin(t / unit))}
        return pm.simulate(model, 100 * unit, history, dt=0.25 * unit, seed=1)["I"] / N

    np.testing.assert_allclose(run(10**time, 10**people), run(1.0, 1.0), rtol=1e-8)


@examples(10)
@given(st.sampled_from([Gamma, LogNormal, pm.delays.Weibull]), st.floats(0.7, 3))
def test_a_narrowing_density_tends_to_the_constant_delay(family, lag):
    def run(T):
        return pm.simulate(Linear(b=-0.4, T=T, mortality=0.1), 12, {"x": np.cos}, dt=0.01)["x"]

    widths = [0.1, 0.05, 0.025]
    errors = [abs(run(family(mean=lag, sd=sd)) - run(lag)).max() for sd in widths]
    assert slope(widths, errors) == pytest.approx(2, abs=0.2)
    np.testing.assert_allclose(run(family(mean=lag, sd=1e-7)), run(lag), atol=1e-6)
