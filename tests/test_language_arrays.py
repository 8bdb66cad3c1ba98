"""Array models: the graph against NumPy, and everything on a run's path at a size not unrolled."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support.toys import model_of

import pymal as pm
from pymal.events import Move, Scale
from pymal.forcing import Seasonal
from pymal.language import system as systems
from pymal.language.noise import active_noises
from pymal.language.tracing import trace
from pymal.language.values import leaf_value, valuation
from pymal.simulation.plan import prepare
from pymal.simulation.request import as_request
from pymal.simulation.restart.identity import identity_of
from pymal.symbolic import graph
from pymal.symbolic.scalars import Unrolling

MANY = 3000


def random_expression(seed, x, m):
    """A chain of operations that `seed` picks, on arrays or on symbols."""
    random, pool = np.random.default_rng(seed), [x, m, 1.0 * x, m.T * 2]

    def fitting(a):
        other = np.ravel(pool[random.integers(len(pool))])
        return other[random.integers(other.size, size=a.shape[random.integers(a.ndim) :])]

    def assigned(a):
        out = a.copy() if random.random() < 0.5 else np.zeros_like(a)
        view = out.T[::-1]
        view[random.integers(len(view))] = x[0]
        out[random.random(a.shape) < 0.3] = 1
        out[::2] += a[::2]
        return out

    steps = [
        lambda a, i: a + fitting(a),
        lambda a, i: a * fitting(a),
        lambda a, i: a / (2 + fitting(a) ** 2),
        lambda a, i: a * random.integers(3, size=a.shape),
        lambda a, i: np.tanh(a) ** random.integers(4, size=a.shape[-1]),
        lambda a, i: np.where(random.random(a.shape) < 0.5, a, fitting(a)),
        lambda a, i: np.maximum(a, fitting(a)),
        lambda a, i: a.sum(i, keepdims=True),
        lambda a, i: a.max(i, keepdims=True) - a.mean(),
        lambda a, i: np.tanh(a).prod(i, keepdims=True),
        lambda a, i: np.cumsum(a, i),
        lambda a, i: np.roll(a, random.integers(5), i),
        lambda a, i: np.concatenate([a, np.zeros(a.shape), a[::-1]], i)[..., :9],
        lambda a, i: np.take(a, random.integers(a.shape[i], size=4), i),
        lambda a, i: np.stack([a[0], 2 * a[-1], a[0] * 0 + 1]),
        lambda a, i: a.T,
        lambda a, i: np.outer(a.ravel()[:4], x),
        lambda a, i: a @ np.take(m, random.integers(len(m), size=a.shape[-1]), 0),
        lambda a, i: np.tril(random.normal(size=(12, len(a))), -3) @ a,
        lambda a, i: m @ np.take(a, random.integers(len(a), size=m.shape[1]), 0),
        lambda a, i: np.stack([row * k for k, row in enumerate(a)]),
        lambda a, i: assigned(a),
    ]
    for _ in range(12):
        a = pool[-1 - random.integers(2)]
        pool.append(steps[random.integers(len(steps))](a, int(random.integers(a.ndim))))
    return np.concatenate([pool[-1].ravel(), pool[-2].ravel()])


@pytest.mark.parametrize("seed", range(60))
def test_random_expressions(seed):
    x, m = np.linspace(-1, 1.3, 7), np.random.default_rng(1).normal(size=(5, 6))
    expected = random_expression(seed, x, m)
    model = model_of(
        lambda p, t, s: {"x": 0},
        outputs=lambda p, t, s: {"y": random_expression(seed, s.x, p.m)},
        m=m,
    )
    system = trace(model, {"x": x.shape})
    lazily = Unrolling(system.output_values)
    singly = [lazily[i] for i in range(len(expected))]
    assert tuple(singly) == system.scalar.output_values
    assert not system.scalar.shaped
    run = pm.simulate(model, 1, {"x": x}, dt=1, t_eval=0)["y"][:, 0]
    values = valuation(model, states=x)
    for found in (values.rows(system.output_values, ()), values.rows(singly, ()), run):
        assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


@pytest.fixture
def never_unrolled(monkeypatch):
    def refuse(system):
        assert system.size < MANY
        return unrolled(system)

    unrolled = systems.System._unrolled.func
    monkeypatch.setattr(systems.System, "_unrolled", property(refuse))


class Ring(pm.Model):
    """Patches on a ring, each with a timed stage."""

    states, infected = ("E", "I"), ("E", "I")

    beta: pm.Vector = np.full(MANY, 0.2)
    sigma: pm.Vector = np.zeros(MANY)
    mu: pm.Rate = 0.05
    lag: pm.Delay = 2.0
    roads: pm.Vector = sparse.eye(MANY, k=1) + sparse.eye(MANY, k=1 - MANY)

    def sizes(self):
        return {"E": MANY, "I": MANY}

    def equations(self, t, state):
        new = pm.flow("cases", pm.infection(self.beta * (self.roads @ state.I)))
        ripe = pm.delayed(new, self.lag, mortality=self.mu)
        shocks = self.sigma * state.I * pm.noise("w", MANY)
        return {"E": new - ripe - self.mu * state.E, "I": ripe - 0.5 * state.I + shocks}


INSIDE = 0.2 * -math.expm1(-0.1) / 0.05
STEADY = {"E": INSIDE, "I": 1.0}


def test_tracing_costs_what_the_text_does():
    assert len(trace(Ring()).nodes) < 30


def test_a_loop_over_groups_costs_what_its_unrolled_text_does():
    def equations(p, t, s):
        rates, total = np.zeros_like(s.x), s.x.sum()
        for i in range(len(s.x)):
            rates[i] = (rates[i - 1] + total - s.x[i]) / 2
        return {"x": rates}

    assert trace(model_of(equations), {"x": (MANY,)}).operations < 8 * MANY


def test_counts_and_events(never_unrolled):
    events = [Scale(time=1, parameter="beta[7]", factor=3), Scale(time=1, parameter="mu", factor=1)]
    counts = pm.count_flow(Ring(), "cases", [1, 2], STEADY, dt=0.05, t0=0, events=events)
    level = 0.4 * math.exp(-0.1)
    infectious = level + 2 * (1 - level) * (math.exp(-0.5) - math.exp(-1))
    assert_allclose(counts.values[[6, 7, 8], 0], infectious * np.array([0.2, 0.6, 0.2]), rtol=1e-7)


def test_moves_know_what_a_delay_drains(never_unrolled):
    def run(source):
        move = Move(time=0, source=source, target=None, fraction=np.linspace(0, 1, MANY))
        return pm.simulate(Ring(), 1, STEADY, dt=0.5, events=move)

    assert_allclose(run("I")["I"][:, 0], np.linspace(1, 0, MANY), atol=1e-15)
    with pytest.raises(pm.InputError, match="a delay drains"):
        run("E")


@pytest.mark.parametrize("lag", [2.0, np.full(MANY, 2.0), pm.delays.Gamma(mean=2, sd=0.001)])
def test_a_surplus_in_one_group_is_noticed(never_unrolled, lag):
    pm.simulate(Ring(lag=lag), 1, STEADY, dt=0.5)
    seeded = INSIDE + (np.arange(MANY) == 1501)
    with pytest.warns(pm.ModelWarning, match=r"E\[1501\] counts those inside.*other 1 came"):
        pm.simulate(Ring(lag=lag), 1, STEADY, dt=0.5, initial={"E": seeded})


def test_only_noises_with_an_intensity_are_drawn(never_unrolled):
    quiet = pm.simulate(Ring(), 1, STEADY, dt=0.5)
    assert quiet.provenance.method == "rk4"
    noisy = pm.simulate(Ring().replace(**{"sigma[5]": 0.1}), 1, STEADY, dt=0.5, seed=1, paths=2)
    assert np.flatnonzero(noisy["I"][0, :, -1] != noisy["I"][1, :, -1]).tolist() == [5]


@pytest.mark.parametrize(
    ("rate", "active"),
    [
        (lambda w, c: c @ w, [0, 2]),
        (lambda w, c: w @ np.outer(c, c), [0, 2]),
        (lambda w, c: (w * c).sum(), [0, 2]),
        (lambda w, c: sparse.csr_array(np.eye(3, k=1)) @ w * c, [1]),
        (lambda w, c: np.concatenate([[0], w[:2]]) * c, [1]),
        (lambda w, c: np.where([True, True, False], w, 0), [0, 1]),
        (lambda w, c: np.exp(np.stack([w[0], c[0]]) * 2)[1:].sum() * w[1], [1]),
        (lambda w, c: w * pm.noise("w", 2)[:0].sum() + pm.noise("w", 2)[1] + w[2], [1, 2]),
    ],
)
def test_which_noises_reach_a_rate(rate, active):
    model = model_of(lambda p, t, s: {"x": rate(pm.noise("w", 3), p.c)}, c=[1.0, 0.0, 2.0])
    found = active_noises(trace(model), lambda node: leaf_value(model, node))
    assert sorted(found) == [f"w[{i}]" for i in active]


def test_the_extinction_watch(never_unrolled):
    model, start = Ring(beta=np.zeros(MANY)), {"E": 0.0, "I": np.linspace(0, 1, MANY)}
    ended = pm.extinction_times(model, 20, start, below=0.1, dt=0.25)
    assert (ended.times, ended.lag) == (math.ceil(math.log(10) / 0.5 / 0.25) * 0.25, 2)


def test_messages_name_the_group(never_unrolled):
    model = model_of(lambda p, t, s: {"x": -p.c}, nonnegative=True, c=np.eye(1, MANY, 77)[0])
    with pytest.warns(pm.NegativeStateWarning, match=r"x\[77\].*even when it is empty"):
        pm.simulate(model, 1, {"x": 0.5}, dt=0.25)


def test_a_pulse_in_one_group_is_seen_between_steps(never_unrolled):
    widths = np.where(np.arange(MANY) == 1234, 0.1, 0.7)

    def equations(p, t, s):
        return {"x": np.where((t > 3.3) & (t < 3.3 + p.widths), 1.0, 0.0) * (p.widths < 0.5)}

    with pytest.warns(pm.StepSizeWarning, match=r"changes within a step.*x\[1234\]"):
        pm.simulate(model_of(equations, widths=widths), 10, {"x": 0.0}, dt=1)


def test_a_long_series_given_as_groups_is_noticed(never_unrolled):
    class Decay(pm.Model):
        states = ("x",)
        k: pm.Rate = 0.1

        def equations(self, t, state):
            return {"x": -self.k * state.x}

    with pytest.warns(pm.ModelWarning, match="3000 independent groups"):
        pm.simulate(Decay(k=Seasonal(1, 0.5)(np.arange(MANY))), 1, {"x": 1.0}, dt=0.1)


def test_a_written_zero_hides_a_group_that_is_not_a_number():
    present = np.arange(MANY) % 2

    def equations(p, t, s):
        shares = s.x / s.x
        return {"x": present * shares + present @ shares / MANY * present}

    run = pm.simulate(model_of(equations), 1, {"x": present}, dt=0.5)
    assert_allclose(run["x"][:, -1], 2.5 * present)


def test_an_unread_entry_does_not_make_a_delay_vary():
    def equations(p, t, s):
        both = 2 * np.stack([p.k, s.x])
        return {"x": pm.delayed(t, both[0]) + 0 * both[1]}

    assert_allclose(
        pm.simulate(model_of(equations, k=0.5), 2, {"x": 0}, dt=0.5)["x"][-1], 0, atol=1e-14
    )


def test_each_distribution_of_a_vector_has_one_term():
    laws = [pm.delays.Gamma(mean=2, sd=1), 3.0]
    model = model_of(
        lambda p, t, s: {"x": pm.delayed(t + 0 * s.x, p.T) * p.c}, T=laws, c=np.ones((50, 2))
    )
    assert len(trace(model).delayed_terms) == 2
    run = pm.simulate(model, 2, {"x": 0.0}, dt=0.25)
    assert_allclose(run["x"][..., -1], np.tile([-2, -4], (50, 1)), rtol=1e-6)


def test_too_large_a_system_is_not_unrolled():
    model = model_of(lambda p, t, s: {"x": p.M @ s.x - s.x}, M=np.full((1500, 1500), 1 / 1500))
    before = graph.live_nodes()
    with pytest.raises(pm.LimitError, match=r"one group at a time.*scipy\.sparse"):
        _ = trace(model, {"x": (1500,)}).scalar
    assert graph.live_nodes() < before + 50
    with pytest.raises(pm.LimitError, match="one group at a time"):
        pm.simulate(model, 1e7, {"x": np.ones(1500)}, dt=0.5, t_eval=1e7, resumable=True)
    summary = pm.summarize(model, 1, {"x": np.ones(1500)}, dt=0.5, paths=2)
    assert_allclose(summary.mean["x"], 1)


def test_a_matrix_product_has_the_identity_of_its_sums():
    def identity(product):
        model = model_of(
            lambda p, t, s: {"x": -np.tanh(product(p.M, s.x * product(p.M, s.x)))}, M=np.eye(40)
        )
        request = as_request(model, 1, {"x": np.ones(40)}, {"dt": 0.5})
        return identity_of(prepare(request))["the equations"]

    assert identity(np.matmul) == identity(lambda m, x: sum(m[:, j] * x[j] for j in range(40)))
    assert identity(np.matmul) != identity(lambda m, x: x @ m)


def test_an_assignment_reaches_an_array_through_ravel_but_not_flatten():
    def outputs(p, t, s):
        table = np.outer(s.x, s.x)
        table.ravel()[::3] = 0
        table.flatten()[1] = 100
        return {"table": table, "spread": table.var(axis=0, ddof=1)}

    run = pm.simulate(model_of(lambda p, t, s: {"x": 0}, outputs=outputs), 1, {"x": [2, 3]}, dt=1)
    assert_allclose(run["table"][..., 0], [[0, 6], [6, 0]])
    assert_allclose(run["spread"][..., 0], [18, 18])


@pytest.mark.parametrize(
    "derived", [lambda x: np.diag(np.outer(x, [1, 1])), lambda x: np.broadcast_to(x, 2)]
)
def test_what_numpy_makes_read_only_is_a_copy(derived):
    def outputs(p, t, s):
        copy = derived(s.x)
        copy[:1][0] = 10
        return {"both": copy + s.x}

    run = pm.simulate(model_of(lambda p, t, s: {"x": 0}, outputs=outputs), 1, {"x": [2, 3]}, dt=1)
    assert_allclose(run["both"][:, 0], [12, 6])
