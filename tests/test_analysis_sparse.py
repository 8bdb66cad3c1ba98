"""The analysis of large models, against closed forms and dense linear algebra."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq

import pymal as pm
from pymal.analysis import adjoint, factors, matrices
from pymal.analysis.steady import neighbours
from pymal.analysis.steady.invasion import balance_near, lasts
from pymal.analysis.steady.uninfected import uninfected_at_rest

RANDOM = np.random.default_rng(5)
_SEEDED = RANDOM.bit_generator.state


@pytest.fixture(autouse=True)
def same_draws_in_any_order():
    RANDOM.bit_generator.state = _SEEDED


class Mixing(pm.Model):
    """Infection that is passed on after a lag T, in patches."""

    states = infected = ("x",)
    mixing: pm.Vector
    b: pm.Vector
    T: pm.Vector
    boost: float = 0.0

    def sizes(self):
        return {"x": len(self.b)}

    def equations(self, t, s):
        force = self.b * (self.mixing @ pm.delayed(s.x, self.T))
        return {"x": pm.infection(force * (1 + self.boost * s.x) * (1 - s.x)) - s.x}


def ring(n, share=0.1):
    step = sparse.csr_array(np.roll(np.eye(n), 1, axis=1))
    return sparse.csr_array((1 - 2 * share) * sparse.identity(n) + share * (step + step.T))


def tangle(n):
    return sparse.csr_array(sum(np.eye(n)[RANDOM.permutation(n)] for _ in range(4)) / 4)


def patches(mixing, b, **others):
    return Mixing(mixing=mixing, b=b, T=np.full(len(b), 2.0), **others)


LANDSCAPES = {
    "clustered": lambda: (ring(300), 2 + 1e-5 * RANDOM.random(300)),
    "localised": lambda: (ring(300, 0.01), RANDOM.uniform(1.2, 3, 300)),
    "unlinked": lambda: (ring(300, 0.0), RANDOM.choice([0.5, 2], 300) + RANDOM.random(300) / 4),
    "one way": lambda: (sparse.csr_array(sparse.triu(ring(300))), RANDOM.uniform(2, 3, 300)),
    "one source": lambda: (ring(300), np.r_[4.0, np.full(299, 0.3)]),
    "tangled": lambda: (tangle(300), RANDOM.uniform(1, 3, 300)),
}


@pytest.mark.parametrize("name", LANDSCAPES)
def test_patches_agree_with_dense_algebra(name, monkeypatch):
    if name == "tangled":
        order_of = factors._order_of
        monkeypatch.setattr(factors, "_order_of", lambda m: order_of(m)._replace(tangled=True))
    monkeypatch.setattr(matrices, "MAX_DENSE_VARIABLES", 10)
    mixing, b = LANDSCAPES[name]()
    model, dense = patches(mixing, b), mixing.toarray()
    radius = np.linalg.eigvals(b[:, None] * dense).real.max()
    assert pm.r0(model) == pytest.approx(radius, rel=1e-12)
    growth = brentq(lambda z: radius * np.exp(-2 * z) - 1 - z, 0, 5, xtol=1e-15)
    assert pm.extinction_rate(model).value == pytest.approx(-growth, rel=1e-10)
    x = np.ones(len(b))
    for _ in range(2_000):
        force = b * (mixing @ x)
        x = force / (1 + force)
    assert pm.endemic(model)["x"] == pytest.approx(x, rel=1e-9, abs=1e-70)


def test_sensitivity_to_each_patch_and_each_lag():
    mixing, b, T = ring(160), RANDOM.uniform(1.9, 2, 160), RANDOM.uniform(1.9, 2, 160)
    model = Mixing(mixing=mixing, b=b, T=T)
    found = pm.sensitivity(model, "extinction_rate")
    z = -found.value
    root = np.sqrt(b * np.exp(-z * T))
    values, vectors = np.linalg.eigh(root[:, None] * mixing.toarray() * root)
    assert values[-1] == pytest.approx(1 + z, rel=1e-12)
    shares = (1 + z) * vectors[:, -1] ** 2
    by_b = shares / (1 + shares @ T) / z
    assert found["b"] == pytest.approx(by_b, abs=1e-9)
    assert found["T"] == pytest.approx(-z * T * by_b, abs=1e-9)


def test_a_tie_between_unlinked_patches_has_no_indices():
    with pytest.raises(pm.errors.AnalysisError, match="shared by parts"):
        pm.sensitivity(patches(ring(100, 0.0), np.r_[2, 2, np.full(98, 1.5)]))


def test_unlike_patches_below_the_threshold_reach_their_upper_states():
    b = RANDOM.uniform(0.6, 0.8, 100)
    upper = (5 + np.sqrt(25 - 24 * (1 / b - 1))) / 12
    assert pm.endemic(patches(ring(100, 0.0), b, boost=6))["x"] == pytest.approx(upper, rel=1e-11)


def test_patches_that_take_off_slowly_reach_their_upper_states():
    b = np.r_[1.003, 1.013, RANDOM.uniform(1.2, 1.3, 98)]
    upper = (5 + np.sqrt(25 - 24 * (1 / b - 1))) / 12
    assert pm.endemic(patches(ring(100, 0.0), b, boost=6))["x"] == pytest.approx(upper, rel=1e-11)


def test_two_patches_at_a_saddle_do_not_pass_for_stable():
    b = RANDOM.uniform(0.6, 0.8, 100)
    found = uninfected_at_rest(patches(ring(100, 0.0), b, boost=6))
    balance, spread = balance_near(found.drift, found.state), np.sqrt(25 - 24 * (1 / b - 1))
    assert lasts(balance, (5 + spread) / 12, found.state)
    spread[:2] *= -1
    assert not lasts(balance, (5 + spread) / 12, found.state)


class Closed(pm.Model):
    """Closed groups, each infected by all the others, with a timed stage."""

    states, infected = ("S", "E", "I"), ("E", "I")
    N: pm.Vector
    beta: pm.Rate = 0.3

    def sizes(self):
        return dict.fromkeys(self.states, len(self.N))

    def disease_free(self):
        return {"S": self.N}

    def equations(self, t, s):
        new = pm.infection(self.beta * s.S * (s.I.sum() - s.I) / self.N.sum())
        ripe = pm.delayed(new, 5)
        return {"S": 0.1 * s.I - new, "E": new - ripe, "I": ripe - 0.1 * s.I}


def test_sensitivity_to_each_population_does_not_analyse_the_model_again(monkeypatch):
    monkeypatch.setattr(adjoint, "bind", None)
    N = RANDOM.uniform(1, 5, 8)
    shares = N / N.sum()
    # The next-generation matrix is similar to this one.
    _, vectors = np.linalg.eigh(np.sqrt(np.outer(shares, shares)) * (1 - np.eye(8)))
    indices = pm.sensitivity(Closed(N=N), per="cycle")
    assert indices["N"] == pytest.approx(vectors[:, -1] ** 2 - shares, abs=1e-9)


def test_a_total_in_each_group_and_a_sum_over_all(monkeypatch):
    monkeypatch.setattr(matrices, "MAX_DENSE_VARIABLES", 10)
    N = 10 ** RANDOM.uniform(2, 5, 120)
    model, others = Closed(N=N), (1 - np.eye(120)) / N.sum()
    radius = np.linalg.eigvals(3 * N[:, None] * others).real.max()
    assert pm.r0(model, "cycle") == pytest.approx(radius, rel=1e-12)

    def infectious(N):
        I = N
        for _ in range(300):
            force = 0.3 * others @ I
            I = 10 * force * N / (1 + 15 * force)
        return I

    state = pm.endemic(model)
    assert state["I"] == pytest.approx(infectious(N), rel=1e-9)
    assert state["S"] + state["E"] + state["I"] == pytest.approx(N, rel=1e-10)
    (moved,) = pm.equilibria(model, [state | {"E": state["E"] + N / 10}])
    assert moved["I"] == pytest.approx(infectious(1.1 * N), rel=1e-9)
    with pytest.raises(pm.errors.LimitError, match="r0 takes larger"):
        pm.next_generation_matrix(model)
    with pytest.raises(pm.errors.LimitError, match="dense matrix of 360"):
        pm.bifurcation(model, "beta", (0.1, 0.3))


def test_many_age_groups(monkeypatch):
    monkeypatch.setattr(matrices, "MAX_DENSE_VARIABLES", 10)
    by_age = {name: RANDOM.uniform(0.01, 0.1, 200) for name in ("beta_h", "alpha_h", "gamma")}
    model = pm.models.Vigilant(mu_h=1e-4, **by_age)
    assert pm.r0(model, "cycle") == pytest.approx(model.published_r0() ** 2, rel=1e-12)
    assert pm.threshold(model, "b") == pytest.approx(model.b / model.published_r0(), rel=1e-11)
    assert pm.sensitivity(model)["sigma"] == pytest.approx(0.5, rel=1e-10)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("eir", "capacity", "r0"),
    [
        (0.1, 1.326867218, 2.046326061),
        (1, 3.544962051, 5.467124464),
        (10, 18.70191337, 28.84253390),
        (50, 80.92543312, 124.8051203),
        (200, 315.0767833, 485.9188802),
    ],
)
def test_the_imperial_model(eir, capacity, r0):
    model = pm.models.Imperial(K_0=capacity)
    assert 365 * 0.92 / 3 * pm.endemic(model)["I_v"] / 0.7422473772 == pytest.approx(eir, rel=1e-8)
    assert pm.threshold(model, "K_0") == pytest.approx(capacity / r0, rel=1e-8)
    indices = pm.sensitivity(model, per="cycle")
    assert (indices.value, indices["K_0"], indices["tau_V"]) == pytest.approx((r0, 1, -1.32), 1e-8)
    assert pm.extinction_rate(model).value < 0
    assert abs(pm.extinction_rate(model.replace(K_0=capacity / r0)).value) < 1e-10


class Folded(pm.Model):
    """Above R0 = 1, a low and a high endemic state coexist for some b."""

    states = infected = ("x",)
    b: pm.Rate = 2.0
    boost: pm.Rate = 0.0

    def equations(self, t, s):
        contact = self.b * (1 + self.boost * s.x**4 / (0.4**4 + s.x**4))
        return {"x": pm.infection(contact * s.x * (1 - s.x)) - s.x}


def starts(model, values):
    return pm.simulate(model, 0.01, pm.endemic, dt=0.01, vary={"b": values})["x"][:, 0]


def test_a_sweep_searches_once_and_then_continues(monkeypatch):
    searches, search = [], neighbours.endemic_state
    monkeypatch.setattr(neighbours, "endemic_state", lambda f: searches.append(1) or search(f))
    values = np.linspace(1.5, 3, 12)
    assert starts(Folded(), values) == pytest.approx(1 - 1 / values, rel=1e-13)
    assert len(searches) == 1


def test_a_sweep_has_no_memory_across_a_fold():
    model, values = Folded(boost=4), np.linspace(2, 1.02, 25)
    alone = [pm.endemic(model.replace(b=b))["x"] for b in values]
    assert alone[-1] < 0.1 < 0.7 < alone[0]
    assert starts(model, values) == pytest.approx(alone, rel=1e-12)
    assert starts(model, values[::-1]) == pytest.approx(alone[::-1], rel=1e-12)


def test_a_sweep_over_the_threshold_is_refused():
    with pytest.raises(pm.errors.InputError, match="endemic returned None for row 2"):
        starts(Folded(), [1.2, 1.1, 0.9])


def test_progress_is_shown_only_on_request(capsys):
    quiet = pm.threshold(Folded(), "b")
    assert capsys.readouterr().err == ""
    assert pm.threshold(Folded(), "b", progress=True) == quiet
    assert "threshold: " in capsys.readouterr().err


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["r0", "equilibria", "sensitivity"])
def test_small_models_get_the_same_answers_from_sparse_matrices(name):
    tests = Path(__file__).parent
    path = os.pathsep.join([str(tests), str(Path(pm.__file__).parents[1])])
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-qx",
        "-p",
        "support.force_sparse",
        "-m",
        "not heavy",
    ]
    done = subprocess.run(
        [*command, str(tests / f"test_analysis_{name}.py")],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
