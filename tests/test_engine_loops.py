"""Looped code gives what unrolled code gives, and the same bits however it is run."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import linalg, sparse, special
from support import oracle, towns
from support.toys import model_of, run_python, same_bits

import malcore
import pymal as pm
from malcore.instructions import decode
from malcore.native.pieces import pieces
from malcore.program import Section
from pymal.delays import Gamma
from pymal.language.system import Rescaling
from pymal.language.tracing import trace
from pymal.lowering import program
from pymal.simulation import plan
from pymal.simulation.request import as_request
from pymal.simulation.scheduler import execute

pytestmark = pytest.mark.filterwarnings("ignore::pymal.errors.ReproducibilityWarning")


@contextmanager
def lowered(*, looped=True, block=False):
    """A system keeps its program, so each model that is lowered under this needs a new class."""
    with (
        mock.patch.object(program, "is_small", lambda system: not looped),
        mock.patch.object(plan, "prefers_blocks", lambda *_: block),
    ):
        yield


def new_towns(**changes):
    return type("Towns", (towns.Towns,), {})(**towns.PARAMETERS | changes)


def assert_close(got, expected, tolerance=1e-12):
    assert list(got) == list(expected)
    for name in got:
        np.testing.assert_allclose(got[name], expected[name], rtol=tolerance, atol=tolerance)


def every_way(build, history, t_end, backends=("tape",), **options):
    """Check looped runs against each other and against unrolled ones, and return one."""
    options = {"dt": 0.1, "seed": 1, "paths": 4} | options
    with lowered(looped=False):
        unrolled = pm.simulate(build(), t_end, history, backend="tape", **options)
    model, runs = build(), []
    for block in (False, True):
        with lowered(block=block):
            runs += [pm.simulate(model, t_end, history, backend=b, **options) for b in backends]
    assert all(same_bits(runs[0], other) for other in runs[1:])
    assert_close(runs[0], unrolled)
    return runs[0]


def random_arrays(seed, n):
    """Equations for x and y, of n entries each, built by a random sequence of array operations."""

    def equations(self, t, state):
        rng = np.random.default_rng(seed)
        pool = [state.x, state.y, self.v * state.x, np.cos(t * self.v)]

        def pick():
            return pool[rng.integers(max(len(pool) - 6, 0), len(pool))]

        def any_of():
            return pool[rng.integers(len(pool))]

        def cut():
            return int(rng.integers(1, n))

        makers = [
            lambda: pick() * any_of() + any_of(),
            lambda: pick() - self.k * any_of(),
            lambda: pick() / (2 + np.abs(any_of())),
            lambda: np.sqrt(1 + pick() ** 2),
            lambda: (1.5 + np.sin(pick())) ** self.k,
            lambda: special.erf(pick()),
            lambda: np.maximum(pick(), any_of()[cut()]),
            lambda: np.where(self.v > 0.5, pick(), np.minimum(any_of(), 0.3)),
            lambda: np.roll(pick(), cut()),
            lambda: pick()[rng.integers(n, size=n)],
            lambda: np.concatenate([2 * pick()[(c := cut()) :], any_of()[:c] - t]),
            lambda: np.concatenate([[pick()[cut()] * self.k], np.diff(any_of())]),
            lambda: pick().sum() / n * any_of(),
            lambda: pick().mean() + np.zeros(n),
            lambda: self.M @ pick(),
            lambda: pick() @ self.M,
            lambda: self.M.T @ pick(),
            lambda: self.P @ pick(),
            lambda: (self.M @ np.stack([pick(), any_of(), any_of()], axis=1)).sum(axis=1) / 3,
            lambda: np.tanh(np.outer(pick(), any_of())).sum(axis=int(rng.integers(2))) / n,
            lambda: pm.delayed(pick(), float(rng.choice([0.04, 0.3, 0.47]))),
            lambda: pm.delayed(pick(), self.v, mortality=self.k),
            lambda: pm.delayed(pick(), self.T, mortality=self.v * (1 + np.sin(t) ** 2)),
        ]
        for _ in range(14):
            pool.append(makers[rng.integers(len(makers))]())
        return {"x": np.tanh(pool[-1] + pool[-3]) - state.x, "y": np.tanh(sum(pool[4::2]))}

    rng = np.random.default_rng(seed)
    return model_of(
        equations,
        "x y",
        outputs=lambda self, t, s: {"z": pm.delayed(s.x, 0.25) * s.y, "all": s.x.sum()},
        v=rng.random(n),
        M=rng.normal(size=(n, n)) / n,
        P=sparse.csr_array(rng.random((n, n)) * (rng.random((n, n)) < 0.3) + np.eye(n)),
        k=0.7,
        T=0.22,
    )


def check_random(seed, backends):
    n = (2, 3, 7, 8, 13, 19)[seed % 6]
    history = {"x": np.linspace(-1, 1, n), "y": lambda t: np.cos(t + np.arange(n))}
    every_way(
        lambda: random_arrays(seed, n),
        history,
        1.0,
        backends,
        method=("rk4", "rk4", "euler")[seed // 6 % 3],
        t_eval=[0.33, 1.0],
        vary={"k": [0.7, 0.4]},
    )


@pytest.mark.parametrize("seed", range(24))
def test_random_array_models(seed):
    check_random(seed, ("tape",))


@pytest.mark.parametrize(
    "seed", [4, *(pytest.param(seed, marks=pytest.mark.heavy) for seed in range(30, 42))]
)
def test_random_array_models_compiled(seed):
    check_random(seed, ("tape", "native"))


def check_products(m, k, n):
    rng = np.random.default_rng(m + k + n)
    a, b = rng.normal(size=(m, k)), rng.normal(size=(k, n))
    model = model_of(
        lambda self, t, s: {"x": 0.0},
        outputs=lambda self, t, s: {"ab": (s.x * self.a) @ self.b, "sums": (s.x * self.a).sum(1)},
        a=a,
        b=b,
    )
    runs = []
    for block in (False, True):
        with lowered(block=block):
            runs.append(pm.simulate(model, 1, {"x": 2.0}, dt=1, t_eval=[1], paths=4))
    assert same_bits(*runs)
    np.testing.assert_allclose(runs[0]["ab"][0, ..., 0], 2 * a @ b, atol=1e-12)
    np.testing.assert_allclose(runs[0]["sums"][0, ..., 0], 2 * a.sum(1), atol=1e-12)


SHAPES = [(1, 70, 1), (9, 15, 1), (6, 16, 1), (5, 43, 1), (1, 35, 77), (3, 2, 5), (9, 67, 43)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_products_and_sums_of_every_shape(shape):
    check_products(*shape)


@pytest.mark.heavy
@pytest.mark.parametrize("level", [x for x in malcore.simd_levels() if x != malcore.simd_level()])
def test_every_simd_level(level):
    script = """
        import malcore, test_engine_loops as loops
        for shape in loops.SHAPES:
            loops.check_products(*shape)
        loops.check_random(10, ("tape", "native"))
        loops.test_a_long_density_has_one_tree("rk4")
        loops.test_noise_and_every_kind_of_term({})
        print(malcore.simd_level())
    """
    assert run_python(script, MALCORE_SIMD=level).strip() == level


@pytest.mark.parametrize("method", ["rk4", "euler"])
def test_a_matrix_of_lags_follows_the_documented_scheme(method):
    lags = np.array([[0.0, 0.03, 0.5], [0.25, 0.1, 1.37], [0.05, 0.5, 0.81]])
    weights = np.arange(-4, 5).reshape(3, 3) / 5
    model = model_of(
        lambda self, t, s: {"x": (self.w * pm.delayed(s.x[None, :], self.lags)).sum(axis=1)},
        w=weights,
        lags=lags,
    )

    def history(t):
        return np.cos(t + np.arange(3))

    with lowered():
        got = pm.simulate(model, 3, {"x": history}, dt=0.1, method=method)
    terms = [
        oracle.Term(lambda t, x, _, j=j: x[j], *oracle.quadrature(float(lags[i, j]), 0.1))
        for i, j in np.ndindex(3, 3)
    ]

    def rate(step, t, x, values):
        return (weights * np.reshape(values, (3, 3))).sum(axis=1)

    expected = oracle.integrate(rate, terms, history, history(0), 0.0, 0.1, 30, method)
    np.testing.assert_allclose(got["x"], expected, atol=1e-12)


@pytest.mark.parametrize("method", ["rk4", "euler"])
def test_a_long_density_has_one_tree(method):
    def build():
        return model_of(
            lambda self, t, s: {"x": -self.v * pm.delayed(np.sin(s.x), self.T, 0.01)},
            v=np.linspace(0.01, 0.1, 11),
            T=Gamma(mean=10, sd=5),
        )

    every_way(build, {"x": np.linspace(1, 2, 11)}, 20, method=method, t_eval=[20])


def test_hazards_that_differ_between_entries_are_reset_apart():
    rates = np.linspace(0, 2, 9) * 5

    def build():
        return model_of(
            lambda self, t, s: {"x": pm.delayed(1 + 0 * s.x, 0.5, self.v * (1 + t / 10)) - s.x},
            outputs=lambda self, t, s: {"left": pm.delayed(np.ones(9), 0.5, self.v * (1 + t / 10))},
            v=rates,
        )

    got = every_way(build, {"x": np.ones(9)}, 20, t_eval=[20])
    np.testing.assert_allclose(got["left"][0, :, 0], np.exp(-rates * 0.5 * 2.975), rtol=1e-8)


@pytest.mark.parametrize(
    "vary",
    [
        {},
        {"lags": [towns.PARAMETERS["lags"], np.full(11, 0.4), towns.PARAMETERS["lags"][::-1]]},
        {"lags[2]": [0.0, 4.0], "mixing[0, 1]": [1.0, -1.0], "deaths": [0.1, 0.3]},
        {"lag": [0.6, 0.0, 0.33], "spread": [0.5, 1.0, 2.0]},
    ],
    ids=list,
)
def test_noise_and_every_kind_of_term(vary):
    options = towns.RUN | {"paths": 4, "vary": vary or None}
    every_way(new_towns, towns.HISTORY, 3, **options)


@pytest.mark.parametrize("sigma", [0.0, 0.05])
@pytest.mark.parametrize("block", [False, True])
def test_a_restart_changes_no_bit(sigma, block):
    event = pm.events.Scale(time=1, parameter="deaths[3]", factor=2)
    model, options = new_towns(sigma=sigma), towns.RUN | {"paths": 4, "events": [event]}
    with lowered(block=block):
        first = pm.simulate(model, 2.1, towns.HISTORY, **options, resumable=True)
        whole = pm.simulate(model, 5, towns.HISTORY, **options, t_eval=[2.5, 5])
    with lowered(block=not block):
        assert same_bits(pm.resume(model, first, 5, t_eval=[2.5, 5]), whole)
    with lowered(looped=False):
        assert_close(pm.resume(new_towns(sigma=sigma), first, 5, t_eval=[2.5, 5]), whole)


@pytest.mark.parametrize("looped", [False, True])
def test_an_array_model_that_the_first_release_saved_resumes(looped):
    saved = pm.load(Path(__file__).with_name("data") / "arrays-1.npz")
    with lowered(looped=looped):
        rest = pm.resume(model := new_towns(), saved, 5, t_eval=[5])
        assert_close(rest, pm.simulate(model, 5, towns.HISTORY, **towns.RUN, t_eval=[5]))


@pytest.mark.parametrize("method", ["rk4", "euler"])
def test_the_guards_watch_the_last_of_many_states(method):
    slopes = np.append(np.zeros(42), -1.0)
    model = model_of(lambda self, t, s: {"x": self.v + 0 * s.x}, nonnegative=True, v=slopes)
    options = {"dt": 0.3, "method": method, "t_eval": [3]}
    with lowered():
        with pytest.raises(pm.SimulationError, match=r"x\[42\]"):
            pm.simulate(model, 3, {"x": np.ones(43)}, on_negative="raise", **options)
        clipped = pm.simulate(model, 3, {"x": np.ones(43)}, on_negative="clip", **options)
    assert clipped["x"][:, 0].tolist() == [1.0] * 42 + [0.0]


def test_rescaling_covers_every_entry_of_a_delayed_array():
    rates, history = np.linspace(0.5, 1.5, 9), {"x": np.ones(9), "log_norm": 0.0}
    model = model_of(
        lambda self, t, s: {"x": self.v * pm.delayed(s.x, self.T), "log_norm": 0.0},
        "x log_norm",
        v=rates,
        T=Gamma(mean=2, sd=1),
    )
    options = {"dt": 0.05, "t_eval": [10]}
    request = as_request(model, 10, history, options)._replace(
        transform=lambda system: replace(system, rescaling=Rescaling(tuple(range(9)), 9, 7))
    )
    with lowered():
        *scaled, log_norm = execute(plan.prepare(request)).values[:, 0, 0]
        plain = pm.simulate(model, 10, history, **options)
    assert log_norm > 1
    np.testing.assert_allclose(np.exp(log_norm) * np.array(scaled), plain["x"][:, 0], rtol=1e-11)


def test_a_large_linear_system_follows_its_exponential():
    rng = np.random.default_rng(0)
    matrix, start = rng.normal(size=(150, 150)) / 15, rng.random(150)
    model = model_of(lambda self, t, s: {"x": self.A @ s.x}, A=matrix)
    got = pm.simulate(model, 1, {"x": start}, dt=0.01, t_eval=[0.505, 1])
    expected = np.transpose([linalg.expm(t * matrix) @ start for t in got.t])
    np.testing.assert_allclose(got["x"], expected, atol=1e-9)


def test_the_code_does_not_grow_with_the_groups():
    def sections(ages):
        model = pm.models.Imperial(ages=tuple(np.linspace(0, 80, ages)))
        return program.lower(trace(model)).program

    few, many = sections(21), sections(201)
    stage = decode(many.sections[Section.STAGE])
    assert len(stage) <= len(few.sections[Section.STAGE]) + 5 < 200
    assert max(len(piece.code) for piece in pieces(stage, many, 1)) > len(stage) / 3
