"""Sparse matrices, and library functions of parameters alone."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, sparse, special
from scipy.linalg import expm
from support.toys import model_of

import pymal as pm
from pymal.events import Scale
from pymal.forcing import Seasonal

ROADS = np.array([[0, 2.0, 0], [1.0, 0, 0.5], [0.3, 1.0, 0]])
START = {"x": [0.01, 0.0, 0.0], "y": 0.0}


class Moving(pm.Model):
    """Mosquitoes fly between patches, also while they incubate."""

    states = infected = ("x", "y")

    a: pm.Rate = 0.3
    m: pm.Vector = (3.0, 1.0, 0.5)
    g: pm.Rate = 0.1
    r: pm.Rate = 0.02
    flight: pm.Rate = 0.05
    eip: pm.Delay = 8.0
    roads: pm.Vector = ROADS

    def generator(self):
        return self.flight * (self.roads - np.diag(self.roads.sum(axis=0))) - self.g * np.eye(3)

    def survival(self):
        return expm(self.generator() * self.eip)

    def equations(self, t, state):
        bitten = pm.infection(self.a * self.m * state.x)
        return {
            "x": pm.infection(self.a * state.y * (1 - state.x)) - self.r * state.x,
            "y": self.survival() @ pm.delayed(bitten, self.eip) + self.generator() @ state.y,
        }

    def disease_free(self):
        return {"x": np.zeros(3), "y": np.zeros(3)}


def series(matrix):
    part = sum(np.linalg.matrix_power(matrix / 16, k) / math.factorial(k) for k in range(20))
    return np.linalg.matrix_power(part, 16)


def by_hand(model, days=32, dt=1 / 64):
    """Heun's method on the stored past, whose lag is a whole number of steps."""
    generator, lag = model.generator(), round(model.eip / dt)
    survival = series(generator * model.eip)

    def rates(now, then):
        x, y = now
        ripe = survival @ (model.a * model.m * then[0])
        return np.array([model.a * y * (1 - x) - model.r * x, ripe + generator @ y])

    past = [np.array([START["x"], np.zeros(3)])] * (lag + 1)
    for _ in range(round(days / dt)):
        first = rates(past[-1], past[-1 - lag])
        past.append(past[-1] + dt / 2 * (first + rates(past[-1] + dt * first, past[-lag])))
    return past[-1][0]


def r0_by_hand(model):
    generator = model.generator()
    lifetime = np.linalg.inv(-generator) @ series(generator * model.eip)
    return np.sqrt(max(abs(np.linalg.eigvals(model.a**2 / model.r * lifetime * model.m))))


def final(model, days=32, **options):
    return pm.simulate(model, days, START, dt=0.25, t_eval=days, **options)["x"][..., 0]


def test_mosquitoes_that_move_while_they_incubate():
    for model in (Moving(), Moving(flight=0.2), Moving(eip=4.0, g=0.2), Moving(flight=0.0)):
        assert_allclose(final(model), by_hand(model), rtol=2e-5)
        assert_allclose(pm.r0(model), r0_by_hand(model), rtol=1e-10)


@pytest.mark.parametrize("events", [(), Scale(time=40, parameter="a", factor=0.5)])
@pytest.mark.parametrize("name", ["flight", "roads[0, 1]", "a"])
def test_each_row_gets_its_own_results(name, events):
    values = np.linspace(0.1, 0.4, 12)
    rows = final(Moving(), vary={name: values}, events=events)
    for row in (0, 5, 11):
        assert_allclose(rows[row], by_hand(Moving().replace(**{name: values[row]})), rtol=5e-5)


def test_sensitivity_and_threshold_pass_through_a_library():
    model, indices = Moving(), pm.sensitivity(Moving())
    for name, value in {"flight": 0.05, "eip": 8.0, "g": 0.1, "roads[1, 0]": 1.0}.items():
        low, high = (r0_by_hand(model.replace(**{name: value * (1 + h)})) for h in (-1e-5, 1e-5))
        assert_allclose(indices[name], math.log(high / low) / 2e-5, rtol=1e-6)
    g = optimize.brentq(lambda g: r0_by_hand(Moving(g=g)) - 1, 0.1, 1)
    assert_allclose(pm.threshold(model, "g"), g, rtol=1e-8)


def test_a_fit_finds_a_parameter_that_only_a_library_reads():
    model = model_of(lambda p, t, s: {"x": -special.gamma(p.k) * s.x}, k=2.2)
    times = np.arange(1.0, 5)
    data = np.exp(-math.gamma(2.6) * times)
    fitted = pm.fit(
        model,
        data,
        {"x": 1.0},
        {"k": (2, 3)},
        dt=0.02,
        state="x",
        times=times,
        t0=0,
        errors="normal",
        sd=0.01,
    )
    assert_allclose(fitted.model.k, 2.6, rtol=1e-5)


def test_resuming_a_model_whose_equations_reveal_its_groups():
    model = model_of(lambda p, t, s: {"x": np.linalg.inv(p.M)[0]}, M=[[2.0, 0], [0, 1]])
    first = pm.simulate(model, 1, {"x": 0.0}, dt=1, resumable=True)
    assert_allclose(pm.resume(model, first, 4)["x"][:, -1], [2, 0])


def test_resuming_needs_the_same_function():
    first = pm.simulate(Moving(), 16, START, dt=0.25, resumable=True)
    assert pm.resume(Moving(), first, 32)["x"][:, -1].tobytes() == final(Moving()).tobytes()
    other = type("Moving", (Moving,), {"survival": lambda p: expm(p.generator() * p.eip).T})
    with pytest.raises(pm.InputError, match=r"the equations"):
        pm.resume(other(), first, 32)


@pytest.mark.parametrize(
    "options",
    [{"model": Moving(g=Seasonal(0.1, 0.5))}, {"events": Scale(time=1, parameter="g", factor=2)}],
)
def test_an_operand_that_varies_is_refused(options):
    with pytest.raises(pm.ModelError, match=r"expm cannot be used on a value that changes.*event"):
        final(**{"model": Moving()} | options)


@pytest.mark.parametrize(
    "rate",
    [
        lambda p, x: np.linalg.solve(p.M, [1, p.k]),
        lambda p, x: np.linalg.solve(p.k * p.M, x),
        lambda p, x: np.linalg.inv(p.M - p.k / 9) @ x,
        lambda p, x: linalg.inv(p.M * p.k) @ x,
        lambda p, x: linalg.solve(p.M, np.stack([p.k, 1])) * x,
        lambda p, x: expm(np.array([[-p.k, 0], [p.k, -1]])) @ x,
        lambda p, x: expm(p.k * linalg.inv(p.M))[0, 1] * x,
        lambda p, x: np.linalg.norm(p.M * p.k) * x + np.linalg.eigvalsh(p.k * p.M @ p.M.T),
        lambda p, x: linalg.circulant(p.k * p.M[0]) @ x,
        lambda p, x: np.interp(p.k, [0, 9], [1, 2]) * x,
        lambda p, x: np.linalg.solve(np.array([[2.0, 1], [0, 1]]), p.k * x),
    ],
)
def test_other_functions_of_parameters(rate):
    x, values = np.array([0.3, 0.7]), [0.5, 1.0, 2.0]
    model = model_of(
        lambda p, t, s: {"x": 0},
        outputs=lambda p, t, s: {"y": rate(p, s.x)},
        M=[[2.0, 1.0], [0.5, 3.0]],
        k=0.1,
    )
    found = pm.simulate(model, 1, {"x": x}, dt=1, t_eval=0, vary={"k": values})["y"][..., 0]
    assert_allclose(found, [rate(model.replace(k=k), x) for k in values], rtol=1e-13)


def test_what_scipy_does_on_symbols_may_vary():
    model = model_of(lambda p, t, s: {"x": -integrate.trapezoid(s.x)})
    run = pm.simulate(model, 0.5, {"x": [1.0, 1.0]}, dt=0.01)
    assert_allclose(run["x"][:, -1], math.exp(-0.5), rtol=1e-9)


def test_a_result_turned_into_a_float_is_never_held_fixed():
    class Leaking(Moving):
        def equations(self, t, state):
            growth = pm.infection(float(self.survival()[0, 0]) * state.x) - 9 * state.x
            return {"x": growth, "y": -state.y}

    for flight in (0.05, 0.1):
        model = Leaking(flight=flight)
        assert_allclose(pm.r0(model), series(model.generator() * 8)[0, 0] / 9)
    for call in (pm.sensitivity, lambda model: final(model, vary={"flight": [0.1, 0.2]})):
        with pytest.raises(pm.ModelError, match=r"flight.*change the form"):
            call(Leaking())


DENSE = np.array([[0, 2.0, 0, 1.0], [0, 0, 0, 0], [3.0, 0, -1.0, 0]])
SPARSE_EXPRESSIONS = {
    "A @ x": "D @ x",
    "A.dot(x)": "D @ x",
    "x[:3] @ A": "x[:3] @ D",
    "A.T @ x[1:]": "D.T @ x[1:]",
    "A @ np.outer(x, x[:2])": "D @ np.outer(x, x[:2])",
    "np.outer(x, x[:3]) @ A": "np.outer(x, x[:3]) @ D",
    "(k * A) @ x + (A * k) @ x + (A / k) @ x": "(2 * k + 1 / k) * D @ x",
    "(-2 * A) @ x": "-2 * D @ x",
    "np.ones(3) @ A * x": "D.sum(0) * x",
    "np.ravel(A.sum(axis=0)) * x + A.sum()": "D.sum(0) * x + D.sum()",
    "np.ravel(A.sum(axis=1)) * k": "D.sum(1) * k",
    "(k * A - sparse.eye(3, 4)) @ x": "(k * D - np.eye(3, 4)) @ x",
    "(sparse.eye(3, 4) + k * A).toarray()": "k * D + np.eye(3, 4)",
    "(k * A).multiply(x).diagonal()": "np.diagonal(k * D * x)",
}


@pytest.mark.parametrize("kind", ["parameter", sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("text", SPARSE_EXPRESSIONS)
def test_sparse_matrices(text, kind):
    def outputs(p, t, s):
        matrix = p.A if kind == "parameter" else kind(DENSE)
        return {"y": eval(text, globals(), {"A": matrix, "x": s.x, "k": p.k})}

    x = np.array([0.4, -1.3, 2.0, 0.7])
    model = model_of(lambda p, t, s: {"x": 0}, outputs=outputs, A=sparse.coo_array(DENSE), k=1.5)
    found = pm.simulate(model, 1, {"x": x}, dt=1, t_eval=0, on_negative="ignore")["y"][..., 0]
    expected = eval(SPARSE_EXPRESSIONS[text], globals(), {"D": DENSE, "x": x, "k": 1.5})
    assert_allclose(found, expected, rtol=1e-14)


class Patches(pm.Model):
    states = infected = ("x",)

    contact: pm.Rate = sparse.csr_array(0.1 * ROADS)
    recovery: pm.Rate = 0.1

    def sizes(self):
        return {"x": self.contact.shape[0]}

    def equations(self, t, state):
        return {
            "x": pm.infection((1 - state.x) * (self.contact @ state.x)) - self.recovery * state.x
        }


def test_a_sparse_parameter_is_a_value():
    given = sparse.lil_array(0.1 * ROADS)
    model = Patches(contact=given)
    given[0, 1] = 9
    for copy in (model, pickle.loads(pickle.dumps(model)), model.replace(recovery=0.1)):
        assert copy == Patches()
        assert hash(copy) == hash(Patches())
        assert_allclose(copy.contact.toarray(), 0.1 * ROADS)
        with pytest.raises(ValueError, match=r"read-only"):
            copy.contact.data[0] = 1
    assert model != Patches(contact=sparse.csr_array(0.1 * ROADS.T))
    with pytest.raises(pm.InputError, match=r"contact.*out of range"):
        Patches(contact=sparse.csr_array(-ROADS))


def test_a_sparse_parameter_acts_as_the_dense_one(tmp_path):
    def run(model, **options):
        return pm.simulate(model, 20, {"x": START["x"]}, dt=0.5, **options)

    dense = Patches(contact=0.1 * ROADS)
    assert_allclose(pm.r0(Patches()), max(abs(np.linalg.eigvals(ROADS))))
    assert_allclose(pm.sensitivity(Patches())["contact.data"].sum(), 1)
    rows = run(Patches(), vary={"contact": [sparse.csr_array(c * ROADS) for c in (0.1, 0.2)]})
    assert_allclose(rows["x"][1], run(Patches(contact=0.2 * ROADS))["x"])
    cut, whole = (Scale(time=5, parameter=n, factor=0.5) for n in ("contact.data", "contact"))
    assert_allclose(run(Patches(), events=cut)["x"], run(dense, events=whole)["x"])
    run(Patches(), resumable=True).save(tmp_path / "run.npz")
    saved = pm.load(tmp_path / "run.npz")
    assert "sparse matrix of shape (3, 3)" in saved.provenance.parameters["contact"]
    assert pm.resume(Patches(), saved, 21)["x"].shape[0] == 3
    with pytest.raises(pm.InputError, match=r"parameter contact"):
        pm.resume(Patches(contact=sparse.csr_array(0.1 * ROADS[::-1, ::-1])), saved, 21)


def test_a_captured_sparse_matrix_is_watched():
    matrix = sparse.csr_array(np.eye(2))
    model = model_of(lambda p, t, s: {"x": matrix @ np.ones_like(s.x)})
    for factor in (1, 3):
        matrix.data[:] = factor
        assert_allclose(pm.simulate(model, 1, {"x": [0, 0]}, dt=1)["x"][:, -1], factor)


@pytest.mark.parametrize("rate", [lambda A, x: A * x, lambda A, x: A[0], lambda A, x: np.exp(A)])
def test_a_sparse_matrix_is_not_taken_for_a_dense_one(rate):
    model = model_of(lambda p, t, s: {"x": rate(p.A, s.x)}, A=sparse.eye(2))
    with pytest.raises(pm.ModelError, match=r"sparse matrix.*@"):
        pm.simulate(model, 1, {"x": [1, 1]}, dt=1)


def test_a_sparse_diagonal_of_parameters_is_refused_with_the_remedy():
    model = model_of(lambda p, t, s: {"x": sparse.diags(p.v) @ s.x}, v=np.ones(3))
    with pytest.raises(pm.ModelError, match=r"scipy.sparse.*`v \* x`"):
        pm.simulate(model, 1, {"x": np.ones(3)}, dt=0.1)


def test_an_entry_of_a_sparse_matrix_is_refused_with_a_name_that_works():
    with pytest.raises(pm.InputError, match=r"Name contact.data\[0\]\."):
        Patches().replace(**{"contact[0, 1]": 0.5})
    assert Patches().replace(**{"contact.data[0]": 0.5}).contact.data[0] == 0.5
